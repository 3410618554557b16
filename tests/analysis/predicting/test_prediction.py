"""Predicted curves, against enumeration, closed forms and measured means."""

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ttsa_rl
from support import table_env, within_error
from ttsa_rl import TD, TDC, sweep
from ttsa_rl.theory.powers import powers

# For each state and action: (chance, next state, reward, terminated).
ROWS = [
    [[(0.7, 0, 1.0, False), (0.3, 1, 0.0, False)], [(1.0, 1, -1.0, False)]],
    [[(1.0, 0, 2.0, False)], [(0.4, 1, 0.5, True), (0.6, 1, 0.0, False)]],
]
PHI, POLICY = np.array([[1.0, 0.3], [-0.5, 1.0]]), np.array([0.3, 0.7])
WALK = "ttsa/OffPolicyWalk-v0"


def error(theta, mu):
    return (theta[0] - 1) ** 2 + theta[1] * mu[0]


def square(theta):
    return np.sum(theta**2)


def enumerated(steps, limit, length, by_episode):
    """The mean error of off-policy TDC, over every path of this many steps or episodes."""

    def onward(state, clock, done, theta, mu):
        if done == length:
            return error(theta, mu)
        total = 0.0
        for action, outcomes in enumerate(ROWS[state]):
            for chance, to, reward, ended in outcomes:
                phi, ahead, rho = PHI[state], 0.9 * PHI[to] * (not ended), 2 * POLICY[action]
                delta = rho * (reward + ahead @ theta - phi @ theta)
                new = theta + steps(done + 1) * (delta * phi - rho * (phi @ mu) * ahead)
                over = ended or clock + 1 == limit
                place = (0, 0, done + 1) if over else (to, clock + 1, done + (not by_episode))
                total += chance / 2 * onward(*place, new, mu + 0.3 * (delta - phi @ mu) * phi)
        return total

    return onward(0, 0, 0, np.zeros(2), np.zeros(2))


