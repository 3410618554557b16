"""A terminal state's own reward, wherever the state is declared."""

import json
import re

import gymnasium
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from ttsa_envs import ArrayEnv
from ttsa_rl import InputError, RunWarning, optimal_values, read_mdp
from ttsa_rl.cli import main

pytestmark = pytest.mark.filterwarnings("error")
CELLS = [(x, y) for y in range(3) for x in range(4) if (x, y) != (1, 1)]
PIT, PRIZE = CELLS.index((3, 1)), CELLS.index((3, 2))
# Russell and Norvig's utilities, from the bottom row up.
BOOK = [0.705, 0.655, 0.611, 0.388, 0.762, 0.660, -1, 0.812, 0.868, 0.918, 1]


def four_by_three(ends="absorb"):
    P, R = np.zeros((4, 11, 11)), np.full(11, -0.04)
    for a, (dx, dy) in enumerate([(0, 1), (1, 0), (0, -1), (-1, 0)]):
        for s, (x, y) in enumerate(CELLS):
            for p, to in (0.8, (x + dx, y + dy)), (0.1, (x + dy, y + dx)), (0.1, (x - dy, y - dx)):
                P[a, s, CELLS.index(to) if to in CELLS else s] += p
    R[[PIT, PRIZE]] = -1, 1
    if ends != "move on":
        P[:, [PIT, PRIZE]] = np.eye(11)[[PIT, PRIZE]] * (ends == "absorb")
    return {"P": P.tolist(), "R": R.tolist(), "terminal": [PIT, PRIZE], "start": 0}


@pytest.mark.parametrize("ends", ["absorb", "lead nowhere", "move on"])
def test_the_four_by_three_world_has_the_books_utilities(ends, written, tmp_path):
    world = four_by_three(ends)
    np.savez(tmp_path / "world.npz", **world)
    for build in (
        lambda **switch: gymnasium.make("ttsa/Arrays-v0", **world, **switch),
        lambda **switch: read_mdp(tmp_path / "world.npz", **switch),
        lambda **switch: read_mdp(written(json.dumps(world)), **switch),
    ):
        assert optimal_values(build(pay_terminal=True), 1) == pytest.approx(BOOK, abs=5e-4)
        with pytest.warns(UserWarning, match="terminal state 6 .* -1, .*pay_terminal=True"):
            unsaid = build()
        assert unsaid.unwrapped.P == build(pay_terminal=False).unwrapped.P
        assert optimal_values(unsaid, 1)[0] < 0


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.floats(0, 0.9), st.booleans())
def test_it_solves_the_books_equation_at_any_discount(seed, discount, by_action):
    rng = np.random.default_rng(seed)
    P, R = rng.dirichlet(np.ones(5), (2, 5)), rng.normal(size=(5, 1 + by_action))
    ends, values = rng.permutation(5) < 2, np.zeros(5)
    for _ in range(250):
        values = np.max(R + discount * ~ends[:, None] * (P @ values).T, axis=1)
    env = ArrayEnv(P, R, terminal=ends, pay_terminal=True)
    assert optimal_values(env, discount) == pytest.approx(values, abs=1e-8)


def test_the_warnings_advice_works_on_the_command_line(written, tmp_path, recwarn, interpreted):
    def run(*arguments):
        done = CliRunner().invoke(main, ["train", str(path), "--json", *map(str, arguments)])
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout)

    path = written(json.dumps(four_by_three() | {"discount": 1}), "world.json")
    notes = " ".join(run("--steps", 10, "--out", tmp_path / "unpaid")["notes"])
    advice = re.search(r"--env-kwargs \S+", notes)[0].split()
    run(*advice, "--steps", 10, "--out", tmp_path / "paid")
    result = run(*advice, "--steps", 20, "--resume", tmp_path / "paid")
    assert result["optimal_return"] == pytest.approx(0.705, abs=5e-4)


