"""The policies. Each works on a lane (see `mdp.lanes`)."""

from collections import namedtuple
from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.streams import WORDS, close_generator, open_generator, uniform
from ttsa_rl.jit.columns import Column, as_array, below, integers
from ttsa_rl.jit.elementary import exp_of_negative, log_of_positive
from ttsa_rl.jit.haste import borrows
from ttsa_rl.jit.native import either, fused, row
from ttsa_rl.jit.parts import inline, part
from ttsa_rl.jit.terms import Term, Zero
from ttsa_rl.mdp.lanes import (
    ACTION,
    BEHAVIOUR,
    DRAW,
    KL,
    LOG_PI,
    RHO,
    TOTAL,
    VECTORS,
    project,
    score,
)
from ttsa_rl.mdp.protocols import Assessment, Place

# Loops over so many are unrolled.
FEW_ACTIONS = 16
# Finite, so that a temperature of 0 cancels it.
LOG_OF_NEVER = float(np.log(1e-300))


def helmert(n_actions: int) -> Array:
    """The norms of Helmert's contrasts."""
    j = np.arange(1, n_actions)
    return 1 / np.sqrt(j * (j + 1))


def as_long_as(count: int) -> Sized:
    """For a few, a tuple, whose length the compiler knows."""
    return (0,) * count if count <= FEW_ACTIONS else np.zeros(count)


def from_logits(logits: Array, available: Array, own_rows: bool) -> Array:
    """The rows of μ that give these logits. `own_rows` is as for `MaskedSoftmax`."""
    counted = available if own_rows else np.ones_like(available)
    logits = np.where(available, logits, 0)
    rank, before = (np.cumsum(x, axis=1) - x for x in (counted, logits))
    return (counted * (before - rank * logits) / np.sqrt(np.maximum(rank * (rank + 1), 1)))[:, 1:]


class _Discrete:
    """A policy that picks an index with one uniform number."""

    def roll(self, stream: Column, lane: Column) -> None:
        lane[DRAW] = uniform(stream)

    def action(self, lane: Column) -> int:
        return integers(lane)[ACTION]

    def impose(self, action: int, lane: Column) -> None:
        integers(lane)[ACTION] = action

    def report(self: Any, lane: Column, out: Array) -> None:
        for a in range(len(out)):
            out[a] = self.pi_of(a, lane)

    def contrasted(self, by_action: Array, mask: Array) -> Array:
        raise InputError("Only an actor has a score for each action. Set has_actor = True.")


class Explores(_Discrete):
    """A policy that draws a share of its actions uniformly."""

    def behaviour_of(self: Any, action: int, offered: float, lane: Column) -> float:
        return (1 - self.exploration) * self.pi_of(action, lane) + self.exploration / offered

    def note_chance(self: Any, pi: float, offered: float, steered: bool, lane: Column) -> None:
        """Of the action taken. An explorer's choice was certain."""
        usual = (1 - self.exploration) * pi + self.exploration / offered
        lane[BEHAVIOUR] = behaviour = either(steered, 1.0, usual)
        lane[RHO] = either(behaviour > 0, pi / behaviour, 1.0)


class OverLogits(Explores):
    """Where a softmax keeps each action's logit, and its exponential."""

    contrasts: Array
    # As long as the contrasts.
    like: Sized

    def logit(self, action: int) -> int:
        return VECTORS + len(self.like) + 1 + action

    def weight(self, action: int) -> int:
        return VECTORS + 2 * len(self.like) + 2 + action

    def n_actions(self) -> int:
        return len(self.like) + 1

    def pi_of(self, action: int, lane: Column) -> float:
        return lane[self.weight(action)] / lane[TOTAL]

    def kl_of(self, action: int, offered: float, lane: Column) -> float:
        return lane[self.logit(action)] + log_of_positive(offered / lane[TOTAL])

    def skips(self, action: int, mask: Array) -> bool:
        """Whether the action has no contrast of its own."""
        return False

    def contrasted(self, by_action: Array, mask: Array) -> Array:
        components, head, rank = np.zeros(len(self.like)), 0.0, 0
        for a in range(len(by_action)):
            if not self.skips(a, mask):
                if rank > 0:
                    components[a - 1] = self.contrasts[rank - 1] * (head - rank * by_action[a])
                head, rank = head + by_action[a], rank + 1
        return components


