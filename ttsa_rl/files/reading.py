"""From a file to an environment."""

import os
from pathlib import Path

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from ttsa_envs import TableEnv
from ttsa_envs.labels import Label
from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl.files import arrays, transitions
from ttsa_rl.files.contents import MOST_BYTES, Contents
from ttsa_rl.files.numbers import whole_number

_READERS = dict.fromkeys((".csv", ".tsv", ".txt"), transitions.read)
_READERS |= {".npz": arrays.read_npz, ".json": arrays.read_json}
_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".mat", ".npy", ".pkl", ".parquet", ".gz", ".zip")


class FileEnv(TableEnv):
    """The MDP of a file."""

    file_name: str
    # The arguments of `read_mdp`.
    arguments: dict[str, object]


def read_mdp(
    path: str | os.PathLike, *, start: ArrayLike | None = None, max_episode_steps: int | None = None
) -> gymnasium.Env:
    """Read an MDP from a file. Whatever takes an environment's id also takes the path itself.

    Args:
        path: A list of transitions (.csv, .tsv or .txt), with the columns state, action, next
            state, probability, reward and optionally terminal. Or the arrays `P` and `R` of
            `ttsa_envs.ArrayEnv`, in an .npz or .json file.
        start: A state, or a probability for each, in sorted order. The default is uniform.
        max_episode_steps: A time limit. The default is none.

    Returns:
        An environment whose observations and actions are the file's own numbers or names.

    Raises:
        InputError: If the file is missing, too large or impossible. The message names the line.

    Example:
        >>> import pathlib, tempfile, ttsa_rl
        >>> file = pathlib.Path(tempfile.mkdtemp(), "machine.csv")
        >>> _ = file.write_text('''state,action,next state,probability,reward
        ... working,run,working,0.9,1
        ... working,run,broken,0.1,0
        ... broken,wait,broken,1,0
        ... broken,repair,working,1,-2''')
        >>> ttsa_rl.ActorCritic(ttsa_rl.read_mdp(file)).learn(100_000).predict("broken")
        'repair'
    """
    path = Path(path).expanduser()
    try:
        contents = _contents(path)
        env = FileEnv(contents.P, contents.start if start is None else _start(start, contents))
    except ValueError as error:
        raise InputError(f"{path.name}: {error}") from None
    env.file_name, env.agent_settings = path.name, env.agent_settings | contents.settings
    env.arguments = {"path": str(path), "start": start, "max_episode_steps": max_episode_steps}
    if max_episode_steps is None:
        return env
    return gymnasium.wrappers.TimeLimit(env, _inputs.count(max_episode_steps, "max_episode_steps"))


def names_a_file(name: str) -> bool:
    """Whether this is meant as a path, not as an environment's id."""
    return Path(name).suffix.lower() in (*_READERS, *_OTHER_FORMATS) or os.path.isfile(name)


def _contents(path: Path) -> Contents:
    if (suffix := path.suffix.lower()) in _OTHER_FORMATS:
        raise InputError(f"{suffix} files are not read. Save it as .csv, .npz or .json.")
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        nearby = [other.name for other in path.parent.glob(f"*{path.suffix}") if other != path]
        hint = _inputs.suggestion(path.name, nearby, f"It was sought in {path.parent.absolute()}.")
        raise InputError(f"it cannot be read ({error.strerror}). {hint}") from None
    if len(data) > MOST_BYTES:
        raise InputError(f"it is past the limit of {MOST_BYTES // 10**6} MB. Use a smaller MDP.")
    return _READERS.get(suffix, transitions.read)(data)


def _start(given: ArrayLike, contents: Contents) -> ArrayLike:
    """A state may be spelt as text or as a number, whichever the file has."""
    if np.ndim(given):
        return given
    states, text = sorted(contents.P), str(given).strip()
    state: Label | None = text if isinstance(states[0], str) else whole_number(text)
    if state is None or state not in contents.P:
        span = f"Its {len(states):,} states run from {states[0]!r} to {states[-1]!r}."
        names = [s for s in states if isinstance(s, str)]
        raise InputError(
            f"it has no state {text!r} to start in. {_inputs.suggestion(text, names, span)}"
        )
    return state
