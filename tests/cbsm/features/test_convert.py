import pytest

from cbsm.features.convert import convert
from cbsm.features.solve import load_model, solve
from plant.errors import InputError
from policies.policyfile import read_policy, write_policy
from tests.support.cases import load_case, model_path
from tests.support.processes import cbsm

XML = '<Policy><AlphaVector vectorLength="3" numObsValue="1">{}</AlphaVector></Policy>'


@pytest.fixture
def policy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solved = solve(load_case())
    write_policy(solved, tmp_path / "own.policy")
    return solved


@pytest.mark.parametrize("name", ["p.alpha", "p.XML"])
def test_vectors_go_out_and_come_back_exactly(policy, tmp_path, name):
    cbsm("convert", "own.policy", name)
    assert cbsm("convert", name, "back.policy", "--model", model_path()).stderr == ""
    back = read_policy(tmp_path / "back.policy")
    assert back.id == policy.id
    assert back.model.states == policy.model.states
    assert back.solution.provenance.lower_bound is None
    assert (back.solution.stages[0].actions == policy.solution.stages[0].actions).all()


@pytest.mark.parametrize("name", ["m.toml", "m.pomdp"])
def test_a_policy_gives_back_its_model(policy, name):
    convert("own.policy", name)
    assert solve(load_model(name)).solution.provenance.value == policy.solution.provenance.value


def test_sparse_vectors_are_read(policy, tmp_path):
    vector = '<SparseVector action="2" obsValue="0"><Entry>1 -4.5</Entry></SparseVector>'
    (tmp_path / "out.policy").write_text(XML.format(vector))
    notes = []
    convert("out.policy", "in.policy", model_path(), notes)
    stage = read_policy(tmp_path / "in.policy").solution.stages[0]
    assert (stage.vectors.tolist(), stage.actions.tolist()) == ([[0, -4.5, 0]], [2])
    assert "for another model" in notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\n1 2 3\n\n4\n1 2 3\n", "line 4: '4' is not an action's index"),
        ("0\n1 2\n", "line 1: has 2 values for 3 states"),
        ("0\n1 nan 3\n", "not a finite number"),
        ("", "holds no vectors"),
        (XML.format("<Vector"), "not complete XML"),
        (XML.replace('Value="1"', 'Value="4"'), "factored"),
        (XML.replace('"3"', '"5"'), "is for '5' states, not 3"),
        ('<!DOCTYPE p [<!ENTITY a "b">]>' + XML, "DOCTYPE"),
    ],
)
def test_a_policy_that_does_not_fit_is_refused(tmp_path, text, message):
    (tmp_path / "p.alpha").write_text(text)
    with pytest.raises(InputError, match=message):
        convert(tmp_path / "p.alpha", tmp_path / "p.policy", model_path())
    assert not (tmp_path / "p.policy").exists()


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        ("own.policy", "p.txt", "names no format"),
        ("own.policy", "own.policy", "would be lost"),
        ("p.alpha", "p.policy", "--model"),
        (model_path(), "p.xml", "run `cbsm solve`"),
        (model_path().with_suffix(".pomdp"), "m.toml", "no monitors or period"),
    ],
)
def test_an_impossible_conversion_says_why(policy, source, target, message):
    convert("own.policy", "p.alpha")
    with pytest.raises(InputError, match=message):
        convert(source, target)
