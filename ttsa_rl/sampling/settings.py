"""An agent's settings once they are resolved. All that lies below the presets reads only these."""

from dataclasses import dataclass
from typing import NamedTuple

from ttsa_rl.features.binding import FeaturePair
from ttsa_rl.gym.environment import Environment
from ttsa_rl.lanes.protocols import Policy
from ttsa_rl.sampling.memory import Memory
from ttsa_rl.sampling.search import Search

VALUE, POLICY, ACTION_VALUES = READ_OUTS = "read_value", "read_policy", "read_action_values"


class Role(NamedTuple):
    """What a rule's class says of it. `read_outs` names those of `READ_OUTS` that it writes."""

    learns_policy: bool
    has_actor: bool
    learns_action_values: bool
    maximises_average_reward: bool
    style: str
    read_outs: tuple[str, ...]
    info_keys: tuple[str, ...]

    @property
    def acts_on_theta(self) -> bool:
        return self.learns_policy and not self.has_actor


@dataclass(frozen=True)
class Settings:
    """`independent` draws each state afresh. `score_size` is the length of an actor's ∇ log π."""

    environment: Environment
    role: Role
    features: FeaturePair
    policy: Policy
    memory: Memory | None
    independent: bool
    discount: float
    temperature: float
    exploration: float
    trace_decay: float
    score_size: int = 0
    search: Search = Search()  # noqa: RUF009 - it is frozen.

    @property
    def decay(self) -> float:
        """That of a trace, in a step."""
        return self.discount * self.trace_decay

    @property
    def remembers(self) -> bool:
        return bool(self.trace_decay or self.memory)
