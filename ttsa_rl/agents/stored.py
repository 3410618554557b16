"""An agent as plain data, and back. Nothing stored names code to import or run."""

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
    settings, absent = {}, []
    for name in problem._setting_names():
        try:
            settings[name] = plain(getattr(problem, name))
        except TypeError:
            supplied = name in getattr(problem, "_defaulted", ()) or name not in vars(problem)
            absent += [] if supplied else [name]
    content = {"algorithm": problem._name, "settings": settings, "settings_not_stored": absent}
    if not hasattr(problem, "_environment"):
        return content | {"arguments": plain(problem._arguments())}
    agent = problem
    return content | {
        "environment": _dump_environment(agent._environment),
        "defaulted": sorted(k for k, v in agent._defaulted.items() if getattr(agent, k) is v),
        "analysis": agent._analysis,
        "run_options": agent._run_options,
    }


def dump(agent: Any) -> dict[str, Any]:
    return dump_problem(agent) | {"run": agent._run._stored() if agent._run else None}


def attach_run(agent: Any, content: dict[str, Any]) -> None:
    if content["run"]:
        agent._run = Run._revived(content["run"], agent)


def rebuild(cls: Any, content: dict[str, Any], env: Any, functions: dict[str, Any]) -> Any:
    name = content["algorithm"]
    if name != cls.__name__:
        raise InputError(
            f"This run was made by {name}, not {cls.__name__}. Open it with {name}.load, or "
            f"--algorithm your_file.py:{name}."
        )
    if missing := sorted(set(content["settings_not_stored"]) - set(functions)):
        raise InputError(f"The setting {missing[0]} was code. Pass it again: {missing[0]}=...")
    if "environment" not in content:
        return cls(**content["arguments"], **content["settings"] | functions)
    environment = _revive_environment(content["environment"]) if env is None else env
    options = content["run_options"]
    agent = cls(environment, **options, **(content["settings"] | functions))
    agent._analysis = content["analysis"]
    agent._defaulted = {name: getattr(agent, name) for name in content["defaulted"]}
    return agent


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
