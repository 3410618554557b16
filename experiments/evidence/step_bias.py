"""Markov noise biases constant steps in proportion to them, and extrapolation removes that.

Twice the mean at step α, less the mean at 2α, is Richardson-Romberg extrapolation.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import ttsa_rl
from experiments.common import on_sticky_chain, panels, publish, save

STEPS = 0.0025 * 2.0 ** np.arange(5)


class Queue(ttsa_rl.Problem):
    """A server is busy or idle. The price θ keeps work away, and rises while it is busy."""

    theta0, sample0 = 0.0, 0.0

    def sample(self, rng: np.random.Generator, previous: float, theta: float) -> float:
        busy_next = 0.8 if previous else 0.8 / (1 + np.exp(theta))
        return 1.0 * (rng.random() < busy_next)

    def update(self, theta: float, busy: float) -> float:
        return 2 * (busy - 0.5)

    def solution(self) -> tuple[float, None]:
        return np.log(3), None


def study(name: str, build: Callable[[float], ttsa_rl.Problem], ax: Any) -> list[str]:
    """The bias of the last coordinate of (θ, μ), at each step size."""
    solution, errors = np.hstack([x for x in build(STEPS[0]).solution() if x is not None])[-1], []
    for step in STEPS:
        run = ttsa_rl.Run(build(step), replicas=400, burn_in=0.4).advance(500_000)
        errors.append(np.hstack([run.theta_average, run.mu_average])[:, -1] - solution)
    plain = np.array(errors)
    extrapolated = 2 * plain[:-1] - plain[1:]
    first_order = ttsa_rl.verify(build(STEPS[0]), steps=1000, replicas=16).steady_state
    slope, doubt = (
        first_order["bias"][k][-1] / STEPS[0] for k in ("predicted", "prediction_error")
    )
    ends = np.array([0, STEPS[-1]])
    ax.plot(ends, slope * ends, "k--", label="first-order theory")
    ax.fill_between(ends, *np.outer(slope + np.array([-1.96, 1.96]) * doubt, ends), color="0.9")
    cells = []
    for label, each in ("measured", plain), ("extrapolated", extrapolated):
        mean, margin = each.mean(axis=1), 1.96 * each.std(axis=1, ddof=1) / np.sqrt(each.shape[1])
        ax.errorbar(STEPS[: len(mean)], mean, margin, fmt="o", capsize=3, label=label)
        cells.append(f"{mean[2]:.4f} ± {margin[2]:.4f}")
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.set(title=name, xlabel="step size", ylabel="bias")
    ax.legend()
    return [name, f"{slope * STEPS[2]:.4f} ± {1.96 * doubt * STEPS[2]:.4f}", *cells]


def rows() -> Iterator[list[str]]:
    def tdc(step: float) -> ttsa_rl.Agent:
        return on_sticky_chain(ttsa_rl.TDC, preset="textbook", theta_steps=step / 4, mu_steps=step)

    axes = panels(2)
    yield study("TDC's μ[1] on the sticky chain", tdc, axes[0])
    yield study("Noise that depends on θ", lambda step: Queue(theta_steps=step), axes[1])
    save(axes, "step-bias")


if __name__ == "__main__":
    publish(
        "step-bias", [f"bias at step {STEPS[2]}", "predicted", "measured", "extrapolated"], rows()
    )
