"""Take a self-contained copy of a user's methods, and a fingerprint of all they depend on.

Attributes that the methods read become arguments, so changing one needs no recompilation. Helper
functions and global constants are followed into other files, so editing one does.
"""

import ast
import dis
import hashlib
import inspect
import textwrap
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = {"builtins", "cmath", "math", "numba", "numpy", "operator", "scipy"}
# The one behind np.random.normal and its like.
_NUMPYS_GENERATOR = getattr(np.random.normal, "__self__", object())
_HIDDEN_RANDOMNESS = {"random", "numpy.random"}


class NotCompilable(Exception):
    """The message says why."""


class Capture:
    """The methods named, with the attributes, methods and functions they reach."""

    def __init__(self, owner: object, entry_points: Iterable[str]) -> None:
        self.methods: dict[str, FunctionType] = {}
        self.values: dict[str, object] = {}
        self.helpers: list[FunctionType] = []
        self._copies: dict[FunctionType, FunctionType] = {}
        self._facts: list[object] = []
        # False if the rule reaches an object whose workings cannot be fingerprinted.
        self.cacheable = True
        self._owner = owner
        for name in entry_points:
            self._attribute(name)
        self.fingerprint = hashlib.sha256(repr(self._facts).encode()).hexdigest()
        del self._owner, self._copies, self._facts

    def _attribute(self, name: str) -> None:
        field = _field(name)
        if field in self.methods or field in self.values or name.startswith("__"):
            return
        value = getattr(self._owner, name, _MISSING)
        if inspect.ismethod(value) and value.__self__ is self._owner:
            self._method(field, value.__func__)
        elif isinstance(value := getattr(value, "py_func", value), FunctionType):
            self._method(field, _as_method(value))
        elif (plain := _plain(value)) is not _MISSING:
            self.values[field] = plain
            self._facts.append(field)

    def _method(self, field: str, function: Any) -> None:
        self.methods[field] = function  # Marks it as seen, for methods that call each other.
        self._facts.append(field)
        self.methods[field] = self._copy(self._without_super(function))

    def _helper(self, function: FunctionType) -> FunctionType:
        if function not in self._copies:
            self._copies[function] = function
            self._copies[function] = self._copy(function)
            self.helpers.append(self._copies[function])
        return self._copies[function]

    def _copy(self, function: FunctionType) -> FunctionType:
        code = function.__code__
        if _reaches_numpy_random(function):
            raise NotCompilable(_GLOBAL_RANDOMNESS)
        names = sorted({name for inner in _nested(code) for name in inner.co_names})
        self._facts += [_code_facts(code), _value_facts(function.__defaults__)]
        scope = {"__name__": function.__module__, "__builtins__": __builtins__}
        for name in names:
            self._attribute(name)
        for name in sorted({first.argval for first, _ in _global_reads(code)}):
            if name in function.__globals__:
                scope[_field(name)] = self._constant(function.__globals__[name], names)
        cells = (self._constant(cell.cell_contents, names) for cell in function.__closure__ or ())
        return FunctionType(
            _renamed(code), scope, code.co_name, function.__defaults__, tuple(map(CellType, cells))
        )

    def _constant(self, value: object, names: list[str]) -> object:
        value = getattr(value, "py_func", value)
        if isinstance(value, ModuleType):
            return self._module(value, names)
        if getattr(value, "__self__", None) is _NUMPYS_GENERATOR:
            raise NotCompilable(_GLOBAL_RANDOMNESS)
        library = str(getattr(value, "__module__", "")).partition(".")[0] in _LIBRARIES - {"numba"}
        named = isinstance(value, type | BuiltinFunctionType | np.ufunc)
        if named or (callable(value) and (library or hasattr(value, "compilable"))):
            self._facts.append(
                [getattr(value, k, None) for k in ("__module__", "__name__", "_fields")]
            )
            return value
        if isinstance(value, FunctionType):
            return self._helper(value)
        if (plain := _plain(value)) is _MISSING:
            self.cacheable = False
            self._facts.append(id(value))
            _kept_alive.append(value)
            return value
        self._facts.append(_value_facts(plain))
        return plain

    def _module(self, module: ModuleType, names: list[str]) -> ModuleType:
        self._facts.append(module.__name__)
        if module.__name__ in _HIDDEN_RANDOMNESS:
            raise NotCompilable(_GLOBAL_RANDOMNESS)
        if module.__name__.partition(".")[0] in _LIBRARIES:
            return module
        copy = ModuleType(f"{module.__name__}_copy")
        for name in names:
            if name in vars(module):
                others = [other for other in names if other != name]
                setattr(copy, _field(name), self._constant(vars(module)[name], others))
        return copy

    def _without_super(self, function: FunctionType) -> FunctionType:
        """numba has no super(): call the parent's method under a name of its own."""
        if "super" not in function.__code__.co_names:
            return function
        try:
            tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
        except OSError:
            raise NotCompilable("it calls super(), and its source cannot be found") from None
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or ()))
        scope = function.__globals__ | {name: cell.cell_contents for name, cell in cells.items()}
        parent = super(scope["__class__"], self._owner)
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "super()":
                inherited = getattr(parent, node.attr).__func__
                node.value = ast.Name(function.__code__.co_varnames[0], ast.Load())
                node.attr = f"inherited_{inherited.__qualname__.split('.')[-2]}_{node.attr}"
                self._method(node.attr, inherited)
        ast.increment_lineno(ast.fix_missing_locations(tree), function.__code__.co_firstlineno - 1)
        module = compile(tree, function.__code__.co_filename, "exec")
        code = next(inner for inner in _nested(module) if inner.co_name == function.__name__)
        return FunctionType(code, scope, function.__name__, function.__defaults__)


