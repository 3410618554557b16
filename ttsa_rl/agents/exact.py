"""An agent's fixed point, Q and Γ on a table, computed from its update rule and nothing else."""

from functools import cached_property
from typing import Any

import numpy as np

from ttsa_rl._errors import AssumptionError, InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.fixed_point import fixed_point, nudged_pairs
from ttsa_rl.core.jit.kernel import Kernel
from ttsa_rl.core.jit.parts import inline
from ttsa_rl.core.model import Model
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.rule import Layout, Rule
from ttsa_rl.core.terms import fill
from ttsa_rl.mdp.rig import Rig
from ttsa_rl.mdp.step import StepSampler
from ttsa_rl.theory.linearization import Linearization

EXACT_LIMIT = 400
_MOST_STATES = 1000


class ExactAnalysis:
    """Puts every outcome to the rule, and weighs each by how often the policy then meets it.

    Differentiating that mean gives a Q that includes μ's effect on what is sampled.
    """

    def __init__(self, agent: Problem, rig: Rig) -> None:
        self._start, self._layout = agent._start()
        table = rig.environment.require_table()
        self._chain = chain = rig.chain()
        if len(chain.states) > _MOST_STATES or len(chain.outcomes) * len(self._start) > 2e7:
            raise _too_large(f"{len(chain.states):,} states and {len(self._start):,} coordinates")
        self._sampler = rig.table_sampler()
        picked = chain.outcomes
        self._outcomes = np.column_stack([table.state[picked], table.action[picked], picked])
        self._work = np.zeros(rig.work_size)
        self._kernel = Kernel(_tabulate, agent, ["update"])
        self._observe(self._start, self._kernel.interpret, first_only=True)
        self.active = self._movable()
        if len(self.active) > EXACT_LIMIT:
            raise _too_large(f"{len(self.active):,} coordinates")
        self._theta_dim = int(np.sum(self.active < self._layout.theta_dim))
        if not self._theta_dim:
            raise AssumptionError("θ never moves: X is zero for every outcome. Check the rewards.")
        self._mu_smaller = agent.exponents[1] > agent.exponents[0]

    @cached_property
    def solution(self) -> Array:
        start = self._start[self.active]
        is_theta = np.arange(len(start)) < self._theta_dim
        larger = is_theta if self._mu_smaller else ~is_theta
        observed, behaviour = self._at(self._shaken(self._start, self.active)[self.active])
        # Rarely visited states get larger gains, or they would take forever.
        touched = self._chain.weights(behaviour) @ (observed != 0)
        speeds = np.where(larger, 30.0, 1.0) / np.maximum(touched, 1e-12)
        return self._embedded(fixed_point(self.mean_field, start, speeds))

    def mean_field(self, z: Array) -> Array:
        """(f, g), on the active coordinates."""
        observed, behaviour = self._at(z)
        return self._chain.weights(behaviour) @ observed

    def model(self, long_run: bool = True) -> Model:
        centre = self.solution[self.active]
        observed, behaviour = self._at(centre)
        weights = self._chain.weights(behaviour)
        Q, jitter = np.empty((2, len(centre), len(centre)))
        for j, (above, below, width) in enumerate(nudged_pairs(centre)):
            Q[:, j] = (self.mean_field(above) - self.mean_field(below)) / width
            slopes = (self._at(above)[0] - self._at(below)[0]) / width
            jitter[:, j] = weights @ (slopes - weights @ slopes) ** 2
        # What is left of a zero after rounding would otherwise pass for a tiny true value.
        Q[np.abs(Q) < 1e-10 * np.abs(Q).max(axis=1, keepdims=True)] = 0
        scale = max(np.abs(centre).max(), np.abs(self._start).max())
        noise_floor = 1e-11 * scale * np.sqrt(jitter + Q**2).sum(axis=1)
        observed[:, np.sqrt(weights @ observed**2) <= noise_floor] = 0
        Gamma = self._chain.covariance(behaviour, observed, long_run)
        return Model(self.solution, self.active, Linearization(Q, Gamma, self._theta_dim), jitter)

    def _at(self, z: Array) -> tuple[Array, Array]:
        observed, behaviour = self._observe(self._embedded(z), self._kernel)
        return observed[:, self.active], behaviour

    def _embedded(self, z: Array) -> Array:
        whole = self._start.copy()
        whole[self.active] = z
        return whole

    def _observe(self, z: Array, call: Any, first_only: bool = False) -> tuple[Array, Array]:
        outcomes = self._outcomes[:1] if first_only else self._outcomes
        observed, behaviour = np.empty((len(outcomes), len(z))), np.empty(len(outcomes))
        buffers = self._work, np.zeros(len(z))
        call(self._layout, self._sampler, outcomes, z, *buffers, observed, behaviour)
        return observed, behaviour

    def _movable(self) -> Array:
        """The coordinates that some sequence of outcomes moves from the start."""
        active = np.zeros(0, dtype=int)
        while True:
            observed = self._observe(self._shaken(self._start, active), self._kernel)[0]
            if not np.isfinite(observed).all():
                raise InputError("The rule returns NaN or infinity near the start. Check it.")
            moved = np.union1d(active, np.flatnonzero(observed.any(axis=0)))
            if len(moved) == len(active) or len(moved) > EXACT_LIMIT:
                return moved
            active = moved

    @staticmethod
    def _shaken(z: Array, coordinates: Array) -> Array:
        shaken = z.copy()
        shaken[coordinates] += np.random.default_rng(0).uniform(0.01, 0.02, len(coordinates))
        return shaken


def _too_large(size: str) -> InputError:
    return InputError(
        f"This problem is too large to analyse: it has {size}, where the limits are "
        f"{EXACT_LIMIT} coordinates and {_MOST_STATES:,} states. Q and Γ are dense, and its rarest "
        "states would need too many steps. Try a smaller environment, such as FrozenLake-v1 or "
        "ttsa/Garnet-v0, or fewer features. For error bars at this size, use "
        "`ttsa-rl train --intervals random-scaling`."
    )


@inline
def _tabulate(
    owner: Any,
    dense: bool | None,
    layout: Layout,
    sampler: StepSampler,
    outcomes: Array,
    z: Array,
    work: Array,
    buffer: Array,
    observed: Array,
    behaviour: Array,
) -> None:
    rule = Rule(owner, sampler, layout, dense)
    for k in range(len(outcomes)):
        outcome = sampler.source.outcome(outcomes[k, 0], outcomes[k, 1], outcomes[k, 2], True, work)
        step = sampler.retell(rule.mu(z), outcome, work, 0)
        fill(observed[k], rule.observe(z, step, buffer))
        behaviour[k] = step.internal[1].behaviour
