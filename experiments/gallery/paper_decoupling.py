"""Theorem 1: the two blocks' errors become independent, though their noise is nearly the same."""

import ttsa_rl
from experiments.common import panels, save

steps = {"theta_steps": (1, 0.95, 3), "mu_steps": (1, 0.55, 3), "theta0": 0, "mu0": 0}
problem = ttsa_rl.LinearProblem([[-1, 0], [0, -1]], [[1, 0.9], [0.9, 1]], 1, **steps)
early, late = (ttsa_rl.verify(problem, steps=n, replicas=1500) for n in (100, 100_000))
axes = panels(3)
ttsa_rl.plot(late, "correlation", ax=axes[0])
for ax, result in zip(axes[1:], (early, late)):
    ttsa_rl.plot(result, "cloud", ax=ax).set_title(f"After {result.steps:,} steps", loc="left")
save(axes, "paper-decoupling")
