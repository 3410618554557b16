"""Whether an agent with a budget has kept to it, and made the most of it."""

import numpy as np

from ttsa_rl.analysis.scoring import Score, Scorer
from ttsa_rl.mdp.gym import survey
from ttsa_rl.mdp.tabular.budgets import per_step
from ttsa_rl.sampling.settings import Settings
from ttsa_rl.workflows.training.doubts import WELL_SHORT

# A policy may overspend without remark by this share of the costs' range. Where one huge cost
# stretches that, the second share counts, of what the budget allows above the least cost.
_OF_THE_RANGE, _OF_THE_ALLOWANCE = 0.02, 0.2


def doubts(scorer: Scorer, scores: list[Score], best: float | None, learnt: bool) -> list[str]:
    if unmet := scorer.unmet_budget():
        return [unmet]
    settings = scorer.spec.settings
    return _overspent(settings, scores) + (_short(settings, scores, best) if learnt else [])


def _overspent(settings: Settings, scores: list[Score]) -> list[str]:
    assert settings.budget
    limit, remedy = settings.budget.limit, "Train for longer."
    if constrained := settings.constrained:
        least, most = constrained.cost_range()
        allowed = max(_OF_THE_ALLOWANCE * (limit - least), 1e-4 * (most - least))
        slack = min(_OF_THE_RANGE * (most - least), allowed) + 1e-9 * abs(limit)
    else:
        slack = _OF_THE_RANGE * abs(limit)
        remedy += " If the price goes on rising and the cost stays, the budget cannot be met."
    gaps = [(own.cost or 0) - limit for own in scores]
    if not (over := [x for x, own in zip(gaps, scores) if x > slack + 3 * (own.cost_error or 0)]):
        return []
    whose = f" in {len(over)} of {len(scores)} replicas" if len(scores) > 1 else ""
    return [f"The budget is not met{whose}: a step costs {max(over):.3g} too much. {remedy}"]


def _short(settings: Settings, scores: list[Score], best: float | None) -> list[str]:
    if best is None:
        return []
    table, worst = settings.environment.require_table(), min(own.mean for own in scores)
    span = max(best - per_step(table, table.uniform), survey.spreads(settings.environment)[0] / 2)
    if best - worst <= WELL_SHORT * span + 1e-6 * abs(best):
        return []
    remedy = "Train for longer."
    if settings.temperature * np.log(table.n_actions) > (best - worst) / 2:
        remedy = f"The temperature, {settings.temperature:g}, keeps it random. Lower that."
    elif not settings.features.tabular:
        remedy = "The features may not be able to express the best policy."
    return [
        f"The policy is well short of the optimum: it earns {worst:.4g} a step, where {best:.4g} "
        f"is possible within the budget. {remedy}"
    ]