GO = {"state": "home", "action": "go", "next": "shop", "prob": 1, "reward": 3}
STAY = GO | {"state": "shop", "reward": -8}
HEADER = "state,action,next,prob,reward,terminal\n"
DECLARED = {
    "on the rows": HEADER + "home,go,shop,1,3,1\nshop,stay,shop,1,-8,0",
    "by a row without an action": HEADER + "home,go,shop,1,3,0\nshop,,shop,1,-8,1",
    "by a row with nothing else": HEADER + "home,go,shop,1,3,0\nshop,,,,-8,1",
    "as R writes that": HEADER + "home,go,shop,1,3,FALSE\nshop,NA,NA,NA,-8,TRUE",
    "in a log": "s,a,cost,sp,done\nhome,go,-3,shop,0\nshop,,8,,1",
    "after end": "states 2\nactions 1\nend 1\ntran 0 0 1 3 1\ntran 1 0 1 -8 1\ngamma 1",
    "in a list": {"transitions": [GO, STAY], "terminal": ["shop"]},
    "alone": {"transitions": [GO, STAY], "terminal_state": "shop"},
    "in a dict": {"transitions": [GO, STAY], "terminal": {"home": False, "shop": True}},
    "twice": {"transitions": [GO | {"done": True}, STAY], "end_states": ["shop"]},
    "under states": {"transitions": [GO, STAY], "states": ["home", {"id": "shop", "terminal": 1}]},
    "with its reward": {
        "transitions": [GO, STAY | {"reward": 0}],
        "states": {"home": {}, "shop": {"is_terminal": True, "reward": -8}},
    },
    "beside arrays": {
        "P": [[0, 1], [0, 1]],
        "R": [3, -8],
        "states": [{"id": 1, "type": "terminal"}, {"id": 0}],
    },
}


@pytest.mark.parametrize("where", DECLARED)
def test_one_switch_serves_wherever_a_state_is_declared_terminal(where, written):
    path = written(own if isinstance(own := DECLARED[where], str) else json.dumps(own))
    paid = read_mdp(path, pay_terminal=True)
    assert optimal_values(paid, 0.5).tolist() == [3 - 4, -8]
    assert optimal_values(read_mdp(path, pay_terminal=False), 0.5)[0] == 3
    with pytest.warns(RunWarning, match="its own, -8,"):
        assert optimal_values(path, 0.5)[0] == 3


@pytest.mark.parametrize(
    "R", [-1, [-1, -1, -1], [5, 2, 0], [[[0, 0, 1]] * 3]], ids=["one", "equal", "zero", "arrival"]
)
def test_nothing_is_said_where_nothing_is_in_doubt(R):
    ArrayEnv([[[0.5, 0.25, 0.25], [0, 0.5, 0.5], [0, 0, 1]]], R, terminal=2)


def test_a_reward_that_repeats_by_chance_is_in_doubt():
    with pytest.warns(UserWarning, match="terminal state 2"):
        ArrayEnv(np.eye(3)[[1, 2, 2]], [0, 1, 1], terminal=2)


def test_a_switch_that_does_nothing_or_is_no_flag_is_told_of(written):
    path = written(HEADER + "home,go,shop,1,3,1")
    with pytest.warns(RunWarning, match="no effect"):
        read_mdp(path, pay_terminal=True)
    with pytest.raises(InputError, match="True or False"):
        read_mdp(path, pay_terminal="no")


def test_a_terminal_state_that_nothing_reaches_keeps_its_place(written):
    path = written(HEADER + "0,0,2,1,3,0\n1,,,,,1\n2,,,,,1")
    assert optimal_values(path, 1).tolist() == [3, 0, 0]
    assert read_mdp(path).initial_state_distrib.tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ("a,go,b,1,3,0\nb,,b,1,0,0", "line 3 has no action.*column named terminal"),
        ("a,go,b,1,3,0\nb,,a,1,0,1", "line 3 has no action"),
        ("a,go,a,1,3,0\na,,,,,1", "line 2 acts in state 'a'"),
        ("a,,,,,1", "only terminal states"),
    ],
)
def test_a_row_without_an_action_must_plainly_be_a_terminal_states(rows, complaint, written):
    with pytest.raises(InputError, match=complaint):
        read_mdp(written(HEADER + rows))
