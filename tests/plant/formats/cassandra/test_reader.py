import re
from contextlib import suppress
from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbsm.features.solve import load_model
from plant.errors import InputError
from plant.formats.cassandra import reader
from plant.formats.cassandra.reader import parse_pomdp, read_pomdp
from plant.formats.cassandra.writer import format_pomdp
from tests.solvers.references import random_pomdp
from tests.support.cases import EXPECTED, FOLDER, load_case
from tests.support.needs import shared

HEAD = "discount: 0.9\nvalues: reward\nstates: a b c\nactions: go wait\nobservations: lo hi\n"
BODY = "T: * identity\nO: * uniform\n"
PLAIN = HEAD + BODY + "T: go : a\n0.5 0.25 0.25\nR: go : a : * : * -1.5\n"


def assert_same(one, other):
    np.testing.assert_equal(asdict(one), asdict(other))


@pytest.mark.parametrize("name", EXPECTED)
def test_each_case_is_its_model_files_twin(name):
    read, compiled = read_pomdp(FOLDER / f"{name}.pomdp"), load_case(name).pomdp
    for table in ("transition", "observation", "reward", "start"):
        np.testing.assert_allclose(getattr(read, table), getattr(compiled, table), atol=1e-8)


@pytest.mark.parametrize(
    ("line", "start"),
    [
        ("", [1 / 3] * 3),
        ("start: uniform", [1 / 3] * 3),
        ("start: 0.333333 0.333333 0.333333", [1 / 3] * 3),
        ("start:\n0 1\n0", [0, 1, 0]),
        ("start: c", [0, 0, 1]),
        ("start: 1", [0, 1, 0]),
        ("start: a c", [0.5, 0, 0.5]),
        ("start include: 0 b", [0.5, 0.5, 0]),
        ("start exclude: a", [0, 0.5, 0.5]),
    ],
)
def test_every_form_of_start(line, start):
    assert parse_pomdp(f"{HEAD}{line}\n{BODY}").start == pytest.approx(start)


def test_later_entries_override_earlier_ones_even_with_zero():
    entries = (
        "T: go uniform T: go:b:* 0 T:0:1:c 1 T: wait : c reset O:*:a 1 0 O:go:a:lo 0 O:go:a:1 1"
    )
    pomdp = parse_pomdp(f"{HEAD}start: b {BODY}{entries}")
    assert pomdp.transition[0] == pytest.approx(np.array([[1 / 3] * 3, [0, 0, 1], [1 / 3] * 3]))
    assert pomdp.transition[1].tolist() == [[1, 0, 0], [0, 1, 0], [0, 1, 0]]
    assert pomdp.observation[:, 0].tolist() == [[0, 1], [1, 0]]


def test_rewards_are_averaged_over_next_states_and_observations():
    entries = """O: go : b 0.1 0.9
        R: * : * : * : * 1   R: go : a : b : hi 11   R: go : b : b  10 20
        R: wait : c  0 0  0 0  4 8   R: wait : a : * : lo - 3"""
    pomdp = parse_pomdp(PLAIN + entries)
    assert pomdp.reward == pytest.approx(np.array([[0.75 + 0.25 * 10, 19, 1], [-1, 1, 6]]))


def test_costs_are_negated():
    pomdp = parse_pomdp(PLAIN.replace("reward", "cost"))
    assert (pomdp.costs, pomdp.reward[0, 0]) == (True, 1.5)


def test_a_file_without_observations_is_fully_observed():
    notes = []
    pomdp = parse_pomdp("states: 2 actions: 1 T: 0 uniform R: 0 1 3 0 0 R: 0:1:1 8", notes=notes)
    assert pomdp.observation[0].tolist() == [[1, 0], [0, 1]]
    assert (pomdp.reward.tolist(), pomdp.discount, len(notes)) == ([[2, 4]], 1, 3)


def test_names_may_look_like_keywords():
    pomdp = parse_pomdp("states: t start actions: r\nT: r : t : start 1 T: r : start : t 1")
    assert pomdp.transition[0].tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("\n", " "),
        PLAIN.replace("\n", " # T: a remark\n\n"),
        PLAIN.replace(".", ","),
        PLAIN.replace("0.5 0.25 0.25", ".5, 1/4; 25e-2").replace("a b c", "a, b, c"),
        PLAIN.replace("-", "\N{MINUS SIGN}").replace(" ", "\N{NO-BREAK SPACE}"),
        PLAIN.replace("reward", "Rewards").replace("T: go : a", "t : GO : A"),
    ],
)
def test_hand_typed_forms_read_as_the_plain_one(text):
    assert_same(parse_pomdp(text), parse_pomdp(PLAIN))


