"""From θ and μ to values and actions, through the same features and policy that learning uses."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.naming import blocks_taken_by
from ttsa_rl.core.stepping.protocols import Layout, Taken, leading
from ttsa_rl.core.stepping.rule import as_given
from ttsa_rl.jit.columns import Column, column
from ttsa_rl.jit.kernel import Kernel
from ttsa_rl.jit.native import frozen, window
from ttsa_rl.jit.parts import inline, part, unless_none
from ttsa_rl.jit.terms import DotWith, Repeated, Strided, Term, fill
from ttsa_rl.jit.vectors import settled
from ttsa_rl.mdp.tabular.bellman import exploring, softmax
from ttsa_rl.mdp.tabular.evaluation import kl_from_uniform, mean_under
from ttsa_rl.sampling.factory import StepSamplerFactory
from ttsa_rl.sampling.features.encoders import Encoders
from ttsa_rl.sampling.features.points import PointLayout
from ttsa_rl.sampling.lanes.lane import Pad, lane_size
from ttsa_rl.sampling.lanes.protocols import Place
from ttsa_rl.sampling.policies.gaussian import Gaussian
from ttsa_rl.sampling.settings import ACTION_VALUES, POLICY, READ_OUTS, VALUE
from ttsa_rl.sampling.view import Scene, StateView


class Reading(NamedTuple):
    """A row for each point. The policy is the actions' probabilities, or the mean action.

    Those are NaN where it is not known which actions are available. Action values are -inf for an
    action that is not, and have no columns if the agent has none.
    """

    values: Array
    policy: Array
    action_values: Array


class Readout:
    """Those that the owner has not written follow from those that it has."""

    def __init__(self, sampling: StepSamplerFactory, owner: object, layout: Layout) -> None:
        self._layout = layout
        self._taken = tuple((0,) * blocks_taken_by(owner, name, 1) for name in READ_OUTS)
        self._sampling, self._role = sampling, sampling.settings.role
        self._temperature, own = sampling.settings.temperature, self._role.read_outs
        self._actions = sampling.environment.actions
        self._usual = Kernel(_read, object(), ())
        self._owners = Kernel(_read_own, owner, READ_OUTS) if own else None
        self.has_action_values = bool(sampling.width) or ACTION_VALUES in own
        self.learns_policy = POLICY in own or self._role.learns_policy

    def reader(self, *blocks: Array) -> Callable[[Array], Reading]:
        """A function from points to their reading. Rows of the blocks each get all the points."""
        sampling, actions = self._sampling, self._actions
        parts = sampling.features.encoders, sampling.policy, sampling.points.layout
        thetas, mus, *further = (np.array(own, dtype=float, order="C", ndmin=2) for own in blocks)
        scratch = np.zeros(lane_size(sampling.policy)), np.zeros(sampling.features.slot_size)
        widths = 1, actions.count or len(actions.low), actions.count * self.has_action_values

        def read(points: Array) -> Reading:
            rows = len(thetas) * len(points)
            found = Reading(*(np.zeros((rows, width)) for width in widths))
            linear = found.action_values if sampling.width else found.values
            # A critic of the rule's own may have fewer weights than there are features.
            fits = thetas.shape[1] >= sampling.features.critic.encoder.size * linear.shape[1]
            given = _Reader(*parts, thetas, mus, points, *scratch)
            tables = np.zeros(self._role.value_tables)
            self._usual(given, tables, linear if fits else np.zeros((rows, 0)), found.policy)
            if self._owners:
                whole = self._layout, np.hstack([thetas, mus, *further]), self._taken
                self._owners.prepare_checked(given, *whole, found)
                self._owners(given, *whole, found)
            if self.has_action_values:
                self._derive(found, np.tile(points, (len(thetas), 1)))
            return found._replace(values=found.values[:, 0])

        return read

    @property
    def columns(self) -> list[str]:
        """What gets intervals. A greedy choice's probabilities only jump, so they do not."""
        actions = self._actions
        means = [f"mean action {j}" for j in range(len(actions.low))]
        policy = [f"P({label})" for label in actions.labels] or means
        greedy = self._role.acts_on_theta and not self._temperature
        values = [f"Q({label})" for label in actions.labels if self.has_action_values]
        return ["value", *([] if greedy else policy), *values]

    def table(self, reading: Reading) -> Array:
        """A row of `columns` for each point."""
        listed = len(self.columns) > 1 + reading.action_values.shape[1]
        return np.column_stack([reading.values, *[reading.policy] * listed, reading.action_values])

    def at(self, points: Array) -> Callable[..., Array]:
        """A function from the blocks to the table, with 0 for the value of a barred action."""

        def entries(*blocks: Array) -> Array:
            table = self.table(self.reader(*blocks)(points))
            return np.where(np.isneginf(table), 0, table)

        return entries

    def greedy(self, policy: Array) -> object:
        """The best action of a reading's row, ready for `env.step`, or None if it has none."""
        if self._actions.discrete and np.isnan(policy[0]):
            return None
        return self._actions.for_env(policy.argmax() if self._actions.discrete else policy)

    def drawn(self, policy: Array, rng: np.random.Generator) -> object:
        """An action at random, by a reading's row."""
        if self._actions.discrete:
            return self._actions.for_env(rng.choice(len(policy), p=policy / policy.sum()))
        sigma = cast(Gaussian, self._sampling.policy).sigma
        return self._actions.for_env(rng.normal(policy, sigma))

    def _derive(self, found: Reading, points: Array) -> None:
        """The policy from the action values, and the value from both."""
        values, policy, q = found
        size, temperature = self._sampling.points.layout.mask_size, self._temperature
        allowed = points[:, -size:] > 0 if size else np.ones(q.shape, dtype=bool)
        known = allowed.any(axis=1, keepdims=True)
        q[known & ~allowed] = -np.inf
        own = self._role.read_outs
        if self._role.acts_on_theta and POLICY not in own and ACTION_VALUES in own:
            policy[:] = np.where(known, softmax(q, temperature), np.nan)
        if VALUE not in own:
            chances = np.where(known, policy, 1 / q.shape[1])
            epsilon = self._sampling.settings.lasting_exploration
            values[:, 0] = mean_under(exploring(chances, allowed | ~known, epsilon), q)
            if temperature and self.learns_policy and not self._role.is_epsilon_soft:
                offered = np.where(known, allowed.sum(axis=1, keepdims=True), q.shape[1])
                values[:, 0] -= temperature * kl_from_uniform(chances, offered)


