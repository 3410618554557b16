"""A training's intervals: for every state or, if they cannot be listed, for a start."""

import numpy as np

from ttsa_rl._errors import AssumptionError
from ttsa_rl.agent.configuration import Setup
from ttsa_rl.agent.names import problem_solved
from ttsa_rl.core.estimation.precision import shortfall
from ttsa_rl.core.estimation.queries import Question, methods_of
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.workflows.training.result import Training


class ErrorBars:
    def __init__(self, setup: Setup, recursion: Recursion, listed: bool) -> None:
        sampling, environment, self._readout = setup.sampling, setup.environment, setup.readout
        self._recursion, self._problem = recursion, problem_solved(setup.settings)
        work = recursion.arrays["work"][0]
        if listed:
            self._points = sampling.points.every(work)
        else:
            with environment.played(0) as world:
                self._points = sampling.points.of([world.reset()], work)
        space = environment.observations
        self._states = [*map(space.name, range(space.count))] if listed else ["start"]
        self._function = self._readout.at(self._points)
        self._question = Question(recursion, self._function)

    def may_stop(self, precision: float) -> bool:
        return shortfall(self._question, precision)[0]

    def add_to(self, result: Training, replica: int, precision: float | None) -> None:
        for method in methods_of(self._recursion):
            try:
                found = Question(self._recursion, self._function, method).answer(replica)
                break
            except AssumptionError as error:
                result.notes.append(f"No {method} intervals. {error}")
        else:
            return
        # A fixed policy's probabilities are not estimates.
        names, learnt = self._readout.columns, self._readout.learns_policy
        kept = [j for j, name in enumerate(names) if learnt or not name.startswith("P(")]
        arrays = found.estimate, found.low, found.high, found.flags, found.bias
        shape = len(self._points), -1
        estimate, low, high, flags, bias = (own.reshape(shape)[:, kept] for own in arrays)
        z = self._recursion.spec.split(self._recursion.average(replica))
        learnt_table = self._readout.table(self._readout.reader(*z)(self._points))
        estimate[np.isneginf(learnt_table[:, kept])] = -np.inf
        result.intervals = {
            "of": self._problem,
            "method": found.method,
            "level": found.level,
            "settled": found.settled,
            "states": self._states,
            "columns": [names[j] for j in kept],
            "estimate": estimate,
            "low": low,
            "high": high,
            "flags": flags,
            "bias": bias,
        }
        if precision and (why := shortfall(self._question, precision)[1]):
            result.notes.append(f"The precision was not reached. {why}")
        result.notes += [c for c in found.caveats if not any(c in note for note in result.notes)]
