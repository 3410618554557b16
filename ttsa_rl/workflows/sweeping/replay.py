"""Whether stored work is still what this sweep would give: play some of it again, and compare.

No fingerprint sees all that a metric, a rule or an environment reads. But runs are reproducible.
"""

from collections.abc import Mapping
from enum import Enum, auto

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.workers import RunOptions
from ttsa_rl.workflows.sweeping.trial import Piece, Trial

# From so many replicas on, four are replayed at a time, in the loop that is already compiled.
_MANY, _GROUP = 32, 4

# By the cell's number: the first replica that is stored of it, and the piece that begins there.
Stored = Mapping[int, tuple[int, Piece]]


class Replay(Enum):
    SAME = auto()
    DIFFERS = auto()
    # It differs from itself too, so that it shows nothing.
    UNREPEATABLE = auto()


def replayed(trials: list[Trial], stored: Stored, options: RunOptions) -> Replay:
    found = Replay.SAME
    for k, (first, piece) in stored.items():
        for rows in _telling(piece):
            replicas = range(first + rows.start, first + rows.stop)
            again = trials[k].run(replicas, options, lambda _: None).values
            if _alike(piece.values[:, rows], again):
                continue
            if _alike(again, trials[k].run(replicas, options, lambda _: None).values):
                return Replay.DIFFERS
            found = Replay.UNREPEATABLE
    return found


def _telling(piece: Piece) -> list[slice]:
    """The replicas at the two extremes: they are the ones that met what is rare."""
    count = len(piece.reached)
    totals = np.nan_to_num(piece.values, posinf=0, neginf=0).sum(axis=2)
    spread = totals.std(axis=1, keepdims=True)
    scores = np.sum((totals - totals.mean(axis=1, keepdims=True)) / (spread + (spread == 0)), 0)
    width = _GROUP if count >= _MANY else 1
    ends = [scores.argmax(), scores.argmin()] if count >= 8 else [np.abs(totals).sum(0).argmax()]
    starts = {min(int(r), count - width) for r in ends}
    return [slice(start, start + width) for start in sorted(starts)]


def _alike(stored: Array, again: Array) -> bool:
    """But for rounding, and for which infinity stands for a replica that diverged."""
    finite = np.isfinite(stored)
    if stored.shape != again.shape or (finite != np.isfinite(again)).any():
        return False
    stored, again = np.where(finite, stored, 0), np.where(finite, again, 0)
    return bool(np.all(np.abs(stored - again) <= 1e-9 * np.abs(stored).max(2, keepdims=True)))
