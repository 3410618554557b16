"""When a prediction is in doubt, against laws carried on a grid and plain NumPy runs."""

import gymnasium
import numpy as np
import pytest

import ttsa_rl
from support import table_env
from ttsa_rl.analysis.predicting.scale import scale_of
from ttsa_rl.workflows.sweeping.pilot import CONTRADICTED


class Well(ttsa_rl.Problem):
    theta0, theta_steps, noise = 1.0, 0.02, 1.0

    def sample(self, rng):
        return self.noise * rng.normal()

    def update(self, theta, sample):
        return theta - theta**3 + sample


def predicted(problem, metrics, steps):
    """At the end, for each metric."""
    call = {"metrics": metrics, "steps": steps, "records": 2, "replicas": 0, "predict": True}
    table = ttsa_rl.sweep(problem, **call).table()
    return table["predicted"][2::3], table["prediction"][2::3]


@pytest.mark.parametrize(("steps", "trusted"), [(10**3, True), (10**9, False)])
def test_an_escape_too_rare_for_any_pilot_is_in_doubt_once_it_matters(steps, trusted):
    x, step = np.linspace(-1.7, 1.7, 171), 0.025
    moves = np.exp(-0.5 * ((x - (x + step * (x - x**3))[:, None]) / step) ** 2)
    law = np.linalg.matrix_power(moves / moves.sum(axis=1, keepdims=True), steps)[135]
    mean, quality = predicted(Well(theta_steps=step), lambda theta: (theta - 1) ** 2, steps)
    assert (mean[0] == pytest.approx(law @ (x - 1) ** 2, rel=0.1)) == trusted
    assert (quality[0] == "approximate") == trusted


@pytest.mark.parametrize("start", [1.0, 1.5])
def test_no_noise_and_a_constant_metric_raise_no_doubt(start):
    metrics = {"theta": lambda theta: theta, "constant": lambda theta: 0.1}
    mean, quality = predicted(Well(noise=0.0, theta0=start), metrics, 1000)
    assert mean == pytest.approx([1, 0.1]) and set(quality) == {"approximate"}


@pytest.mark.parametrize(("step", "trusted"), [(0.05, True), (1.0, False)])
def test_a_saturating_softmax_is_in_doubt_whatever_the_zero_and_the_unit(step, trusted):
    rng, value, lead = np.random.default_rng(0), np.zeros(10_000), np.zeros(10_000)
    for _ in range(500):
        chance = 1 / (1 + np.exp(-lead))
        first = rng.random(len(lead)) < chance
        delta = (rng.random(len(lead)) < np.where(first, 0.9, 0.8)) - value
        value, lead = value + 0.1 * delta, lead + 2 * step * delta * (first - chance)
    arms = [[(p, 0, 1.0, True), (1 - p, 0, 0.0, True)] for p in (0.9, 0.8)]
    agent = ttsa_rl.ActorCritic(
        table_env([arms]), preset="textbook", theta_steps=0.1, mu_steps=step
    )
    metrics = {
        "return": "policy_return",
        "plain": lambda mu: np.tanh(mu[0]),
        "shifted": lambda mu: 1e6 + np.tanh(mu[0]),
        "scaled": lambda mu: -1e-9 * np.tanh(mu[0]),
    }
    mean, quality = predicted(agent, metrics, 500)
    assert (0.9 - mean[0] == pytest.approx(np.mean(0.1 / (1 + np.exp(lead))), rel=0.1)) == trusted
    assert [own == "approximate" for own in quality] == [trusted] * 4 and len({*quality[1:]}) == 1


@pytest.mark.parametrize(("leaving", "trusted"), [(0.5, True), (0.002, False)])
def test_slow_mixing_is_in_doubt(leaving, trusted):
    """θ follows a reward of ±1. On a slow chain it sits at either, and is far from normal."""
    rng, theta, side = np.random.default_rng(0), np.zeros(20_000), np.ones(20_000)
    for _ in range(600):
        theta += 0.05 * (side - theta)
        side *= np.where(rng.random(len(side)) < leaving, -1, 1)
    P = [[[1 - leaving, leaving], [leaving, 1 - leaving]]]
    env = gymnasium.make("ttsa/Arrays-v0", P=P, R=[1.0, -1.0], start=0)
    agent = ttsa_rl.TD(env, preset="textbook", features=[1.0, 1.0], discount=0, theta_steps=0.05)
    mean, quality = predicted(agent, lambda theta: abs(theta[0]), 600)
    assert (mean[0] == pytest.approx(np.abs(theta).mean(), rel=0.1)) == trusted
    assert quality[0] == ("approximate" if trusted else CONTRADICTED)


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        (lambda z: 7 + np.sum((z - 3) ** 2 * [1, 20], axis=1), 21 * 9.01),
        (lambda z: 7 - np.tanh(z[:, 0] + 1), 1 - np.tanh(1)),
        (lambda z: 7 + z[:, 0], 0.2),
    ],
    ids=["from its floor", "from the nearer end", "twice its spread"],
)
def test_a_metrics_scale(measure, expected):
    points = 0.1 * np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    found = scale_of(measure, points[None], measure(points)[None])
    assert found == pytest.approx(expected, rel=0.03)
