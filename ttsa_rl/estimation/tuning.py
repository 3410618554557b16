"""Gains learnt from the estimate of Q, toward those of the paper's section 3.1."""

from collections.abc import Sequence

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.steps import Steps
from ttsa_rl.estimation.tallies import Tally
from ttsa_rl.theory.matrices import radius

_FEWEST_NUDGES = 10
_AGREEMENT = 0.5
_LARGEST_PULL = 0.5
_RESTART = 0.97


def retune(
    gains: Sequence[Array], trusted_since: Array, epochs: Sequence[Tally], steps: Steps, n: int
) -> None:
    """Update each replica's transposed gains in place, for the epoch that begins at step n.

    The block with the smaller steps moves to -H⁻¹ or -G⁻¹, and the other to minus the inverse of
    its diagonal block. Three safeguards apply:

    - A replica keeps its first gain until two halves of its data agree on the matrix to invert.
      `trusted_since[replica, block]` records when they did.
    - A gain is shrunk while a step with it would overshoot, or outrun the other block.
    - A 1/n step forgets its past only as 1/n, so its clock restarts when its gain is first
      trusted. That enlarges the gain by a factor that tends to 1.
    """
    smaller, sizes = steps.smaller, [schedule(n) for schedule in steps.schedules]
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

    for block, (columns, step) in enumerate(zip(gains, sizes)):
        if not columns.size:
            continue
        gain = -np.linalg.pinv(felt(whole, block))
        identity = np.eye(gain.shape[1])
        doubts = [radius(gain @ felt(half, block) + identity) for half in halves]
        since = trusted_since[:, block]
        since[(since == 0) & enough & (sum(doubts) < _AGREEMENT)] = n
        trusted = since > 0
        if steps.schedules[block].exponent == 1:
            # The mean of n / (n - restart) over an epoch, in which n grows by a quarter.
            clock = n - _RESTART * since
            gain *= (np.log1p(n / 4 / clock) / np.log(1.25))[:, None, None]
        jitter = np.nan_to_num(whole.jitter()[:, parts[block], parts[block]], posinf=0)
        pull = step * (1 + radius(gain**2 @ jitter))
        if block == smaller and gains[1 - block].size:
            # Until the other block has followed, this one feels its own diagonal block instead.
            own = np.nan_to_num(whole.Q()[:, parts[block], parts[block]], posinf=0, neginf=0)
            follow = sizes[1 - block] * _slowest(gains[1 - block].mT @ felt(whole, 1 - block))
            pull = np.maximum(pull, step * radius(gain @ own) / np.maximum(follow, 1e-300))
        gain *= np.minimum(1, _LARGEST_PULL / pull)[:, None, None]
        columns[trusted] = gain[trusted].mT


def _slowest(matrices: Array) -> Array:
    return np.abs(np.linalg.eigvals(matrices)).min(axis=-1)
