"""Three time scales: each block's mean square error falls as its own step size does."""

import numpy as np

import ttsa_rl
from experiments.common import panels, save


class Chained(ttsa_rl.Problem):
    theta0, mu0, price0 = 0.0, 0.0, 0.0
    theta_steps, mu_steps, price_steps = (2, 0.55, 10), (1, 0.75, 10), (2, 0.95, 10)

    def sample(self, rng):
        return rng.normal(), rng.normal(), rng.normal()

    def update(self, theta, mu, price, noise):
        return mu - theta + noise[0], price - theta + noise[1], 1 - np.exp(mu - 1) + noise[2]


result = ttsa_rl.verify(Chained(), steps=1_000_000, replicas=1000)
ax = ttsa_rl.plot(result, "errors", ax=panels(1)[0])
slopes = [f"{own.measured:.2f} ({own.limit:g})" for own in result.checks[3:6]]
ax.set_title(f"Slopes, and the theory's\n{', '.join(slopes)}", loc="left", fontsize=11)
save([ax], "three-rates")
