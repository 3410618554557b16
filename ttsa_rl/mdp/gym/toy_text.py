"""The attribute P of gymnasium's toy-text environments, read into a table."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ttsa_rl._errors import InputError, NotATable
from ttsa_rl._inputs import Array
from ttsa_rl.mdp.gym.spaces import Actions, Observations
from ttsa_rl.mdp.tabular.table import Table

_ROUNDING = 1e-6
# Probability, next state, reward and whether it terminates.
_Entry = tuple[float, int, float, bool]
_OUTCOME = np.dtype([("next", int), ("reward", float), ("ends", bool), ("chance", float)])


def parse_table(
    P: Any, states: Observations, actions: Actions, start: Array, time_limit: int | None
) -> Table:
    """Read a toy-text table: P[state][action] lists (probability, next, reward, terminated)."""
    # All are read before any is checked, since only a table can be a wrong one.
    index = {label: place for place, label in enumerate(states.labels)}
    listed = [[_listed(P, s, a, index) for a in actions.labels] for s in states.labels]
    outcomes, counts = [], []
    for state, rows in zip(states.labels, listed):
        if not any(rows):
            raise NotATable(f"its P lists no action for state {state!r}")
        for action, row in zip(actions.labels, rows):
            merged = _merged(row, state, action)
            outcomes.append(np.array([(*key, p) for key, p in merged.items()], _OUTCOME))
            counts.append(len(merged))
            row.clear()
    pairs, found = np.arange(len(counts)).repeat(counts), np.concatenate(outcomes)
    columns = (found[name].copy() for name in _OUTCOME.names or ())
    return Table(actions.count, start, time_limit, *np.divmod(pairs, actions.count), *columns)


def _listed(P: Any, state: object, action: object, index: dict[Any, int]) -> list[_Entry]:
    """One row, with each next state as its index, and without impossible outcomes."""
    try:
        row = P[state].get(action, ()) if isinstance(P[state], Mapping) else P[state][action]
        if any(isinstance(p, int) and isinstance(s, float) for p, s, _, _ in row):
            raise TypeError
        # A state may come as an array of one number.
        named = ((p, s.item() if type(s) is np.ndarray else s, r, end) for p, s, r, end in row if p)
        return [(float(p), index[s], float(r), bool(end)) for p, s, r, end in named]
    except (LookupError, TypeError, ValueError):
        raise NotATable(
            f"its P at state {state}, action {action} is no list of (probability, next state, "
            "reward, terminated) within its spaces"
        ) from None


def _merged(row: list[_Entry], state: object, action: object) -> dict[tuple, float]:
    """The row checked, and with equal outcomes as one."""

    def invalid(defect: str) -> InputError:
        return InputError(
            f"The transition table P is invalid at state {state}, action {action}: {defect}. "
            "Check the environment's arguments."
        )

    merged: dict[tuple, float] = {}
    for probability, next_state, reward, ends in row:
        if not probability >= -1e-12:
            raise invalid(f"it has the probability {probability:g}")
        if not math.isfinite(reward):
            raise invalid(f"it has the reward {reward}")
        if probability > 0:
            outcome = next_state, reward, ends
            merged[outcome] = merged.get(outcome, 0.0) + probability
    total = sum(merged.values())
    if row and abs(total - 1) > _ROUNDING:
        raise invalid(f"its probabilities sum to {total:.7g}")
    return {outcome: probability / total for outcome, probability in merged.items()}
