"""Names that may not be what they seem: one name spelt in two ways, or a missing value."""

import difflib
import re
from collections.abc import Collection, Mapping
from typing import Any

from ttsa_rl._errors import warn
from ttsa_rl.mdp.files.numbers import whole_number

_MOST_COMPARISONS = 100_000
# How programs write a missing value. People also do so with the others, which may well be names.
_MISSING = {"na", "n/a", "#n/a", "<na>", "nan", "null", "\\n"}
_MAYBE_MISSING = {
    "",
    "none",
    "nil",
    "missing",
    "undefined",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    ".",
}


def is_missing(cell: str) -> bool:
    return (word := cell.lower()) in _MISSING or word in _MAYBE_MISSING


def warn_of_odd_names(kind: str, labels: Collection[object]) -> None:
    """One word among numbers makes names of them all, which changes the order of every result."""
    names = sorted(label for label in labels if isinstance(label, str))
    numbers = [number for name in names if (number := whole_number(name)) is not None]
    words = [name for name in names if whole_number(name) is None]
    gaps = [word for word in words if word.lower() in _MISSING or (numbers and is_missing(word))]
    if gaps:
        warn(
            f"The {kind} {gaps[0]!r} is read as a name. If it is a missing value, fill it in or "
            "remove its rows. If it is a name, choose another."
        )
    if words and numbers != sorted(numbers):
        warn(
            f"The {kind} {words[0]!r} is no number, so results list all the {kind}s as text is "
            "sorted, with 10 before 2. To have them in order, give it a number."
        )


def warn_of_misspellings(P: Mapping[Any, Mapping[Any, list]]) -> None:
    """`P` is as for `TableEnv`."""
    for kind, pair in ("state", _misspelt_state(P)), ("action", _misspelt_action(P)):
        if pair:
            warn(
                f"The {kind}s {pair[0]!r} and {pair[1]!r} are read as two. If they are one, spell "
                "them alike."
            )


def _misspelt_state(P: Mapping[Any, Mapping[Any, list]]) -> tuple[str, str] | None:
    """One that no other state leads to, and that is spelt almost as another is."""
    led_to = {to for s, row in P.items() for own in row.values() for _, to, *_ in own if to != s}
    names = [state for state in P if isinstance(state, str)]
    orphans = [name for name in names if name not in led_to]
    folded = {_folded(name): name for name in (*orphans, *(n for n in names if n in led_to))}
    for orphan in orphans:
        if folded[_folded(orphan)] != orphan:
            return orphan, folded[_folded(orphan)]
    for orphan in orphans[: _MOST_COMPARISONS // max(len(names), 1)]:
        for other in difflib.get_close_matches(orphan, names, cutoff=0.8):
            numbered = re.sub(r"\d", "", orphan) == re.sub(r"\d", "", other)
            if not numbered and P[orphan].keys().isdisjoint(P[other]):
                return orphan, other
    return None


def _misspelt_action(P: Mapping[Any, Mapping[Any, list]]) -> tuple[str, str] | None:
    """Two that differ only in case or spacing, and that no state offers together."""
    first: dict[object, str] = {}
    for action in dict.fromkeys(a for row in P.values() for a in row if isinstance(a, str)):
        other = first.setdefault(_folded(action), action)
        if other != action and not any(action in row and other in row for row in P.values()):
            return other, action
    return None


def _folded(name: str) -> object:
    number = whole_number(name)
    return re.sub(r"(?<!\d)[\s_]+|[\s_]+(?!\d)", "", name.casefold()) if number is None else number
