"""Lead times and windows, against a POMDP that counts their periods in its states."""

from itertools import product

import numpy as np
import pytest

import cbsm
from cbsm.features.convert import convert
from cbsm.features.sweep.evaluation import Solving, plan_for
from plant.errors import InputError
from plant.pomdp import Pomdp
from tests.support.plants import FAILING, changed, load_plant


def delayed(window="1h", **leads):
    actions = {
        name: table | ({"lead_time": leads[name]} if name in leads else {})
        for name, table in FAILING["actions"].items()
    }
    return changed(
        load_plant("failing"), actions=actions, window=window, failure={"cost": 30, "downtime": 48}
    )


def spelt_out(model):
    """A state also holds the periods that are left of its step, each with its action."""
    size, window, keep = len(model.states), model.instruments.window, model.keep
    heard = changed(model, window="0").pomdp
    steps = {
        a: (keep,) * lead + (a,) + (keep,) * max(window - lead - 1, 0)
        for a, lead in enumerate(model.leads)
    }
    places = [None, *((a, at) for a, step in steps.items() for at in range(1, len(step)))]
    count, kinds = len(places) * size, len(heard.observations)
    ended = np.zeros((count + len(steps) * size, kinds + 1))
    # The state after a step's last period says whose step it was, since that decides what is seen.
    total = count + len(steps) * size
    moves, rewards = np.zeros((len(steps), total, total)), np.zeros((len(steps), total))
    free = [0, *(count + a * size for a in steps)]
    for chosen, row, state in product(steps, range(0, total, size), range(size)):
        a, at = (chosen, 0) if row in free else places[row // size]
        done = steps[a][at]
        if done != keep and at and state == model.failure and heard.transition[done, -1, -1] == 1:
            done = keep
        last = at + 1 == len(steps[a])
        column = count + a * size if last else places.index((a, at + 1)) * size
        moves[chosen, row + state, column : column + size] = heard.transition[done, state]
        neglect = model.rewards.neglect[a, state] * (at == 0)
        rewards[chosen, row + state] = model.rewards.profit[done, state] - neglect
    ended[:count, -1] = 1
    for a, name in enumerate(model.action_names):
        table = heard.observation[a]
        if not model.reads_during(name) and not model.actions[a].reveals_state:
            table = np.eye(kinds)[(np.arange(size) == model.failure).astype(int)]
        ended[count + a * size : count + (a + 1) * size, :-1] = table
    names = tuple(map(str, range(total)))
    start = np.pad(model.initial_belief, (0, total - size))
    seen = np.tile(ended, (len(steps), 1, 1))
    return Pomdp(
        names, model.action_names, names[: kinds + 1], moves, seen, rewards, model.discount, start
    )


@pytest.mark.parametrize(
    "options",
    [{"regular": "1h", "replace": "3h"}, {"window": "3h", "replace": "1h"}, {"window": "2h"}],
)
def test_the_bounds_hold_the_optimum_of_the_pomdp_that_counts_the_waiting(options):
    model = delayed(**options)
    ours, theirs = (
        cbsm.solve(each, gap=0.02).solution.provenance for each in (model, spelt_out(model))
    )
    assert (
        max(ours.lower_bound, theirs.lower_bound)
        <= min(ours.upper_bound, theirs.upper_bound) + 1e-9
    )
    assert ours.value == pytest.approx(theirs.value, abs=0.05)
    assert ours.value < cbsm.solve(load_plant("failing")).solution.provenance.value - 1


def test_a_simulated_crew_waits_for_the_lead_time_and_a_sweep_accounts_for_it():
    model = delayed(regular="1h", replace="3h")
    plan = plan_for(model, Solving(gap=0.01))
    promised = plan.policy.solution.provenance.value
    assert plan.profit(model) == pytest.approx(promised, abs=0.05)
    assert plan.occupancy.sum() == pytest.approx(1 / (1 - model.discount))
    run = cbsm.simulate(plan.policy, machines=4000, with_baselines=False)
    earned = run.scores["pomdp"].discounted
    assert earned.mean == pytest.approx(promised, abs=3 * earned.standard_error)


def test_a_failure_is_charged_once_and_waiting_at_the_cost_of_downtime():
    rewards = delayed().rewards
    assert rewards.failure[0].tolist() == pytest.approx([0.02 * 30, 0.05 * 30, 0.4 * 30, 48 / 24])


def test_a_finite_horizon_with_lead_times_is_refused():
    with pytest.raises(InputError, match="cannot be planned with lead times"):
        cbsm.solve(delayed(replace="1h"), horizon=5)


def test_another_solvers_files_carry_the_lead_time_there_and_back(tmp_path):
    policy = cbsm.solve(delayed(replace="3h"))
    cbsm.save_policy(policy, tmp_path / "a.policy")
    for name in ("m.toml", "m.pomdp", "v.alpha"):
        convert(tmp_path / "a.policy", tmp_path / name)
    convert(tmp_path / "v.alpha", tmp_path / "b.policy", tmp_path / "m.toml")
    assert cbsm.recommend(cbsm.load_policy(tmp_path / "b.policy")) == cbsm.recommend(policy)
    value = cbsm.solve(cbsm.load_model(tmp_path / "m.pomdp")).solution.provenance.value
    assert value == pytest.approx(policy.solution.provenance.value, rel=1e-3)
