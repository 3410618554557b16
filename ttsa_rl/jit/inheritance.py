"""numba has no super(), so a method that calls it is rewritten from its source.

That source must compile to the very code that was loaded. A file edited since does not.
"""

import ast
import linecache
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType

from ttsa_rl._code import nested
from ttsa_rl.jit.facts import NotCompilable, code_facts


def without_super(function: FunctionType, owner: object) -> tuple[FunctionType, dict[str, object]]:
    """The method, and the inherited members that it now reads from self, by their new names."""
    code = function.__code__
    if "super" not in code.co_names:
        return function, {}
    cells = dict(zip(code.co_freevars, function.__closure__ or ()))
    if "__class__" not in cells:
        raise NotCompilable("it calls super() outside a class")
    defined_in = cells["__class__"].cell_contents
    linecache.lazycache(code.co_filename, function.__globals__)
    # Classes can share a name, but not a place in the order of inheritance.
    prefix = f"inherited{type(owner).__mro__.index(defined_in)}_"
    rewritten, names = _rewritten(code, prefix, defined_in.__name__)
    closure = tuple(cells[name] for name in rewritten.co_freevars)
    method = FunctionType(rewritten, function.__globals__, None, function.__defaults__, closure)
    return method, {prefix + name: getattr(super(defined_in, owner), name) for name in names}


@lru_cache(maxsize=1024)
def _rewritten(code: CodeType, prefix: str, class_name: str) -> tuple[CodeType, list[str]]:
    self, names = code.co_varnames[0], []
    for tree in _sources(code.co_filename):
        if not (found := [c for c in _namesakes(tree, code) if code_facts(c) == code_facts(code)]):
            continue
        lines = {line for inner in nested(found[0]) for *_, line in inner.co_lines()}
        for node in ast.walk(tree):
            if not (isinstance(node, ast.Attribute) and node.lineno in lines):
                continue
            if ast.unparse(node.value) in ("super()", f"super({class_name}, {self})"):
                names.append(node.attr)
                node.value = ast.copy_location(ast.Name(self, ast.Load()), node.value)
                node.attr = prefix + node.attr
        first = found[0].co_firstlineno
        return next(c for c in _namesakes(tree, code) if c.co_firstlineno == first), names
    raise NotCompilable(
        "it calls super(), and its source is missing or was edited after it was loaded"
    )


def _sources(filename: str) -> Iterator[ast.Module]:
    """The whole file, and then each statement alone, which is how a notebook compiles them."""
    linecache.checkcache(filename)
    try:
        tree = ast.parse("".join(linecache.getlines(filename)))
    except SyntaxError:
        return
    yield tree
    yield from (ast.Module([statement], []) for statement in tree.body)


def _namesakes(tree: ast.Module, code: CodeType) -> list[CodeType]:
    try:
        compiled = compile(tree, code.co_filename, "exec", dont_inherit=True)
    except SyntaxError:
        return []
    return [inner for inner in nested(compiled) if inner.co_qualname == code.co_qualname]
