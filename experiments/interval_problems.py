"""Problems with known solutions, on which averages are biased. Written as a user would."""

from typing import Any

import gymnasium
import numpy as np
from scipy import integrate, optimize, stats

import ttsa_rl


class TailMean(ttsa_rl.Problem):
    """θ is a quantile of N(0, 1), and μ the mean beyond it: VaR and CVaR."""

    theta0, mu0 = 0.0, 0.0
    tail = 0.05

    def sample(self, rng: Any) -> Any:  # type: ignore[override]
        return rng.normal()

    def update(self, theta: Any, mu: Any, x: Any) -> Any:
        return (x > theta) / self.tail - 1, theta + max(x - theta, 0.0) / self.tail - mu

    def solution(self) -> Any:
        quantile = stats.norm.isf(self.tail)
        return quantile, stats.norm.pdf(quantile) / self.tail

    def linearization(self) -> Any:
        (quantile, mean), p = self.solution(), self.tail
        excess, square = mean - quantile, 1 + quantile * (quantile - mean)
        cross = excess * (1 / p - 1)
        Gamma = [[1 / p - 1, cross], [cross, square / p - excess**2]]
        return ttsa_rl.Linearization(np.diag([-mean, -1]), Gamma, 1)


def arrays_of(env: Any) -> tuple[Any, Any]:
    """P[s, a, s'] and the mean reward R[s, a]."""
    table = env.unwrapped.P
    P = np.zeros((len(table), len(table[0]), len(table)))
    R = np.zeros(P.shape[:2])
    for s, a in np.ndindex(R.shape):
        for chance, arrived, reward, _ in table[s][a]:
            P[s, a, arrived] += chance
            R[s, a] += chance * reward
    return P, R


class QLearning(ttsa_rl.Agent):
    """θ holds three action values a state. Actions are uniform."""

    learns_policy = False

    def dimensions(self) -> tuple[int, int]:
        return 3 * self.n_features, 0

    def update(self, theta: Any, mu: Any, step: Any) -> Any:
        here, there = 3 * step.state + step.action, 3 * step.next_state
        best = max(theta[there], theta[there + 1], theta[there + 2])
        X = np.zeros(len(theta))
        X[here] = step.reward + self.discount * best - theta[here]
        return X, None


def q_learning(env: Any, discount: float, **settings: Any) -> tuple[Any, Any]:
    """With its solution, by value iteration."""
    P, R = arrays_of(env)
    values = R
    for _ in range(2000):
        values = R + discount * P @ values.max(axis=1)
    return QLearning(env, discount=discount, estimate=True, **settings), values.ravel()


