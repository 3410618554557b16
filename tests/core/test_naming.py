"""Blocks after θ and μ, which a rule names by its parameters."""

import pickle

import numpy as np
import pytest

import ttsa_rl
from support import THREE, Three, relative_error, within_error
from ttsa_rl import InputError, Run


class Four(ttsa_rl.Problem):
    """With no noise, and with each optional method taking another number of blocks."""

    theta0, mu0, log_price0, spare0 = 1.0, (2.0, -1.0), 0.5, (3.0,)

    def sample(self, rng, theta, mu, log_price):
        return theta * log_price

    def update(self, theta, mu, log_price, spare, sample, unused=7):
        return mu[0] - theta, spare[0] * np.ones(2) - mu, -sample - 1, -spare

    def bias(self, theta, mu, n):
        return 1 / n, None

    def project(self, theta, mu, log_price):
        return None, None, max(log_price, 0.3)


def test_four_blocks_move_as_in_plain_numpy():
    steps = {"theta_steps": 0.1, "mu_steps": (0.3, 0.6), "spare_steps": lambda n: 0.1 / n}
    run = Run(Four(log_price_steps=0.02, log_price_gain=0.5), **steps, spare_gain=[[2.0]])
    theta, mu, price, spare, prices = 1.0, np.array([2.0, -1]), 0.5, 3.0, []
    for n in range(1, 31):
        theta, mu, price, spare = (
            theta + 0.1 * (mu[0] - theta + 1 / n),
            mu + 0.3 * n**-0.6 * (spare - mu),
            max(price - 0.01 * (theta * price + 1), 0.3),
            spare - 0.2 / n * spare,
        )
        prices.append(price)
    run.advance(30)
    found = np.hstack([run.theta, run.mu, run.log_price, run.spare, run.log_price_average])
    assert found[0] == pytest.approx([theta, *mu, price, spare, np.mean(prices)])
    history = pickle.loads(pickle.dumps(run.history))
    assert history.log_price[:2, 0, 0] == pytest.approx(prices[:2]) and prices[0] > price == 0.3


def test_each_further_block_gets_smaller_steps_by_default():
    n = np.array([1, 1e3, 1e9])
    for given in (
        {},
        {"theta_steps": (1, 0.6), "mu_steps": (1, 0.8)},
        {"exponents": (0.8, 0.6)},
        {"theta_steps": 0.01, "mu_steps": 0.001},
    ):
        theta, mu, third, fourth = (own(n) for own in Run(Four(**given)).step_sizes)
        assert np.all((fourth < third) & (third < np.minimum(theta, mu)))
    exponents = [own.exponent for own in Run(Four(exponents=(0.9, 0.7, 0.55))).step_sizes]
    assert exponents == [0.9, 0.7, 0.55, 0.95]


def rule_with(name, returned="0.0, 0.0, 0.0", **members):
    scope = {}
    exec(f"def update(self, theta, mu, {name}, sample): return {returned}", scope)
    starts = {f"{own}0": 0.0 for own in ("theta", "mu", *name.split(", "))}
    return type("Mine", (ttsa_rl.Problem,), starts | {"update": scope["update"]} | members)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (rule_with("exponents"), "'exponents', which clashes"),
        (rule_with("mu_average"), "clashes"),
        (rule_with("price", price0=None), "Set price0"),
        (rule_with("price", price0=[]), "price0 is empty"),
        (rule_with("price", "0.0, 0.0"), "one thing for each of its 3 blocks"),
        (rule_with("price", "0.0, 0.0, (1.0, 2.0)"), "Output 3 has shape"),
        (rule_with("price", project=lambda self, theta, mu, price: (0, 0)), "one thing for each"),
        (rule_with("price", project=lambda self, price: 0), "must begin with theta, mu and price"),
        (rule_with("price", exponents=(0.6, 0.7, 0.8, 0.9)), "but has 4"),
        (rule_with("a, b, c", "0.0, 0.0, 0.0, 0.0, 0.0"), "Set c_steps"),
    ],
)
def test_a_mistake_is_named(rule, words):
    with pytest.raises(InputError, match=words):
        Run(rule()).advance(1)


def test_a_fifth_block_can_have_steps_of_its_own():
    assert len(Run(rule_with("a, b, c")(), c_steps=0.01).step_sizes) == 5


def test_no_block_can_hide_behind_a_part_of_its_run():
    for name in (own for own in dir(Run(Three())) if own[0] != "_" and own not in ("theta", "mu")):
        with pytest.raises(InputError, match="clashes"):
            Run(rule_with(name)())


