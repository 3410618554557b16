"""The objects that an environment depends on.

Some it *holds*, in its attributes or in its functions' closures and globals, and a copy can have
its own. Others its classes' code names, or lie in a module, and all copies *share* them.
"""

from collections import deque
from collections.abc import Callable, Container, Iterable
from functools import lru_cache, partial
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

from gymnasium import Env, Wrapper

from ttsa_rl._code import global_reads, is_users, module_of, names_in

_ATOMS = {int, float, bool, str, bytes, type(None)}
# Their objects lead to half of the interpreter, and to no part of a problem.
_MACHINERY = {"numba", "logging", "threading", "matplotlib", "unittest", "typing"}


def layers(env: Env) -> list[Env]:
    """The wrappers from the outside in, and last the environment itself."""
    return [env, *layers(env.env)] if isinstance(env, Wrapper) else [env]


def held_by(root: object, closed: Container[int] = ()) -> list[Any]:
    """In an order that is the same for a copy. Objects with a `closed` id are not entered."""
    return _walk([root], lambda item: () if id(item) in closed else _held(item))


def code_of(held: Iterable[object]) -> list[Any]:
    """The user's own classes and functions among these objects."""
    classes = (cls for kind in dict.fromkeys(map(type, held)) for cls in kind.__mro__)
    functions = (item for item in held if isinstance(item, FunctionType))
    return [code for code in dict.fromkeys([*classes, *functions]) if is_users(module_of(code))]


def shared_by(code: Iterable[Any]) -> list[Any]:
    """What that code reaches whichever copy runs it. Environments are listed, but not entered."""
    roots = [x for own in code for x in ([own] if isinstance(own, type) else _in_modules(own))]
    return _walk(roots, _shared)


def _is_personal(function: FunctionType) -> bool:
    """Whether it may carry part of a problem, as a library's plain function does not."""
    return is_users(function.__module__) or "<locals>" in function.__qualname__


def globals_of(function: FunctionType) -> dict[str, object]:
    """Those that it reads, if it is the user's."""
    scope = function.__globals__
    names = _global_names(function.__code__) if is_users(scope.get("__name__")) else []
    return {name: scope[name] for name in names if name in scope}


def is_filled(cell: CellType) -> bool:
    return cell != CellType()


@lru_cache(maxsize=1024)
def _global_names(code: CodeType) -> list[str]:
    return sorted({name for name, _ in global_reads(code)})


def _walk(roots: list[Any], children: Callable[[Any], Iterable[object]]) -> list[Any]:
    found: dict[int, object] = {}
    waiting = deque(roots)
    while waiting:
        item = waiting.popleft()
        if type(item) not in _ATOMS and id(item) not in found:
            found[id(item)] = item
            waiting.extend(children(item))
    return list(found.values())


def _held(item: Any) -> Iterable[object]:
    if type(item) in (list, tuple, set, frozenset, deque):
        return item
    if isinstance(item, FunctionType):
        if not _is_personal(item):
            return []
        defaults = item.__defaults__, item.__kwdefaults__
        return [*(item.__closure__ or ()), *defaults, *globals_of(item).values()]
    if isinstance(item, CellType):
        return [item.cell_contents] if is_filled(item) else []
    if isinstance(item, MethodType | BuiltinMethodType):
        return [item.__self__]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, type | ModuleType) or module_of(type(item)).split(".")[0] in _MACHINERY:
        return []
    found = list(item.values()) if isinstance(item, dict) else []
    found += item if isinstance(item, list | tuple | deque) else []
    if hasattr(type(item), "__slots__"):
        slots = [k for k, v in vars(type(item)).items() if isinstance(v, MemberDescriptorType)]
        found += [getattr(item, name, None) for name in slots]
    return [*found, vars(item)] if type(item).__dictoffset__ else found


def _shared(item: Any) -> Iterable[object]:
    if isinstance(item, Env):
        return []
    if isinstance(item, type):
        return vars(item).values() if is_users(module_of(item)) else []
    if isinstance(item, property | staticmethod | classmethod):
        return [item.fget if isinstance(item, property) else item.__func__]
    if isinstance(item, FunctionType):
        return [*_held(item), *_in_modules(item)]
    return [*_held(item), type(item)]


def _in_modules(function: FunctionType) -> list[object]:
    """What it may look up in the modules that it names, as in `np.random.normal`."""
    names = names_in(function.__code__)

    def members(item: object) -> list[object]:
        scope = vars(item) if isinstance(item, ModuleType) else {}
        return [scope[name] for name in names if name in scope]

    enclosed = [cell.cell_contents for cell in function.__closure__ or () if is_filled(cell)]
    named = [*globals_of(function).values(), *enclosed]
    return _walk([item for item in named if isinstance(item, ModuleType)], members)
