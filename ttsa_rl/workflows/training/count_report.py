"""A training's intervals from its counts: for the start, each state and each greedy action."""

import numpy as np

from ttsa_rl._errors import AssumptionError
from ttsa_rl._inputs import Array
from ttsa_rl.agent.configuration import Setup
from ttsa_rl.agent.names import problem_solved
from ttsa_rl.analysis.exact.count_bars import UNDECIDED, Bounds
from ttsa_rl.analysis.exact.counting import HIDDEN_STATE, Counting
from ttsa_rl.core.estimation.intervals import Flag, Intervals
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.mdp.files.contents import TRIES
from ttsa_rl.workflows.training.doubts import WELL_SHORT
from ttsa_rl.workflows.training.result import IntervalTable, StartValue, Training
from ttsa_rl.workflows.training.scoring import Scorer

_UNSURE = StartValue(estimate=np.nan, low=np.nan, high=np.nan, flag=Flag.UNCERTAIN.value)


def add_count_bars(result: Training, setup: Setup, recursion: Recursion, scorer: Scorer) -> None:
    """A run with estimators keeps their intervals, and gains only its start's."""
    counting = Counting(setup.sampling, setup.readout, recursion)
    alive, refusals = recursion.survivors, dict[str, None]()
    averages = setup.role.maximises_average_reward
    of_log = setup.environment.of_its_file(TRIES) is not None
    result.start_value, standing = [None] * recursion.replicas, {}
    for r in alive:
        try:
            bars = counting.bars(r)
        except AssumptionError as error:
            result.start_value[r] = _UNSURE.copy()
            refusals[f"No confidence intervals. {error}"] = None
            continue
        result.start_value[r] = _as_start(bars.reward_a_step if averages else bars.start)
        if averages or np.isinf(bars.start.estimate).any():
            result.average_reward = result.average_reward or [None] * recursion.replicas
            result.average_reward[r] = _as_start(bars.reward_a_step)
        if (listed := scorer.every_state(r)) is None:
            continue
        if r == alive[0] and not averages and (not result.intervals or of_log):
            _add_table(result, setup, found := counting.every_value(bars, r))
            result.notes += _far_off(setup, found) if setup.settings.discount == 1 else []
        if setup.role.learns_policy:
            words, rows = np.full(len(listed.values), UNDECIDED), bars.counts.rows
            words[rows], beaten = bars.standing(np.nan_to_num(listed.policy[rows]).argmax(axis=1))
            standing[r] = words.tolist()
            result.notes += _lagging(setup, rows[beaten]) if r == alive[0] else []
    result.greedy_standing = [*map(standing.get, range(recursion.replicas))] if standing else None
    result.notes += [] if result.intervals else list(refusals)


def _as_start(bounds: Bounds) -> StartValue:
    estimate, low, high, flag = (own.item() for own in bounds)
    return StartValue(estimate=estimate, low=low, high=high, flag=flag)


def _far_off(setup: Setup, found: Intervals) -> list[str]:
    """Without a discount, an error fades only as fast as episodes end."""
    if not (known := (found.flags == "") & np.isfinite(found.estimate)).any():
        return []
    learnt = found.estimate + found.bias
    off = np.where(known, np.abs(found.bias), 0)
    if off[worst := int(off.argmax())] <= WELL_SHORT * np.abs(found.estimate[known]).max():
        return []
    return [
        f"The agent's own values are far off: in state {setup.environment.observations.name(worst)}"
        f" it has {learnt[worst]:.4g}, and its counts give {found.estimate[worst]:.4g}. At "
        "discount 1, long episodes take long to learn. Read the values from the intervals."
    ]


def _add_table(result: Training, setup: Setup, found: Intervals) -> None:
    space = setup.environment.observations
    result.intervals = IntervalTable(
        of=problem_solved(setup.settings),
        method=found.method,
        level=found.level,
        settled=found.settled,
        states=[*map(space.name, range(space.count))],
        columns=["value"],
        estimate=found.estimate[:, None],
        low=found.low[:, None],
        high=found.high[:, None],
        flags=found.flags[:, None],
        bias=found.bias[:, None],
    )
    # That one is no finding about this run, and is printed beside the intervals.
    result.notes += [caveat for caveat in found.caveats if caveat != HIDDEN_STATE]


def _lagging(setup: Setup, beaten: Array) -> list[str]:
    if not len(beaten):
        return []
    names = ", ".join(map(setup.environment.observations.name, beaten[:5]))
    return [
        f"In {len(beaten):,} states ({names}{', ...' if len(beaten) > 5 else ''}), the counts show "
        "a better action than the greedy one. The agent lags: train for longer."
    ]
