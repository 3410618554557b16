"""An agent as a frozen value. It is all that is known of one outside `agent/`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ttsa_rl.core.spec import Spec
from ttsa_rl.mdp.gym.environment import Environment
from ttsa_rl.sampling.factory import StepSamplerFactory
from ttsa_rl.sampling.readout import Readout
from ttsa_rl.sampling.settings import Role, Settings

# Where a setting can come from. The first of these that gives it wins.
ARGUMENT, CLASS, ENVIRONMENT, PRESET = "argument", "class", "environment", "preset"


class Chosen(NamedTuple):
    value: Any
    source: str


@dataclass(frozen=True, kw_only=True)
class AgentSpec(Spec):
    """Made by `agent.resolving.resolve`. `chosen` has every setting, a subclass's own too."""

    sampling: StepSamplerFactory
    chosen: Mapping[str, Chosen]

    @property
    def settings(self) -> Settings:
        return self.sampling.settings

    @property
    def environment(self) -> Environment:
        return self.settings.environment

    @property
    def role(self) -> Role:
        return self.settings.role

    @cached_property
    def readout(self) -> Readout:
        return Readout(self.sampling, self.rule, self.layout)

    def __getstate__(self) -> dict[str, object]:
        """A read-out holds copies of the agent's methods, which cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "readout"}
