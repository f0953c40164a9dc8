import json
import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest

from agent.events import Message
from cbsm import fit
from cbsm.console.outputs import check_outputs
from cbsm.features.listen import Listener, lines
from learning.fit.calibration import Band, Calibration
from learning.history import read_history
from learning.maintenance import read_log
from plant.errors import InputError
from tests.support.agents import START, Desk, config_of
from tests.support.cases import model_path
from tests.support.needs import ROOT
from tests.support.processes import CBSM, cbsm

FANS = [ROOT / "examples/fan-history.csv", ROOT / "examples/fan-log.csv"]


@pytest.mark.parametrize(
    ("text", "belief"), [("Broken", [0, 0, 1]), ("medium=0.75, healthy=0.25", [0.25, 0.75, 0])]
)
def test_a_belief_may_name_its_states(policy_file, text, belief):
    shown = json.loads(cbsm("explain", policy_file, "--belief", text, "--json").stdout)
    assert list(shown["belief"].values()) == belief


def test_a_time_limit_may_have_a_unit(tmp_path):
    cbsm("solve", model_path(), "--time-limit", "2min", "-o", tmp_path / "p")
    assert json.loads((tmp_path / "p").read_text())["provenance"]["settings"]["time_limit"] == 120


def test_a_policy_in_place_of_a_model_is_called_that(policy_file):
    assert "is a policy file" in cbsm("check", policy_file, status=2).stderr


def test_an_export_ends_quietly_when_its_reader_does_and_never_poses_as_a_workbook(db):
    with Desk(db) as desk:
        desk.read(0.5, temperature=60)
        desk.close(500)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([CBSM, "audit", "export", "--db", db], **pipes) as export:
        assert json.loads(export.stdout.readline())["machine"] == "m"
        export.stdout.close()
        assert export.stderr.read() == b""
    assert (
        ".csv"
        in cbsm("audit", "export", "--db", db, "-o", db.with_suffix(".xlsx"), status=2).stderr
    )


def test_listen_names_a_mapped_path_that_a_message_lacks():
    source = "topic = 't'\nmachine = 'm'\nmonitors = {temperature = 'd.temp', vibration = 'd.vib'}"
    listener = Listener(config_of(f"[[sources]]\n{source}"), model_path())
    heard = listener.describe(Message("t", b'{"d": {"temp": 60, "vibe": 1}}', START))
    assert list(lines(heard))[-1] == "  not in this message: vibration: nothing at d.vib"


def test_a_model_fitted_on_clean_history_still_refuses_a_fault_code(tmp_path):
    fitted = fit(FANS[0], log=FANS[1], replace_cost=1, failure_cost=9, states=4, levels=4)
    assert fitted.model.instruments.sensors
    for sensor in fitted.model.instruments.sensors:
        assert sensor.believed([32767, 150, -9999]) == [150]


def test_fitting_over_a_model_keeps_the_earlier_one(tmp_path):
    shutil.copy(model_path(), tmp_path / "m.toml")
    costs = ["--replace-cost", 1, "--failure-cost", 9, "--states", 4, "--levels", 4]
    cbsm("fit", FANS[0], "--log", FANS[1], *costs, "-o", tmp_path / "m.toml")
    assert (tmp_path / "m.toml.bak").read_text() == model_path().read_text()


@pytest.mark.parametrize(
    ("periods", "observed", "warned"), [(50, 0.1, True), (50, 0.7, False), (5, 0, False)]
)
def test_forecasts_that_are_far_off_draw_a_caution(periods, observed, warned):
    assert bool(Calibration(5, (Band(0.7, 1, periods, 0.85, observed),)).caution()) == warned


@pytest.mark.parametrize(("good", "bad"), [("192", "0"), ("Good", "Bad"), ("0", "BadTimeout")])
def test_readings_of_bad_quality_are_missing_and_a_log_finds_machine_0005(tmp_path, good, bad):
    rows = [f"0005,vib,2025-01-0{n},{n},{bad if n == 2 else good}" for n in (1, 2, 3)]
    (tmp_path / "h.csv").write_text("\n".join(["Asset,TagName,DateTime,Value,Quality", *rows]))
    (tmp_path / "l.csv").write_text("Maschine;Datum;Maßnahme\n5;2025-01-03;replace\n")
    history = read_history(tmp_path / "h.csv")
    assert [v for v in history.machines[0].values[:, 0].tolist() if v == v] == [1, 3]
    assert [event.machine for event in read_log(tmp_path / "l.csv", history).events] == ["0005"]


def test_no_output_is_written_over_a_database(tmp_path):
    with closing(sqlite3.connect(tmp_path / "backup.db")) as database:
        database.execute("CREATE TABLE kept (x)")
    with pytest.raises(InputError, match="is a database, which would be lost"):
        check_outputs(None, {"--output": tmp_path / "backup.db"})
