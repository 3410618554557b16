"""Each `Policy`.

Each replica of a group has a lane: a column of a shared array, whose row i is `lane[i * LANES]`.
`load` and `roll` put the state's parameters and the random draws there. `weigh`, `choose` and
`assess` then touch the lane alone, so the compiler runs them on several replicas at once.
`assessment` reads off the result.
"""

from collections import namedtuple
from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.loop import LANES
from ttsa_rl.core.streams import close_generator, open_generator, uniform
from ttsa_rl.jit.elementary import exp_of_negative, log_of_positive
from ttsa_rl.jit.native import apart, window
from ttsa_rl.jit.parts import inline, part
from ttsa_rl.jit.terms import Outer, Term, Zero
from ttsa_rl.mdp.protocols import Assessment, Policy

_DRAW, _ACTION, _TOTAL, _LOG_PI, _RHO, _BEHAVIOUR, _VECTORS = range(0, 7 * LANES, LANES)


@part
class _RowsOf(NamedTuple):
    """Adds row i of the flat matrix `mu`, times the entry, to the lane's first vector."""

    mu: Array
    like: Sized
    lane: Array

    def put(self, i: int, value: float) -> float:
        row = window(self.mu, i * len(self.like), len(self.like))
        for j in range(len(self.like)):
            self.lane[_VECTORS + j * LANES] += value * row[j]
        return 0.0


@inline
def _project(mu: Array, features: Term, like: Sized, lane: Array) -> None:
    """μ has a row as long as `like` for each feature."""
    for j in range(len(like)):
        lane[_VECTORS + j * LANES] = -0.0
    features.fold(1.0, 0, _RowsOf(mu, like, lane))


@inline
def _score(features: Term, like: Sized, lane: Array) -> Outer:
    return Outer(features, window(lane, _VECTORS, len(like) * LANES), LANES, like)


def new_lanes(policy: Policy) -> Array:
    # One spare row lets every lane be a window of the same length.
    return apart(_VECTORS + (policy.vector_rows() + 1) * LANES)


def helmert(n_actions: int) -> tuple[float, ...] | Array:
    """The norms of Helmert's contrasts. A tuple's length is known when compiling."""
    j = np.arange(1, n_actions)
    norms = 1 / np.sqrt(j * (j + 1))
    return tuple(norms.tolist()) if n_actions <= 16 else norms


class _Discrete:
    """A policy that picks an index with one uniform number."""

    def roll(self, stream: Array, lane: Array) -> None:
        lane[_DRAW] = uniform(stream)

    def action(self, lane: Array) -> int:
        return int(lane[_ACTION])

    def impose(self, action: int, lane: Array) -> None:
        lane[_ACTION] = action


@part
class Softmax(_Discrete, namedtuple("Softmax", "contrasts exploration")):
    """A softmax over logits that sum to zero, mixed with a share of uniform exploration.

    Shifting a state's logits changes nothing, which would make Q singular. So μ holds, for each
    feature, one coordinate fewer than there are actions: the logits' components along Helmert's
    orthonormal contrasts (1, -1, 0, ...), (1, 1, -2, 0, ...), and so on.

    The lane's vectors are those components (later the score's), the logits and their exponentials.
    """

    def vector_rows(self) -> int:
        return 3 * (len(self.contrasts) + 1)

    def logit(self, action: int) -> int:
        return _VECTORS + (len(self.contrasts) + 1 + action) * LANES

    def weight(self, action: int) -> int:
        return _VECTORS + (2 * len(self.contrasts) + 2 + action) * LANES

    def load(self, mu: Array, features: Term, state: int, lane: Array) -> None:
        _project(mu, features, self.contrasts, lane)

    def weigh(self, lane: Array) -> None:
        count = len(self.contrasts) + 1
        tail, top = 0.0, -np.inf
        for back in range(1, count):
            a = count - back
            component = self.contrasts[a - 1] * lane[_VECTORS + (a - 1) * LANES]
            lane[self.logit(a)] = logit = tail - a * component
            top = logit if logit > top else top
            tail += component
        lane[self.logit(0)] = tail
        top = tail if tail > top else top
        total = 0.0
        for a in range(count):
            lane[self.logit(a)] = logit = lane[self.logit(a)] - top
            lane[self.weight(a)] = weight = exp_of_negative(logit)
            total += weight
        lane[_TOTAL] = total

    def choose(self, lane: Array) -> None:
        count, total = len(self.contrasts) + 1, lane[_TOTAL]
        left, action = lane[_DRAW] * total, 0.0
        for a in range(count - 1):
            left -= (1 - self.exploration) * lane[self.weight(a)] + self.exploration / count * total
            action += 1.0 if left >= 0 else 0.0
        lane[_ACTION] = action

    def assess(self, lane: Array) -> None:
        count, action, share = len(self.contrasts) + 1, lane[_ACTION], 1 / lane[_TOTAL]
        pi, logit = share * lane[self.weight(0)], lane[self.logit(0)]
        head = (1.0 if action == 0 else 0.0) - pi
        for a in range(1, count):
            own_pi, own_logit = share * lane[self.weight(a)], lane[self.logit(a)]
            pi, logit = own_pi if action == a else pi, own_logit if action == a else logit
            surprise = (1.0 if action == a else 0.0) - own_pi
            lane[_VECTORS + (a - 1) * LANES] = self.contrasts[a - 1] * (head - a * surprise)
            head += surprise
        lane[_BEHAVIOUR] = behaviour = (1 - self.exploration) * pi + self.exploration / count
        lane[_RHO] = pi / behaviour if behaviour > 0 else 1.0
        lane[_LOG_PI] = logit - log_of_positive(lane[_TOTAL])

    def assessment(self, features: Term, lane: Array) -> Assessment:
        log_pi, rho, width = lane[_LOG_PI], lane[_RHO], len(self.contrasts)
        score, pull = _score(features, self.contrasts, lane), (1 - self.exploration) * rho
        return Assessment(log_pi, log_pi + np.log(width + 1), rho, score, pull, lane[_BEHAVIOUR])

    def report(self, lane: Array, out: Array) -> None:
        """The probability of each action."""
        for a in range(len(out)):
            out[a] = lane[self.weight(a)] / lane[_TOTAL]