@pytest.mark.slow
@pytest.mark.oldest
@pytest.mark.parametrize(
    ("steps", "limit", "length"),
    [
        (0.2, None, {"steps": 7}),
        (lambda step: 0.4 / (1 + step // 3), 3, {"steps": 7}),
        (lambda episode: 0.4 / episode, 3, {"episodes": 2}),
    ],
)
def test_exact_means_are_those_of_every_path(steps, limit, length):
    given = {"features": PHI, "policy": POLICY, "behaviour": "uniform", "discount": 0.9}
    env = table_env(ROWS, time_limit=limit)
    agent = TDC(env, preset="textbook", theta_steps=steps, mu_steps=0.3, **given)
    table = sweep(agent, metrics=error, replicas=0, predict=True, **length).table()
    schedule = steps if callable(steps) else lambda _: steps
    expected = enumerated(schedule, limit, *length.values(), "episodes" in length)
    assert table["predicted"][-1] == pytest.approx(expected, abs=1e-10)
    assert set(table["prediction"]) == {"exact"} and np.isnan(table["mean"]).all()


@given(st.integers(0, 1000))
def test_powers_are_those_of_repeated_products(seed):
    rng = np.random.default_rng(seed)
    matrix = np.eye(90) + 0.01 * (rng.dirichlet(np.full(90, 0.03), 90) - np.eye(90))
    counts, vector = [0, 3, 700, 20_000], rng.random(90)
    expected = [np.linalg.matrix_power(matrix, count) @ vector for count in counts]
    assert np.allclose([*powers(matrix.__matmul__, vector, counts)], expected, rtol=1e-8)


def test_the_largest_step_is_the_closed_forms_and_a_cell_past_it_is_infinite():
    """With independent φ and no discount, E(1 - αφ²)² < 1 up to α = 2 Eφ² / Eφ⁴."""
    env = table_env([[[(0.5, 0, 1.0, False), (0.5, 1, 0.0, False)]]] * 2)
    agent = TD(env, preset="textbook", features=[1.0, 2.0], discount=0.0)
    grid = {"theta_steps": [0.58, 0.6]}
    result = sweep(agent, grid=grid, metrics=square, steps=50, replicas=0, predict=True)
    assert result.largest_steps()["largest_theta_steps"] == pytest.approx(5 / 8.5, rel=2e-3)
    assert np.isinf(result.table()["predicted"].reshape(2, -1)[:, -1]).tolist() == [False, True]


def test_no_step_is_stable_for_td_on_bairds_star():
    agent = TD("ttsa/Baird-v0", preset="textbook", theta_steps=0.01)
    result = sweep(agent, steps=100, replicas=0, predict=True)
    assert "at any step size" in result.table()["prediction"][-1]


def test_a_long_exact_curve_is_the_measured_one():
    grid = {"theta_steps": [0.02, 0.023]}
    agent = TDC(WALK, preset="textbook", mu_steps=0.05)
    result = sweep(
        agent, grid=grid, metrics=square, steps=5000, records=5, replicas=2000, predict=True
    )
    right, wrong = result.table()["predicted"].reshape(2, -1)
    values = result.values(theta_steps=0.02)
    assert within_error(values, right) and not within_error(values, wrong)


def near(table, tolerance):
    gaps = table["predicted"][1:] / table["mean"][1:] - 1
    return bool(np.all(np.abs(gaps) < tolerance)) and set(table["prediction"][1:]) == {
        "approximate"
    }


def test_an_actor_critic_is_predicted_from_its_start_with_its_spread():
    agent = ttsa_rl.ActorCritic(
        "ttsa/Garnet-v0", preset="textbook", theta_steps=(0.5, 0.3), mu_steps=0.05
    )
    call = {"metrics": lambda mu: np.sum(mu**2), "steps": 2000, "records": 4, "predict": True}
    result = sweep(agent, replicas=4000, **call)
    table, values = result.table(), result.values()[:, 1:]
    assert near(table, 0.05) and np.allclose(
        table["predicted_sd"][1:], values.std(axis=0), rtol=0.2
    )
    other = sweep(agent, grid={"mu_steps": [0.06]}, replicas=0, **call).table()
    assert not near(table | {"predicted": other["predicted"]}, 0.05)


@pytest.mark.slow
def test_averages_and_returns_by_episode_are_predicted():
    agent = TD(WALK, preset="textbook", theta_steps=0.03, burn_in=0.5)
    call = {"records": 4, "replicas": 4000, "predict": True}
    assert near(sweep(agent, metrics="rmsve_average", steps=2000, **call).table(), 0.06)
    rows = [[[(1.0, 1, 1.0, False)], [(1.0, 0, 0.5, True)]], [[(1.0, 0, 1.0, True)]] * 2]
    actor = ttsa_rl.ActorCritic(table_env(rows), preset="textbook", theta_steps=0.05, mu_steps=0.02)
    assert near(sweep(actor, metrics="return", episodes=200, **call).table(), 0.02)


class Cubic(ttsa_rl.Problem):
    theta0, theta_steps, noise = 2.0, 0.01, 1.0

    def sample(self, rng):
        return self.noise * rng.standard_normal()

    def update(self, theta, sample):
        return sample - theta - theta**3


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_generic_problem_with_or_without_noise(noise):
    call = {"metrics": square, "steps": 400, "records": 4, "replicas": 20_000, "predict": True}
    assert near(sweep(Cubic(noise=noise), **call).table(), 0.08)


def test_replicas_that_part_ways_are_in_doubt():
    class TwoWells(Cubic):
        theta0 = 0.0

        def update(self, theta, sample):
            return sample + theta - theta**3

    table = sweep(
        TwoWells(), metrics=square, steps=1000, records=4, replicas=0, predict=True
    ).table()
    assert all(quality.startswith("in doubt") for quality in table["prediction"][1:])


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: TD(WALK, trace_decay=0.5), "traces"),
        (lambda: TD(WALK, sampling="live"), "live"),
        (lambda: ttsa_rl.LinearProblem(stickiness=0.5), "Markov"),
        (lambda: ttsa_rl.QLearning("Taxi-v4", preset="textbook"), "longer than running"),
    ],
)
def test_what_cannot_be_predicted_says_why(build, reason):
    table = sweep(build(), metrics=square, steps=100, replicas=0, predict=True).table()
    assert reason in table["prediction"][-1] and np.isnan(table["predicted"]).all()


