"""Monitors that count a run's outcomes, where states can be told apart."""

from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.recursion import Monitor, Recursion
from ttsa_rl.core.spec import Spec
from ttsa_rl.core.stepping.loop import Stepper, WatcherFactory
from ttsa_rl.core.stepping.state import Arrays
from ttsa_rl.core.storage.records import RunRecord
from ttsa_rl.jit.native import row, window
from ttsa_rl.jit.parts import part
from ttsa_rl.mdp.tabular.table import Table
from ttsa_rl.sampling.step import Sample

# With fewer, an outcome that comes one time in ten is missed one time in twenty.
FEWEST_TRIES = 30
_LOG_LENGTH = 8192
# A log's entry is the first five of these. A live outcome's row has all, and the first reward seen.
_STATE, _ACTION, _NEXT_STATE, _TERMINATED, _REWARD, _COUNT, _EXCESS, _SQUARES = range(8)
_LOGGED = _REWARD + 1


class Outcomes(NamedTuple):
    """Those seen, by state and action: how often, and their rewards' mean and spread."""

    state: Array
    action: Array
    next_state: Array
    terminated: Array
    times: Array
    reward: Array
    reward_sd: Array


class Tally(Monitor):
    """A run stored without one begins to count when it is loaded."""

    def outcomes(self, recursion: Recursion, replica: int) -> Outcomes:
        raise NotImplementedError

    def starts(self, recursion: Recursion, replica: int) -> Array:
        """For each state, how often the environment begins an episode there."""
        raise NotImplementedError


class TableTally(Tally):
    """A count for each entry of the table. It never reads an entry's probability."""

    optional_arrays = ("tally",)

    def __init__(self, table: Table) -> None:
        self._table = table

    def floats_per_replica(self, size: int) -> float:
        return len(self._table.state)

    def new_arrays(self, recursion: Recursion) -> Arrays:
        return {"tally": np.zeros((recursion.replicas, len(self._table.state)), dtype=np.int64)}

    def watcher(self, spec: Spec) -> WatcherFactory:
        return lambda arrays: _Counter(arrays["tally"])

    def outcomes(self, recursion: Recursion, replica: int) -> Outcomes:
        table, times = self._table, recursion.arrays["tally"][replica]
        columns = table.state, table.action, table.next_state, table.terminated, times, table.reward
        return Outcomes(*(column[times > 0] for column in (*columns, np.zeros(len(times)))))

    def starts(self, recursion: Recursion, replica: int) -> Array:
        """The table's own, since restarts never sample it."""
        return self._table.start


class LiveTally(Tally):
    """Steps go to a short log, which each stop merges into a row for each outcome seen."""

    optional_arrays = ("log", "log_length", "starts")

    def __init__(self, states: int, actions: int) -> None:
        self._shape, self._seen = (states, actions, states, 2), list[Array]()

    def floats_per_replica(self, size: int) -> float:
        return _LOG_LENGTH * _LOGGED + self._shape[0]

    def new_arrays(self, recursion: Recursion) -> Arrays:
        replicas = recursion.replicas
        self._seen = [np.zeros((0, _SQUARES + 1))] * replicas
        log, length = np.zeros((replicas, _LOG_LENGTH * _LOGGED)), np.zeros(replicas, np.int64)
        return {"log": log, "log_length": length, "starts": np.zeros((replicas, self._shape[0]))}

    def watcher(self, spec: Spec) -> WatcherFactory:
        return lambda arrays: _Logger(arrays["log"], arrays["log_length"], arrays["starts"])

    def next_stop(self, n: int) -> int:
        return n + _LOG_LENGTH

    def on_stop(self, recursion: Recursion) -> None:
        logs, lengths = recursion.arrays["log"], recursion.arrays["log_length"]
        for r, (log, length) in enumerate(zip(logs, lengths)):
            self._seen[r] = self._merged(self._seen[r], log.reshape(-1, _LOGGED)[:length])
        logs[:], lengths[:] = 0, 0

    def save(self, record: RunRecord) -> None:
        record.outcomes = self._seen

    def restore(self, record: RunRecord) -> None:
        self._seen = record.outcomes or self._seen

    def outcomes(self, recursion: Recursion, replica: int) -> Outcomes:
        seen = self._seen[replica]
        state, action, next_state, terminated = seen[:, :_REWARD].astype(int).T
        times = seen[:, _COUNT]
        excess = seen[:, _EXCESS] / times
        reward_sd = np.sqrt((seen[:, _SQUARES] / times - excess**2).clip(0))
        reward = seen[:, _REWARD] + excess
        return Outcomes(state, action, next_state, terminated > 0, times, reward, reward_sd)

    def starts(self, recursion: Recursion, replica: int) -> Array:
        return recursion.arrays["starts"][replica]

    def _merged(self, seen: Array, log: Array) -> Array:
        """Rewards are summed one by one, so that it does not matter where the stops fall."""
        both = np.vstack([seen, np.pad(log, [(0, 0), (0, seen.shape[1] - _LOGGED)])])
        keys = np.ravel_multi_index(both[:, :_REWARD].astype(int).T, self._shape)
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)
        merged, places = both[first], places[len(seen) :]
        excess = log[:, _REWARD] - merged[places, _REWARD]
        for column, amounts in (_COUNT, 1.0), (_EXCESS, excess), (_SQUARES, excess**2):
            np.add.at(merged[:, column], places, amounts)
        return merged


@part
class _Counter(NamedTuple):
    counts: Array

    def watch(self, stepper: Stepper, sample: Sample, r: int, n: int) -> None:
        row(self.counts, r)[np.uintp(sample.outcome.arrival)] += 1


@part
class _Logger(NamedTuple):
    log: Array
    length: Array
    starts: Array

    def watch(self, stepper: Stepper, sample: Sample, r: int, n: int) -> None:
        outcome = sample.outcome
        entry = window(row(self.log, r), self.length[r] % _LOG_LENGTH * _LOGGED, _LOGGED)
        entry[_STATE], entry[_ACTION] = outcome.place.row, outcome.action
        entry[_NEXT_STATE], entry[_TERMINATED] = outcome.arrival, outcome.terminated
        entry[_REWARD] = outcome.reward
        self.length[r] += 1
        self.starts[r, outcome.place.row] += outcome.first
