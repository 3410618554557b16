"""Q-learning with a slowly moving target."""

from collections.abc import Callable

from ttsa_rl._inputs import Array
from ttsa_rl.agent.base import Agent
from ttsa_rl.sampling.step import Step


class TargetQLearning(Agent):
    """Q-learning that looks ahead through a target table μ, which trails θ by smaller steps.

        δ = r + γ max_a μ·φ(s', a) - θ·φ(s, a)
        X = δ e
        Y = ((θ - μ)·φ(s, a)) φ(s, a)

    This is DQN's target network as a second time scale. Only the entries just seen move, so that a
    step stays cheap. In the textbook, and in that preset, all do: Y = θ - μ.
    """

    learns_action_values = True

    @property
    def _target_step(self) -> Callable[[Array, Array, Array], Array]:
        return _every_entry if self.preset == "textbook" else _entries_seen

    def update(self, theta: Array, mu: Array, step: Step) -> tuple[Array, Array]:
        taken = step.here.features(step.action)
        target = step.reward + self.discount * step.next.soft_max(mu, self.temperature)
        return (target - taken @ theta) * step.trace, self._target_step(theta, mu, taken)


def _entries_seen(theta: Array, mu: Array, taken: Array) -> Array:
    return (taken @ theta - taken @ mu) * taken


def _every_entry(theta: Array, mu: Array, taken: Array) -> Array:
    return theta - mu
