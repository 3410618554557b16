"""Puts some of a table's outcomes to an agent's rule."""

from typing import Any

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.stepping.protocols import Layout
from ttsa_rl.core.stepping.rule import Rule
from ttsa_rl.jit.kernel import Kernel
from ttsa_rl.jit.parts import inline
from ttsa_rl.jit.terms import AddTo
from ttsa_rl.mdp.tabular.chain import COIN_COLUMN, OUTCOME_COLUMN
from ttsa_rl.sampling.sampler import StepSampler
from ttsa_rl.sampling.simulated import Simulator
from ttsa_rl.sampling.spec import AgentSpec
from ttsa_rl.theory.blocks import MU


class Tabulator:
    def __init__(self, spec: AgentSpec, rows: Array) -> None:
        """`rows` are a `Chain`'s."""
        self._sampling = sampling = spec.sampling
        table, picked = spec.environment.require_table(), rows[:, OUTCOME_COLUMN]
        self._outcomes = np.column_stack([rows, table.state[picked], table.action[picked]])
        self._layout, self._work = spec.layout, sampling.first_work()
        self._sampler = sampling.sampler_on(sampling.simulator)
        self.kernel = Kernel(_tabulate, spec.rule, ["update"])

    def at(
        self, points: Array, width: int, exploration: float | None = None
    ) -> tuple[Array, Array]:
        """The first entries of (X, Y), and the sample's chance, indexed [row of z, outcome]."""
        sampler, source, shape = self._sampler, self._sampling.simulator, self._outcomes.shape[:1]
        if exploration is not None:
            policy: Any = self._sampling.policy
            sampler = self._sampling.sampler_on(source, 1, policy._replace(exploration=exploration))
        found = np.zeros((len(points), *shape, width)), np.empty((len(points), *shape))
        given = self._outcomes, np.array(points, order="C"), self._work, np.zeros(points.shape[1])
        self.kernel(self._layout, sampler, source, *given, *found)
        return found


@inline
def _tabulate(
    owner: Problem,
    dense: bool | None,
    layout: Layout,
    sampler: StepSampler,
    source: Simulator,
    outcomes: Array,
    points: Array,
    work: Array,
    buffer: Array,
    observed: Array,
    behaviour: Array,
) -> None:
    rule = Rule(owner, sampler, layout, dense)
    for p in range(len(points)):
        z = points[p]
        for k in range(len(outcomes)):
            row = outcomes[k]
            outcome = source.outcome(row[-2], row[-1], row[OUTCOME_COLUMN], True, work)
            sample = sampler.suppose(layout, z, outcome, row, work)
            both = rule.observe(z, sample, buffer)
            both.top.fold(1.0, 0, AddTo(observed[p, k]))
            if observed.shape[2] > layout.first(MU):
                both.bottom.fold(1.0, layout.first(MU), AddTo(observed[p, k]))
            behaviour[p, k] = sampler.chance(sample) * (1.0 if row[COIN_COLUMN] < 0 else 0.5)
