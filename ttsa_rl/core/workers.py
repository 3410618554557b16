"""Where replicas run: threads, processes for live environments, or a Dask cluster.

A replica's next steps depend on its own row of the state alone, so every choice gives the same
numbers, and lost work can simply be done again.
"""

import multiprocessing
import os
import signal
import sys
import sysconfig
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import pairwise
from types import ModuleType
from typing import TYPE_CHECKING, TypedDict

import cloudpickle

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl.core.loop import LANES
from ttsa_rl.core.program import Program, Shard
from ttsa_rl.jit.kernel import Mode

if TYPE_CHECKING:
    from distributed import Client

Advance = Callable[[int, int], None]
# Advances each of some shards, from its start to its stop.
_Each = Callable[..., Iterable[Shard]]

# Fewer steps than this are done sooner than a sleeping thread wakes.
_WORTH_WAKING = 100_000

_inherited: list[Program] = []


class RunOptions(TypedDict, total=False):
    """`Run.advance` documents them. They change no result."""

    progress: bool | str
    workers: int | None
    client: "Client | None"


RUN_OPTIONS = tuple(RunOptions.__annotations__)


def check_run_options(options: Iterable[str], *also: str) -> None:
    for name in options:
        _inputs.choice(name, "argument", (*also, *RUN_OPTIONS))


@contextmanager
def workforce(program: Program, state: Shard, options: RunOptions) -> Iterator[Advance]:
    """Yields a function that takes `state` from one step to a later one."""
    workers, client, live = options.get("workers"), options.get("client"), program.spec.traits.live
    count = min(len(state), _cores() if workers is None else _inputs.count(workers, "workers"))
    unit, threaded = 1, False
    with ExitStack() as stack:
        if client is not None:
            if not _travels(state):
                raise InputError(
                    "This environment loses its state when pickled, so it cannot go to a "
                    "cluster. Run without a client."
                )
            count = min(len(state), max(1, sum(client.nthreads().values())))
            each = _on_cluster(program, client)
        elif count > 1 and live and sys.platform == "linux" and _travels(state):
            each = stack.enter_context(_in_processes(program, count))
        elif count > 1 and not live and program.kernel.mode is not Mode.INTERPRETED:
            each = partial(stack.enter_context(ThreadPoolExecutor(count)).map, program)
            threaded = True
            # More shards than threads, so that a slowed core does not hold the other up.
            if len(state) >= 2 * count * LANES:
                count, unit = min(len(state) // LANES, 8 * count), LANES
        else:
            count, each = 1, partial(map, program)
        edges = [unit * (len(state) * i // (count * unit)) for i in range(count)]
        parts = [slice(*pair) for pair in pairwise([*edges, len(state)])]

        def advance(start: int, stop: int) -> None:
            if threaded and (stop - start) * len(state) < _WORTH_WAKING:
                program(state, start, stop)
                return
            shards = [state.take(rows) for rows in parts]
            done = list(each(shards, [start] * count, [stop] * count))
            for rows, shard in zip(parts, done):
                state.put(rows, shard)

        yield advance


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _travels(state: Shard) -> bool:
    return all(world.travels() for world in state.worlds[:1])


@contextmanager
def _in_processes(program: Program, count: int) -> Iterator[_Each]:
    """Forked, so that they inherit the compiled loop and need no `__main__` guard."""
    context = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(count, context, _inherit, (program,)) as pool:
        with warnings.catch_warnings():
            # The children touch no lock of the parent's other threads.
            warnings.simplefilter("ignore", DeprecationWarning)
            pool.submit(int).result()

        def each(shards: list[Shard], *span: list[int]) -> Iterator[Shard]:
            return map(
                cloudpickle.loads, pool.map(_in_child, map(cloudpickle.dumps, shards), *span)
            )

        yield each


def _inherit(program: Program) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _inherited.append(program)
    threading.Thread(target=_die_with_parent, args=(os.getppid(),), daemon=True).start()


def _die_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _in_child(shard: bytes, start: int, stop: int) -> bytes:
    return cloudpickle.dumps(_inherited[-1](cloudpickle.loads(shard), start, stop))


def _on_cluster(program: Program, client: "Client") -> _Each:
    def each(shards: list[Shard], *span: list[int]) -> list[Shard]:
        parcels = [_by_value((program, shard)) for shard in shards]
        futures = [client.submit(_remotely, *task, pure=False) for task in zip(parcels, *span)]
        return [cloudpickle.loads(done) for done in client.gather(futures)]

    return each


def _remotely(parcel: bytes, start: int, stop: int) -> bytes:
    program, shard = cloudpickle.loads(parcel)
    return cloudpickle.dumps(program(shard, start, stop))


def _by_value(parcel: tuple[Program, Shard]) -> bytes:
    """Pickle with the code of the user's own modules, which a worker cannot import."""
    program, shard = parcel
    classes = [*type(program.spec.rule).__mro__, *(world.source() for world in shard.worlds[:1])]
    modules = {sys.modules.get(cls.__module__) for cls in classes}
    for users in [module for module in modules if module and _is_users(module)]:
        for value in vars(users).values():
            name = getattr(value, "__module__", None) or getattr(value, "__name__", None)
            modules.add(sys.modules.get(name) if isinstance(name, str) else None)
    already = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for module in modules:
            if module and _is_users(module) and module.__name__ not in already:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(parcel)


def _is_users(module: ModuleType) -> bool:
    path = getattr(module, "__file__", None)
    if not path or module.__name__.partition(".")[0] in ("ttsa_rl", "ttsa_envs", "__main__"):
        return False
    installed = "site-packages" in path or "dist-packages" in path
    return not installed and not path.startswith(sysconfig.get_path("stdlib"))
