"""Confidence intervals where they are hard: skewed values, and rare rewards.

Each problem is run 400 times. An argument gives the first problem's seed. The checks were tuned on
seeds below 1,000, and that for a stuck actor on seeds below 3,000, so its problems begin later.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np

import ttsa_rl
from experiments.common import publish
from experiments.evidence.hard_predictions import bandit

PROBLEMS, RUNS, DISCOUNT = 3, 400, 0.9


def swept(agent, call, replicas, truth=None):
    """For each run: whether each record's interval, and then the area's, covers and is flagged.

    Unless it is given, the truth is the mean of all the runs, which errs a twentieth as much.
    """
    run = partial(ttsa_rl.sweep, agent, replicas=replicas, workers=1, **call)
    results = [run(seed=seed) for seed in range(RUNS)]
    if truth is None:
        truth = np.vstack([result.values() for result in results]).mean(axis=0)
    truth = np.append(truth[1:], np.trapezoid(truth) / (len(truth) - 1))
    for table, best in ((result.table(), result.best()) for result in results):
        low, high, doubt = (np.append(table[k][1:], best[k]) for k in ("low", "high", "doubt"))
        yield (low <= truth) & (truth <= high), doubt != ""


def squared_error(agent, steps, replicas):
    """Its mean is known exactly, from the moments of a linear rule."""
    star = agent.solution()[0]
    call = {"metrics": lambda theta: np.sum((theta - star) ** 2), "steps": steps, "records": 5}
    table = ttsa_rl.sweep(agent, replicas=0, predict=True, **call).table()
    assert set(table["prediction"]) == {"exact"}
    return swept(agent, call, replicas, table["predicted"])


def with_rare_reward(rng, actions, chance):
    """P and R, as [action, state, next state]. The last state is a copy of the first.

    Some actions lead to it with about this chance, and then gain or lose about 1/chance.
    """
    states = int(rng.integers(2, 6))
    P = rng.dirichlet(np.ones(states), (actions, states))
    R = rng.normal(size=P.shape).round(2)
    rare = chance * (rng.random((actions, states, 1)) < rng.uniform(0.3, 1))
    rare[0, 0] = chance
    size = np.round(rng.choice([-1, 1]) * 10 ** rng.uniform(-0.7, 0.3) / chance)
    P, R = np.dstack([P * (1 - rare), rare]), np.dstack([R, np.full(rare.shape, size)])
    return np.hstack([P, P[:, :1]]), np.hstack([R, R[:, :1]])


def optimum(P, R):
    values = np.zeros(P.shape[1])
    for _ in range(400):
        values = np.sum(P * (R + DISCOUNT * values), axis=2).max(axis=0)
    return values[0]


def sweep_rare(rng):
    P, R = with_rare_reward(rng, 1, 10 ** rng.uniform(-4, -1.5))
    env, step = gymnasium.make("ttsa/Arrays-v0", P=P, R=R, start=0), 10 ** rng.uniform(-2, -0.7)
    agent = ttsa_rl.TD(env, preset="textbook", discount=0.5, theta_steps=step)
    return squared_error(agent, 1000, int(rng.choice([30, 100, 300])))


def sweep_large_steps(rng):
    """Noise that multiplies the error gives it a heavy tail."""
    P, R = rng.dirichlet(np.ones(5), (1, 5)), rng.normal(size=(1, 5, 5))
    env, features = gymnasium.make("ttsa/Arrays-v0", P=P, R=R), rng.normal(size=(5, 2))
    td = partial(ttsa_rl.TD, env, preset="textbook", discount=0.5, features=features)
    limits = ttsa_rl.sweep(td(theta_steps=0.01), steps=1, replicas=0, predict=True).largest_steps()
    agent = td(theta_steps=limits["largest_theta_steps"][0] * rng.uniform(0.3, 0.9))
    return squared_error(agent, 300, int(rng.choice([30, 100, 300])))


def sweep_softmax(rng):
    agent = bandit(rng, mu_steps=10 ** rng.uniform(-0.5, 0.3))
    call = {"metrics": "policy_return", "steps": 500, "records": 5}
    return swept(agent, call, int(rng.choice([30, 100, 300])))


def judged(agent, truth, replica=0):
    """The interval for the value of state 0."""
    found = agent.intervals(0, replica=replica)
    return [found.low[0] <= truth <= found.high[0]], [bool(found.flags[0])]


def trained_rare(rng):
    """Many of the shorter runs never meet the rare reward."""
    P, R = with_rare_reward(rng, 2, chance := 10 ** rng.uniform(-4, -2.7))
    env = gymnasium.make("ttsa/Arrays-v0", P=P, R=R, start=0)
    agent = ttsa_rl.QLearning(env, discount=DISCOUNT, replicas=RUNS)
    steps, truth = int(10 ** rng.uniform(-0.3, 1.2) / chance), optimum(P, R)
    agent.learn(steps, workers=1)
    return (judged(agent, truth, replica) for replica in range(RUNS))


def logged(rows, truth):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        path.write_text("\n".join(["s,a,r,sp,count", *(",".join(map(str, row)) for row in rows)]))
        agent = ttsa_rl.QLearning(ttsa_rl.read_mdp(path, start=0), discount=DISCOUNT)
    return judged(agent.learn(1), truth)


def log_rare(rng):
    """Only logs that hold the rare reward count. Its state is logged as the one that it copies."""
    P, R = with_rare_reward(rng, 2, chance := 10 ** rng.uniform(-3.5, -2.5))
    states, truth = len(P[0]) - 1, optimum(P, R)
    tries = int(10 ** rng.uniform(0, 1.3) / chance / (2 * states))
    draws = iter(lambda: rng.multinomial(tries, P[:, :-1]).tolist(), None)
    for _, counts in zip(range(RUNS), (c for c in map(np.array, draws) if c[..., -1].any())):
        places = np.argwhere(counts)
        yield logged([(s, a, R[a, s, t], t % states, counts[a, s, t]) for a, s, t in places], truth)


def log_lognormal(rng):
    """The rewards' logarithms are normal, on a grid."""
    states, sigma, sign = int(rng.integers(2, 5)), rng.uniform(1, 2.2), rng.choice([-1, 1])
    P, scales = rng.dirichlet(np.ones(states), (2, states)), sign * rng.random((2, states, 1))
    x, tries = np.linspace(-3, 6, 13), int(rng.integers(50, 200))
    sizes, chances = np.exp(sigma * x), np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    truth, both = optimum(P, scales * (sizes @ chances)), np.multiply.outer(P, chances)
    for _ in range(RUNS):
        counts = rng.multinomial(tries, both.reshape(2, states, -1)).reshape(both.shape)
        rows = [
            (s, a, scales[a, s, 0] * sizes[k], t, counts[a, s, t, k])
            for a, s, t, k in np.argwhere(counts)
        ]
        yield logged(rows, truth)


