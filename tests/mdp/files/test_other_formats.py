"""Each format is written from random arrays, and must be read back as the same MDP."""

import io
import json
import os
import sys
import venv

import gymnasium
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import ttsa_rl
from ttsa_rl import InputError, RunWarning, read_mdp

pytestmark = pytest.mark.filterwarnings("ignore::ttsa_rl.RunWarning")


def drawn(seed):
    """P and R, both [action, state, next state]. There are never as many actions as states."""
    rng = np.random.default_rng(seed)
    states, actions = rng.choice(np.arange(2, 6), 2, replace=False)
    P = rng.random((actions, states, states)) * (rng.random((actions, states, states)) < 0.6)
    P[:, :, 0] += P.sum(axis=2) == 0
    return P / P.sum(axis=2, keepdims=True), rng.normal(0, 1000, P.shape)


def optimum(P, R):
    values = np.zeros(P.shape[1])
    for _ in range(60):
        values = np.sum(P * (R + 0.5 * values), axis=2).max(axis=0)
    return values


def moves(P, R):
    return [
        (s, a, to, float(P[a, s, to]), float(R[a, s, to])) for a, s, to in np.argwhere(P).tolist()
    ]


def gymnasiums(P, R):
    table = {s: {a: [] for a in range(len(P))} for s in range(P.shape[1])}
    for s, a, to, p, r in moves(P, R):
        table[s][a].append((p, to, r, False))
    return table


def records(P, R):
    return [dict(zip(("s", "a", "next", "prob", "reward"), move)) for move in moves(P, R)]


