"""The attribute P of gymnasium's toy-text environments, read into a table."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ttsa_rl._errors import InputError, NotATable
from ttsa_rl._inputs import Array
from ttsa_rl.gym.spaces import Actions, Observations
from ttsa_rl.tabular.table import Table

_ROUNDING = 1e-6
# Probability, next state, reward and whether it terminates.
_Entry = tuple[float, int, float, bool]


def parse_table(
    P: Any, states: Observations, actions: Actions, start: Array, time_limit: int | None
) -> Table:
    """Read a toy-text table: P[state][action] lists (probability, next, reward, terminated)."""
    # All are read before any is checked, since only a table can be a wrong one.
    listed = [[_listed(P, s, a, states) for a in actions.labels] for s in states.labels]
    outcomes = []
    for s, (state, rows) in enumerate(zip(states.labels, listed)):
        if not any(rows):
            raise NotATable(f"its P lists no action for state {state!r}")
        for a, (action, row) in enumerate(zip(actions.labels, rows)):
            outcomes += [(s, a, *key, p) for key, p in _merged(row, state, action).items()]
    return Table(actions.count, start, time_limit, *map(np.array, zip(*outcomes)))


def _listed(P: Any, state: object, action: object, states: Observations) -> list[_Entry]:
    """One row, with each next state as its index, and without impossible outcomes."""
    try:
        row = P[state].get(action, ()) if isinstance(P[state], Mapping) else P[state][action]
        if any(isinstance(p, int) and isinstance(s, float) for p, s, _, _ in row):
            raise TypeError
        return [(float(p), states.index(s), float(r), bool(end)) for p, s, r, end in row if p]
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
    for probability, *outcome in row:
        if not probability >= -1e-12:
            raise invalid(f"it has the probability {probability:g}")
        if not math.isfinite(outcome[1]):
            raise invalid(f"it has the reward {outcome[1]}")
        if probability > 0:
            merged[tuple(outcome)] = merged.get(tuple(outcome), 0.0) + probability
    total = sum(merged.values())
    if row and abs(total - 1) > _ROUNDING:
        raise invalid(f"its probabilities sum to {total:.7g}")
    return {outcome: probability / total for outcome, probability in merged.items()}
