"""An MDP in JSON: arrays, gymnasium's table P, or a list of transitions."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl.mdp.files import arrays, lists
from ttsa_rl.mdp.files.contents import Contents, starting
from ttsa_rl.mdp.files.sheet import Sheet, columns_of, row_of
from ttsa_rl.mdp.files.transitions import labels_of

SIGNATURE = re.compile(r"\s*(\{|\[\s*[\[{])")
_OF_GYMNASIUM = ["state", "action", "probability", "next state", "reward", "terminal"]
_FORMS = (
    'It may be {"P": [...], "R": [...]}, the table env.unwrapped.P of gymnasium, or a list of '
    'transitions such as {"state": 0, "action": 0, "next": 1, "probability": 1, "reward": 0}.'
)


def read(text: str) -> Contents:
    stored = _parsed(text)
    keyed = isinstance(stored, dict) and "P" in map(arrays.key_of, stored)
    bare = isinstance(stored, list) or (not keyed and _is_gymnasiums(stored))
    if not (bare or isinstance(stored, dict)):
        raise InputError(f"it holds no MDP. {_FORMS}")
    try:
        named = {"P": stored} if bare else arrays.chosen(stored)
    except InputError:
        raise InputError(f"it has no P or transitions, only {[*stored][:20]}. {_FORMS}") from None
    P, paid = named["P"], {"R", "cost"} & named.keys()
    if not paid and _is_gymnasiums(P):
        header, rows = _OF_GYMNASIUM, list(_gymnasiums_rows(P))
    elif not paid and isinstance(P, list) and P and all(isinstance(own, dict) for own in P):
        header = list(dict.fromkeys(key for own in P for key in own))
        rows = [[own.get(key) for key in header] for own in P]
    elif bare or isinstance(P, dict):
        raise InputError(f"its {type(P).__name__} is in none of the forms that are read. {_FORMS}")
    else:
        return arrays.of_arrays(named)
    return arrays.with_discount_of(named, _of_rows(header, rows, named))


def _parsed(text: str) -> Any:
    """Several objects in a row, as in JSON Lines, are a list of them."""
    decoder, found, at = json.JSONDecoder(object_pairs_hook=_without_repeats), [], 0
    try:
        while start := re.compile(r"\S").search(text, at):
            value, at = decoder.raw_decode(text, start.start())
            found.append(value)
    except json.JSONDecodeError as error:
        python = " If Python printed it, write it with json.dump." * ("(" in text)
        raise InputError(f"line {error.lineno} is not valid JSON: {error.msg}.{python}") from None
    except RecursionError:
        raise InputError("its lists are nested too deeply. P needs three levels.") from None
    return found[0] if len(found) == 1 else found


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(content := dict(pairs)) < len(pairs):
        names = [name for name, _ in pairs]
        raise InputError(f"it has the key {max(names, key=names.count)!r} twice. Remove one.")
    return content


def _items(given: Any) -> list[tuple[Any, Any]]:
    if isinstance(given, dict):
        return list(given.items())
    return list(enumerate(given)) if isinstance(given, list) else []


def _is_gymnasiums(P: Any) -> bool:
    """Going by its first state: P[state][action] lists lists of plain values."""
    outcomes = [
        own for _, row in _items(P)[:1] for _, listed in _items(row) for own in _items(listed)
    ]
    plain = (isinstance(own, list) and own and not isinstance(own[0], list) for _, own in outcomes)
    return bool(outcomes) and all(plain)


def _gymnasiums_rows(P: Any) -> Iterator[list[Any]]:
    for state, row in _items(P):
        for action, outcomes in _items(row) or [(None, None)]:
            if not (isinstance(outcomes, list) and all(len(_items(own)) == 4 for own in outcomes)):
                raise InputError(
                    f"it is gymnasium's table, but at state {state} it does not list "
                    "[probability, next state, reward, terminated] for each action."
                )
            yield from ([state, action, *own] for own in outcomes)


def _of_rows(names: list[str], rows: list[list[Any]], named: dict[str, Any]) -> Contents:
    """The rows are checked as a spreadsheet's are, whose messages count lines."""
    try:
        header = columns_of(names, 1)
        cells = [[*map(_cell, row)] for row in rows]
        if "terminal" in named:
            header, cells = _ending_at(named["terminal"], header, cells)
        sheet = Sheet(",", [row_of(k, header, own) for k, own in enumerate(cells, 1)], header)
        contents = lists.of_sheet(sheet)
    except InputError as error:
        raise InputError(re.sub(r"\bline\b", "transition", str(error))) from None
    return _started(contents, named.get("start"))


def _cell(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _ending_at(
    states: Any, header: list[str], cells: list[list[str]]
) -> tuple[list[str], list[list[str]]]:
    if {"terminal", "done"} & {*header} or not isinstance(states, list):
        raise InputError("terminal must be a list, unless each transition has its own. Not both.")
    here, there = map(header.index, ("state", "next state"))
    label = labels_of({own[k] for own in cells for k in (here, there)})
    known = sorted({*label.values()})
    states = [label.get(state, state) if isinstance(state, str) else state for state in states]
    if len(states) == len(known) and all(flag in (0, 1) for flag in states):
        states = [state for state, flag in zip(known, states) if flag]
    if unknown := [state for state in states if isinstance(state, bool) or state not in known]:
        raise InputError(f"terminal has {unknown[0]!r}. List states, or give a flag for each.")
    ends = {text for text, state in label.items() if state in states}
    kept = [[*own, str(own[there] in ends)] for own in cells if own[here] not in ends]
    return [*header, "terminal"], kept


def _started(contents: Contents, start: Any) -> Contents:
    """By default, not where gymnasium's tables end an episode at once and pay nothing."""
    states = sorted(contents.P)
    if start is None:
        listed = [s for s, chance in zip(states, np.ravel(contents.start)) if chance]
        live = [s for s in listed if not _is_over(s, contents.P[s])]
        return starting(contents, dict.fromkeys(live or listed, 1.0))
    if isinstance(start, list):
        return contents._replace(start=arrays.numbers_in(start, "start"))
    chances = start if isinstance(start, dict) else {_cell(start): 1}
    names = {k: k for k in chances} if isinstance(states[0], str) else labels_of({*chances})
    return starting(
        contents, {names[k]: arrays.numbers_in(p, "start").sum() for k, p in chances.items()}
    )


def _is_over(state: object, row: dict[object, list]) -> bool:
    return all(outcome[1:] == (state, 0, True) for own in row.values() for outcome in own)
