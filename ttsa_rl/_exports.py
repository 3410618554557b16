"""Where each public name lives. The package imports it only on first use."""

import ast
from functools import cache
from pathlib import Path


@cache
def _imports() -> list[ast.ImportFrom]:
    tree = ast.parse(Path(__file__).with_name("__init__.py").read_bytes())
    return [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]


def home_of(name: str) -> str:
    """The module from which `ttsa_rl/__init__.py` imports it for type checkers."""
    return next(str(own.module) for own in _imports() if name in [a.name for a in own.names])
