"""Two published findings about asymptotic covariances, each measured and drawn."""

import gymnasium
import numpy as np

import ttsa_rl
from experiments.common import on_sticky_chain, panels, publish, save

REPLICAS = 1000


def mean_and_reach(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the replicas, which lie along the last axis, with a 95% half-width."""
    return squares.mean(axis=-1), 1.96 * squares.std(axis=-1) / np.sqrt(squares.shape[-1])


def row(name: str, squares: np.ndarray, limit: float) -> list[str]:
    mean, reach = mean_and_reach(squares / limit)
    return [name, f"{limit:.4g}", f"{mean:.2f} ± {reach:.2f}"]


def gtd2_and_tdc() -> list[list[str]]:
    """Hu, Doshi and Eun (2024): under Markov noise, their θ has the same limiting covariance."""
    steps = ttsa_rl.PowerSchedule(20, 0.9, 3000), ttsa_rl.PowerSchedule(1, 0.51, 1000)
    axes, rows = panels(2), []
    for seed, algorithm in enumerate([ttsa_rl.GTD2, ttsa_rl.TDC]):
        agent, name = on_sticky_chain(algorithm), algorithm.__name__
        settings = {"theta_steps": steps[0], "mu_steps": steps[1], "theta_gain": 1, "mu_gain": 1}
        history = ttsa_rl.Run(agent, replicas=REPLICAS, seed=seed, **settings).advance(2e6).history
        late, limit = history.steps >= 1000, agent.linearization().iterate_covariance(*steps)[0]
        n = history.steps[late]
        scaled = (history.theta[late] - agent.solution()[0]) / np.sqrt(steps[0](n))[:, None, None]
        squares = np.sum(scaled**2, axis=-1)
        axes[0].errorbar(n, *mean_and_reach(squares), fmt="o", ms=3, label=name)
        axes[0].axhline(np.trace(limit), ls=["--", ":"][seed], c="black", label=f"{name}'s limit")
        axes[1].plot(*scaled[-1].T, ".", ms=3, alpha=0.5)
        rows.append(
            row(f"{name}: mean square error of θ, over its step", squares[-1], np.trace(limit))
        )
    turn = np.linspace(0, 2 * np.pi, 200)
    ellipse = np.linalg.cholesky(limit) @ [np.cos(turn), np.sin(turn)] * np.sqrt(-2 * np.log(0.05))
    axes[1].plot(*ellipse, c="black")
    axes[0].set(xscale="log", yscale="log", xlabel="steps", ylabel="mean square error / step")
    axes[1].set(xlabel="θ[0]'s error / √step", ylabel="θ[1]'s", title="The limit's 95% ellipse")
    axes[0].legend(frameon=False)
    save(axes, "gtd2-and-tdc")
    return rows


def efficient_covariance(env: gymnasium.Env, discount: float) -> tuple[np.ndarray, np.ndarray]:
    """Q*, and (I - γ P*)⁻¹ Var(Z) (I - γ P*)⁻ᵀ for one draw of each pair, by NumPy alone."""
    table = env.unwrapped.P
    pairs = [np.array(table[s][a]).T for s in table for a in table[s]]
    q = np.zeros((len(table), len(table[0])))
    for _ in range(200):
        targets = [r + discount * q.max(axis=1)[to.astype(int)] for _, to, r, _ in pairs]
        q = np.reshape([p @ z for (p, *_), z in zip(pairs, targets)], q.shape)
    noise = [p @ (z - mean) ** 2 for (p, *_), z, mean in zip(pairs, targets, q.ravel())]
    best = np.arange(len(q)) * q.shape[1] + q.argmax(axis=1)
    onward = [np.bincount(best[to.astype(int)], p, q.size) for p, to, *_ in pairs]
    future = np.linalg.inv(np.eye(q.size) - discount * np.array(onward))
    return q.ravel(), future * noise @ future.T


def averaged_q_learning() -> list[list[str]]:
    """Li, Yang, Liang, Zhang and Jordan (2023): the average reaches the efficiency bound."""
    env = gymnasium.make("ttsa/Garnet-v0")
    agent = ttsa_rl.QLearning(env, sampling="independent", exploration=1, theta0=0)
    q, bound = efficient_covariance(env, agent.discount)
    run = ttsa_rl.Run(agent, replicas=REPLICAS, theta_steps=(1, 0.7, 0), burn_in=2000).advance(2e6)
    history, axes, rows = run.history, panels(2), []
    late = history.steps >= 4000
    n = history.steps[late]
    # They draw every pair in each round. Here a round's worth of samples takes as many steps.
    for name, path, used in (
        ("iterate", history.theta, n),
        ("average", history.theta_average, n - 2000),
    ):
        scaled = (path[late] - q) * np.sqrt(used / len(q))[:, None, None]
        squares = np.sum(scaled**2, axis=-1)
        axes[0].errorbar(n, *mean_and_reach(squares), fmt="o", ms=3, label=f"the {name}")
        rows.append(
            row(f"Q-learning's {name}: the same, times the rounds", squares[-1], np.trace(bound))
        )
    axes[0].axhline(np.trace(bound), ls="--", c="black", label="the efficiency bound")
    axes[0].set(xscale="log", yscale="log", xlabel="steps", ylabel="mean square error × rounds")
    axes[0].legend(frameon=False)
    axes[1].axline((0, 0), slope=1, c="black", lw=1)
    axes[1].plot(bound.ravel(), np.cov(scaled[-1].T).ravel(), ".", c="C1")
    axes[1].set(
        xlabel="the bound", ylabel="measured", title="Each entry of the average's covariance"
    )
    save(axes, "averaged-q-learning")
    return rows


if __name__ == "__main__":
    publish(
        "findings", ["figure", "limit", "measured / limit"], gtd2_and_tdc() + averaged_q_learning()
    )
