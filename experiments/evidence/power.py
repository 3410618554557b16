"""How often the verdict catches a wrong model, and how often it accuses a right one."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import ttsa_rl
from experiments.common import publish


def tally(name: str, problem: Any, seeds: int, replicas: int = 512, **options: Any) -> list[str]:
    options.setdefault("steps", 16_000)
    verdicts = Counter(
        ttsa_rl.verify(problem, replicas=replicas, seed=seed, **options).verdict
        for seed in range(seeds)
    )
    return [
        name,
        f"{replicas} × {options['steps']:,}",
        ", ".join(f"{n} {word}" for word, n in verdicts.most_common()),
    ]


def rows() -> Iterator[list[str]]:
    linear = ttsa_rl.LinearProblem()
    right = linear.linearization()
    uncoupled = right.Q.copy()
    uncoupled[:2, 2:] = 0
    too_noisy = ttsa_rl.Linearization(right.Q, 1.5 * right.Gamma, 2)
    yield tally("Γ wrong by 1.5×", linear, 10, linearization=too_noisy)
    without_schur = ttsa_rl.Linearization(uncoupled, right.Gamma, 2)
    order = {"theta_exponent": 0.8, "mu_exponent": 0.6}
    yield tally("Q11 in place of H", linear, 10, linearization=without_schur, **order)
    sticky = ttsa_rl.LinearProblem(stickiness=0.8)
    yield tally("one-step Γ under sticky noise", sticky, 10, linearization=right)
    yield tally("right: `linear`", linear, 40)
    yield tally("right: `nonlinear`", ttsa_rl.NonlinearProblem(), 40)
    yield tally("right: the Garnet", ttsa_rl.ActorCritic("ttsa/Garnet-v0"), 40, 256, steps=64_000)


if __name__ == "__main__":
    publish("power", ["model", "replicas × steps", "verdicts"], rows())
