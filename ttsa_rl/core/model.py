"""What the theory needs to know about a problem."""

from dataclasses import dataclass

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.steps import BlockSteps
from ttsa_rl.theory.linearization import Linearization

# Q and Γ are dense, and verification multiplies and inverts them some thousands of times.
MOST_COORDINATES = 400


@dataclass(frozen=True)
class Model:
    """A problem's solution and its linearization there.

    `solution` has every coordinate of (θ, μ). The matrices cover the `active` ones only, which
    leaves out those that never move, such as a terminal state's value. `jitter` holds the
    variance, from sample to sample, of each entry of the rule's Jacobian; it limits the steps.
    """

    solution: Array
    active: Array
    linearization: Linearization
    jitter: Array

    @classmethod
    def whole(cls, solution: Array, linearization: Linearization) -> "Model":
        size = len(solution)
        return cls(solution, np.arange(size), linearization, np.zeros((size, size)))

    def on_active(self, own: BlockSteps) -> Array:
        """A block's gain, on its coordinates that move."""
        return own.gain[np.ix_(*[self.moving(own)] * own.gain.ndim)]

    def moving(self, own: BlockSteps) -> Array:
        """The active coordinates of a block, counted from its first."""
        return np.flatnonzero(np.isin(np.arange(len(self.solution))[own.part], self.active))
