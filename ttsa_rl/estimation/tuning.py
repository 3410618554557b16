"""Gains learnt from the estimate of Q, toward those of the paper's section 3.1."""

from collections.abc import Sequence

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.estimation.tallies import Tally
from ttsa_rl.theory.matrices import radius

_FEWEST_NUDGES = 10
_AGREEMENT = 0.5
_LARGEST_PULL = 0.5


def retune(
    gains: Sequence[Array], epochs: Sequence[Tally], steps: Sequence[float], smaller: int
) -> None:
    """Update each replica's transposed gains in place.

    The block with the smaller steps moves to -H⁻¹ or -G⁻¹, and the other to minus the inverse of
    its diagonal block. Two safeguards apply. A replica keeps its old gain until two halves of its
    data agree on the matrix to invert. And a gain is shrunk while a step with it would overshoot.
    """
    if len(epochs) < 4:
        return
    whole = Tally.total(epochs)
    halves = [Tally.total(epochs[parity::2]) for parity in (0, 1)]
    live, theta_dim = whole.touched, gains[0].shape[1]
    parts = slice(0, theta_dim), slice(theta_dim, None)
    enough = np.all([(half.nudges >= _FEWEST_NUDGES) | ~live for half in halves], axis=(0, 2))

    def felt(tally: Tally, block: int) -> Array:
        # Coordinates that never move get a harmless -1 on the diagonal.
        Q = np.where(live[:, :, None] & live[:, None], tally.Q(), -np.eye(live.shape[1]))
        Q = np.nan_to_num(Q, posinf=0, neginf=0)
        own, other = parts[block], parts[1 - block]
        if block != smaller:
            return Q[:, own, own]
        settled = np.linalg.pinv(Q[:, other, other])
        return Q[:, own, own] - Q[:, own, other] @ settled @ Q[:, other, own]

    for block, (columns, step) in enumerate(zip(gains, steps)):
        if not columns.size:
            continue
        gain = -np.linalg.pinv(felt(whole, block))
        identity = np.eye(gain.shape[1])
        doubts = [radius(gain @ felt(half, block) + identity) for half in halves]
        trusted = enough & (sum(doubts) < _AGREEMENT)
        jitter = np.nan_to_num(whole.jitter()[:, parts[block], parts[block]], posinf=0)
        pull = step * (1 + radius(gain**2 @ jitter))
        gain *= np.minimum(1, _LARGEST_PULL / pull)[:, None, None]
        columns[trusted] = gain[trusted].mT
