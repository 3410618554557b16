"""Example 6.6 of Sutton and Barto (2018): Sarsa and Q-learning on the cliff."""

import numpy as np

import ttsa_rl
from experiments.common import panels, publish, save

settings = {"preset": "textbook", "discount": 1, "exploration": 0.1, "theta_steps": 0.5}
agents = [rule("CliffWalking-v1", **settings) for rule in (ttsa_rl.Sarsa, ttsa_rl.QLearning)]
result = ttsa_rl.sweep(agents, metrics=["return", "greedy_return"], episodes=500, replicas=100)
axes, rows = panels(1), []
ttsa_rl.plot(result, "curves", metric="return", ax=axes[0]).set(yscale="linear", ylim=(-100, 0))
save(axes, "sutton-barto-6-6")
for name in ("Sarsa", "QLearning"):
    earned = result.values(name, "return")[:, -20:].mean()
    path = -np.median(result.values(name, "greedy_return")[:, -1])
    rows.append([name, f"{earned:.1f}", f"{path:.0f}"])
publish("sutton-barto-6-6", ["rule", "return in the last 100 episodes", "median greedy path"], rows)
