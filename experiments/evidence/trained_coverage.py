"""How often the intervals of plain `train` hold the truth, and it judges actions rightly.

Name MDP files on the command line to measure those instead. Their rows are printed, not published.
"""

import sys

import gymnasium
import numpy as np
from gymnasium.envs.toy_text.frozen_lake import generate_random_map

import ttsa_rl
from experiments.common import publish

HEADER = [
    "problem",
    "runs × steps",
    "reliable",
    "covers",
    "mean width",
    "actions called best",
    "wrongly",
]


def exact_action_values(env: gymnasium.Env, discount: float) -> tuple[np.ndarray, list[dict]]:
    """By value iteration on the environment's own table."""
    table = env.unwrapped.P
    index = {state: i for i, state in enumerate(table)}
    pairs = [(index[s], a) for s in table for a in table[s]]
    rewards, onward = np.zeros(len(pairs)), np.zeros((len(pairs), len(table)))
    for k, outcomes in enumerate(own for s in table for own in table[s].values()):
        for chance, arrived, reward, terminated in outcomes:
            rewards[k] += chance * reward
            onward[k, index[arrived]] += chance * (not terminated)
    values, firsts = np.zeros(len(table)), np.unique([s for s, _ in pairs], return_index=True)[1]
    for _ in range(8000):
        values = np.maximum.reduceat(flat := rewards + discount * onward @ values, firsts)
    by_state: list[dict] = [{} for _ in table]
    for (s, action), value in zip(pairs, flat):
        by_state[s][action] = value
    return values, by_state


def row(name: str, env: gymnasium.Env, runs: int = 200, steps: int | None = None) -> list[str]:
    agent = ttsa_rl.ActorCritic(env, replicas=runs, seed=1)
    result = ttsa_rl.train(agent, steps)
    values, action_values = exact_action_values(env, agent.discount)
    truth = env.unwrapped.initial_state_distrib @ values
    reliable = [bar for bar in result.start_value if not bar["flag"]]
    covers = np.mean([bar["low"] <= truth <= bar["high"] for bar in reliable])
    width = np.mean([bar["high"] - bar["low"] for bar in reliable])
    # Calling one of two tied actions the best counts as wrong.
    wrong = [
        max(v for other, v in own.items() if other != action) > own[action] - 1e-9 * np.ptp(values)
        for words, actions in zip(result.greedy_standing, result.greedy_policy)
        for word, action, own in zip(words, actions, action_values)
        if word == "best" and len(own) > 1
    ]
    shares = f"{len(reliable) / runs:.0%}", f"{covers:.1%}", f"{width:.2g}"
    return [
        name,
        f"{runs:,} × {result.steps:,}",
        *shares,
        f"{len(wrong):,}",
        f"{np.mean(wrong):.2%}",
    ]


def rows():
    yield row("FrozenLake", gymnasium.make("FrozenLake-v1"), 1000, 4_000_000)
    yield row("FrozenLake8x8", gymnasium.make("FrozenLake8x8-v1"))
    yield row("rainy Taxi", gymnasium.make("Taxi-v4", is_rainy=True))
    # The method was settled before these were drawn.
    for size, seed in (5, 201), (6, 202), (8, 203):
        lake = gymnasium.make("FrozenLake-v1", desc=generate_random_map(size, 0.8, seed))
        yield row(f"{size} × {size} map, seed {seed}", lake)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        print(row(path, ttsa_rl.read_mdp(path)), flush=True)
    if not sys.argv[1:]:
        publish("trained-coverage", HEADER, rows())
