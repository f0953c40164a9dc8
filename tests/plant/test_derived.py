import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plant.belief import Period, advance
from plant.errors import InputError
from plant.modelfile import parse_model


def model_with(**monitor):
    table = {"thresholds": [1.5], "likelihood": [[0.9, 0.1], [0.2, 0.8]]}
    wear = [[0.9, 0.1], [0, 1]]
    actions = {"keep": {"transition": wear}, "regular": {"transition": wear}, "replace": {}}
    document = {"states": ["good", "bad"], "period": "1h", "discount": 0.9, "actions": actions}
    return parse_model(document | {"monitors": {"index": table | monitor}})


def values(model, *periods):
    """The monitor's value in each period, with the memory stored as JSON in between."""
    belief, memory, seen = model.initial_belief[None], {}, []
    for period in periods:
        period = period if isinstance(period, Period) else Period({"a": [period]})
        outcome = advance(model, belief, [memory], [period])
        memory = json.loads(json.dumps(outcome.memory[0], allow_nan=False))
        measured = outcome.measured[0].get("index")
        seen.append(measured and measured.value)
    return seen


FUSED = {"a": {"normal": 10, "scale": 2, "weight": 3}, "b": {"normal": 50, "scale": -5}}
OWN = {"inputs": {"a": {"normal": 1, "spread": 1}}, "compare": "ratio", "baseline": 2}


def test_an_index_is_the_weighted_mean_of_its_scaled_inputs():
    period = Period({"a": [13, 15], "b": [20]})
    assert values(model_with(inputs=FUSED), period) == [(3 * 2 + 6) / 4]
    assert values(model_with(inputs=FUSED, combine="max"), period) == [6]


def test_an_index_speaks_only_while_half_its_weight_does():
    periods = Period({"a": [14]}), Period({"b": [20]}), Period()
    assert values(model_with(inputs=FUSED), *periods) == [2, None, None]


def test_a_ratio_is_to_the_machines_own_first_readings():
    assert values(model_with(**OWN), 2, 4, 6, 9, 0) == pytest.approx([2, 2, 2, 3, None])


def test_the_fleet_counts_in_a_baseline_as_far_as_noise_outweighs_its_spread():
    inputs = {"a": {"normal": 10, "spread": 1, "noise": 2}}  # the fleet weighs as four readings
    model = model_with(inputs=inputs, baseline=2)
    assert values(model, 15, 15, 15, 15) == pytest.approx([5, 4, 15 - 70 / 6, 15 - 70 / 6])


@pytest.mark.parametrize("fleet", [{"spread": 0.1}, {}])
def test_a_reading_unlike_any_healthy_machines_is_not_learnt(fleet):
    model = model_with(**OWN | {"inputs": {"a": {"normal": 1} | fleet}})
    assert values(model, 3, 3, 3, 1.2, 1.2, 3) == pytest.approx([3, 3, 3, 1.2, 1, 2.5])


def test_replacing_forgets_the_baseline_and_a_repair_does_not():
    replace, repair = Period({"a": [99]}, done="replace"), Period({"a": [8]}, done="regular")
    assert values(model_with(**OWN), 2, 2, replace, 5, 10)[3:] == pytest.approx([5, 2])
    assert values(model_with(**OWN), 2, 2, repair) == pytest.approx([2, 1, 4])


def test_a_stopped_machine_teaches_no_baseline():
    stopped = Period({"a": [0.01]}, stopped=True)
    assert values(model_with(**OWN), 2, stopped, 2, 6)[-1] == pytest.approx(3)


def test_smoothing_passes_over_silence_and_starts_afresh_after_a_repair():
    model = model_with(inputs={"a": {"normal": 0}}, smoothing=0.75)
    repair = Period({"a": [1]}, done="regular")
    assert values(model, 4, Period(), 8, repair) == [4, None, 5, 1]


def test_a_reading_outside_the_valid_range_is_passed_over():
    model = model_with(valid=[0, 100])
    periods = Period({"index": [4, -9999, 6]}), Period({"index": [32767]})
    assert values(model, *periods) == [5, None]


def test_wild_readings_leave_the_value_finite():
    model = model_with(inputs={"a": {"normal": 1, "scale": 1e-300}}, compare="ratio", smoothing=0.5)
    assert all(map(math.isfinite, values(model, 1e300, 1e-300, 1e300)))


@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_a_whole_life_at_once_equals_the_agents_periods_to_the_bit(seed, ratio, largest):
    keys = {"compare": "ratio"} if ratio else {}
    model = model_with(
        inputs=FUSED, baseline=4, smoothing=0.5, combine="max" if largest else "mean", **keys
    )
    random = np.random.default_rng(seed)
    life = np.where(random.random((15, 2)) < 0.2, np.nan, random.normal([10, 50], 6, (15, 2)))
    periods = [
        Period({n: [x] for n, x in zip("ab", row, strict=True) if x == x}) for row in life.tolist()
    ]
    derivation = model.instruments.monitors[0].derivation
    whole, _ = derivation.follow(life[:, None], derivation.recall([{}]))
    assert [x if x == x else None for x in whole[:, 0].tolist()] == values(model, *periods)


@given(
    st.lists(st.floats(0.5, 3), min_size=1, max_size=8), st.sampled_from(["ratio", "difference"])
)
def test_readings_can_be_made_for_any_wanted_values(wanted, compare):
    instruments = model_with(inputs=FUSED, compare=compare, baseline=3, smoothing=0.5).instruments
    memory = {}
    for value in wanted:
        readings = instruments.readings_for({"index": value}, memory)
        measured, memory = instruments.measure({n: [x] for n, x in readings.items()}, memory)
        assert measured["index"].value == pytest.approx(value)


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"smoothing": 0.5}, "index.smoothing: needs inputs"),
        ({"inputs": FUSED, "aggregate": "max"}, "index.aggregate: belongs to a sensor"),
        ({"inputs": FUSED, "smoothing": 1}, "index.smoothing: should be less than 1"),
        ({"inputs": {}}, "should name 1 to"),
        ({"inputs": {"a/b": {"normal": 1}}}, "MQTT topics"),
        ({"inputs": {"a": {"normal": 1, "scale": 0}}}, "a.scale: is 0"),
        ({"inputs": {"a": {"normal": 0}}, "compare": "ratio"}, "a.normal: must be above 0"),
        ({"valid": [5, 1]}, "the lowest and the highest"),
    ],
)
def test_a_fault_in_a_monitor_names_its_key(keys, fault):
    with pytest.raises(InputError, match=fault):
        model_with(**keys)


def test_a_sensor_cannot_be_evidence_twice():
    document = model_with(inputs=FUSED).document()
    document["monitors"]["A"] = {"thresholds": [1], "likelihood": [[1, 0], [0, 1]]}
    with pytest.raises(InputError, match="already feeds 'A'"):
        parse_model(document)
