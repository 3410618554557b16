"""When to stop a run that was asked for a precision."""

import numpy as np

from ttsa_rl._errors import AssumptionError
from ttsa_rl.core.estimation.intervals import Flag, Method
from ttsa_rl.core.estimation.queries import Question

# Most doubts pass as a run goes on, but a tie or a constant step's bias never does. So a run gives
# up on them once it is this long, and its intervals would be twice as narrow as was asked for.
_PATIENCE = 4_000_000


def shortfall(question: Question, half_width: float) -> tuple[bool, str]:
    """Whether to stop now, and what keeps the intervals from being reliable and this narrow."""
    recursion = question.recursion
    for replica in recursion.survivors:
        try:
            draft, found = question.draft_and_answer(replica)
        except AssumptionError as error:
            return False, str(error)
        wanted = ~np.isin(found.flags, [Flag.UNVISITED, Flag.DEGENERATE])
        if not wanted.any():
            return False, "Every entry is unvisited or degenerate."
        widest = draft.half_width[wanted].max()
        if not found.settled or Flag.BIASED in found.flags:
            hopeless = recursion.n >= _PATIENCE and 2 * widest < half_width
            # Random scaling can never clear a black box, which has no half-step run.
            unknowable = found.method == Method.RANDOM_SCALING and not recursion.spec.repeatable
            return bool(hopeless or (unknowable and widest <= half_width)), found.caveats[0]
        if widest > half_width or Flag.UNCERTAIN in found.flags:
            needed = recursion.n * max(2, (widest / half_width) ** 2)
            return False, f"It needs about {needed:.0e} steps."
    return True, ""
