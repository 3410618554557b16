"""Theorem 1: each block's mean square error falls as its own step size does."""

import ttsa_rl
from experiments.common import panels, save

axes = panels(2)
for ax, (b, a) in zip(axes, [(0.9, 0.6), (0.6, 0.9)]):
    problem = ttsa_rl.NonlinearProblem(theta_steps=(2, b, 20), mu_steps=(2, a, 20))
    ttsa_rl.plot(ttsa_rl.verify(problem, steps=100_000, replicas=500), "errors", ax=ax)
    ax.set_title(f"θ's exponent is {b}, and μ's {a}", loc="left")
save(axes, "paper-rates")
