"""Replay and the commands take what a fit takes."""

import json

import pytest
from typer.testing import CliRunner

import cbsm as api
from cbsm.cli import build_app
from plant.errors import InputError
from policies.policyfile import write_policy
from tests.support.agents import pump
from tests.support.exports import EXPORTS, LOG, ROWS, write
from tests.support.histories import write_rows

COLUMNS = {"vibration": "vib", "temperature": "temp"}
EVENTS = [line.split(",") for line in LOG.read_text().splitlines()[1:]]


def test_the_command_replays_a_folder_of_tags_with_several_logs(tmp_path):
    write_policy(pump(), tmp_path / "p.policy")
    first = write(tmp_path / "a.csv", "machine,time,what", EVENTS[:4])
    second = write(tmp_path / "b.csv", "Asset,Date,What", EVENTS[4:])
    words = ["replay", tmp_path / "p.policy", EXPORTS / "per-machine-tagged", "--json"]
    words += ["--log", first, "--log", second, "--log-action", "what"]
    words += ["--column", "vibration=vib", "--column", "temperature=temp"]
    result = CliRunner().invoke(build_app(), list(map(str, words)), catch_exceptions=False)
    expected = api.replay(pump(), EXPORTS / "ref.csv", log=LOG, columns=COLUMNS)
    assert json.loads(result.stdout)["machines"] == json.loads(json.dumps(expected.machines))


def test_a_column_of_failures_is_replayed_as_their_log_would_be(tmp_path):
    rows = [[*row, int(n == 40)] for n, row in enumerate(ROWS[:44])]
    path = write(tmp_path / "h.csv", "machine,time,vib,temp,tripped", rows)
    events = [[*rows[40][:2], "failure"], [*rows[41][:2], "replace"]]
    log = write(tmp_path / "log.csv", "machine,time,action", events)
    stated, logged, neither = (
        api.replay(pump(), path, columns=COLUMNS, **told).machines
        for told in ({"failed": "tripped"}, {"log": log}, {})
    )
    assert stated == logged != neither


def test_a_history_too_large_to_play_asks_for_some_machines(monkeypatch):
    monkeypatch.setattr("learning.history.reading.LARGE_HISTORY", 0)
    monkeypatch.setattr("learning.selection.MOST_CELLS", 400)
    with pytest.raises(InputError, match="choose some machines with --machine"):
        api.replay(pump(), EXPORTS / "ref.csv", columns=COLUMNS)
    played = api.replay(pump(), EXPORTS / "ref.csv", columns=COLUMNS, machines=["P102"])
    assert list(played.machines) == ["P102"]


def test_a_failed_machine_that_runs_again_with_no_work_logged_counts_as_replaced(tmp_path):
    rows = [("p", f"2026-01-{day:02}", 55, 2) for day in range(1, 25)]
    history = write_rows(
        tmp_path / "h.csv", [("machine", "date", "temperature", "vibration"), *rows]
    )
    log = write_rows(
        tmp_path / "l.csv", [("machine", "date", "action"), ("p", "2026-01-05", "failure")]
    )
    result = api.replay(pump(), history, log=log)
    assert result.fields()["machines"]["p"]["recommendation"]["conditions"]["healthy"] > 0.8
    assert "1 failure(s) have no repair logged" in " ".join(result.notes)
