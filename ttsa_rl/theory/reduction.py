"""What each block feels once the time scales have separated, and whether that is stable."""

from itertools import permutations
from typing import Protocol

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.theory import matrices
from ttsa_rl.theory.assumptions import Violation, check_attractive
from ttsa_rl.theory.blocks import Blocks, Order


class System(Protocol):
    """Q and Γ, with θ's coordinates first. A `Linearization` is one."""

    Q: Array
    Gamma: Array
    theta_dim: int
    mu_dim: int


def blocks_of(system: System) -> Blocks:
    return Blocks.of(system.theta_dim, system.mu_dim)


def before(block: int, order: Order) -> Order:
    """The blocks with larger steps. It sees those as settled, and the others as frozen."""
    return order[: order.index(block)]


def drift_name(block: int, settled: Order) -> str:
    """The paper's name for what `reduced` gives."""
    return "HG"[block] if settled else f"Q{block + 1}{block + 1}"


def reduced(system: System, block: int, settled: Order = ()) -> tuple[Array, Array]:
    """A block's drift and noise once the `settled` blocks are eliminated.

    For θ with μ settled they are H = Q11 - Q12 Q22⁻¹ Q21 and Γ_θ, equations (6) and (7).
    """
    blocks, Q = blocks_of(system), system.Q
    own, rest = blocks[block].part, blocks.coordinates(settled)
    if not settled:
        return Q[own, own], system.Gamma[own, own]
    remedy = f"Give {blocks[settled[-1]].name} the smaller steps"
    consequence = f"{drift_name(block, settled)} does not exist. {remedy}"
    inverse = matrices.inverse(Q[np.ix_(rest, rest)], drift_name(settled[-1], ()), consequence)
    P = np.eye(len(Q))[own]
    P[:, rest] = -Q[own].take(rest, axis=1) @ inverse
    return P @ Q[:, own], matrices.sandwich(P, system.Gamma)


def felt(system: System, order: Order | None) -> list[tuple[Array, Array]]:
    """The drift and the noise that each block feels in the limit. With no order, it is all."""
    if order is None:
        return [(system.Q, system.Gamma) for _ in blocks_of(system)]
    return [reduced(system, block, before(block, order)) for block in sorted(order)]


def vanishing(system: System, gradients: Array, order: Order, tolerance: float) -> Array:
    """For each row g, whether Theorem 2's variance of g·z is zero but for rounding or noise.

    The yardsticks are what it would be if no noise cancelled, and if the block with the largest
    steps were on its own.
    """
    drift, noise = reduced(system, order[0])
    weights = gradients @ np.linalg.inv(system.Q)
    own = gradients[:, blocks_of(system)[order[0]].part] @ np.linalg.pinv(drift)
    yardstick = np.maximum(weights**2 @ np.diag(system.Gamma), np.sum(own @ noise * own, axis=1))
    return np.sum(weights @ system.Gamma * weights, axis=1) <= tolerance * yardstick


def check_stability(system: System, order: Order) -> list[Violation]:
    """(A2)(ii) for one order of the time scales."""
    if not _unstable(system, order, ""):
        return []
    remedy = remedy_for(system)
    if stable := stable_order(system):
        smallest = blocks_of(system)[stable[-1]].name
        remedy = f"The other order is stable: give {smallest} the larger exponent."
    return _unstable(system, order, remedy)


def stable_order(system: System) -> Order | None:
    """An order that meets (A2)(ii), if there is one. The paper's is tried first."""
    blocks = blocks_of(system)
    orders = (own for own in permutations(reversed(range(len(blocks)))) if blocks[own[-1]].size)
    return next((order for order in orders if not _unstable(system, order, "")), None)


def remedy_for(system: System) -> str:
    """For one that no step sizes make stable."""
    if matrices.is_singular(system.Q):
        return (
            "Q is singular, so the solution is not unique: drop redundant features or "
            "coordinates, or regularise."
        )
    return "Check the signs of X and Y, and that they are increments, not the new θ and μ."


def _unstable(system: System, order: Order, remedy: str) -> list[Violation]:
    for block in order:
        own = block, before(block, order)
        if found := check_attractive(reduced(system, *own)[0], drift_name(*own), remedy):
            return found
    return []