_MISSING = object()
# So that no other object takes over an id that a fingerprint holds.
_kept_alive: list[object] = []
_GLOBAL_RANDOMNESS = "it draws from a global random generator, which the seed does not govern"


def _as_method(function: FunctionType) -> Callable[..., object]:
    return lambda self, *args: function(*args)


def _reaches_numpy_random(function: FunctionType) -> bool:
    """numba would compile np.random.normal() against a generator of its own."""
    return any(
        second.argval == "random" and function.__globals__.get(first.argval) is np
        for first, second in _global_reads(function.__code__)
    )


def _global_reads(code: CodeType) -> Iterator[tuple[dis.Instruction, dis.Instruction]]:
    """Each instruction that reads a global, with the one after it."""
    for inner in _nested(code):
        pairs = pairwise(dis.get_instructions(inner))
        yield from (pair for pair in pairs if pair[0].opname == "LOAD_GLOBAL")


def _value_facts(value: object) -> object:
    """repr() would abridge a long array."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    return list(map(_value_facts, value)) if isinstance(value, tuple) else value


def _plain(value: Any) -> Any:
    """The value in a form that numba takes. Arrays are read-only, as threads share them."""
    if value is None or isinstance(value, bool | int | float | str | np.number | np.bool_):
        return value
    if isinstance(value, tuple):
        items = tuple(map(_plain, value))
        if any(item is _MISSING for item in items):
            return _MISSING
        return type(value)(*items) if hasattr(value, "_fields") else items
    if not isinstance(value, list | np.ndarray):
        return _MISSING
    try:
        array = np.asarray(value, order="C")
    except ValueError:
        return _MISSING
    if array.dtype.kind not in "biuf":
        return _MISSING
    # numba's @ refuses mixed precisions.
    array = array.astype(float) if array.dtype.kind == "f" else array.view()
    array.flags.writeable = False
    return array


def _field(name: str) -> str:
    """A NamedTuple's field cannot begin with an underscore."""
    return f"private{name}" if name.startswith("_") else name


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _renamed(code: CodeType) -> CodeType:
    constants = (_renamed(c) if isinstance(c, CodeType) else c for c in code.co_consts)
    return code.replace(co_names=tuple(map(_field, code.co_names)), co_consts=tuple(constants))


def _code_facts(code: CodeType) -> object:
    constants = [_code_facts(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    return code.co_code, code.co_names, code.co_varnames, code.co_freevars, constants
