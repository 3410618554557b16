"""The phase portrait, the estimates on their way, and policies as maps."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from matplotlib.figure import Figure

import ttsa_rl
from support import Scalar, Shown
from ttsa_rl import InputError


def drawn(subject, kind, **which):
    return ttsa_rl.plot(subject, kind, ax=Figure().subplots(), **which)


def line(ax, word):
    return next(own for own in ax.lines if word in own.get_label()).get_xydata().T


@pytest.mark.parametrize("exponents", [(0.6, 0.9), (0.9, 0.6)])
def test_the_phase_portrait_has_the_curve_of_the_block_with_the_larger_steps(exponents):
    """f = 2 (1 - θ) + μ - 1, and g = 1 - μ. Each is a mean of at least 2¹⁶ unit normals."""
    error = 4 / 2**8
    run = ttsa_rl.Run(Scalar(exponents=exponents), replicas=2).advance(10_000)
    ax = drawn(run, "phase")
    mu, theta = line(ax, "equilibrium")
    on_curve, other = (2 * (1 - theta) + mu - 1, 1 - mu)[:: 1 if exponents[0] < 0.7 else -1]
    assert np.abs(on_curve).max() < error < np.abs(other).max()
    assert line(ax, "runs")[:, -1] == pytest.approx([run.mu[0, 0], run.theta[0, 0]])
    arrows, (beta, gamma) = ax.collections[0], (own(100) for own in run.step_sizes)
    mu, theta = arrows.X, arrows.Y
    flow = gamma * (1 - mu) + 1j * beta * (2 * (1 - theta) + mu - 1)
    turn = np.angle((arrows.U + 1j * arrows.V) / flow)
    assert np.all(np.abs(turn * flow) < error * np.hypot(beta, gamma))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("μ", "θ")


def test_a_problem_is_run_for_its_portrait_from_any_starts():
    ax = drawn(Scalar(), "phase", starts=[(3, -2), (-1, 4)], steps=1000)
    firsts = [own.get_xydata()[0].tolist() for own in ax.lines if own.get_label() == "runs"]
    assert firsts == [[-2, 3], [4, -1]]
    ax = drawn(ttsa_rl.LinearProblem(), "phase", theta=(1, 0), steps=100)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("θ[1]", "θ[0]")
    for wrong in ({"theta": 2}, {"theta": (0, 1), "mu": 0}, {"starts": [1]}, {"step": 1}):
        with pytest.raises(InputError):
            drawn(ttsa_rl.LinearProblem(), "phase", **wrong)


@pytest.mark.slow
def test_the_estimates_close_on_the_exact_matrices():
    problem = ttsa_rl.NonlinearProblem()
    ax = drawn(problem, "estimation", matrix="Gamma", block="21")
    entry = line(ax, "[0, 0]")[1]
    assert entry[-1] == pytest.approx(problem.linearization().Gamma[2, 0], abs=0.02)
    errors = line(drawn(problem, "estimation", matrix="Gamma"), "Γ22")[1]
    assert errors[-1] < min(0.02, errors[0] / 3)


def test_the_correlation_is_drawn_beside_its_prediction():
    problem = ttsa_rl.LinearProblem([[-1, 0], [0, -1]], [[1, 0.8], [0.8, 1]], 1, theta0=0, mu0=0)
    problem.theta_steps, problem.mu_steps = (1, 0.6, 10), (1, 0.8, 10)
    ax = drawn(ttsa_rl.verify(problem, steps=10_000, replicas=2000), "correlation")
    (n, measured), predicted = line(ax, "measured"), line(ax, "predicted")[1]
    beta, gamma = (n[-1] + 10) ** -0.6, (n[-1] + 10) ** -0.8
    assert predicted[-1] == pytest.approx(
        0.8 * 2 * np.sqrt(beta * gamma) / (beta + gamma), rel=0.05
    )
    assert np.abs(measured - predicted).max() < 4.5 / np.sqrt(2000) < np.ptp(predicted)


def test_a_map_has_a_panel_for_each_value_of_a_small_third_part(tmp_path):
    """Only rows 2 to 4 occur. Action 1 pays row - column, times the flag."""
    space = spaces.Tuple([spaces.Discrete(6), spaces.Discrete(4, start=1), spaces.Discrete(2)])

    def draw(rng):
        return int(rng.integers(2, 5)), int(rng.integers(1, 5)), int(rng.integers(2))

    env = Shown(space, spaces.Discrete(2), draw, lambda s, a: a * (s[0] - s[1] + 0.5) * (s[2] + 1))
    ttsa_rl.train(ttsa_rl.QLearning(env), 5000, out=tmp_path)
    result, gain = ttsa_rl.load(tmp_path), np.subtract.outer(np.arange(6), np.arange(1, 5)) + 0.5
    for part in (0, 1):
        values, actions = (
            drawn(result, "policy", column=column, part=part).images[0].get_array()
            for column in ("value", "action")
        )
        assert values.mask.all(axis=1).tolist() == [True, True, False, False, False, True]
        assert values[2:5].data == pytest.approx((part + 1) * gain[2:5].clip(0), abs=0.01)
        assert np.array_equal(actions[2:5], gain[2:5] > 0)
    ax = ttsa_rl.plot(result, "policy")
    assert sum(bool(own.images) for own in ax.figure.axes) == 4 and ax.get_ylim() == (1.5, 4.5)


@pytest.mark.slow
def test_a_box_of_two_dimensions_is_blank_where_it_was_never_seen():
    def draw(rng):
        return rng.uniform([0, -1], [1, 0])

    env = Shown(spaces.Box(-1, 1, (2,), float), spaces.Discrete(2), draw, lambda x, a: x[0])
    result = ttsa_rl.train(ttsa_rl.TD(env, features=lambda x: x), 20_000)
    values = drawn(result, "policy").images[0].get_array()
    assert not values.mask[:25, 25:].any() and values.mask.sum() == 3 * 25 * 25
    assert values[0, 25:].data == pytest.approx(np.arange(0.02, 1, 0.04), abs=0.01)


class Room(gymnasium.Env):
    observation_space, action_space = spaces.MultiDiscrete([2, 3]), spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = np.array([0, 0])
        return self.cell, {}

    def step(self, action):
        self.cell = np.clip(self.cell + [(0, 1), (1, 0), (0, -1), (-1, 0)][action], 0, [1, 2])
        return self.cell, -1.0, self.cell.tolist() == [1, 2], False, {}


def test_a_grid_world_of_ones_own_gets_arrows():
    ax = drawn(ttsa_rl.train(ttsa_rl.QLearning(Room()), 20_000), "policy", column="action")
    arrows = {text.get_position(): text.get_text() for text in ax.texts}
    assert (arrows[2, 0], arrows[0, 1], len(arrows)) == ("↓", "→", 5) and ax.yaxis_inverted()


def test_runs_that_diverge_are_said_to_and_leave_the_curve_in_sight():
    ax = drawn(Scalar(theta_steps=3.0, mu_steps=0.1), "phase", steps=500)
    assert "6 of 6 runs diverge" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert np.isfinite(line(ax, "equilibrium")).all() and np.ptp(ax.get_ylim()) < 50
