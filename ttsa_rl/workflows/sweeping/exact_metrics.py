"""The metrics that read the table or the solution. Learning sees none of this."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.agent.configuration import Setup, setup_of
from ttsa_rl.analysis.predicting.prediction import Measure
from ttsa_rl.core.spec import Spec
from ttsa_rl.jit.terms import to_array
from ttsa_rl.mdp.tabular.bellman import Bellman
from ttsa_rl.mdp.tabular.evaluation import evaluate
from ttsa_rl.mdp.tabular.returns import expected_returns
from ttsa_rl.mdp.tabular.table import Table
from ttsa_rl.sampling.readout import Reading
from ttsa_rl.theory.blocks import THETA

# The most numbers that are read out at once.
_BATCH = 2_000_000


def usual_metrics(spec: Spec, by_episode: bool) -> list[str]:
    if not (setup := setup_of(spec.rule)):
        return ["distance"]
    if not setup.environment.table or (by_episode and setup.readout.learns_policy):
        return ["return"]
    return ["policy_return" if setup.readout.learns_policy else "value_error"]


class _OnTable:
    def __init__(self, spec: Spec) -> None:
        setup = setup_of(spec.rule)
        if not setup or not setup.environment.table:
            raise InputError(
                f'it needs an agent on a table, and {spec.title} has none. Use "return" for a '
                "live agent, or a function of theta and mu"
            )
        self._spec, self.table = spec, setup.environment.require_table()
        self.setup: Setup = setup
        self._points = setup.sampling.points.every(setup.sampling.first_work())

    def measure(self, of_reading: Callable[[Reading], Array]) -> Measure:
        """`of_reading` gets arrays indexed [row of z, state]."""
        table, reader = self.table, self.setup.readout.reader
        size = table.n_states * max(table.n_actions, min(table.n_states, 100))

        def batch(z: Array) -> Array:
            found = reader(*self._spec.split(z))(self._points)
            shaped = (own.reshape(len(z), table.n_states, *own.shape[1:]) for own in found)
            return of_reading(Reading(*shaped))

        return lambda z: np.hstack([*map(batch, np.array_split(z, _batches(len(z), size)))])

    def of_values(self, of_values: Measure) -> Measure:
        """The usual values are Φθ, which needs no compiled read-out."""
        role, size = self.setup.role, self.table.n_states * self.setup.critic_size
        if role.read_outs or role.learns_action_values or size > 10_000:
            return self.measure(lambda reading: of_values(reading.values))
        features = self.features()
        return lambda z: of_values(z[:, : features.shape[1]] @ features.T)

    def features(self) -> Array:
        pair, layout = self.setup.features, self.setup.sampling.points.layout
        size = 5 * self.table.n_states * max(self.table.n_states, self.setup.critic_size)
        _inputs.require_memory(size, "its matrices", "Use value_error")
        rows, slot = [], np.zeros(pair.slot_size)
        for point in map(layout.observed, self._points):
            pair.encoders.fill(point, slot)
            rows.append(to_array(pair.encoders.for_critic(point, slot)))
        return np.array(rows)

    def evaluated_policy(self) -> Array:
        policy = self.setup.sampling.policy.evaluated()
        if policy is None or self.setup.readout.learns_policy:
            raise InputError("it is for an agent that evaluates a fixed policy. Use value_error")
        return policy

    def frequencies(self) -> Array:
        """How often the behaviour visits each state, in the long run."""
        self.evaluated_policy()
        table, sampling = self.table, self.setup.sampling
        chain, behaviour, found = sampling.chain(), sampling.policy.support(table), 0 * table.start
        taken = behaviour[table.state, table.action][chain.outcomes]
        found[chain.states] = chain.visit_frequencies(taken).clip(0)
        return found

    def true_values(self) -> Array:
        settings = self.setup.settings
        if self.setup.readout.learns_policy:
            return Bellman(self.table, settings.discount, settings.temperature).solve().values
        return evaluate(self.table, self.evaluated_policy(), settings.discount).values


def _batches(rows: int, size: int) -> int:
    return max(1, min(rows, rows * size // _BATCH))


def _value_error(spec: Spec, weighted: bool) -> Measure:
    own = _OnTable(spec)
    weights = own.frequencies() if weighted else own.table.reachable() * 1.0
    counted = weights > 0
    truth, weights = own.true_values()[counted], weights[counted] / weights.sum()
    if not np.isfinite(truth).all() or own.setup.role.maximises_average_reward:
        raise InputError("the true values are infinite at this discount. Lower it")
    return own.of_values(lambda values: np.sqrt((values[:, counted] - truth) ** 2 @ weights))


def _rmspbe(spec: Spec) -> Measure:
    """‖Π(Tv - v)‖ under the behaviour's visits. With traces, T is the operator of TD(λ)."""
    own = _OnTable(spec)
    policy, settings, table = own.evaluated_policy(), own.setup.settings, own.table
    root, features = np.sqrt(own.frequencies())[:, None], own.features()
    directions, sizes, _ = np.linalg.svd(root * features, full_matrices=False)
    projection = (root * directions[:, sizes > 1e-10 * sizes.max()]).T
    moves, identity = table.moves(policy).toarray(), np.eye(table.n_states)
    projection = np.linalg.solve((identity - settings.decay * moves).T, projection.T).T
    offset = projection @ np.sum(policy * table.mean_reward, axis=1)
    slope = projection @ (settings.discount * moves - identity)
    return own.of_values(lambda values: np.linalg.norm(values @ slope.T + offset, axis=1))


def _policy_return(spec: Spec, greedy: bool) -> Measure:
    own = _OnTable(spec)
    return own.measure(partial(_returns, own.table, greedy))


def _returns(table: Table, greedy: bool, reading: Reading) -> Array:
    policies = table.always(reading.policy.argmax(axis=2)) if greedy else reading.policy
    return expected_returns(table, policies)


def _distance(spec: Spec, theta_alone: bool) -> Measure:
    if (solution := spec.solution()) is None:
        raise InputError(f"the solution of {spec.title} is not known. Use a function of theta")
    size = spec.blocks[THETA].size if theta_alone else len(solution)
    return lambda z: np.linalg.norm((z - solution)[:, :size], axis=1)


EXACT_METRICS: dict[str, Callable[[Spec], Measure]] = {
    "rmspbe": _rmspbe,
    "rmsve": partial(_value_error, weighted=True),
    "value_error": partial(_value_error, weighted=False),
    "distance": partial(_distance, theta_alone=False),
    "theta_distance": partial(_distance, theta_alone=True),
    "policy_return": partial(_policy_return, greedy=False),
    "greedy_return": partial(_policy_return, greedy=True),
}
