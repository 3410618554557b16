"""Constant steps, equal exponents and a singular Q."""

import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ttsa_rl
from support import FIXTURES, Scalar, products, relative_error, sticky, within_error
from ttsa_envs import ArrayEnv
from ttsa_rl import Linearization, PowerSchedule, verify
from ttsa_rl.core.model import Model
from ttsa_rl.theory.one_scale import one_scale_covariance

REFERENCE = json.loads((FIXTURES / "other_steps.json").read_text())
TOO_NOISY = Linearization([[-2, 1], [0, -1]], 1.5 * np.eye(2), 1)


def with_constant_steps(name):
    given = REFERENCE[name]["given"]
    steps = {"theta_steps": given["theta_step"], "mu_steps": given["mu_step"]}
    steps |= {"theta_gain": 1, "mu_gain": 1}
    if name == "tdc":
        return sticky(**steps)
    env = ArrayEnv(np.swapaxes(given["T"], 0, 1), given["R"])
    problem = {key: given[key] for key in ("discount", "temperature")}
    return ttsa_rl.ActorCritic(env, **problem, **steps)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE)
def test_the_steady_state_is_the_reference_one(name):
    result = verify(with_constant_steps(name), steps=500_000, replicas=400).to_dict()
    expected, (bias, covariance) = REFERENCE[name]["expected"], result["steady_state"].values()
    assert relative_error(bias["predicted"], expected["bias"]) < 1e-5
    assert relative_error(covariance["predicted"], expected["Sigma"]) < 1e-5
    margin = 4.5 * np.array(bias["standard_error"])
    assert np.all(np.abs(np.subtract(bias["measured"], expected["bias"])) < margin)
    # It could tell that bias from its opposite.
    assert not np.all(np.abs(np.add(bias["measured"], expected["bias"])) < margin)
    assert result["verdicts"]["steady_state"] in ("agrees", "inconclusive")
    assert any("beyond the paper" in note for note in result["notes"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "exponent", "claim"),
    [
        (Scalar(theta_steps=0.01, mu_steps=0.02), None, "steady_state"),
        (Scalar(), 0, "steady_state"),
        (Scalar(), 0.7, "one_time_scale"),
        (Scalar(), 1, "one_time_scale"),
    ],
)
def test_a_right_model_agrees_and_a_wrong_one_disagrees(problem, exponent, claim):
    options = {"theta_exponent": exponent, "mu_exponent": exponent, "steps": 16_000}
    right = verify(problem, **options)
    assert right.verdict == right.verdicts[claim] == "agrees"
    assert (right.verdicts["theorem2"] == "agrees") == (exponent == 0.7)
    assert verify(problem, linearization=TOO_NOISY, **options).verdicts[claim] == "disagrees"


@pytest.mark.parametrize("step", [0.5, 1.5])
def test_steps_too_large_are_told_of_ones_that_do(step):
    result = verify(Scalar(theta_steps=step, mu_steps=0.5))
    assert result.verdict == "assumptions-fail" and "too large for first order" in result.reason
    advised = {key: float(size) for key, size in re.findall(r"(\w+)=([\d.]+\d)", result.reason)}
    assert len(advised) == 2 and verify(Scalar(**advised)).verdict == "agrees"


def test_a_run_that_remembers_its_start_is_told_how_long_to_be():
    problem = Scalar(theta_steps=0.01, mu_steps=0.01)
    short = verify(problem, steps=200)
    assert short.verdict == "not-yet-asymptotic"
    assert verify(problem, steps=int(short.steps_needed)).verdict == "agrees"


def test_one_time_scale_needs_only_the_whole_of_Q_to_be_stable():
    # Neither block is stable on its own, so neither order of two time scales is.
    spiral = ttsa_rl.LinearProblem([[0.2, 1], [-1, -0.1]], np.eye(2), 1)
    steps = {"theta_steps": (0.2, 0.7, 10), "mu_steps": (2, 0.7, 10)}
    assert verify(spiral, theta_exponent=0.6, mu_exponent=0.8).verdict == "assumptions-fail"
    spiral = ttsa_rl.LinearProblem([[0.2, 1], [-1, -0.1]], np.eye(2), 1, **steps)
    assert verify(spiral, steps=2000, replicas=500).verdict != "assumptions-fail"


