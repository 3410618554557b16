"""Save a run as it goes, and when it is interrupted."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ttsa_rl._errors import DivergenceError, InputError
from ttsa_rl.core.storage.container import Kind, Standing, discard_under_way, write

_INTERVAL = 2.0
# Saving may take this share of the time at most.
_SHARE = 0.05


@contextmanager
def checkpoints(
    folder: Path | None, kind: Kind, record: Callable[[], object], resumed: bool = False
) -> Iterator[Callable[[], None]]:
    """Saves on entry, on leaving, and on Ctrl-C or an error. Without a folder it does nothing.

    Yields a function that saves if a checkpoint is due. Only leaving in good order replaces a
    finished run.
    """
    due, standing = 0.0, Standing.of(folder, resumed)

    def save(finished: bool = False) -> None:
        nonlocal due
        began = time.monotonic()
        if folder:
            write(folder, kind, record(), standing, finished)
        now = time.monotonic()
        due = now + max(_INTERVAL, (now - began) / _SHARE)

    save()
    try:
        yield lambda: save() if time.monotonic() > due else None
    except DivergenceError:
        if folder:
            discard_under_way(folder)
        raise
    except BaseException:
        # After a second Ctrl-C the state is torn, and the last checkpoint must stand.
        with suppress(InputError):
            save()
        raise
    save(finished=True)
