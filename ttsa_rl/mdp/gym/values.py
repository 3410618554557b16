"""Exact values of an environment."""

from typing import Any

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.mdp.gym.environment import Environment, EnvLike
from ttsa_rl.mdp.gym.horizon import with_horizon
from ttsa_rl.mdp.gym.policies import policy_matrix
from ttsa_rl.mdp.tabular.bellman import Bellman
from ttsa_rl.mdp.tabular.evaluation import evaluate


def policy_values(env: EnvLike, policy: Any, discount: float) -> Array:
    """Each state's value under a policy, with no time limit.

    Args:
        env: A gymnasium environment with a transition table, its id, or an MDP file.
        policy: "uniform", an action for each state, a row of probabilities for each or for all, a
            function from the observation to an action or to such a row, or a trained agent.
        discount: In [0, 1].

    Returns:
        The values. At discount 1, a state from which rewards never stop has ±inf, or NaN if they
        have no trend.

    Raises:
        InputError: If there is no table to trust, or the policy does not fit it.
    """
    environment = Environment(env)
    table = environment.require_table()
    probabilities = policy_matrix(policy, "policy", table.available, environment)
    return evaluate(table, probabilities, _inputs.number(discount, "discount", 0, 1)).values


def optimal_values(
    env: EnvLike, discount: float | None = None, *, horizon: int | None = None
) -> Array:
    """Each state's best value, with no time limit.

    Args:
        env: A gymnasium environment with a transition table, its id, or an MDP file.
        discount: In [0, 1]. The default is 1 with a horizon, or else the environment's own.
        horizon: Count only so many steps.

    Returns:
        The values, or with a horizon a row of them for each time. At discount 1 they may be ±inf,
        or NaN where rewards never stop and have no trend.

    Raises:
        InputError: If there is no table to trust.

    Example:
        >>> import ttsa_rl
        >>> print(ttsa_rl.optimal_values("FrozenLake-v1", discount=1)[0].round(4))  # 14/17
        0.8235
    """
    environment = with_horizon(Environment(env), horizon)
    given = environment.suggestion("discount") if discount is None else discount
    if given is None:
        raise InputError(f"{environment.name} has no discount of its own. Give one, or a horizon.")
    equation = Bellman(environment.require_table(), _inputs.number(given, "discount", 0, 1))
    values = equation.solve().values
    return values.reshape(environment.horizon, -1) if environment.horizon else values
