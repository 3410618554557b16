"""Actor-critic learning as two-time-scale stochastic approximation, with its rates checked."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import ttsa_envs as _registers_its_ids  # noqa: F401

if TYPE_CHECKING:
    from ttsa_rl._errors import AssumptionError, DivergenceError, InputError, RunWarning
    from ttsa_rl.agents.actor_critic import ActorCritic, CriticActor
    from ttsa_rl.agents.agent import Agent
    from ttsa_rl.agents.average_reward import AverageRewardActorCritic
    from ttsa_rl.agents.gtd2 import GTD2
    from ttsa_rl.agents.natural import NaturalActorCritic
    from ttsa_rl.agents.td import TD
    from ttsa_rl.agents.tdc import TDC
    from ttsa_rl.agents.tdrc import TDRC
    from ttsa_rl.agents.train import train
    from ttsa_rl.agents.training import Training
    from ttsa_rl.core.examples import BlackBox, LinearProblem, NonlinearProblem
    from ttsa_rl.core.problem import Problem
    from ttsa_rl.estimation.estimate import Estimate
    from ttsa_rl.estimation.intervals import Intervals
    from ttsa_rl.estimation.run import Run
    from ttsa_rl.mdp.features import Aggregation, Fourier, TileCoding
    from ttsa_rl.mdp.step import Step
    from ttsa_rl.mdp.values import optimal_values, policy_values
    from ttsa_rl.report.page import write_report
    from ttsa_rl.report.plots import plot
    from ttsa_rl.theory.linearization import Linearization
    from ttsa_rl.theory.schedule import PowerSchedule
    from ttsa_rl.verification.compare import Comparison, compare
    from ttsa_rl.verification.diagnosis import Diagnosis, check_algorithm
    from ttsa_rl.verification.result import Verification
    from ttsa_rl.verification.stored import load, resume
    from ttsa_rl.verification.verify import verify

# Names load on first use, so that `--help` waits for neither numba nor matplotlib.
_HOMES = {
    "_errors": "AssumptionError DivergenceError InputError RunWarning",
    "agents.actor_critic": "ActorCritic CriticActor",
    "agents.agent": "Agent",
    "agents.average_reward": "AverageRewardActorCritic",
    "agents.gtd2": "GTD2",
    "agents.natural": "NaturalActorCritic",
    "agents.td": "TD",
    "agents.tdc": "TDC",
    "agents.tdrc": "TDRC",
    "agents.train": "train",
    "agents.training": "Training",
    "core.examples": "BlackBox LinearProblem NonlinearProblem",
    "core.problem": "Problem",
    "estimation.estimate": "Estimate",
    "estimation.intervals": "Intervals",
    "estimation.run": "Run",
    "mdp.features": "Aggregation Fourier TileCoding",
    "mdp.step": "Step",
    "mdp.values": "optimal_values policy_values",
    "report.page": "write_report",
    "report.plots": "plot",
    "theory.linearization": "Linearization",
    "theory.schedule": "PowerSchedule",
    "verification.compare": "Comparison compare",
    "verification.diagnosis": "Diagnosis check_algorithm",
    "verification.result": "Verification",
    "verification.stored": "load resume",
    "verification.verify": "verify",
}

__all__ = [
    "GTD2",
    "TD",
    "TDC",
    "TDRC",
    "ActorCritic",
    "Agent",
    "Aggregation",
    "AssumptionError",
    "AverageRewardActorCritic",
    "BlackBox",
    "Comparison",
    "CriticActor",
    "Diagnosis",
    "DivergenceError",
    "Estimate",
    "Fourier",
    "InputError",
    "Intervals",
    "LinearProblem",
    "Linearization",
    "NaturalActorCritic",
    "NonlinearProblem",
    "PowerSchedule",
    "Problem",
    "Run",
    "RunWarning",
    "Step",
    "TileCoding",
    "Training",
    "Verification",
    "check_algorithm",
    "compare",
    "load",
    "optimal_values",
    "plot",
    "policy_values",
    "resume",
    "train",
    "verify",
    "write_report",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"ttsa_rl.{module}"), name)
    raise AttributeError(f"module 'ttsa_rl' has no attribute {name!r}", name=name)


def __dir__() -> list[str]:
    return __all__
