"""Save a run as it goes, and when it is interrupted."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from ttsa_rl._errors import InputError
from ttsa_rl.core import storage

_INTERVAL = 2.0
# Saving may take this share of the time at most.
_SHARE = 0.05


class Checkpoints:
    """Saves on entry, when due, and on Ctrl-C or divergence. Without a folder it does nothing."""

    def __init__(self, folder: Path | None, kind: str, content: Callable[[], dict[str, Any]]):
        self._folder, self._kind, self._content = folder, kind, content
        self._due = 0.0

    def __enter__(self) -> Self:
        self._save(None)
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        if kind is not None and issubclass(kind, KeyboardInterrupt | ArithmeticError):
            # After a second Ctrl-C the state is torn, and the last checkpoint must stand.
            with suppress(InputError):
                self._save(None)

    def save_if_due(self) -> None:
        if time.monotonic() > self._due:
            self._save(None)

    def finish(self, result: dict[str, Any]) -> None:
        self._save(result)

    def _save(self, result: dict[str, Any] | None) -> None:
        began = time.monotonic()
        if self._folder:
            storage.write(self._folder, self._kind, self._content() | {"result": result})
        now = time.monotonic()
        self._due = now + max(_INTERVAL, (now - began) / _SHARE)
