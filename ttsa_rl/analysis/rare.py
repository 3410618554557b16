"""Which of a table's outcomes are both rare and large, and how many of them a run would meet.

Replicas that have met none agree with each other, so their spread cannot show what they missed.
"""

from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.spec import Spec
from ttsa_rl.mdp.tabular.bellman import Bellman
from ttsa_rl.mdp.tabular.evaluation import evaluate
from ttsa_rl.sampling.spec import AgentSpec

# A large TD error is so many root mean squares. Together they must be this share of the variance.
_LARGE, _SHARE = 5, 0.1
# An agent that learns can make an outcome common, unless its chance given the action is below this.
_UNLIKELY = 0.05
_LONGEST_EPISODE = 10_000


class RareOutcomes(NamedTuple):
    """Under the behaviour, or under random actions if the agent learns a policy. There may be none.

    Attributes:
        chance: Each one's, at a visit to its state.
        visits: The share of the steps that are taken from its state.
        sought: Whether learning could make it common.
        episode: The mean number of steps in an episode.
    """

    chance: Array
    visits: Array
    sought: Array
    episode: float

    def met(self, steps: Array, latest: Array | float = np.inf) -> Array:
        """By one run of each length: in all, or only in so many latest visits to their states."""
        visits = np.outer(steps, self.visits)
        return np.where(self.sought, visits, np.minimum(visits, latest)) @ self.chance


def rare_outcomes(spec: Spec) -> RareOutcomes | None:
    """None without a table."""
    if not (isinstance(spec, AgentSpec) and (table := spec.environment.table)):
        return None
    settings, learns = spec.settings, spec.role.learns_policy
    policy = spec.sampling.policy.support(table)
    if every := 1 if settings.independent and learns else settings.search.restart_every:
        table = table.restarted(every, policy)
    # A chance of stopping stands in for the time limit.
    going_on = 1 - 1 / min(table.time_limit or np.inf, settings.episode_cap or _LONGEST_EPISODE)
    visits = evaluate(table, policy, going_on).future.visits(table.start).clip(0)
    discount = min(settings.discount, 1 - 1 / _LONGEST_EPISODE)
    values = evaluate(table, policy, discount).values
    errors = Bellman(table, discount).td_errors(values)
    squares = np.where(np.abs(errors) > 1e-9 * np.abs(values).max(), errors**2, 0)
    chance = policy[table.state, table.action] * table.probability
    shares = visits[table.state] / visits.sum()
    parts, order = shares * chance * squares, np.argsort(-squares)
    enough = np.searchsorted(np.cumsum(parts[order]), _SHARE * parts.sum())
    least = squares[order[enough]]
    rare = (squares >= (1 - 1e-6) * least) & (least > _LARGE**2 * parts.sum() > 0)
    sought = (table.probability >= _UNLIKELY) & learns
    return RareOutcomes(chance[rare], shares[rare], sought[rare], float(visits.sum()))
