"""Example 6.2 of Sutton and Barto (2018): TD and constant-α Monte Carlo on a random walk."""

import ttsa_rl
from experiments.common import panels, publish, save

steps = {ttsa_rl.TD: [0.05, 0.1, 0.15], ttsa_rl.MonteCarlo: [0.01, 0.02, 0.03, 0.04]}
agents = {
    f"{rule.__name__}, α = {step}": rule(
        "ttsa/RandomWalk-v0", preset="textbook", theta0=0.5, theta_steps=step
    )
    for rule in steps
    for step in steps[rule]
}
result = ttsa_rl.sweep(agents, metrics="value_error", episodes=100, replicas=1000)
axes = panels(1)
ttsa_rl.plot(result, "curves", ax=axes[0]).set(yscale="linear", ylim=(0, 0.25))
save(axes, "sutton-barto-6-2")
published = 0.037, 0.05, 0.068, *["0.085 to 0.11"] * 4
rows = zip(agents, (f"{result.values(name)[:, -1].mean():.3f}" for name in agents), published)
publish("sutton-barto-6-2", ["method", "error after 100 episodes", "published, about"], rows)
