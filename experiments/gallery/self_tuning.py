"""Four ways to estimate θ* in an ill-conditioned system, against the efficient error."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import ttsa_rl
from experiments.common import panels, publish, save
from ttsa_rl import PowerSchedule

STEPS, REPLICAS = 500_000, 1000

# H has the singular values 1 and 0.01, along rotated axes.
TURN = np.array([[0.8, -0.6], [0.6, 0.8]])
H = -TURN @ np.diag([1.0, 0.01]) @ TURN.T
Q12, Q21 = np.array([[0.5, 0.2], [-0.3, 0.4]]), np.array([[-0.4, 0.1], [0.2, -0.5]])
Q22 = np.array([[-1.0, 0.3], [-0.2, -1.0]])
Q = np.block([[H + Q12 @ np.linalg.solve(Q22, Q21), Q12], [Q21, Q22]])


class IllConditioned(ttsa_rl.Problem):
    """Q z + noise, where Q itself is seen through noise, so that no single sample reveals it."""

    theta0, mu0 = (3.0, -4.0), (1.0, 1.0)
    exponents = (0.8, 0.6)

    def sample(self, rng: Any) -> Any:  # type: ignore[override]
        return rng.normal(), rng.normal(), rng.normal(), rng.normal(), 0.1 * rng.normal()

    def update(self, theta: Any, mu: Any, sample: Any) -> Any:
        a, b, c, d, shake = theta[0], theta[1], mu[0], mu[1], sample[4]

        def row(i: int, own: float) -> float:
            return Q[i, 0] * a + Q[i, 1] * b + Q[i, 2] * c + Q[i, 3] * d + shake * own + sample[i]

        return (row(0, a), row(1, b)), (row(2, c), row(3, d))


def rows() -> Iterator[list[str]]:
    exact = ttsa_rl.Linearization(Q, np.eye(4), theta_dim=2)
    efficient = np.trace(exact.averaged_covariance()[:2, :2])
    larger = PowerSchedule(4, 0.55, 100)
    harmonic = PowerSchedule(1, 1, 100)
    methods: dict[str, dict[str, Any]] = {
        "averaging": {"theta_steps": PowerSchedule(30, 0.62, 5000)},
        "self-tuned gain": {"self_tune": True},
        "oracle gain −H⁻¹": {
            "theta_steps": PowerSchedule(1, 1, 1000),
            "theta_gain": exact.optimal_gain("theta"),
        },
        "1/n, breaking (A3)(ii)": {"theta_steps": harmonic},
    }
    axes = panels(1)
    for name, settings in methods.items():
        run = ttsa_rl.Run(IllConditioned(), replicas=REPLICAS, mu_steps=larger, **settings)
        history = run.advance(STEPS).history
        errors = history.theta_average if name == "averaging" else history.theta
        ratios = history.steps[:, None] * np.sum(errors**2, axis=-1) / efficient
        late = history.steps >= 1000
        axes[0].loglog(history.steps[late], ratios.mean(axis=1)[late], label=name)
        yield [name, f"{ratios[-1].mean():.2f} ± {ratios[-1].std() / np.sqrt(REPLICAS):.2f}"]
    axes[0].axhline(1, color="grey", linestyle="--")
    axes[0].set(xlabel="steps", ylabel="mean square error of θ / efficient")
    axes[0].legend(frameon=False)
    save(axes, "self-tuning")


if __name__ == "__main__":
    publish("self-tuning", ["method", "error over the efficient one"], rows())
