"""Run a loop around a user's methods: compiled if they allow it, interpreted if not."""

import importlib
import linecache
import re
import threading
import warnings
from collections import namedtuple
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from enum import Enum, auto

import numba
import numpy as np
from rich.console import Console

from ttsa_rl._errors import warn
from ttsa_rl.jit import cache
from ttsa_rl.jit.capture import Capture
from ttsa_rl.jit.facts import NotCompilable
from ttsa_rl.jit.native import assembler, borrowed, leaves
from ttsa_rl.jit.parts import Dispatcher, borrows, inline
from ttsa_rl.jit.self_test import numba_works
from ttsa_rl.jit.shortcuts import no_collection


class Mode(Enum):
    """How a rule runs: compiled with unstored vectors, compiled with arrays, or not compiled."""

    SPARSE = auto()
    DENSE = auto()
    INTERPRETED = auto()


# The types of the owner's values, and of the arguments.
_Signature = tuple[object, object]
# Each loop, or the reason why it does not compile.
_loops: dict[tuple[str, object], Dispatcher | str] = {}
# The body's argument `dense`.
_DENSE: dict[Mode | None, bool | None] = {Mode.SPARSE: None, Mode.DENSE: True}
_owners: dict[str, type] = {}
# So that no other object takes over an id that a fingerprint in `_owners` holds.
_kept_alive: list[object] = []
_warned: set[tuple[type, str]] = set()
_lock = threading.Lock()
_NEWEST_TESTED = "0.68"
_INCOMPATIBLE = f"numba {numba.__version__} has changed something that this ttsa-rl relies on"


