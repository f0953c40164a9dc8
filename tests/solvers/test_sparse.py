"""Models that are held by their nonzero transitions, and policies that are held in blocks."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import coo_array

import cbsm
from cbsm.features.convert import convert
from cbsm.features.explain.api import explain
from plant.errors import InputError
from plant.formats.cassandra.reader import parse_pomdp
from plant.transitions import entries_of
from policies.peers import exported
from policies.policyfile import dump_policy, parse_policy
from policies.solution import Stage
from solvers.methods import SOLVERS
from tests.solvers.hard_models import FAMILIES, chain, finite_optimum, optimum, typical_reward
from tests.solvers.test_hard_models import stop_after
from tests.solvers.test_search import with_clock

TIGER = 19.371368
"""The tiger problem's value at a discount of 0.95, from pomdp-solve."""


def tiger_by_the_hour(hours):
    """State 2 h + side. The hour is never shown, but it is known at the start."""
    lines = [f"discount: 0.95 values: reward states: {2 * hours} actions: listen left right"]
    lines += ["observations: 2 start include: 0 1 O: * uniform R: listen : * : * : * -1"]
    for state in range(2 * hours):
        side, later = state % 2, (state // 2 + 1) % hours * 2
        lines += [f"T: * : {state} : {later + other} 0.5" for other in (0, 1)]
        lines += [f"T: listen : {state} : {later + other} {int(other == side)}" for other in (0, 1)]
        lines += [f"O: listen : {state} {('0.85 0.15', '0.15 0.85')[side]}"]
        lines += [
            f"R: {1 + door} : {state} : * : * {-100 if door == side else 10}" for door in (0, 1)
        ]
    return "\n".join(lines)


def held_sparse(pomdp):
    return pomdp.changed(transition=list(map(coo_array, pomdp.transition)))


def test_a_model_too_large_for_whole_tables_is_solved_saved_explained_and_simulated(tmp_path):
    (tmp_path / "large.pomdp").write_text(tiger_by_the_hour(2600))
    model = cbsm.load_model(tmp_path / "large.pomdp")
    with pytest.raises(InputError, match="81,120,000 numbers, and the limit is 64,000,000"):
        model.transition.sum()
    with pytest.raises(InputError, match="avp takes up to 5,000 states"):
        cbsm.solve(model, solver="avp")
    assert repr(pickle.loads(pickle.dumps(cbsm.Pomdp(**vars(model))))).startswith("Pomdp(states=")
    solved = cbsm.solve(model, gap=1, time_limit=np.inf)
    found = solved.solution.provenance
    assert TIGER - 1 <= found.lower_bound <= TIGER + 1e-6 <= found.upper_bound + 2e-6
    data = dump_policy(solved)
    assert len(data) < 3_000_000
    policy = parse_policy(data, "p")
    assert (policy.id, explain(policy).advice.action) == (solved.id, "listen")
    simulated = cbsm.simulate(policy, machines=100, periods=100).scores["pomdp"].discounted
    assert abs(simulated.mean - TIGER) < 1 + 4 * simulated.standard_error
    convert(tmp_path / "large.pomdp", tmp_path / "again.pomdp")
    again = cbsm.load_model(tmp_path / "again.pomdp")
    np.testing.assert_equal(entries_of(again.moves.rows), entries_of(model.moves.rows))


def test_a_ruinous_state_or_a_barred_action_does_not_make_a_model_dense(monkeypatch):
    monkeypatch.setattr("plant.transitions.require_room", lambda *_: pytest.fail("written out"))
    text = tiger_by_the_hour(60).replace("states: 120", "states: 121")
    model = held_sparse(parse_pomdp(text + " T: * : 120 : 120 1 R: * : 120 : * : * -1e12"))
    policy = cbsm.solve(model, gap=1e-3, time_limit=np.inf)
    assert policy.solution.stages[0].rows.shape[1] == 2
    assert policy.solution.provenance.value == pytest.approx(TIGER, abs=1e-3)
    barred = held_sparse(parse_pomdp(tiger_by_the_hour(60)))
    barred = barred.changed(barred=np.arange(3)[:, None] * np.ones(120))
    advice = cbsm.recommend(cbsm.solve(barred, horizon=3, time_limit=np.inf))
    assert advice.values["listen"] == pytest.approx(-1 - 0.95 - 0.95**2)


def test_a_belief_that_leaves_the_known_part_open_gets_sound_advice_and_a_caution():
    policy, belief = cbsm.solve(parse_pomdp(tiger_by_the_hour(60)), gap=1e-3), np.zeros(120)
    belief[[10, 11, 50, 51]] = 0.25
    unsure = explain(policy, belief)
    assert unsure.advice.values["listen"] == pytest.approx(TIGER, abs=0.01)
    assert "solve again with this --belief" in unsure.quality
    assert "solve again" not in explain(policy).quality


def test_a_model_is_built_from_sparse_matrices_which_then_cannot_change():
    model = parse_pomdp(tiger_by_the_hour(3))
    given = [coo_array(matrix) for matrix in model.transition]
    built = model.changed(transition=given).changed(discount=0.5)
    given[0].data[:] = 0
    assert (built.moves.is_sparse, built.transition.tolist()) == (True, model.transition.tolist())
    with pytest.raises(ValueError, match="read-only"):
        built.moves[0].data[0] = 2
    with pytest.raises(InputError, match="transition has shape"):
        model.changed(transition=[matrix[:3] for matrix in built.moves] * 2)


def test_a_bound_is_never_above_the_best_reward_for_ever(monkeypatch):
    stop_after(monkeypatch, 0)
    found = cbsm.solve(chain([1, 2] * 20)).solution.provenance
    assert found.upper_bound <= 100 + 1e-9


def test_many_states_are_not_taken_for_a_long_search(monkeypatch):
    monkeypatch.setattr("solvers.pointbased.bounded._FULL_EFFORT", 100)
    found = cbsm.solve(parse_pomdp(tiger_by_the_hour(60))).solution.provenance
    assert found.value == pytest.approx(TIGER, rel=0.01)


def test_uneven_blocks_do_not_swell_a_long_horizon():
    lines = "discount: 0.9 states: 420 actions: 1 observations: 1 O: * uniform T: * identity"
    model = parse_pomdp(f"start include: {' '.join(map(str, range(200)))} {lines} R: 0:*:*:* 1")
    policy = cbsm.solve(model, horizon=100, time_limit=np.inf)
    assert policy.solution.provenance.value == pytest.approx(10 * (1 - 0.9**100))
    assert len(dump_policy(policy)) < 2_000_000


def test_beliefs_that_would_not_fit_in_memory_are_refused():
    text = "discount: 0.9 states: 6000 actions: 1 observations: 1 O: * uniform T: * identity"
    with pytest.raises(InputError, match="beliefs over 6,000 of this model's 6,000 states"):
        cbsm.solve(parse_pomdp(text))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("family", ["sparse", "prohibitive"])
def test_every_solver_takes_sparse_transitions(solver, family):
    for seed in range(3):
        pomdp, horizon = FAMILIES[family](seed), 4 if solver.startswith("dp") else None
        best = optimum(pomdp) if horizon is None else finite_optimum(pomdp, horizon)
        size = max(abs(best), typical_reward(pomdp))
        settings = {"solver": solver, "horizon": horizon, "gap": 1e-4 * size, "time_limit": np.inf}
        if solver == "perseus-plain" and family == "prohibitive":
            continue  # it starts from the worst reward, and climbs for thousands of stages
        found = cbsm.solve(held_sparse(pomdp), **settings).solution.provenance
        assert best - 1e-3 * size <= found.lower_bound <= best + 1e-10 * size
        assert found.upper_bound is None or found.upper_bound >= best - 1e-10 * size


@pytest.fixture(scope="module", params=[(1, None), (2, None), (3, 5), (5, 1)])
def in_blocks(request):
    seed, horizon = request.param
    large = held_sparse(with_clock(FAMILIES["sparse"](seed), seed))
    return cbsm.solve(large, horizon=horizon, time_limit=np.inf)


def test_vectors_in_blocks_advise_as_they_do_written_out(in_blocks):
    stages = tuple(Stage(s.vectors, s.actions) for s in in_blocks.solution.stages)
    whole = cbsm.Policy(replace(in_blocks.pomdp), replace(in_blocks.solution, stages=stages))
    random, blocks = np.random.default_rng(0), in_blocks.solution.stages[0].parts
    beliefs = np.zeros((len(blocks), len(whole.pomdp.states)))
    for belief, (states, *_) in zip(beliefs, blocks, strict=True):
        belief[states] = random.dirichlet(np.ones(len(states)))
    beliefs = np.vstack([beliefs, np.eye(beliefs.shape[1]), whole.pomdp.start])
    back = parse_policy(dump_policy(in_blocks), "p")
    assert back.action_values(beliefs) == pytest.approx(whole.action_values(beliefs), abs=1e-10)
    assert in_blocks.solution.stages[0].rows.shape[1] <= 6


def test_a_peer_finds_the_value_and_the_action_of_the_start_among_them(in_blocks):
    stage, start = exported(in_blocks), in_blocks.pomdp.start
    worth = stage.vectors @ start
    assert worth.max() == pytest.approx(in_blocks.solution.provenance.value)
    assert in_blocks.action_values(start[None])[0, stage.actions[worth.argmax()]] == pytest.approx(
        worth.max()
    )


def test_edited_blocks_and_transitions_are_refused(in_blocks):
    edits = [
        (lambda file: file["members"].reverse(), "changed after solving"),
        (lambda file: file["members"].pop(), "the blocks do not match"),
        (lambda file: file["provenance"].update(belief=[1.0]), "the belief that was solved for"),
        (lambda file: file.pop("members"), "the vectors do not match"),
        (lambda file: file["stages"][0]["blocks"].pop(), "do not match the blocks"),
        (lambda file: file["stages"][0].update(elsewhere=1), "changed after solving"),
        (lambda file: file["pomdp"]["transition"]["targets"].reverse(), "changed after solving"),
        (lambda file: file["pomdp"]["transition"]["rows"].append(10**12), "is damaged"),
        (lambda file: file["pomdp"]["transition"].pop("chances"), "is damaged"),
    ]
    for edit, message in edits:
        file = json.loads(dump_policy(in_blocks))
        assert file["format"] == 2
        edit(file)
        with pytest.raises(InputError, match=message):
            parse_policy(json.dumps(file).encode(), "p")
