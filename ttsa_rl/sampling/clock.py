"""A replica's count of its steps, episodes and rewards. Only a run that needs it keeps one."""

from collections import namedtuple
from typing import Any

from ttsa_rl._inputs import Array
from ttsa_rl.core.stepping.state import CLOCK_SIZE, CUT, EARNED, EPISODE, LATEST, RETURNS, STEP
from ttsa_rl.jit.columns import Column, integers
from ttsa_rl.jit.native import window
from ttsa_rl.jit.parts import inline, part
from ttsa_rl.sampling.lanes.lane import ELAPSED
from ttsa_rl.sampling.lanes.protocols import Outcome, Place
from ttsa_rl.sampling.search import Around


@inline
def tick(clock: Array, new_episode: bool) -> None:
    """A reward is counted when the next step begins, so the clock tells of the steps before."""
    clock[STEP], clock[EARNED] = clock[STEP] + 1, clock[EARNED] + clock[LATEST]
    if new_episode:
        clock[EPISODE], clock[RETURNS] = clock[EPISODE] + 1, clock[EARNED]


@part
class Clocked(Around, namedtuple("Clocked", "source start cap")):
    """An `OutcomeSource` that also truncates an episode after `cap` steps, unless that is 0."""

    def present(self, lane: Column, work: Array, replica: int) -> Place:
        place = self.source.present(lane, work, replica)
        tick(window(work, self.start, CLOCK_SIZE), integers(lane)[ELAPSED] == 0)
        return place

    def arrive(self, action: Any, lane: Column, work: Array) -> Outcome:
        outcome = self.source.arrive(action, lane, work)
        work[self.start + LATEST] = outcome.reward
        if self.cap and integers(lane)[ELAPSED] >= self.cap:
            work[self.start + CUT], integers(lane)[ELAPSED] = work[self.start + CUT] + 1, 0
        return outcome
