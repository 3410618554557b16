"""Predictions where they are hard: a second basin, a saturating softmax, and slow mixing.

An argument gives the first problem's seed. The guards were tuned on seeds below 1,000.
"""

import sys
import warnings

import gymnasium
import numpy as np

import ttsa_rl
from experiments.common import publish

PROBLEMS, RECORDS, REPLICAS = 8, 10, 20_000
CALL = {"records": RECORDS, "predict": True, "workers": 1}


class Wells(ttsa_rl.Problem):
    """A tilted double well along one direction, and a plain bowl across it."""

    def __init__(self, along, tilt, **settings):
        super().__init__(theta0=along, **settings)
        self.along, self.across, self.tilt = along, along[::-1] * [-1, 1], tilt

    def sample(self, rng):
        return rng.standard_normal(2)

    def update(self, theta, sample):
        x, y = theta @ self.along, theta @ self.across
        return (x - x**3 + self.tilt) * self.along - y * self.across + sample


def second_basin(rng):
    """The truth is the law of x, carried on a grid. So it has escapes too rare to simulate."""
    angle, tilt = rng.uniform(0, np.pi), rng.uniform(-0.2, 0.2)
    along, length = np.array([np.cos(angle), np.sin(angle)]), int(10 ** rng.uniform(2, 5))
    x = np.linspace(-2, 2, 641)
    metrics = {"x": lambda theta: theta @ along, "error": lambda theta: (theta @ along - 1) ** 2}
    for step in np.geomspace(0.01, 0.1, 4) * rng.uniform(0.7, 1.4):
        moves = np.exp(-0.5 * ((x - (x + step * (x - x**3 + tilt))[:, None]) / step) ** 2)
        moves[moves < 1e-30] = 0
        leap = np.linalg.matrix_power(moves / moves.sum(axis=1, keepdims=True), length)
        laws = [1.0 * np.isclose(x, 1)]
        for _ in range(RECORDS):
            laws.append(laws[-1] @ leap)
        problem, steps = Wells(along, tilt, theta_steps=step), RECORDS * length
        table = ttsa_rl.sweep(problem, metrics=metrics, steps=steps, replicas=0, **CALL).table()
        yield table | {"mean": np.append(laws @ x, laws @ (x - 1) ** 2)}


def bandit(rng, **settings):
    """Each arm pays 0 or 1, less the best arm's mean. So minus a return is its regret."""
    means = rng.uniform(0.3, 0.95, int(rng.integers(2, 5)))
    P = np.tile(np.column_stack([1 - means, means, 0 * means])[:, None], (1, 3, 1))
    R = np.broadcast_to(np.array([0, 1, 0]) - means.max(), P.shape)
    env = gymnasium.make("ttsa/Arrays-v0", P=P, R=R, terminal=[0, 1], start=2)
    return ttsa_rl.ActorCritic(env, preset="textbook", theta_steps=0.1, **settings)


def saturating_softmax(rng):
    grid = {"mu_steps": np.geomspace(0.05, 1.5, 4) * rng.uniform(0.7, 1.4)}
    call = {"grid": grid, "metrics": "policy_return", "steps": int(rng.integers(500, 2000))}
    yield ttsa_rl.sweep(bandit(rng), replicas=REPLICAS, **call, **CALL).table()


def slow_mixing(rng):
    states, leaving = int(rng.integers(3, 6)), 10 ** rng.uniform(-2.7, -1)
    P = (1 - leaving) * np.eye(states) + leaving * rng.dirichlet(np.ones(states), (2, states))
    env = gymnasium.make("ttsa/Arrays-v0", P=P, R=rng.normal(size=(states, 2)))
    usual = {"preset": "textbook", "discount": rng.uniform(0.3, 0.9)}
    if rng.random() < 0.5:
        agent, metrics = ttsa_rl.ActorCritic(env, **usual), ["value_error"]
    else:
        agent = ttsa_rl.TDC(env, features=rng.normal(size=(states, 2)) / np.sqrt(2), **usual)
        metrics = ["rmspbe", "rmspbe_average"]
    grid = {"theta_steps": np.geomspace(0.001, 0.1, 4) * rng.uniform(0.7, 1.4)}
    call = {"grid": grid, "derive": {"mu_steps": lambda theta_steps: theta_steps / 2}}
    call |= {"metrics": metrics, "steps": 3000, "replicas": REPLICAS // 4}
    yield ttsa_rl.sweep(agent, **call, **CALL).table()


def counted(table):
    """The points, those not flagged, those of them within 10%, and the flagged ones within 10%."""
    later = table["step"] > 0
    near = np.abs(table["predicted"] - table["mean"]) <= 0.1 * np.abs(table["mean"])
    trusted = np.isin(table["prediction"], ("exact", "approximate"))
    return np.sum(later & np.array([later, trusted, trusted & near, ~trusted & near]), axis=1)


def rows(first):
    totals = {}
    for kind in second_basin, saturating_softmax, slow_mixing:
        rngs = map(np.random.default_rng, range(first, first + PROBLEMS))
        name = kind.__name__.replace("_", " ")
        totals[name] = sum(counted(table) for rng in rngs for table in kind(rng))
    for name, (points, trusted, right, needless) in (
        totals | {"all": sum(totals.values())}
    ).items():
        shares = (points - trusted, points), (right, trusted), (needless, points - trusted)
        yield [name, *(f"{a:,} of {b:,} ({a / max(b, 1):.1%})" for a, b in shares)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["problems", "points flagged", "unflagged within 10%", "flagged, yet within 10%"]
    publish("hard-predictions", header, rows(int(sys.argv[1]) if sys.argv[1:] else 1000))
