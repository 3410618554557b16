"""What a subclass of `Agent` may read, and what it may write beside its rule."""

from typing import Any

from ttsa_rl._inputs import DEFAULT, Array
from ttsa_rl.agent.classes import role_of
from ttsa_rl.agent.internals import internals_of
from ttsa_rl.agent.resolving import critic_size, features_of
from ttsa_rl.agent.settings import NUMBERS, SETTINGS
from ttsa_rl.core.problem import Problem
from ttsa_rl.sampling.step import Step
from ttsa_rl.sampling.view import StateView


class Hooks(Problem):
    """Each row of `SETTINGS` is a class attribute of it."""

    def __getattribute__(self, name: str) -> Any:
        """A setting that was left open reads as its default, and a number as a float."""
        value = super().__getattribute__(name)
        if value is DEFAULT:
            return internals_of(self).origin.defaults[name]
        as_typed = name in NUMBERS and not (value is None or isinstance(value, float))
        return SETTINGS[name].check(value, name) if as_typed else value

    @property
    def n_features(self) -> int:
        """The length of `step.phi`."""
        return int(features_of(self, role_of(self)).critic.encoder.size)

    @property
    def n_scores(self) -> int:
        """The length of an actor's `step.score`."""
        actions, role = internals_of(self).origin.environment.actions, role_of(self)
        per_feature = actions.count - 1 if actions.discrete else len(actions.low)
        return int(features_of(self, role).actor.encoder.size) * per_feature * role.has_actor

    def dimensions(self) -> tuple[int, ...]:
        """Override it to add coordinates after the usual ones.

        Returns:
            The lengths of θ and μ. Without an actor μ is as long as θ, unless `update` omits it.
            Those of further blocks may follow, and otherwise their starts give them.
        """
        role = role_of(self)
        critic = critic_size(self, role) * role.value_tables
        return critic, 0 if role.one_block else self.n_scores or critic

    def remember(self, theta: Array, mu: Array, step: Step) -> Any:
        """Optional, with `memory0`. Advances a replica's memory, so that `update` can stay pure.

        Args:
            theta, mu, step: As `update` saw them, before θ and μ moved.

        Returns:
            The next step's `step.memory`, of the same form as `memory0`.
        """
        return None

    def read_value(self, theta: Array, mu: Array, here: StateView) -> Any:
        """Optional. Says what `value`, intervals, checks and plots are to read from θ and μ.

        Args:
            theta, mu: The averages, or a point near them.
            here: The state.

        Returns:
            Its value. Unless overridden, that is the policy's mean of the action values less its
            penalty, if there are any, and otherwise `here.phi` times θ's first entries.
        """
        return None

    def read_action_values(self, theta: Array, mu: Array, here: StateView) -> Any:
        """Optional. The same for `action_values`. An agent without an actor then predicts by them.

        Args:
            theta, mu, here: As for `read_value`.

        Returns:
            A value for each action. Unless overridden, `here.q` of θ's first entries.
        """
        return None

    def read_policy(self, theta: Array, mu: Array, here: StateView) -> Any:
        """Optional. The same for `predict`, `probabilities` and scores. Learning does not use it.

        Args:
            theta, mu, here: As for `read_value`.

        Returns:
            A probability for each action, or a Box's mean action. Unless overridden, `here.pi`.
        """
        return None


for _name, _setting in SETTINGS.items():
    setattr(Hooks, _name, _setting.default)
