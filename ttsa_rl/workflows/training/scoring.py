"""How good an agent is. This may read the table; learning never does."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.core.stepping.streams import side_seed
from ttsa_rl.mdp.gym.world import LiveCopy
from ttsa_rl.mdp.tabular.evaluation import evaluate
from ttsa_rl.mdp.tabular.returns import CONTINUING_HORIZON, expected_return
from ttsa_rl.sampling.factory import StepSamplerFactory
from ttsa_rl.sampling.readout import Reading, Readout

_FEWEST_EPISODES, _MOST_EPISODES = 100, 100_000
_STEP_BUDGET = 200_000
# Past this many steps in all, a handful of very long episodes must do.
_LONG_BUDGET, _HANDFUL = 1_000_000, 5
# An episode with no time limit gets at least this long to end by itself.
_PATIENCE = 50_000
_MOST_LISTED_STATES = 100_000


class Score(NamedTuple):
    """`episodes` is 0 for an exact return. `unfinished` counts episodes that were cut off."""

    mean: float
    standard_error: float = 0.0
    episodes: int = 0
    unfinished: int = 0


class Scorer:
    """`true_values` are those of a fixed policy on a table, and otherwise None."""

    def __init__(
        self, recursion: Recursion, sampling: StepSamplerFactory, readout: Readout
    ) -> None:
        self._recursion, self._readout = recursion, readout
        self._environment, self._table = sampling.environment, sampling.environment.table
        self._sampling, self.true_values = sampling, None
        # Replicas and snapshots mostly share a few greedy policies.
        self._exact_return = lru_cache(maxsize=256)(self._return_of)
        if (
            self._table
            and (target := sampling.policy.evaluated()) is not None
            and not readout.learns_policy
        ):
            self.true_values = evaluate(self._table, target, sampling.settings.discount).values

    def every_state(self, replica: int) -> Reading | None:
        """The reading of each state, if there are few enough to list."""
        features = self._sampling.features
        if features.by_sight or not 0 < features.rows <= _MOST_LISTED_STATES:
            return None
        points = self._sampling.points.every(self._recursion.arrays["work"][replica])
        return self._readout.reader(*self._parameters(replica))(points)

    def greedy_score(self, replica: int) -> Score:
        """The greedy policy's undiscounted return: exact on a table, otherwise from episodes."""
        table, listed = self._table, self.every_state(replica)
        if not table or listed is None:
            return self._played(replica, listed)
        return Score(self._exact_return(listed.policy.argmax(axis=1).tobytes()))

    def _return_of(self, actions: bytes) -> float:
        table = self._environment.require_table()
        return expected_return(table, table.always(np.frombuffer(actions, np.intp)))

    def value_error(self, replica: int) -> float:
        """The root mean square over the reachable states."""
        listed, reachable = self.every_state(replica), self._environment.require_table().reachable()
        errors = np.nan if listed is None else (listed.values - self.true_values)[reachable]
        return float(np.sqrt(np.mean(np.square(errors))))

    def remarks(self, scores: list[Score], listed: Reading | None) -> list[str]:
        """On greedy scores, the first of which goes with this reading."""
        notes, table, horizon = [], self._table, f"{CONTINUING_HORIZON:,} steps"
        if table and not table.time_limit and not table.ends:
            clock = "The optimal one may watch the clock, which a learnt policy cannot."
            notes.append(f"No episode ends, so returns are over {horizon}. {clock}")
        if any(not np.isfinite(score.mean) for score in scores):
            notes.append("A greedy policy never ends its episode, and there is no time limit.")
        if cut := sum(score.unfinished for score in scores):
            notes.append(f"{cut} episodes did not end, so only their first {horizon} count.")
        if self._environment.normalises:
            notes.append(
                "NormalizeObservation learnt its statistics in a copy of your environment. To use "
                "predict(), step agent.trained_environment()."
            )
        if table and listed is not None:
            own = expected_return(table, listed.policy)
            if own > scores[0].mean + 0.01 * abs(own):
                better = "Acting at random as the policy says does better"
                notes.append(f"{better}, with the return {own:.6g}.")
        return notes

    def _parameters(self, replica: int) -> list[Array]:
        return self._recursion.spec.split(self._recursion.answer(replica))

    def _played(self, replica: int, listed: Reading | None) -> Score:
        environment, readout = self._environment, self._readout
        read = readout.reader(*self._parameters(replica))
        choices = (
            [] if listed is None or environment.masked else list(map(readout.greedy, listed.policy))
        )
        points, work = self._sampling.points, self._recursion.arrays["work"][replica]

        def choose(observation: object) -> object:
            if choices:
                return choices[environment.observations.index(observation)]
            mask = environment.actions.mask_in(world.info) if environment.masked else None
            return readout.greedy(read(points.of([observation], work, mask)).policy[0])

        like = self._recursion.worlds[replica] if self._recursion.worlds else None
        seed = side_seed(self._recursion.seed, f"evaluation {replica}")
        with environment.played(seed, like) as world:
            return _Episodes(world, choose, self._longest_wait(replica)).score()

    def _longest_wait(self, replica: int) -> int:
        """How long an episode may take. Without a time limit, training shows what is usual."""
        if limit := self._environment.time_limit:
            return limit
        if self._table:
            return _PATIENCE
        finished = self._sampling.episode_totals(self._recursion.arrays["work"])[replica, 0]
        return max(_PATIENCE, int(3 * self._recursion.n / finished) if finished else 0)


class _Episodes:
    def __init__(self, world: LiveCopy, choose: Callable[[object], object], wait: int) -> None:
        self._world, self._choose, self._wait = world, choose, wait
        self._returns: list[float] = []
        self._steps = self._unfinished = self._longest = 0

    def score(self) -> Score:
        returns = self._returns
        while len(returns) < (_FEWEST_EPISODES if self._steps < _LONG_BUDGET else _HANDFUL):
            self._play()
        # Go on toward a standard error of 1%, if episodes are short enough to afford it.
        wanted = (np.std(returns) / max(0.01 * abs(np.mean(returns)), 1e-12)) ** 2
        affordable = min(_MOST_EPISODES, _STEP_BUDGET * len(returns) / self._steps)
        for _ in range(int(min(wanted, affordable)) - len(returns)):
            self._play()
        error = np.std(returns, ddof=1) / np.sqrt(len(returns))
        return Score(float(np.mean(returns)), float(error), len(returns), self._unfinished)

    def _play(self) -> None:
        observation, rewards = self._world.reset(), []
        # Once one episode has gone on for ever, the others get less patience.
        shorter = max(CONTINUING_HORIZON, 3 * self._longest)
        for _ in range(min(self._wait, shorter) if self._unfinished else self._wait):
            observation, reward, terminated, truncated = self._world.step(self._choose(observation))
            self._steps += 1
            rewards.append(reward)
            if terminated or truncated:
                self._longest = max(self._longest, len(rewards))
                break
        else:
            self._unfinished += 1
            rewards = rewards[:CONTINUING_HORIZON]
        self._returns.append(sum(rewards))
