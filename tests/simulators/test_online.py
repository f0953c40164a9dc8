from collections import defaultdict

import numpy as np
import pytest

from plant.belief import Period, advance
from policies.alpha import best_actions
from policies.rules import follow
from simulators.messages import Network, Reading, Report
from simulators.offline import Trial
from simulators.online import LiveFleet
from simulators.scenario import AS_MODELLED, Scenario
from tests.support.plants import solved

HARSH = Scenario(wear=1.5, dropout=0.2, crew_delay=1, crew_ignores=0.2)


def as_period(messages):
    readings, work = defaultdict(list), {}
    for message in messages:
        if isinstance(message, Reading):
            readings[message.sensor].append(message.value)
        elif message.action == "failure":
            work["failed"] = True
        else:
            work |= {"done": message.action, "state": message.state}
    return Period(readings, **work)


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        ("s3-m3x3-1", AS_MODELLED),
        ("s3-m3x3-1", Scenario(drift={"temperature": 0.4, "vibration": -0.1})),
        ("s6-m2x2-1", HARSH),
        ("failing", AS_MODELLED),
        ("failing", HARSH),
    ],
)
def test_the_messages_lead_to_the_beliefs_and_advice_of_the_offline_run(name, scenario):
    policy, names = solved(name), list("abcdefghijkl")
    model, rule = policy.model, follow(policy)
    trial = Trial(model, len(names), 40, seed=5, scenario=scenario, as_live=True)
    fleet = LiveFleet(model, names, seed=5, scenario=scenario)
    belief, memory, advice = np.tile(model.initial_belief, (12, 1)), [{}] * 12, {}
    reported = set()
    for index, step in enumerate(trial.run(rule, trial.fleet(rule, 0, 12))):
        assert belief == pytest.approx(step.memory, abs=1e-12)
        assert [advice.get(n, "keep") for n in names] == [
            model.action_names[a] for a in step.advice
        ]
        messages = fleet.run_period(100 * index, 100 * index + 100, advice)
        assert all(100 * index <= message.time < 100 * index + 100 for message in messages)
        reported |= {message.action for message in messages if isinstance(message, Report)}
        periods = [as_period(m for m in messages if m.machine == n) for n in names]
        outcome = advance(model, belief, memory, periods)
        belief, memory = outcome.belief, outcome.memory
        chosen = best_actions(policy.action_values(belief))
        advice = {n: model.action_names[a] for n, a in zip(names, chosen, strict=True)}
    assert len(reported) >= 2
    assert ("failure" in reported) == (name == "failing")


def carried(network):
    messages = [Reading("ab"[n % 2], 1000 * n, "t", float(n), "") for n in range(2000)]
    return messages, network.carry(messages, np.random.default_rng(0))


def test_a_reliable_network_sends_each_message_once_at_its_time():
    messages, sends = carried(Network())
    assert sends == [(message.time, message) for message in messages]


def test_a_poor_network_repeats_and_holds_messages_but_loses_none():
    messages, sends = carried(Network(duplicate=0.25, delay=5000))
    assert {message for _, message in sends} == set(messages)
    assert len(sends) == pytest.approx(2500, abs=80)
    lags = [due - message.time for due, message in sends]
    assert 0 <= min(lags) < 100 < 4900 < max(lags) <= 5000


def test_reordering_swaps_a_machines_messages_and_sends_none_early():
    _, sends = carried(Network(reorder=1))
    assert [m.value for _, m in sends if m.machine == "a"][:6] == [2, 0, 6, 4, 10, 8]
    assert all(due >= message.time for due, message in sends)
