"""How often nominal 95% intervals from a single run hold the true solution."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import ttsa_rl
from common import on_sticky_chain, publish

BATCH = 250


def coverage(problem: Any, steps: int, runs: int, kinds: list[dict[str, str]]) -> Iterator[str]:
    truth = np.hstack(problem.solution())
    hits: list[list[Any]] = [[] for _ in kinds]
    for batch in range(runs // BATCH):
        run = ttsa_rl.Run(problem, replicas=BATCH, seed=batch, estimate=True).advance(steps)
        for replica in range(BATCH):
            for kind, record in zip(kinds, hits):
                found = run.intervals(replica=replica, **kind)
                inside = (found.low <= truth) & (truth <= found.high)
                record.append(np.where(found.flags == "", inside, np.nan))
    for record in map(np.array, hits):
        counted = record[:, np.isfinite(record).mean(axis=0) > 0.5]
        each = np.nanmean(counted, axis=0)
        yield f"{np.nanmean(counted):.1%} ({each.min():.1%} to {each.max():.1%})"
    yield f"{counted.shape[1]} of {len(truth)}"


def rows() -> Iterator[list[str]]:
    methods = [{"method": "plug-in"}, {"method": "random-scaling"}]
    kinds = [*methods, {"method": "plug-in", "noise": "one-step"}]
    cases: list[tuple[str, Any, int, int]] = [
        ("`linear`", ttsa_rl.LinearProblem(), 200_000, 1000),
        ("`nonlinear`", ttsa_rl.NonlinearProblem(), 200_000, 1000),
        ("`ttsa/Garnet-v0`", ttsa_rl.ActorCritic("ttsa/Garnet-v0", estimate=True), 10**6, 1000),
        ("TDC on the sticky chain", on_sticky_chain(ttsa_rl.TDC), 10**6, 1000),
        ("`FrozenLake-v1`", ttsa_rl.ActorCritic("FrozenLake-v1", estimate=True), 4 * 10**6, 250),
    ]
    for name, problem, steps, runs in cases:
        yield [name, f"{runs:,} × {steps:,}", *coverage(problem, steps, runs, kinds)]


if __name__ == "__main__":
    columns = ["plug-in", "random scaling", "plug-in, one-step Γ", "coordinates counted"]
    publish("coverage", ["problem", "runs × steps", *columns], rows())
