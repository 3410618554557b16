"""The softmax policy where some actions are not available, or an explorer sometimes chooses."""

from collections import namedtuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.jit.columns import Column, integers
from ttsa_rl.jit.elementary import exp_of_negative, log_of_positive
from ttsa_rl.jit.haste import borrows
from ttsa_rl.jit.parts import part
from ttsa_rl.jit.terms import Term
from ttsa_rl.mdp.lanes import ACTION, BEHAVIOUR, DRAW, LOG_PI, RHO, TOTAL, VECTORS, project, score
from ttsa_rl.mdp.policies import OverLogits
from ttsa_rl.mdp.protocols import Assessment, Place

_OFFERED, _STEERED = range(2)


@part
@borrows
class MaskedSoftmax(OverLogits, namedtuple("MaskedSoftmax", "contrasts like exploration own_rows")):
    """`Softmax` over the available actions. Exploration, and `kl`, count those alone.

    With `own_rows`, each state has its own row of μ and always the same actions. Each of them is
    then contrasted with the available ones before it, and the rest of the row never moves, so that
    Q stays regular.

    In place of running totals, the lane holds the mask, the number offered and any steered action.
    """

    def vector_rows(self) -> int:
        return 4 * (len(self.like) + 1) + 2

    def allowed(self, action: int) -> int:
        return VECTORS + 3 * len(self.like) + 3 + action

    def extra(self, which: int) -> int:
        return self.allowed(len(self.like) + 1 + which)

    def skips(self, action: int, mask: Array) -> bool:
        return self.own_rows and not mask[action]

    def load(self, theta: Array, mu: Array, place: Place, lane: Column) -> None:
        project(mu, place.features, self.like, lane)
        offered = 0.0
        for a in range(len(self.like) + 1):
            lane[self.allowed(a)] = allowed = place.mask[a] if len(place.mask) else 1.0
            offered += allowed
        lane[self.extra(_OFFERED)], lane[self.extra(_STEERED)] = offered, place.steered

    def weigh(self, lane: Column) -> None:
        count, tail, top = len(self.like) + 1, 0.0, -np.inf
        rank = int(lane[self.extra(_OFFERED)]) if self.own_rows else count
        for a in range(count - 1, -1, -1):
            if lane[self.allowed(a)] or not self.own_rows:
                rank -= 1
                component = 0.0
                if rank > 0:
                    component = self.contrasts[rank - 1] * lane[VECTORS + a - 1]
                lane[self.logit(a)] = tail - rank * component
                tail += component
            if lane[self.allowed(a)]:
                top = max(top, lane[self.logit(a)])
        total = 0.0
        for a in range(count):
            logit = lane[self.logit(a)] - top if lane[self.allowed(a)] else -np.inf
            weight = exp_of_negative(logit)
            lane[self.logit(a)], lane[self.weight(a)] = logit, weight
            total += weight
        lane[TOTAL] = total

    def choose(self, lane: Column) -> None:
        floor = self.exploration / lane[self.extra(_OFFERED)] * lane[TOTAL]
        left = lane[DRAW] * lane[TOTAL]
        for a in range(len(self.like) + 1):
            if lane[self.allowed(a)]:
                integers(lane)[ACTION] = a
                left -= (1 - self.exploration) * lane[self.weight(a)] + floor
                if left < 0:
                    break
        if lane[self.extra(_STEERED)] >= 0:
            integers(lane)[ACTION] = int(lane[self.extra(_STEERED)])

    def assess(self, lane: Column) -> None:
        action, share, head, rank = integers(lane)[ACTION], 1 / lane[TOTAL], 0.0, 0
        for a in range(len(self.like) + 1):
            component = 0.0
            if lane[self.allowed(a)] or not self.own_rows:
                surprise = (1.0 if a == action else 0.0) - share * lane[self.weight(a)]
                if rank > 0:
                    component = self.contrasts[rank - 1] * (head - rank * surprise)
                head, rank = head + surprise, rank + 1
            if a > 0:
                lane[VECTORS + a - 1] = component
        pi = share * lane[self.weight(action)]
        self.note_chance(pi, lane[self.extra(_OFFERED)], lane[self.extra(_STEERED)] >= 0, lane)
        lane[LOG_PI] = lane[self.logit(action)] - log_of_positive(lane[TOTAL])

    def assessment(self, features: Term, lane: Column) -> Assessment:
        log_pi, rho = lane[LOG_PI], lane[RHO]
        kl = log_pi + log_of_positive(lane[self.extra(_OFFERED)])
        pull = 0.0 if lane[self.extra(_STEERED)] >= 0 else (1 - self.exploration) * rho
        gradient = score(features, self.like, lane)
        return Assessment(log_pi, kl, rho, gradient, pull, lane[BEHAVIOUR])
