"""Pickling for workers.

A class that returns by value would have its methods replaced by ones with frozen globals. So both
sides hold a list of the classes, and a parcel refers to them by their place in it. Random
generators that all replicas share are in that list too.
"""

import io
import pickle
import random
import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from ttsa_rl._code import is_users, module_of
from ttsa_rl._errors import InputError
from ttsa_rl.core.stepping.protocols import World

# Those behind np.random.normal, random.random and their like.
_METHODS: list[Any] = [np.random.normal, random.random]
GLOBAL_GENERATORS = [method.__self__ for method in _METHODS]


def in_common(worlds: list[World]) -> list[object]:
    """The list that both sides hold. Replicas' worlds are alike, so the first will do."""
    shared = [generator for world in worlds[:1] for generator in world.shared_generators()]
    found: dict[int, type] = {}

    class Collector(cloudpickle.Pickler):
        def persistent_id(self, item: object) -> int | None:
            if not (isinstance(item, type) and is_users(module_of(item))):
                return None
            found[id(item)] = item
            return 0

    Collector(io.BytesIO()).dump(worlds[:1])
    return [*found.values(), *GLOBAL_GENERATORS, *shared] if worlds else []


def packed(value: object, common: list[object]) -> bytes:
    places, file = {id(item): place for place, item in enumerate(common)}, io.BytesIO()

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, item: object) -> int | None:
            return places.get(id(item))

    (Packer if common else cloudpickle.Pickler)(file).dump(value)
    return file.getvalue()


def unpacked(parcel: bytes, common: list[object]) -> Any:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return common[place]

    return Unpacker(io.BytesIO(parcel)).load()


def with_code(value: object) -> bytes:
    """With whatever it reaches of the user's own modules, which a worker cannot import.

    An object whose class says `stays_behind` arrives as None.
    """

    class Sender(cloudpickle.Pickler):
        def reducer_override(self, item: object) -> object:
            for place, generator in enumerate(GLOBAL_GENERATORS):
                if item is generator:
                    return _global_generator, (place,)
            stays = getattr(type(item), "stays_behind", False)
            return (type(None), ()) if stays else super().reducer_override(item)

    already = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            scope = getattr(module, "__dict__", {})
            from_source = str(scope.get("__file__")).endswith(".py")
            if from_source and scope["__name__"] == name not in already and _is_not_installed(name):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            Sender(file := io.BytesIO()).dump(value)
            return file.getvalue()
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"Your code holds something that cannot be sent to a cluster ({error}). Install "
                "its module on the workers and here, or run without a client."
            ) from error


def _is_not_installed(module: str) -> bool:
    """`pip install --target` puts a package anywhere, with its record beside it."""
    if not is_users(module):
        return False
    file = Path(str(sys.modules[module].__file__)).absolute()
    depth = min(module.count(".") + (file.name == "__init__.py"), len(file.parents) - 1)
    return not _installed_in(file.parents[depth], module.partition(".")[0])


@cache
def _installed_in(folder: Path, package: str) -> bool:
    records = (path.read_text("utf-8", "replace") for path in folder.glob("*.dist-info/RECORD"))
    lines = (line for record in records for line in record.splitlines())
    return any(line.startswith((f"{package}/", f"{package}.py,")) for line in lines)


def _global_generator(place: int) -> object:
    """The worker's own."""
    return GLOBAL_GENERATORS[place]
