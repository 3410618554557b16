"""The phase portrait of one recursion, with either block taking the larger steps."""

import numpy as np

import ttsa_rl
from experiments.common import panels, save


class Curved(ttsa_rl.Problem):
    theta0, mu0 = 0.0, 0.0

    def sample(self, rng):
        return rng.normal(0, 0.3), rng.normal(0, 0.3)

    def update(self, theta, mu, noise):
        return np.tanh(2 * mu) - theta + noise[0], 1 - theta - mu + noise[1]


large, small = (0.8, 0.55, 100), (0.25, 0.9, 100)
starts, axes = [(2, -2), (-2, -1), (-2, 2.5), (2, 2)], panels(2)
for ax, name, steps in zip(axes, "θμ", [(large, small), (small, large)]):
    problem = Curved(theta_steps=steps[0], mu_steps=steps[1])
    ttsa_rl.plot(problem, "phase", starts=starts, steps=1_000_000, ax=ax)
    ax.set_title(f"{name} takes the larger steps", loc="left")
save(axes, "paper-phase")
