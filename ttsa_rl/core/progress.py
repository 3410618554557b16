"""A progress bar, and a Ctrl-C that waits for a consistent state."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from rich.console import Console
from rich.progress import Progress, TextColumn


@contextmanager
def progress_bar(label: bool | str, total: int) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the work done. It draws on a terminal or in a notebook."""
    console = Console(stderr=True)
    if not label or not (console.is_terminal or console.is_jupyter):
        yield lambda done: None
        return
    columns = TextColumn("{task.description}", markup=False), *Progress.get_default_columns()[1:]
    with Progress(*columns, console=console, transient=True, auto_refresh=False) as bar:
        task = bar.add_task(label if isinstance(label, str) else "Running", total=total)
        yield lambda done: bar.update(task, completed=done, refresh=True)


def deferred_interrupt() -> AbstractContextManager[threading.Event]:
    """Ctrl-C sets the event, and is raised on leaving. A second Ctrl-C is raised at once."""
    return _noted_interrupt(at_once=False)


def unswallowed_interrupt() -> AbstractContextManager[threading.Event]:
    """Ctrl-C is raised at once and, since a callback from C would swallow that, on leaving too."""
    return _noted_interrupt(at_once=True)


@contextmanager
def _noted_interrupt(at_once: bool) -> Iterator[threading.Event]:
    pressed = threading.Event()
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return

    def note(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if at_once:
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed.is_set():
        raise KeyboardInterrupt
