"""Bytes to text, however an editor or a spreadsheet saved them."""

import codecs
import re
import unicodedata

from ttsa_rl._errors import InputError, warn

# UTF-32 first, since its mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# Byte-order marks, zero-width spaces and DOS's end of file.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


def decoded(data: bytes) -> str:
    """With one kind of line ending, and one spelling of each accented letter."""
    if data.startswith(b"PK\x03\x04"):
        raise InputError("it is a workbook or an archive, not text. Save it as CSV.")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        if encoding != "utf-8":
            raise InputError(f"line {line} is not {encoding} text. Save it as UTF-8.") from None
        text = data.decode("cp1252", "surrogateescape")
        # Bytes that Windows-1252 lacks are Latin-1's, so that two names never become one.
        text = text.translate({0xDC00 + byte: byte for byte in range(128, 256)})
        warn(
            f"Line {line} is not UTF-8, so the file is read as Windows-1252. If its names look "
            "wrong, save it as UTF-8."
        )
    if "\0" in text:
        raise InputError("it is not text. Save it as CSV, in UTF-8.")
    text = text.translate(_INVISIBLE).replace("\r\r\n", "\n").replace("\r\n", "\n")
    return unicodedata.normalize("NFC", text.replace("\r", "\n"))


def unfenced(text: str) -> tuple[str, str]:
    """Without Markdown's fences: all of it, and the one block in them. Lines keep their numbers."""
    parts = re.split(r"(?m)^[ \t]*```\w*[ \t]*$", text) if "```" in text else [text]
    whole = "".join(parts)
    return whole, "\n" * parts[0].count("\n") + parts[1] if len(parts) == 3 else whole


def _encoding(data: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero that it puts beside each plain letter.
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if abs(even - odd) > min(len(data), 200) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
