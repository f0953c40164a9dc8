import numpy as np
import pytest

from cbsm.features.sweep.variants import PENALTIES, varied, without_monitors
from plant.errors import InputError
from plant.modelfile import parse_model
from plant.plausibility import mean_life
from tests.support.agents import sheet
from tests.support.cases import load_case
from tests.support.plants import changed, load_plant


def test_keys_are_set_or_scaled_in_any_letter_case_even_where_the_file_leaves_them_out():
    model = load_case()
    emissions = varied(model, PENALTIES, 7).file.emissions
    assert (emissions.ghg.penalty, emissions.waste.penalty) == (7, 7)
    costs = varied(model, ["Actions.Overhaul.cost"], 2, scale=True).file.actions["overhaul"].cost
    assert costs == [2 * cost for cost in model.file.actions["overhaul"].cost]
    assert varied(model, ["actions.keep.cost"], 5).file.actions["keep"].cost == [5, 5, 5]
    assert varied(load_plant("failing"), ["emissions.ghg.limit"], 3).file.emissions.ghg.limit == 3


@pytest.mark.parametrize("key", ["production.demand.medium", "production.demand[2]"])
def test_one_states_entry_can_be_picked(key):
    first, _, last = load_case().file.production.demand
    assert varied(load_case(), [key], 9).file.production.demand == [first, 9, last]


def test_the_rest_of_a_row_makes_room_for_a_changed_chance():
    old = load_case().pomdp.transition[0]
    new = varied(load_case(), ["actions.keep.transition.healthy.broken"], 0.5).pomdp.transition[0]
    assert new[0] == pytest.approx([*0.5 * old[0, :2] / old[0, :2].sum(), 0.5])
    assert (new[1:] == old[1:]).all()
    assert varied(load_case(), ["initial_belief.healthy"], 1).initial_belief.tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("emissions.ghg.penality", 1, "did you mean 'penalty'"),
        ("emissions.ghg", 1, "is a table; add one of"),
        ("period", 1, "is not a number"),
        ("discount.x", 1, "has no parts"),
        ("actions.keep.transition", 1, "name one chance"),
        ("actions.keep.transition.broken.broken", 0.5, "the only chance in its row"),
        ("actions.keep.transition.1.2", 2, "lies between 0 and 1"),
        ("production.demand.mediun", 1, "did you mean 'medium'"),
        ("discount", 2, "with discount at 2"),
        ("wear", 0, "above 0"),
    ],
)
def test_what_cannot_be_swept_is_refused_with_the_remedy(key, value, message):
    with pytest.raises(InputError, match=message):
        varied(load_case(), [key], value)


def test_a_monitor_is_summed_out_of_a_joint_table():
    model = load_case()
    monitors = model.document()["monitors"]
    tables = [monitor.pop("likelihood") for monitor in monitors.values()]
    table = np.einsum("si,sj->sij", *tables).reshape(3, 4).tolist()
    joint = changed(
        model, monitors=monitors, joint={"monitors": list(monitors), "likelihood": table}
    )
    for lost in (["temperature"], ["vibration"], list(monitors)):
        expected = without_monitors(model, lost).pomdp.observation
        assert without_monitors(joint, lost).pomdp.observation == pytest.approx(expected)
    assert without_monitors(joint, ["temperature"]).pomdp.observation[0, :, :2] == pytest.approx(
        np.array(tables[1])
    )


def test_a_datasheets_own_figures_are_swept_with_times_in_days():
    model = parse_model(sheet())
    assert mean_life(varied(model, ["reliability.mtbf"], 2, scale=True)) == pytest.approx(
        2190, abs=1
    )
    assert varied(model, ["lead_time"], 3).leads == (0, 3, 3, 3)
    assert varied(model, ["interest"], 0.2).discount == pytest.approx(1.2 ** (-1 / 365))
    assert (
        varied(model, ["monitors.vibration.trip"], 9).instruments.sensors[0].limits[-1].level == 9
    )
    assert varied(load_case(), ["lead_time"], 14).ordering is not None
