"""What is known exactly of a rule that learns from episodes: at most its fixed point."""

import numpy as np

from ttsa_rl._errors import AssumptionError, OutOfReach
from ttsa_rl._inputs import Array
from ttsa_rl.analysis.exact.roots import Roots
from ttsa_rl.core.spec import Spec
from ttsa_rl.sampling.factory import StepSamplerFactory
from ttsa_rl.theory.blocks import MU


class EpisodicAnalysis:
    """An `Exact`. Episodes are too many to list, so Q and Γ are left to be estimated."""

    def __init__(self, sampling: StepSamplerFactory, spec: Spec) -> None:
        self._sampling, self._spec = sampling, spec

    def solution(self) -> Array | None:
        """That of the Bellman equation, if the rule confirms it."""
        sampling, settings, start = self._sampling, self._sampling.settings, self._spec.start
        # At temperature 0, an actor's is infinite.
        if not sampling.features.tabular or (settings.role.has_actor and not settings.temperature):
            return None
        table, roots = sampling.environment.require_table(), Roots(sampling, self._spec)
        rows = np.arange(table.n_states)
        try:
            root = roots.find(table, rows)
        except OutOfReach:
            return None
        if root.equation.discount != settings.discount:
            raise AssumptionError("(A1) fails: some values are infinite. Lower the discount.")
        z = roots.parameters(root, rows)
        unmet = np.isin(rows, sampling.chain().states, invert=True)
        actor = self._spec.blocks[MU].first + np.arange(sampling.score_size)
        for part in np.arange(sampling.critic_size), actor:
            idle = part.reshape(len(rows), -1)[unmet]
            z[idle] = start[idle]
        return z

    def model(self) -> None:
        return None
