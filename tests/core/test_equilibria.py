"""The mean field, each block's equilibrium and the tracking error, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ttsa_rl
from support import sticky, within_error
from ttsa_envs import ArrayEnv
from ttsa_rl import AssumptionError, InputError, RunWarning

pytestmark = pytest.mark.filterwarnings("error::ttsa_rl.RunWarning")
RNG = np.random.default_rng(5)
P, R = RNG.dirichlet(np.ones(3), (2, 3)), RNG.normal(size=(3, 2))
DISCOUNT, TAU = 0.8, 0.5


def small(rule=ttsa_rl.ActorCritic, **settings):
    given = {"preset": "textbook", "discount": DISCOUNT, "temperature": TAU}
    return rule(ArrayEnv(P, R), **given | settings)


def policy_of(mu):
    """With two actions the logits are ±μ/√2."""
    first = 1 / (1 + np.exp(-np.sqrt(2) * mu))
    return np.column_stack([first, 1 - first])


def soft_values(mu):
    pi = policy_of(mu)
    reward = np.sum(pi * (R - TAU * np.log(2 * pi)), axis=1)
    return np.linalg.solve(np.eye(3) - DISCOUNT * np.einsum("sa,ast->st", pi, P), reward)


class Moments(ttsa_rl.Problem):
    theta0, mu0 = 0.0, 0.0

    def sample(self, rng):
        return rng.normal(2, 1)

    def update(self, theta, mu, x):
        return x - theta, (x - theta) ** 2 - mu


class Tail(Moments):
    """θ seeks a quantile, by a rule that jumps, and μ the mean beyond it."""

    def sample(self, rng):
        return rng.normal(100, 3)

    def update(self, theta, mu, x):
        return 0.9 - (x < theta), theta + max(x - theta, 0.0) / 0.1 - mu


class Well(ttsa_rl.Problem):
    theta0, mu0, lowest = 0.5, 0.0, -np.inf

    def update(self, theta, mu, sample):
        return theta - theta**3 + mu, theta - mu

    def project(self, theta, mu):
        return theta, max(mu, self.lowest)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_linear_problem_has_its_closed_forms_without_a_warning(seed):
    rng = np.random.default_rng(seed)
    Q, z = rng.normal(size=(4, 4)) - 3 * np.eye(4), rng.normal(size=4) * 10.0 ** rng.integers(-3, 4)
    problem = ttsa_rl.LinearProblem(Q, np.eye(4), 2, stickiness=0.5)
    assert np.hstack(problem.mean_field(z[:2], z[2:])) == pytest.approx(Q @ z, rel=1e-7)
    theta, mu = problem.equilibrium(mu=z[2:]), problem.equilibrium(theta=z[:2])
    assert theta == pytest.approx(-np.linalg.solve(Q[:2, :2], Q[:2, 2:] @ z[2:]), rel=1e-7)
    assert mu == pytest.approx(-np.linalg.solve(Q[2:, 2:], Q[2:, :2] @ z[:2]), rel=1e-7)


def test_an_actor_critic_has_its_closed_forms():
    theta, mu, agent = np.array([1.0, -2.0, 0.5]), np.array([0.3, -1.0, 2.0]), small()
    pi, q = policy_of(mu), R + DISCOUNT * (P @ theta).T
    visits = np.linalg.matrix_power(np.einsum("sa,ast->st", pi, P), 500)[0]
    delta = q - TAU * np.log(2 * pi) - theta[:, None]
    f, g = agent.mean_field(theta, mu)
    assert f == pytest.approx(visits * np.sum(pi * delta, axis=1))
    assert g == pytest.approx(visits * np.sqrt(2) * pi.prod(axis=1) * (delta @ [1, -1]))
    assert agent.equilibrium(mu=mu) == pytest.approx(soft_values(mu), abs=1e-9)
    assert agent.equilibrium(theta=theta) == pytest.approx(q @ [1, -1] / TAU / np.sqrt(2), abs=1e-8)


def test_the_default_critic_settles_on_the_values_of_the_present_policy():
    agent = ttsa_rl.ActorCritic("FrozenLake-v1", theta0=0)
    expected = ttsa_rl.policy_values("FrozenLake-v1", "uniform", agent.discount)
    assert agent.equilibrium(mu=0) == pytest.approx(expected, abs=1e-9)


def test_a_problem_of_ones_own_is_sampled_and_says_so():
    with pytest.warns(RunWarning, match="1,048,576 samples.*standard error") as caught:
        f, g = Moments().mean_field(0.5, 1.0)
        mu, theta = Moments().equilibrium(theta=0.5), Moments().equilibrium(mu=7)
    assert len(caught) == 3
    # (x - 0.5)² has variance 2 + 4 · 1.5².
    assert [f, theta] == pytest.approx([1.5, 2], abs=4.5e-3)
    assert [g, mu] == pytest.approx([2.25, 3.25], abs=4.5e-3 * np.sqrt(11))
    assert float(str(caught[0].message).split()[-1][:-1]) == pytest.approx(3.2e-3, rel=0.6)


def test_a_rule_that_jumps_finds_its_equilibrium_from_far_away():
    with pytest.warns(RunWarning):
        theta = Tail().equilibrium(mu=0)
    error = 3 * 0.3 / stats.norm.pdf(stats.norm.ppf(0.9)) / 1024
    assert theta == pytest.approx(stats.norm.ppf(0.9, 100, 3), abs=4.5 * error)


def test_a_wrong_solution_is_not_believed():
    class Mistaken(Moments):
        def solution(self):
            return 2.002, 1.0

    with pytest.warns(RunWarning):
        assert Mistaken().equilibrium(mu=1) == Moments().equilibrium(mu=1)


@pytest.mark.slow
def test_traces_are_sampled_and_lead_to_the_same_values():
    mu = np.array([0.3, -1.0, 2.0])
    with pytest.warns(RunWarning, match="standard error") as caught:
        theta = small(trace_decay=0.7).equilibrium(mu=mu)
    error = float(str(caught[0].message).split()[-1][:-1])
    assert np.linalg.norm(theta - soft_values(mu)) < 6 * error < 0.1


def test_the_equilibrium_is_the_one_that_the_start_leads_to():
    found = [Well(theta0=start).equilibrium(mu=0) for start in (0.5, 0.01, -0.01, -9.0)]
    assert found == pytest.approx([1, 1, -1, -1])
    assert Well(lowest=2.0).equilibrium(theta=1) == pytest.approx(2)


def test_a_zero_that_repels_is_still_a_zero():
    problem = ttsa_rl.LinearProblem([[1, 2], [0, -1]], np.eye(2), 1)
    assert problem.equilibrium(mu=3) == pytest.approx(-6)


def test_where_there_is_none_it_says_why():
    with pytest.raises(AssumptionError, match="does not depend on θ"):
        sticky(ttsa_rl.GTD2).equilibrium(mu=[1, 1])
    with pytest.raises(AssumptionError, match="drives μ away"):
        small(temperature=0).equilibrium(theta=0)
    with pytest.raises(AssumptionError, match="drives μ away"):
        ttsa_rl.ActorCritic("ttsa/Garnet-v0", preset="textbook").equilibrium(theta=0)

    class Jumps(Well):
        def update(self, theta, mu, sample):
            return 1.0 if theta < 2 else -1.0, -mu

    with pytest.raises(AssumptionError, match="jump past zero"):
        Jumps().equilibrium(mu=0)
    for call in ({}, {"theta": 0, "mu": 0}, {"mu": [1, 2]}):
        with pytest.raises(InputError):
            small().equilibrium(**call)


def test_a_rule_without_mu_has_one_equilibrium():
    agent = sticky(ttsa_rl.TD)
    assert agent.equilibrium() == pytest.approx(agent.solution()[0])
    with pytest.raises(InputError, match="nothing to track"):
        ttsa_rl.sweep(agent, metrics="tracking_error", steps=10)


def both(problem, own, **call):
    metrics = {"ours": "tracking_error", "own": own}
    result = ttsa_rl.sweep(problem, metrics=metrics, steps=500, replicas=20, records=5, **call)
    return result.values(metric="ours"), result.values(metric="own")


def test_the_tracking_error_is_that_of_the_block_with_the_larger_steps():
    def of_critic(theta, mu):
        return np.linalg.norm(theta - soft_values(mu))

    def of_actor(theta, mu):
        return np.linalg.norm(mu - (R + DISCOUNT * (P @ theta).T) @ [1, -1] / TAU / np.sqrt(2))

    for agent, own, other in [
        (small(theta_steps=0.1, mu_steps=0.01), of_critic, of_actor),
        (small(theta_steps=0.01, mu_steps=0.1), of_actor, of_critic),
        (small(ttsa_rl.CriticActor), of_actor, of_critic),
        (small(ttsa_rl.CriticActor, mu_steps=0), of_critic, of_actor),
    ]:
        assert np.allclose(*both(agent, own), rtol=1e-7) and not np.allclose(*both(agent, other))


def test_a_sampled_tracking_error_is_as_near_as_it_says():
    with pytest.warns(RunWarning, match="estimated by sampling"):
        ours, own = both(
            Moments(exponents=(0.8, 0.6)), lambda theta, mu: abs(mu - 1 - (theta - 2) ** 2)
        )
    assert np.mean(np.abs(ours - own) < 0.2 * own) > 0.9


@pytest.mark.slow
def test_the_tracking_error_is_predicted():
    agent = small(theta_steps=0.05, mu_steps=0.01)
    call = {"steps": 2000, "replicas": 2000, "records": 4, "predict": True}
    result = ttsa_rl.sweep(agent, metrics=["tracking_error", "value_error"], **call)
    table = {name: column[1:5] for name, column in result.table().items()}
    assert set(table["prediction"]) == {"approximate"}
    assert table["predicted"] == pytest.approx(table["mean"], rel=0.1)
    assert table["predicted"] != pytest.approx(result.table()["mean"][6:], rel=0.1)


def test_a_step_size_of_zero_freezes_a_block():
    mu = np.array([0.3, -1.0, 2.0])
    steps = {"theta_steps": (3, 0.7, 10), "mu_steps": 0}
    agent = small(mu0=mu, sampling="independent", replicas=200, **steps).learn(50_000)
    assert (agent.run.mu == mu).all() and "frozen" in str(agent)
    assert within_error(agent.run.theta_average, soft_values(mu))
    assert not within_error(agent.run.theta_average, agent.solution()[0])
    for refused in (ttsa_rl.verify, lambda agent: ttsa_rl.Run(agent, estimate=True)):
        with pytest.raises(InputError, match="freezes μ"):
            refused(agent)
    with pytest.raises(InputError):
        small(mu_steps=-0.1).learn(1)


@pytest.mark.parametrize("frozen", ["theta_steps", "mu_steps"])
def test_a_frozen_block_is_predicted_to_stay(frozen):
    problem = ttsa_rl.LinearProblem(**{"theta_steps": 0.05, "mu_steps": 0.05, frozen: 0})
    call = {"steps": 400, "replicas": 1000, "records": 2, "predict": True}
    result = ttsa_rl.sweep(problem, metrics="tracking_error", **call)
    assert result.table()["predicted"] == pytest.approx(result.table()["mean"], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("per_visit", [False, True])
def test_theorem_1_for_the_agent_as_it_runs(per_visit):
    agent = small(preset="theory", temperature=0.25, per_visit=per_visit, replicas=400)
    run, (theta, mu) = agent.learn(1_000_000).run, agent.solution()
    (beta, gamma), errors = run.step_sizes, (run.theta - theta, run.mu - mu)
    squares = np.sum(np.square(errors), axis=2).T / [beta(run.steps), gamma(run.steps)]
    ours, plain = (
        np.diag(own.finite_covariance(beta, gamma, run.steps).iterate).reshape(2, 3).sum(axis=1)
        / [beta(run.steps), gamma(run.steps)]
        for own in (run.linearization(), agent.linearization())
    )
    assert within_error(squares, ours) and not within_error(squares, plain)
    limits = [*map(np.trace, run.linearization().iterate_covariance(beta, gamma))]
    assert limits == pytest.approx(ours, rel=0.5) and run.gains[1] == pytest.approx(4)


def with_rule(rule, start, **settings):
    """Its θ follows `rule(theta, mu, x)`, and x is standard normal."""

    class Own(ttsa_rl.Problem):
        theta0, mu0 = start, 0.0

        def sample(self, rng):
            return rng.normal()

        def update(self, theta, mu, x):
            return rule(theta, mu, x), -mu

    return type("Own", (Own,), settings)()


def onto_the_disc(self, theta, mu):
    return theta / max(1.0, np.sqrt(np.sum(theta**2))), mu


QUANTILE = stats.norm.ppf(0.9)
HARD = {
    "a domain's edge": (lambda t, mu, x: 0.1 - np.sqrt(t), 1.0, 0.01),
    "a pole": (lambda t, mu, x: 0.01 * x * x / t - 1, 1.0, 0.01),
    "many basins": (lambda t, mu, x: np.sin(t), 1000.0, 319 * np.pi),
    "narrow basins": (lambda t, mu, x: np.sin(t / 1e-3), 1e-4, np.pi * 1e-3),
    "a far quantile": (lambda t, mu, x: 0.9 - (x + 1e4 < t), 0.0, 1e4 + QUANTILE),
    "a tiny quantile": (lambda t, mu, x: 0.9 - (x * 1e-8 < t), 0.0, 1e-8 * QUANTILE),
    "mixed units": (lambda t, mu, x: (1e6 - t[0], np.tanh(1 - 1e4 * t[1])), (0, 0), [1e6, 1e-4]),
    "a mean and a quantile": (
        lambda t, mu, x: (1e6 + x - t[0], 0.9 - (x < t[1])),
        (0, 0),
        [1e6, QUANTILE],
    ),
    "a disc": (lambda t, mu, x: (3 + x - t[0], 4 - t[1]), (0, 0), [0.6, 0.8]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_a_hard_equilibrium_is_within_the_error_that_is_given(name):
    rule, start, expected = HARD[name]
    problem = with_rule(rule, start, **{"project": onto_the_disc} if name == "a disc" else {})
    with pytest.warns(RunWarning, match="estimated from") as caught:
        found = problem.equilibrium(mu=0)
    said = str(caught[-1].message)
    error = float(said.split()[-1][:-1]) if "standard error" in said else 0
    assert np.all(np.abs(found - np.array(expected)) <= 6 * error + 1e-8 * np.abs(expected))
    assert error < 0.01 * np.min(expected)


def test_a_black_box_may_fail_where_the_search_strays():
    box = ttsa_rl.BlackBox(lambda theta, mu: (math.log(mu / theta), -mu), 1.0, 1.0)
    with pytest.warns(RunWarning):
        assert box.equilibrium(mu=1e-3) == pytest.approx(1e-3)
