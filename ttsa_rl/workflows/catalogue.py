"""Algorithms and problems by name."""

import os
from collections.abc import Mapping, Sequence

import gymnasium

from ttsa_rl._errors import InputError
from ttsa_rl.agent.base import Agent
from ttsa_rl.algorithms.actor_critic import ActorCritic, CriticActor
from ttsa_rl.algorithms.all_action import AllActionActorCritic
from ttsa_rl.algorithms.average_reward import AverageRewardActorCritic
from ttsa_rl.algorithms.double_q import DoubleQLearning
from ttsa_rl.algorithms.emphatic_td import EmphaticTD
from ttsa_rl.algorithms.expected_sarsa import ExpectedSarsa
from ttsa_rl.algorithms.greedy_gq import GreedyGQ
from ttsa_rl.algorithms.gtd2 import GTD2
from ttsa_rl.algorithms.monte_carlo import MonteCarlo
from ttsa_rl.algorithms.natural import NaturalActorCritic
from ttsa_rl.algorithms.problems import PROBLEMS
from ttsa_rl.algorithms.q_learning import QLearning
from ttsa_rl.algorithms.reinforce import Reinforce
from ttsa_rl.algorithms.sarsa import Sarsa
from ttsa_rl.algorithms.target_q import TargetQLearning
from ttsa_rl.algorithms.td import TD
from ttsa_rl.algorithms.tdc import TDC
from ttsa_rl.algorithms.tdrc import TDRC
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.storage.records import ProblemRecord
from ttsa_rl.mdp.gym.environment import Environment, is_factory, make

ALGORITHMS: dict[str, type[Agent]] = {
    "actor-critic": ActorCritic,
    "critic-actor": CriticActor,
    "natural-actor-critic": NaturalActorCritic,
    "average-reward-actor-critic": AverageRewardActorCritic,
    "all-action-actor-critic": AllActionActorCritic,
    "q-learning": QLearning,
    "target-q-learning": TargetQLearning,
    "greedy-gq": GreedyGQ,
    "td": TD,
    "gtd2": GTD2,
    "tdc": TDC,
    "tdrc": TDRC,
    "emphatic-td": EmphaticTD,
    "sarsa": Sarsa,
    "expected-sarsa": ExpectedSarsa,
    "double-q-learning": DoubleQLearning,
    "monte-carlo": MonteCarlo,
    "reinforce": Reinforce,
}


def default_algorithm(environment: Environment) -> type[Agent]:
    """TDC where there is only a policy to evaluate, and otherwise actor-critic."""
    evaluation = environment.actions.count == 1 or environment.suggestion("policy") is not None
    return TDC if evaluation else ActorCritic


def as_problem(given: object) -> Problem:
    """A problem from itself, its name, an environment, its id or its file."""
    if isinstance(given, Problem):
        return given
    if isinstance(given, type) and not issubclass(given, gymnasium.Env):
        raise InputError(f"Pass an instance, such as {given.__name__}(...), not the class.")
    if isinstance(given, str | os.PathLike):
        if isinstance(given, str) and given in PROBLEMS:
            return PROBLEMS[given]()
        given = make(given, also_known=PROBLEMS)
    if not (is_factory(given) or hasattr(given, "step")):
        raise InputError(f"Expected a Problem, an Agent, an environment or a name, not {given!r}.")
    environment = Environment(given)
    return default_algorithm(environment)(environment)


def by_label(contenders: object, verb: str) -> dict[str, Problem]:
    """Those in a list are named for their classes."""
    if isinstance(contenders, Mapping) and contenders:
        return {str(label): as_problem(each) for label, each in contenders.items()}
    if not (isinstance(contenders, Sequence) and contenders) or isinstance(contenders, str):
        raise InputError(f"{verb} takes a list of problems or agents, or a dict of them by label.")
    problems = [*map(as_problem, contenders)]
    names = [type(problem).__name__ for problem in problems]
    numbered = [f"{own} {i + 1}" if names.count(own) > 1 else own for i, own in enumerate(names)]
    return dict(zip(numbered, problems))


def built_in(record: ProblemRecord) -> type[Problem]:
    """The class that a stored run names. Only our own are ever looked up."""
    known = {cls.__name__: cls for cls in (*ALGORITHMS.values(), *PROBLEMS.values())}
    if (class_name := record.algorithm) not in known or record.users_class:
        raise InputError(
            f"This run was made by {class_name}, whose code is not stored. Pass it again: "
            f"--algorithm your_file.py:{class_name}, or algorithm={class_name} in Python."
        )
    return known[class_name]
