"""Figure 5.1 of Sutton and Barto (2018): the values of sticking on 20 or 21, by Monte Carlo."""

import ttsa_rl
from experiments.common import panels, save

means = {"preset": "textbook", "discount": 1, "theta_steps": (1, 1), "per_visit": True}
agent = ttsa_rl.MonteCarlo("Blackjack-v1", policy=lambda state: int(state[0] < 20), **means)
axes = panels(2, rows=2)
for column, (steps, episodes) in enumerate([(17_000, "10,000"), (800_000, "500,000")]):
    result = ttsa_rl.train(agent, steps)
    for ax, ace, words in zip(axes[column::2], (1, 0), ("A usable ace", "No usable ace")):
        ttsa_rl.plot(result, "policy", part=ace, ax=ax)
        ax.set(xlabel="dealer's card", ylabel="player's sum", ylim=(11.5, 21.5))
        ax.set_title(f"{words}, about {episodes} episodes", loc="left")
save(axes, "sutton-barto-5-1")
