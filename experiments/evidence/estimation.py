"""How well one run estimates Q and Γ, and what that costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import ttsa_rl
from experiments.common import on_sticky_chain, publish, relative_error

SEEDS = 10


def accuracy() -> Iterator[list[str]]:
    cases: list[tuple[str, Any, int]] = [
        ("`linear`", ttsa_rl.LinearProblem(), 10**6),
        ("`nonlinear`", ttsa_rl.NonlinearProblem(), 10**6),
        ("`ttsa/Garnet-v0`", ttsa_rl.ActorCritic("ttsa/Garnet-v0", estimate=True), 10**6),
        ("TDC on the sticky chain", on_sticky_chain(ttsa_rl.TDC), 10**6),
        ("`FrozenLake-v1`", ttsa_rl.ActorCritic("FrozenLake-v1", estimate=True), 10**7),
        (
            "`ttsa/ShortCorridor-v0`",
            ttsa_rl.ActorCritic("ttsa/ShortCorridor-v0", estimate=True),
            10**7,
        ),
    ]
    for name, problem, steps in cases:
        exact = problem.linearization()
        run = ttsa_rl.Run(problem, replicas=SEEDS, estimate=True).advance(steps)
        errors = [
            [
                relative_error(estimate.Q, exact.Q),
                relative_error(estimate.Gamma, exact.Gamma),
                relative_error(estimate.Q - estimate.Q_sampling, exact.Q),
            ]
            for estimate in (run.estimate(replica=r) for r in range(SEEDS))
        ]
        pairs = zip(np.median(errors, axis=0), np.max(errors, axis=0))
        yield [name, f"{steps:,}", *(f"{median:.1%} ({worst:.1%})" for median, worst in pairs)]


def cost() -> Iterator[list[str]]:
    agent = ttsa_rl.ActorCritic("FrozenLake-v1", estimate=True)
    for replicas, steps in ((1, 10**7), (32, 10**6)):
        ratios, same = [], True
        for seed in range(5):
            plain, watched = (
                ttsa_rl.Run(agent, replicas=replicas, seed=seed, estimate=on).advance(steps)
                for on in (False, True)
            )
            ratios.append(watched.seconds / plain.seconds)
            same &= np.array_equal(plain.theta, watched.theta) and np.array_equal(
                plain.mu, watched.mu
            )
        yield [
            str(replicas),
            f"{steps:,}",
            f"{np.median(ratios):.1f}×",
            "identical" if same else "differ",
        ]


if __name__ == "__main__":
    header = ["problem", "steps", "error of Q", "error of Γ", "Q without the sampling term"]
    publish("estimation-accuracy", header, accuracy())
    publish("estimation-cost", ["replicas", "steps", "time over a plain run", "iterates"], cost())
