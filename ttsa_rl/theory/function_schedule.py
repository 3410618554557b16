"""A step size, or an exploration, that is any function of the step's or the episode's number."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array

_TRIED = (1, 2, 3, 10, 999, 1000, 1001, 10**5, 10**7 + 1)


class FunctionSchedule:
    """It counts episodes if its parameter is named for them. Both count from 1.

    The loop reads its values from a table, which is made ahead of their use. So a value that
    cannot be had is an error only once a run gets there.
    """

    # It falls by no known power.
    exponent = float("nan")

    def __init__(self, function: Callable, name: str, highest: float = np.inf) -> None:
        self._function, self._name, self._highest = function, name, highest
        try:
            parameters = list(inspect.signature(function).parameters)
        except ValueError:
            parameters = []
        self.by_episode = any(name.startswith("episode") for name in parameters[:1])
        self._latest: tuple[range, Array] = range(0), np.zeros(0)
        self._failure: tuple[float, str] = np.inf, ""
        self._takes_arrays = self._agrees_on_arrays()
        self.table(1, 1)
        self.require_up_to(1)

    def __call__(self, count: Any) -> Any:
        """Of a count, or of an array of them."""
        counts = np.maximum(np.asarray(count) + 1e-6, 1).astype(np.int64)
        return self._values(counts.ravel()).reshape(counts.shape)[()]

    def __str__(self) -> str:
        shown = ", ".join(f"{self(count):.3g}" for count in (1, 100, 10_000))
        return f"a function of the {self.unit}: {shown} at 1, 100 and 10,000"

    @property
    def unit(self) -> str:
        return "episode" if self.by_episode else "step"

    def table(self, first: int, last: int) -> Array:
        counts, latest = range(first, last + 1), self._latest
        if latest[0] != counts:
            self._latest = latest = counts, self._values(np.arange(first, last + 1))
        return latest[1]

    def require_up_to(self, count: float) -> None:
        if count >= (failure := self._failure)[0]:
            limit = "in [0, 1]" if self._highest == 1 else "that is finite"
            raise InputError(
                f"{self._name} fails at {self.unit} {failure[0]:,}: {failure[1]}. It must be a "
                f"function of the {self.unit}'s number that returns a number {limit}."
            )

    def _values(self, counts: Array) -> Array:
        """A decay that passes zero stays there."""
        values = self._at_once(counts) if self._takes_arrays else self._one_by_one(counts)
        if (wrong := ~np.isfinite(values) | (values > self._highest)).any():
            self._fail(counts[wrong.argmax()], f"it is {values[wrong][0]:g}")
        return np.where(wrong, 0.0, values.clip(0))

    def _agrees_on_arrays(self) -> bool:
        """Most formulas do, which is far quicker. Decided once, as the two may round apart."""
        with suppress(Exception), np.errstate(all="ignore"):
            together = np.zeros(len(_TRIED)) + self._function(np.array(_TRIED))
            return np.allclose(together, [*map(self._function, _TRIED)], 1e-12, 0)
        return False

    def _at_once(self, counts: Array) -> Array:
        with suppress(Exception), np.errstate(all="ignore"):
            return np.zeros(len(counts)) + self._function(counts.copy())
        return self._one_by_one(counts)

    def _one_by_one(self, counts: Array) -> Array:
        values: list[float] = []
        try:
            values.extend(float(self._function(count)) for count in counts.tolist())
        # The user's function may raise anything.
        except Exception as error:
            self._fail(counts[len(values)], f"{type(error).__name__}: {error}")
        return np.pad(np.array(values, dtype=float), (0, len(counts) - len(values)))

    def _fail(self, count: int, why: str) -> None:
        self._failure = min(self._failure, (count, why), key=lambda failure: failure[0])
