"""One state and all its actions, as a rule or a read-out sees them."""

from typing import Any, NamedTuple

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.jit.columns import Column
from ttsa_rl.jit.parts import borrows, inline, part, unless_none, unless_number
from ttsa_rl.jit.terms import DotWith, Outer, Scaled, Strided, Term
from ttsa_rl.jit.vectors import shown
from ttsa_rl.sampling.lanes.lane import Pad
from ttsa_rl.sampling.lanes.protocols import DiscretePolicy, Place


@borrows
class Scene(NamedTuple):
    """What a `StateView` is made from. `phi` is zero, and `alive` 0, after termination."""

    phi: Term
    alive: float
    place: Place
    policy: DiscretePolicy
    theta: Array
    mu: Array
    lane: Column
    # Whether the lane already holds the policy at this place.
    weighed: bool
    dense: bool | None
    pad: Pad

    def zeros(self, length: int) -> Array:
        return _zeros(self.dense, self.pad, length)

    def n_actions(self) -> int:
        if not self.policy.n_actions():
            raise InputError("Box actions cannot be listed. Use step.action and step.score.")
        return self.policy.n_actions()

    def allows(self, action: int) -> bool:
        return len(self.place.mask) == 0 or self.place.mask[action] > 0

    def q(self, weights: Array, action: int) -> float:
        value = self.dot(weights, action)
        return value if self.allows(action) else -np.inf

    def dot(self, weights: Array, action: int) -> float:
        pair = Strided(self.phi, self.n_actions(), action)
        if len(weights) != pair.size():
            raise InputError(
                "Action values need n_features * n_actions weights. Set learns_action_values = "
                "True, or pass that part of θ."
            )
        return pair.fold(1.0, 0, DotWith(weights))

    def weighed_lane(self) -> Column:
        if not self.weighed:
            self.policy.load(self.theta, self.mu, self.place, self.lane)
            self.policy.weigh(self.lane)
        return self.lane

    def behaviour_mean(self, weights: Array, temperature: float) -> float:
        """Of q - τ kl. Any entries of the weights past the action values are left alone."""
        lane, offered, total = self.weighed_lane(), self.offered(), 0.0
        top = self.policy.kl_at_top(offered, lane) if temperature else 0.0
        for a in range(self.n_actions()):
            if self.allows(a):
                q = Strided(self.phi, self.n_actions(), a).fold(1.0, 0, DotWith(weights))
                penalty = (
                    temperature * (top + self.policy.logit_of(a, lane)) if temperature else 0.0
                )
                total += self.policy.behaviour_of(a, offered, lane) * (q - penalty)
        return total

    def offered(self) -> float:
        return self.place.mask.sum() if len(self.place.mask) else self.n_actions() * 1.0


