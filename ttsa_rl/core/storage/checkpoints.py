"""Save a run as it goes, and when it is interrupted."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ttsa_rl._errors import DivergenceError, InputError, warn
from ttsa_rl.core.storage.container import Kind, Standing, discard_under_way, is_under_way, write

_INTERVAL = 2.0
# Saving may take this share of the time at most.
_SHARE = 0.05


@contextmanager
def checkpoints(
    folder: Path | None,
    kind: Kind,
    record: Callable[[], object],
    resumed: bool = False,
    diverged: Callable[[], int] = int,
) -> Iterator[Callable[[], None]]:
    """Saves on entry, on leaving, and on Ctrl-C or an error. Without a folder it does nothing.

    Yields a function that saves if a checkpoint is due. A finished run is replaced only by one that
    finishes too and, if it extends that run, has no more replicas that `diverged`.
    """
    due, standing, lost = 0.0, Standing.of(folder, resumed), diverged()
    unfinished = folder and resumed and (standing is Standing.ALONE or is_under_way(folder))
    taken_up = copy.deepcopy(record()) if unfinished else None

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
        # Checkpoints on the way to a divergence are of no use.
        if folder and taken_up:
            write(folder, kind, taken_up, standing, finished=False)
        elif folder:
            discard_under_way(folder)
        raise
    except BaseException:
        # After a second Ctrl-C the state is torn, and the last checkpoint must stand.
        with suppress(InputError):
            save()
        raise
    worse = standing is Standing.EXTENDS and diverged() > lost
    save(finished=not worse)
    if worse:
        warn(
            f"More replicas have diverged, so {folder} keeps its earlier result, with this run "
            "beside it. To replace that result after all, resume once more."
        )
