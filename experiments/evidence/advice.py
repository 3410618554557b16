"""Does following a verdict's advice once decide it? On small problems, run for too short a time.

An argument gives the first seed. The advice was tuned on seeds below 1,000.
"""

import sys
import time
import warnings
from itertools import count, cycle, islice

import gymnasium
import numpy as np

import ttsa_rl
from experiments.common import publish

PROBLEMS = 20
# Advice that would take longer is not followed, and counts as a failure.
MOST_SECONDS = 200


def linear(rng, **settings):
    """Stable in both orders, since the symmetric part of Q is negative."""
    size = int(rng.integers(2, 5))
    turn, mixing = rng.normal(size=(2, size, size))
    Q = 0.4 * (turn - turn.T) - np.diag(10 ** rng.uniform(-0.7, 0.3, size))
    Gamma = mixing @ mixing.T / size + 0.3 * np.eye(size)
    return ttsa_rl.LinearProblem(Q, Gamma, int(rng.integers(1, size)), **settings)


def with_own_steps(rng):
    scale, offset = 10 ** rng.uniform(0, 0.5), 10 ** rng.uniform(1.5, 2.5)
    return linear(rng, theta_steps=(scale, 0.55, offset), mu_steps=(scale, 0.85, offset))


def on_mdp(rule, **settings):
    def build(rng):
        states = int(rng.integers(2, 5))
        P, R = rng.dirichlet(np.ones(states), (2, states)), rng.normal(size=(2, states, states))
        env = gymnasium.make("ttsa/Arrays-v0", P=P, R=R)
        return rule(env, discount=round(rng.uniform(0.5, 0.85), 2), **settings)

    return build


KINDS = {
    "linear": linear,
    "linear, with its own steps": with_own_steps,
    "actor-critic": on_mdp(ttsa_rl.ActorCritic),
    "TDC": on_mdp(ttsa_rl.TDC),
    "TD, with its own steps": on_mdp(ttsa_rl.TD, theta_steps=(3, 0.7, 100)),
}


def too_short(build, seeds):
    """The next problem of this kind that is not yet asymptotic, with that verdict."""
    for seed in seeds:
        problem = build(rng := np.random.default_rng(seed))
        result = ttsa_rl.verify(problem, steps=int(rng.choice([500, 2000, 8000])), replicas=400)
        if result.verdict == "not-yet-asymptotic":
            return seed, problem, result


def rows(first):
    seeds, agreeing = count(first), 0
    for kind in islice(cycle(KINDS), PROBLEMS):
        seed, problem, short = too_short(KINDS[kind], seeds)
        advice, began = short.advice or {"steps": 0, "replicas": 0, "seconds": np.inf}, time.time()
        run, word = {name: advice[name] for name in ("steps", "replicas")}, "not followed"
        if advice["seconds"] <= MOST_SECONDS:
            word = ttsa_rl.verify(problem, **run).verdict
        agreeing += word == "agrees"
        work, took = "{steps:,} × {replicas:,}".format(**run), time.time() - began
        times = f"{advice['seconds']:,.1f} s", f"{took:.1f} s"
        yield [f"{kind}, seed {seed}", f"{short.steps:,}", work, *times, word]
    yield ["all", "", "", "", "", f"{agreeing} of {PROBLEMS} agree"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["problem", "first steps", "advised steps × replicas", "said", "took", "verdict"]
    publish("advice", header, rows(int(sys.argv[1]) if sys.argv[1:] else 1000))
