"""The arrays P and R, from an .npz or a .json file."""

import io
import json
import warnings
import zipfile
from typing import Any

import numpy as np

from ttsa_envs import ArrayEnv
from ttsa_rl import _inputs
from ttsa_rl._errors import InputError, RunWarning
from ttsa_rl._inputs import Array
from ttsa_rl.files import numbers
from ttsa_rl.files.contents import MOST_BYTES, Contents, require_within_limits
from ttsa_rl.files.text import decoded

_KEYS = {"p": "P", "r": "R", "gamma": "discount"}
_KEYS |= {name: name for name in ("start", "terminal", "discount")}
_MOST_UNPACKED = 4 * MOST_BYTES


def read_npz(data: bytes) -> Contents:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > _MOST_UNPACKED:
            raise InputError(f"its arrays are past the limit of {_MOST_UNPACKED // 10**6} MB.")
        with np.load(io.BytesIO(data), allow_pickle=False) as stored:
            named = {key: stored[name] for key, name in _chosen(stored.files).items()}
    except InputError:
        raise
    # A damaged archive may fail in any way.
    except Exception as error:
        raise InputError(
            f"it does not hold plain arrays ({error}). Write it with np.savez(file, P=P, R=R), "
            "from dense arrays."
        ) from None
    return _contents(named)


def read_json(data: bytes) -> Contents:
    try:
        stored = json.loads(decoded(data), object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno} is not valid JSON: {error.msg}.") from None
    except RecursionError:
        raise InputError("its lists are nested too deeply. P needs three levels.") from None
    if not isinstance(stored, dict):
        raise InputError('it must be one object, as in {"P": [...], "R": [...]}.')
    return _contents({key: stored[name] for key, name in _chosen(list(stored)).items()})


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(content := dict(pairs)) < len(pairs):
        names = [name for name, _ in pairs]
        raise InputError(f"it has the key {max(names, key=names.count)!r} twice. Remove one.")
    return content


def _chosen(names: list[str]) -> dict[str, str]:
    """The file's spelling of each key that is read."""
    chosen = {_KEYS[name.strip().lower()]: name for name in names if name.strip().lower() in _KEYS}
    if missing := [key for key in "PR" if key not in chosen]:
        raise InputError(f"it has no {missing[0]}, only {names}. It must hold P and R.")
    if others := [name for name in names if name not in chosen.values()]:
        read = "P, R, start, terminal and discount"
        warnings.warn(
            f"Only {read} are read from the file, not {others}.", RunWarning, stacklevel=2
        )
    return chosen


def _contents(named: dict[str, Any]) -> Contents:
    P, R = (_numbers(named[key], key) for key in "PR")
    shape = (1, *P.shape) if P.ndim == 2 else P.shape
    if len(shape) != 3 or shape[2] not in shape[:2]:
        raise InputError(f"P has the shape {P.shape}. It must be P[action][state][next state].")
    if len(set(shape)) == 1 and not np.array_equal(P, P.swapaxes(0, 1)):
        warnings.warn(
            "There are as many actions as states, so P's shape does not show its layout. It is "
            "read as P[action][state][next state], with R[state][action].",
            RunWarning,
            stacklevel=2,
        )
    actions = shape[0] * shape[1] // (shape[2] or 1)
    require_within_limits(int(np.count_nonzero(P)), shape[2], actions)
    start, terminal = (
        None if named.get(key) is None else _numbers(named[key], key)
        for key in ("start", "terminal")
    )
    # Numeric tools write one number as an array of one.
    start = start.item() if start is not None and start.size == 1 < shape[2] else start
    env = ArrayEnv(P, R, start, terminal)
    table = {s: {a: row.get(a, []) for a in range(actions)} for s, row in env.P.items()}
    settings: dict[str, object] = {}
    if named.get("discount") is not None:
        settings["discount"] = _inputs.number(
            _numbers(named["discount"], "discount").squeeze(), "discount", 0, 1
        )
    return Contents(table, env.initial_state_distrib, settings)


def _numbers(given: Any, name: str) -> Array:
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
        return np.asarray(read(given), dtype=float)
    except (TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(
            f"{name} must hold real numbers, in rows of equal length. For an action that is not "
            'available, give R the entry "-inf".'
        ) from None
