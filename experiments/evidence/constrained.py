"""ConstrainedActorCritic against the linear programme, and the coverage of its price's interval.

Its defaults were tuned on seeds below 1,000.
"""

import gymnasium
import numpy as np
from scipy.optimize import linprog

import ttsa_rl
from experiments.common import publish

PROBLEMS, RUNS, WITHIN = range(1000, 1020), 400, 0.02


def best(P, reward, cost=None, budget=None):
    """The reward a step and the frequencies that earn it, for P[a, s, s'] and reward[s, a]."""
    states, actions = reward.shape
    balance = np.kron(np.eye(states), np.ones(actions)) - P.transpose(2, 1, 0).reshape(states, -1)
    total = np.vstack([balance, np.ones(reward.size)]), np.append(np.zeros(states), 1)
    bound = (None, None) if cost is None else ([cost.ravel()], [budget])
    found = linprog(-reward.ravel(), *bound, *total)
    return -found.fun, found.x


def drawn(seed, any_units=True):
    """The budget lies between the least cost and that of the best policy, so it binds."""
    rng = np.random.default_rng(seed)
    states, actions = rng.integers(3, 11), rng.integers(2, 5)
    P = rng.dirichlet(np.full(states, rng.choice([0.3, 1])), (actions, states))
    units = 10 ** (any_units * rng.uniform(-2, 2, (2, 1, 1)))
    reward, cost = rng.random((2, states, actions)) * units
    least, wanted = -best(P, -cost)[0], best(P, reward)[1] @ cost.ravel()
    return P, reward, cost, least + rng.uniform(0.1, 0.9) * (wanted - least)


def agent_on(P, reward, cost, budget, **settings):
    env = gymnasium.make("ttsa/Arrays-v0", P=P, R=reward)
    return ttsa_rl.ConstrainedActorCritic(env, cost=cost, budget=budget, **settings)


def misses(seed):
    """Of the return and of the budget, as shares of what policies can earn and cost."""
    P, reward, cost, budget = problem = drawn(seed)
    policy = agent_on(*problem).learn().probabilities(np.arange(len(reward)))
    moves = np.einsum("sa,ast->st", policy, P)
    visits = np.linalg.solve((np.eye(len(moves)) - moves + 1).T, np.ones(len(moves)))
    aims = (reward, best(P, reward, cost, budget)[0]), (cost, budget)
    return [
        abs(visits @ np.sum(policy * own, axis=1) - aim) / (best(P, own)[0] + best(P, -own)[0])
        for own, aim in aims
    ]


def training():
    found = np.array([*map(misses, PROBLEMS)])
    for name, own in zip(("return", "cost", "both"), (*found.T, found.max(axis=1))):
        yield (
            name,
            f"{np.sum(own <= WITHIN)} of {len(own)}",
            f"{np.median(own):.2%}",
            f"{own.max():.2%}",
        )


def ends(run, replica):
    """NaN for an interval that is flagged or refused."""
    try:
        found = run.intervals(lambda price: price, replica=replica)
    except ttsa_rl.AssumptionError:
        return np.nan, np.nan
    return found.low[0], found.high[0]


def coverage():
    garnet = {"env": "ttsa/Garnet-v0", "cost": [[1, 0, 0]] * 5, "budget": 0.2}
    settings = {"estimate": True, "replicas": RUNS}
    agents = {
        "the Garnet, with action 0 in a fifth of the steps": ttsa_rl.ConstrainedActorCritic(
            **garnet, **settings
        )
    }
    agents["a random problem"] = agent_on(*drawn(PROBLEMS[0], any_units=False), **settings)
    for name, agent in agents.items():
        truth, run = agent.solution()[2], agent.learn(500_000).run
        low, high = np.array([ends(run, r) for r in range(RUNS)]).T
        covered = np.mean((low <= truth) & (truth <= high))
        yield (
            name,
            f"{truth:.4f}",
            f"{np.nanmedian(high - low) / 2:.4f}",
            f"{covered:.1%}",
            np.isnan(low).sum(),
        )


if __name__ == "__main__":
    publish("constrained", ["", "within 2%", "median miss", "largest"], training())
    publish("price-coverage", ["problem", "price", "half-width", "covered", "flagged"], coverage())
