import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from support import LINEAR, STICKY
from ttsa_rl import Linearization, PowerSchedule

GIVEN, EXPECTED = LINEAR["given"], LINEAR["expected"]
MODEL = Linearization(GIVEN["Q"], GIVEN["Gamma"], GIVEN["theta_dim"])
LARGER, SMALLER, HARMONIC = PowerSchedule(2, 0.6), PowerSchedule(3, 0.8), PowerSchedule(1.5, 1)


def close(a, b):
    return np.allclose(a, b, rtol=0, atol=1e-8)


def random_model(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 6))
    skew, root, noise = rng.normal(size=(3, size, size))
    Q = skew - skew.T - root @ root.T - np.eye(size)
    return Linearization(Q, noise @ noise.T, rng.integers(1, size))


@pytest.mark.parametrize("name", ["H", "G", "Gamma_theta", "Gamma_mu"])
def test_reduced_matrices(name):
    assert close(getattr(MODEL, name), EXPECTED[name])


def test_theorem_1_in_both_orders():
    for order, steps in (("theta", (SMALLER, LARGER)), ("mu", (LARGER, SMALLER))):
        expected = EXPECTED[f"{order}_takes_smaller_steps"]
        theta, mu = MODEL.iterate_covariance(*steps)
        assert close(theta, expected["Sigma_theta"]) and close(mu, expected["Sigma_mu"])


def test_theorem_1_at_exponent_1():
    theta = MODEL.iterate_covariance(HARMONIC, LARGER)[0]
    mu = MODEL.iterate_covariance(LARGER, HARMONIC)[1]
    assert close(theta, EXPECTED["theta_takes_smaller_steps"]["Sigma_theta_at_exponent_1"])
    assert close(mu, EXPECTED["mu_takes_smaller_steps"]["Sigma_mu_at_exponent_1"])


def test_theorem_2():
    assert close(MODEL.averaged_covariance(), EXPECTED["averaged"])
    sticky = STICKY["expected"]
    model = Linearization(sticky["Q"], sticky["Gamma_long_run"], 2)
    assert close(model.averaged_covariance(), sticky["averaged"])


@given(st.integers(0, 10**6))
def test_theorem_2_equals_the_papers_form(seed):
    model = random_model(seed)
    (Q11, Q12), (Q21, Q22) = (
        np.hsplit(r, [model.theta_dim]) for r in np.vsplit(model.Q, [model.theta_dim])
    )
    inv = np.linalg.inv
    P = np.block([[np.eye(len(Q11)), -Q12 @ inv(Q22)], [-Q21 @ inv(Q11), np.eye(len(Q22))]])
    DP = block_diag(inv(model.H), inv(model.G)) @ P
    assert close(model.averaged_covariance(), DP @ model.Gamma @ DP.T)


@given(st.integers(0, 10**6))
def test_the_optimal_gain_is_efficient_and_another_is_not(seed):
    model = random_model(seed)
    efficient = model.averaged_covariance()[: model.theta_dim, : model.theta_dim]
    gain, steps = model.optimal_gain("theta"), (PowerSchedule(1, 1), LARGER)
    assert close(model.with_gains(gain).iterate_covariance(*steps)[0], efficient)
    # A gain c times the optimal one costs c² / (2c - 1).
    assert close(model.with_gains(2 * gain).iterate_covariance(*steps)[0], 4 / 3 * efficient)


def test_theorem_2_serves_where_G_does_not_exist():
    model = Linearization([[0, 1], [-1, -1]], np.eye(2), 1)
    assert close(model.averaged_covariance(), [[2, -1], [-1, 1]])
    with pytest.raises(ValueError, match="Q11 is singular"):
        _ = model.G
    with pytest.raises(ValueError, match="give theta the larger exponent"):
        model.iterate_covariance(LARGER, SMALLER)


@pytest.mark.parametrize(
    ("steps", "assumption", "remedy"),
    [
        ((PowerSchedule(1, 0), SMALLER), "(A3)(i)", "(0.5, 1]"),
        ((LARGER, LARGER), "(A3)(i)", "differ"),
        ((PowerSchedule(0.1, 1), LARGER), "(A3)(ii)", "0.6008"),
    ],
)
def test_a_failed_assumption_is_named_with_its_remedy(steps, assumption, remedy):
    assert any(v.assumption == assumption and remedy in v.remedy for v in MODEL.check(*steps))
    with pytest.raises(ValueError, match="A3"):
        MODEL.iterate_covariance(*steps)


def test_only_averaging_minds_exponent_1():
    assert [v.assumption for v in MODEL.check(HARMONIC, LARGER)] == ["(A'3)"]
    assert MODEL.check(SMALLER, LARGER) == []


@pytest.mark.parametrize("Q", [[[1, 0], [0, -1]], [[-1, -1], [-1, -1]]])
def test_no_covariance_without_stability(Q):
    with pytest.raises(ValueError, match="A2"):
        Linearization(Q, np.eye(2), 1).averaged_covariance()


def test_finite_moments_match_the_recursion_step_by_step():
    steps, n, burn_in = (PowerSchedule(0.5, 0.7, 5), PowerSchedule(0.4, 0.6)), 3000, 700
    start = np.arange(5.0)
    mean, covariance = np.r_[start, np.zeros(5)], np.zeros((10, 10))
    for k in range(1, n + 1):
        S = np.diag(np.repeat([steps[0](k), steps[1](k)], [2, 3]))
        F, counted = np.eye(5) + S @ MODEL.Q, k > burn_in
        move, noise = np.block([[F, 0 * F], [counted * F, np.eye(5)]]), np.vstack([S, counted * S])
        mean, covariance = move @ mean, move @ covariance @ move.T + noise @ MODEL.Gamma @ noise.T
    found = MODEL.finite_covariance(*steps, n, burn_in=burn_in, start_error=start)
    length = n - burn_in
    expected = covariance[:5, :5], covariance[5:, 5:] / length**2, mean[:5], mean[5:] / length
    for ours, exact in zip(found, expected):
        assert np.linalg.norm(ours - exact) < 0.003 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2, 3]], np.eye(3), 1), "square"),
        ((np.eye(2), np.eye(3), 1), "2 x 2"),
        (([[np.nan, 0], [0, 1]], np.eye(2), 1), "NaN"),
        ((np.eye(2), [[1, 1], [0, 1]], 1), "not symmetric"),
        ((np.eye(2), [[1, 2], [2, 1]], 1), "negative eigenvalue"),
        ((np.eye(2), np.eye(2), 3), "theta_dim"),
    ],
)
def test_bad_matrices(arguments, message):
    with pytest.raises(ValueError, match=message):
        Linearization(*arguments)


def test_integer_and_float32_matrices():
    model = Linearization(-np.eye(2, dtype=int), np.float32([[1, 0.1], [0.1, 1]]), np.int64(1))
    assert np.allclose(model.averaged_covariance(), [[1, 0.1], [0.1, 1]])


@pytest.mark.parametrize("arguments", [(-1, 0.6), (1, 1.5), (1, -0.1), (1, 0.6, -1), (np.nan, 0.6)])
def test_bad_schedules(arguments):
    with pytest.raises(ValueError, match="must be"):
        PowerSchedule(*arguments)


def test_a_schedule_counts_from_one_and_marks_constant_steps():
    assert PowerSchedule(6, 0.5, 3)(1) == 3
    assert "outside the theorems" in str(PowerSchedule(0.1, 0))
