"""Reasons not to trust what was learnt: from a run's own counts, and from a table."""

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.sampling.factory import StepSamplerFactory
from ttsa_rl.sampling.tally import FEWEST_TRIES, Outcomes, Tally
from ttsa_rl.tabular.bellman import Bellman
from ttsa_rl.tabular.returns import expected_return
from ttsa_rl.tabular.table import Table

_WELL_SHORT = 0.05
_EXAMPLES = 3


def from_counts(recursion: Recursion, sampling: StepSamplerFactory) -> list[str]:
    """Each kind of doubt once, for the first replica that gives cause for it."""
    tally, found = recursion.monitor(Tally), dict[int, str]()
    for r in recursion.survivors if tally else []:
        assert tally
        seen, work = tally.outcomes(recursion, r), recursion.arrays["work"][r]
        # A run that was stored without counts has too few to judge by.
        if seen.times.sum() < recursion.n / 2 or not recursion.n:
            break
        doubts = (
            _seldom_tried(seen, sampling, work),
            _faint_rewards(seen, sampling.settings.temperature),
            _out_of_rows(sampling, work),
        )
        whose = f"Replica {r}: " if recursion.replicas > 1 else ""
        found = {kind: whose + doubt for kind, doubt in enumerate(doubts) if doubt} | found
    return list(found.values())


def short_of_optimum(table: Table, returns: list[float], best: float, discount: float) -> list[str]:
    """Whether greedy returns are well short of the best, and if the discount is why."""
    chance = expected_return(table, table.uniform)

    def short(found: float) -> bool:
        if not np.isfinite(found) or not np.isfinite(best):
            return found < best
        # A random policy may be so bad that any other seems to have come all the way.
        span = np.fmin(best - chance, max(abs(best), abs(found)))
        return best - found > max(_WELL_SHORT * span, 1e-9 * np.abs(table.reward).max())

    if not (poor := [found for found in returns if short(found)]):
        return []
    whose = f" in {len(poor)} of {len(returns)} replicas" if len(returns) > 1 else ""
    note = (
        f"The greedy policy is well short of the optimum{whose}: it returns {min(poor):.4g}, where "
        f"{best:.4g} is possible and acting at random returns {chance:.4g}."
    )
    exact = Bellman(table, discount, 0.0).solve().policy if discount < 1 else None
    if exact is not None and short(ceiling := expected_return(table, exact)):
        clock = ", and the optimum may watch the time limit" if table.time_limit else ""
        return [
            f"{note} Even the best policy at discount {discount:g} returns only {ceiling:.4g}: a "
            f"higher discount looks further ahead{clock}."
        ]
    return [f"{note} Train for longer, or try other settings."]


def far_from_true_values(errors: list[float], true_values: Array, tabular: bool) -> list[str]:
    """`true_values` are those of the reachable states."""
    if not np.isfinite(true_values).all():
        return [
            "Some of the policy's values are infinite, so cannot be learnt. Lower the discount."
        ]
    size = float(np.sqrt(np.mean(true_values**2)))
    if not max(errors) > _WELL_SHORT * size > 0:
        return []
    cause = "Train for longer." if tabular else "The features may not be able to express them."
    return [
        f"The values are far from the exact ones: their error is {max(errors):.3g}, and their "
        f"size {size:.3g} (root mean squares). {cause}"
    ]


def _seldom_tried(seen: Outcomes, sampling: StepSamplerFactory, work: Array) -> str:
    environment, features = sampling.environment, sampling.features
    tries = np.zeros((features.rows, environment.actions.count))
    np.add.at(tries, (seen.state, seen.action), seen.times)
    wanted = sampling.points.available(work)
    if (target := sampling.policy.evaluated()) is not None:
        wanted = wanted & (target > 0)
    met = tries.sum(axis=1) > 0
    met[seen.next_state[~seen.terminated]] = True
    if environment.table:
        met |= environment.table.reachable(wanted * 1.0)
    # A state that was never acted in may have no mask yet.
    wanted = wanted | ~wanted.any(axis=1, keepdims=True)
    rare = met[:, None] & wanted & (tries < FEWEST_TRIES)
    if not rare.any():
        return ""
    rarest = np.argwhere(rare)[np.argsort(tries[rare], kind="stable")[:_EXAMPLES]].tolist()
    examples = [
        f"action {environment.actions.labels[a]} in state {environment.observations.name(s)}: "
        f"{tries[s, a]:.0f}"
        for s, a in ([] if features.by_sight else rarest)
    ]
    hint = (
        ""
        if sampling.search.restart_every or sampling.settings.independent
        else " or set restart_every"
    )
    hint = hint if environment.table else ""
    return (
        f"In {rare.any(axis=1).sum():,} of {met.sum():,} states, an action was tried too seldom to "
        f"trust the result there, under {FEWEST_TRIES} times"
        + (f" ({'; '.join(examples)})" if examples else "")
        + f". Train for longer{hint}."
    )


def _faint_rewards(seen: Outcomes, temperature: float) -> str:
    largest = float((np.abs(seen.reward) + seen.deviation).max())
    if not largest:
        return "Every reward seen was zero, so there was nothing to learn from."
    if largest >= 100 * temperature or temperature > 1e-6:
        return ""
    return (
        f"The largest reward seen, {largest:.2g}, is faint beside the temperature, so the policy "
        f"is close to random. Set the temperature to about {largest * 1e-7:.0e}, and theta0 to 0."
    )


def _out_of_rows(sampling: StepSamplerFactory, work: Array) -> str:
    if not sampling.points.ran_out_of_rows(work):
        return ""
    return (
        f"Over {sampling.features.rows - 1:,} different observations occurred, and the later ones "
        'were not told apart. Use features="tiles", or a function of the observation.'
    )
