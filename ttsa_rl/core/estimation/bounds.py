"""The coordinates that the rule keeps pressing against a bound, as a slack multiplier's is."""

from collections.abc import Sequence

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.estimation.tallies import Tally
from ttsa_rl.core.field import SURE_PUSH
from ttsa_rl.core.spec import Spec

# A walk that is pushed against a wall stays about step · variance / push from it.
_NEAR_THE_WALL = 20


def bounds_pressed(spec: Spec, epochs: Sequence[Tally], steps: Array) -> Array:
    """The bound of each such coordinate, and NaN for the others. `steps` has their step sizes."""
    late, bounds = Tally.total(epochs), np.full(len(spec.start), np.nan)
    if not (late.summed and late.cycles and np.isfinite(late.matrices).all()):
        return bounds
    z = sum(epoch.expansion_point * epoch.summed for epoch in epochs) / late.summed
    mean, Q, Gamma = late.mean, late.Q(), late.Gamma(spec.markov)
    pushed = mean**2 > SURE_PUSH**2 * np.diag(Gamma) / late.summed
    reach = _NEAR_THE_WALL * steps * (np.diag(Gamma) / np.where(pushed, mean, np.inf) + mean)
    held, walls = spec.stopped(z, reach * pushed)
    # The push must last once they are on their bounds, and the others have followed.
    free = late.touched & ~held
    T = np.eye(len(z))[held]
    T[:, free] = -Q[np.ix_(held, free)] @ np.linalg.pinv(Q[np.ix_(free, free)])
    lasting = np.sign(mean[held]) * (T @ (mean + Q[:, held] @ (walls - z)[held]))
    if np.all(lasting > SURE_PUSH * np.sqrt(np.sum(T @ Gamma * T, axis=1).clip(0) / late.summed)):
        bounds[held] = walls[held]
    return bounds
