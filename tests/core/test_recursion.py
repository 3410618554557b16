from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ttsa_rl
from support import Scalar, products, same_run, within_error
from ttsa_rl import PowerSchedule, Run
from ttsa_rl.core.estimation.estimator import Estimator
from ttsa_rl.core.estimation.queries import fit_of
from ttsa_rl.core.reading import read
from ttsa_rl.core.recursion import Monitor, Recursion
from ttsa_rl.core.run import recursion_of
from ttsa_rl.core.stepping.streams import new_streams
from ttsa_rl.core.storage.records import Estimation
from ttsa_rl.jit.parts import part
from ttsa_rl.theory.blocks import THETA

BETA, GAMMA = PowerSchedule(0.4, 0.7, 3), PowerSchedule(0.3, 0.6)


class Everything(ttsa_rl.Problem):
    """Markov noise, a bias and a projection."""

    theta0, mu0, sample0 = [1, -1], 0.5, 0.0

    def sample(self, rng, previous):
        return 0.5 * previous + rng.normal()

    def update(self, theta, mu, sample):
        return mu - theta + sample, theta[0] - 2 * mu + sample

    def bias(self, theta, mu, n):
        return None, n**-1

    def project(self, theta, mu):
        return np.minimum(theta, 0.4), None


def test_the_run_is_the_recursion_written_out():
    gain = np.array([[1.0, 0.3], [-0.2, 0.8]])
    run = Run(
        Everything(),
        replicas=2,
        seed=7,
        theta_steps=BETA,
        mu_steps=GAMMA,
        theta_gain=gain,
        mu_gain=0.5,
        burn_in=37,
    )
    run.advance(200)
    rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(7, spawn_key=(1,))))
    theta, mu, noise, path = np.array([1.0, -1.0]), 0.5, 0.0, []
    for n in range(1, 201):
        noise = 0.5 * noise + rng.normal()
        X, Y = mu - theta + noise, theta[0] - 2 * mu + noise + 1 / n
        theta, mu = np.minimum(theta + BETA(n) * gain @ X, 0.4), mu + GAMMA(n) * 0.5 * Y
        path.append([*theta, mu])
    assert np.allclose(np.r_[run.theta[1], run.mu[1]], path[-1])
    assert np.allclose(np.r_[run.theta_average[1], run.mu_average[1]], np.mean(path[37:], axis=0))
    history = run.history
    assert np.allclose(history.theta[:, 1], np.array(path)[history.steps - 1, :2])


def test_replicas_have_the_predicted_covariance():
    problem = ttsa_rl.NonlinearProblem(
        theta_steps=(2, 0.6, 100), mu_steps=(4, 0.8, 100), burn_in=2500
    )
    run = Run(problem, replicas=2000).advance(5000)
    errors = np.hstack([run.theta_average, run.mu_average])
    errors -= errors.mean(axis=0)
    moments = problem.linearization().finite_covariance(
        problem.theta_steps, problem.mu_steps, 5000, burn_in=2500
    )
    assert within_error(products(errors), moments.average)
    assert not within_error(products(errors), 1.5 * moments.average)


@given(st.lists(st.integers(0, 8000), min_size=1, max_size=4), st.sampled_from([1, 2, 3]))
def test_results_depend_on_neither_chunks_nor_threads(chunks, workers):
    pieces = Run(Scalar(), replicas=70, burn_in=0.5)
    for chunk in chunks:
        pieces.advance(chunk, workers=workers)
    assert same_run(pieces, Run(Scalar(), replicas=70, burn_in=0.5).advance(sum(chunks), workers=1))


def test_a_replica_does_not_depend_on_the_others():
    few, many = (Run(Scalar(), replicas=count, seed=np.int64(3)).advance(100) for count in (2, 40))
    assert np.array_equal(few.theta, many.theta[:2])


def test_seeds_share_no_stream():
    streams = np.vstack([new_streams(seed, 50) for seed in (0, 1)])
    assert len(np.unique(streams, axis=0)) == 100