@pytest.mark.parametrize("name", ["plain.POMDP", "plain.pomdp.txt"])
def test_a_file_is_recognised_however_it_was_saved(tmp_path, name):
    (tmp_path / name).write_bytes(PLAIN.replace("\n", "\r\n").encode("utf-16"))
    assert_same(load_model(tmp_path / name), parse_pomdp(PLAIN))


def test_a_rounded_row_is_scaled_with_a_note():
    notes = []
    pomdp = parse_pomdp(PLAIN.replace("0.5 0.25 0.25", "0.33 0.33 0.33"), "f", notes)
    assert pomdp.transition[0, 0] == pytest.approx([1 / 3] * 3)
    assert notes == ["f, line 8: `T: go : a` sums to 0.99 as typed, and was scaled to 1"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("discount", "discont", "line 1: 'discont' does not begin .* did you mean 'discount:'"),
        ("actions", "actoins", "line 4: unknown keyword 'actoins'; did you mean 'actions'"),
        ("0.9", "90", "line 1: discount is 90"),
        ("reward", "profit", "line 2: values is 'profit'"),
        ("a b c", "a b a", "line 3: two states are named 'a'"),
        ("a b c", "0", "line 3: give a count or names"),
        ("a b c", "9" * 5000, "line 3: give a count or names"),
        ("a b c\nactions: go wait", "9000\nactions: 2000", "line 3: .* limit is 1,000,000"),
        (
            "a b c\nactions: go wait\nobservations: lo hi",
            "9000 actions: 2 observations: 2000",
            "line 3: .* limit is 25,000,000",
        ),
        ("states: a b c", "", "has no `states:`"),
        ("observations: lo hi", "", "line 7: O needs `observations:`"),
        ("O: * uniform", "O: * identity", "line 7: identity does not fit"),
        ("O: * uniform", "O: go uniform", "gives no probabilities for `O: wait : a`"),
        ("O: * uniform", "O: *\n1 0\n1 1\n0 1", "line 9: `O: go : b`: sums to 2"),
        ("T: go", "T: goo", "line 8: unknown action 'goo'; did you mean 'go'"),
        ("T: go : a", "T: go : 3", "line 8: there is no state 3"),
        ("0.5 0.25 0.25", "0.5 0.5", "line 8: `T: go : a` needs 3 numbers, but has 2"),
        ("0.5 0.25 0.25", "50 25 25", "write percentages as fractions"),
        ("0.5 0.25 0.25", "1.5 -0.25 -0.25", "between 0 and 1"),
        ("0.5 0.25", "0.5 nan", "line 9: 'nan' is not a finite number"),
        ("-1.5", "1e999", "line 10: '1e999' is not a finite number"),
        ("-1.5", "1,500", "line 10: 1,500 could mean 1500 or 1.500"),
        ("-1.5", "1 states: 3", "line 10: move `states:` above"),
        ("* : * -1.5", "* : * : * 1", "line 10: too many colons"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message):
    with pytest.raises(InputError, match=f"^f.*{message}"):
        parse_pomdp(PLAIN.replace(old, new), "f")


def test_a_small_file_cannot_demand_endless_work():
    with pytest.raises(InputError, match="entries, which is the limit"):
        parse_pomdp("states: 1000 actions: 1 observations: 1 " + "T: * uniform " * 10_000)


def test_a_reward_for_every_transition_is_not_taken_for_endless_work(monkeypatch):
    monkeypatch.setattr(reader, "MOST_WRITES", 60 * 100**2)
    rewards = " ".join(f"R: * : {s} : {j} : * {j - s}" for s, j in np.ndindex(100, 100))
    pomdp = parse_pomdp(
        f"states: 100 actions: 1 observations: 1 T: * uniform O: * uniform {rewards}"
    )
    assert pomdp.reward[0] == pytest.approx(49.5 - np.arange(100))


def test_the_public_files_are_read():
    read = {path.stem: read_pomdp(path) for path in shared("public-pomdp").iterdir()}
    assert read["aloha-10max"].observation.shape == (9, 30, 3)
    assert (read["ejs4"].discount, read["ejs4"].costs) == (1, False)
    assert read["light_maze"].start[:3].tolist() == [0.5, 0.5, 0]


@given(st.integers(0, 10**6), st.booleans(), st.floats(0, 1))
def test_what_is_written_is_read_back_exactly(seed, costs, discount):
    pomdp = replace(random_pomdp(seed, discount), costs=costs)
    assert_same(parse_pomdp(format_pomdp(pomdp)), pomdp)


@given(
    st.lists(st.text(max_size=6) | st.sampled_from(["T", "T_", "reset"]), min_size=3, max_size=3)
)
def test_any_names_are_written_in_the_strict_grammar(names):
    states = parse_pomdp(format_pomdp(replace(parse_pomdp(PLAIN), states=tuple(names)))).states
    assert len(set(states)) == 3
    assert all(re.fullmatch(r"[A-Za-z][\w-]*", name, re.ASCII) for name in states)
    assert not {"T", "reset"} & set(states)


WORDS = [*PLAIN.split(), "start", "exclude", "reset", "1e308", "-", "/", "1/0", "²", "٣", "#", ""]


@settings(max_examples=600)
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(PLAIN.split()) - 1), st.sampled_from(WORDS) | st.text(max_size=3)
        ),
        max_size=4,
    )
)
def test_a_mangled_file_is_refused_or_is_a_proper_pomdp(changes):
    words = PLAIN.split()
    for index, word in changes:
        words[index] = word
    with suppress(InputError):
        pomdp = parse_pomdp(" ".join(words))
        for table in (pomdp.transition, pomdp.observation, pomdp.start):
            assert table.min() >= 0
            assert table.sum(axis=-1) == pytest.approx(1)
        assert np.isfinite(pomdp.reward).all()


