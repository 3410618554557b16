"""Figure 11.5 of Sutton and Barto (2018): TDC on Baird's counterexample."""

import ttsa_rl
from experiments.common import panels, publish, save

tdc = ttsa_rl.TDC("ttsa/Baird-v0", preset="textbook", theta_steps=0.005, mu_steps=0.05)
result = ttsa_rl.sweep(tdc, metrics=["rmspbe", "rmsve"], steps=1000, replicas=200)
published = {"rmspbe": "from 8.2 to near 0", "rmsve": "stalls near 1.9"}
axes, rows = panels(2), []
for ax, metric in zip(axes, published):
    ttsa_rl.plot(result, "curves", metric=metric, ax=ax)
    means = result.values(metric=metric).mean(axis=0)
    rows.append([metric, f"{means[0]:.2f}", f"{means[-1]:.3f}", published[metric]])
save(axes, "sutton-barto-11-5")
publish("sutton-barto-11-5", ["metric", "at the start", "after 1,000 steps", "published"], rows)
