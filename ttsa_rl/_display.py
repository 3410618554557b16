"""One description of a result, shown as plain text or as HTML."""

from collections.abc import Callable, Sequence
from html import escape
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from ttsa_rl._spelling import printable

# Is shown a run's settings before its first step.
Announce = Callable[[dict[str, str]], None]
# Ends the key of a printed setting's source.
SOURCE = " from"
# The key of the code that repeats a run.
CALL = "call"


class Summary(NamedTuple):
    """A headline, a table and notes. Every string is plain text, never markup."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        table = [row for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip_longest(*table, fillvalue="")]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        return "\n".join([self.title, *lines, *self.notes])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

        head = row(self.header, "th") if self.header else ""
        body = "".join(row(cells, "td") for cells in self.rows)
        title = f"<p><strong>{escape(self.title)}</strong></p>" if self.title else ""
        table = f"<table>{head}{body}</table>" if body else ""
        return title + table + "".join(f"<p>{escape(note)}</p>" for note in self.notes)


class Displayable:
    """Prints readably in a terminal and in a notebook."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return printable(self._summary().text())

    def _repr_html_(self) -> str:
        return self._summary().html()


def summary_of(result: Displayable) -> Summary:
    return result._summary()  # noqa: SLF001 - a public method would join every result's API.


def setting_rows(settings: dict[str, str]) -> list[Sequence[str]]:
    """Each setting's name and value and, if any has one, its source."""
    names = [name for name in settings if name != CALL and not name.endswith(SOURCE)]
    columns = 3 if any(name + SOURCE in settings for name in names) else 2
    return [(name, settings[name], settings.get(name + SOURCE, ""))[:columns] for name in names]


def jsonable(value: object) -> Any:
    """Plain lists and numbers. JSON has no NaN or infinity, so they become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def brief(value: object) -> str:
    """A setting or a figure in a few characters."""
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.4g}"
    if not isinstance(value, np.ndarray):
        return str(value)
    if value.ndim > 1:
        return f"{' x '.join(map(str, value.shape))} matrix"
    if value.dtype.kind not in "iuf":
        return np.array2string(value, threshold=6)
    if value.size and np.ptp(value) == 0:
        return f"{value.flat[0]:.4g}"
    if value.size <= 6:
        return f"[{', '.join(f'{entry:.3g}' for entry in value)}]"
    return f"{value.size} entries from {value.min():.3g} to {value.max():.3g}"
