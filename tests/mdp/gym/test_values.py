import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ttsa_rl
from support import table_env
from ttsa_rl.mdp.gym.environment import Environment
from ttsa_rl.mdp.tabular import returns


@pytest.mark.parametrize(
    ("name", "best"),
    [
        ("FrozenLake-v1", 0.74419),
        ("FrozenLake8x8-v1", 0.91322),
        ("CliffWalking-v1", -13),
        ("CliffWalkingSlippery-v1", -64.7092),
        ("Taxi-v4", 7.93),
    ],
)
def test_optima(name, best):
    assert returns.optimal_return(Environment(name).table) == pytest.approx(best, abs=5e-5)


def test_frozenlake_without_a_limit():
    assert ttsa_rl.optimal_values("FrozenLake-v1", 1)[0] == pytest.approx(14 / 17)


@pytest.mark.parametrize(("name", "value"), [("CliffWalking-v1", -12.2479), ("Taxi-v4", 6.32746)])
def test_termination_belongs_to_the_transition(name, value):
    start = gymnasium.make(name).unwrapped.initial_state_distrib
    assert start @ ttsa_rl.optimal_values(name, 0.99) == pytest.approx(value, abs=5e-5)


def test_published_values():
    grid = "ttsa/Gridworld-v0"
    assert ttsa_rl.policy_values(grid, "uniform", 0.9)[:5].round(1).tolist() == [
        3.3,
        8.8,
        4.4,
        5.3,
        1.5,
    ]
    assert ttsa_rl.optimal_values(grid, 0.9)[:5].round(1).tolist() == [22.0, 24.4, 22.0, 19.4, 17.5]
    assert np.allclose(
        ttsa_rl.policy_values("ttsa/RandomWalk-v0", "uniform", 1), np.arange(1, 6) / 6
    )
    right = 2 - np.sqrt(2)
    corridor = ttsa_rl.policy_values("ttsa/ShortCorridor-v0", [1 - right, right], 1)
    assert corridor[0] == pytest.approx(-11.6569, abs=5e-5)


def test_a_policy_that_never_ends_is_reported():
    assert np.isneginf(ttsa_rl.policy_values("Taxi-v4", [0] * 500, 1)).all()
    assert ttsa_rl.policy_values("FrozenLake-v1", [3] * 16, 1)[0] == 0


def test_undiscounted_optima_are_those_of_real_policies():
    stay, bait, trap = [(1, 0, 0, False)], [(1, 1, 1, False)], [(1, 1, -10, True)]
    assert ttsa_rl.optimal_values(table_env([[stay, bait], [trap, trap]]), 1).tolist() == [0, -10]
    slow = table_env([[[(1 - 1e-4, 0, 1, False), (1e-4, 0, 1, True)]]])
    assert ttsa_rl.optimal_values(slow, 1)[0] == pytest.approx(1e4)


def test_a_long_time_limit():
    table = Environment(gymnasium.make("CliffWalking-v1", max_episode_steps=10**6)).table
    assert returns.expected_return(table, np.eye(4)[[0] * 48]) == -(10**6)


@pytest.mark.parametrize(
    ("policy", "discount", "message"),
    [
        ("uniform", 1.1, "discount"),
        ([0.5, 0.6, 0, 0], 0.9, "not a probability"),
        ([0, 1], 0.9, "shape"),
    ],
)
def test_bad_arguments(policy, discount, message):
    with pytest.raises(ttsa_rl.InputError, match=message):
        ttsa_rl.policy_values("FrozenLake-v1", policy, discount)


@given(st.integers(0, 10**6), st.sampled_from([1e12, 1e20, 1e100]))
def test_a_huge_penalty_is_the_same_as_a_missing_action(seed, penalty):
    rng = np.random.default_rng(seed)
    # State 5 is a pit that costs the penalty for ever. Only action 2 leads there.
    P, R = np.zeros((3, 6, 6)), rng.normal(size=(6, 3))
    P[:2, :5, :5] = rng.dirichlet(np.ones(5) / 3, (2, 5))
    P[2, :, 5], P[:, 5, 5], R[5] = 1, 1, -penalty
    R[:2, 2] = -penalty
    best = np.zeros(5)
    for _ in range(400):
        best = (R[:5, :2] + 0.9 * (P[:2, :5, :5] @ best).T).max(axis=1)
    found = ttsa_rl.optimal_values(gymnasium.make("ttsa/Arrays-v0", P=P, R=R), 0.9)
    assert found[:5] == pytest.approx(best)


@pytest.mark.parametrize(
    ("stay", "leave", "best"), [(-1, -1e9, -1e9), (-1e-3, -1e20, -1e20), (1e-9, 1, np.inf)]
)
def test_undiscounted_for_ever_outweighs_any_single_reward(stay, leave, best):
    env = table_env([[[(1, 0, stay, False)], [(1, 0, leave, True)]]])
    assert ttsa_rl.optimal_values(env, 1)[0] == best


@pytest.mark.parametrize("leak", [1e-30, 1e-17, 1e-9])
def test_a_way_out_that_is_lost_in_rounding_never_turns_a_loss_into_a_gain(leak):
    back = [(1.0, 0, -0.1, False)]
    env = table_env([[back, [(1.0, 1, -1.0, False)]], [back, [(1.0, 1, -1.0, True)]]])
    assert ttsa_rl.policy_values(env, [1 - leak, leak], 1)[0] < -1e12
