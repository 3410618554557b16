"""Keep compiled loops on disk, under a name that covers everything they were built from.

numba's own cache watches a single file, so it would miss an edited helper. Here each loop gets a
stub file named by its fingerprint, and numba caches the stub. A stale entry is never looked up.
"""

import hashlib
import os
import platform
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import llvmlite.binding
import numba
import numpy as np
import scipy

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

_STUB = """\
def {name}(values, arguments):
    return body(Owner(*borrowed(values)), *assembled(borrowed(arguments)))
"""
_MOST_ENTRIES = 400
_CODE_SETTINGS = ("NUMBA_CPU_", "NUMBA_ENABLE_AVX", "NUMBA_BOUNDSCHECK", "NUMBA_OPT", "NUMBA_SLP")


def entry_name(kind: str, *facts: object) -> str:
    """`kind` is "loop" for a folder of the cache, and "part" for a file in one."""
    return f"{kind}_" + hashlib.sha256(repr((_installation(), facts)).encode()).hexdigest()[:24]


def holds(name: str) -> bool:
    with suppress(OSError):
        return (_folder() / name / "compiled").exists()
    return False


def compiled(name: str, scope: dict[str, object], signature: object, keep: bool) -> "Dispatcher":
    """The stub's machine code: from disk if possible, and stored there if possible."""
    folder, source = _folder() / name, _STUB.format(name=name)
    stub = folder / "stub.py"
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(scope)
    exec(compile(source, str(stub), "exec"), vars(module))
    function = getattr(module, name)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    if not keep:
        return numba.njit([signature], **options)(function)
    try:
        if not stub.exists():
            _create(stub, source)
        dispatcher = numba.njit([signature], cache=True, **options)(function)
        (folder / "compiled").touch()
        return dispatcher
    except numba.NumbaError:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    except Exception:
        # Nowhere to write, or a damaged entry. Neither should stop a run.
        shutil.rmtree(folder, ignore_errors=True)
        return numba.njit([signature], **options)(function)


def read_part(name: str) -> bytes:
    return (_folder() / entry_name("loop", "its parts") / name).read_bytes()


def write_part(name: str, content: bytes) -> None:
    _write(_folder() / entry_name("loop", "its parts") / name, content)


def _write(path: Path, content: bytes) -> None:
    """Whole or not at all, since another process may be reading."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        file.write(content)
    os.replace(file.name, path)


def _folder() -> Path:
    if chosen := os.environ.get("TTSA_RL_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ttsa-rl"


def _create(stub: Path, source: str) -> None:
    _write(stub, source.encode())
    entries = sorted(_folder().glob("loop_*"), key=os.path.getmtime)
    for old in entries[:-_MOST_ENTRIES]:
        shutil.rmtree(old, ignore_errors=True)


@cache
def _installation() -> tuple[str, ...]:
    """The versions, the processor, and the text of each of our files that holds compiled code."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        text = path.read_bytes()
        if path.parent.name == "jit" or b"ttsa_rl.jit" in text:
            digest.update(text)
    versions = sys.version, numba.__version__, np.__version__, scipy.__version__
    settings = sorted(f"{k}={v}" for k, v in os.environ.items() if k.startswith(_CODE_SETTINGS))
    return digest.hexdigest(), *versions, *settings, _processor()


def _processor() -> str:
    """Machines that share a home folder must not be handed each other's instructions."""
    try:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = platform.node()
    return f"{platform.machine()} {llvmlite.binding.get_host_cpu_name()} {features}"
