"""The rows of a list of transitions: its header found, its cells split and trimmed."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl.files.contents import require_within_limits

# Each column's spellings, in lower case and without spaces or punctuation.
_SPELLINGS = {
    "state": "state idstatefrom statefrom fromstate from currentstate s",
    "action": "action idaction a",
    "next state": "nextstate idstateto stateto tostate to next statenext newstate s' state' snext",
    "probability": "probability prob p transitionprobability",
    "reward": "reward r",
    "terminal": "terminal terminated done isterminal",
    "idoutcome": "idoutcome",
    "comment": "comment comments note notes remark remarks description source index unnamed0",
}
_COLUMNS = {word: column for column, words in _SPELLINGS.items() for word in words.split()}
_NEEDED = ("state", "action", "next state", "probability", "reward")
_DELIMITERS = ",;\t| "
_MOST_TITLE_LINES = 50
_EXAMPLE = "state,action,next state,probability,reward"


class Row(NamedTuple):
    line: int
    cells: dict[str, str]


class Sheet(NamedTuple):
    delimiter: str
    rows: list[Row]


def sheet_of(text: str) -> Sheet:
    """Anything above the header is a title. Empty rows and those that begin with # are skipped."""
    lines = text.split("\n")
    at, delimiter = _find_header(lines)
    records = _records(lines[at:], delimiter, at)
    names = next(records)[1]
    header = _columns(names, at + 1)
    rows: list[Row] = []
    for line, cells in records:
        # Files that were joined end to end repeat their header.
        if not any(cells) or cells[0].startswith("#") or cells == names:
            continue
        if any(cells[len(header) :]):
            comma = " Decimal commas need quotes, or semicolons between the columns."
            raise InputError(
                f"line {line} has more cells than the header's {len(header)}."
                + (comma if delimiter == "," else "")
            )
        rows.append(Row(line, dict(zip(header, cells))))
        if missing := [column for column in _NEEDED if not rows[-1].cells.get(column)]:
            raise InputError(f"line {line} has no {missing[0]}. Fill it in, or remove the line.")
        require_within_limits(len(rows))
    if not rows:
        raise InputError(f"there are no transitions below the header, on line {at + 1}.")
    _require_named_columns(header, rows, at + 1)
    return Sheet(delimiter, rows)


def _records(lines: list[str], delimiter: str, before: int) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    elif delimiter != "\t":
        # Padding would hide an opening quote.
        lines = [line.replace("\t", " ") for line in lines]
    ended = (line + "\n" for line in lines)
    reader, first = csv.reader(ended, delimiter=delimiter, skipinitialspace=True), before + 1
    try:
        for cells in reader:
            yield first, [cell.strip() for cell in cells]
            first = before + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {first} cannot be read ({error}). Check its quotes.") from None


def _column(name: str) -> str | None:
    return _COLUMNS.get(re.sub(r"[^a-z0-9']", "", name.lower().replace("\u2019", "'")))


def _find_header(lines: list[str]) -> tuple[int, str]:
    """The first of the lines that name the most columns, and the delimiter that shows them."""

    def named(candidate: tuple[int, str]) -> int:
        at, delimiter = candidate
        cells = next(_records([lines[at][:2000]], delimiter, at), (0, []))[1]
        return len({*map(_column, cells)} & {*_NEEDED})

    filled = [at for at, line in enumerate(lines) if line.strip()][:_MOST_TITLE_LINES]
    if not filled:
        raise InputError(f"it is empty. Its first line should be: {_EXAMPLE}")
    best = max(((at, delimiter) for at in filled for delimiter in _DELIMITERS), key=named)
    if named(best) < 2:
        raise InputError(f"line {filled[0] + 1} is no header. Put this above the rows: {_EXAMPLE}")
    return best


def _columns(names: list[str], line: int) -> list[str]:
    """Nothing is ignored but comments, since a stray column may change what the others mean."""
    header = []
    for place, name in enumerate(names):
        column = _column(name) if name else f"unnamed {place}"
        if column is None and name.lower().strip() in ("cost", "costs", "loss"):
            raise InputError(
                f"line {line} has the column {name!r}, but agents maximise. Change its signs, and "
                "name it reward. To have it skipped, name it comment."
            )
        if column is None:
            known = [*_NEEDED, "terminal", "comment"]
            raise InputError(
                f"line {line} has the unknown column {name!r}. {_inputs.suggestion(name, known)} "
                "To have it skipped, name it comment."
            )
        if column in header and column != "comment":
            raise InputError(f"line {line} has two columns for the {column}. Remove one.")
        header.append(column)
    if missing := [column for column in _NEEDED if column not in header]:
        raise InputError(f"line {line}, the header, has no {missing[0]} column. Add one.")
    return header


def _require_named_columns(header: list[str], rows: list[Row], line: int) -> None:
    """The first may go without a name, as a data frame's index does."""
    for place, column in enumerate(header):
        used = column.startswith("unnamed") and next((r for r in rows if r.cells.get(column)), None)
        if place and used:
            raise InputError(
                f"line {used.line} has {used.cells[column]!r} in column {place + 1}, to which the "
                f"header on line {line} gives no name. Name the column, or empty it."
            )
