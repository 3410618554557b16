"""Plain temporal-difference learning, the baseline."""

from ttsa_rl._inputs import Array
from ttsa_rl.agent.base import Agent
from ttsa_rl.sampling.step import Step


class TD(Agent):
    """TD(λ), with a single time scale and no μ. Off-policy it can diverge.

    δ = r + γ θ·φ' - θ·φ
    X = ρ δ e
    """

    learns_policy = False
    exponents = (0.7, 0.6)

    def dimensions(self) -> tuple[int, int]:
        return self.n_features, 0

    def update(self, theta: Array, mu: Array, step: Step) -> tuple[Array, None]:
        delta = step.reward + self.discount * (step.next_phi @ theta) - step.phi @ theta
        return step.rho * delta * step.trace, None
