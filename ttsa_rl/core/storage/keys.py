"""From records to the keys of `run.json`, and back.

A record is a dataclass, and its annotations say how to read it: use lists, not tuples, where the
length varies. Each field is kept under its own name, unless `_KEYS` gives another. So a field can
be renamed, but then needs an entry there. A keyword-only field is left out while it is None.
"""

from dataclasses import Field, fields, is_dataclass
from enum import Enum
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

# The field is a record whose keys stand among its owner's.
_INLINE = ""
_KEYS = {
    "RunRecord.n": "steps",
    "RunRecord.estimation": "options",
    "ModelRecord.slope_variance": "jitter",
    "Training._states": "_details",
    "TrainingRecord.problem": _INLINE,
    "Verification._drawings": "_details",
    "VerificationRecord.problem": _INLINE,
    "VerificationRecord.design": _INLINE,
    "Sweep._higher_is_better": "higher_is_better",
    "Sweep._cells": "cells",
    "Plan.falls_short": "needed",
    "Design.doubts": "limit_errors",
    "Drawings.iterate": "theorem1",
    "Drawings.average": "theorem2",
    "Limits.iterate": "theorem1",
    "Limits.average": "theorem2",
}


def keyed(value: object) -> Any:
    """The value with each record in it turned into a dict."""
    if is_dataclass(value):
        content: dict[str, object] = {}
        for field, key in _keys(type(value)):
            item = keyed(getattr(value, field.name))
            if item is not None or not field.kw_only:
                content |= item if key == _INLINE else {key: item}
        return content
    if isinstance(value, dict):
        return {key: keyed(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [keyed(item) for item in value]
    return value.value if isinstance(value, Enum) else value


def parsed(kind: Any, value: Any) -> Any:
    """The inverse of `keyed`, for an annotation. Content of another shape raises TypeError."""
    origin, inner = get_origin(kind) or kind, get_args(kind)
    if origin is UnionType and NoneType in inner:
        absent = value is None or (is_dataclass(inner[0]) and not value)
        return None if absent else parsed(inner[0], value)
    if isinstance(kind, type) and is_dataclass(kind):
        hints, given = get_type_hints(kind), {}
        for field, key in _keys(kind):
            if key in value:
                given[field.name] = parsed(hints[field.name], value[key])
            elif key == _INLINE and _stands_in(hints[field.name], value):
                given[field.name] = parsed(hints[field.name], value)
        return kind(**given)
    if origin is dict:
        return {key: parsed(inner[1], item) for key, item in value.items()}
    if origin is list:
        return [parsed(inner[0], item) for item in value]
    if origin is tuple:
        return tuple(map(parsed, inner, value))
    if origin in (str, np.ndarray) and not isinstance(value, origin):
        raise TypeError(f"{value!r} is no {origin.__name__}")
    return kind(value) if isinstance(kind, type) and issubclass(kind, Enum) else value


def _stands_in(kind: object, content: dict[str, object]) -> bool:
    """Whether an inline record is there. An optional one is if its first key is."""
    optional = get_args(kind)
    return not optional or _keys(optional[0])[0][1] in content


def _keys(record: type) -> list[tuple[Field[object], str]]:
    return [(f, _KEYS.get(f"{record.__name__}.{f.name}", f.name)) for f in fields(record)]
