"""The same problem or agent, with some of its settings changed."""

import inspect
import os
from typing import Any

from gymnasium import Env

from ttsa_rl._errors import InputError
from ttsa_rl.agent.calls import PROBLEM_SETTINGS
from ttsa_rl.agent.configuration import setup_of
from ttsa_rl.agent.learner import RunArguments
from ttsa_rl.agent.plain_data import is_as_good, storable
from ttsa_rl.core.problem import Problem, arguments_of, first_parameter, setting_names
from ttsa_rl.core.reading import read
from ttsa_rl.gym.environment import Environment

ENV = "env"


class Original:
    """Copies go through its constructor, which may work other attributes out from the settings.

    `settings` names what can be changed. For an agent, "env" is one.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._setup = problem, setup_of(problem)
        self._arguments = arguments_of(problem)
        parameters = list(inspect.signature(type(problem).__init__).parameters.values())[1:]
        named = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        attributes = {*setting_names(type(problem)), *(k for k in vars(problem) if k[0] != "_")}
        self._taken = set(named)
        if any(p.kind is p.VAR_KEYWORD for p in parameters):
            self._taken.update(setting_names(type(problem)))
        self.settings = attributes | self._taken
        if self._setup:
            self.settings -= {"n_actions", *RunArguments.__annotations__}
            attributes -= set(self._setup.still_defaulted)
            # A subclass may build its own environment instead.
            env = self._arguments.get(first := first_parameter(type(problem)))
            if isinstance(env, str | os.PathLike | Env | Environment) or callable(env):
                del self._arguments[first]
                self.settings = self.settings - {first} | {ENV}
        if not read(problem).layout.mu_dim:
            self.settings -= {"mu_steps", "mu_gain"}
        # What was set on it after it was built.
        self._edits: dict[str, object] = {}
        fresh = self.but({})
        self._edits = {
            name: getattr(problem, name)
            for name in attributes
            if not _alike(getattr(problem, name), getattr(fresh, name, None))
        }

    def value(self, name: str) -> Any:
        if self._setup and name == ENV:
            return self._setup.environment.raw
        return getattr(self._problem, name, self._arguments.get(name))

    def but(self, changes: dict[str, Any]) -> Problem:
        given, first = self._edits | changes, []
        if self._setup:
            first = [given.pop(ENV, self._setup.environment)] * (ENV in self.settings)
            # Without a preset, other features or another policy would bring other defaults.
            if not {ENV, "preset"} & set(changes):
                given = {name: self.value(name) for name in PROBLEM_SETTINGS} | given
        taken = {name: value for name, value in given.items() if name in self._taken}
        try:
            problem = type(self._problem)(*first, **self._arguments | taken)
        except TypeError as error:
            raise InputError(
                f"{type(self._problem).__name__} cannot be built again: {error}. Let its "
                "constructor take every argument by name."
            ) from error
        vars(problem).update({k: v for k, v in given.items() if k not in taken})
        return problem


def _alike(a: object, b: object) -> bool:
    """Objects that cannot be compared count as alike, since a constructor makes them anew."""
    if hasattr(a, "__code__"):
        return a.__code__ is getattr(b, "__code__", None)
    return is_as_good(a, b) or (type(a) is type(b) and not storable({"": a}))
