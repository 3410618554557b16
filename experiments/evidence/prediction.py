"""Predicted learning curves against measured ones, on 30 random problems at 8 step sizes each.

An argument gives the first problem's seed. The tolerances were tuned on seeds below 1,000.
"""

import sys
import warnings

import gymnasium
import numpy as np
from scipy import stats

import ttsa_rl
from experiments.common import publish

STEPS, REPLICAS, RECORDS = 3000, 1000, 20
SIZES = np.geomspace(0.002, 2.5, 8)


class Regression(ttsa_rl.Problem):
    """Least squares through a bent link, while μ follows the squared residual."""

    def __init__(self, truth, mixing, bend, **settings):
        super().__init__(theta0=np.zeros(len(truth)), mu0=1.0, **settings)
        self.truth, self.mixing, self.bend = truth, mixing, bend

    def sample(self, rng):
        return rng.standard_normal(len(self.truth)) * self.mixing, rng.standard_normal()

    def update(self, theta, mu, sample):
        x, noise = sample
        wanted, given = x @ self.truth, x @ theta
        residual = wanted - given + self.bend * (np.tanh(wanted) - np.tanh(given)) + 0.5 * noise
        return residual * x, residual**2 - mu


def random_mdp(rng, states, actions):
    """The best policy earns about 0 a step, so that minus a policy's return is its regret."""
    P, R = rng.dirichlet(np.full(states, 0.4), (actions, states)), rng.random((states, actions))
    gain = 1e-6 * ttsa_rl.optimal_values(gymnasium.make("ttsa/Arrays-v0", P=P, R=R), 1 - 1e-6)[0]
    return gymnasium.make("ttsa/Arrays-v0", P=P, R=R - gain)


def drawn(seed):
    """Its kind, the contender, and its metrics."""
    rng, kind = np.random.default_rng(seed), seed % 5
    states, actions = int(rng.integers(3, 9)), int(rng.integers(2, 6))
    usual = {"preset": "textbook", "discount": rng.uniform(0.5, 0.9)}
    if kind == 4:
        truth, mixing = rng.normal(size=actions), rng.uniform(0.3, 1, actions)
        metrics = {"error": lambda theta: np.sum((theta - truth) ** 2)}
        return "generic problems", Regression(truth, mixing, rng.random()), metrics
    env = random_mdp(rng, states, actions)
    if kind == 3:
        agent = ttsa_rl.QLearning(env, exploration=rng.uniform(0.3, 1), **usual)
        return "Q-learning", agent, ["value_error"]
    if kind == 2:
        return "actor-critics", ttsa_rl.ActorCritic(env, **usual), ["policy_return", "value_error"]
    features = rng.normal(size=(states, width := int(rng.integers(2, states)))) / np.sqrt(width)
    usual |= {"features": features, "policy": rng.dirichlet(np.full(actions, 3), states)}
    agent = ttsa_rl.TDC(env, behaviour="uniform", **usual) if kind else ttsa_rl.TD(env, **usual)
    star = agent.solution()[0]
    metrics = {"error": lambda theta: np.sum((theta - star) ** 2), "rmspbe": "rmspbe"}
    return ("on-policy TD", "off-policy TDC")[kind], agent, metrics


def tried(seed):
    kind, contender, metrics = drawn(seed)
    result = ttsa_rl.sweep(
        contender,
        grid={"theta_steps": SIZES},
        derive={"mu_steps": lambda theta_steps: theta_steps / 2},
        metrics=metrics,
        steps=STEPS,
        replicas=REPLICAS,
        records=RECORDS,
        seed=seed,
        predict=True,
    )
    table = {k: v.reshape(len(SIZES), -1, RECORDS + 1)[..., 1:] for k, v in result.table().items()}
    gap, quality = np.abs(table["predicted"] - table["mean"]), table["prediction"]
    approximate, exact = quality == "approximate", quality == "exact"
    # Student's half width, which the table lengthens where the replicas are skewed.
    values = np.array(
        [[result.values(None, m, theta_steps=s) for m in result.metrics] for s in SIZES]
    )
    half = stats.t.ppf(0.975, REPLICAS - 1) * stats.sem(values, axis=2)[..., 1:]
    # Stable by the measurement: no replica diverged, and the mean is not carried by a few.
    stable = (half < 0.5 * np.abs(table["mean"])).all(axis=(1, 2))
    # For normal noise, the fourth moment is bounded up to a third of the mean square's limit.
    exact &= (result.largest_steps()["largest_theta_steps"] > 3 * SIZES)[:, None, None]
    places = [SIZES.searchsorted(result.best(predicted=p)["theta_steps"][0]) for p in (True, False)]
    counts = [
        (np.sum(gap[exact] <= half[exact]), exact.sum()),
        (np.sum((gap <= 0.1 * np.abs(table["mean"]))[approximate]), approximate.sum()),
        (np.isin(quality, ("exact", "approximate")).all(axis=(1, 2))[stable].sum(), stable.sum()),
        (np.ptp(places) <= 1, 1),
    ]
    return kind, np.array(counts), table


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, totals = int(sys.argv[1]) if sys.argv[1:] else 1000, {}
    for kind, counts, _ in map(tried, range(first, first + 30)):
        totals[kind] = totals.get(kind, 0) + counts
    totals["all"] = sum(totals.values())
    header = ["problems", "exact points in the 95% band", "approximate points within 10%"]
    header += ["stable cells with no point in doubt", "best step found, or its neighbour"]
    rows = [[k, *(f"{a:,} of {b:,}" if b else "-" for a, b in own)] for k, own in totals.items()]
    publish("prediction", header, rows)