def test_a_parameter_with_a_default_is_no_block():
    class Released(ttsa_rl.Problem):
        theta0, mu0, price0 = 0.0, 0.0, 5.0

        def update(self, theta, mu, sample, price=2.0):
            return price, price

    run = Run(Released())
    assert len(run.step_sizes) == 2 and not hasattr(run, "price")


@pytest.mark.slow
def test_replicas_have_the_reference_covariance_and_can_be_split_and_stored(tmp_path):
    steps = {f"{name}_steps": (1, exponent, 10) for name, exponent in THREE["exponents"].items()}
    problem = Three(theta0=(0, 0), mu0=0.0, price0=0.0, **steps)
    run = Run(problem, replicas=2000).advance(10_000)
    squares = np.hstack([run.theta, run.mu, run.price]) ** 2
    expected = np.diag(THREE["covariance_at_step_10000"])
    assert within_error(squares, expected) and not within_error(squares, 1.3 * expected)
    Run(problem, replicas=2000).advance(4000, workers=1).save(tmp_path)
    again = Run.load(tmp_path, problem).advance(6000)
    assert np.array_equal(again.price_average, run.price_average)


@pytest.mark.slow
def test_estimates_and_intervals_cover_every_block():
    run = Run(Three(), estimate=True).advance(300_000)
    found = run.estimate()
    assert found.dims == THREE["blocks"] and relative_error(found.Q, THREE["Q"]) < 1e-3
    assert np.all(np.abs(found.Gamma - THREE["Gamma"]) < 4.5 * found.Gamma_error + 1e-3)
    every = run.intervals()
    assert every.names[-1] == "price[0]"
    for function in (lambda price: price, lambda a, b, c: c):
        assert run.intervals(function).low == pytest.approx(every.low[-1:])
    assert run.intervals(lambda v, *, price: v + 0 * price).low == pytest.approx(every.low[2:3])
    with pytest.raises(InputError, match="Did you mean 'price'"):
        run.intervals(lambda prize: prize)
    assert run.intervals(lambda theta, mu: mu).low == pytest.approx(every.low[2:3])


@pytest.mark.filterwarnings("ignore:.*estimated from")
def test_the_mean_field_and_equilibria_take_every_block():
    Q, problem = np.array(THREE["Q"]), Three()
    # Each is a mean of 2²⁰ samples, with at most unit noise.
    near = lambda values: pytest.approx(values, abs=0.005)  # noqa: E731
    assert np.hstack(problem.mean_field((1, 2), 3, price=4)) == near(Q @ [1, 2, 3, 4])
    assert problem.equilibrium(mu=1, price=2) == near(
        -np.linalg.solve(Q[:2, :2], Q[:2, 2:] @ [1, 2])
    )
    assert np.hstack(problem.equilibrium(price=2)) == near(
        -np.linalg.solve(Q[:3, :3], 2 * Q[:3, 3])
    )
    with pytest.raises(InputError, match=r"mean_field\(theta, mu, price\)"):
        problem.mean_field(0, 0)


def test_a_further_block_without_an_equilibrium_says_why():
    class Rising(ttsa_rl.Problem):
        theta0, mu0, price0 = 1.0, 1.0, 1.0

        def update(self, theta, mu, price, sample):
            return -theta, -mu, 1.0

    with pytest.raises(ttsa_rl.AssumptionError, match="no equilibrium: price's mean is not zero"):
        Rising().equilibrium(theta=0, mu=0)


class Momentum(ttsa_rl.Agent):
    """TD, whose values are kept in its third block."""

    learns_policy = False
    kept0 = 0.0

    def dimensions(self):
        return (self.n_features,) * 3

    def update(self, theta, mu, kept, step):
        delta = step.reward + self.discount * (step.next_phi @ theta) - step.phi @ theta
        return delta * step.phi, theta - mu, 2 * mu - kept

    def read_value(self, theta, mu, kept, here):
        return here.phi @ kept / 2


@pytest.mark.slow
def test_an_agents_read_outs_and_stored_run_have_its_further_blocks(tmp_path):
    agent = Momentum("ttsa/Garnet-v0", kept_steps=lambda n: 0.01)
    truth = ttsa_rl.policy_values("ttsa/Garnet-v0", "uniform", 0.6)
    assert agent.solution()[2] == pytest.approx(2 * truth)
    result = ttsa_rl.train(agent, 20_000, out=tmp_path)
    assert agent.value(3) == pytest.approx(agent.run.kept_average[0, 3] / 2)
    assert (
        ttsa_rl.load(tmp_path).further
        == result.further
        == {"kept": agent.run.kept_average.tolist()}
    )
    again = Momentum.load(tmp_path, kept_steps=agent.kept_steps)
    assert np.array_equal(again.learn(500).run.kept, agent.learn(500).run.kept)