class Kernel:
    """Calls `body(owner, dense, *arguments)`, where `body` is an `inline` function.

    `dense` is None if the owner's methods can take unstored vectors, and True if they need arrays.
    """

    def __init__(self, body: Callable[..., None], owner: object, methods: Iterable[str]) -> None:
        self._body, self._owner = body, owner
        self._loop: Dispatcher | None = None
        self.mode: Mode | None = None
        self.reason = ""
        try:
            self._capture = Capture(owner, methods)
        except NotCompilable as error:
            self.mode, self.reason = Mode.INTERPRETED, str(error)

    def __call__(self, *arguments: object) -> None:
        self.prepare(*arguments)
        if self._loop is None:
            self.interpret(*arguments)
        else:
            self._loop(self._values(), leaves((_DENSE[self.mode], *arguments)))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_loop": None}

    def interpret(self, *arguments: object) -> None:
        with np.errstate(all="ignore"):
            self._body(self._owner, True, *arguments)

    def prepare(self, *arguments: object) -> None:
        """Compile for arguments of these types, or find out why that cannot be done."""
        if self._loop is not None or self.mode is Mode.INTERPRETED:
            return
        if numba.config.DISABLE_JIT:
            self.give_up("")
            return
        with _lock:
            kinds = numba.typeof(self._values()), [*map(numba.typeof, arguments)]
            attempts = {mode: self._identify(mode, *kinds) for mode in (Mode.SPARSE, Mode.DENSE)}
            if cache.holds(attempts[Mode.DENSE][0]):
                del attempts[Mode.SPARSE]
            for mode, (name, signature) in attempts.items():
                if (name, signature) not in _loops:
                    _loops[name, signature] = self._compile(name, signature)
                if not isinstance(loop := _loops[name, signature], str):
                    self.mode, self._loop = mode, loop
                    return
                self.reason = loop
            self.mode = Mode.INTERPRETED
            self.reason = self.reason if numba_works() else _INCOMPATIBLE

    def prepare_checked(self, *arguments: object) -> None:
        """For a body that may run twice. A mistake gets Python's own error, and slowness a word."""
        if self.mode is None:
            self.interpret(*arguments)
            self.prepare(*arguments)
            self.warn_if_interpreted()

    def give_up(self, reason: str) -> None:
        self.mode, self.reason, self._loop = Mode.INTERPRETED, reason, None

    def warn_if_interpreted(self) -> None:
        key = type(self._owner), self.reason
        if self.mode is Mode.INTERPRETED and self.reason and key not in _warned:
            _warned.add(key)
            advice = "Try a plainer spelling, with numbers, tuples and arrays."
            if self.reason == _INCOMPATIBLE:
                advice = f'Upgrade ttsa-rl, or run: pip install "numba=={_NEWEST_TESTED}.*"'
            warn(
                f"{key[0].__name__} runs interpreted, some hundreds of times slower, because "
                f"{self.reason}. {advice}"
            )

    def _values(self) -> tuple[object, ...]:
        return (0, *self._capture.values.values())

    def _identify(
        self, mode: Mode, owner: object, arguments: list[object]
    ) -> tuple[str, _Signature]:
        signature = owner, numba.types.Tuple([numba.typeof(_DENSE[mode]), *arguments])
        facts = self._body.__qualname__, self._capture.fingerprint, str(signature)
        return cache.entry_name("loop", *facts), signature

    def _compile(self, name: str, signature: _Signature) -> Dispatcher | str:
        flat, assembled = assembler(signature[1])
        scope = {"body": self._body, "Owner": self._owner_class(), "borrowed": borrowed}
        scope["assembled"], signature = assembled, (signature[0], flat)
        try:
            with warnings.catch_warnings(), no_collection(), _announced(name):
                warnings.simplefilter("ignore", numba.NumbaWarning)
                return cache.compiled(name, scope, signature, self._capture.cacheable)
        # numba reports unsupported Python under many exception types.
        except Exception as error:
            return self._blame(error)

    def _owner_class(self) -> type:
        """A part that stands in for `self`. Indexing is checked: users' rules may overrun."""
        capture = self._capture
        if capture.fingerprint not in _owners:
            _kept_alive.extend(capture.opaque)
            # Machine code is linked by name, so different rules need different names.
            tag = f"Rule{capture.fingerprint[:12]}"
            for index, helper in enumerate(capture.helpers):
                helper.__qualname__ = f"{tag}.{helper.__name__}{index}"
                inline(helper, users=True)
            fields = namedtuple(tag, ["never_empty", *capture.values])  # type: ignore[misc]
            cls = type(tag, (fields,), dict(capture.methods))
            _owners[capture.fingerprint] = borrows(cls, users=True)
        return _owners[capture.fingerprint]

    def _blame(self, error: Exception) -> str:
        """The innermost line of the user's code that numba names, and its complaint."""
        message = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        functions = [*self._capture.methods.values(), *self._capture.helpers]
        lines = [
            (f.__code__.co_filename, line) for f in functions for *_, line in f.__code__.co_lines()
        ]
        for found in re.finditer(r'File "(.+?)", line (\d+)| at (.+?) \((\d+)\)', message):
            path, number = found[1] or found[3], int(found[2] or found[4])
            for filename, line in lines:
                if line == number and filename.endswith(path.lstrip("./")):
                    text = linecache.getline(filename, number).strip()
                    quoted = f" `{text}`" if text else ""
                    complaint = _complaint(message[: found.start()])
                    return f"numba stops at {filename}:{number}{quoted} ({complaint})"
        for name, module in self._capture.foreign[:1]:
            return f"numba cannot compile {name}, which it calls, and which comes from {module}"
        return f"numba cannot compile it ({_complaint(message)})"


@contextmanager
def _announced(name: str) -> Iterator[None]:
    """In a terminal or a notebook, a line that says why nothing is happening."""
    console, words = Console(stderr=True), "Compiling, once for each change to the rule"
    with ExitStack() as stack:
        if console.is_jupyter and not cache.holds(name):
            notebook = importlib.import_module("IPython.display")
            line = notebook.display(notebook.Pretty(words), display_id=True)
            stack.callback(line.update, notebook.Pretty(""))
        elif console.is_terminal and not cache.holds(name):
            stack.enter_context(console.status(words, spinner="line"))
        yield


def _complaint(message: str) -> str:
    """numba nests one report in another, so the cause opens the last one."""
    lines = map(str.strip, message.rpartition("pipeline (step:")[2].splitlines())
    noise = ("nopython", "native", "During:", "- Resolution", "analyzing")
    cause = next((line for line in lines if line and not line.startswith(noise)), "unsupported")
    return re.sub(r" of type Rule\w+\(.*", " of self, or not a numeric one", cause)[:200]
