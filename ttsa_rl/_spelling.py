"""Greek and arrows, for an output that lacks them, as redirected output on Windows does."""

import codecs
import sys
import unicodedata

# The name of an error handler for `str.encode`.
SPELT_OUT = "ttsa-rl-spelt-out"
_SYMBOLS = {"←": "<", "→": ">", "↑": "^", "↓": "v", "≤": "<=", "≥": ">=", "−": "-", "±": "+-"}
_SYMBOLS |= {"√": "sqrt ", "‖": "|", "·": "*", "×": "x", "∞": "inf", "⁻": "^-"}
_SYMBOLS |= dict(zip("▁▂▃▄▅▆▇█", "_.-~=+*#"))


def printable(text: str) -> str:
    """The text as standard output can take it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELT_OUT).decode(encoding)


def _spelt(character: str) -> str:
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"]:
        return words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SYMBOLS.get(character) or plain or "?"


def _handle(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


codecs.register_error(SPELT_OUT, _handle)
