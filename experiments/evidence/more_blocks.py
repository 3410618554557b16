"""Verdicts on random problems with three or four blocks, in any order of the time scales.

`verify` chooses the step sizes. An argument gives the first seed.
"""

import sys
from collections import Counter

import numpy as np

import ttsa_rl
from experiments.common import publish

PROBLEMS, WORK = 30, {"steps": 40_000, "replicas": 2500}
EXPONENTS = {3: [0.55, 0.7, 0.85], 4: [0.55, 0.67, 0.79, 0.91]}


class Three(ttsa_rl.Problem):
    """Q (z + a bend) + root · noise, where z is θ's two coordinates and then the other blocks."""

    theta0, mu0, price0 = (1.0, 1.0), 1.0, 1.0
    Q = root = None
    bend = 0.0

    def sample(self, rng):
        return rng.normal(), rng.normal(), rng.normal(), rng.normal(), rng.normal()

    def row(self, i, z, noise):
        total = 0.0
        for j in range(len(z)):
            total += self.Q[i, j] * (z[j] + self.bend * z[j] ** 2 / (1 + z[j] ** 2))
            total += self.root[i, j] * noise[j]
        return total

    def update(self, theta, mu, price, noise):
        z = theta[0], theta[1], mu, price
        X = self.row(0, z, noise), self.row(1, z, noise)
        return X, self.row(2, z, noise), self.row(3, z, noise)

    def solution(self):
        return (0, 0), *[0] * (len(self.Q) - 2)

    def linearization(self, noise=1.0):
        sizes = 2, *[1] * (len(self.Q) - 2)
        return ttsa_rl.Linearization(self.Q, noise * self.root @ self.root.T, sizes)


class Four(Three):
    tax0 = 1.0

    def update(self, theta, mu, price, tax, noise):
        z = theta[0], theta[1], mu, price, tax
        X = self.row(0, z, noise), self.row(1, z, noise)
        return X, self.row(2, z, noise), self.row(3, z, noise), self.row(4, z, noise)


def drawn(seed):
    """The first that is stable in its order of the time scales, perhaps in no other."""
    rng, count = np.random.default_rng(seed), 3 + seed % 2
    exponents, size = tuple(rng.permutation(EXPONENTS[count]).tolist()), count + 1
    while True:
        Q = rng.normal(0, 0.5, (size, size)) - np.diag(rng.uniform(0.5, 2, size))
        root = 0.4 * rng.normal(size=(size, size)) + np.eye(size)
        problem = (Three, Four)[seed % 2](
            Q=Q, root=root, exponents=exponents, bend=0.2 * (seed % 3 == 0)
        )
        if not problem.linearization().check(*((1, own) for own in exponents)):
            return problem


def rows(first):
    found = {}
    for seed in range(first, first + PROBLEMS):
        problem = drawn(seed)
        for model, noise in ("right", 1), ("Γ wrong by half", 1.5 if seed % 4 < 2 else 0.5):
            claim = None if noise == 1 else problem.linearization(noise)
            result = ttsa_rl.verify(problem, linearization=claim, seed=seed, **WORK)
            own = result.verdict, result.verdicts["finite_n"]
            found.setdefault((model, type(problem).__name__.lower()), []).append(own)
            print(seed, model, *own, file=sys.stderr, flush=True)
    for names, own in sorted(found.items()):
        words = zip(*own)
        counts = (
            ", ".join(f"{n} {word}" for word, n in Counter(each).most_common()) for each in words
        )
        yield *names, *counts


if __name__ == "__main__":
    header = ["model", "blocks", "all claims together", "at this n"]
    publish("more-blocks", header, rows(int(sys.argv[1]) if sys.argv[1:] else 1000))
