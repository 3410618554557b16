"""Values in the form that numba takes, and the facts about them that it would build into code."""

import pickle
from enum import Enum
from types import CodeType
from typing import Any

import numpy as np

MISSING = object()
# numba tells classes apart by identity, and a notebook defines them afresh at each run of a cell.
_first_defined: dict[str, type] = {}


class NotCompilable(Exception):
    """The message says why."""


def plain(value: Any) -> Any:
    """The value for numba, or `MISSING`. Arrays are read-only, as threads share them."""
    if isinstance(value, Enum):
        return first_defined(type(value))(value.value)
    if value is None or isinstance(value, bool | int | float | str | np.number | np.bool_):
        return value
    if isinstance(value, tuple):
        items = tuple(map(plain, value))
        if any(item is MISSING for item in items):
            return MISSING
        return tuple.__new__(first_defined(type(value)), items) if is_record(type(value)) else items
    # A masked array or a matrix has arithmetic of its own, which a plain array would lose.
    if not isinstance(value, list | np.memmap) and type(value) is not np.ndarray:
        return MISSING
    try:
        array = np.asarray(value, order="C")
    except ValueError:
        return MISSING
    if array.dtype.kind not in "biuf":
        return MISSING
    # numba's @ refuses mixed precisions.
    array = array.astype(float) if array.dtype.kind == "f" else array.view()
    array.flags.writeable = False
    return array


def is_record(cls: type) -> bool:
    """Whether it is an Enum or a NamedTuple, the two kinds of class that numba can read."""
    return issubclass(cls, Enum) or (issubclass(cls, tuple) and hasattr(cls, "_fields"))


def first_defined(cls: type) -> type:
    """The first class seen with the same definition."""
    return _first_defined.setdefault(repr(class_facts(cls)), cls)


def class_facts(cls: type) -> object:
    name = cls.__module__, cls.__qualname__, [base.__name__ for base in cls.__mro__]
    if issubclass(cls, Enum):
        return name, [(key, value_facts(member.value)) for key, member in cls.__members__.items()]
    defaults = tuple(getattr(cls, "_field_defaults", {}).values())
    return name, getattr(cls, "_fields", None), value_facts(defaults)


def type_facts(value: object) -> object:
    """Of a value that is passed as an argument."""
    own = class_facts(type(value)) if is_record(type(value)) else None
    return (own, list(map(type_facts, value))) if isinstance(value, tuple) else own


def value_facts(value: object) -> object:
    """Of a constant. repr() would abridge a long array."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    if isinstance(value, tuple):
        return type_facts(value), list(map(value_facts, value))
    return (type_facts(value), value.name) if isinstance(value, Enum) else value


def opaque_facts(value: object) -> object:
    """Of any other object. They hold in this process only."""
    try:
        return id(value), pickle.dumps(value)
    # An object may refuse to be pickled in any way.
    except Exception:
        return id(value)


def code_facts(code: CodeType) -> object:
    constants = [code_facts(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    names = code.co_names, code.co_varnames, code.co_freevars
    return code.co_code, code.co_argcount, code.co_exceptiontable, names, constants
