"""A header, a key or a value that could mean two things is never guessed in silence."""

import json

import numpy as np
import pytest

from ttsa_rl import InputError, RunWarning, optimal_values, read_mdp

pytestmark = pytest.mark.filterwarnings("error")
RING = "\n0,go,1,1\n1,go,0,2\n2,go,0,0\n"
FORWARD, BACKWARD = [(1, 1, 1, False)], [(1, 2, 0, False)]


@pytest.mark.parametrize(
    "header",
    [
        "s_t,a_t,r_{t+1},s_{t+1}",
        "s(t-1),a(t-1),r(t),s(t)",
        "prev_obs,prev_action,reward,obs",
        "previous state,action,reward,next state",
        "state_before,action,reward,state_after",
        "state-0,action,reward,state-1",
        "state-1,action,reward,state-2",
        "s,a,r,s1",
    ],
)
def test_names_that_settle_the_order_of_time(header, written):
    assert read_mdp(written(header + RING)).P[0]["go"] == FORWARD


@pytest.mark.parametrize(
    ("header", "outcomes"),
    [
        ("s_{t-1},a_t,r_t,s_t", FORWARD),
        ("S[k\u22121],A[k],R[k],S[k]", FORWARD),
        ("state-1,action,reward,state", FORWARD),
        ("s-1,a,r,s0", FORWARD),
        ("s_tm1,a,r,s_t", FORWARD),
        ("last state,action,reward,state", FORWARD),
        ("s(t),a,r,s(t-1)", BACKWARD),
        ("state,action,reward,state-1", FORWARD),
        ("s.t.1.,a,r,s.t.", BACKWARD),
        ("s-2,a,r,s-1", BACKWARD),
    ],
)
def test_names_that_do_not_are_told_of(header, outcomes, written):
    with pytest.warns(RunWarning, match="read as a move from"):
        assert read_mdp(written(header + RING)).P[0]["go"] == outcomes


@pytest.mark.parametrize("header", ["s,prev_action,r,sp", "s,a,r(t-1),sp", "s,a(t+1),r,s(t+1)"])
def test_a_column_of_another_step_is_refused(header, written):
    with pytest.raises(InputError, match="of another step"):
        read_mdp(written(header + RING))


@pytest.mark.parametrize("header", ["s,a,-reward,sp", "s,a,Σr,sp", "s,a,r,sp,~done"])
def test_a_sign_in_a_name_is_not_dropped_in_silence(header, written):
    with pytest.warns(RunWarning, match="as if it had no"):
        read_mdp(written(header + RING))


def countdown(last, done=1):
    rows = "".join(f"{s},0,1,{s + 1},0\n" for s in range(11))
    return f"s,a,r,sp,done\n{rows}11,0,1,{last},{done}"


@pytest.mark.parametrize("done", [0, 1])
@pytest.mark.parametrize("missing", ["NA", "nan", "None", "NULL", "#N/A", "<NA>", "-", "?"])
def test_a_missing_next_state_ends_the_episode_and_keeps_the_order(missing, done, written):
    with pytest.warns(RunWarning, match="taken to be missing"):
        assert optimal_values(written(countdown(missing, done)), 1).tolist() == [*range(12, 0, -1)]
    assert optimal_values(written(countdown("")), 1).tolist() == [*range(12, 0, -1)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (countdown("goal"), "'goal' is no number.*10 before 2"),
        ("s,a,r,sp\n0,0,1,0\n0,None,1,0", "action 'None' is read as a name"),
        ("s,a,r,sp\nx,0,1,nan\nnan,0,1,x", "state 'nan' is read as a name"),
    ],
)
def test_a_name_that_may_be_none_is_told_of(text, words, written):
    with pytest.warns(RunWarning, match=words):
        read_mdp(written(text))


def test_none_among_names_is_a_name(written):
    assert [*read_mdp(written("s,a,r,sp\nx,none,1,x\nx,fix,0,x")).P["x"]] == ["fix", "none"]


MOVES, PAID = [[0, 1], [0, 1]], [4, 1]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "keys",
    [
        {"P": MOVES, "R": PAID, "r": 0.05},
        {"P": MOVES, "R": PAID, "r": [7, 7]},
        {"P": MOVES, "cost": [-4, -1], "c": 2},
        {"P": MOVES, "cost": [-4, -1], "r": 0.05},
        {"P": MOVES, "r": PAID, "cost": 3},
        {"P": MOVES, "rewards": PAID, "r": [7, 7]},
        {"transitions": MOVES, "p": 0.3, "T": 10, "R": PAID},
        {"P": MOVES, "R": PAID, "gamma": 0.1},
        {"P": MOVES, "R": PAID, "start": 0, "d0": 1},
    ],
    ids=" ".join,
)
def test_of_two_keys_for_one_thing_the_likelier_is_read_and_named(keys, order, tmp_path):
    np.savez(tmp_path / "mdp.npz", **dict([*keys.items(), ("discount", 0.5)][::order]))
    with pytest.warns(RunWarning, match="Each of .* could be"):
        env = read_mdp(tmp_path / "mdp.npz")
    assert optimal_values(env).tolist() == [5, 2] and env.initial_state_distrib[0]


def test_false_is_not_state_zero(written):
    path = written(json.dumps({"P": [[0, 1], [1, 0]], "R": 1, "terminal": False}))
    assert optimal_values(path, 0.5).tolist() == [2, 2]


@pytest.mark.parametrize("column", ["creator", "rewards2", "fraction", "stage", "terminl"])
def test_no_hint_names_a_column_that_the_file_has(column, written):
    with pytest.raises(InputError, match="unknown column") as refusal:
        read_mdp(written(f"{column},s,a,cost,sp,terminal\nx,0,0,1,0,0"))
    assert "Did you mean" not in str(refusal.value)
