"""A training's confidence intervals: from its estimators, or from its counts."""

from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np

from ttsa_rl._errors import AssumptionError
from ttsa_rl._inputs import Array
from ttsa_rl.agent.names import problem_solved
from ttsa_rl.analysis.exact.count_bars import UNDECIDED
from ttsa_rl.analysis.exact.counting import HIDDEN_STATE, Counting
from ttsa_rl.analysis.scoring import RunScorer, Scorer
from ttsa_rl.core.estimation.intervals import Flag, Intervals
from ttsa_rl.core.estimation.precision import shortfall
from ttsa_rl.core.estimation.queries import Question, methods_of
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.mdp.files.contents import TRIES
from ttsa_rl.sampling.spec import AgentSpec
from ttsa_rl.theory.blocks import MU
from ttsa_rl.workflows.training.doubts import WELL_SHORT
from ttsa_rl.workflows.training.result import IntervalTable, StartValue, Training

_UNSURE = StartValue(estimate=np.nan, low=np.nan, high=np.nan, flag=Flag.UNCERTAIN.value)


class Estimated:
    """Those of a run with `estimate`: for every state or, if they cannot be listed, for a start."""

    def __init__(self, spec: AgentSpec, recursion: Recursion, listed: bool) -> None:
        self._spec, self._recursion, self._listed = spec, recursion, listed
        points, work = spec.sampling.points, recursion.arrays["work"][0]
        if listed:
            self._points = points.every(work)
        else:
            with spec.environment.played(0) as world:
                self._points = points.of([world.reset()], work)
        self._function = spec.readout.at(self._points)
        self._question = Question(recursion, self._function)

    def may_stop(self, precision: float) -> bool:
        return shortfall(self._question, precision)[0]

    def add_to(self, result: Training, replica: int, precision: float | None) -> None:
        for method in methods_of(self._recursion):
            try:
                found = Question(self._recursion, self._function, method).answer(replica)
                break
            except AssumptionError as error:
                result.notes.append(f"No {method} intervals. {error}")
        else:
            return
        # A fixed policy's probabilities are not estimates.
        readout = self._spec.readout
        kept = [readout.learns_policy or not name.startswith("P(") for name in readout.columns]
        learnt = Scorer(self._spec).reading(self._recursion.average(replica), self._points)
        result.intervals = table = _table(self._spec, found, readout.columns, kept, self._listed)
        table["estimate"][np.isneginf(readout.table(learnt)[:, kept])] = -np.inf
        result.further_intervals = self._of_further_blocks(method, replica) or None
        if precision and (why := shortfall(self._question, precision)[1]):
            result.notes.append(f"The precision was not reached. {why}")
        result.notes += [c for c in found.caveats if not any(c in note for note in result.notes)]

    def _of_further_blocks(self, method: str, replica: int) -> dict[str, list[StartValue]]:
        if not (further := self._spec.blocks[MU + 1 :]):
            return {}
        found = Question(self._recursion, None, method).answer(replica)
        each = [*map(_as_start, zip(found.estimate, found.low, found.high, found.flags))]
        return {block.name: each[block.part] for block in further}


def _table(
    spec: AgentSpec, found: Intervals, columns: list[str], kept: list[bool], listed: bool = True
) -> IntervalTable:
    """`found` has a run of these columns for each state, or for the start alone."""
    space = spec.environment.observations
    table: Any = {"of": problem_solved(spec.settings)}
    table |= {name: getattr(found, name) for name in ("method", "level", "settled")}
    table["states"] = [*map(space.name, range(space.count))] if listed else ["start"]
    table["columns"] = list(compress(columns, kept))
    for name in ("estimate", "low", "high", "flags", "bias"):
        table[name] = getattr(found, name).reshape(-1, len(columns))[:, kept]
    return table


def add_from_counts(result: Training, recursion: Recursion, scorer: RunScorer) -> None:
    """For the start, each state and each greedy action. A run's `Estimated` ones are kept."""
    counting = Counting(spec := scorer.spec, recursion)
    alive, refusals = recursion.survivors, dict[str, None]()
    # Training for longer does nothing for a frozen block.
    moves = not any(own.is_frozen for own in recursion.step_sizes.present)
    averages = spec.role.maximises_average_reward
    of_log = spec.environment.of_its_file(TRIES) is not None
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
            found = counting.every_value(bars, r)
            result.intervals = _table(spec, found, ["value"], [True])
            # That one is no finding about this run, and is printed beside the intervals.
            result.notes += [caveat for caveat in found.caveats if caveat != HIDDEN_STATE]
            result.notes += _far_off(spec, found) if spec.settings.discount == 1 and moves else []
        if spec.role.learns_policy:
            words, rows = np.full(len(listed.values), UNDECIDED), bars.counts.rows
            words[rows], beaten = bars.standing(np.nan_to_num(listed.policy[rows]).argmax(axis=1))
            standing[r] = words.tolist()
            result.notes += _lagging(spec, rows[beaten]) if r == alive[0] and moves else []
    result.greedy_standing = [*map(standing.get, range(recursion.replicas))] if standing else None
    result.notes += [] if result.intervals else list(refusals)


def _as_start(bounds: Iterable[Any]) -> StartValue:
    estimate, low, high, flag = (own.item() for own in bounds)
    return StartValue(estimate=estimate, low=low, high=high, flag=flag)


def _far_off(spec: AgentSpec, found: Intervals) -> list[str]:
    """Without a discount, an error fades only as fast as episodes end."""
    if not (known := (found.flags == "") & np.isfinite(found.estimate)).any():
        return []
    learnt = np.where(known, found.estimate, 0) + np.where(known, found.bias, 0)
    off = np.where(known & ((learnt < found.low) | (learnt > found.high)), np.abs(found.bias), 0)
    if off[worst := int(off.argmax())] <= WELL_SHORT * np.abs(found.estimate[known]).max():
        return []
    return [
        f"The agent's own values are far off: in state {spec.environment.observations.name(worst)}"
        f" it has {learnt[worst]:.4g}, and its counts give {found.estimate[worst]:.4g}. "
        "Train for longer, or read the values from the intervals."
    ]


def _lagging(spec: AgentSpec, beaten: Array) -> list[str]:
    if not len(beaten):
        return []
    names = ", ".join(map(spec.environment.observations.name, beaten[:5]))
    return [
        f"In {len(beaten):,} states ({names}{', ...' if len(beaten) > 5 else ''}), the counts show "
        "a better action than the greedy one. The agent lags: train for longer."
    ]
