"""From θ and μ to values and actions, through the same features and policy that learning uses."""

from collections.abc import Callable, Iterable

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.jit.kernel import Kernel
from ttsa_rl.jit.native import window
from ttsa_rl.jit.parts import inline
from ttsa_rl.jit.terms import DotWith
from ttsa_rl.jit.vectors import in_form
from ttsa_rl.mdp import live
from ttsa_rl.mdp.encoders import Encoders
from ttsa_rl.mdp.environment import Environment
from ttsa_rl.mdp.features import FeaturePair
from ttsa_rl.mdp.policies import new_lanes
from ttsa_rl.mdp.protocols import Action, Policy


class Readout:
    """A reading has a row for each point: the value, then the probabilities or the mean action."""

    def __init__(self, environment: Environment, features: FeaturePair, policy: Policy) -> None:
        self._states, self._actions = environment.observations, environment.actions
        self._features, self._policy = features, policy
        self._kernel = Kernel(_read, object(), ())
        chances = [f"P({self._actions.start + a})" for a in range(self._actions.count)]
        means = [f"mean action {j}" for j in range(len(self._actions.low))]
        self.columns = ["value", *(chances or means)]

    def points(self, observations: Iterable[object]) -> Array:
        space, functions = self._states, self._features.functions
        indexed = space.finite or functions
        read = live.point_reader(space, functions) if indexed else space.coordinates
        points = np.array([read(x) for x in observations], float)
        return points.reshape(-1, self._features.point_size)

    def every_point(self) -> Array:
        """Of a finite space."""
        return np.arange(self._states.count, dtype=float)[:, None]

    def reader(self, theta: Array, mu: Array) -> Callable[[Array], Array]:
        """A function from points to their reading."""
        parts = self._features.encoders, self._policy, self._features.point_form
        vectors = np.array(theta, dtype=float), np.array(mu, dtype=float)
        scratch = new_lanes(self._policy), np.zeros(self._features.slot_size)

        def read(points: Array) -> Array:
            reading = np.empty((len(points), len(self.columns)))
            self._kernel(*parts, *vectors, points, *scratch, reading)
            return reading

        return read

    def at(self, points: Array) -> Callable[[Array, Array], Array]:
        """A function from θ and μ to the reading."""
        return lambda theta, mu: self.reader(theta, mu)(points)

    def greedy(self, row: Array) -> Action:
        """The best action of a reading's row, ready for `env.step`."""
        return self._actions.for_env(row[1:].argmax() if self._actions.discrete else row[1:])


@inline
def _read(
    owner: object,
    dense: bool | None,
    encoders: Encoders,
    policy: Policy,
    form: int | None,
    theta: Array,
    mu: Array,
    points: Array,
    lane: Array,
    slot: Array,
    out: Array,
) -> None:
    for k in range(len(points)):
        point = in_form(points[k], form)
        encoders.fill(point, slot)
        out[k, 0] = encoders.for_critic(point, slot).fold(1.0, 0, DotWith(theta))
        policy.load(mu, encoders.for_actor(point, slot), live.index_of(form, point), lane)
        policy.weigh(lane)
        policy.report(lane, window(out[k], 1, out.shape[1] - 1))
