"""The stored format: a folder with `run.json` and the npz file that it names.

New arrays go to a new file, and `run.json` is then replaced in one rename. Whenever the writer
dies, the folder holds either the old pair or the new one.
"""

import json
import math
import os
import re
import secrets
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import StrEnum
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import IO, Any, TypeVar

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.storage.keys import keyed, parsed
from ttsa_rl.core.storage.migrations import MIGRATIONS

FORMAT = len(MIGRATIONS) + 1
MANIFEST, REPORT = "run.json", "report.html"
FIGURES = (
    "curve policy intervals iterates averages errors ratios cloud quantiles envelope blocks "
    "estimation bias curves sensitivity heatmap"
)
REPEAT_A_SWEEP = "To resume a sweep, repeat its call or command, with the same folder as out."
_ARRAYS = re.compile(r"arrays-[0-9a-f]{12}\.npz")
_LIBRARIES = ("ttsa-rl", "gymnasium", "numba", "numpy", "scipy")

PathLike = str | os.PathLike[str]
Record = TypeVar("Record")


class Kind(StrEnum):
    """What a folder holds."""

    RUN = "run"
    AGENT = "agent"
    TRAINING = "training"
    VERIFICATION = "verification"
    COMPARISON = "comparison"
    SWEEP = "sweep"


def folder_of(path: PathLike) -> Path:
    """A run may be named by its manifest too. A folder may have that very name."""
    path = Path(path)
    return path.parent if path.name == MANIFEST and not path.is_dir() else path


def claim(path: PathLike, overwrite: bool) -> Path:
    """The folder, created if need be, unless it holds a run that must be kept."""
    folder = folder_of(path) if Path(path).is_file() else Path(path)
    if (held := (folder / MANIFEST).exists()) and not overwrite:
        raise InputError(
            f"{folder} already holds a run. Choose another folder, continue it with --resume, or "
            "replace it with --overwrite (overwrite=True in Python)."
        )
    writable(folder)
    if held:
        remove_report(folder)
    return folder


def remove_report(folder: Path) -> None:
    """It is of a run that is being replaced. Any other file there is the user's."""
    pictures = (f"figures/{name}.{kind}" for name in FIGURES.split() for kind in ("png", "pdf"))
    for name in (REPORT, *pictures):
        with suppress(OSError):
            (folder / name).unlink()


def writable(path: PathLike) -> Path:
    """The folder, created if need be."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {folder}: {error.strerror}. Choose another.") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder} is not writable. Choose another folder.")
    return folder


def write(folder: Path, kind: Kind, record: object) -> None:
    arrays: dict[str, Array] = {}
    name = f"arrays-{secrets.token_hex(6)}.npz"
    manifest = {
        "format": FORMAT,
        "kind": kind,
        "versions": {"python": python_version()} | {lib: version(lib) for lib in _LIBRARIES},
        "arrays": name,
        "content": _encoded(keyed(record), "content", arrays),
    }
    text = json.dumps(manifest, indent=1, allow_nan=False).encode()
    draft = folder / f"{MANIFEST}.partial"
    try:
        _write_durably(folder / name, lambda file: np.savez(file, allow_pickle=False, **arrays))
        _write_durably(draft, lambda file: file.write(text))
        os.replace(draft, folder / MANIFEST)
    except OSError as error:
        for path in (folder / name, draft):
            with suppress(OSError):
                path.unlink()
        raise InputError(
            f"Cannot save to {folder}: {error.strerror}. What it held before is intact. "
            "Free some space, or choose another folder."
        ) from None
    for path in folder.iterdir():
        if _ARRAYS.fullmatch(path.name) and path.name != name:
            path.unlink(missing_ok=True)


def read(path: PathLike, records: Mapping[Kind, type[Record]]) -> Record:
    """The folder's content, as the record that is given for its kind. Other kinds are refused."""
    folder = folder_of(path)
    manifest = _manifest(folder / MANIFEST)
    if manifest["kind"] not in list(records):
        openers = {
            Kind.AGENT: "its class's load(), such as ActorCritic.load()",
            Kind.RUN: "Run.load()",
        }
        opener = openers.get(manifest["kind"], "ttsa_rl.load()")
        repeat = f" {REPEAT_A_SWEEP}" * (manifest["kind"] == Kind.SWEEP)
        raise InputError(
            f"{folder} holds a stored {manifest['kind']}, but this needs a stored "
            f"{' or '.join(records)}. Open it with {opener}.{repeat}"
        )
    file = folder / manifest["arrays"]
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            arrays = dict(stored)
    except FileNotFoundError:
        raise InputError(f"{file} is missing. Copy the whole folder.") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, OSError, TypeError):
        raise InputError(f"{file} is truncated or damaged. Restore it from a copy.") from None
    with trusting(folder):
        content = _decoded(manifest["content"], arrays)
        for migrate in MIGRATIONS[manifest["format"] - 1 :]:
            migrate(content)
        return parsed(records[manifest["kind"]], content)


@contextmanager
def trusting(path: PathLike) -> Iterator[None]:
    """Around code that builds on a stored record: what is missing from it is called damage."""
    try:
        yield
    except (KeyError, TypeError, AttributeError) as error:
        manifest = folder_of(path) / MANIFEST
        raise InputError(f"{manifest} is damaged: {error!r}. Restore it.") from error


def _manifest(file: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(file.read_bytes())
    except OSError as error:
        raise InputError(
            f"No stored run at {file.parent} ({MANIFEST}: {error.strerror}). Name the folder that "
            "was given to --out or save()."
        ) from None
    except ValueError:
        raise InputError(f"{file} is truncated or damaged. Restore it from a copy.") from None
    if not isinstance(manifest, dict) or not isinstance(manifest.get("format"), int):
        raise InputError(f"{file} was not written by ttsa-rl.")
    if manifest["format"] > FORMAT:
        raise InputError(
            f"{file} has format {manifest['format']}, which is newer than this release's "
            f"{FORMAT}. Upgrade ttsa-rl."
        )
    if "kind" not in manifest or not _ARRAYS.fullmatch(str(manifest.get("arrays"))):
        raise InputError(f"{file} is damaged. Restore it from a copy.")
    return manifest


def _write_durably(path: Path, fill: Callable[[IO[bytes]], object]) -> None:
    with path.open("wb") as file:
        fill(file)
        file.flush()
        os.fsync(file.fileno())


def _encoded(value: object, path: str, arrays: dict[str, Array]) -> object:
    if isinstance(value, np.ndarray):
        # A key of the user's may hold a dot, or a character that an archive's names cannot.
        path = re.sub(r"[^\w.$-]", "_", path, flags=re.ASCII)[:200]
        path += f"-{len(arrays)}" * (path in arrays)
        arrays[path] = value
        return {"$array": path}
    if isinstance(value, dict):
        return {key: _encoded(item, f"{path}.{key}", arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encoded(item, f"{path}.{i}", arrays) for i, item in enumerate(value)]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    return value


def _decoded(value: object, arrays: dict[str, Array]) -> Any:
    if isinstance(value, list):
        return [_decoded(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return arrays[value["$array"]]
    if "$float" in value:
        return float(value["$float"])
    return {key: _decoded(item, arrays) for key, item in value.items()}
