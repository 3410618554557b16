"""An environment from a user's arrays."""

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ttsa_envs.table import TableEnv
from ttsa_envs.terminal import OwnRewards, Table, mean, settled


class ArrayEnv(TableEnv):
    """Your own MDP, from arrays in pymdptoolbox's layout.

    Args:
        P: P[a][s, s'], as an array or as a dense or sparse matrix for each action. One matrix is
            a Markov chain. P[s, a, s'] and P[s, s', a] are read too, if the shape shows that.
        R: One number, R[s], R[s, a], or a reward for each entry of P. A reward of -inf marks an
            action that is not available in that state, and its row of P is then not read.
        start: A state, or a probability for each. The default is uniform over the non-terminal.
        terminal: States on reaching which an episode ends: one, a list, or a flag for each state.
        render_mode: "ansi" draws the states as text.
        pay_terminal: Whether a terminal state's own reward is paid, in one last step, as Russell
            and Norvig do. By default it is not, with a warning where that is in doubt.

    Raises:
        ValueError: If the shapes do not fit, or a row of P is not a distribution.
    """

    def __init__(
        self,
        P: Any,
        R: Any,
        start: ArrayLike | None = None,
        terminal: Iterable[int] | int | None = (),
        render_mode: str | None = None,
        *,
        pay_terminal: bool | None = None,
    ) -> None:
        table, usual_start, own = tabulated(P, R, terminal)
        table = settled(table, own, pay_terminal, partial(warnings.warn, stacklevel=3))
        super().__init__(table, usual_start if start is None else start, render_mode)


def tabulated(P: Any, R: Any, terminal: object) -> tuple[Table, ArrayLike, OwnRewards]:
    """The table, a start in any state that is not terminal, and the others' own rewards."""
    P, R = _by_action(P, R)
    moves = _matrices(P, "P")
    states = moves[0].shape[0]
    ends = _terminal_states(terminal, states)
    table: dict = {s: {a: [] for a in range(len(moves))} for s in range(states)}
    own: dict = {s: {} for s in ends}
    for a, (matrix, rewards, barred, staying) in enumerate(zip(moves, *_rewards(R, moves))):
        # A terminal state may lead nowhere.
        barred = barred | (np.isin(range(states), [*ends]) & (matrix.sum(axis=1) == 0))
        totals, kept = _checked_totals(matrix, a, barred), ~barred[matrix.row]
        if not np.isfinite(rewards[kept]).all():
            state = matrix.row[kept & ~np.isfinite(rewards)][0]
            raise ValueError(
                f"R holds NaN or infinity for state {state}, action {a}. A reward must be "
                "finite, or -inf for an action that is not available."
            )
        entries = (x[kept].tolist() for x in (matrix.row, matrix.col, matrix.data, rewards))
        for s, arrived, chance, reward in zip(*entries):
            table[s][a].append((chance / totals[s], arrived, reward, arrived in ends))
        for s in ends:
            if table[s][a]:
                own[s][a] = mean([(chance, reward) for chance, _, reward, _ in table[s][a]])
            elif not totals[s] and np.isfinite(staying[s]):
                own[s][a] = float(staying[s])
    for s in ends:
        # Nothing is ever done in a terminal state, so it need not offer anything.
        if not any(table[s].values()):
            table[s][0] = [(1.0, s, 0.0, True)]
    return table, np.array([s not in ends for s in range(states)]) / (states - len(ends)), own


def _by_action(P: Any, R: Any) -> tuple[Any, Any]:
    """P, and an R of its shape, with the action first."""
    shape, alike = _shape(P), _shape(R) == _shape(P)
    if len(shape) == 2:
        return [P], [R] if alike else R
    if len(shape) == 3 and shape[0] == shape[2] != shape[1] and not hasattr(P[0], "toarray"):
        return np.swapaxes(P, 0, 1), np.swapaxes(R, 0, 1) if alike else R
    if len(shape) == 3 and shape[0] == shape[1] != shape[2] and not hasattr(P[0], "toarray"):
        return np.moveaxis(P, 2, 0), np.moveaxis(R, 2, 0) if alike else R
    return P, R


