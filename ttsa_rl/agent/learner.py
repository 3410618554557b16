"""An agent's own run."""

from dataclasses import dataclass, field
from typing import TypedDict

from ttsa_rl._errors import InputError
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.reading import read
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.core.run import Run, recursion_of, revive
from ttsa_rl.core.storage.records import RunRecord


class RunArguments(TypedDict):
    replicas: int
    seed: int
    estimate: bool | str
    self_tune: bool


@dataclass
class Learner:
    """The run begins when it is first needed, so that settings can be changed until then."""

    # A cluster's workers get the agent for its rule alone.
    stays_behind = True

    arguments: RunArguments
    run: Run | None = None
    _step_sizes: dict[str, str] = field(default_factory=dict)

    def begun(self, agent: Problem) -> Run:
        return self.run or self._adopt(Run(agent, **self.arguments))

    def restore(self, record: RunRecord | None, agent: Problem) -> None:
        if record:
            self._adopt(revive(Run, record, agent))

    def ready(self, agent: Problem) -> Recursion:
        """The recursion, with the agent's present settings. All learning passes here first."""
        if self.run and not self.run.steps:
            # Begun anew but in place, since the user may already hold it.
            Run.__init__(self.run, agent, **self.arguments)
            self._adopt(self.run)
        recursion, spec = recursion_of(self.begun(agent)), read(agent)
        if spec.step_sizes().described() != self._step_sizes:
            raise InputError(
                "The step sizes or gains changed after learning began (the temperature sets μ's "
                "gain). Make a new agent, starting from theta0 and mu0 of your choice."
            )
        recursion.follow(spec)
        return recursion

    def _adopt(self, run: Run) -> Run:
        self.run, self._step_sizes = run, read(run.problem).step_sizes().described()
        return run