@part
class _Reader(NamedTuple):
    """Each row of `thetas` and `mus` is read at each of the points. The last two are scratch."""

    encoders: Encoders
    policy: Any
    layout: PointLayout
    thetas: Array
    mus: Array
    points: Array
    lane: Array
    slot: Array

    def weighed(self, k: int) -> tuple[Array, Array, Term, Place, Column]:
        """For the k-th reading: θ, μ, the critic's features, and the policy's place and lane."""
        which, whole = k // len(self.points), self.points[k % len(self.points)]
        theta, mu, point = self.thetas[which], self.mus[which], self.layout.observed(whole)
        self.encoders.fill(point, self.slot)
        features, lane = self.encoders.for_actor(point, self.slot), column(self.lane, 0, 1)
        place = Place(features, self.layout.row(whole), self.layout.mask(whole), -1)
        self.policy.load(theta, mu, place, lane)
        self.policy.weigh(lane)
        return theta, mu, self.encoders.for_critic(point, self.slot), place, lane


@inline
def _read(
    owner: object, dense: bool | None, reader: _Reader, tables: Array, linear: Array, chances: Array
) -> None:
    for k in range(len(chances)):
        theta, _, phi, _, lane = reader.weighed(k)
        reader.policy.report(lane, chances[k])
        for j in range(linear.shape[1]):
            entries = Strided(Repeated(phi, tables), linear.shape[1], j)
            linear[k, j] = entries.fold(1.0, 0, DotWith(theta))


@inline
def _read_own(
    owner: Any,
    dense: bool | None,
    reader: _Reader,
    layout: Layout,
    zs: Array,
    taken: tuple[Taken, ...],
    found: Reading,
) -> None:
    no_pad = Pad(window(reader.lane, 0, 0))
    for k in range(len(found.policy)):
        theta, mu, phi, place, lane = reader.weighed(k)
        v, m = frozen(theta), frozen(mu)
        here = StateView(Scene(phi, 1.0, place, reader.policy, v, m, lane, True, dense, no_pad))
        blocks = as_given(layout.forms, layout, zs[k // len(reader.points)], 0)
        value = owner.read_value(*(leading(taken[0], blocks) + (here,)))
        _put(value, found.values[k], "What read_value returns")
        policy = owner.read_policy(*(leading(taken[1], blocks) + (here,)))
        _put(policy, found.policy[k], "What read_policy returns")
        q = owner.read_action_values(*(leading(taken[2], blocks) + (here,)))
        _put(q, found.action_values[k], "What read_action_values returns")


@unless_none(lambda given, row, name: None)
def _put(given: object, row: Array, name: str) -> None:
    fill(row, settled(given, np.zeros(len(row)), name))