KINDS = {
    "sweep, rare reward": sweep_rare,
    "sweep, large steps": sweep_large_steps,
    "sweep, saturating softmax": sweep_softmax,
    "training, rare reward in the table": trained_rare,
    "log, rare reward seen": log_rare,
    "log, lognormal rewards": log_lognormal,
}


def row(name, first):
    """Its arrays are indexed [problem, run, interval]."""
    first += 2000 * (KINDS[name] is sweep_softmax)
    runs = [list(KINDS[name](np.random.default_rng(first + k))) for k in range(PROBLEMS)]
    covers, flagged = np.moveaxis(np.array(runs), 2, 0)
    right, trusted = np.sum(covers & ~flagged, axis=1), np.sum(~flagged, axis=1)
    often = trusted >= RUNS / 4
    return [
        name,
        f"{flagged.mean():.1%}",
        f"{right.sum():,} of {trusted.sum():,} ({right.sum() / max(trusted.sum(), 1):.1%})",
        f"{np.min(right[often] / trusted[often]):.1%}" if often.any() else "-",
        f"{np.max(trusted - right)}",
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first = int(sys.argv[1]) if sys.argv[1:] else 1000
    header = ["problems", "flagged", "unflagged that cover", "lowest", "most silent misses"]
    publish("hard-intervals", header, (row(name, first) for name in KINDS))
