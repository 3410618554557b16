"""Section 3.1: with steps 1/n, the gain -H⁻¹ is efficient in every direction, and no number is."""

import numpy as np

import ttsa_rl
from experiments.common import panels, publish, save

Q = [[-1, 0, 0.5], [0, -0.2, 0], [-1, 0, -1]]
problem = ttsa_rl.LinearProblem(Q, np.eye(3), 2, theta_steps=(1, 1, 10), mu_steps=(2, 0.55, 10))
model, axes, rows = problem.linearization(), panels(2), []
gains = {"the gain 2/3": 2 / 3, "the gain 5": 5, "the gain −H⁻¹": model.optimal_gain("theta")}
for name, gain in gains.items():
    history = ttsa_rl.Run(problem, replicas=1000, theta_gain=gain).advance(100_000).history
    scaled = history.steps[:, None] * np.mean(history.theta**2, axis=1)
    ratios = scaled / np.diag(model.averaged_covariance())[:2]
    for k, ax in enumerate(axes):
        ax.loglog(history.steps[10:], ratios[10:, k], "k:" if np.ndim(gain) else "-", label=name)
        ax.set(xlabel="steps", ylabel=f"mean square error of θ[{k}] / efficient")
    rows.append([name, *(f"{ratio:.3g}" for ratio in ratios[-1])])
axes[0].legend(frameon=False)
save(axes, "paper-gains")
publish("paper-gains", ["error over the efficient one, with", "θ[0]", "θ[1]"], rows)
