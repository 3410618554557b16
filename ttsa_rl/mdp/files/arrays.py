"""The arrays P and R, as NumPy, MATLAB or JSON holds them."""

import io
import re
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from ttsa_envs.arrays import tabulated
from ttsa_rl._errors import InputError, warn
from ttsa_rl._inputs import Array
from ttsa_rl.mdp.files import numbers
from ttsa_rl.mdp.files.contents import (
    OF_COSTS,
    Contents,
    require_within_limits,
    with_discount,
    with_note,
)

# Each key's spellings, in lower case and without underscores.
_SPELLINGS = {
    "P": "p t transitions transition transitionmatrix transitionprobabilities txmat",
    "R": "r reward rewards rewardmatrix rmat",
    "cost": "c cost costs",
    "start": "start initial initialstate initialstatedistrib initialdistribution isd d0",
    "terminal": "terminal terminals terminalstate terminalstates isterminal endstates finalstates",
    "discount": "discount gamma discountfactor",
}
_KEYS = {word: key for key, words in _SPELLINGS.items() for word in words.split()}
_MOST_ENTRIES = 250_000_000


def read_npz(data: bytes) -> Contents:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        require_few_enough(unpacked // 8)
        with np.load(io.BytesIO(data), allow_pickle=False) as stored:
            named = chosen(stored)
    except InputError:
        raise
    # A damaged archive may fail in any way.
    except Exception as error:
        raise InputError(
            f"it does not hold plain arrays ({error}). Write it with np.savez(file, P=P, R=R), "
            "from dense arrays."
        ) from None
    return of_arrays(named)


def require_few_enough(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise InputError(
            f"its arrays are past the limit of {_MOST_ENTRIES:,} entries, zeros included. Write "
            "it as a list of transitions, in a .csv file."
        )


def key_of(name: str) -> str | None:
    return _KEYS.get(re.sub(r"[\s_]", "", name.lower()))


def chosen(stored: Mapping[str, Any]) -> dict[str, Any]:
    """What is read of it, under our own keys."""
    rivals: dict[str, list[str]] = {}
    for name in stored:
        if key := key_of(name):
            rivals.setdefault("R" if key == "cost" else key, []).append(name)
    if "P" not in rivals:
        raise InputError(f"it has no P, only {[*stored][:20]}. It must hold P and R.")
    found = {}
    for key, names in rivals.items():
        best = min(names, key=lambda name: _rank(name, stored[name])) if names[1:] else names[0]
        found[key_of(best) or key] = stored[best]
        if names[1:]:
            warn(
                f"Each of {names} could be the file's {'rewards' if key == 'R' else key}. Only "
                f"{best!r} is read. If another is meant, keep that one alone."
            )
    if others := [name for name in stored if not key_of(name)]:
        warn(f"Only P, R, start, terminal and discount are read from the file, not {others}.")
    return found


def _rank(name: str, value: object) -> tuple[bool, ...]:
    """Lowest for the likeliest. A lone number or letter is often a parameter, as a rate r is."""
    key, name = key_of(name), name.strip()
    several = isinstance(value, list | dict) or getattr(value, "size", 1) > 1
    lone = key in ("P", "R", "cost") and not several
    return name not in ("P", "R"), lone, len(name) == 1, key == "cost", name.lower() != key


def of_arrays(named: dict[str, Any], from_matlab: bool = False) -> Contents:
    if not (paid := "R" if "R" in named else "cost" * ("cost" in named)):
        raise InputError("it has no R. It must hold P and R, or P and cost.")
    P, R = (numbers_in(named[key], key) for key in ("P", paid))
    P, R = _action_first(P, R if paid == "R" else 0.0 - R, from_matlab)
    require_within_limits(int(np.count_nonzero(P)), states := P.shape[1], len(P))
    start, terminal = (
        None if named.get(key) is None else numbers_in(named[key], key)
        for key in ("start", "terminal")
    )
    # As a number, false would be state 0.
    if terminal is not None and all(
        type(own) is bool for own in np.ravel(named["terminal"]).tolist()
    ):
        if terminal.any() and terminal.size != states:
            raise InputError(f"terminal must list states, or hold a flag for each of the {states}.")
        terminal = terminal if terminal.any() else None
    if from_matlab:
        start, terminal = _from_zero(start, terminal, states)
    # Numeric tools write one number as an array of one.
    start = start.item() if start is not None and start.size == 1 < states else start
    table, usual_start, own = tabulated(P, R, terminal)
    contents = Contents(table, usual_start if start is None else start, {}, own)
    return with_discount_of(named, contents if paid == "R" else with_note(contents, OF_COSTS))


def with_discount_of(named: dict[str, Any], contents: Contents) -> Contents:
    if named.get("discount") is None:
        return contents
    return with_discount(contents, numbers_in(named["discount"], "discount").squeeze())


def _action_first(P: Array, R: Array, from_matlab: bool) -> tuple[Array, Array]:
    """P[action][state][next state], and an R of its shape likewise."""
    if P.ndim == 2 and len(P) == len(P.T) > 0:
        return P[None], R[None] if R.shape == P.shape else R
    # The place of the action is that of the length which differs from the other two.
    fits = [k for k in range(3 * (P.ndim == 3)) if len({*np.delete(P.shape, k)}) == 1]
    if not (fits and P.size):
        raise InputError(f"P has the shape {P.shape}. It must be P[action][state][next state].")
    if len(fits) > 1:
        first, last = (np.allclose(P.sum(axis=k), 1, atol=1e-4) for k in (2, 1))
        fits = [2] if (last and not first) or (from_matlab and last == first) else [0]
        rivals = [1] * (fits == [0]) + [2 - fits[0]] * (first == last)
        if any(
            not np.array_equal(np.moveaxis(P, fits[0], 0), np.moveaxis(P, k, 0)) for k in rivals
        ):
            layout = "[state][next state][action]" if fits[0] else "[action][state][next state]"
            warn(
                "There are as many actions as states, so P's shape does not show its layout. It is "
                f"read as P{layout}, with R[state][action]."
            )
    return np.moveaxis(P, fits[0], 0), np.moveaxis(R, fits[0], 0) if R.shape == P.shape else R


def _from_zero(start: Any, terminal: Any, states: int) -> list[Any]:
    """MATLAB counts from 1, but Python may have written the file. Flags need no counting."""
    given = [start, terminal]
    listed = [own is not None and (own.size != states or own.max() > 1) for own in given]
    indices = np.hstack([[], *(own.ravel() for own, yes in zip(given, listed) if yes)])
    if not len(indices) or 0 in indices:
        return given
    if states not in indices:
        counted = "Its start and terminal states are taken to count from 1, as in MATLAB."
        warn(f"{counted} Results count from 0.")
    return [own - 1 if yes else own for own, yes in zip(given, listed)]


def numbers_in(given: Any, name: str) -> Array:
    """Text such as "1/3" or "-inf" counts, since JSON has no other way to say it."""

    def read(item: Any) -> Any:
        if isinstance(item, list):
            return [read(inner) for inner in item]
        if item is None:
            raise ValueError
        return numbers.number(item.strip(), {"."}) if isinstance(item, str) else item

    try:
        if isinstance(given, np.ndarray) and given.dtype.kind not in "biuf":
            raise TypeError
        require_few_enough(getattr(given, "size", 0))
        return np.asarray(read(given), dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(
            f"{name} must hold real numbers, in rows of equal length. For an action that is not "
            'available, give R the entry "-inf".'
        ) from None
