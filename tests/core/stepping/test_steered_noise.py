"""Noise that depends on θ and μ."""

import numpy as np
import pytest

import ttsa_rl
from support import same_run, within_error


class Performative(ttsa_rl.Problem):
    """The samples' means follow the iterates. Seen on one sample, Q would be -I."""

    theta0, mu0 = 0.0, 0.0

    def sample(self, rng, theta, mu):
        return 1 + 0.5 * theta - 0.2 * mu + rng.normal(), 0.25 * theta + rng.normal()

    def update(self, theta, mu, sample):
        return sample[0] - theta, sample[1] - mu


class Busy(ttsa_rl.Problem):
    """Busy for the share p/(p + 0.2) of the time, where p = 0.8/(1 + exp θ)."""

    theta0, sample0, theta_steps = 0.0, 0.0, (2, 0.7, 10)

    def sample(self, rng, previous, theta):
        return 1.0 * (rng.random() < (0.8 if previous else 0.8 / (1 + np.exp(theta))))

    def update(self, theta, busy):
        return busy - 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "solution", "Q", "one_sample"),
    [
        (Performative(), np.array([1, 0.25]) / 0.55, [[-0.5, -0.2], [0.25, -1]], -np.eye(2)),
        (Busy(), [np.log(3)], [[-0.1875]], [[0]]),
    ],
)
def test_Q_includes_the_effect_on_what_is_sampled(problem, solution, Q, one_sample):
    run = ttsa_rl.Run(problem, replicas=24, estimate=True).advance(200_000)
    assert within_error([run.intervals(replica=r).estimate for r in range(24)], solution)
    estimates = [run.estimate(replica=r).Q for r in range(24)]
    assert np.allclose(np.mean(estimates, axis=0), Q, atol=0.01)
    assert not within_error(estimates, one_sample)


def test_the_bias_of_constant_steps_allows_for_the_steering():
    # Poisson's equation for the two states gives a bias of 11/12 of the step.
    class Known(Busy):
        theta_steps = 0.02

        def solution(self):
            return np.log(3), None

        def linearization(self):
            return ttsa_rl.Linearization([[-0.1875]], [[1.0]], 1)

    bias = ttsa_rl.verify(Known(), steps=64_000, replicas=1000).steady_state["bias"]
    for key, error in ("predicted", "prediction_error"), ("measured", "standard_error"):
        assert abs(bias[key] - 0.02 * 11 / 12) < 4.5 * bias[error] < bias[key]


def test_a_steered_run_does_not_depend_on_how_it_is_split(tmp_path):
    whole = ttsa_rl.Run(Busy(), replicas=3).advance(2000)
    ttsa_rl.Run(Busy(), replicas=3).advance(700).save(tmp_path)
    assert same_run(whole, ttsa_rl.Run.load(tmp_path, Busy()).advance(1300))


def test_a_jacobian_cannot_stand_for_Q_and_misnamed_parameters_are_refused():
    class Differentiated(Performative):
        def jacobian(self, theta, mu, sample):
            return -np.eye(2)

    class Misnamed(Performative):
        def sample(self, rng, x, y):
            return 0.0, 0.0

    with pytest.raises(ttsa_rl.InputError, match="finite differences"):
        ttsa_rl.Run(Differentiated())
    with pytest.raises(ttsa_rl.InputError, match="so named"):
        ttsa_rl.Run(Misnamed())