@given(st.integers(0, 2**32), st.sampled_from([0.0, 0.6, 1.0]))
def test_the_one_scale_limit_is_where_the_covariance_recursion_goes(seed, exponent):
    rng = np.random.default_rng(seed)
    spin, mixing = rng.normal(size=(2, 3, 3))
    Q, Gamma = 0.3 * (spin - spin.T) - 3 * np.eye(3), mixing @ mixing.T
    scales = rng.uniform(0.7, 1.5, 2) * {0.0: 2e-3, 0.6: 0.2, 1.0: 1}[exponent]
    schedules = [PowerSchedule(scale, exponent, 10) for scale in scales]
    covariance = np.zeros((3, 3))
    for n in range(1, 3001):
        S = np.diag(scales[[0, 0, 1]] * (n + 10) ** -exponent)
        covariance = (np.eye(3) + S @ Q) @ covariance @ (np.eye(3) + S @ Q).T + S @ Gamma @ S
    root = np.sqrt(S)
    limit = root @ one_scale_covariance(Linearization(Q, Gamma, 2), schedules) @ root
    assert relative_error(covariance, limit) < 0.05


def redundant(algorithm):
    agent = sticky(algorithm)
    features = np.column_stack([agent.features, np.sum(agent.features, axis=1)])
    return sticky(algorithm, features=features)


@pytest.mark.slow
def test_redundant_features_are_left_out_and_the_rest_is_judged():
    result = verify(agent := redundant(ttsa_rl.TD), steps=32_000, replicas=3000)
    assert result.verdict == "agrees"
    assert re.search(r"one direction: θ\[\d\] [-+] θ\[\d\] [-+] θ\[\d\]\.", " ".join(result.notes))
    exact = agent.linearization()
    wrong = Linearization(exact.Q, 1.5 * exact.Gamma, 3)
    assert verify(agent, linearization=wrong, steps=32_000, replicas=1000).verdict == "disagrees"
    assert ttsa_rl.check_algorithm(agent)


def test_noise_along_a_null_direction_still_fails():
    wandering = ttsa_rl.LinearProblem(np.diag([-1.0, 0, -1]), np.eye(3), 2)
    result = verify(wandering)
    assert result.verdict == "assumptions-fail" and "singular" in result.reason


@given(st.integers(0, 2**32))
def test_leaving_null_directions_out_keeps_the_other_rates(seed):
    rng = np.random.default_rng(seed)
    lift, small = rng.normal(size=(2, 4)), rng.normal(size=(2, 2)) / 3 - np.eye(2)
    Q = lift.T @ small @ lift
    model = Model.whole(np.zeros(4), Linearization(Q, lift.T @ lift, 4)).without_null_directions()
    rates = sorted(np.linalg.eigvals(Q), key=abs)[2:]
    assert np.allclose(np.poly(model.linearization.Q), np.poly(rates))
    unfelt = np.linalg.svd(lift)[2][-1]
    assert np.allclose(model.errors(unfelt), 0) and not np.allclose(model.errors(lift[0]), 0)


def test_a_steady_state_is_stored_drawn_and_goes_on(tmp_path):
    problem = Scalar(theta_steps=0.01, mu_steps=0.02)
    result = verify(problem, steps=4000, replicas=200, out=tmp_path)
    assert ttsa_rl.load(tmp_path).to_dict() == result.to_dict()
    assert ttsa_rl.plot(ttsa_rl.load(tmp_path), "bias").has_data()
    longer = ttsa_rl.resume(tmp_path, algorithm=problem, steps=8000)
    assert (
        longer.to_dict()["steady_state"]
        == verify(problem, steps=8000, replicas=200).to_dict()["steady_state"]
    )


class OneDirection(ttsa_rl.Problem):
    theta0, noise = np.zeros(2), 1.0

    def sample(self, rng):
        return self.noise * rng.normal()

    def update(self, theta, x):
        return np.array([1.0, 2.0]) * (x + 1 - theta[0] - 2 * theta[1])

    def solution(self):
        return np.array([1.0, 0.0])


def test_a_gain_tilts_the_cloud_of_a_singular_rule():
    problem = OneDirection(theta_steps=0.01, theta_gain=[1, 0.1])
    model = Linearization(-np.outer([1, 2], [1, 2]), np.outer([1, 2], [1, 2]), 2)
    found = verify(problem, linearization=model, steps=3000, replicas=500).steady_state[
        "covariance"
    ]
    # It moves along (1, 0.2), by an autoregression with rate 0.014 and noise 0.01.
    assert np.allclose(found["predicted"], 0.01**2 / 0.028 * np.outer([1, 0.2], [1, 0.2]))
    theta = ttsa_rl.Run(problem, replicas=2000).advance(3000).theta
    assert within_error(products(theta - theta.mean(axis=0)), found["predicted"])


@pytest.mark.slow
def test_a_rule_without_noise_is_told_so():
    class Still(Scalar):
        def sample(self, rng):
            return 0.0, 0.0

        def linearization(self):
            return None

    result = verify(Still(theta_steps=0.1, mu_steps=0.1), steps=1000, replicas=100)
    assert result.verdict == "assumptions-fail" and "noise" in result.reason