@part
class StateView(NamedTuple):
    """A state with Discrete actions: `step.here`, `step.next`, or what a read-out is asked about.

    `weights` are action weights, such as θ under `learns_action_values`: entry
    `i * n_actions + a` goes with feature i and action a. After termination every feature is zero,
    and so is every value. Each member costs only this state's entries.

    Attributes:
        internal: Its contents may change.

    Example:
        >>> import ttsa_rl
        >>> class ExpectedSarsa(ttsa_rl.Agent):
        ...     learns_action_values = True
        ...     def update(self, theta, step):
        ...         taken = step.here.features(step.action)
        ...         ahead = step.next.features(step.next.behaviour)
        ...         delta = step.reward + self.discount * (ahead @ theta) - taken @ theta
        ...         return delta * taken
        >>> ExpectedSarsa("CliffWalking-v1", exploration=0.1).learn(1_000_000).predict(24)  # up
        0
    """

    internal: Scene

    @property
    def phi(self) -> Array:
        """The critic's features."""
        return shown(self.internal.dense, self.internal.phi)

    @property
    def pi(self) -> Array:
        """π(a | state), for each action."""
        scene = self.internal
        chances = scene.zeros(scene.n_actions())
        scene.policy.report(scene.weighed_lane(), chances)
        return chances

    @property
    def behaviour(self) -> Array:
        """The chance that each action is taken, exploration included."""
        scene = self.internal
        chances = scene.zeros(scene.n_actions())
        lane = scene.weighed_lane()
        offered = scene.offered()
        for a in range(len(chances)):
            if scene.allows(a):
                chances[a] = scene.policy.behaviour_of(a, offered, lane)
        return chances

    @property
    def kl(self) -> Array:
        """What `step.kl` would be for each action, or 0 if it is not available."""
        scene = self.internal
        terms, lane = scene.zeros(scene.n_actions()), scene.weighed_lane()
        top = scene.policy.kl_at_top(scene.offered(), lane)
        for a in range(len(terms)):
            if scene.allows(a):
                terms[a] = scene.alive * (top + scene.policy.logit_of(a, lane))
        return terms

    def features(self, action: Any) -> Array:
        """State-action features.

        Args:
            action: An index from 0, or a weight for each action, such as `pi`.

        Returns:
            A vector as long as the action weights: that action's, or the weighted sum.
        """
        scene = self.internal
        return shown(scene.dense, _pairs(action, scene))

    def score(self, action: Any) -> Array:
        """The actor's ∇ log π.

        Args:
            action: As for `features`.

        Returns:
            A vector as long as `step.score`: that action's, or the weighted sum.
        """
        scene = self.internal
        weights, pi = _weights(action, scene), self.pi
        total = weights.sum()
        for a in range(len(pi)):
            weights[a] -= total * pi[a]
        along = scene.zeros(len(pi) - 1)
        scene.policy.contrast(weights, scene.place.mask, along)
        return shown(scene.dense, Scaled(scene.alive, Outer(scene.place.features, along, along)))

    def q(self, weights: Array) -> Array:
        """Action values.

        Args:
            weights: Action weights.

        Returns:
            One for each action, or -inf if it is not available. So take a mean as
            `features(probabilities) @ weights`, since 0 times -inf is NaN.
        """
        values = self.internal.zeros(self.internal.n_actions())
        for a in range(len(values)):
            values[a] = self.internal.q(weights, a)
        return values

    def argmax(self, weights: Array) -> int:
        """The greedy choice.

        Args:
            weights: Action weights.

        Returns:
            The available action of the largest value, or the first of several.
        """
        best, top = 0, -np.inf
        for a in range(self.internal.n_actions()):
            value = self.internal.q(weights, a)
            best, top = (a, value) if value > top else (best, top)
        return best

    def max(self, weights: Array) -> float:
        """The greedy choice's value.

        Args:
            weights: Action weights.

        Returns:
            The largest value of an available action.
        """
        scene = self.internal
        if len(scene.place.mask):
            return scene.q(weights, self.argmax(weights))
        # Without a mask to test, this compiles to no branch at all.
        top = scene.dot(weights, 0)
        for a in range(1, scene.n_actions()):
            top = max(top, scene.dot(weights, a))
        return top

    def soft_max(self, weights: Array, temperature: float) -> float:
        """The best value that a regularised policy can get.

        Args:
            weights: Action weights.
            temperature: τ.

        Returns:
            τ log of the mean of exp(q / τ) over the available actions, or `max` if τ is 0.
        """
        scene, top, total = self.internal, self.max(weights), 0.0
        if not temperature:
            return top
        for a in range(scene.n_actions()):
            total += np.exp((scene.q(weights, a) - top) / temperature)
        return top + temperature * np.log(total / scene.offered())

    def expected(self, weights: Array) -> float:
        """The next action's expected value.

        Args:
            weights: Action weights.

        Returns:
            The mean of q under the behaviour, exploration included.
        """
        self.internal.dot(weights, 0)  # It refuses weights of the wrong length.
        return self.internal.behaviour_mean(weights, 0.0)

    def mean(self, weights: Array, temperature: float) -> float:
        """The value that π gets.

        Args:
            weights: Action weights.
            temperature: τ.

        Returns:
            The mean under π of q - τ kl.
        """
        scene, total = self.internal, 0.0
        lane, weight = scene.weighed_lane(), scene.alive * temperature
        top = scene.policy.kl_at_top(scene.offered(), lane)
        for a in range(scene.n_actions()):
            chance = scene.policy.pi_of(a, lane)
            if chance > 0:
                penalty = weight * (top + scene.policy.logit_of(a, lane))
                total += chance * (scene.q(weights, a) - penalty)
        return total


@unless_none(lambda dense, pad, length: pad.zeros(length))
def _zeros(dense: bool, pad: Pad, length: int) -> Array:
    """An interpreted rule may keep what it is given."""
    return np.zeros(length)


@inline
def _checked(action: int, scene: Scene) -> int:
    if not 0 <= action < scene.n_actions():
        raise InputError("An action must be a whole number from 0 to n_actions - 1.")
    return int(action)


def _all_on(action: int, scene: Scene) -> Array:
    weights = scene.zeros(scene.n_actions())
    weights[_checked(action, scene)] = 1.0
    return weights


@unless_number(_all_on)
def _weights(action: Array, scene: Scene) -> Array:
    """A copy, which is 0 for actions that are not available, whatever -inf made of theirs."""
    weights = scene.zeros(scene.n_actions())
    if len(action) != len(weights):
        raise InputError("Give one action, or a weight for each of the n_actions.")
    for a in range(len(weights)):
        if scene.allows(a):
            weights[a] = action[a]
    return weights


@unless_number(lambda action, scene: Strided(scene.phi, scene.n_actions(), _checked(action, scene)))
def _pairs(action: Array, scene: Scene) -> Term:
    weights = _weights(action, scene)
    return Outer(scene.phi, weights, weights)
