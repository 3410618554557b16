"""`sweep` itself: check everything, run the pieces, and gather them."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError, warn
from ttsa_rl._inputs import Array
from ttsa_rl.core.naming import block_names
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.progress import progress_bar
from ttsa_rl.core.reading import read
from ttsa_rl.core.storage.folders import PathLike, writing
from ttsa_rl.core.workers import RunOptions, check_run_options
from ttsa_rl.workflows.catalogue import by_label
from ttsa_rl.workflows.sweeping.cells import cells_of, labelled
from ttsa_rl.workflows.sweeping.exact_metrics import usual_metrics
from ttsa_rl.workflows.sweeping.forecasts import forecasts, remarks
from ttsa_rl.workflows.sweeping.metrics import metrics_of
from ttsa_rl.workflows.sweeping.pieces import Store
from ttsa_rl.workflows.sweeping.rarity import has_actor, rarity_of
from ttsa_rl.workflows.sweeping.recording import Axis
from ttsa_rl.workflows.sweeping.result import COLUMNS, Measured, Sweep, cells_in, doubts_of
from ttsa_rl.workflows.sweeping.trial import Piece, Terms, Trial, joined


def sweep(
    contenders: Problem | Mapping[str, Problem] | Sequence[Problem],
    *,
    grid: Mapping[str, Any] | None = None,
    derive: Mapping[str, Callable] | None = None,
    metrics: Any = None,
    maximise: str | Sequence[str] = (),
    steps: int | None = None,
    episodes: int | None = None,
    replicas: int = 100,
    records: int | Sequence[int] = 100,
    spacing: str = "even",
    episode_cap: int | None = None,
    predict: bool = False,
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
    **options: Unpack[RunOptions],
) -> Sweep:
    """Run contenders as they are, over a grid of settings, and measure them on the way.

    Replica i has the same random stream in every cell. The contenders are left as they were.

    Args:
        contenders: Agents or problems: one, a list, or a dict by label.
        grid: For each setting, a list of values, or a dict of them by label. An agent's "env" is a
            setting too. A contender runs once for all values of a key that it lacks.
        derive: Settings that follow from others. Each function gets the keys of the grid, or the
            settings, that its parameters name. One that takes `rng` draws for each replica.
        metrics: Names or functions, in a list or a dict by label. The names are "rmspbe", "rmsve",
            "value_error", "distance", "theta_distance", "tracking_error", "policy_return",
            "policy_cost" and "greedy_return", each also with "_average" after it, and "return" and
            "reward". A function gets whichever of `theta`, `mu`, a further block, their averages
            (as `theta_average`) and `settings` its parameters name.
        maximise: The labels of those functions whose higher values are better.
        steps, episodes: The length of a run. Give one.
        replicas: The number of runs in each cell.
        records: How many follow the one at the start, or a list of the steps or episodes.
        spacing: "even" or "log".
        episode_cap: The steps after which an episode is truncated. With `episodes`, the default is
            the environment's time limit, or else 10,000.
        predict: Also work out each curve from the rule and the table. With `replicas=0`, only that.
        seed: Of all replicas' streams.
        out: A folder in which it is stored as it goes. The same call then resumes it.
        overwrite: Replace a run that the folder already holds.
        **options: `progress`, `workers` and `client`, as for `Run.advance`.

    Returns:
        The curves, each replica's values and the best settings.

    Raises:
        InputError: Before anything runs, for an unknown key, a bad setting, a metric that fails at
            the start, or a grid too large for memory.

    Example:
        >>> import ttsa_rl
        >>> td = ttsa_rl.TD("ttsa/RandomWalk-v0", preset="textbook")
        >>> result = ttsa_rl.sweep(td, grid={"theta_steps": [0.001, 0.1, 0.9]}, steps=1000)
        >>> result.best()["theta_steps"]
        array([0.1])
    """
    began = time.perf_counter()
    check_run_options(options, "grid", "derive", "metrics", "steps", "episodes", "records")
    replicas, predict = _inputs.count(replicas, "replicas", 0), _inputs.flag(predict, "predict")
    axis = Axis.of(steps, episodes, records, spacing, replicas)
    if not replicas and not predict:
        raise InputError("With no replicas there is only the prediction. Ask for it: predict=True.")
    seed, values = _inputs.count(seed, "seed", 0, 2.0**128), labelled(grid)
    cap = None if episode_cap is None else _inputs.count(episode_cap, "episode_cap")
    if taken := sorted(set(values) & set(COLUMNS)):
        raise InputError(f"The table has its own column {taken[0]}. Derive that from another key.")
    problems = by_label([contenders] if isinstance(contenders, Problem) else contenders, "sweep")
    cells = cells_of(problems, values, derive or {}, seed)
    size = len(cells) * replicas * len(axis.at)
    calls = size + 300 * predict * len(cells) * len(axis.at)
    if metrics is None:
        metrics = usual_metrics(read(next(iter(problems.values()))), episodes is not None)
    blocks = dict.fromkeys(name for own in problems.values() for name in block_names(own))
    chosen = metrics_of(metrics, maximise, calls, [*blocks])
    what = f"{len(cells):,} cells of {replicas:,} replicas with {len(axis.at):,} records"
    _inputs.require_memory(2 * size * len(chosen), what, "Take fewer records, or split the grid.")
    terms = Terms(axis, chosen, replicas, seed, cap, predict)
    trials = [Trial(cell, terms) for cell in cells]

    with writing(out) as folder:
        store = Store(folder, overwrite, trials, terms, options) if folder else None
        result = (store and store.result) or _measured(trials, terms, store, options, began)
        # Which way is up decides no number, so a stored sweep takes it from this call.
        result = _ranked(result, [metric.higher_is_better for metric in chosen.values()])
        if store:
            result.notes = list(dict.fromkeys(result.notes + store.notes))
            store.finish(result)
    for note in [*result.notes[: bool(result.diverged)], *(store.notes if store else [])]:
        warn(note)
    return result


def _measured(
    trials: list[Trial], terms: Terms, store: Store | None, options: RunOptions, began: float
) -> Sweep:
    pieces, labels = _run(trials, terms, store, options), list(terms.metrics)
    measured = [
        Measured(t.cell.name, t.cell.labels, t.spec.described(t.sizes), p.values, p.reached)
        for t, p in zip(trials, pieces)
    ]
    for cell, trial in zip(measured, trials):
        cell.rarity, cell.has_actor = rarity_of(trial, terms), has_actor(trial)
    if terms.predicts:
        with progress_bar(options.get("progress", False) and "Predicting", len(trials)) as show:
            for done, forecast in enumerate(forecasts(trials, terms)):
                measured[done].forecast = forecast
                show(done + 1)
    notes = _notes(trials, pieces, labels) + _idle_keys(measured)
    notes += doubts_of(measured, terms.axis.at) + remarks(measured)
    seconds = time.perf_counter() - began
    return Sweep(*terms.axis, labels, terms.replicas, terms.seed, seconds, notes, [], measured)


def _ranked(result: Sweep, higher_is_better: list[bool]) -> Sweep:
    """A replica that has diverged is as bad as can be."""
    worst = np.where(higher_is_better, -np.inf, np.inf)[:, None]
    for cell in cells_in(result):
        cell.values[:, cell.reached[:, None] <= np.arange(cell.values.shape[2])] = worst
    return replace(result, _higher_is_better=higher_is_better)


def _idle_keys(cells: list[Measured]) -> list[str]:
    """Replicas share their random streams, so a key that is never read gives equal cells."""
    outcomes: dict[tuple[str, str], dict[str, list[Array]]] = {}
    for cell in cells:
        for key in cell.labels if cell.values.size else ():
            others = repr([label for other, label in cell.labels.items() if other != key])
            outcomes.setdefault((cell.name, key), {}).setdefault(others, []).append(cell.values)
    return [
        f"{key} changed nothing for {name}: its cells are equal, replica by replica. Either the "
        "rule does not read it, or the metrics do not show it."
        for (name, key), groups in outcomes.items()
        if all(
            len(own) > 1 and all(np.array_equal(own[0], each, equal_nan=True) for each in own[1:])
            for own in groups.values()
        )
    ]


def _run(
    trials: list[Trial], terms: Terms, store: Store | None, options: RunOptions
) -> list[Piece]:
    """A piece for each cell."""
    whole, replicas = [], terms.replicas
    if not replicas:
        none = np.zeros((len(terms.metrics), 0, len(terms.axis.at)))
        return [Piece(none, np.zeros(0, int), np.zeros(0))] * len(trials)
    with progress_bar(options.get("progress", False), len(trials) * replicas) as show:

        def advance(before: int, done: float) -> None:
            show(before + done)

        for k, trial in enumerate(trials):
            pieces = []
            for some in trial.pieces():
                run = partial(trial.run, some, options, partial(advance, k * replicas + some.start))
                pieces.append(store.piece(k, some, run) if store else run())
            whole.append(joined(pieces))
    return whole


def _notes(trials: list[Trial], pieces: list[Piece], metrics: list[str]) -> list[str]:
    """The first is on divergence, if there was any."""
    lost = {str(t.cell): np.sum(p.reached < p.values.shape[2]) for t, p in zip(trials, pieces)}
    lost, notes = {cell: count for cell, count in lost.items() if count}, []
    if lost:
        listed = "; ".join(f"{count:,} in {cell}" for cell, count in [*lost.items()][:3])
        more = f"; and others in {len(lost) - 3} more cells" * (len(lost) > 3)
        notes.append(
            f"{sum(lost.values()):,} replicas diverged ({listed}{more}). They count as infinitely "
            "bad, and so do their cells' means."
        )
    for m, label in enumerate(metrics):
        kept = (p.values[m, p.reached == p.values.shape[2], 1:] for p in pieces)
        if not all(np.isfinite(values).all() for values in kept):
            notes.append(
                f"{label} is not finite in some replicas that did not diverge, as where a policy "
                'never ends its episode. Nor then is the area. Try best(by="final").'
            )
    if cap := max(trial.cap for trial in trials):
        cut = sum(piece.cut.sum() for piece in pieces)
        notes.append(f"Episodes are capped at {cap:,} steps, and {cut:,.0f} got that far.")
    if any(str(own.source).startswith("tracking_error") for own in trials[0].metrics):
        blocks = {t.sizes.ranked(t.spec.exponents)[0].symbol: t.cell for t in reversed(trials)}
        if len(blocks) > 1:
            each = " and ".join(f"{symbol}'s in {cell}" for symbol, cell in blocks.items())
            notes.append(f"The tracking error is not of one block in all cells: it is {each}.")
    rescaled = {t.cell.name: None for t in trials if _rescales(t)}
    if rescaled:
        notes.append(
            f"The preset of {', '.join(rescaled)} rescales the step sizes given, by a gain or by "
            'visits: see settings(). With preset="textbook" they are used as they are.'
        )
    return notes


def _rescales(trial: Trial) -> bool:
    given, sizes = trial.spec.chosen_steps, trial.sizes
    return any(
        (f"{own.block.name}_gain" not in given and np.any(own.gain != 1))
        or (sizes.per_visit and "per_visit" not in given and own.schedule.exponent > 0)
        for own in sizes.present
        if f"{own.block.name}_steps" in given
    )
