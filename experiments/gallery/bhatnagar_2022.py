"""Actor-critic against critic-actor, with steps that drop after every 100 visits."""

import gymnasium
import numpy as np

import ttsa_rl
from experiments.common import panels, save

cells = np.eye(400).reshape(400, 20, 20)
ways = np.array([np.roll(cells, k, axis).reshape(400, 400) for k in (1, -1) for axis in (1, 2)])
P = 0.9 * ways + 0.1 / 3 * (ways.sum(axis=0) - ways)
R = np.broadcast_to(100.0 * (np.random.default_rng(0).permutation(400) < 40), P.shape)
env = gymnasium.make("ttsa/Arrays-v0", P=P, R=R)
same = {"preset": "textbook", "discount": 0.9, "sampling": "independent", "per_visit": True}
same |= {"exploration": 0.5, "theta_gain": 0.6}  # ρ is up to 1.6, and the first steps are 1
for ax, pair in zip(axes := panels(2), [(0.55, 1), (0.75, 0.95)]):
    large, small = (lambda visits, a=a: (visits // 100 + 1) ** -a for a in pair)
    agents = {
        name: ttsa_rl.ActorCritic(env, theta_steps=b, mu_steps=c, **same)
        for name, b, c in [("actor-critic", large, small), ("critic-actor", small, large)]
    }
    result = ttsa_rl.sweep(agents, metrics="value_error", steps=10**7, replicas=30, spacing="log")
    ttsa_rl.plot(result, "curves", ax=ax).set_xlim(1e3, 1e7)
    ax.set_title(f"Exponents {pair[0]} and {pair[1]}", loc="left")
save(axes, "bhatnagar-2022")
