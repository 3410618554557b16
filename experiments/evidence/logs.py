"""How often a log's confidence interval for the start holds the true optimal value.

Each log is one trajectory of random actions, of 1,000 to 100,000 steps. It is written with a count
for each distinct row, which is read as the rows themselves are.
"""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ttsa_rl
from experiments.common import publish

LOGS, DISCOUNT = 500, 0.9


def drawn(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """P and the mean reward, both [state, action, next state]. A coin adds 1 to it, or takes 1."""
    states, actions = rng.integers(3, 11), rng.integers(2, 5)
    P = rng.dirichlet(np.full(states, 10 ** rng.uniform(-0.7, 0.3)), (states, actions))
    return P, rng.normal(size=P.shape).round(2)


def counts_of(P: np.ndarray, lengths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Indexed [log, state, action, next state, coin]."""
    counts, state = np.zeros((LOGS, *P.shape, 2), int), np.zeros(LOGS, int)
    thresholds = P.cumsum(axis=2)[..., :-1]
    for step in range(lengths.max()):
        action, coin = rng.integers(P.shape[1], size=LOGS), rng.integers(2, size=LOGS)
        arrived = np.sum(rng.random((LOGS, 1)) > thresholds[state, action], axis=1)
        counts[np.arange(LOGS), state, action, arrived, coin] += step < lengths
        state = arrived
    return counts


def rows(seeds: range, path: Path) -> Iterator[list[str]]:
    for seed in seeds:
        P, R = drawn(rng := np.random.default_rng(seed))
        values = np.zeros(len(P))
        for _ in range(400):
            values = np.sum(P * (R + DISCOUNT * values), axis=2).max(axis=1)
        lengths, covered = (10 ** rng.uniform(3, 5, LOGS)).astype(int), {}
        for length, counts in zip(lengths, counts_of(P, lengths, rng)):
            lines = [
                f"{s},{a},{R[s, a, to] + 2 * coin - 1:.2f},{to},{counts[s, a, to, coin]}"
                for s, a, to, coin in np.argwhere(counts)
            ]
            path.write_text("\n".join(["s,a,r,sp,count", *lines]))
            agent = ttsa_rl.QLearning(ttsa_rl.read_mdp(path, start=0), discount=DISCOUNT)
            found = agent.learn(1).intervals(0)
            if not found.flags[0]:
                covered[length + rng.random()] = found.low[0] <= values[0] <= found.high[0]
        short = [held for length, held in covered.items() if length < 10_000]
        shares = len(covered) / LOGS, np.mean([*covered.values()]), np.mean(short)
        yield [f"{len(P)} × {P.shape[1]}, seed {seed}", *(f"{share:.1%}" for share in shares)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ttsa_rl.RunWarning)
    header = ["states × actions", "not flagged", "of those, covers", "under 10,000 rows, covers"]
    with tempfile.TemporaryDirectory() as folder:
        publish("logs", header, rows(range(1000, 1005), Path(folder, "log.csv")))
