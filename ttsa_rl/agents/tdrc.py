"""Temporal-difference learning with a regularised correction."""

from typing import Any

from ttsa_rl._inputs import Array
from ttsa_rl.agents.tdc import TDC
from ttsa_rl.mdp.step import Step


class TDRC(TDC):
    """TDC with Y - β μ in place of Y. β = 0 is TDC, and a large β approaches TD."""

    beta = 1.0

    def update(self, theta: Array, mu: Array, step: Step) -> tuple[Any, Any]:
        X, Y = super().update(theta, mu, step)
        return X, Y - self.beta * mu
