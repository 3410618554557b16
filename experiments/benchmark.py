"""Our speed beside the peers', as ratios within one run. Needs the `peers` extra."""

import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np

import peers
import ttsa_rl
from common import command, publish

REPLICAS, STEPS = 256, 500_000
SETTINGS: dict[str, Any] = {
    "discount": 0.9,
    "temperature": 0.5,
    "exploration": 0,
    "theta0": 0,
    "theta_steps": (1, 0.6, 1000),
    "mu_steps": (1, 0.8, 1000),
    "mu_gain": 1,
    "per_visit": False,
    "burn_in": 0,
}
# Linux only. getrusage would report this process's peak, which a child inherits.
PEAK_MEMORY = """
import ttsa_rl
{}
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024)
"""


class Mine(ttsa_rl.Agent):
    """The built-in rule, as a user would write it."""

    def update(self, theta: Any, mu: Any, step: ttsa_rl.Step) -> Any:
        target = step.reward - self.temperature * step.kl + self.discount * (step.next_phi @ theta)
        surprise = target - step.phi @ theta
        return step.rho * surprise * step.phi, surprise * step.score


def timed(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def in_turn(*works: Callable[[], object], rounds: int = 3) -> Any:
    """Median seconds of each. Taking turns spreads the machine's slow spells over all of them."""
    return np.median([[timed(work) for work in works] for _ in range(rounds)], axis=0)


def ours(
    algorithm: Any = ttsa_rl.ActorCritic,
    env: str = "FrozenLake-v1",
    replicas: int = REPLICAS,
    steps: int = STEPS,
    workers: int = 2,
) -> Callable[[], Any]:
    agent = algorithm(env, **SETTINGS)
    ttsa_rl.Run(agent).advance(1)
    return lambda: ttsa_rl.Run(agent, replicas=replicas).advance(steps, workers=workers)


def against_jax() -> Iterator[list[str]]:
    short = STEPS // 5
    variants = [peers.jax_actor_critic(REPLICAS, short, *how) for how in ((2, 1), (2, 4), (1, 1))]
    seconds, *theirs = in_turn(ours(), *variants)
    rate, best = REPLICAS * STEPS / seconds, REPLICAS * short / min(theirs)
    # The same update must give the same answer.
    mine, other = ours(steps=short)().theta_average[:, 14], variants[0]()[:, 14, 0]
    if abs(mine.mean() - other.mean()) > 5 * np.sqrt((mine.var() + other.var()) / REPLICAS):
        raise SystemExit("The JAX version learns other values than ours.")
    figure = f"{rate / best:.1f}× ({rate / 1e6:.0f}M against {best / 1e6:.1f}M steps a second)"
    yield ["FrozenLake, against the best JAX version", figure, "at least 5×"]
    single = REPLICAS * short / theirs[-1]
    yield ["the same, against JAX on one device", f"{rate / single:.1f}× ({single / 1e6:.1f}M)", ""]


def against_ourselves() -> Iterator[list[str]]:
    base, subclass, alone = in_turn(ours(), ours(Mine), ours(workers=1))
    yield [
        "a user's subclass, against the built-in rule",
        f"{base / subclass:.2f}×",
        "at least 0.9×",
    ]
    yield ["two threads, against one", f"{alone / base:.2f}×", "at least 1.8×"]
    lake, taxi = in_turn(ours(), ours(env="Taxi-v4"))
    yield ["a step's cost on Taxi, against FrozenLake", f"{taxi / lake:.2f}×", "at most 2×"]
    base, longer, wider = in_turn(
        ours(steps=100_000), ours(steps=10**6), ours(replicas=2560, steps=100_000)
    )
    yield ["time for 10× the steps", f"{longer / base:.1f}×", "at most 11×"]
    yield ["time for 10× the replicas", f"{wider / base:.1f}×", "at most 11×"]


def live() -> Iterator[list[str]]:
    steps, env = 100_000, gymnasium.make("CartPole-v1")
    agent = ttsa_rl.ActorCritic(env).learn(1)

    def bare() -> None:
        # A hand-made controller, so that episodes are long and resets as rare as a learner's.
        x = env.reset(seed=0)[0]
        for _ in range(steps):
            x, _, terminated, truncated, _ = env.step(int(x[2] + x[3] > 0))
            if terminated or truncated:
                x = env.reset()[0]

    loop, training = in_turn(bare, lambda: ttsa_rl.Run(agent).advance(steps))
    yield [
        "live CartPole training, against the bare loop",
        f"{loop / training:.2f}×",
        "at least 0.5×",
    ]

    agents = [ttsa_rl.ActorCritic(env, seed=seed) for seed in range(3)]
    mine = np.median([peers.seconds_to_solve(a.learn, a.predict, 30) for a in agents])
    theirs = {
        name: np.median([peers.baselines_seconds(name, seed, 30) for seed in range(3)])
        for name in ("A2C", "PPO")
    }
    times = ", ".join(f"{name} {seconds:.1f} s" for name, seconds in theirs.items())
    figure = f"{min(theirs.values()) / mine:.1f}× sooner ({mine:.2f} s; {times})"
    yield ["CartPole's 475, against Stable-Baselines3", figure, "at least 5×"]


def overheads() -> Iterator[list[str]]:
    def peak(code: str) -> str:
        output = subprocess.check_output([sys.executable, "-c", PEAK_MEMORY.format(code)])
        return f"{float(output):.0f} MB"

    learn = "ttsa_rl.ActorCritic('FrozenLake-v1', replicas=256).learn({})"
    peak(learn.format(1))
    yield [
        "peak memory, 10⁵ steps and 10⁶",
        ", ".join(peak(learn.format(n)) for n in (1e5, 1e6)),
        "flat",
    ]
    runs = "ttsa_rl.train('Taxi-v4')", "ttsa_rl.verify('FrozenLake-v1')"
    yield [
        "peak memory, training Taxi and verifying FrozenLake",
        ", ".join(map(peak, runs)),
        "under 1 GB",
    ]
    line = [sys.executable, "-m", "ttsa_rl", "--help"]
    yield ["`--help`", f"{in_turn(lambda: subprocess.check_output(line))[0]:.2f} s", "under 0.5 s"]
    first_step = [
        sys.executable,
        "-c",
        "import ttsa_rl; ttsa_rl.ActorCritic('FrozenLake-v1').learn(1)",
    ]
    start_up = in_turn(lambda: subprocess.check_output(first_step))[0]
    whole = min(command("train", "FrozenLake-v1", "--steps", 1)[1] for _ in range(3))
    figure = f"{start_up:.1f} s ({whole:.1f} s for `train --steps 1`, report included)"
    yield ["a second run's start-up", figure, "under 3 s"]


if __name__ == "__main__":
    print(platform.platform(), platform.processor())
    parts = against_jax(), against_ourselves(), live(), overheads()
    publish("benchmark", ["work", "measured", "target"], (row for part in parts for row in part))
