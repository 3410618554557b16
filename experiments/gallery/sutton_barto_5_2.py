"""Figure 5.2 of Sutton and Barto (2018): the optimal policy and values for Blackjack."""

import ttsa_rl
from experiments.common import panels, save

means = {"preset": "textbook", "discount": 1, "theta_steps": (1, 1), "per_visit": True}
agent = ttsa_rl.QLearning("Blackjack-v1", exploration=1, **means)
result, axes = ttsa_rl.train(agent, 5_000_000), panels(2, rows=2)
for row, ace, words in zip(axes.reshape(2, 2), (1, 0), ("A usable ace", "No usable ace")):
    for ax, column, what in zip(row, ("action", "value"), ("0 sticks, 1 hits", "values")):
        ttsa_rl.plot(result, "policy", column=column, part=ace, ax=ax)
        ax.set(xlabel="dealer's card", ylabel="player's sum", ylim=(10.5, 21.5))
        ax.set_title(f"{words}: {what}", loc="left")
save(axes, "sutton-barto-5-2")
