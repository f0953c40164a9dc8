"""Files as released versions wrote them. The samples and these expectations never change."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import cbsm
from agent.audit.verify import parse_head, verify
from agent.config import read_config
from agent.ledger.transfer import adopt
from agent.storage.database import archive_folder, reading, writing
from agent.storage.readings import record_cutoff
from agent.storage.sealing import seal_now
from plant.formats.times import HOUR, parse_time
from tests.support.agents import Desk, day, logged, verdict

ONE = Path(__file__).with_name("formats") / "1"
TWO = ONE.with_name("2")
HEAD_OF_TWO = "85:f4ca293f1efbc3e42aba89ca99b1e38ddb9467d99badff467b135fc414eecd09"
HEAD = "45:8586ba3bc53feda64779d4ae2b6439048939474b5a002ac868e293079d16c48c"


@pytest.mark.parametrize(
    ("name", "fingerprint", "keep"),
    [
        ("pump.policy", "9576da2bb1c19423", 1782365.5242161972),
        ("fitted.policy", "631b2c71c2f2871b", -14786.579198547199),
        ("finite-pomdp.policy", "6b2b062304bfdee7", 10648.69468582344),
    ],
)
def test_a_policy_gives_the_advice_that_it_gave(name, fingerprint, keep):
    policy = cbsm.load_policy(ONE / name)
    assert policy.id == fingerprint
    assert cbsm.recommend(policy).values["keep"] == pytest.approx(keep, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "policy"), [("model.toml", "pump.policy"), ("fitted.toml", "fitted.policy")]
)
def test_a_model_is_the_one_in_its_policy(model, policy):
    solved = cbsm.load_policy(ONE / policy).model
    assert cbsm.load_model(ONE / model).document() == solved.document()


def test_a_config_keeps_its_meaning():
    config = read_config(ONE / "config.toml")
    assert (config.agent.period, config.agent.origin) == (
        24 * HOUR,
        parse_time("2026-01-05T05:00Z"),
    )
    assert (config.agent.partition, config.agent.keep_readings) == ((1, 2), None)
    assert config.groups[0].policy == ONE / "fitted.policy"
    assert len(config.sources) == 16


def test_a_database_verifies_and_an_agent_goes_on_from_it(db):
    shutil.copy(ONE / "audit.db", db)
    assert (verdict(db).ok, verdict(db).head) == (True, HEAD)
    with writing(db) as database:
        assert adopt(database, lambda _: True, ONE / "machines.json") == ["pump-3"]
    config = "agent.period = '1d'\n[[groups]]\nmachines = 'fan-*'\npolicy = 'f'"
    files = {None: "pump.policy", db.with_name("f"): "fitted.policy"}
    policies = {key: cbsm.load_policy(ONE / name) for key, name in files.items()}
    with Desk(db, config, policies, now=day(8.5)) as desk:
        assert desk.report(3.5, "regular", "pump-1") == ["corrected"]
        made = {decision["machine"]: decision for decision in desk.close(9)}
    assert made.keys() == {"pump-1", "pump-2", "pump-3", "fan-1"}
    assert made["pump-1"]["readings"]["temperature"]["value"] == 60
    assert made["pump-3"]["done"] == "regular"
    assert logged(db, "reports")[1]["note"] == "new bearings"
    assert verdict(db, parse_head(HEAD)).ok


def test_a_database_of_format_one_is_migrated_and_sealed_while_it_is_being_read(db):
    shutil.copy(ONE / "audit.db", db)
    with closing(sqlite3.connect(db)) as connection, connection:
        connection.execute("INSERT INTO meta VALUES ('published', 45)")
    before = logged(db, "everything")
    with reading(db, at_length=True) as reader:
        assert verify(reader).ok
        with writing(db) as database:
            assert seal_now(database, day(8), lambda _: None) == (45, False)
        assert (verify(reader).ok, verify(reader).head) == (True, HEAD)
    assert logged(db, "everything") == before


def test_a_database_of_format_one_may_have_stopped_amid_letting_readings_go(db):
    shutil.copy(ONE / "audit.db", db)
    key = "period_end, machine, sensor, time"
    first = f"({key}) = (SELECT {key} FROM readings WHERE sensor != 'running' ORDER BY {key})"
    with writing(db) as database, database.transaction():
        record_cutoff(database, day(4), day(9))
        database.execute(f"UPDATE readings SET value = value + 1 WHERE {first}")
    assert "raw readings" in verdict(db).problem
    with writing(db) as database:
        database.execute(f"DELETE FROM readings WHERE {first}")
    assert verdict(db).ok


def test_format_two_gives_the_model_and_the_advice_that_it_gave():
    policy = cbsm.load_policy(TWO / "pump.policy")
    assert policy.id == "9c361cdd837de77e"
    assert cbsm.recommend(policy).values["keep"] == pytest.approx(-76398.2164720489, rel=1e-9)
    for name in ("datasheet.toml", "model.toml"):
        found, solved = cbsm.load_model(TWO / name).ordering.pomdp, policy.ordering
        for table in ("transition", "observation", "reward"):
            assert getattr(found, table) == pytest.approx(getattr(solved, table), rel=1e-6)


def test_format_two_holds_sparse_transitions_and_vectors_in_blocks():
    policy = cbsm.load_policy(TWO / "blocks.policy")
    assert (policy.id, policy.pomdp.transition.shape) == ("3a97eede6e3a88dd", (3, 100, 100))
    assert cbsm.recommend(policy).values["listen"] == pytest.approx(19.371368, abs=1e-3)


def test_a_database_of_format_two_verifies_and_goes_on_with_its_orders_alerts_and_plan(db):
    shutil.copy(TWO / "audit.db", db)
    shutil.copytree(TWO / "audit.db.archive", archive_folder(db))
    assert verdict(db).breaks == {
        "released": 1,
        "adopted": 1,
        "renamed": 1,
        "retired": 1,
        "rollback": 1,
    }
    assert (verdict(db).ok, verdict(db).head) == (True, HEAD_OF_TWO)
    with writing(db) as database:
        assert adopt(database, lambda _: True, TWO / "machines.json") == ["pump-3"]
    policies = {None: cbsm.load_policy(TWO / "pump.policy")}
    with Desk(db, (TWO / "config.toml").read_text(), policies, now=day(13.2)) as desk:
        desk.read(2.9, "pump-2", temperature=56)
        made = {decision["machine"]: decision for decision in desk.close(14)}
    assert "trip:vibration" in made["pump-1"]["flags"]
    counts = [
        each["readings"]["temperature"]["count"]
        for each in logged(db)
        if "temperature" in each["readings"]
    ]
    assert max(counts) == 4202
    booked = {job["order"] for stop in logged(db, "plans")[-1]["stops"] for job in stop["jobs"]}
    assert booked == {
        "fe2d9d91d83e3f25745b8bda",
        "d14f5cee3712f4c53a0b2260",
        "60246ebba14c7ba5b9e45678",
    }
    assert verdict(db, parse_head(HEAD_OF_TWO)).ok


def test_a_learnt_health_index_reads_as_it_did():
    instruments, memory, values = cbsm.load_model(TWO / "fitted.toml").instruments, {}, []
    sound = [(1.0, 900), (6.6, 1500), (3.3, 3000)] * 3
    for vibration, speed in [*sound, (4.6, 3000), (9999, 900), (5.5, 3000), (15, 1500)]:
        measured, memory = instruments.measure({"vibration": [vibration], "speed": [speed]}, memory)
        values.append(measured["wear_index"].value if measured else None)
    assert values[8:] == pytest.approx([0.07075, 0.2695, None, 0.43675, 0.70025], abs=2e-6)
