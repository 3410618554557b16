"""Turn what users type into checked numbers and arrays."""

import difflib
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttsa_rl._errors import InputError

Array = NDArray[Any]

MEMORY_LIMIT = 4 * 2**30
# What other toolkits call our arguments.
_SYNONYMS = {
    "gamma": "discount",
    "epsilon": "exploration",
    "lam": "trace_decay",
    "lambda": "trace_decay",
    "ent_coef": "temperature",
    "alpha": "theta_steps",
    "learning_rate": "theta_steps",
    "total_timesteps": "steps",
}


class _Default:
    def __repr__(self) -> str:
        return "<default>"

    def __reduce__(self) -> str:
        return "DEFAULT"


# Stands for an argument that was left out, where None has a meaning of its own.
DEFAULT: Any = _Default()


def level(value: Any) -> float:
    """Of confidence."""
    return number(value, "level", 0.01, 0.999999)


def number(value: Any, name: str, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number in [low, high]."""
    try:
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a number, not {value!r}.") from None
    if not math.isfinite(result):
        raise InputError(f"{name} must be a finite number, not {result}.")
    if not low <= result <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"in [{low:g}, {high:g}]"
        raise InputError(f"{name} must be {allowed}, not {result:g}.")
    return result


def positive(value: object, name: str) -> float:
    result = number(value, name)
    if result <= 0:
        raise InputError(f"{name} must be positive, not {result:g}.")
    return result


def count(value: Any, name: str, low: int = 1, high: float = 1e15) -> int:
    """A whole number, however it is spelt: 1000000, 1e6, "1_000_000"."""
    result = number(value, name, low, high)
    if result != int(result):
        raise InputError(f"{name} must be a whole number, not {result:g}.")
    # A float cannot hold every large seed.
    exact = isinstance(value, int | np.integer) or (isinstance(value, str) and value.isdigit())
    return int(value) if exact else int(result)


def flag(value: Any, name: str) -> bool:
    """None is False."""
    if not (value is None or (np.ndim(value) == 0 and value in (True, False))):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def array(value: Any, name: str) -> Array:
    """A fresh, finite float64 array."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        result = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers, in rows of equal length.") from None
    if not np.isfinite(result).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(result)))[0].tolist()
        raise InputError(f"{name} holds NaN or infinity at {where}; every entry must be finite.")
    return result


def vector(value: object, name: str, size: int | None = None) -> Array:
    result = np.atleast_1d(array(value, name))
    if result.ndim != 1 or size not in (None, len(result)):
        wanted = "a vector" if size is None else f"a vector of length {size}"
        raise InputError(f"{name} must be {wanted}, but has shape {result.shape}.")
    return result


def spread(value: object, name: str, size: int) -> Array:
    """A vector, or one number for all its entries."""
    result = array(value, name)
    return np.full(size, result) if result.ndim == 0 else vector(result, name, size)


def square(value: object, name: str, size: int | None = None) -> Array:
    result = np.atleast_2d(array(value, name))
    side = len(result) if size is None else size
    if result.shape != (side, side):
        wanted = "square" if size is None else f"{size} x {size}"
        raise InputError(f"{name} must be {wanted}, but has shape {result.shape}.")
    return result


def gain(value: object, name: str, size: int) -> Array:
    """A diagonal (from None, a scalar or a vector) or a full matrix."""
    result = array(1.0 if value is None else value, name)
    if result.ndim >= 2:
        return square(result, name, size)
    if (result <= 0).any():
        raise InputError(f"{name} must be positive: a step goes along X or Y, not against it.")
    return spread(result, name, size)


def choice(value: object, name: str, options: Iterable[str]) -> str:
    """One of the options, or an error that suggests the nearest."""
    known = list(options)
    if isinstance(value, str) and value in known:
        return value
    raise InputError(f"Unknown {name} {value!r}. {suggestion(str(value), known)}")


def suggestion(typed: str, options: Iterable[str], otherwise: str = "") -> str:
    """The nearest option if one is near. If not, `otherwise`, or else the list of them."""
    known = {option.lower(): option for option in options}
    if _SYNONYMS.get(typed) in known:
        return f"Did you mean {_SYNONYMS[typed]!r}?"
    for near in difflib.get_close_matches(typed.lower(), known, n=5, cutoff=0.5):
        if _is_a_slip(typed.lower(), near):
            return f"Did you mean {known[near]!r}?"
    return otherwise or f"Choose from: {', '.join(known.values())}."


def _is_a_slip(typed: str, option: str) -> bool:
    """Judged by the words that differ, or a shared "theta_" or ".csv" would make any two close."""
    words = [re.findall(r"[^\W_]+", text) for text in (typed, option)]
    shared = {*words[0]} & {*words[1]}
    rest = ("".join(word for word in own if word not in shared) for own in words)
    short, long = sorted(rest, key=len)
    if not short:
        return bool(shared) and len(long) <= sum(map(len, shared))
    if len(short) < 3:
        # As in a version, or the number of a state.
        return short == long or (bool(shared) and len(long) == 2 and short[0] == long[0])
    # As avg is of average.
    abridged = shared and len(short) < 5 and re.match(".*".join(short), long[:20])
    swapped = sorted(short) == sorted(long) and sum(a != b for a, b in zip(short, long)) == 2
    alike = difflib.SequenceMatcher(None, short, long).ratio()
    return bool(abridged or swapped or long.startswith(short)) or alike >= (
        0.75 if len(short) == len(long) else 0.8
    )


def require_memory(floats: float, what: str, remedy: str) -> None:
    if 8 * floats > MEMORY_LIMIT:
        raise InputError(
            f"{what} would take {8 * floats / 2**30:,.1f} GiB, past the limit of "
            f"{MEMORY_LIMIT / 2**30:.0f} GiB. {remedy}"
        )
