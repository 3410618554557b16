"""(A3)(ii): steps β₀/n reach the rate 1/n only if β₀ is above 1/(2Λ(H)), which here is 1/2."""

import numpy as np

import ttsa_rl
from experiments.common import panels, save

problem = ttsa_rl.LinearProblem([[-0.5, 0.5], [-1, -1]], np.eye(2), 1, mu_steps=(1, 0.55))
axes, scales, ends = panels(2), np.array([0.25, 0.35, 0.5, 0.7, 1, 1.5, 2.2, 3]), []
for scale in scales:
    history = ttsa_rl.Run(problem, replicas=1000, theta_steps=(scale, 1, 3)).advance(10**5).history
    scaled = history.steps * np.mean(history.theta[..., 0] ** 2, axis=1)
    ends.append(scaled[-1])
    if scale in (0.25, 0.5, 1, 3):
        axes[0].loglog(history.steps, scaled, label=f"β₀ = {scale:g}")
above, model = np.linspace(0.51, 3, 200), problem.linearization()
limits = [scale * model.iterate_covariance((scale, 1), (1, 0.55))[0].item() for scale in above]
axes[1].semilogy(scales, ends, "o", label="measured at 100,000 steps")
axes[1].plot(above, limits, "k--", label="Theorem 1")
for ax, along in zip(axes, ("steps", "β₀")):
    ax.set(xlabel=along, ylabel="n × mean square error of θ")
    ax.legend(frameon=False)
save(axes, "paper-threshold")