class EmphaticTD(ttsa_rl.Problem):
    """Off-policy, on the Garnet's mean rewards. A sample is (s, a, s', the follow-on trace)."""

    theta0, sample0 = (0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
    discount, policy = 0.7, np.array([0.4, 0.3, 0.3])
    phi = np.array([[1, 0], [1, 1], [0, 1], [0.5, -1], [2, 0.3]])
    P, R = arrays_of(gymnasium.make("ttsa/Garnet-v0"))

    def sample(self, rng: Any, previous: Any) -> Any:  # type: ignore[override]
        state, action, arrived = int(previous[2]), int(3 * rng.random()), 0
        left = rng.random() - self.P[state, action, 0]
        while left > 0 and arrived < 4:
            arrived += 1
            left -= self.P[state, action, arrived]
        follow_on = 1 + self.discount * 3 * self.policy[int(previous[1])] * previous[3]
        return float(state), float(action), float(arrived), follow_on

    def update(self, theta: Any, mu: Any, sample: Any) -> Any:
        s, a, arrived = int(sample[0]), int(sample[1]), int(sample[2])
        delta = self.R[s, a]
        for i in range(2):
            delta += (self.discount * self.phi[arrived, i] - self.phi[s, i]) * theta[i]
        push = sample[3] * 3 * self.policy[a] * delta
        return (push * self.phi[s, 0], push * self.phi[s, 1]), None

    def solution(self) -> Any:
        backup = np.eye(5) - self.discount * np.einsum("san,a->sn", self.P, self.policy)
        visits = np.linalg.matrix_power(self.P.mean(axis=1), 4096)[0]
        emphasised = self.phi.T * np.linalg.solve(backup.T, visits)
        return np.linalg.solve(
            emphasised @ backup @ self.phi, emphasised @ self.R @ self.policy
        ), []


def slow_ring(stay: float = 0.97, states: int = 6, seed: int = 0, overlap: float = 0) -> Any:
    """TDC with three features on a ring that it seldom moves round. `overlap` aligns them."""
    rng = np.random.default_rng(seed)
    P = stay * np.eye(states) + (1 - stay) * np.roll(np.eye(states), 1, axis=1)
    features = rng.normal(size=(states, 3))
    features[:, 1:] = overlap * features[:, :1] + (1 - overlap) * features[:, 1:]
    env = gymnasium.make("ttsa/Arrays-v0", P=[P], R=rng.normal(size=states))
    return ttsa_rl.TDC(env, features=features, discount=0.9)


def influence(kind: int, residual: float) -> float:
    """A lopsided smooth loss, an expectile's, Huber's, and a quantile's."""
    if kind == 0:
        return np.tanh(residual) + 0.3 * np.sqrt(1 + residual * residual) - 0.5
    if kind == 1:
        return residual * (1.6 if residual > 0 else 0.4)
    if kind == 2:
        return min(max(residual, -0.5), 1.0)
    return 1.6 if residual > 0 else -0.4


class Regression(ttsa_rl.Problem):
    """θ and μ are two coefficients each of a robust regression. The first is the intercept.

    The three covariates and the error are normal, and each follows an autoregression.
    """

    theta0, mu0, sample0 = (0.0, 0.0), (0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
    kind, stickiness, overlap = 0, 0.0, 0.0
    truth = (0.0, 0.0, 0.0, 0.0)

    def noise_is_markov(self) -> bool:
        return self.stickiness > 0

    def sample(self, rng: Any, previous: Any) -> Any:  # type: ignore[override]
        keep, fresh = self.stickiness, np.sqrt(1 - self.stickiness**2)
        return (
            keep * previous[0] + fresh * rng.normal(),
            keep * previous[1] + fresh * rng.normal(),
            keep * previous[2] + fresh * rng.normal(),
            keep * previous[3] + fresh * rng.normal(),
        )

    def update(self, theta: Any, mu: Any, sample: Any) -> Any:
        a, b, c, residual = sample
        b = self.overlap * a + np.sqrt(1 - self.overlap**2) * b
        residual += (self.truth[0] - theta[0]) + (self.truth[1] - theta[1]) * a
        residual += (self.truth[2] - mu[0]) * b + (self.truth[3] - mu[1]) * c
        push = influence(self.kind, residual)
        return (push, push * a), (push * b, push * c)

    def solution(self) -> Any:
        def mean(shift: float) -> float:
            def weighted(x: float) -> float:
                return influence(self.kind, x) * stats.norm.pdf(x + shift)

            return integrate.quad(weighted, -12, 12, points=(-0.5, 0, 1))[0]

        return (self.truth[0] + optimize.brentq(mean, -3, 3), self.truth[1]), self.truth[2:]


def with_solution(problem: Any) -> tuple[Any, Any]:
    return problem, np.hstack(problem.solution())


def random_problem(seed: int) -> tuple[str, Any, Any]:
    """A description, a problem and its solution. Half are regressions, and half are agents."""
    rng = np.random.default_rng(seed)
    sticky, ill = rng.random(2) < 0.5
    family = rng.choice(["regression", "Q-learning", "actor-critic", "TDC"], p=[0.5, 0.2, 0.2, 0.1])
    if family == "regression":
        kind, truth = int(rng.integers(4)), tuple(rng.normal(size=4).tolist())
        stickiness = round(rng.uniform(0.7, 0.97), 2) if sticky else 0.0
        overlap = round(rng.uniform(0.9, 0.99), 2) if ill else 0.2
        problem = Regression(kind=kind, stickiness=stickiness, overlap=overlap, truth=truth)
        loss = ("smooth", "expectile", "Huber", "quantile")[kind]
        name = f"{loss} regression, stickiness {stickiness:g}, collinearity {overlap:g}"
        return name, *with_solution(problem)
    if family == "TDC":
        stay, overlap = 0.95 if sticky else 0.3, 0.8 if ill else 0
        agent = slow_ring(stay, int(rng.integers(5, 9)), seed, overlap)
        return f"TDC on a ring, staying {stay:g}, overlap {overlap:g}", *with_solution(agent)
    states, discount = int(rng.integers(3, 7)), 0.95 if ill else 0.7
    env = gymnasium.make("ttsa/Garnet-v0", n_states=states, seed=seed)
    sampling = "trajectory" if sticky else "independent"
    name = f"{family}, {states} states, discount {discount:g}, {sampling}"
    if family == "Q-learning":
        return name, *q_learning(env, discount, sampling=sampling)
    # Pairs of states share a policy and a value, so the policy's effect on the samples matters.
    pairs = ttsa_rl.Aggregation(np.arange(states) // 2)
    settings = {"discount": discount, "sampling": sampling, "features": pairs}
    return name, *with_solution(ttsa_rl.ActorCritic(env, estimate=True, **settings))
