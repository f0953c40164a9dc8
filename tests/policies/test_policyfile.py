import json

import numpy as np
import pytest

from cbsm.features.solve import solve
from plant.errors import InputError
from policies.policyfile import dump_policy, parse_policy
from tests.support.cases import load_case


@pytest.fixture(scope="module")
def data():
    return dump_policy(solve(load_case()))


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("source", [load_case(), load_case().pomdp])
def test_a_policy_is_read_back_exactly_even_with_its_keys_sorted(source, horizon):
    policy = solve(source, horizon=horizon)
    tidied = json.dumps(json.loads(dump_policy(policy)), sort_keys=True, indent=1)
    back = parse_policy(tidied.encode("utf-16"), "p")
    assert (back.id, back.pomdp.actions) == (policy.id, policy.pomdp.actions)
    assert back.solution.provenance == policy.solution.provenance
    assert (back.action_values(np.eye(3)) == policy.action_values(np.eye(3))).all()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda file: file["order"]["actions"].reverse(), "changed after solving"),
        (lambda file: file["order"]["monitors"].reverse(), "changed after solving"),
        (lambda file: file["model"].update(discount=0.9), "changed after solving"),
        (lambda file: file["stages"][0]["vectors"].reverse(), "changed after solving"),
        (lambda file: file["stages"][0]["vectors"][0].pop(), "is damaged"),
        (lambda file: file["stages"][0]["actions"].pop(), "do not match the model"),
        (lambda file: file.update(horizon=2), "do not match the horizon"),
        (lambda file: file.update(format=3), "has format 3, .* upgrade cbsm"),
        (lambda file: file.update(format="1"), "its format is '1', not a number from 1 to 2"),
        (lambda file: file.pop("kind"), "is not a policy file"),
    ],
)
def test_an_edited_policy_is_refused(data, edit, message):
    file = json.loads(data)
    edit(file)
    with pytest.raises(InputError, match=f"^p: .*{message}"):
        parse_policy(json.dumps(file).encode(), "p")


def test_a_policy_that_was_cut_short_is_refused(data):
    with pytest.raises(InputError, match="cut short"):
        parse_policy(data[:-50], "p")
