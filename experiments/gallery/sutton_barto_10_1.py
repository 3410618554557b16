"""Figure 10.1 of Sutton and Barto (2018): the mountain car's values, as Sarsa learns them."""

import gymnasium

import ttsa_rl
from experiments.common import panels, save

env, axes = gymnasium.make("MountainCar-v0", max_episode_steps=-1), panels(2, rows=2)
settings = {"preset": "textbook", "discount": 1, "exploration": 0, "theta_steps": 0.3 / 8}
agent = ttsa_rl.Sarsa(env, features=ttsa_rl.TileCoding(tilings=8, bins=8), **settings)
for ax, steps in zip(axes, (428, 10_000, 40_000, 1_000_000)):
    ttsa_rl.plot(ttsa_rl.train(agent, steps - agent.run.steps), "policy", column="value", ax=ax)
    ax.set(xlabel="position", ylabel="velocity")
    ax.set_title(f"After {steps:,} steps", loc="left")
save(axes, "sutton-barto-10-1")
