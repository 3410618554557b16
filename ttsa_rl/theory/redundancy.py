"""A singular Q whose rule never moves along the null directions, as with redundant features.

The solutions then form a line or a plane, and the errors that matter are the distances from it.
They follow a smaller recursion, whose Q is regular.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ttsa_rl._inputs import Array
from ttsa_rl.theory import matrices
from ttsa_rl.theory.blocks import THETA
from ttsa_rl.theory.reduction import System, blocks_of


class Subspace(NamedTuple):
    """Coordinates e = reads · z for the part of z that the rule feels.

    Attributes:
        kept: The coordinate of z that each is nearest to. One that is in no null direction is kept
            as it is.
        reads: Orthonormal rows, at right angles to the null directions.
        moves: Columns that span the directions in which the rule moves. reads · moves = I.
    """

    kept: Array
    reads: Array
    moves: Array


def moving_subspace(system: System, tolerance: float) -> Subspace | None:
    """None if Q is regular, or if it is singular in any other way.

    `tolerance` is the relative error of Q's entries.
    """
    if not matrices.is_singular(system.Q):
        return None
    parts = [block.part for block in blocks_of(system).present]
    found = [_of_block(system, part, tolerance) for part in parts]
    if len(each := [own for own in found if own]) < len(parts):
        return None
    kept = np.concatenate([own.kept + part.start for own, part in zip(each, parts)])
    reads = linalg.block_diag(*(own.reads for own in each))
    moves = linalg.block_diag(*(own.moves for own in each))
    if len(kept) == len(system.Q) or not len(each[THETA].kept):
        return None
    return Subspace(kept, reads, moves)


def _of_block(system: System, part: slice, tolerance: float) -> Subspace | None:
    """The blocks have different steps, so each must stay clear of null directions of its own."""
    sizes = np.abs(system.Q).max(axis=1, keepdims=True)
    sizes[sizes == 0] = 1
    balanced, Gamma = system.Q / sizes, system.Gamma[part, part]
    still = linalg.null_space(balanced[part].T, matrices.RANK_TOLERANCE) / sizes[part]
    size, count = still.shape
    if not count:
        return Subspace(np.arange(size), np.eye(size), np.eye(size))
    if np.any(np.sum(still * (Gamma @ still), axis=0) > 1e-9 * np.diag(Gamma) @ still**2):
        return None
    _, strengths, directions = np.linalg.svd(balanced[:, part], full_matrices=False)
    if strengths[-count] > tolerance * strengths[0]:
        return None
    null = directions[-count:]
    kept = np.sort(linalg.qr(null, pivoting=True)[2][count:])
    # Of all orthonormal bases, the polar factor is the nearest to the coordinates that are kept.
    basis = linalg.polar((np.eye(size) - null.T @ null)[:, kept])[0]
    moves = basis - still @ np.linalg.lstsq(still, basis)[0]
    if len(kept) and np.linalg.svd(basis.T @ moves, compute_uv=False).min() < 1e-6:
        return None
    return Subspace(kept, basis.T, moves @ np.linalg.inv(basis.T @ moves))
