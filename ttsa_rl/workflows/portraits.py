"""What a figure needs of a problem at hand: its phase plane, or its estimates on the way."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ttsa_rl import _inputs
from ttsa_rl._errors import AssumptionError, DivergenceError, InputError
from ttsa_rl._inputs import Array
from ttsa_rl.agent.base import Agent, for_analysis
from ttsa_rl.core.equilibria import Equilibria
from ttsa_rl.core.field import field_of
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.core.run import Run, compose, recursion_of
from ttsa_rl.core.spec import Spec
from ttsa_rl.theory.blocks import Block
from ttsa_rl.workflows.targets.request import estimation_for
from ttsa_rl.workflows.verification.drawings import EstimationTrace
from ttsa_rl.workflows.verification.modelling import traced

_RUNS, _STEPS, _SLOW_STEPS, _ESTIMATION_STEPS = 6, 100_000, 2000, 1_000_000
_ARROWS, _CURVE_POINTS = 15, 60


@dataclass
class Portrait:
    """The plane of two coordinates. Each array ends with an axis for x and y.

    Attributes:
        paths: The runs, indexed [snapshot, run].
        points, flow: A grid, and the mean move of a step there, at step `n`.
        curve: Where the block with the larger steps is at rest, if it has a coordinate here.
        curve_name: What that curve is.
    """

    title: str
    names: list[str]
    paths: Array
    points: Array
    flow: Array
    n: int
    curve: Array | None
    curve_name: str
    solution: Array | None
    notes: list[str]


def portrait(
    subject: Run | Problem,
    steps: int | None = None,
    starts: list | None = None,
    **coordinates: ArrayLike | None,
) -> Portrait:
    recursion = recursion_of(_run_of(subject))
    spec, sizes = recursion.spec, recursion.step_sizes
    field, ranked = field_of(spec), sizes.ranked(spec.exponents)
    usual = recursion.n or (_SLOW_STEPS if not field.is_exact and field.seconds > 1e-5 else _STEPS)
    length = usual if steps is None else _inputs.count(steps, "steps")
    paths, notes = _paths(recursion, length, starts), list[str]()
    if (lost := np.isnan(paths[-1, :, 0])).any():
        notes.append(f"{lost.sum()} of {len(lost)} runs diverge")
        # Only their first steps are drawn, or nothing else could be seen.
        far = np.abs(paths).max(axis=2) > 10 * (1 + np.abs(paths[0]).max())
        paths[np.logical_or.accumulate(far) & lost] = np.nan
    chosen = _chosen(spec, paths, coordinates)
    ranks = sorted(ranked.index(spec.blocks.holding(k)) for k in chosen)
    larger, smaller = (ranked[k].symbol for k in ranks)
    seen = paths[..., chosen]
    low, high = np.nanmin(seen, axis=(0, 1)), np.nanmax(seen, axis=(0, 1))
    margin = np.where(high > low, 0.12 * (high - low), 1.0)
    plane = _Plane(spec, ranked[: max(ranks[1], 1)] if len(ranked) > 1 else [], paths, chosen)
    notes += [] if field.is_exact else ["estimated from samples"]
    curve = None
    if sum(plane.tracks) == 1:
        along = np.linspace(low - margin, high + margin, _CURVE_POINTS)
        curve = plane.at_rest(along)[:, chosen]
        # The runs may all begin beside the curve, or never get to it.
        if np.isfinite(curve).any():
            middle = np.nanmedian(curve, axis=0)
            low, high = np.minimum(low, middle), np.maximum(high, middle)
        notes += [] if np.isfinite(curve).any() else [f"{larger} has no equilibrium here"]
    axes = np.linspace(low - margin, high + margin, _ARROWS).T
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    z = plane.at_rest(points, or_as_is=True)
    z[:, chosen] = points
    # On a logarithmic clock, this is the middle of the run.
    n = round(length**0.5)
    present = spec.blocks.per_coordinate([own(n) for own in sizes.schedules])
    flow = (present * (field.at(z, field.counts[-1]).mean(axis=0) @ sizes.gain.T))[:, chosen]
    notes += plane.notes
    solution = None
    with suppress(AssumptionError, InputError):
        solution = None if any(own.is_frozen for own in sizes.present) else spec.solution()
    names = [_name(spec, i) for i in chosen]
    solution = None if solution is None else solution[chosen]
    named = f"{larger}'s equilibrium for each {smaller}"
    return Portrait(spec.title, names, seen, points, flow, n, curve, named, solution, notes)


def estimates(subject: Run | Problem, steps: int | None = None) -> EstimationTrace:
    """The first replica is run again, and looked at on its way."""
    run = _run_of(subject)
    if isinstance(subject, Agent) and not run.steps:
        run = Run(for_analysis(subject), seed=run.seed)
    given, exact = recursion_of(run), None
    spec = replace(given.spec, monitors=list)
    with suppress(AssumptionError):
        exact = spec.model()
    settings = given.step_sizes.settings() if run.steps or isinstance(subject, Run) else {}
    again = compose(spec, 1, run.seed, estimation_for(spec), **settings)
    usual = run.steps or _ESTIMATION_STEPS // (20 if spec.live or not spec.repeatable else 1)
    return traced(again, usual if steps is None else _inputs.count(steps, "steps"), {}, exact)[1]


class _Plane:
    """Fills in the coordinates that are not drawn. `tracks` marks those with the larger steps."""

    def __init__(self, spec: Spec, larger: list[Block], paths: Array, chosen: list[int]) -> None:
        is_larger = spec.blocks.per_coordinate([block in larger for block in spec.blocks])
        self._chosen, self.tracks, self.notes = np.array(chosen), is_larger[chosen], list[str]()
        first, ends = paths[0].mean(axis=0), paths[-1][np.isfinite(paths[-1, :, 0])]
        self._last, self._equilibria = ends.mean(axis=0) if len(ends) else first, None
        if is_larger.any():
            self._equilibria = Equilibria(spec, larger)
            with suppress(AssumptionError):
                self._equilibria.precisely(self._last)
        # The other coordinates with the smaller steps keep pace with the one that is drawn.
        self._pace, moved = np.zeros((2, len(first))), (self._last - first) * ~is_larger
        for k in np.flatnonzero(~self.tracks):
            leads = self.tracks.any() and abs(moved[chosen[k]]) > 0.3 * np.abs(moved).max()
            alone = np.arange(len(first)) == chosen[k]
            self._pace[k] = moved / moved[chosen[k]] if leads else alone
        if len(first) > 2:
            self.notes.append("a slice through the runs' end")

    def at_rest(self, points: Array, or_as_is: bool = False) -> Array:
        """A row of z for each point, with the larger block at its equilibrium, or else NaN."""
        z = self._last + (points - self._last[self._chosen]) @ self._pace
        if not self._equilibria:
            return z
        distinct, places = np.unique(z, axis=0, return_inverse=True)
        rest = self._equilibria.of_rows(distinct, 0.01)[0][places.ravel()]
        return np.where(np.isnan(rest) & or_as_is, z, rest)


def _run_of(subject: Run | Problem) -> Run:
    if isinstance(subject, Agent):
        return subject.run
    return subject if isinstance(subject, Run) else Run(subject)


def _paths(recursion: Recursion, length: int, starts: list | None) -> Array:
    """Indexed [snapshot, run]. Runs that are not there yet are made, with the same settings."""
    spec = replace(recursion.spec, monitors=list)
    first = np.tile(spec.start, (min(recursion.replicas, _RUNS) if recursion.n else _RUNS, 1))
    if starts is not None:
        if not (np.iterable(starts) and len(starts)):
            raise InputError(f"starts must be a list of {_a_start(spec)}, not {starts!r}.")
        first = np.array([_start(spec, own) for own in starts])
    if starts is not None or length != recursion.n:
        recursion = compose(spec, len(first), recursion.seed, **recursion.step_sizes.settings())
        recursion.arrays["z"][:] = first
        with suppress(DivergenceError):
            recursion.advance(length, {})
    return np.vstack([first[None], recursion.trajectory()[1][:, : len(first)]])


def _a_start(spec: Spec) -> str:
    return f"{'tuples' if spec.blocks.further else 'pairs'} ({', '.join(spec.blocks.dims)})"


def _start(spec: Spec, given: object) -> Array:
    blocks = spec.blocks.present
    parts = given if len(blocks) > 1 else [given]
    if not isinstance(parts, tuple | list | np.ndarray) or len(parts) != len(blocks):
        raise InputError(f"starts must be a list of {_a_start(spec)}, and has {given!r}.")
    return np.hstack([_inputs.spread(x, own.name, own.size) for x, own in zip(parts, blocks)])


def _chosen(spec: Spec, paths: Array, coordinates: dict[str, ArrayLike | None]) -> list[int]:
    """The places in z of x and y. Those that are not given are the ones that moved the most."""
    moved, chosen = np.nan_to_num(np.nanmax(np.abs(paths - paths[0]), axis=(0, 1))), list[int]()
    given = {block: coordinates.get(block.name) for block in reversed(spec.blocks)}
    for block, own in given.items():
        places = [] if own is None else np.ravel(own).tolist()
        chosen += [block.first + _inputs.count(k, block.name, 0, block.size - 1) for k in places]
    for block in (own for own in spec.blocks.present * 2 if given[own] is None):
        ranked = block.first + np.argsort(-moved[block.part], kind="stable")
        chosen += [k for k in ranked.tolist() if k not in chosen][: int(len(chosen) < 2)]
    if len(chosen) != 2 or chosen[0] == chosen[1]:
        raise InputError(
            "A phase portrait takes two coordinates, such as theta=0, mu=2, or theta=(0, 1)."
        )
    return sorted(chosen, key=lambda k: -spec.blocks.holding(k).place)


def _name(spec: Spec, i: int) -> str:
    symbol = spec.blocks.symbol(i)
    meaning = spec.name_of(i) if spec.name_of else symbol
    block = spec.blocks.holding(i)
    return (block.symbol if block.size == 1 else symbol) + f": {meaning}" * (meaning != symbol)
