"""Figure 1 of Ghiassian and others (2020): gradient TD methods on an off-policy random walk."""

import gymnasium

import ttsa_rl
from experiments.common import panels, publish, save

walks = ("tabular", "inverted", "dependent")
envs = {kind: gymnasium.make("ttsa/OffPolicyWalk-v0", features=kind) for kind in walks}
rules = ttsa_rl.TDRC, ttsa_rl.GTD2, ttsa_rl.TDC, ttsa_rl.TD
result = ttsa_rl.sweep(
    [rule(envs["tabular"], preset="textbook") for rule in rules],
    grid={"env": envs, "theta_steps": [2.0**-k for k in range(1, 8)]},
    derive={"mu_steps": lambda theta_steps: theta_steps},
    metrics="rmspbe",
    steps=3000,
    replicas=200,
)
areas, axes = result.best()["mean"].reshape(4, 3), panels(3)
for ax, walk in zip(axes, walks):
    ttsa_rl.plot(result, "curves", env=walk, ax=ax)
save(axes, "ghiassian-2020")
rows = zip(("GTD2", "TDC", "TD"), *(areas[1:] / areas[0]).round(2).T, (1.6, 1.3, 0.95))
publish("ghiassian-2020", ["area over TDRC's", *walks, "published, about"], rows)
