"""A training's intervals: for every state or, if they cannot be listed, for a start."""

import numpy as np

from ttsa_rl._errors import AssumptionError
from ttsa_rl.agents.agent import Agent, configuration_of, problem_solved
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.estimation.intervals import Intervals, Method
from ttsa_rl.estimation.queries import intervals_of, is_precise, methods_of, require_averaging
from ttsa_rl.training.result import Training


class ErrorBars:
    def __init__(self, agent: Agent, recursion: Recursion, listed: bool) -> None:
        require_averaging(recursion)
        self._agent, self._recursion = agent, recursion
        sampling = configuration_of(agent).sampling(agent)
        environment, self._readout = sampling.environment, sampling.readout
        if listed:
            self._points = self._readout.every_point()
        else:
            self._points = self._readout.points([environment.fresh().reset(seed=0)[0]])
        space, indices = environment.observations, self._points[:, 0].astype(int)
        self._states = [str(space.observation(s)) for s in indices] if space.finite else ["start"]

    def are_within(self, precision: float) -> bool:
        return is_precise(self._recursion, precision, self._intervals)

    def add_to(self, result: Training, replica: int, precision: float | None) -> None:
        for method in methods_of(self._recursion):
            try:
                found = self._intervals(replica, method)
                break
            except AssumptionError as error:
                result.notes.append(f"No {method} intervals. {error}")
        else:
            return
        # A fixed policy's probabilities are not estimates.
        columns = self._readout.columns if self._agent.learns_policy else ["value"]
        arrays = found.estimate, found.low, found.high, found.flags
        shape = len(self._points), -1
        estimate, low, high, flags = (own.reshape(shape)[:, : len(columns)] for own in arrays)
        result.intervals = {
            "of": problem_solved(self._agent),
            "method": found.method,
            "level": found.level,
            "settled": found.settled,
            "states": self._states,
            "columns": columns,
            "estimate": estimate,
            "low": low,
            "high": high,
            "flags": flags,
        }
        if precision and not self.are_within(precision):
            needed = result.steps * max(2, (np.nan_to_num(found.half_width).max() / precision) ** 2)
            missed = f"The precision was not reached. It needs about {needed:.0e} steps."
            result.notes.append(missed)
        result.notes += [c for c in found.caveats if not any(c in note for note in result.notes)]

    def _intervals(self, replica: int, method: Method | None = None) -> Intervals:
        function = self._readout.at(self._points)
        return intervals_of(self._recursion, function, method, replica=replica)