@part
@borrows
class Softmax(OverLogits, namedtuple("Softmax", "contrasts like exploration")):
    """A softmax over logits that sum to zero, mixed with a share of uniform exploration.

    Shifting a state's logits changes nothing, which would make Q singular. So μ holds, for each
    feature, one coordinate fewer than there are actions: the logits' components along Helmert's
    orthonormal contrasts (1, -1, 0, ...), (1, 1, -2, 0, ...), and so on.

    The lane's vectors are those components (later the score's), the logits, their exponentials
    and the running totals of these. With those, each action's part of `choose` and `assess` is
    independent of the others'.
    """

    def vector_rows(self) -> int:
        return 4 * (len(self.like) + 1)

    def up_to(self, action: int) -> int:
        return VECTORS + 3 * len(self.like) + 3 + action

    def load(self, theta: Array, mu: Array, place: Place, lane: Column) -> None:
        project(mu, place.features, self.like, lane)

    def weigh(self, lane: Column) -> None:
        count = len(self.like) + 1
        tail, top, rank = -0.0, -np.inf, float(count)
        for back in range(1, count):
            a, rank = count - back, rank - 1.0
            component = self.contrasts[np.uintp(a - 1)] * lane[VECTORS + a - 1]
            lane[self.logit(a)] = logit = fused(-rank, component, tail)
            top = top if top > logit else logit
            tail += component
        lane[self.logit(0)] = tail
        top = top if top > tail else tail
        for a in range(count):
            lane[self.logit(a)] = logit = lane[self.logit(a)] - top
            lane[self.weight(a)] = exp_of_negative(logit)
        lane[TOTAL] = _accumulate(below(lane, self.weight(0)), below(lane, self.up_to(0)), count)

    def choose(self, lane: Column) -> None:
        count, action = len(self.like) + 1, 0
        for a in range(count - 1):
            left = lane[DRAW] - self.exploration / count * (a + 1)
            action += left * lane[TOTAL] >= (1 - self.exploration) * lane[self.up_to(a)]
        integers(lane)[ACTION] = action

    def assess(self, lane: Column) -> None:
        count, action, share = len(self.like) + 1, integers(lane)[ACTION], 1 / lane[TOTAL]
        for j in range(count - 1):
            # The score is contrast j of the action's one-hot vector, less that of π.
            taken = either(action <= j, 1.0, either(action == j + 1, -1.0 - j, 0.0))
            usual = fused(-1.0 - j, lane[self.weight(j + 1)], lane[self.up_to(j)])
            lane[VECTORS + j] = self.contrasts[j] * fused(-share, usual, taken)
        pi = share * _entry(below(lane, self.weight(0)), action, count)
        self.note_chance(pi, count, False, lane)
        logit = _entry(below(lane, self.logit(0)), action, count)
        lane[LOG_PI] = logit - log_of_positive(lane[TOTAL])
        lane[KL] = lane[LOG_PI] + np.log(count)

    def assessment(self, features: Term, lane: Column) -> Assessment:
        rho = lane[RHO]
        gradient, pull = score(features, self.like, lane), (1 - self.exploration) * rho
        return Assessment(lane[LOG_PI], lane[KL], rho, gradient, pull, lane[BEHAVIOUR])


