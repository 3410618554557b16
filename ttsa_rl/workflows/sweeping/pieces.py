"""A sweep's folder. Each finished piece is a file in it, until the whole result replaces them."""

import hashlib
import os
import re
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl.agent import recipes
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.stepping.loop import RULE_METHODS
from ttsa_rl.core.storage import container
from ttsa_rl.core.storage.container import MANIFEST, Kind, PathLike
from ttsa_rl.core.storage.keys import keyed
from ttsa_rl.jit.capture import Capture
from ttsa_rl.jit.facts import NotCompilable, code_facts
from ttsa_rl.workflows.sweeping.result import Sweep
from ttsa_rl.workflows.sweeping.trial import Piece, Terms, Trial

_PIECE = re.compile(r"piece-[0-9a-f]{12}-\d+-\d+\.(npz|partial)")


@dataclass
class SweepRecord:
    fingerprint: str
    result: Sweep | None


class Store:
    """`result` is that of the same sweep, if the folder already holds it whole."""

    def __init__(self, out: PathLike, overwrite: bool, trials: list[Trial], terms: Terms) -> None:
        self._fingerprint, self.result = _fingerprint(trials, terms), None
        self._folder, held = container.folder_of(out), None
        if not overwrite and (self._folder / MANIFEST).exists():
            with suppress(InputError):
                held = container.read(out, {Kind.SWEEP: SweepRecord})
        if held and held.fingerprint != self._fingerprint:
            raise InputError(
                f"{self._folder} holds another sweep: a setting, a rule or a metric differs. "
                "Repeat that one to resume it, choose another folder, or replace it with "
                "--overwrite (overwrite=True in Python)."
            )
        if held:
            self.result = held.result
        else:
            self._folder = container.claim(out, overwrite)
            self.finish(None)

    def piece(self, cell: int, replicas: range, run: Callable[[], Piece]) -> Piece:
        """The stored one, or else a new one, which is then stored."""
        path = self._folder / f"piece-{self._fingerprint[:12]}-{cell}-{replicas.start}.npz"
        unreadable = OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile
        with suppress(*unreadable), path.open("rb") as file, np.load(file) as stored:
            if len((piece := Piece(**stored)).reached) == len(replicas):
                return piece
        piece, draft = run(), path.with_suffix(".partial")
        try:
            with draft.open("wb") as written:
                np.savez(written, **piece._asdict())
            os.replace(draft, path)
        except OSError as error:
            raise InputError(
                f"Cannot save to {self._folder}: {error.strerror}. Free some space, and repeat "
                "the sweep to resume it."
            ) from None
        return piece

    def finish(self, result: Sweep | None) -> None:
        container.write(self._folder, Kind.SWEEP, SweepRecord(self._fingerprint, result))
        for path in self._folder.iterdir():
            if _PIECE.fullmatch(path.name):
                path.unlink(missing_ok=True)


def identity_of(problem: Problem, but: Sequence[str] = ()) -> str:
    """A digest of its rule, its environment and its settings, but for those named."""
    record = recipes.record_of(problem, None)
    functions = {name: own for name in vars(problem) if callable(own := getattr(problem, name))}
    named = [
        {name: value for name, value in each.items() if name not in but}
        for each in (record.arguments, record.settings, functions)
    ]
    return _digest(
        [record.algorithm, keyed(record.environment), named, _code(problem, RULE_METHODS)]
    )


def _fingerprint(trials: list[Trial], terms: Terms) -> str:
    """Of all that decides the numbers, so that pieces of two sweeps are never mixed."""
    shared = [terms.axis, terms.replicas, terms.seed, terms.episode_cap, terms.predicts]
    metrics = [(label, metric.source) for label, metric in terms.metrics.items()]
    cells = [(str(t.cell), t.cell.derive, t.behaviour(), identity_of(t.spec.rule)) for t in trials]
    return _digest([shared, metrics, cells])


def _digest(value: Any) -> str:
    if isinstance(value, dict | list | tuple):
        value = [*map(_digest, sorted(value.items()) if isinstance(value, dict) else value)]
    elif callable(value):
        value = _code(SimpleNamespace(call=value), ["call"])
    data = value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
    return hashlib.sha256(data).hexdigest()


def _code(owner: object, methods: Any) -> object:
    """With all that it reads, if that can be told in another process."""
    with suppress(NotCompilable):
        if (capture := Capture(owner, methods)).cacheable:
            return capture.fingerprint
    codes = (getattr(getattr(owner, name, None), "__code__", None) for name in methods)
    return [code and code_facts(code) for code in codes]