def test_a_predicted_sweep_is_stored_drawn_and_has_a_best(tmp_path):
    grid = {"theta_steps": [0.002, 0.03, 0.3, 5.0], "mu_steps": [0.01, 0.1]}
    call = {"grid": grid, "metrics": "rmspbe", "steps": 1000, "records": 10, "predict": True}
    sweep(TDC(WALK, preset="textbook"), replicas=0, out=tmp_path, **call)
    result = ttsa_rl.load(tmp_path)
    measured = sweep(
        TDC(WALK, preset="textbook"), **call | {"grid": grid | {"theta_steps": [0.002, 0.03, 0.3]}}
    )
    assert result.best()["theta_steps"] == measured.best()["theta_steps"] == 0.03
    assert "as predicted" in ttsa_rl.write_report(result, tmp_path).read_text(encoding="utf-8")
    assert result.to_dict()["table"]["predicted"][-1] is None


def test_compare_predicts_constant_steps_on_a_slow_chain():
    """The linearised recursion is twice too high here."""
    P = np.diag([0.75, 0.5, 0.5, 0.5, 0.75]) + 0.25 * (np.eye(5, k=1) + np.eye(5, k=-1))
    env = gymnasium.make("ttsa/Arrays-v0", P=[P], R=[np.tile(np.eye(5)[4], (5, 1))])
    steps = {"theta_steps": 0.025, "mu_steps": 0.1, "theta_gain": 1, "mu_gain": 1}
    agent = TDC(env, features=1 + 0.05 * np.arange(5.0), discount=0.2, **steps)
    curve = (
        ttsa_rl.compare([agent], steps=5000, replicas=1000).results["TDC"].curves["theorem1"]["mu"]
    )
    gaps = np.abs(curve["predicted"] - curve["measured"]) / curve["standard_error"]
    assert curve["holds"].all() and gaps[-20:].max() < 4.5


def test_the_linearised_line_is_not_drawn_while_the_rule_is_far_from_linear():
    class Slow(Cubic):
        theta0 = 30.0

        def update(self, theta, sample):
            return sample - np.tanh(theta)

        def solution(self):
            return 0.0, None

        def linearization(self):
            return ttsa_rl.Linearization([[-1.0]], [[1.0]], 1)

    result = ttsa_rl.compare([Slow()], steps=20_000, replicas=200).results["Slow"]
    curve = result.curves["theorem1"]["theta"]
    off = np.abs(np.log2(curve["predicted"] / curve["measured"])) > 1
    assert off.any() and curve["holds"][-5:].all() and not (off & curve["holds"]).any()


def test_a_metric_that_jumps_is_in_doubt_and_a_bounded_one_is_never_infinite():
    metrics = {"near": lambda theta: float(abs(theta[2] - 0.5) < 0.05), "square": square}
    agent, grid = TD("ttsa/RandomWalk-v0", preset="textbook"), {"theta_steps": [0.5, 3.0]}
    table = sweep(
        agent, grid=grid, metrics=metrics, steps=999, records=1, replicas=0, predict=True
    ).table()
    assert [own.split(":")[0] for own in table["prediction"][1::2]] == [
        "in doubt",
        "exact",
        "unstable",
        "unstable",
    ]
    assert np.isnan(table["predicted"][5]) and table["predicted"][7] == np.inf


def test_noise_that_is_mostly_rare_events_is_not_trusted():
    class Jackpot(Cubic):
        def sample(self, rng):
            return 1000.0 * (rng.random() < 0.001)

        def update(self, theta, sample):
            return sample - theta

    call = {"steps": 2000, "records": 1, "replicas": 0, "predict": True}
    table = sweep(Jackpot(), metrics=lambda theta: (theta - 1) ** 2, **call).table()
    assert table["prediction"][-1].startswith(("in doubt", "none"))


def test_a_rule_that_fails_far_from_its_path_is_still_predicted():
    class Guarded(Cubic):
        def update(self, theta, sample):
            if abs(theta) > 20:
                raise ValueError
            return sample - theta

    table = sweep(Guarded(), metrics=square, steps=100, records=1, replicas=0, predict=True).table()
    left = 0.99**200
    assert table["predicted"][-1] == pytest.approx(4 * left + (1 - left) / 199, rel=0.01)
