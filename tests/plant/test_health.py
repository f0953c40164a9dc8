"""A health index written by hand, small enough to be worked out on paper."""

import json
import math

import pytest

from agent.core.drivers import driver_fields, driver_sentence
from plant.belief import Period, advance
from plant.errors import InputError
from plant.modelfile import parse_model

# Feature 4 is ln(reading / baseline). The tree gives 0 up to 0.2, then 0.3 up to 1, and then 1.
TREE = {"splits": [4, 0, 4, 0, 0], "values": [0.2, 0.0, 1.0, 0.3, 1.0]}


def model(**forest):
    table = {
        "baseline": 3,
        "inputs": {"vibration": {"normal": 2, "proportional": True, "spread": 0.3, "unit": "mm/s"}},
        "thresholds": [0.5],
        "likelihood": [[0.99, 0.01], [0.01, 0.99]],
        "forest": {"fast": 2, "slow": 4, "sensors": 1, "failures": 5, "trees": [TREE]} | forest,
    }
    actions = {name: {"transition": [[0.9, 0.1], [0, 1]]} for name in ("keep", "regular")}
    return parse_model(
        {
            "states": ["sound", "worn"],
            "period": "1d",
            "discount": 0.9,
            "actions": actions | {"replace": {}},
            "monitors": {"index": table},
        }
    )


def follow(machine, periods):
    """The index after each period, and the last memory. A number is a reading of the vibration."""
    memory, values = {}, []
    for period in periods:
        period = period if isinstance(period, Period) else Period({"vibration": [period]})
        outcome = advance(machine, machine.initial_belief[None], [memory], [period])
        memory = json.loads(json.dumps(outcome.memory[0], allow_nan=False))
        values.append(outcome.measured[0]["index"].value if outcome.measured[0] else None)
    return values, memory


def test_a_machine_is_judged_against_its_own_baseline():
    assert follow(model(), [3, 3, 3, 3.5, 4, 9])[0] == [0, 0, 0, 0, 0.3, 1]


def test_a_peak_is_held_until_the_slow_average_has_halved():
    values = follow(model(), [2, 2, 2, 9, 2, 2, 2, 2])[0]
    assert values[3:] == pytest.approx([1, 1, 1, 0.75**3, 0.75**3], abs=1e-6)


def test_a_slight_rise_must_last_and_a_large_one_counts_at_once():
    machine = model(confirm=3)
    assert follow(machine, [2, 2, 2, 3, 3, 2, 3, 3, 3])[0][3:] == [0, 0, 0, 0, 0, 0.3]
    assert follow(machine, [2, 2, 2, 9, 9, 9])[0][3:] == [0.6, 0.6, 1]


def test_silence_is_no_evidence_and_forgets_nothing():
    assert follow(model(), [2, 2, 2, 9, Period(), -127, 2])[0][3:] == [1, None, None, 1]


@pytest.mark.parametrize(("work", "after", "age"), [("regular", 0.3, 6), ("replace", 0, 1)])
def test_work_lets_go_of_the_peak_and_only_a_new_machine_of_its_baseline(work, after, age):
    values, memory = follow(model(), [2, 2, 2, 9, Period(done=work), 3])
    assert (values[-1], memory["index"]["age"]) == (after, age)


def test_a_machine_that_is_rough_from_the_start_is_not_its_own_baseline():
    values, memory = follow(model(), [12, 12, 12, 12])
    assert (values, memory["index"]["abnormal"]) == ([1, 1, 1, 1], ["vibration"])


def test_a_loads_effect_is_taken_out_and_an_unheard_load_gets_the_benefit_of_the_doubt():
    curve = {"at": [1000, 3000], "effects": {"vibration": [0, math.log(2)]}}
    machine = model(loads={"speed": curve})
    slow = [Period({"vibration": [2], "speed": [1000]})] * 3
    for vibration, speed, index in [(4, [3000], 0), (4, [1000], 0.3), (4, [], 0), (12, [], 1)]:
        values, memory = follow(
            machine, [*slow, Period({"vibration": [vibration], "speed": speed})]
        )
        assert (values[-1], "no_load" in memory["index"]) == (index, not speed)


def test_what_moved_the_index_is_given_with_the_machines_usual_reading():
    machine = model()
    memory = follow(machine, [3, 3, 3, 9])[1]
    [[driver]] = machine.instruments.monitors[0].health.drivers([memory["index"]])
    assert driver == ("vibration", 1, pytest.approx(3), False)


@pytest.mark.parametrize(
    ("forest", "fault"),
    [
        ({"trees": [{"splits": [4, 0], "values": [1, 1]}]}, "lacks some of its leaves"),
        ({"trees": [{"splits": [0, 0], "values": [1, 1]}]}, "ends after 1 nodes"),
        ({"trees": [{"splits": [0], "values": []}]}, "as many values"),
        ({"trees": [{"splits": [0], "values": [math.nan]}]}, r"values\[1\]"),
        ({"trees": [{"splits": [9, 0, 0], "values": [1, 1, 1]}]}, "more than the 8 features"),
        ({"trees": [{"splits": [1] * 300 + [0] * 301, "values": [0] * 601}]}, "200 splits deep"),
        ({"sensors": 2}, "learnt from 2 input.*--sensors"),
        ({"loads": {"speed": {"at": [2, 1], "effects": {}}}}, "must rise"),
        ({"loads": {"speed": {"at": [1, 2], "effects": {"noise": [0, 0]}}}}, "is no input"),
        ({"loads": {"a/b": {"at": [1, 2], "effects": {}}}}, "MQTT topics"),
    ],
)
def test_a_damaged_forest_is_refused_with_its_cause(forest, fault):
    with pytest.raises(InputError, match=fault):
        model(**forest)


def test_a_peak_that_is_only_held_is_not_blamed_on_the_present_reading():
    machine = model()
    memory = follow(machine, [3, 3, 3, 9, 3])[1]
    [drivers] = machine.instruments.monitors[0].health.drivers([memory["index"]])
    fields = driver_fields(machine, drivers, {"vibration": {"value": 3}})
    assert fields == [{"cause": "peak", "rise": 1}]
    assert "an earlier peak still counts" in driver_sentence(fields)


def test_a_blend_is_one_more_feature():
    machine = model(
        blends=[[2, 0, 0, 0, 0, 0, 0, 0]], trees=[{"splits": [9, 0, 0], "values": [2, 0, 1]}]
    )
    assert follow(machine, [2 * 2.7, 2 * 2.8])[0] == [0, 1]


def test_a_failure_starts_the_age_and_the_baseline_afresh_however_it_is_mended():
    values, memory = follow(model(), [2, 2, 2, 9, Period(done="regular", failed=True), 3, 3])
    assert (values[-1], memory["index"]["age"]) == (0, 2)


def test_a_fault_code_in_the_load_counts_as_an_unheard_load():
    curve = {"at": [1000, 3000], "effects": {"vibration": [0, 0.7]}, "codes_outside": [500, 3500]}
    periods = [Period({"vibration": [4], "speed": [speed]}) for speed in (3000, 3000, 3000, -9999)]
    values, memory = follow(model(loads={"speed": curve}), periods)
    assert (values[-1], memory["index"]["no_load"]) == (0, ["speed"])
