"""A list of transitions that is already in memory: a data frame, or a dict of columns."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl.mdp.files.columns import column_of

_WANTED = (
    "read_mdp takes a path, a pandas DataFrame or a dict of columns. For the arrays P and R use "
    "ttsa_envs.ArrayEnv, and for gymnasium's table ttsa_envs.TableEnv."
)


def cells_of(frame: Any) -> tuple[list[str], list[list[str]]]:
    """Its columns' names and its rows, as a spreadsheet would hold them."""
    if not (isinstance(frame, Mapping) or (hasattr(frame, "columns") and hasattr(frame, "items"))):
        raise InputError(f"it is of the type {type(frame).__name__}. {_WANTED}")
    if levels := [n for n in getattr(getattr(frame, "index", 0), "names", ()) if column_of(str(n))]:
        with suppress(ValueError):  # They are columns already.
            frame = frame.reset_index(levels)
    names, columns, labels = [], [], []
    for name, column in frame.items():
        # DataFrame.to_dict() gives each column as a dict, and a Series has its labels too.
        if hasattr(column, "keys") and isinstance(frame, Mapping):
            labels.append(list(column.keys()))
        values = column.values() if isinstance(column, Mapping) else column
        if not _is_column(values):
            raise InputError(f"{name!r} is no column, with one value for each row. {_WANTED}")
        names.append(str(name))
        columns.append([*map(_cell, values)])
    if len({*map(len, columns)}) > 1:
        lengths = dict(zip(names, map(len, columns)))
        raise InputError(f"its columns differ in length: {lengths}. Give each a value in each row.")
    if any(own != labels[0] for own in labels):
        raise InputError("its columns label their rows differently. Make a DataFrame of them.")
    return names, [list(row) for row in zip(*columns)]


def _is_column(values: object) -> bool:
    if not isinstance(values, Collection) or isinstance(values, str | bytes | set | frozenset):
        return False
    return getattr(values, "ndim", 1) == 1 and not isinstance(next(iter(values), 0), list)


def _cell(value: object) -> str:
    """pandas' NA is known by the name of its class, so that pandas need not be imported."""
    nan = isinstance(value, float | np.floating) and value != value
    return "" if value is None or nan or type(value).__name__ == "NAType" else str(value).strip()
