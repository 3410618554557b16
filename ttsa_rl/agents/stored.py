"""An agent as plain data, and back. Nothing stored names code to import or run."""

import inspect
from contextlib import suppress
from dataclasses import asdict, fields, is_dataclass
from typing import Any

import gymnasium
import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl.estimation.run import Run
from ttsa_rl.mdp.environment import Environment, make
from ttsa_rl.mdp.features import FEATURE_KINDS
from ttsa_rl.mdp.table import Table
from ttsa_rl.theory.schedule import PowerSchedule


def dump_problem(problem: Any) -> dict[str, Any]:
    """What it takes, with the class, to build the problem or agent again."""
    is_agent = hasattr(problem, "_environment")
    named = _named_arguments(problem, skip=int(is_agent))
    arguments, absent = _storable(named)
    own = [name for name in vars(problem) if name[0] != "_"]
    settings, _ = _storable({k: getattr(problem, k) for k in (*problem._setting_names(), *own)})
    content = {
        "algorithm": problem._name,
        "arguments": arguments,
        "arguments_not_stored": absent,
        "settings": settings,
    }
    if not is_agent:
        return content
    return content | {
        "environment": _dump_environment(problem._environment),
        "defaulted": sorted(k for k, v in problem._defaulted.items() if getattr(problem, k) is v),
        "analysis": problem._analysis,
    }


def dump(agent: Any) -> dict[str, Any]:
    return dump_problem(agent) | {"run": agent._run._stored() if agent._run else None}


def attach_run(agent: Any, content: dict[str, Any]) -> None:
    if content["run"]:
        agent._adopt(Run._revived(content["run"], agent))


def rebuild(cls: Any, content: dict[str, Any], env: Any, functions: dict[str, Any]) -> Any:
    name = content["algorithm"]
    if name != cls.__name__:
        raise InputError(
            f"This run was made by {name}, not {cls.__name__}. Open it with {name}.load, or "
            f"--algorithm your_file.py:{name}."
        )
    if missing := sorted(set(content["arguments_not_stored"]) - set(functions)):
        raise InputError(f"The argument {missing[0]} was code. Pass it again: {missing[0]}=...")
    if extra := sorted(set(functions) - set(content["arguments_not_stored"])):
        raise InputError(f"A stored run keeps its settings, so {extra[0]} cannot be given.")
    first = [_environment_for(content["environment"], env)] if "environment" in content else []
    try:
        problem = cls(*first, **content["arguments"], **functions)
    except TypeError as error:
        raise InputError(
            f"{name} no longer takes the arguments it was made with: {error}"
        ) from error
    for setting, value in content["settings"].items():
        if setting[0] != "_" and not _equal(value, getattr(problem, setting, None)):
            setattr(problem, setting, value)
    if first:
        problem._analysis = content["analysis"]
        problem._defaulted = {name: getattr(problem, name) for name in content["defaulted"]}
    return problem


def _named_arguments(problem: Any, skip: int) -> dict[str, Any]:
    """The constructor's arguments by name, without the first `skip` parameters."""
    args, kwargs = problem._given
    names = list(inspect.signature(problem.__init__).parameters)
    named = dict(zip(names, args)) | kwargs
    return {name: value for name, value in named.items() if name not in names[:skip]}


def _storable(named: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    kept = {}
    for name, value in named.items():
        with suppress(TypeError):
            kept[name] = plain(value)
    return kept, [name for name in named if name not in kept]


def _equal(stored: Any, value: Any) -> bool:
    try:
        value = plain(value)
    except TypeError:
        return False
    if isinstance(stored, dict) and isinstance(value, dict):
        return stored.keys() == value.keys() and all(_equal(stored[k], value[k]) for k in stored)
    if isinstance(stored, list) and isinstance(value, list):
        return len(stored) == len(value) and all(map(_equal, stored, value))
    if isinstance(stored, np.ndarray) and isinstance(value, np.ndarray):
        return np.array_equal(stored, value)
    return np.ndim(stored) == np.ndim(value) == 0 and stored == value


def _environment_for(stored: dict[str, Any], given: Any) -> Any:
    """The stored environment. One that is given must be the same, where that can be told."""
    if given is None:
        return _revive_environment(stored)
    if not isinstance(given, Environment):
        given = Environment(given, live=not stored["table"])
    found = _dump_environment(given)
    if any(stored[k] is not None and not _equal(stored[k], found[k]) for k in ("table", "kwargs")):
        raise InputError(
            f"This {given.name} is not the {stored['name']} of the stored run. Leave it out: the "
            "run holds its own."
        )
    return given


def plain(value: Any) -> Any:
    """Numbers, strings and numeric arrays, in lists and dicts. Anything else is a TypeError."""
    if value is None or isinstance(value, str | int | float | np.number | np.bool_):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return value
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict) and all(isinstance(k, str) and k[:1] != "$" for k in value):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, PowerSchedule):
        return asdict(value)
    if is_dataclass(value) and type(value) in FEATURE_KINDS.values():
        return {"kind": type(value).__name__} | plain(vars(value))
    raise TypeError


def _dump_environment(environment: Environment) -> dict[str, Any]:
    stored: dict[str, Any] = {"name": environment.name, "table": None, "kwargs": None}
    if table := environment.table:
        # The table itself, since the same id may build another problem.
        return stored | {
            "table": {field.name: getattr(table, field.name) for field in fields(table)},
            "first_state": int(environment.observations.low[0]),
            "first_action": environment.actions.start,
            "map": environment.map,
        }
    spec = environment.raw.unwrapped.spec
    if spec and not environment.foreign_wrappers and _rebuilds(environment, spec):
        try:
            stored["kwargs"] = plain(spec.kwargs)
        except TypeError:
            return stored
    return stored | {"time_limit": environment.time_limit}


def _rebuilds(environment: Environment, spec: Any) -> bool:
    """False where the id draws a new map each time."""
    if environment.map is None or spec.id not in gymnasium.registry:
        return spec.id in gymnasium.registry
    return Environment(make(spec.id, spec.kwargs), live=True).map == environment.map


def _revive_environment(stored: dict[str, Any]) -> Any:
    name = stored["name"]
    if stored["table"]:
        offsets = stored["first_state"], stored["first_action"]
        return Environment.of_table(Table(**stored["table"]), name, *offsets, stored["map"])
    # gymnasium would import the module in "module:Id", so only registered ids are made.
    if stored["kwargs"] is None or name not in gymnasium.registry or ":" in name:
        raise InputError(
            f"{name} cannot be rebuilt from a file: it was wrapped, unregistered or random. Pass "
            "it again: load(path, env), or name it before --resume."
        )
    return make(name, stored["kwargs"] | {"max_episode_steps": stored["time_limit"] or -1})
