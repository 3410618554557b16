"""Theorem 2: whatever the steps, both averages reach the same efficient error."""

import ttsa_rl
from experiments.common import panels, save

contenders = {
    f"exponents {b} and {a}": ttsa_rl.NonlinearProblem(
        theta_steps=(1, b, 20), mu_steps=(1, a, 20), burn_in=0.5
    )
    for b, a in [(0.8, 0.6), (0.6, 0.8), (0.7, 0.65)]
}
result, axes = ttsa_rl.compare(contenders, steps=100_000, replicas=500), panels(2)
for ax, kind in zip(axes, ("iterates", "averages")):
    ttsa_rl.plot(result, kind, block="theta", ax=ax)
axes[1].sharey(axes[0])
save(axes, "paper-averaging")
