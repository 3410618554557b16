"""Numbers as people type them: 0.5, 0,5, 1/2, 50%, 1,250.5."""

import math
import re
from collections.abc import Iterable

_MINUSES = str.maketrans("\u2212\u2013", "--")
_WHOLE = re.compile(r"([+-]?\d+)(?:[.,]0{1,2}|[.,]0{4,}|(?<=\b0)[.,]000)?")
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ \u00a0\u202f'\u2019]\d{3})+(?:[.,]\d*)?")
# With one mark and three digits after it, a number could be either: 1,250 or 1.250.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}


def whole_number(text: str) -> int | None:
    """Also as a table of floats prints one: 3.0, or 3.000e+00."""
    text = text.translate(_MINUSES)
    if len(text) < 1000 and (found := _WHOLE.fullmatch(text)):
        return int(found[1])
    scientific = re.fullmatch(r"[+-]?\d(\.\d+)?[eE]\+\d\d", text)
    return int(float(text)) if scientific and float(text).is_integer() else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that some cell uses beyond doubt."""
    marks = set()
    for cell in cells:
        cell = cell.translate(_MINUSES)
        last = re.search(r"([.,])[^.,]*$", cell)
        if last and cell.count(last[1]) == 1 and not _EITHER.fullmatch(cell):
            marks.add(last[1])
    return marks


def number(text: str, marks: set[str]) -> float:
    """`marks` are the file's decimal marks. A ValueError says what is wrong with the text."""
    plain = text.translate(_MINUSES)
    if plain.endswith("%"):
        return _decimal(plain[:-1].strip(), marks) / 100
    above, slash, below = plain.partition("/")
    if not slash:
        return _decimal(plain, marks)
    if not (divisor := _decimal(below.strip(), marks)):
        raise ValueError("divides by zero")
    return _decimal(above.strip(), marks) / divisor


def _decimal(text: str, marks: set[str]) -> float:
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^\d.,+-]", "", text)
    if _EITHER.fullmatch(text):
        if len(marks) != 1:
            digits = re.sub("[.,]", "", text)
            raise ValueError(f"may have decimals or thousands. Write {text}0 or {digits}")
        text = text.replace("," if "." in marks else ".", "")
    else:
        for mark, grouped in _GROUPED.items():
            if grouped.fullmatch(text):
                text = text.replace("," if mark == "." else ".", "")
                break
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if math.isnan(value) or "_" in text:
        date = re.fullmatch(r"\d+[-. ]+[A-Za-z]{3}|[A-Za-z]{3}[- ]\d+|\d+([-./])\d+\1\d+", text)
        raise ValueError(
            "is not a number" + (". A spreadsheet may have made a date of it" if date else "")
        )
    return value


def finite(text: str, line: int) -> float:
    """In a format that has decimal points, where 1,250 is still in doubt."""
    try:
        if math.isfinite(value := number(text, set() if "," in text else {"."})):
            return value
        raise ValueError("is not finite")
    except ValueError as error:
        raise ValueError(f"line {line}: {text[:40]!r} {error}.") from None