def random_entries(random, is_mdp, states=5, actions=2, observations=2):
    """Statements in every form, and the tables that they make when each is simply written in."""
    seen = states if is_mdp else observations
    shapes = {"T": (actions, states, states), "R": (actions, states, states, seen)[: 4 - is_mdp]}
    tables = {key: np.zeros(shape) for key, shape in shapes.items()}
    lines = ["T: * identity"]
    tables["T"][:] = np.eye(states)

    def write(key, where, values):
        indices = " : ".join("*" if index == slice(None) else str(index) for index in where)
        lines.append(f"{key}: {indices} {' '.join(map(repr, np.ravel(values).tolist()))}")
        tables[key][tuple(where)] = values

    for _ in range(random.integers(1, 12)):
        key = random.choice(["T", "R"])
        given = random.integers(max(len(shapes[key]) - 2, 1), len(shapes[key]) + 1)
        where = [
            int(random.integers(n)) if random.random() < 0.6 else slice(None) for n in shapes[key]
        ]
        if key == "R":
            write(key, where[:given], random.integers(-9, 9, shapes[key][given:]))
        elif given == 3:
            write(key, [*where[:2], slice(None)], 0)
            for target, chance in zip(
                random.permutation(states).tolist(), [0.25, 0.75], strict=False
            ):
                write(key, [*where[:2], target], 0.5)
                write(key, [*where[:2], target], chance)
        else:
            write(
                key,
                where[:given],
                random.multinomial(4, [1 / states] * states, shapes[key][given:2]) / 4,
            )
    return "\n".join(lines), tables["T"], tables["R"]


@pytest.mark.parametrize("form", ["whole", "listed", "mdp"])
def test_later_statements_override_earlier_ones_however_the_table_is_held(monkeypatch, form):
    if form == "listed":
        monkeypatch.setattr(reader, "MOST_NUMBERS", 30)
    head = "states: 5 actions: 2 " + "observations: 2 O: * : * 0.25 0.75 " * (form != "mdp")
    for seed in range(150):
        text, transition, reward = random_entries(np.random.default_rng(seed), form == "mdp")
        pomdp = parse_pomdp(head + text)
        assert pomdp.moves.is_sparse == (form == "listed")
        assert pomdp.transition.tolist() == transition.tolist()
        by_target = reward if form == "mdp" else reward @ [0.25, 0.75]
        assert pomdp.reward == pytest.approx((transition * by_target).sum(axis=2), abs=1e-12)


LARGE = "states: 8000 actions: 2 observations: 1\nO: * uniform\nT: * identity\n"


def test_a_row_of_a_large_table_is_scaled_or_refused_as_any_other():
    notes = []
    thirds = "".join(f"T: 1 : 7 : {target} 0.33\n" for target in (7, 8, 7999))
    pomdp = parse_pomdp(LARGE + thirds, "f", notes)
    assert pomdp.moves[1][[7]].toarray()[0, [7, 8, 7999]] == pytest.approx([1 / 3] * 3)
    assert notes[0] == "f, line 6: `T: 1 : 7` sums to 0.99 as typed, and was scaled to 1"
    with pytest.raises(InputError, match=r"line 4: `T: 0 : 5`: sums to 1.5"):
        parse_pomdp(LARGE + "T: 0 : 5 : 6 0.5")
    with pytest.raises(InputError, match=r"line 4: `T: 0 : 5`: entry 7 is -0.5"):
        parse_pomdp(LARGE + "T: 0 : 5 : 6 -0.5")
    with pytest.raises(InputError, match=r"line 4: .* more than 25,000,000 transitions"):
        parse_pomdp(LARGE + "T: 0 uniform")
