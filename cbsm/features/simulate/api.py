"""What a policy earns in a simulated plant, beside what the plant might do without it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from plant.errors import InputError, require
from plant.formats.times import duration
from plant.model import KEEP
from plant.modelfile import with_lead_times
from policies.alpha import Policy
from policies.baselines import baselines
from policies.observed import Ceiling, solve_observed
from policies.rules import Rule, follow
from policies.solution import BlockStage
from simulators.offline import Estimate, Score, Trial, compare
from simulators.scenario import AS_MODELLED, Scenario

POMDP, CEILING = "pomdp", "fully_observed_ceiling"
CONFIDENCE = 0.95
MOST_DECISIONS = 1_000_000
_NEGLIGIBLE = 1e-5
"""By default a run lasts until later periods would add this share of the discounted profit."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """`scores` is by rule, with the policy first. Every figure is for one machine."""

    policy: Policy
    trial: Trial
    scores: dict[str, Score]

    @property
    def left_out(self) -> float:
        """The share of all discounting weight that falls after the last period simulated."""
        discount, periods = self.trial.pomdp.discount, self.trial.periods
        horizon = self.trial.horizon or math.inf
        if discount == 1:
            return 1 - periods / horizon
        return float((discount**periods - discount**horizon) / (1 - discount**horizon))

    @property
    def solver_value(self) -> float:
        """What the policy's vectors promise at the initial belief."""
        stage, start = self.policy.stage(-1), self.policy.pomdp.start[None]
        if isinstance(stage, BlockStage):  # the start may straddle blocks, but no later belief does
            return float(self.policy.action_values(start).max())
        return float((stage.vectors @ start[0]).max())

    def margin(self, estimate: Estimate) -> float:
        """Half the width of the confidence interval, by Student's t."""
        from scipy.special import stdtrit

        factor = stdtrit(max(self.trial.machines - 1, 1), (1 + CONFIDENCE) / 2)
        return float(factor * estimate.standard_error)

    def fields(self) -> dict[str, Any]:
        """What `cbsm simulate --json` prints."""

        def spelt(estimate: Estimate) -> dict[str, Any]:
            mean, margin = estimate.mean, self.margin(estimate)
            return estimate._asdict() | {"interval": [mean - margin, mean + margin]}

        trial = self.trial
        return {
            "policy": self.policy.id,
            "machines": trial.machines,
            "periods": trial.periods,
            "seed": trial.seed,
            "discount": trial.pomdp.discount,
            "scenario": asdict(trial.scenario),
            "as_live": trial.as_live,
            "left_out": self.left_out,
            "solver_value": self.solver_value,
            "confidence": CONFIDENCE,
            "policies": {
                name: {
                    "description": score.description,
                    "discounted_profit": score.discounted.mean,
                    "standard_error": score.discounted.standard_error,
                    "interval": spelt(score.discounted)["interval"],
                    "behind_pomdp": spelt(score.behind),
                    "behind_pomdp_per_period": spelt(score.behind_per_period),
                    "per_period": {key: spelt(each) for key, each in score.per_period.items()},
                    "actions": {key: spelt(each) for key, each in score.actions.items()},
                }
                for name, score in self.scores.items()
            },
        }

    def records(self) -> list[dict[str, object]]:
        """One flat record for each rule. A `_margin` is half its figure's confidence interval."""
        records = []
        for name, score in self.scores.items():
            estimates = {
                "discounted_profit": score.discounted,
                "behind_pomdp": score.behind,
                **{f"{key}_per_period": each for key, each in score.per_period.items()},
                **{f"share_{key}": each for key, each in score.actions.items()},
            }
            record: dict[str, object] = {"policy": name, "description": score.description}
            for key, each in estimates.items():
                record |= {key: each.mean, f"{key}_margin": self.margin(each)}
            records.append(record)
        return records


def plan_trial(
    policy: Policy,
    *,
    machines: int | None = None,
    periods: int | None = None,
    seed: int = 0,
    scenario: Scenario = AS_MODELLED,
    as_live: bool = False,
) -> Trial:
    """By default the run is long enough for its discounted profit to be the solver's value."""
    if policy.horizon is not None and (periods or 0) > policy.horizon:
        raise InputError(
            f"--periods: this policy retires the machine after {policy.horizon}; "
            "simulate no more than that, or solve without --horizon"
        )
    if periods is None:
        fading = -math.log(max(policy.pomdp.discount, _NEGLIGIBLE)) or math.inf
        enough = math.ceil(-math.log(_NEGLIGIBLE) / fading)
        periods = policy.horizon or min(max(enough, 100), 10_000)
    if machines is None:
        machines = min(max(2_000_000 // max(periods, 1), 100), 2000)
    return Trial(policy.source, machines, periods, seed, policy.horizon, scenario, as_live)


def with_lead_time(policy: Policy, lead_time: str | int) -> Policy:
    """The policy of the same model, if all work took that long: a duration, or so many periods."""
    from cbsm.features.solve import solve

    model, text = policy.model, str(lead_time).strip()
    length = int(text) * model.period if text.isdecimal() else duration(text, "--lead-time") or 0
    if all(action.lead_time == length for action in model.actions if action.name != KEEP):
        return policy
    return solve(with_lead_times(model, every=length), horizon=policy.horizon)


def simulate(
    policy: Policy,
    *,
    machines: int | None = None,
    periods: int | None = None,
    seed: int = 0,
    scenario: Scenario = AS_MODELLED,
    as_live: bool = False,
    with_baselines: bool = True,
    lead_time: str | int | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> Simulation:
    """Run the same machines, with the same luck, under the policy and under each baseline."""
    require(policy, Policy, "a Policy from cbsm.solve or cbsm.load_policy")
    policy = policy if lead_time is None else with_lead_time(policy, lead_time)
    trial = plan_trial(
        policy, machines=machines, periods=periods, seed=seed, scenario=scenario, as_live=as_live
    )
    return run_trial(policy, trial, with_baselines, progress)


def run_trial(
    policy: Policy, trial: Trial, with_baselines: bool, progress: Callable[[float], None]
) -> Simulation:
    rules: dict[str, Rule[Any]] = {POMDP: follow(policy)}
    if with_baselines:
        rules |= baselines(policy, trial.scenario.crew_delay)
        rules[CEILING] = Ceiling(solve_observed(trial.pomdp, policy.horizon))
    return Simulation(policy, trial, compare(trial, rules, progress))


def decisions(policy: Policy, trial: Trial) -> list[dict[str, object]]:
    """Each period of each machine under the policy: its true state, the advice, what was done."""
    if trial.machines * trial.periods > MOST_DECISIONS:
        raise InputError(
            f"--decisions: the limit is {MOST_DECISIONS:,} rows; lower --machines or --periods"
        )
    rule, states, actions = follow(policy), policy.pomdp.states, policy.pomdp.actions

    def records() -> Iterator[dict[str, object]]:
        for period, step in enumerate(trial.run(rule, trial.fleet(rule, 0, trial.machines)), 1):
            columns = np.column_stack([step.states, step.advice, step.record.done]).tolist()
            for number, (state, advice, done) in enumerate(columns, 1):
                yield {
                    "machine": f"machine-{number}",
                    "period": period,
                    "state": states[state],
                    "advice": actions[advice],
                    "done": actions[done],
                }

    return list(records())
