"""Two studies with `compare`: which block should take the smaller steps, and by how much."""

from collections.abc import Iterator

import numpy as np
from matplotlib.colors import LogNorm

import ttsa_rl
from experiments.common import panels, publish, save

EXPONENTS = (0.55, 0.65, 0.75, 0.85, 0.95)


def actor_against_critic() -> Iterator[list[str]]:
    agents = [cls("ttsa/Garnet-v0") for cls in (ttsa_rl.ActorCritic, ttsa_rl.CriticActor)]
    comparison = ttsa_rl.compare(agents, steps=250_000, replicas=1000)
    axes = panels(3)
    for ax, kind, block in zip(axes, ("iterates", "iterates", "averages"), ("theta", "mu", "mu")):
        ttsa_rl.plot(comparison, kind, ax=ax, block=block)
    save(axes, "actor-against-critic")
    for label, result in comparison.results.items():
        curves = [c for name in ("theorem1", "theorem2") for c in result.curves[name].values()]
        yield [label, *(f"{curve['measured'][-1]:.2e}" for curve in curves)]


def takes_hold(result: ttsa_rl.Verification) -> float:
    """The step from which both averages' errors stay within a factor 1.25 of Theorem 2's."""
    steps = result.curves["steps"]
    curves = result.curves["theorem2"].values()
    off = np.any(
        [np.abs(np.log(c["measured"] / c["limit"])) > np.log(1.25) for c in curves], axis=0
    )
    return np.inf if off[-1] else steps[np.flatnonzero(off)[-1] + 1]


def exponent_map() -> None:
    pairs = [(a, b) for a in EXPONENTS for b in EXPONENTS if a != b]
    contenders = {
        f"{a}, {b}": ttsa_rl.LinearProblem(theta_steps=(0.5, a), mu_steps=(0.5, b))
        for a, b in pairs
    }
    steps = 100_000
    results = ttsa_rl.compare(contenders, steps=steps, replicas=800).results.values()
    grid = np.full((len(EXPONENTS),) * 2, np.nan)
    axes = panels(1)
    for (a, b), result in zip(pairs, results):
        x, y = EXPONENTS.index(a), EXPONENTS.index(b)
        n = takes_hold(result)
        grid[y, x] = min(n, 3 * steps)
        axes[0].text(x, y, f"{n:,}" if n < np.inf else "later", ha="center", va="center", size=8)
    axes[0].imshow(grid, origin="lower", norm=LogNorm(), cmap="YlOrBr", alpha=0.6, aspect="auto")
    ticks = {
        "xticks": range(5),
        "yticks": range(5),
        "xticklabels": EXPONENTS,
        "yticklabels": EXPONENTS,
    }
    axes[0].set(
        xlabel="θ's exponent", ylabel="μ's exponent", title="Steps until Theorem 2 holds", **ticks
    )
    save(axes, "exponent-map")


if __name__ == "__main__":
    header = ["order", "θ iterate", "μ iterate", "θ average", "μ average"]
    publish("actor-against-critic", header, actor_against_critic())
    exponent_map()