def saved(write, **arrays):
    write(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def matlab(file, **arrays):
    scipy.io.savemat(file, arrays)


def cells(matrices):
    found = np.empty(len(matrices), object)
    found[:] = list(matrices)
    return found


def cassandra(P, R, entries):
    head = (
        f"# made by a test\ndiscount: 0.5\nvalues: cost\nstates: {P.shape[1]}\nactions: {len(P)}\n"
    )
    return head + "\n".join(entries)


def lines(array):
    return "\n".join(" ".join(map(repr, row)) for row in np.atleast_2d(array).tolist())


WRITERS = {
    "gymnasium's table": lambda P, R: json.dumps(gymnasiums(P, R)),
    "that under P": lambda P, R: json.dumps({"P": gymnasiums(P, R), "gamma": 0.5}),
    "that as lists": lambda P, R: json.dumps(
        [[*row.values()] for row in gymnasiums(P, R).values()]
    ),
    "records": lambda P, R: json.dumps({"transitions": records(P, R)}, indent=1),
    "JSON Lines": lambda P, R: "\n".join(map(json.dumps, records(P, R))),
    "JSON arrays": lambda P, R: json.dumps({"T": P.tolist(), "cost": (-R).tolist()}),
    "costs": lambda P, R: (
        "from,control,to,p,cost\n" + "\n".join(",".join(map(repr, move)) for move in moves(P, -R))
    ),
    "numStates": lambda P, R: (
        f"numStates {P.shape[1]}\nnumActions {len(P)}\nend -1\n"
        + "".join(f"transition {s} {a} {to} {r!r} {p!r}\n" for s, a, to, p, r in moves(P, R))
        + "mdptype continuing\ndiscount  0.5\n"
    ),
    "Cassandra's entries": lambda P, R: cassandra(
        P,
        R,
        ["T: * uniform", "T: * : * : * 0", "R: * : * : * : * 99"]
        + [
            f"T:{a}:{s}:{to} {p!r}\nR: {a} : {s} : {to} : * {r!r}"
            for s, a, to, p, r in moves(P, -R)
        ],
    ),
    "Cassandra's matrices": lambda P, R: cassandra(
        P, R, [f"T: {a}\n{lines(P[a])}\nR: {a}\n{lines(-R[a])}" for a in range(len(P))]
    ),
    "Cassandra's on one line": lambda P, R: " ".join(
        WRITERS["Cassandra's entries"](P, R).replace("cost", "costs").split()[5:]
    ),
    "Cassandra's, a token a line": lambda P, R: "\n".join(
        WRITERS["Cassandra's entries"](P, R).replace(":", " : ").replace(" -", " - ").split()[5:]
    ),
    "short keywords": lambda P, R: (
        WRITERS["numStates"](P, R)
        .replace("num", "")
        .replace("sition", "")
        .replace("discount", "gamma =")
    ),
    "JSON with comments": lambda P, R: f"// a\n/* b\n*/ {WRITERS['JSON arrays'](P, R)} # c",
    "JSON in a fence": lambda P, R: (
        f"It is:\n```json\n{WRITERS['records'](P, R)}\n```\nThat is all."
    ),
    "Cassandra's rows": lambda P, R: cassandra(
        P,
        R,
        [
            f"T: {a} : {s}\n{lines(P[a, s])}\nR: {a} : {s} {lines(-R[a, s])}"
            for a, s in np.ndindex(P.shape[:2])
        ],
    ),
    "npz, action last": lambda P, R: saved(
        np.savez, P=P.transpose(1, 2, 0), R=R.transpose(1, 2, 0)
    ),
    "MATLAB": lambda P, R: saved(matlab, P=P.transpose(1, 2, 0), R=np.sum(P * R, axis=2).T),
    "MATLAB's cells": lambda P, R: saved(matlab, P=cells([*map(sparse.csc_matrix, P)]), R=cells(R)),
    "MATLAB's struct": lambda P, R: saved(
        matlab, mdp={"P": P.transpose(1, 2, 0), "C": -R.transpose(1, 2, 0)}
    ),
}


# A MATLAB file is read by another process, which takes a moment to start.
QUICK = [form for form in WRITERS if "MATLAB" not in form]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The file has no suffix, so only what it holds can tell its format."""

    def write(content, name="mdp"):
        path = tmp_path_factory.getbasetemp() / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("form", QUICK)
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32))
def test_a_random_mdp_is_read_back(form, written, seed):
    P, R = drawn(seed)
    assert ttsa_rl.optimal_values(written(WRITERS[form](P, R)), 0.5) == pytest.approx(optimum(P, R))


@pytest.mark.parametrize("form", QUICK)
@settings(max_examples=40)
@given(at=st.floats(0, 1), junk=st.none() | st.text('",#\n -09e[]{}:*\0\x7f', max_size=3))
def test_a_truncated_or_mutated_file_is_read_or_refused(form, written, at, junk):
    data = WRITERS[form](*drawn(0))
    data = data.encode() if isinstance(data, str) else data
    at = int(at * len(data))
    path = written(data[:at] + (b"" if junk is None else junk.encode() + data[at + len(junk) :]))
    try:
        assert not np.isnan(ttsa_rl.optimal_values(path, 0.5)).any()
    except InputError as error:
        assert str(error).startswith("mdp")


@pytest.mark.parametrize("form", sorted(WRITERS.keys() - QUICK))
def test_a_matlab_file_is_read_back_and_a_damaged_one_crashes_nothing(form, written):
    for P, R in map(drawn, range(2)):
        data = WRITERS[form](P, R)
        assert ttsa_rl.optimal_values(written(data), 0.5) == pytest.approx(optimum(P, R))
    # The first array of doubles is given a type that does not exist.
    for damaged in data[:200], data.replace(b"\x09\0\0\0", b"\x09\x7f\0\0", 1):
        with pytest.raises(InputError, match="cannot be read as a MATLAB file"):
            read_mdp(written(damaged))


def test_a_dumped_lake_has_its_values_and_starts_in_no_hole(written):
    lake = gymnasium.make("FrozenLake-v1")
    env = read_mdp(written(json.dumps(lake.unwrapped.P)))
    assert ttsa_rl.optimal_values(env, 0.9) == pytest.approx(ttsa_rl.optimal_values(lake, 0.9))
    assert np.flatnonzero(env.initial_state_distrib == 0).tolist() == [5, 7, 11, 12, 15]


@pytest.mark.parametrize(
    "name", ["FrozenLake8x8-v1", "CliffWalking-v1", "CliffWalkingSlippery-v1", "Taxi-v4"]
)
def test_each_toy_text_table_can_be_dumped_as_the_manual_says(name, written, recwarn):
    if name not in gymnasium.registry:
        pytest.skip("This gymnasium has another version of it.")
    P = gymnasium.make(name).unwrapped.P
    assert read_mdp(written(json.dumps(P, default=float))).P.keys() == P.keys()
    assert ttsa_rl.optimal_values(written(json.dumps(P, default=float)), 0.9) == pytest.approx(
        ttsa_rl.optimal_values(name, 0.9)
    )
    assert not recwarn


def test_a_matlab_file_is_read_with_libraries_that_only_sys_path_has(
    written, tmp_path, monkeypatch
):
    venv.create(tmp_path, symlinks=os.name != "nt")
    python = tmp_path / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    monkeypatch.setattr(sys, "executable", str(python))
    monkeypatch.delenv("PYTHONPATH", raising=False)
    assert ttsa_rl.optimal_values(written(saved(matlab, P=np.eye(2), R=1)), 0.5).tolist() == [2, 2]


def test_cassandras_names_may_be_spelt_as_keywords_are(written):
    text = (
        "discount: 0.5 values: rewards states: t actions: o r start: t T:\no identity T:\nr : t\n"
    )
    text += ": t 1 R: * : * : * 9 R: * : * : * 1 R:\nr : t : t 2"
    assert read_mdp(written(text)).P == {
        "t": {"o": [(1, "t", 1, False)], "r": [(1, "t", 2, False)]}
    }


def test_the_course_format_has_its_own_discount_start_and_end(written):
    text = "numStates 3\nnumActions 1\nstart 2\nend 0\ntransition 2 0 1 1 1\ntransition 1 0 0 8 1\n"
    env = read_mdp(written(text + "episodic\ndiscount 0.25"))
    assert ttsa_rl.optimal_values(env).tolist() == [0, 8, 3] and env.reset()[0] == 2
    assert ttsa_rl.TD(env).discount == 0.25


NAMED = """discount: 0.5
values: reward
states: working broken
actions: run repair
start exclude: working
T: run identity
T: repair : * : working 1.0  # a later entry wins
R: run : working : * 1
R: 1 : * : * : * -0.5
"""


def test_cassandras_names_and_wildcards(written):
    env = read_mdp(written(NAMED))
    assert ttsa_rl.optimal_values(env).tolist() == [0.5, 2] and env.reset()[0] == "broken"


def test_a_square_array_is_placed_by_its_sums_and_matlab_counts_from_one(written, recwarn):
    P, R = np.array([[[0, 1], [0, 1]], [[1, 0], [0, 1]]]), [[4, 1], [0, 0]]
    env = read_mdp(written(saved(matlab, P=P.transpose(1, 2, 0), R=R, terminal=2, start=1)))
    assert ttsa_rl.optimal_values(env, 0.9) == pytest.approx([10, 0]) and not recwarn
    with pytest.warns(RunWarning, match="count from 1"):
        assert (
            read_mdp(written(saved(matlab, P=P.transpose(1, 2, 0), R=R, start=1))).reset()[0] == 0
        )


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (NAMED.replace("start", "observations: 2\nstart"), "line 5 has observations.*POMDP"),
        (NAMED.replace("working 1.0", "wroking 1.0"), "line 7 has 'wroking'"),
        (
            NAMED.replace("identity", "1 0 0"),
            "line 6: the number of values after T must be 4, not 3",
        ),
        (NAMED.replace("T: run identity", ""), "no T entry gives action 'run'"),
        ("numStates 1\nnumActions 1\ntransition 0 0 0 1 1", "no line for discount"),
        ("numStates 1\nnumActions 1\ntransition 0 0 0 1 5\ndiscount 1", "line 3 ends with 5"),
        ("numStates 2\nnumActions 1\ntransition 0 0 1 1 1\ndiscount 1", "state 1 has no trans"),
        ('[{"s": 0, "a": 0, "sp": 0, "p": 1, "r": 1}, {"s": 0}]', "transition 2 has no action"),
        ("[[0, 0, 0, 1, 1]]", "none of the forms"),
        ("{0: {0: [(1.0, 0, 1.0, False)]}}", "json.dump"),
        ("t,s,a,sp,p,r\n0,0,0,0,1,1", "cannot depend on it"),
        ("s,a,sp,p,r,cost\n0,0,0,1,1,1", "two columns for the reward"),
        ("s,a,s',T,R\n0,0,0,0.9,1\n0,0,0,0.1,0", "column T may be a probability"),
        ('{"P": [{"s": 0, "a": 0, "sp": 0, "p": 1, "r": 1}], "terminal": [7]}', "terminal has 7"),
        (NAMED.replace("R: 1", "Reward: 1"), "line 9 has a colon after 'Reward'"),
        ('const mdp = {"P": [[1]], "R": [1]};', "before the JSON on line 1"),
        ('// a\n/*\n*/ {"P": [[1]],, "R": [1]}', "line 3 is not valid JSON"),
        ('{"P": [[1, 0], [0, 1]], "R": 1, "terminal": true}', "a flag for each of the 2"),
        ("0.5,0.5\n0.1,0.9", "np.savez"),
        ("mdp\nmodule M\nendmodule", "PRISM"),
        (b"MATLAB 7.3 MAT-file", "'-v7'"),
        (b"\x80\x04\x95", "a pickle"),
        (saved(lambda file: np.save(file, np.eye(2))), "a single NumPy array"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_anything_else_is_refused_with_what_was_found(content, complaint, written):
    with pytest.raises(InputError, match=complaint):
        read_mdp(written(content))


def test_a_result_says_that_the_file_had_costs(written):
    assert "costs" in ttsa_rl.train(written("s,a,sp,p,cost\n0,0,0,1,2"), 10).notes[0]


@pytest.mark.parametrize("terminal", [[2], [2.0], ["2"], [0, 0, 1], [False, False, True]])
def test_a_list_of_transitions_may_have_its_terminal_states_apart(terminal, written):
    rows = [{"s": s, "a": 0, "sp": min(s + 1, 2), "p": 1, "r": 1} for s in range(3)]
    path = written(json.dumps({"transitions": rows, "terminal": terminal}))
    assert ttsa_rl.optimal_values(path, 0.5).tolist() == [1.5, 1, 0]


@pytest.mark.parametrize(
    "title", ["States: 1\nActions: 1", "numStates 1", "Discount: 1 States: 1 T: 9"]
)
def test_a_title_is_not_taken_for_another_format(title, written):
    assert ttsa_rl.optimal_values(written(f"{title}\ns,a,sp,p,r\n0,0,0,1,1"), 0.5) == [2]
