"""Textbook answers, by exact solution and by learning."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are

import ttsa_rl
from experiments.common import publish


def shown(values: Any, digits: int) -> str:
    return " ".join(f"{round(value, digits) + 0:.{digits}f}" for value in np.ravel(values))


def solution(agent: ttsa_rl.Agent) -> Any:
    return agent.solution()


def on_baird(algorithm: type[ttsa_rl.Agent]) -> str:
    try:
        agent = algorithm("ttsa/Baird-v0").learn()
    except ttsa_rl.DivergenceError:
        return f"{algorithm.__name__} diverges"
    largest = max(abs(agent.value(s)) for s in range(7))
    return f"{algorithm.__name__}'s values stay within {largest:.1f}"


def rows() -> Iterator[list[str]]:
    grid = "ttsa/Gridworld-v0"
    for name, book, exact, agent in [
        (
            "random",
            "3.3 8.8 4.4 5.3 1.5",
            ttsa_rl.policy_values(grid, "uniform", 0.9),
            ttsa_rl.TDC(grid),
        ),
        (
            "optimal",
            "22.0 24.4 22.0 19.4 17.5",
            ttsa_rl.optimal_values(grid, 0.9),
            ttsa_rl.ActorCritic(grid),
        ),
    ]:
        learnt = agent.learn().run.theta_average[0, :5]
        yield [f"gridworld's top row, {name}", book, shown(exact[:5], 2), shown(learnt, 2)]

    corridor = ttsa_rl.ActorCritic("ttsa/ShortCorridor-v0").learn()
    theta, mu = solution(corridor)
    # With two actions the logits are ±μ/√2.
    exact = [1 / (1 + np.exp(np.sqrt(2) * mu[0])), theta[0]]
    learnt = [corridor.probabilities(0)[1], corridor.value(0)]
    yield ["short corridor: p(right), value", "0.5858 -11.6569", shown(exact, 4), shown(learnt, 4)]

    for name, env, book in [
        ("random walk", "ttsa/RandomWalk-v0", "1/6 ... 5/6"),
        ("Boyan's weights", "ttsa/Boyan-v0", "-24 -16 -8 0"),
    ]:
        agent = ttsa_rl.TDC(env).learn()
        yield [name, book, shown(solution(agent)[0], 3), shown(agent.run.theta_average, 3)]

    star: Any = ttsa_rl.TD("ttsa/Baird-v0").linearization()
    growth = np.linalg.eigvals(star.Q).real.max()
    outcomes = "; ".join(map(on_baird, (ttsa_rl.TD, ttsa_rl.GTD2, ttsa_rl.TDC)))
    yield [
        "Baird's star",
        "TD diverges; GTD2 and TDC do not",
        f"TD's Q has the eigenvalue {growth:+.3f}",
        outcomes,
    ]

    a, b, q, r, discount = 0.8, 0.5, 1.0, 0.5, 0.9
    cost = solve_discrete_are(a * np.sqrt(discount), b * np.sqrt(discount), q, r).item()
    gain = discount * a * b * cost / (r + discount * b * b * cost)
    learnt = -ttsa_rl.ActorCritic("ttsa/LQR-v0").learn(10**6).predict([1.0])
    yield ["the regulator's gain", "Riccati's equation", shown(gain, 4), shown(learnt, 4)]


if __name__ == "__main__":
    publish("published", ["case", "published", "exact", "learnt"], rows())
