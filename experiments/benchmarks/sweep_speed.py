"""A sweep of TDC beside the NumPy script that one would write in its place."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import ttsa_rl
from experiments.common import publish

WALK, REPLICAS, STEPS, RECORDS, ROUNDS = "ttsa/OffPolicyWalk-v0", 200, 20_000, 100, 5
SIZES = np.geomspace(0.002, 0.1, 10)
VALUES = ttsa_rl.policy_values(WALK, [0.4, 0.6], 1.0)


def swept(sizes: np.ndarray = SIZES) -> np.ndarray:
    result = ttsa_rl.sweep(
        ttsa_rl.TDC(WALK, preset="textbook", mu_steps=0.05),
        grid={"theta_steps": sizes},
        metrics={"error": lambda theta, mu: np.sum((theta - VALUES) ** 2)},
        steps=STEPS,
        replicas=REPLICAS,
        records=RECORDS,
    )
    return result.table()["mean"].reshape(len(sizes), -1)


def by_hand() -> np.ndarray:
    """All settings and replicas move together, and the settings share their samples."""
    rng, features = np.random.default_rng(0), np.eye(7)[:, 1:6].T.copy()
    theta, mu = np.zeros((2, 5, len(SIZES), REPLICAS))
    state, sizes, errors = np.full(REPLICAS, 3), SIZES[:, None], []
    for n in range(STEPS + 1):
        if n % (STEPS // RECORDS) == 0:
            errors.append(np.square(theta.T - VALUES).sum(axis=2).mean(axis=0))
        right = rng.random(REPLICAS) < 0.5
        ahead, rho = state + 2 * right - 1, np.where(right, 1.2, 0.8)
        phi, next_phi = features[:, None, state], features[:, None, ahead]
        reward = 1.0 * (ahead == 6) - (ahead == 0)
        delta = rho * (reward + np.einsum("isr,isr->sr", next_phi - phi, theta))
        guess = np.einsum("isr,isr->sr", phi, mu)
        theta += sizes * delta * phi
        theta -= sizes * rho * guess * next_phi
        mu += 0.05 * (delta - guess) * phi
        state = np.where(reward, 3, ahead)
    return np.array(errors).T


def timed(work, *arguments) -> float:
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def cold() -> float:
    with tempfile.TemporaryDirectory() as cache:
        line, env = (
            [sys.executable, "-m", __spec__.name, "once"],
            os.environ | {"TTSA_RL_CACHE": cache},
        )
        return float(subprocess.run(line, env=env, capture_output=True, check=True).stdout)


if sys.argv[1:] == ["once"]:
    print(timed(swept))
else:
    # The two draw other samples, so their curves agree only within Monte Carlo error.
    assert np.allclose(swept().mean(axis=1), by_hand().mean(axis=1), rtol=0.05)
    many = np.geomspace(SIZES[0], SIZES[-1], 100)
    rounds = [[timed(by_hand), timed(swept), timed(swept, many)] for _ in range(ROUNDS)]
    script, warm, tenfold = np.median(rounds, axis=0)
    times = {"NumPy": script, "sweep, compiled": warm, "sweep, from a cold cache": cold()}
    rows = [[name, f"{own:.2f}", f"{script / own:.2f}× NumPy's"] for name, own in times.items()]
    rows.append(["sweep, ten times the cells", f"{tenfold:.2f}", f"{tenfold / warm:.1f}× as long"])
    publish("sweep-speed", ["work", "seconds", "speed"], rows)
