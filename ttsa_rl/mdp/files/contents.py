"""What a reader makes of a file, and how much it may be."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ttsa_envs.terminal import OwnRewards
from ttsa_rl import _inputs
from ttsa_rl._errors import InputError

# The table is held as Python objects, at about 200 bytes a transition.
MOST_TRANSITIONS = 10_000_000
MOST_BYTES = 1_000_000_000
_MOST_PAIRS = 2_000_000

NOTES, TRIES = "notes", "tries_in_log"
OF_COSTS = "The file has costs. Rewards, values and returns are their negatives."


class Contents(NamedTuple):
    """The arguments of a `TableEnv`, and its `agent_settings`.

    Beside a discount, those may hold `NOTES` for the reader of a result, and a log's `TRIES`.
    """

    P: Mapping[Any, Any]
    start: ArrayLike
    settings: dict[str, object]
    # The rewards of the terminal states themselves, which `P` does not pay.
    own: OwnRewards = {}


def require_within_limits(transitions: int, states: int = 0, actions: int = 0) -> None:
    if transitions > MOST_TRANSITIONS:
        raise InputError(f"it is past the limit of {MOST_TRANSITIONS:,} transitions.")
    if states * actions > _MOST_PAIRS:
        raise InputError(
            f"{states:,} states times {actions:,} actions are past the limit of {_MOST_PAIRS:,}. "
            "If each state has actions of its own, let the states share their names."
        )


def with_note(contents: Contents, note: str) -> Contents:
    notes: Any = contents.settings.get(NOTES, [])
    return contents._replace(settings=contents.settings | {NOTES: [*notes, note]})


def with_discount(contents: Contents, discount: object) -> Contents:
    checked = _inputs.number(discount, "discount", 0, 1)
    return contents._replace(settings=contents.settings | {"discount": checked})


def starting(contents: Contents, chances: Mapping[Any, float]) -> Contents:
    """`chances` are by state, and need only be in proportion."""
    if unknown := [state for state in chances if state not in contents.P]:
        raise InputError(f"it has no state {unknown[0]!r} to start in.")
    start = np.array([chances.get(state, 0.0) for state in sorted(contents.P)], dtype=float)
    if not (np.isfinite(start).all() and start.min() >= 0 and start.any()):
        raise InputError("its start gives no state a probability. Correct it, or remove it.")
    return contents._replace(start=start / start.sum())
