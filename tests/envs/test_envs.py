import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import sparse

import ttsa_rl
from ttsa_envs import ArrayEnv

P = np.array([[[0.5, 0.5], [0.0, 1.0]], [[1.0, 0.0], [0.25, 0.75]]])
R = np.array([[1.0, 2.0], [3.0, 4.0]])
BY_MOVE = np.repeat(R.T[:, :, None], 2, axis=2)


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric and normalized)")
@pytest.mark.parametrize("name", [name for name in gymnasium.registry if name.startswith("ttsa/")])
def test_each_passes_check_env_and_renders(name):
    env = gymnasium.make(name, render_mode="ansi", **({"P": P, "R": R} if "Arrays" in name else {}))
    check_env(env.unwrapped)
    pictures = set()
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(50):
        pictures.add(env.render())
        if any(env.step(env.action_space.sample())[2:4]):
            env.reset()
    assert len(pictures) > 1


@pytest.mark.parametrize("moves", [P, P.tolist(), np.float32(P), [sparse.csr_matrix(m) for m in P]])
@pytest.mark.parametrize(
    "rewards", [R.astype(int), sparse.csr_array(R), BY_MOVE, [sparse.csr_array(m) for m in BY_MOVE]]
)
def test_every_layout_gives_the_same_table(moves, rewards):
    table = ArrayEnv(moves, rewards).P
    assert table[1] == {
        0: [(1.0, 1, 3.0, False)],
        1: [(0.25, 0, 4.0, False), (0.75, 1, 4.0, False)],
    }


def test_terminal_states():
    values = ttsa_rl.policy_values(ArrayEnv(P, R, terminal=[1], pay_terminal=False), [0, 0], 1)
    assert values[0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((2 * P, R), "state 0, action 0"),
        ((np.ones((4, 2, 3)) / 3, R), "square"),
        ((P, np.ones(3)), "R has shape"),
        ((P, R * np.nan), "NaN"),
        ((P, R, 5), "start"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(ValueError, match=message):
        ArrayEnv(*arguments)


def test_the_queue_has_the_birth_and_death_distribution():
    table = gymnasium.make("ttsa/Queue-v0").unwrapped.P
    moves = np.array(
        [np.bincount([o[1] for o in table[s][1]], [o[0] for o in table[s][1]], 6) for s in table]
    )
    geometric = (0.3 / 0.6) ** np.arange(6)
    assert np.allclose(geometric @ moves, geometric)
