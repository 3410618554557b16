"""A learner's own problem and steps, as something to verify."""

import os
from dataclasses import replace
from functools import partial
from typing import TypeGuard

import gymnasium

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.agents.agent import Agent, configuration_of, learner_of
from ttsa_rl.agents.catalogue import built_in
from ttsa_rl.agents.exact import ExactAnalysis
from ttsa_rl.agents.recipes import read_record
from ttsa_rl.agents.roles import has_actor
from ttsa_rl.core.examples import PROBLEMS
from ttsa_rl.core.problem import Problem, read
from ttsa_rl.core.spec import Spec
from ttsa_rl.mdp import returns
from ttsa_rl.run import recursion_of
from ttsa_rl.storage import container
from ttsa_rl.storage.container import PathLike

# With more coordinates than this, some actions are always too rare or too close to judge.
_MOST_FOR_THE_ACTOR = 150


def is_stored_run(given: object) -> TypeGuard[PathLike]:
    """A folder that merely shares an environment's name is not one."""
    if not isinstance(given, str | os.PathLike) or given in gymnasium.registry or given in PROBLEMS:
        return False
    return os.path.isdir(given) or os.path.basename(given) == container.MANIFEST


def stored_agent(path: PathLike, algorithm: type[Problem] | None = None) -> Agent:
    record = read_record(path)
    cls = algorithm or built_in(record.algorithm)
    if not issubclass(cls, Agent):
        raise InputError(f"The stored run is of the agent {record.algorithm}. Pass that.")
    return cls.load(path)


def spec_to_verify(problem: Problem, as_trained: bool) -> Spec:
    """As trained, every step setting is fixed: at its run's, if it has one."""
    if not as_trained:
        return read(problem, analysis=True)
    spec = replace(read(problem), monitors=list)
    if not isinstance(problem, Agent):
        return replace(spec, chosen_steps=spec.step_sizes().settings())
    learner, sampling = learner_of(problem), configuration_of(problem).sampling(problem)
    if learner.arguments["self_tune"]:
        raise InputError("Self-tuned gains differ from run to run, so they cannot be verified.")
    run = learner.run if learner.run and learner.run.steps else None
    sizes = recursion_of(run).step_sizes if run else spec.step_sizes()
    spec = replace(spec, chosen_steps=sizes.settings())
    table = sampling.environment.table
    if not (spec.exact and table and has_actor(problem) and sampling.features.tabular):
        return spec
    if sampling.width or table.available[table.reachable()].sum() <= _MOST_FOR_THE_ACTOR:
        return spec
    exact = partial(ExactAnalysis, sampling, values_only=True)
    return replace(spec, exact=exact, history_size=spec.layout.theta_dim)


def what_it_is_worth(problem: Problem, solution: Array | None) -> list[str]:
    """For a problem chosen to suit the theory: how good its policy is, and the other way."""
    if not (isinstance(problem, Agent) and problem.learns_policy):
        return []
    sampling, pointer = (
        configuration_of(problem).sampling(problem),
        ("To check the agent that train trains, with its own steps, add --as-trained."),
    )
    if not (table := sampling.environment.table) or solution is None:
        return [pointer]
    points = sampling.points.every(sampling.first_work())
    reading = (
        configuration_of(problem).readout(problem).reader(*read(problem).split(solution))(points)
    )
    own, best = returns.expected_return(table, reading.policy), returns.optimal_return(table)
    return [f"This problem's policy returns {own:.3g}, where {best:.3g} is possible. {pointer}"]
