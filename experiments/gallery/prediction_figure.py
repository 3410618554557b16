"""An actor-critic's curves, predicted and measured, and how long predictions take."""

import time

import gymnasium
import numpy as np

import ttsa_rl
from experiments.common import panels, publish, save

TIED = {"mu_steps": lambda theta_steps: theta_steps}
SIZES = [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8]


def seconds(agent: ttsa_rl.Agent, metric: str) -> str:
    call = {"derive": TIED, "metrics": metric, "steps": 3000, "replicas": 0, "predict": True}
    ttsa_rl.sweep(agent, grid={"theta_steps": [0.01]}, **call | {"records": 200})
    began = time.perf_counter()
    table = ttsa_rl.sweep(agent, grid={"theta_steps": SIZES}, **call).table()
    assert not np.isnan(table["predicted"].reshape(len(SIZES), -1)[:5]).any()
    return f"{time.perf_counter() - began:.1f}"


agent = ttsa_rl.ActorCritic("ttsa/Garnet-v0", preset="textbook")
call = {"derive": TIED, "metrics": "value_error", "steps": 3000, "replicas": 1000, "predict": True}
axes = panels(2)
ttsa_rl.plot(ttsa_rl.sweep(agent, grid={"theta_steps": SIZES[1::2][:3]}, **call), ax=axes[0])
ttsa_rl.plot(ttsa_rl.sweep(agent, grid={"theta_steps": SIZES}, **call), "sensitivity", ax=axes[1])
save(axes, "prediction")

env = gymnasium.make("ttsa/Garnet-v0", n_states=20)
features = np.random.default_rng(0).normal(size=(20, 10)) / np.sqrt(10)
usual = {"preset": "textbook", "features": features}
timed = {
    "TD, 10 weights": (ttsa_rl.TD(env, **usual), "rmspbe"),
    "TDC, 10 weights in each block": (ttsa_rl.TDC(env, **usual), "rmspbe"),
    "actor-critic, 4 and 6 weights": (
        ttsa_rl.ActorCritic(
            env, preset="textbook", features=features[:, :4], actor_features=features[:, :3]
        ),
        "value_error",
    ),
}
publish(
    "prediction-speed", ["on 20 states", "seconds"], ([k, seconds(*v)] for k, v in timed.items())
)
