"""A replica's count of its steps, episodes and rewards. Only a run that needs it keeps one."""

from collections import namedtuple
from typing import Any

from ttsa_rl._inputs import Array
from ttsa_rl.core.protocols import CUT, EARNED, EPISODE, RETURNS, STEP
from ttsa_rl.jit.columns import Column, integers
from ttsa_rl.jit.native import window
from ttsa_rl.jit.parts import part
from ttsa_rl.lanes.lane import ELAPSED
from ttsa_rl.lanes.protocols import Outcome, Place
from ttsa_rl.sampling.search import Around

# After the entries that `core.protocols` names comes the latest reward.
_LATEST = CUT + 1
CLOCK_SIZE = _LATEST + 1


@part
class Clocked(Around, namedtuple("Clocked", "source start cap")):
    """An `OutcomeSource` that also truncates an episode after `cap` steps, unless that is 0.

    A reward is counted when the next step begins, so that the clock tells of the steps before.
    """

    def present(self, lane: Column, work: Array, replica: int) -> Place:
        place, own = self.source.present(lane, work, replica), window(work, self.start, CLOCK_SIZE)
        own[STEP], own[EARNED] = own[STEP] + 1, own[EARNED] + own[_LATEST]
        if integers(lane)[ELAPSED] == 0:
            own[EPISODE], own[RETURNS] = own[EPISODE] + 1, own[EARNED]
        return place

    def arrive(self, action: Any, lane: Column, work: Array) -> Outcome:
        outcome = self.source.arrive(action, lane, work)
        work[self.start + _LATEST] = outcome.reward
        if self.cap and integers(lane)[ELAPSED] >= self.cap:
            work[self.start + CUT], integers(lane)[ELAPSED] = work[self.start + CUT] + 1, 0
        return outcome
