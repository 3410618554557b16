"""Example 6.7 of Sutton and Barto (2018): maximisation bias. Going left, to state 1, loses 0.1."""

from scipy.stats import norm

import ttsa_rl
from experiments.common import panels, publish, save
from ttsa_envs import TableEnv

gamble = [(0.01, 1, norm.ppf((k + 0.5) / 100, -0.1), True) for k in range(100)]
env = TableEnv([[[(1, 1, 0, False)], [(1, 0, 0, True)], *[[]] * 8], [gamble] * 10], start=0)


def left(theta):
    lead = theta.reshape(-1, 2, 10)[:, 0].mean(axis=0)[:2] @ [1, -1]
    return 5 + 90 * (lead > 0) + 45 * (lead == 0)


settings = {"preset": "textbook", "discount": 1, "exploration": 0.1, "theta_steps": 0.1}
agents = [rule(env, **settings) for rule in (ttsa_rl.QLearning, ttsa_rl.DoubleQLearning)]
result = ttsa_rl.sweep(agents, metrics={"% left": left}, episodes=300, replicas=5000)
ttsa_rl.plot(result, "curves", ax=(axes := panels(1))[0]).set(yscale="linear")
save(axes, "sutton-barto-6-7")
curves = {name: result.values(name).mean(axis=0) for name in ("QLearning", "DoubleQLearning")}
rows = [[name, f"{curve.max():.0f}%", f"{curve[-1]:.0f}%"] for name, curve in curves.items()]
publish("sutton-barto-6-7", ["rule", "goes left, at most", "after 300 episodes"], rows)