def test_a_callback_can_stop_the_run():
    seen = []
    run = Run(Scalar()).advance(
        "1e6", callback=lambda run: seen.append(run.steps) or run.steps >= 100
    )
    assert run.steps == seen[-1] == 100 and seen == sorted(set(seen))


def test_snapshots_grow_with_the_logarithm_of_the_steps():
    run = Run(Scalar(), burn_in=0.5).advance("1_000_000")
    assert len(run.history.steps) < 60 and len(recursion_of(run).sums) < 6


def test_divergence_names_the_block_the_step_and_a_remedy():
    with pytest.raises(
        ttsa_rl.DivergenceError, match=r"theta diverged at step \d+\. Lower theta_steps"
    ):
        Run(Scalar(), theta_steps=10).advance(1000)
    with pytest.raises(ttsa_rl.DivergenceError, match="mu diverged"):
        Run(Scalar(), mu_steps=10, theta_steps=1e-3).advance(1000)


class Unlucky(Scalar):
    def update(self, theta, mu, sample):
        return (np.nan if sample[0] > 3 else -theta), -mu


def test_diverged_replicas_are_counted_and_shown():
    with pytest.warns(ttsa_rl.RunWarning, match=r"theta diverged in \d+ of 40 replicas"):
        run = Run(Unlucky(), replicas=40).advance(500)
    assert 0 < run.diverged.sum() < 40
    assert np.array_equal(np.isnan(run.theta[:, 0]), run.diverged)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"replicas": 0}, "replicas"),
        ({"replicas": 1.5}, "whole number"),
        ({"replicas": 1e9}, "GiB"),
        ({"seed": -1}, "seed"),
        ({"theta_step": 0.1}, "Did you mean 'theta_steps'"),
        ({"theta_gain": [1, 2]}, "length 1"),
        ({"mu_gain": -1}, "positive"),
        ({"burn_in": -1}, "burn_in"),
        ({"per_visit": "no"}, "True or False"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ttsa_rl.InputError, match=message):
        Run(Scalar(), **settings)


def test_an_integer_sample0_does_not_truncate_the_noise():
    with pytest.raises(ttsa_rl.InputError, match=r"Write 0\.0"):
        Run(Everything(sample0=0)).advance(10)


class Tripwire(Monitor):
    """Counts, in an array of its own, the samples above 1, and looks every 7 steps."""

    def __init__(self):
        self.seen = {}

    def new_arrays(self, recursion):
        return {"above": np.zeros(recursion.replicas)}

    def watcher(self, spec):
        return lambda arrays: Counting(arrays["above"])

    def next_stop(self, n):
        return n + 7 - n % 7

    def on_stop(self, recursion):
        self.seen[recursion.n] = recursion.arrays["above"].copy()


@part
class Counting(NamedTuple):
    above: np.ndarray

    def watch(self, stepper, sample, r, n):
        self.above[r] += sample[0] > 1


def test_a_new_monitor_needs_only_the_seam():
    spec, monitor = read(Scalar()), Tripwire()
    recursion = Recursion(spec, spec.step_sizes(), 2, 0, [Estimator(spec, Estimation()), monitor])
    recursion.advance(700, {})
    rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(0, spawn_key=(1,))))
    above = np.cumsum(rng.normal(size=(700, 2))[:, 0] > 1)
    assert [monitor.seen[n][1] for n in range(7, 701, 7)] == above[6::7].tolist()
    assert fit_of(recursion).Q[0, 0] == pytest.approx(-2)
    assert np.array_equal(recursion.iterate()[:, :1], Run(Scalar(), replicas=2).advance(700).theta)


def test_on_equal_exponents_theta_takes_the_smaller_steps_everywhere():
    tied = Scalar(exponents=(0.7, 0.7))
    assert read(tied).step_sizes().order[-1] == THETA
    assert recursion_of(Run(tied, self_tune=True)).step_sizes.order[-1] == THETA
    # Stable only if θ is the one to get the Schur complement.
    model = ttsa_rl.Linearization([[0, 1], [-1, -1]], np.eye(2), 1)
    assert [found.assumption for found in model.check((1, 0.7), (1, 0.7))] == ["(A3)(i)"]
