"""Importance weights, for asking what a run's samples would have been under other parameters."""

from ttsa_rl._inputs import Array
from ttsa_rl.jit.parts import inline

# Entries of a replica's row. The weight is kept less 1, so that a row of zeros is a fresh start.
_EXCESS, _HOME, _AGE, ROW_SIZE = range(4)


@inline
def reweigh(row: Array, regeneration_state: int, ratio: float, n: int) -> float:
    """The product of the steps' likelihood ratios since the chain last forgot its past.

    Where that takes too long the product is cut, which trades a little bias for much variance.
    """
    overdue = 16 * row[_AGE] ** 2 > n
    if overdue:
        row[_HOME] = max(regeneration_state, 0)
    if overdue or regeneration_state == row[_HOME]:
        row[_EXCESS] = row[_AGE] = 0.0
    weight = (1 + row[_EXCESS]) * ratio
    row[_EXCESS], row[_AGE] = weight - 1, row[_AGE] + 1
    return weight
