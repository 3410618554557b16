"""The policy of an agent without an actor: a choice among the action values in θ."""

from collections import namedtuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.jit.columns import Column, below, integers
from ttsa_rl.jit.elementary import exp_of_negative, log_of_positive
from ttsa_rl.jit.parts import part
from ttsa_rl.jit.terms import Outer, Term
from ttsa_rl.mdp.lanes import ACTION, BEHAVIOUR, DRAW, RHO, TOTAL, VECTORS, project
from ttsa_rl.mdp.policies import LOG_OF_NEVER, Explores
from ttsa_rl.mdp.protocols import Assessment, Place

_VALUES, _WEIGHTS, _SCORE, _EXTRAS = range(4)
_TOP, _OFFERED, _STEERED = range(3)


class OnValues(Explores, namedtuple("OnValues", "like exploration temperature")):
    """What `Greedy` and `Boltzmann` share. They differ in the `weight` of an action's lead.

    `like` is as long as there are actions. The lane's vectors are the action values, their
    weights and the score, which is in θ. Then come the three extras above.
    """

    def n_actions(self) -> int:
        return len(self.like)

    def vector_rows(self) -> int:
        return 3 * len(self.like) + 3

    def at(self, vector: int, entry: int) -> int:
        return VECTORS + vector * len(self.like) + entry

    def load(self, theta: Array, mu: Array, place: Place, lane: Column) -> None:
        project(theta, place.features, self.like, lane)
        offered = len(self.like)
        for a in range(len(place.mask)):
            if not place.mask[a]:
                lane[self.at(_VALUES, a)], offered = -np.inf, offered - 1
        lane[self.at(_EXTRAS, _OFFERED)], lane[self.at(_EXTRAS, _STEERED)] = offered, place.steered

    def weight(self, lead: float) -> float:
        raise NotImplementedError

    def note_score(self, action: int, surprise: float, lane: Column) -> None:
        pass

    def weigh(self, lane: Column) -> None:
        top, total = -np.inf, 0.0
        for a in range(len(self.like)):
            value = lane[self.at(_VALUES, a)]
            top = value if value > top else top
        for a in range(len(self.like)):
            lane[self.at(_WEIGHTS, a)] = weight = self.weight(lane[self.at(_VALUES, a)] - top)
            total += weight
        lane[TOTAL], lane[self.at(_EXTRAS, _TOP)] = total, top

    def choose(self, lane: Column) -> None:
        floor = self.exploration / lane[self.at(_EXTRAS, _OFFERED)] * lane[TOTAL]
        left, action, steered = lane[DRAW] * lane[TOTAL], 0, lane[self.at(_EXTRAS, _STEERED)]
        for a in range(len(self.like)):
            share = (1 - self.exploration) * lane[self.at(_WEIGHTS, a)] + floor
            share = share if lane[self.at(_VALUES, a)] > -np.inf else 0.0
            action = a if (left >= 0) & (share > 0) else action
            left -= share
        integers(lane)[ACTION] = int(steered) if steered >= 0 else action

    def assess(self, lane: Column) -> None:
        pi, share = 0.0, 1 / lane[TOTAL]
        for a in range(len(self.like)):
            own = share * lane[self.at(_WEIGHTS, a)]
            pi = own if integers(lane)[ACTION] == a else pi
            self.note_score(a, (1.0 if integers(lane)[ACTION] == a else 0.0) - own, lane)
        steered = lane[self.at(_EXTRAS, _STEERED)] >= 0
        self.note_chance(pi, lane[self.at(_EXTRAS, _OFFERED)], steered, lane)

    def assessment(self, features: Term, lane: Column) -> Assessment:
        action, rho = integers(lane)[ACTION], lane[RHO]
        log_pi = self.kl_of(action, 1.0, lane)
        kl = log_pi + log_of_positive(lane[self.at(_EXTRAS, _OFFERED)])
        pull = 0.0 if lane[self.at(_EXTRAS, _STEERED)] >= 0 else (1 - self.exploration) * rho
        gradient = Outer(features, below(lane, self.at(_SCORE, 0)), self.like)
        return Assessment(log_pi, kl, rho, gradient, pull, lane[BEHAVIOUR])

    def pi_of(self, action: int, lane: Column) -> float:
        return lane[self.at(_WEIGHTS, action)] / lane[TOTAL]

    def kl_of(self, action: int, offered: float, lane: Column) -> float:
        lead = lane[self.at(_VALUES, action)] - lane[self.at(_EXTRAS, _TOP)]
        logit = lead / self.temperature if self.temperature else LOG_OF_NEVER * (lead < 0)
        return logit + log_of_positive(offered / lane[TOTAL])


@part
class Greedy(OnValues):
    """For temperature 0. Tied actions share equally, and the score is zero."""

    def weight(self, lead: float) -> float:
        return 1.0 if lead == 0 else 0.0


@part
class Boltzmann(OnValues):
    """A softmax of q / temperature."""

    def weight(self, lead: float) -> float:
        return exp_of_negative(lead / self.temperature)

    def note_score(self, action: int, surprise: float, lane: Column) -> None:
        lane[self.at(_SCORE, action)] = surprise / self.temperature
