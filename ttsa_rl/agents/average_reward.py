"""Actor-critic for tasks that never end."""

from typing import Any

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.agents.agent import Agent
from ttsa_rl.mdp.step import Step


class AverageRewardActorCritic(Agent):
    """An actor-critic that maximises the reward a step, for tasks that never end.

    θ = (v, J): differential values, and the reward a step.

        δ = r - τ log(|A| π(a|s)) - J + v·φ' - v·φ
        X = (ρ δ e, ρ δ + v·φ)
        Y = δ z

    Adding a constant to every value would change no δ, and Q would be singular. The term v·φ in
    J's update removes that freedom: at the fixed point the values average zero. For J to be the
    average reward, the features must be able to represent a constant.
    """

    discount = 1.0
    _explores = True

    def dimensions(self) -> tuple[int, int]:
        return self.n_features + 1, self.n_scores

    def update(self, theta: Array, mu: Array, step: Step) -> tuple[Any, Any]:
        v, J = theta[:-1], theta[-1]
        value = step.phi @ v
        delta = step.reward - self.temperature * step.kl - J + step.next_phi @ v - value
        X = np.hstack((step.rho * delta * step.trace, step.rho * delta + value))
        return X, delta * step.score_trace

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.discount != 1:
            raise InputError("The average reward is not discounted. Leave the discount unset.")
        if self._environment.table and self._environment.table.ends:
            raise InputError(
                f"Episodes of {self._environment.name} terminate, and the average reward is for "
                "tasks that go on. Use actor-critic, or a task such as ttsa/Queue-v0."
            )
