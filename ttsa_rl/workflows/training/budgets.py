"""Whether an agent with a budget has kept to it, and made the most of it."""

import numpy as np

from ttsa_rl.analysis.scoring import Score, Scorer
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.mdp.tabular.budgets import per_step
from ttsa_rl.workflows.training.doubts import WELL_SHORT

# The share of the costs' range by which a policy may overspend without remark.
_SLACK = 0.02


def doubts(
    scorer: Scorer, recursion: Recursion, scores: dict[int, Score], best: float | None
) -> list[str]:
    settings = scorer.spec.settings
    assert settings.budget
    if unmet := scorer.unmet_budget():
        return [unmet]
    limit, constrained, notes = settings.budget.limit, settings.constrained, []
    slack = _SLACK * (np.ptp(constrained.cost_range()) if constrained else abs(limit))
    costs = [(own.cost or 0, 3 * (own.cost_error or 0)) for own in scores.values()]
    if over := [cost for cost, error in costs if cost - error > limit + slack + 1e-9 * abs(limit)]:
        whose = f" in {len(over)} of {len(scores)} replicas" if len(scores) > 1 else ""
        remedy = "Train for longer."
        if not constrained:
            remedy += " If the price goes on rising and the cost stays, the budget cannot be met."
        notes.append(
            f"The budget is not met{whose}: a step costs {max(over):.4g}, where {limit:g} is "
            f"allowed. {remedy}"
        )
    if constrained and best is not None and recursion.n:
        worst = min(own.mean for own in scores.values())
        table = constrained.table
        span = best - min(
            per_step(table, table.uniform), best - np.ptp(table.mean_reward[table.available]) / 2
        )
        if best - worst > WELL_SHORT * span + 1e-6 * abs(best):
            notes.append(
                f"The policy is well short of the optimum: it earns {worst:.4g} a step, where "
                f"{best:.4g} is possible within the budget. Train for longer, or lower the "
                "temperature."
            )
    return notes
