"""The text that begins with numStates, as IIT Bombay's course CS747 has it.

numStates 2
numActions 1
start 0                     optional
end 1                       the terminal states, or -1
transition 0 0 1 5.0 1.0    state, action, next state, reward and probability
mdptype episodic
discount 0.9
"""

import re

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl.mdp.files import numbers
from ttsa_rl.mdp.files.contents import Contents, require_within_limits, starting, with_discount
from ttsa_rl.mdp.files.transitions import Transition, gathered, stand_in

SIGNATURE = re.compile(
    r"(?=.*?^[ \t]*numStates\b)(?=.*?^[ \t]*transition[ \t]+\d)", re.I | re.M | re.S
)
# How many words follow each keyword, if that is fixed.
_KEYWORDS = {"numstates": 1, "numactions": 1, "start": 1, "end": None, "transition": 5}
_KEYWORDS |= {"discount": 1, "mdptype": 1, "episodic": 0, "continuing": 0}
_Line = tuple[int, list[str]]


def read(text: str) -> Contents:
    lines = _by_keyword(text)
    states, actions = (_index(lines[key][0], 0, 2**31, 1) for key in ("numstates", "numactions"))
    require_within_limits(len(lines["transition"]), states, actions)
    listed = [(at, [word]) for at, words in lines["end"] for word in words]
    ends = {_index(line, 0, states, -1) for line in listed} - {-1}

    def transition(line: _Line) -> Transition:
        s, a, to = (_index(line, k, count) for k, count in enumerate((states, actions, states)))
        reward, probability = _number(line, 3), _number(line, 4)
        if not 0 <= probability <= 1 + 1e-6:
            raise InputError(
                f"line {line[0]} ends with {line[1][4]}, which is no probability. The order is "
                "state, action, next state, reward, probability."
            )
        return Transition(line[0], s, a, to, probability, reward, to in ends)

    moves = [t for t in map(transition, lines["transition"]) if t.state not in ends]
    if idle := sorted(set(range(states)) - ends - {t.state for t in moves}):
        raise InputError(f"state {idle[0]} has no transition. Give it some, or list it after end.")
    contents = gathered(moves + [stand_in(s, 0) for s in ends])
    given = [_index(line, 0, states) for line in lines["start"]]
    contents = starting(contents, dict.fromkeys(given or set(range(states)) - ends, 1.0))
    return with_discount(contents, _number(lines["discount"][0], 0))


def _by_keyword(text: str) -> dict[str, list[_Line]]:
    found: dict[str, list[_Line]] = {keyword: [] for keyword in _KEYWORDS}
    for at, line in enumerate(text.split("\n"), 1):
        if not (words := line.partition("#")[0].split()):
            continue
        if (keyword := words[0].lower()) not in found:
            hint = _inputs.suggestion(keyword, _KEYWORDS, "Put a # before a comment.")
            raise InputError(
                f"line {at} begins with {words[0][:40]!r}, which is no keyword. {hint}"
            )
        if (count := _KEYWORDS[keyword]) not in (None, len(words) - 1):
            raise InputError(f"line {at} has {len(words) - 1} values, and {keyword} takes {count}.")
        if found[keyword] and count == 1:
            raise InputError(f"line {at} gives {words[0]} a second time. Remove one.")
        found[keyword].append((at, words[1:]))
    for keyword in ("numStates", "numActions", "discount"):
        if not found[keyword.lower()]:
            raise InputError(f"it has no line for {keyword}, and may be cut short. Add one.")
    return found


def _index(line: _Line, place: int, beyond: int, least: int = 0) -> int:
    word = line[1][place]
    if (index := numbers.whole_number(word)) is None or not least <= index < beyond:
        raise InputError(f"line {line[0]} has {word!r}, where {least} to {beyond - 1} is needed.")
    return index


def _number(line: _Line, place: int) -> float:
    return numbers.finite(line[1][place], line[0])
