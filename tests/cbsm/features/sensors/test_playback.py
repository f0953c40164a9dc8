import pytest

from cbsm.features.sensors.playback import plan_replay
from learning.history import read_history
from plant.errors import InputError
from plant.formats.times import DAY
from simulators.messages import Reading, Running
from tests.support.cases import load_case

TABLE = """machine,time,Temperature (degF),shake,running
p1,2024-03-01 06:00,150,2.5,1
p1,2024-03-01 18:00,,2.6,1
p1,2024-03-03 06:00,160,2.7,0
p2,2025-01-01 00:00,170,3.0,
"""


@pytest.fixture
def history(tmp_path):
    def read(text=TABLE):
        (tmp_path / "h.csv").write_text(text)
        return read_history(tmp_path / "h.csv")

    return read


def test_each_machine_plays_from_its_own_start_with_a_day_squeezed_into_a_period(history):
    replay = plan_replay(load_case(), history(), {"Vibration": "SHAKE"})
    assert list(replay.messages(5000, 1000)) == [
        [
            Running("p1", 5000, True),
            Reading("p1", 5000, "temperature", 150, "degF"),
            Reading("p1", 5000, "vibration", 2.5, "mm/s"),
            Reading("p2", 5000, "temperature", 170, "degF"),
            Reading("p2", 5000, "vibration", 3.0, "mm/s"),
            Running("p1", 5500, True),
            Reading("p1", 5500, "vibration", 2.6, "mm/s"),
        ],
        [],
        [
            Running("p1", 7000, False),
            Reading("p1", 7000, "temperature", 160, "degF"),
            Reading("p1", 7000, "vibration", 2.7, "mm/s"),
        ],
    ]


def test_machines_and_periods_can_be_chosen_and_an_unfed_sensor_is_noted(history):
    replay = plan_replay(load_case(), history(), machines=["P2"])
    assert ([s.machine for s in replay.machines], replay.periods) == (["p2"], 1)
    assert "no column feeds vibration, so it is silent" in replay.notes
    replay = plan_replay(load_case(), history(), machines=1, periods=2)
    assert ([s.machine for s in replay.machines], replay.periods) == (["p1"], 2)


def test_a_bare_counter_gives_a_period_for_each_row_and_says_so(history):
    replay = plan_replay(load_case(), history("cycle,temperature\n10,60\n20,70\n30,80\n"))
    assert load_case().period == DAY
    assert [[m.value for m in period] for period in replay.messages(0, 10)] == [[60], [70], [80]]
    assert any("rows are taken to be 1d apart" in note for note in replay.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"vibraton": "shake"}}, "--column vibraton=shake.*did you mean 'vibration'"),
        ({"columns": {"vibration": "shakes"}}, "did you mean 'shake'"),
        ({"machines": ["p3"]}, "--machine: unknown machine 'p3'"),
        ({"machines": 0}, "--machines"),
    ],
)
def test_a_wrong_name_is_refused(history, options, message):
    with pytest.raises(InputError, match=message):
        plan_replay(load_case(), history(), **options)


def test_a_history_that_feeds_no_sensor_says_how_to_map_it(history):
    with pytest.raises(InputError, match="--column temperature=COLUMN"):
        plan_replay(load_case(), history("cycle,x\n1,2\n2,3\n"))