def _shape(given: Any) -> tuple[int, ...]:
    """Going by first entries, so that it can be of a list of sparse matrices."""
    nested = isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object)
    return (len(given), *_shape(given[0])) if nested and len(given) else np.shape(given)


def _terminal_states(given: Any, states: int) -> set[int]:
    given = [] if given is None else given
    listed = np.ravel(given if np.isscalar(given) or hasattr(given, "shape") else list(given))
    if len(listed) == states and np.isin(listed, (0, 1)).all():
        listed = np.flatnonzero(listed)
    if listed.dtype == bool or not set(listed.tolist()) < set(range(states)):
        raise ValueError(
            f"terminal must list some of the states 0 to {states - 1}, not all, or hold a flag "
            "for each."
        )
    return set(listed.astype(int).tolist())


def _matrices(given: Any, name: str) -> list[Any]:
    # Imported here, so that registering the environments stays quick.
    from scipy import sparse

    wanted = f"{name} must hold a square matrix of one size for each action, as {name}[a][s, s']."
    try:
        # SciPy would take a tuple for a shape.
        each = (list(matrix) if isinstance(matrix, tuple) else matrix for matrix in given)
        matrices = [sparse.coo_array(matrix, dtype=float, copy=True) for matrix in each]
    except (TypeError, ValueError):
        raise ValueError(wanted) from None
    shapes = {matrix.shape for matrix in matrices}
    if len(shapes) != 1 or matrices[0].ndim != 2 or len(set(matrices[0].shape)) != 1:
        raise ValueError(f"{wanted} Its matrices have the shapes {sorted(shapes)}.")
    for matrix in matrices:
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrices


def _checked_totals(matrix: Any, action: int, barred: Any) -> list[float]:
    totals = matrix.sum(axis=1)
    wrong = ~(np.abs(totals - 1) < 1e-6)
    wrong[matrix.row[matrix.data < 0]] = True
    if (wrong := wrong & ~barred).any():
        state = wrong.argmax()
        raise ValueError(
            f"P's row for state {state}, action {action} is not a distribution: its entries must "
            f"be at least 0 and sum to 1, and they sum to {totals[state]:.7g}. If the "
            "action is not available there, give it the reward -inf."
        )
    return totals.tolist()


def _rewards(R: Any, moves: list[Any]) -> tuple[list[Any], Any, Iterable]:
    """For each action: each stored entry's reward, where it is barred, and what staying pays."""
    states, actions = moves[0].shape[0], len(moves)
    R = R.toarray() if hasattr(R, "toarray") else R
    if R is None or 0 in _shape(R):
        raise ValueError("R must be a number or an array: R[s], R[s, a] or R[a][s, s'].")
    if len(_shape(R)) == 3:
        full = _matrices(R, "R")
        shape = (len(full), *full[0].shape)
    else:
        flat = np.asarray(R, dtype=float)
        if flat.size == 1 or flat.shape in ((states, 1), (1, states)):
            flat = np.broadcast_to(flat.ravel(), states)
        flat = flat.T if flat.shape == (actions, states) != (states, actions) else flat
        shape = flat.shape
    if shape == (actions, states, states):
        rewards = [np.ravel(r.tocsr()[m.row, m.col]) for r, m in zip(full, moves)]
        barred, staying = np.zeros((actions, states), bool), np.array([r.diagonal() for r in full])
        for row, r, m, paid in zip(barred, full, moves, rewards):
            row[m.row[np.isneginf(paid)]] = True
            row[r.row[np.isneginf(r.data) & (m.sum(axis=1) == 0)[r.row]]] = True
    elif shape in ((states,), (states, actions)):
        by_action = np.broadcast_to(flat.reshape(states, -1), (states, actions))
        rewards = [by_action[m.row, a] for a, m in enumerate(moves)]
        barred, staying = np.isneginf(by_action).T, by_action.T
    else:
        raise ValueError(
            f"R has shape {shape}, but {states} states and {actions} actions need "
            f"({states},), ({states}, {actions}) or ({actions}, {states}, {states})."
        )
    return rewards, barred, staying
