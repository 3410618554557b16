"""Train an agent, following its learning curve, and score it."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._errors import AssumptionError, InputError
from ttsa_rl._inputs import Array
from ttsa_rl.agents import catalogue, evaluation, stored
from ttsa_rl.agents.agent import Agent
from ttsa_rl.agents.defaults import default_length
from ttsa_rl.agents.training import Training
from ttsa_rl.core import storage
from ttsa_rl.core.checkpoints import Checkpoints
from ttsa_rl.core.recursion import check_run_options
from ttsa_rl.core.steps import SNAPSHOTS
from ttsa_rl.estimation.intervals import METHODS
from ttsa_rl.estimation.run import Run
from ttsa_rl.mdp import values

_CURVES = 8
_CURVE_START = 100


def train(
    agent: Any,
    steps: int | None = None,
    *,
    precision: float | None = None,
    out: storage.PathLike | None = None,
    overwrite: bool = False,
    announce: Callable[[dict[str, str]], None] | None = None,
    **options: Any,
) -> Training:
    """`agent.learn`, with a learning curve, a score and checkpoints.

    Args:
        agent: An `Agent`, which is trained in place, or an environment or its id. One built with
            `estimate` gets error bars on its values and probabilities.
        precision: Stop once those error bars are this narrow. `steps` is then the most to take.
        out: A folder for checkpoints and the result, which `resume` and `load` open.
        announce: Called with the settings before the first step.
        options: `progress`, `workers` and `client`, as in `Run.advance`.
    """
    check_run_options(options)
    agent = catalogue.as_problem(agent)
    if not isinstance(agent, Agent):
        raise InputError(f"{agent._name} has no environment to train on. Use verify, or Run.")
    usual = default_length(agent) * (100 if precision else 1)
    goal = agent.run.steps + (usual if steps is None else _inputs.count(steps, "steps"))
    session = Session(agent, {"goal": goal, "precision": precision, "curve": [], "totals": None})
    return session.carry_out(
        None if out is None else storage.claim(out, overwrite), announce, options
    )


class Session:
    """`progress` is what a checkpoint needs beyond the agent."""

    def __init__(self, agent: Agent, progress: dict[str, Any]) -> None:
        self.agent, self.run, self.progress = agent, agent.run, progress
        self.table = agent._environment.table
        self.true_values = None
        if self.table and not agent.learns_policy:
            self.true_values = values.evaluate(self.table, agent._rig.policy.target, agent.discount)
        self.precise, self.error_bars = None, bool(self.run._options["estimate"])
        if progress["precision"] is not None and not self.error_bars:
            raise InputError("A precision needs error bars. Build the agent with estimate=True.")
        if self.error_bars:
            self.run._require_averaging()
            self.points = self._watched_points()
        if progress["precision"] is not None:
            progress["precision"] = _inputs.positive(progress["precision"], "precision")
            readout = agent._readout(self.points)
            self.precise = self.run._precision_test(progress["precision"], readout, None, 0.95)

    def carry_out(self, folder: Path | None, announce: Any, options: dict[str, Any]) -> Training:
        run, goal = self.run, self.progress["goal"]
        settings = run._described()
        settings["run"] = f"{run.replicas:,} x {goal:,} steps, seed {run.seed}"
        if announce:
            announce(settings)

        def content() -> dict[str, Any]:
            return stored.dump(self.agent) | {"progress": self.progress}

        with Checkpoints(folder, "training", content) as checkpoints:
            run._advance(
                goal, self._observe, heartbeat=checkpoints.save_if_due, quiet=True, **options
            )
            result = self._result(settings)
            checkpoints.finish(asdict(result))
        return result

    def _observe(self, run: Run) -> bool:
        # Only snapshots are kept, so that a resumed run has the curve of an unbroken one.
        if run.steps >= _CURVE_START and run.steps in SNAPSHOTS:
            self.progress["curve"].append([run.steps, self._scores()])
            if not self.table:
                self.progress["totals"] = self._totals()
        return bool(self.precise and self.precise(run))

    def _totals(self) -> Array:
        return self.agent._rig.episode_totals(self.run._state.arrays["work"][:_CURVES])

    def _scores(self) -> Array:
        if not self.table:
            before = self.progress["totals"]
            episodes, returns = (self._totals() - (0 if before is None else before)).T
            return returns / np.where(episodes > 0, episodes, np.nan)
        scores = np.full(min(_CURVES, self.run.replicas), np.nan)
        for r in np.flatnonzero(~self.run.diverged[:_CURVES]).tolist():
            if self.true_values is None:
                scores[r] = evaluation.greedy_score(self.agent, r).mean
            else:
                scores[r] = evaluation.value_error(self.agent, r, self.true_values)
        return scores

    def _curve(self) -> dict[str, Any]:
        points = dict(self.progress["curve"])
        if self.run.steps not in points:
            points[self.run.steps] = self._scores()
        label = "greedy return" if self.table else "return of training episodes"
        label = label if self.true_values is None else "root mean square value error"
        return {
            "label": label,
            "steps": np.array(list(points)),
            "scores": np.array([*points.values()]),
        }

    def _result(self, settings: dict[str, str]) -> Training:
        agent, run, environment = self.agent, self.run, self.agent._environment
        alive = np.flatnonzero(~run.diverged).tolist()
        scores = {r: evaluation.greedy_score(agent, r) for r in alive}
        listed = evaluation.every_state(agent, alive[0])

        def each(figure: Callable[[int], Any]) -> list[Any]:
            return [figure(r) if r in scores else None for r in range(run.replicas)]

        def actions(r: int) -> list[Any]:
            reports = evaluation.every_state(agent, r)
            return [np.asarray(agent._greedy(x)).tolist() for x in reports[1]] if reports else []

        details = {
            "map": environment.map,
            "first_action": environment.actions.start,
            "arrows": None,
        }
        if self.table:
            details["arrows"] = (
                self.table.arrows(len(environment.map[0])) if environment.map else None
            )
            details["reachable"] = self.table.reachable()
        if self.true_values is not None:
            details["true_values"] = self.true_values
        result = Training(
            catalogue.title(agent),
            settings,
            run.steps,
            run.seconds,
            values.optimal_return(self.table) if self.table else None,
            each(lambda r: scores[r].mean),
            each(lambda r: scores[r].standard_error),
            each(lambda r: scores[r].episodes),
            each(actions) if environment.observations.discrete else None,
            listed[0] if listed else None,
            run.replicas - len(alive),
            self._curve(),
            notes=self._notes(list(scores.values()), listed),
            _details=details,
        )
        if self.error_bars:
            self._add_intervals(result, alive[0])
        return result

    def _notes(self, scores: list[evaluation.Score], listed: Any) -> list[str]:
        notes, table = [self.run._divergence()] if self.run.diverged.any() else [], self.table
        if self.true_values is not None:
            return notes
        if table and not table.time_limit and not table.ends:
            notes.append(
                f"No episode ends, so returns are over {values.CONTINUING_HORIZON:,} steps."
            )
        if any(not np.isfinite(score.mean) for score in scores):
            notes.append("A greedy policy never ends its episode, and there is no time limit.")
        if cut := sum(score.unfinished for score in scores):
            notes.append(
                f"{cut} episodes did not end, and were cut at {values.CONTINUING_HORIZON:,} steps."
            )
        if (
            table
            and listed
            and (own := values.expected_return(table, listed[1])) > scores[0].mean + 0.01 * abs(own)
        ):
            notes.append(
                f"Acting at random as the policy says does better, with the return {own:.6g}."
            )
        return notes

    def _watched_points(self) -> Array:
        """Every state or, in an infinite space, a start."""
        environment = self.agent._environment
        if evaluation.every_state(self.agent, 0):
            return np.arange(environment.observations.count, dtype=float)[:, None]
        return self.agent._rig.points([environment.fresh().reset(seed=0)[0]])

    def _add_intervals(self, result: Training, replica: int) -> None:
        agent, readout = self.agent, self.agent._readout(self.points)
        for method in METHODS[not self.run._dense :]:
            try:
                found = self.run.intervals(readout, method=method, replica=replica)
                break
            except AssumptionError as error:
                result.notes.append(f"No {method} intervals. {error}")
        else:
            return
        # A fixed policy's probabilities are not estimates.
        columns = slice(None if agent.learns_policy else 1)
        arrays = {k: getattr(found, k) for k in ("estimate", "low", "high", "flags")}
        space = agent._environment.observations
        states = (
            [str(space.observation(int(s))) for s in self.points[:, 0]]
            if space.finite
            else ["start"]
        )
        result.intervals = {
            "of": agent._problem_solved(),
            "method": found.method,
            "level": found.level,
            "settled": found.settled,
            "states": states,
            "columns": agent._readout_names()[columns],
        } | {k: v.reshape(len(self.points), -1)[:, columns] for k, v in arrays.items()}
        if self.precise and not self.precise(self.run):
            widest = np.nan_to_num(found.half_width).max()
            needed = self.run.steps * max(2, (widest / self.progress["precision"]) ** 2)
            result.notes.append(
                f"The precision was not reached. It needs about {needed:.0e} steps."
            )
        result.notes += [c for c in found.caveats if not any(c in note for note in result.notes)]