@inline
def _accumulate(weights: Column, totals: Column, count: int) -> float:
    """Running totals, two at a time, which halves the chain of additions that wait their turn."""
    total = -0.0
    for pair in range(count // 2):
        first, second = weights[2 * pair], weights[2 * pair + 1]
        totals[2 * pair] = total + first
        totals[2 * pair + 1] = total = total + (first + second)
    if count % 2:
        totals[count - 1] = total = total + weights[count - 1]
    return total


@inline
def _entry(vector: Column, action: int, count: int) -> float:
    """vector[action]. Among a few, vector instructions find it sooner by looking at each."""
    if count > FEW_ACTIONS:
        return vector[action]
    found = vector[0]
    for a in range(1, count):
        found = either(a == action, vector[a], found)
    return found


@part
class Gaussian(NamedTuple):
    """Actions are normal, with a mean linear in the features and fixed deviations `sigma`.

    The lane's vectors are the mean (later the score) and the noise (later the action).
    """

    sigma: Array
    generator_functions: tuple[int, ...]

    def n_actions(self) -> int:
        return 0

    def vector_rows(self) -> int:
        return 2 * len(self.sigma)

    def slot(self, j: int) -> int:
        return VECTORS + len(self.sigma) + j

    def load(self, theta: Array, mu: Array, place: Place, lane: Column) -> None:
        project(mu, place.features, self.sigma, lane)

    def roll(self, stream: Column, lane: Column) -> None:
        words = as_array(stream, WORDS)
        rng = open_generator(words, self.generator_functions)
        for j in range(len(self.sigma)):
            lane[self.slot(j)] = self.sigma[j] * rng.standard_normal()
        close_generator(words, rng)

    def weigh(self, lane: Column) -> None:
        pass

    def choose(self, lane: Column) -> None:
        for j in range(len(self.sigma)):
            lane[self.slot(j)] += lane[VECTORS + j]

    def action(self, lane: Column) -> Array:
        return as_array(below(lane, self.slot(0)), len(self.sigma))

    def impose(self, action: Array, lane: Column) -> None:
        for j in range(len(self.sigma)):
            lane[self.slot(j)] = action[j]

    def assess(self, lane: Column) -> None:
        lane[LOG_PI] = 0.0
        for j in range(len(self.sigma)):
            deviation = (lane[self.slot(j)] - lane[VECTORS + j]) / self.sigma[j]
            lane[VECTORS + j] = deviation / self.sigma[j]
            lane[LOG_PI] -= deviation**2 / 2 + np.log(np.sqrt(2 * np.pi) * self.sigma[j])

    def assessment(self, features: Term, lane: Column) -> Assessment:
        # With fixed deviations the entropy is fixed too, so there is nothing to regularise.
        gradient = score(features, self.sigma, lane)
        return Assessment(lane[LOG_PI], 0.0, 1.0, gradient, 1.0, np.exp(lane[LOG_PI]))

    def report(self, lane: Column, out: Array) -> None:
        """The mean action."""
        for j in range(len(out)):
            out[j] = lane[VECTORS + j]


@part
class Fixed(_Discrete, namedtuple("Fixed", "target behaviour")):
    """A target policy to evaluate, and a behaviour policy that acts. Both are [state, action].

    Under a mask, each is taken given that its action is available, and is uniform if none of its
    actions is. The lane's vectors are those two rows.
    """

    def n_actions(self) -> int:
        return self.target.shape[1]

    def vector_rows(self) -> int:
        return 2 * self.target.shape[1]

    def chance(self, of_behaviour: bool, action: int) -> int:
        return VECTORS + of_behaviour * self.target.shape[1] + action

    def load(self, theta: Array, mu: Array, place: Place, lane: Column) -> None:
        self.put(row(self.target, place.row), place.mask, False, lane)
        self.put(row(self.behaviour, place.row), place.mask, True, lane)

    def put(self, chances: Array, mask: Array, of_behaviour: bool, lane: Column) -> None:
        for a in range(len(chances)):
            lane[self.chance(of_behaviour, a)] = chances[a]
        total, offered = 0.0, 0.0
        for a in range(len(mask)):
            total, offered = total + mask[a] * chances[a], offered + mask[a]
        for a in range(len(mask)):
            share = chances[a] / total if total else 1 / offered
            lane[self.chance(of_behaviour, a)] = mask[a] * share

    def weigh(self, lane: Column) -> None:
        pass

    def choose(self, lane: Column) -> None:
        left, action = lane[DRAW], 0
        for a in range(self.target.shape[1]):
            # Only ever an action of positive probability, whatever the rounding.
            action = a if (left >= 0) & (lane[self.chance(True, a)] > 0) else action
            left -= lane[self.chance(True, a)]
        integers(lane)[ACTION] = action

    def assess(self, lane: Column) -> None:
        pass

    def assessment(self, features: Term, lane: Column) -> Assessment:
        action = integers(lane)[ACTION]
        pi, behaviour = lane[self.chance(False, action)], lane[self.chance(True, action)]
        return Assessment(np.log(max(pi, 1e-300)), 0.0, pi / behaviour, Zero(0), 0.0, behaviour)

    def pi_of(self, action: int, lane: Column) -> float:
        return lane[self.chance(False, action)]

    def behaviour_of(self, action: int, offered: float, lane: Column) -> float:
        return lane[self.chance(True, action)]

    def kl_of(self, action: int, offered: float, lane: Column) -> float:
        return 0.0
