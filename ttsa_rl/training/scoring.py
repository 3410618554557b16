"""How good an agent is. This may read the table; learning never does."""

import copy
from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.core.streams import side_seed
from ttsa_rl.mdp import values
from ttsa_rl.mdp.live import LiveCopy
from ttsa_rl.mdp.policies import Fixed
from ttsa_rl.mdp.sampling import StepSamplerFactory

_FEWEST_EPISODES, _MOST_EPISODES = 100, 100_000
_STEP_BUDGET = 200_000
_MOST_LISTED_STATES = 100_000


class Score(NamedTuple):
    """`episodes` is 0 for an exact return. `unfinished` counts episodes that were cut off."""

    mean: float
    standard_error: float = 0.0
    episodes: int = 0
    unfinished: int = 0


class Scorer:
    """`true_values` are those of a fixed policy on a table, and otherwise None."""

    def __init__(self, recursion: Recursion, sampling: StepSamplerFactory, discount: float) -> None:
        self._recursion, self._readout = recursion, sampling.readout
        self._environment, self._table = sampling.environment, sampling.environment.table
        self.true_values = None
        if self._table and isinstance(sampling.policy, Fixed):
            self.true_values = values.evaluate(self._table, sampling.policy.target, discount)

    def every_state(self, replica: int) -> Array | None:
        """The reading of each state, if there are few enough to list."""
        if not 0 < self._environment.observations.count <= _MOST_LISTED_STATES:
            return None
        return self._readout.reader(*self._parameters(replica))(self._readout.every_point())

    def greedy_score(self, replica: int) -> Score:
        """The greedy policy's undiscounted return: exact on a table, otherwise from episodes."""
        table, listed = self._table, self.every_state(replica)
        if not table or listed is None:
            return self._played(replica, listed)
        greedy = np.eye(table.n_actions)[listed[:, 1:].argmax(axis=1)]
        return Score(values.expected_return(table, greedy))

    def value_error(self, replica: int) -> float:
        """The root mean square over the reachable states."""
        listed, reachable = self.every_state(replica), self._environment.require_table().reachable()
        errors = np.nan if listed is None else (listed[:, 0] - self.true_values)[reachable]
        return float(np.sqrt(np.mean(np.square(errors))))

    def remarks(self, scores: list[Score], listed: Array | None) -> list[str]:
        """On greedy scores, the first of which goes with this reading."""
        notes, table, horizon = [], self._table, f"{values.CONTINUING_HORIZON:,} steps"
        if table and not table.time_limit and not table.ends:
            notes.append(f"No episode ends, so returns are over {horizon}.")
        if any(not np.isfinite(score.mean) for score in scores):
            notes.append("A greedy policy never ends its episode, and there is no time limit.")
        if cut := sum(score.unfinished for score in scores):
            notes.append(f"{cut} episodes did not end, and were cut at {horizon}.")
        if table and listed is not None:
            own = values.expected_return(table, listed[:, 1:])
            if own > scores[0].mean + 0.01 * abs(own):
                better = "Acting at random as the policy says does better"
                notes.append(f"{better}, with the return {own:.6g}.")
        return notes

    def _parameters(self, replica: int) -> list[Array]:
        return self._recursion.spec.split(self._recursion.average(replica))

    def _played(self, replica: int, listed: Array | None) -> Score:
        environment, readout, worlds = self._environment, self._readout, self._recursion.worlds
        # A wrapper may have learnt something too, as NormalizeObservation does.
        world = worlds[replica] if worlds else None
        env = copy.deepcopy(world.env) if isinstance(world, LiveCopy) else environment.fresh()
        read = readout.reader(*self._parameters(replica))
        choices = [] if listed is None else list(map(readout.greedy, listed))
        returns: list[float] = []
        steps = unfinished = 0

        def play() -> None:
            nonlocal steps, unfinished
            seed = None if returns else side_seed(self._recursion.seed, f"evaluation {replica}")
            observation, total = env.reset(seed=seed)[0], 0.0
            for _ in range(environment.time_limit or values.CONTINUING_HORIZON):
                if choices:
                    action = choices[environment.observations.index(observation)]
                else:
                    action = readout.greedy(read(readout.points([observation]))[0])
                observation, reward, terminated, truncated, _ = env.step(action)
                total, steps = total + float(reward), steps + 1
                if terminated or truncated:
                    break
            else:
                unfinished += 1
            returns.append(total)

        for _ in range(_FEWEST_EPISODES):
            play()
        # Go on toward a standard error of 1%, if episodes are short enough to afford it.
        wanted = (np.std(returns) / max(0.01 * abs(np.mean(returns)), 1e-12)) ** 2
        affordable = min(_MOST_EPISODES, _STEP_BUDGET * len(returns) / steps)
        for _ in range(int(min(wanted, affordable)) - len(returns)):
            play()
        error = np.std(returns, ddof=1) / np.sqrt(len(returns))
        return Score(float(np.mean(returns)), float(error), len(returns), unfinished)
