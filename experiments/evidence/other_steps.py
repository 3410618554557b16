"""Verdicts on random problems with constant steps, equal exponents or a singular Q.

Each problem is verified with no options, and again with its Γ multiplied by 1.5. Seeds below 1,000
were used while the verdict was designed, so the published table begins there.
"""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np

import ttsa_rl
from experiments.common import publish

CASES = ("constant steps", "equal exponents", "singular Q")


class Curved(ttsa_rl.Problem):
    """A coupled, curved system under autoregressive noise. The rule feels θ only through B θ."""

    def __init__(self, rng: np.random.Generator, redundant: bool, **settings: Any) -> None:
        spin = rng.normal(0, 0.4, (4, 4))
        self.drift = spin - spin.T - np.diag(rng.uniform(0.5, 1.5, 4))
        self.mixing = np.eye(4) + rng.normal(0, 0.4, (4, 4))
        self.B = np.eye(2, 2 + redundant) + rng.normal(0, 0.3, (2, 2 + redundant))
        self.bend, self.stickiness = rng.uniform(0, 0.4), rng.uniform(0, 0.6)
        self.theta0, self.mu0, self.sample0 = np.ones(2 + redundant), np.ones(2), np.zeros(4)
        super().__init__(**settings)

    def sample(self, rng: np.random.Generator, previous: np.ndarray) -> np.ndarray:
        for i in range(4):
            previous[i] = self.stickiness * previous[i] + rng.uniform(-1, 1)
        return previous

    def update(self, theta: np.ndarray, mu: np.ndarray, sample: np.ndarray) -> tuple:
        first, second = self.B[0] @ theta, self.B[1] @ theta
        z = self.bent(first), self.bent(second), self.bent(mu[0]), self.bent(mu[1])
        X = self.row(0, z, sample) * self.B[0] + self.row(1, z, sample) * self.B[1]
        return X, (self.row(2, z, sample), self.row(3, z, sample))

    def bent(self, x: float) -> float:
        return x + self.bend * (np.sqrt(1 + x * x) - 1)

    def row(self, i: int, z: tuple, sample: np.ndarray) -> float:
        total = 0.0
        for j in range(4):
            total += self.drift[i, j] * z[j] + self.mixing[i, j] * sample[j]
        return total

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.B.shape[1]), np.zeros(2)

    def linearization(self) -> ttsa_rl.Linearization:
        size = self.B.shape[1]
        lift = np.block([[self.B, np.zeros((2, 2))], [np.zeros((2, size)), np.eye(2)]])
        noise = lift.T @ self.mixing / (1 - self.stickiness)
        return ttsa_rl.Linearization(lift.T @ self.drift @ lift, noise @ noise.T / 3, size)


def drawn(case: str, seed: int) -> tuple[ttsa_rl.Problem, dict[str, float]]:
    """A problem, and the options that ask for its case. Four kinds take turns."""
    rng, redundant = np.random.default_rng([CASES.index(case), seed]), case == "singular Q"
    settings: dict[str, Any] = {}
    options: dict[str, float] = {}
    if case == "constant steps":
        theta_steps, mu_steps = (10 ** rng.uniform(-2.5, -1.7, 2)).tolist()
        settings = {"theta_steps": theta_steps, "mu_steps": mu_steps}
    if case == "equal exponents":
        options = dict.fromkeys(["theta_exponent", "mu_exponent"], rng.choice([0.6, 0.7, 0.8]))
    kind = [Curved, ttsa_rl.TDC, ttsa_rl.GTD2, ttsa_rl.ActorCritic][seed % 4]
    if kind is Curved:
        return Curved(rng, redundant, **settings), options
    learns = kind is ttsa_rl.ActorCritic
    states = int(rng.integers(3, 7))
    env = gymnasium.make("ttsa/Garnet-v0", n_states=states, n_actions=1 + learns, seed=seed)
    features = np.eye(states) if learns else np.linalg.qr(rng.normal(size=(states, 2)))[0]
    if redundant:
        features = np.column_stack([features, features @ rng.normal(0, 0.5, features.shape[1])])
    if learns:
        settings |= {"temperature": rng.uniform(0.3, 1), "actor_features": np.eye(states)}
    return kind(env, features=features, discount=rng.uniform(0.3, 0.8), **settings), options


def rows(seeds: range, cases: tuple[str, ...] = CASES) -> Iterator[list[str]]:
    for case in cases:
        right: Counter[str] = Counter()
        wrong: Counter[str] = Counter()
        longest = 0.0
        for seed in seeds:
            problem, options = drawn(case, seed)
            began = time.perf_counter()
            result = ttsa_rl.verify(problem, **options)
            longest = max(longest, seconds := time.perf_counter() - began)
            exact = problem.linearization()
            claim = ttsa_rl.Linearization(exact.Q, 1.5 * exact.Gamma, exact.theta_dim)
            refuted = ttsa_rl.verify(problem, linearization=claim, **options)
            right[result.verdict] += 1
            wrong[refuted.verdict] += 1
            print(f"{case} {seed}, {result.name}, {seconds:.0f} s", file=sys.stderr)
            for own in (result, refuted):
                print(f"  {own.verdict}: {own.reason}", file=sys.stderr)
        tallies = [", ".join(f"{n} {word}" for word, n in c.most_common()) for c in (right, wrong)]
        yield [case, tallies[0], f"{longest:.0f} s", tallies[1]]


if __name__ == "__main__":
    header = ["case", "the right model", "its longest time", "Γ × 1.5"]
    publish("other-steps", header, rows(range(1000, 1020)))
