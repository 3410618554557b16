"""The actor-critic with a budget, against a bandit's closed form and against brute force."""

import json
from itertools import product

import gymnasium
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import ttsa_rl
from support import within_error
from ttsa_envs import ArrayEnv
from ttsa_rl import AssumptionError, ConstrainedActorCritic, InputError, RunWarning
from ttsa_rl.agent.resolving import resolve
from ttsa_rl.cli import main


def bandit(budget=0.3, **settings):
    """One state. Action 0 earns 1 and costs 2, and action 1 neither. So it is taken budget / 2."""
    env = ArrayEnv(np.ones((2, 1, 1)), [[1.0, 0.0]])
    return ConstrainedActorCritic(env, **{"cost": [[2, 0]], "budget": budget} | settings)


def soft_price(temperature):
    """The logit (1 - 2 price) / temperature must be that of 0.15."""
    return (1 - temperature * np.log(0.15 / 0.85)) / 2


@pytest.mark.parametrize("temperature", [0.005, 0.5])
def test_the_price_has_its_closed_form(temperature):
    assert bandit(temperature=temperature).solution()[2] == pytest.approx(soft_price(temperature))


def test_it_is_the_random_policy_that_is_scored_and_that_acts():
    result = ttsa_rl.train(agent := bandit(), 2_000_000)
    chance = agent.probabilities(0)[0]
    assert chance == pytest.approx(0.15, abs=0.01) and not result.notes
    assert (*result.greedy_return, *result.cost) == pytest.approx((chance, 2 * chance))
    assert result.optimal_return == pytest.approx(0.15) and "cost a step" in repr(result)
    taken = np.equal(agent.predict(np.zeros(4000, dtype=int)), 0)
    assert within_error(taken, chance) and not within_error(taken, 0)
    played = agent.evaluate(8)
    assert abs(played.cost - 2 * chance) < 4.5 * 2 * np.sqrt(0.15 / 8000)
    assert agent.evaluate(greedy=True).cost == 0


def test_a_slack_budget_leaves_the_price_at_zero_and_out_of_the_analysis():
    agent = bandit(2.5, temperature=0.5)
    assert agent.solution()[2] == 0 == agent.learn(10_000).run.price[0, 0]
    assert agent.linearization().dims == {"theta": 2, "mu": 1, "price": 0}


def test_a_budget_that_cannot_be_met_is_said_to_be_so():
    words = "cannot be met: the cheapest policy costs 0.1 more"
    assert words in ttsa_rl.train(bandit(0.9, cost=[[2, 1]]), 1000).notes[0]
    with pytest.warns(RunWarning, match=words):
        bandit(0.9, cost=[[2, 1]]).learn(10)
    with pytest.raises(AssumptionError, match=words):
        bandit(0.9, cost=[[2, 1]]).solution()


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.floats(0.05, 1.2))
def test_the_optimum_is_the_best_mixture_of_two_plain_policies(seed, share):
    rng = np.random.default_rng(seed)
    P, (reward, cost) = rng.dirichlet(np.ones(3), (2, 3)), rng.normal(size=(2, 3, 2))
    points, states = [], np.arange(3)
    for actions in product(range(2), repeat=3):
        visits = np.linalg.matrix_power(P[actions, states], 4096)[0]
        points.append([visits @ own[states, actions] for own in (reward, cost)])
    (rewards, costs), weights = np.transpose(points), np.linspace(0, 1, 20_001)[:, None, None]
    budget = costs.min() + share * np.ptp(costs)
    mixed, spent = (weights * own + (1 - weights) * own[:, None] for own in (rewards, costs))
    agent = ConstrainedActorCritic(ArrayEnv(P, reward), cost=cost, budget=budget)
    problem = resolve(agent).settings.constrained
    assert problem.best_reward() == pytest.approx(mixed[spent <= budget].max(), abs=1e-3)
    assert problem.cost_range() == pytest.approx((costs.min(), costs.max()), abs=1e-5)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"budget": None}, "needs a cost"),
        ({"cost": [1, 2, 3]}, r"need \(1,\), \(1, 2\)"),
        ({"cost": [[np.nan, 0]]}, "finite"),
        ({"exploration": 0.1}, "own policy"),
        ({"restart_every": 5}, "own policy"),
        ({"sampling": "independent"}, "own policy"),
        ({"cost": "fuel"}, "info has no 'fuel'"),
    ],
)
def test_what_would_spoil_the_cost_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        bandit(**given).learn(1)


def test_one_huge_cost_hides_no_overspending_and_closed_parts_have_no_optimum():
    env = ArrayEnv(np.ones((3, 1, 1)), [[1.0, 0.0, 0.0]])
    agent = ConstrainedActorCritic(env, cost=[[2, 0, 1000]], budget=0.3, mu0=[0, 20])
    assert "costs 0.7 too much" in ttsa_rl.train(agent, 0).notes[0]
    parted = ArrayEnv([[[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]] * 2, [0, 1, 0], start=0)
    agent = ConstrainedActorCritic(parted, cost=[1, 0], budget=0.5)
    assert ttsa_rl.train(agent, 0).optimal_return is None


class Metered(gymnasium.Wrapper):
    def step(self, action):
        *outcome, info = self.env.step(action)
        return *outcome, info | {"fuel": 2.0 * (action == 0)}


@pytest.mark.slow
def test_a_cost_can_come_from_info():
    env = Metered(ArrayEnv(np.ones((2, 1, 1)), [[1.0, 0.0]]))
    result = ttsa_rl.train(ConstrainedActorCritic(env, cost="fuel", budget=0.3), 100_000)
    assert result.cost[0] == pytest.approx(0.3, abs=0.04) and 0 < result.cost_error[0] < 0.01
    assert result.cost[0] == pytest.approx(2 * result.greedy_return[0])


@pytest.mark.slow
def test_the_prices_interval_covers_and_one_on_its_bound_has_none():
    agent = ConstrainedActorCritic(
        "ttsa/Garnet-v0", cost=[1, 0, 0], budget=0.2, estimate=True, replicas=100
    )
    run, truth = agent.learn(200_000).run, agent.solution()[2]
    found = [run.intervals(lambda price: price, replica=r) for r in range(100)]
    low, high = np.array([[own.low[0], own.high[0]] for own in found]).T
    covered, other = (np.sum((low <= x) & (x <= high)) for x in (truth, truth + 0.02))
    assert covered >= 95 - 4.5 * np.sqrt(100 * 0.95 * 0.05) > other
    slack = ConstrainedActorCritic("ttsa/Garnet-v0", cost=[1, 0, 0], budget=0.6, estimate=True)
    slack = slack.learn(300_000).intervals()
    assert slack.flags[-1] != "" == slack.flags[0] and "on a bound" in " ".join(slack.caveats)


@pytest.mark.slow
def test_on_the_command_line(tmp_path):
    line = "train ttsa/Garnet-v0 --algorithm constrained-actor-critic --cost [1,0,0] --budget 0.2"
    line += f" --set price_steps=(300,0.85,30000) --steps 3e6 --out {tmp_path} --json"
    done = CliRunner().invoke(main, line.split())
    found = json.loads(done.stdout)
    assert found["cost"][0] == pytest.approx(0.2, abs=0.02) and found["further"]["price"][0][0] > 0
    costs = ttsa_rl.plot(
        ttsa_rl.load(tmp_path), "further", block="cost a step", ax=Figure().subplots()
    )
    assert costs.lines[0].get_ydata()[[0, -1]] == pytest.approx([1 / 3, found["cost"][0]], abs=0.01)
    assert found["settings"]["price steps"].startswith("300") and "P(0)" in done.stderr
