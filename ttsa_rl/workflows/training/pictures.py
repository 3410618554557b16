"""What a training's pictures need: a map's arrows, the states seen, and a grid of readings."""

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.analysis.scoring import RunScorer
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.mdp.tabular.budgets import per_step
from ttsa_rl.mdp.tabular.table import Table
from ttsa_rl.sampling.footprint import Cells, Footprint
from ttsa_rl.sampling.tally import Outcomes, Tally
from ttsa_rl.theory.blocks import MU
from ttsa_rl.workflows.training.result import COST, Course, Grid, States

_MOST_DRAWN = 8


def pictured(scorer: RunScorer, recursion: Recursion, replica: int) -> States:
    environment, tally = scorer.spec.environment, recursion.monitor(Tally)
    states, table = States(environment.map, environment.actions.start), environment.table
    moves = None
    if tally and not scorer.spec.sampling.features.by_sight:
        moves = tally.outcomes(recursion, replica)
    if moves and len(moves.state):
        states.seen = np.isin(np.arange(environment.observations.count), moves.state)
    states.reachable = table.reachable() if table else None
    count, sizes = environment.actions.count, environment.observations.sizes
    width = len(states.map[0]) if states.map else sizes[1] if len(sizes) == 2 else 0
    if width and table:
        states.arrows = _arrows(table, table.probability, width, count)
    elif width and moves:
        states.arrows = _arrows(moves, moves.times, width, count)
    if footprint := recursion.monitor(Footprint):
        states.grid = _grid(scorer, recursion, replica, footprint.cells)
    states.courses = _courses(scorer, recursion, replica) or None
    return states


def _courses(scorer: RunScorer, recursion: Recursion, replica: int) -> dict[str, Course]:
    further, constrained = recursion.spec.blocks[MU + 1 :], scorer.spec.settings.constrained
    if not (recursion.n and (further or constrained)):
        return {}
    steps, iterates, averages = recursion.trajectory()
    path = (iterates if recursion.spec.reads_last else averages)[:, replica]
    found = {own.name: Course(steps, path[:, own.part][:, :_MOST_DRAWN]) for own in further}
    if constrained:
        costs = [[per_step(constrained.costs, scorer.reading(z).policy)] for z in path]
        found[COST] = Course(steps, np.array(costs))
    return found


def _arrows(moves: Table | Outcomes, weights: Array, width: int, count: int) -> str | None:
    """For states on a grid: the way each action moves on average, if they all differ."""
    down = moves.next_state // width - moves.state // width
    right = moves.next_state % width - moves.state % width
    weights = weights * (np.abs(down) + np.abs(right) == 1)
    drifts = zip(*(np.bincount(moves.action, weights * own, count) for own in (down, right)))
    arrows = [
        "↑↓"[int(d > 0)] if abs(d) > abs(r) else "←→"[int(r > 0)] if r else "·" for d, r in drifts
    ]
    return "".join(arrows) if len(set(arrows)) == count else None


def _grid(scorer: RunScorer, recursion: Recursion, replica: int, cells: Cells) -> Grid:
    """A run with no footprint, as before its first step, is shown everywhere."""
    environment, work = scorer.spec.environment, recursion.arrays["work"][replica]
    marks, space = recursion.arrays["footprint"][replica] > 0, environment.observations
    seen = marks | ~marks.any()
    points = scorer.spec.sampling.points.of([*map(space.at, cells.centres()[seen])], work)
    reading, actions = scorer.reading(recursion.answer(replica), points), environment.actions
    values, chosen = np.full((2, len(seen)), np.nan)
    values[seen], first = reading.values, reading.policy[:, 0]
    likeliest = reading.policy.argmax(axis=1) + 0 * first
    chosen[seen] = likeliest if actions.discrete else first.clip(actions.low[0], actions.high[0])
    shaped = values.reshape(cells.counts), chosen.reshape(cells.counts)
    labels = [*map(str, actions.labels)]
    return Grid(space.coordinate_names(), cells.low, cells.width, *shaped, labels, space.whole)
