"""How fast each block's mean square error falls, over a grid of both exponents."""

from itertools import product
from typing import Any

import numpy as np

import ttsa_rl
from experiments.common import panels, publish, save

EXPONENTS = (0.55, 0.65, 0.75, 0.85, 0.95)


def slopes(exponents: tuple[float, float]) -> list[Any]:
    theta_steps, mu_steps = ((2, exponent, 20) for exponent in exponents)
    problem = ttsa_rl.NonlinearProblem(theta_steps=theta_steps, mu_steps=mu_steps)
    checks = ttsa_rl.verify(problem, steps=100_000, replicas=1000).checks
    return [next(c for c in checks if c.name == f"{block} slope") for block in "θμ"]


if __name__ == "__main__":
    grid = {pair: slopes(pair) for pair in product(EXPONENTS, repeat=2)}
    axes, rows = panels(2), []
    for block, (ax, own, other) in enumerate(zip(axes, "θμ", "μθ")):
        ax.plot([0.5, 1], [0.5, 1], "k--", label="Theorem 1")
        for place, exponent in enumerate(EXPONENTS):
            line = [found[block] for pair, found in grid.items() if pair[1 - block] == exponent]
            rates, margins = [-c.measured for c in line], [(c.high - c.low) / 2 for c in line]
            aside = np.array(EXPONENTS) + 0.006 * (place - 2)
            ax.errorbar(aside, rates, margins, fmt=".", label=f"{other}'s exponent {exponent}")
        ax.set(xlabel=f"{own}'s exponent", ylabel=f"measured rate of {own}'s mean square error")
        ax.legend(fontsize=8)
        gaps = [abs(found[block].measured + pair[block]) for pair, found in grid.items()]
        rows.append([own, f"{np.median(gaps):.3f}", f"{max(gaps):.3f}"])
    save(axes, "rates")
    publish("rates", ["distance from Theorem 1's rate", "median", "largest"], rows)
