"""Figure 13.2 of Sutton and Barto (2018): REINFORCE on the short corridor."""

import numpy as np

import ttsa_rl
from experiments.common import panels, publish, save

# All three states share one baseline. The policy begins by going left 95% of the time.
settings = {"preset": "textbook", "features": np.ones((3, 1)), "mu0": np.log(19) / np.sqrt(2)}
agents = {
    label: ttsa_rl.Reinforce(
        "ttsa/ShortCorridor-v0", baseline=baseline, theta_steps=2**-6, mu_steps=step, **settings
    )
    for label, baseline, step in [("with a baseline", True, 2**-9), ("without", False, 2**-13)]
}
result = ttsa_rl.sweep(agents, metrics="return", episodes=1000, replicas=100)
axes = panels(1)
ttsa_rl.plot(result, "curves", ax=axes[0]).axhline(-11.66, color="grey", linestyle="--")
save(axes, "sutton-barto-13-2")
rows = [[name, *result.values(name).mean(axis=0)[[1, 10, 20, 100]].round(1)] for name in agents]
publish("sutton-barto-13-2", ["return at episode", "10", "100", "200", "1,000"], rows)