@part
class Gaussian(NamedTuple):
    """Actions are normal, with a mean linear in the features and fixed deviations `sigma`.

    The lane's vectors are the mean (later the score) and the noise (later the action).
    """

    sigma: Array
    generator_functions: tuple[int, ...]

    def vector_rows(self) -> int:
        return 2 * len(self.sigma)

    def slot(self, j: int) -> int:
        return _VECTORS + (len(self.sigma) + j) * LANES

    def load(self, mu: Array, features: Term, state: int, lane: Array) -> None:
        _project(mu, features, self.sigma, lane)

    def roll(self, stream: Array, lane: Array) -> None:
        rng = open_generator(stream, self.generator_functions)
        for j in range(len(self.sigma)):
            lane[self.slot(j)] = self.sigma[j] * rng.standard_normal()
        close_generator(stream, rng)

    def weigh(self, lane: Array) -> None:
        pass

    def choose(self, lane: Array) -> None:
        for j in range(len(self.sigma)):
            lane[self.slot(j)] += lane[_VECTORS + j * LANES]

    def action(self, lane: Array) -> Array:
        return lane[self.slot(0) : self.slot(len(self.sigma)) : LANES]

    def impose(self, action: Array, lane: Array) -> None:
        for j in range(len(self.sigma)):
            lane[self.slot(j)] = action[j]

    def assess(self, lane: Array) -> None:
        lane[_LOG_PI] = 0.0
        for j in range(len(self.sigma)):
            deviation = (lane[self.slot(j)] - lane[_VECTORS + j * LANES]) / self.sigma[j]
            lane[_VECTORS + j * LANES] = deviation / self.sigma[j]
            lane[_LOG_PI] -= deviation**2 / 2 + np.log(np.sqrt(2 * np.pi) * self.sigma[j])

    def assessment(self, features: Term, lane: Array) -> Assessment:
        # With fixed deviations the entropy is fixed too, so there is nothing to regularise.
        score = _score(features, self.sigma, lane)
        return Assessment(lane[_LOG_PI], 0.0, 1.0, score, 1.0, np.exp(lane[_LOG_PI]))

    def report(self, lane: Array, out: Array) -> None:
        """The mean action."""
        for j in range(len(out)):
            out[j] = lane[_VECTORS + j * LANES]


@part
class Fixed(_Discrete, namedtuple("Fixed", "target behaviour")):
    """A target policy to evaluate, and a behaviour policy that acts. Both are [state, action].

    The lane's one vector is the state.
    """

    def vector_rows(self) -> int:
        return 1

    def load(self, mu: Array, features: Term, state: int, lane: Array) -> None:
        lane[_VECTORS] = state

    def weigh(self, lane: Array) -> None:
        pass

    def choose(self, lane: Array) -> None:
        chances, left, action = self.behaviour[int(lane[_VECTORS])], lane[_DRAW], 0
        for a in range(len(chances)):
            # Only ever an action of positive probability, whatever the rounding.
            action = a if (left >= 0) & (chances[a] > 0) else action
            left -= chances[a]
        lane[_ACTION] = action

    def assess(self, lane: Array) -> None:
        pass

    def assessment(self, features: Term, lane: Array) -> Assessment:
        where = int(lane[_VECTORS]), int(lane[_ACTION])
        pi, behaviour = self.target[where], self.behaviour[where]
        return Assessment(np.log(max(pi, 1e-300)), 0.0, pi / behaviour, Zero(0), 0.0, behaviour)

    def report(self, lane: Array, out: Array) -> None:
        for a in range(len(out)):
            out[a] = self.target[int(lane[_VECTORS]), a]
