import json
import os
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from plant.errors import InputError
from plant.formats.documents import DocumentError
from plant.modelfile import parse_model, read_model
from plant.plausibility import mean_life, warnings_for
from tests.support.cases import load_case, model_path
from tests.support.needs import ROOT
from tests.support.processes import cbsm

TEXT = model_path().read_text()


def edited(*changes):
    text = TEXT
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return text


def saved(folder, text, encoding="utf-8"):
    (folder / "model.toml").write_bytes(text.encode(encoding))
    return folder / "model.toml"


def test_check_lists_every_fault_at_once_by_key_and_row(tmp_path):
    text = edited(
        *("discount = 0.95", "discount = 95"),
        *("unit_cost", "unit_costs"),
        *("[0.0, 0.9162, 0.0838]", "[0.0, 0.8, 0.1]"),
        *("[0.0, 0.0, 1.0]", "[0.0, 1.0]"),
        *("[0.0101, 0.0579, 0.2015]", "[0.01, 5.8, nan]"),
        *("cost = 11174", "cost = true"),
        *("thresholds = [4.5]", "thresholds = [4.5, 2]"),
        *("[0.9654, 0.0346]", "[96.5, 3.5]"),
    )
    done = cbsm("check", saved(tmp_path, text), "--json", status=2)
    faults = json.loads(done.stdout)["faults"]
    expected = [
        "discount: is 95",
        "production.unit_costs: unknown key; did you mean 'unit_cost'?",
        "production.defect_rate, entry 3: should be a finite number",
        "actions.keep.transition, row 2 (medium): sums to 0.9;",
        "actions.keep.transition, row 3 (broken): has 2 entries, but needs 3",
        "actions.replace.cost: should be a number, not True",
        "monitors.temperature.likelihood, row 1 (healthy): entry 1 is 96.5",
        "monitors.vibration.thresholds: must rise",
    ]
    assert [fault[: len(start)] for fault, start in zip(faults, expected, strict=True)] == expected
    assert done.stderr.startswith(f"error: {tmp_path / 'model.toml'}: 8 faults")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("discount = 0.95", "discount = 0,95", "write decimals with a point"),
        ("discount = 0.95", "discount = .95", "put a zero"),
        ('"1d"', "1d", "put text in quotes"),
        ('"1d"', "\u201c1d\u201d", "straight quotes"),
        ('"1d"', "1", "is not a duration"),
        ("[0.8, 0.15, 0.05]", "[0,8, 0,15, 0,5]", "decimal commas"),
        ("[0.8, 0.15, 0.05]", "'helthy'", "did you mean 'healthy'"),
        ("[0.8, 0.15, 0.05]", "[0.333, 0.333, 0.324]", "sums to 0.99"),
        ('"medium"', '"Healthy"', "is there twice"),
        ("format = 1", "format = 3", "upgrade cbsm"),
        ("[actions.keep]", "[actions.kepe]", "actions.keep: is missing"),
        ("[actions.replace]", "[actions.replase]", "did you mean 'replace'"),
        ("[actions.overhaul]", "[actions.overhual]", "did you mean 'overhaul'"),
        ("[monitors.vibration]", '[monitors."a/b"]', "goes into MQTT topics"),
        ("[emissions.ghg]", "[emissions.ghg]\nper_period = 1", "keep one"),
        ("format = 1", "x = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_slip_is_named_with_its_remedy(tmp_path, old, new, message):
    notes = []
    try:
        notes += warnings_for(read_model(saved(tmp_path, edited(old, new))))
    except DocumentError as error:
        notes += error.faults
    assert message in "\n".join(notes)


def test_rows_rounded_as_people_type_them_are_scaled_with_a_note(tmp_path):
    path = saved(tmp_path, edited("[0.0, 0.9162, 0.0838]", "[0.33, 0.33, 0.33]"))
    assert read_model(path).pomdp.transition[0, 1] == pytest.approx([1 / 3] * 3)
    note = "note: actions.keep.transition, row 2 (medium): sums to 0.99 as typed"
    assert note in cbsm("check", path).stdout


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encoding_line_endings_and_letter_case_change_nothing(tmp_path, encoding, ending):
    text = edited(
        "[actions.keep]", "# 70 °C\n[Actions.KEEP]", "unit_cost", "Unit-Cost", '"1d"', '"1 Day"'
    )
    model = read_model(saved(tmp_path, text.replace("\n", ending), encoding))
    assert model.document() | {"period": "1d"} == load_case().document()
    assert model.period == load_case().period


def test_a_name_is_never_garbled_by_a_guess_at_its_code_page(tmp_path):
    path = saved(tmp_path, edited('"healthy"', '"größer"'))
    path.write_bytes(path.read_bytes() + b"# 70 \xb0C")
    assert read_model(path).states[0] == "größer"
    assert (
        read_model(saved(tmp_path, edited('"healthy"', '"größer"'), "cp1252")).states[0] == "größer"
    )
    with pytest.raises(InputError, match="line 3 is in an unknown code page"):
        read_model(saved(tmp_path, edited('"healthy"', '"исправен"'), "cp1251"))


def test_names_are_printed_where_the_terminal_knows_only_ascii(tmp_path):
    path = saved(tmp_path, edited('"healthy"', '"größer"'))
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert "gr\\xf6\\xdfer" in cbsm("check", path, env=environment).stdout
    assert (
        json.loads(cbsm("check", path, "--json", env=environment).stdout)["states"][0] == "größer"
    )


def test_a_matrix_may_be_a_table_beside_the_model(tmp_path):
    (tmp_path / "p.csv").write_text("0.9092,0.0832,0.0076\n0,0.9162,0.0838\n0,0,1\n")
    document = tomllib.loads(TEXT)
    document["actions"]["keep"]["transition"] = "p.csv"
    assert parse_model(document, folder=tmp_path).document() == load_case().document()


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.toml").open("wb") as file:
        file.truncate(1 << 30)
    with pytest.raises(InputError, match="limit of 16 MB"):
        read_model(tmp_path / "big.toml")


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


@given(
    st.sampled_from(list(places(tomllib.loads(TEXT)))[1:]),
    st.lists(
        st.sampled_from([-1, 0, 1e30, True, "", "x", [], [[]], {}, {"a": 1}, [1], ["a"]]),
        min_size=6,
    ),
)
def test_any_value_anywhere_gives_a_sound_model_or_a_fault(path, values):
    for value in values:
        document = parent = tomllib.loads(TEXT)
        for key in path[:-1]:
            parent = parent[key]
        parent[path[-1]] = value
        try:
            model = parse_model(document)
        except DocumentError:
            continue
        assert model.pomdp.transition.sum(axis=2) == pytest.approx(1)
        assert model.pomdp.observation.sum(axis=2) == pytest.approx(1)
        assert all(isinstance(warning, str) for warning in warnings_for(model))


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        (
            ("[0.894, 0.106]", "[0.5, 0.5]", "[0.106, 0.894]", "[0.5, 0.5]"),
            "vibration.likelihood: is much the same",
        ),
        (("0.9997", "0.95"), "would be 0.999739"),
        (("0.9997", "0.9999999999"), "next to no interest"),
        (("0.9997", "1"), "--horizon"),
        (("[0.0, 0.0, 1.0]", "[0.5, 0.5, 0]"), "mends itself"),
        (("cost = 11174", "cost = 100"), "replace.salvage: is more than its cost"),
        (
            ("markup = [0.5261, 0.3946, 0.263]", "markup = [0.1, 0.2, 5]"),
            "keep earns more in 'broken'",
        ),
    ],
)
def test_the_implausible_draws_a_warning(changes, warning):
    sound = ("discount = 0.95", "discount = 0.9997")
    assert warnings_for(parse_model(tomllib.loads(edited(*sound)))) == []
    [found] = warnings_for(parse_model(tomllib.loads(edited(*sound, *changes))))
    assert warning in found


def test_mean_life_matches_the_closed_form():
    assert mean_life(load_case()) == pytest.approx((1 + 0.0832 / 0.0838) / 0.0908)


def test_init_writes_a_starter_that_passes_check_and_overwrites_nothing(tmp_path):
    cbsm("init", cwd=tmp_path)
    assert (tmp_path / "model.toml").read_text() == (ROOT / "examples" / "pump.toml").read_text()
    verdict = json.loads(cbsm("check", "model.toml", "--json", cwd=tmp_path).stdout)
    assert (verdict["ok"], verdict["warnings"], verdict["notes"]) == (True, [], [])
    (tmp_path / "model.toml").write_text("mine")
    assert "--force" in cbsm("init", cwd=tmp_path, status=2).stderr
    assert (tmp_path / "model.toml").read_text() == "mine"
