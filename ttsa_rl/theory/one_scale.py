"""Steps that keep their ratio, as with equal exponents or constant steps. The paper excludes them.

With S the diagonal matrix of the schedules' scales, z moves by n^-a S (Q z + noise). That is one
recursion with one step size, so only the whole of S Q need be attractive.
"""

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.theory import matrices
from ttsa_rl.theory.assumptions import Violation, check_attractive, check_exponents
from ttsa_rl.theory.reduction import System, blocks_of, iterate_limit, remedy_for, stable_order
from ttsa_rl.theory.schedule import PowerSchedule, Schedules


def one_scale_covariance(system: System, schedules: Schedules) -> Array:
    """The limiting covariance of the errors, each over the root of its step size.

    Cov(z_n) n^a tends to the Σ with S Q Σ + Σ Qᵀ S + S Γ S = 0, where S Q gains I/2 if a = 1. At
    a = 0 that is the steady state, to first order in the steps.
    """
    limit = iterate_limit(system, schedules)
    noisy = np.diag(limit) > 1e-13 * np.diag(limit).max()
    return limit * np.outer(noisy, noisy)


def briefest_average(system: System, schedules: Schedules) -> Array:
    """About n Var of each coordinate's average, had it forgotten its past as soon as any does.

    A limit far below this is zero. That of a momentum is, since its sum is a change of position.
    """
    scales = blocks_of(system).per_coordinate([own.scale for own in schedules])
    variances = np.diag(one_scale_covariance(system, schedules)) * scales
    return variances / matrices.radius(scales[:, None] * system.Q)


def check_one_scale(system: System, exponent: float, given: Schedules | None) -> list[Violation]:
    """What stands for (A2), (A3) and (A'3). Unless the schedules are `given`, any scales may do."""
    found = check_exponents({"each block": PowerSchedule(1, exponent)}) if exponent else []
    order, remedy, blocks = stable_order(system), remedy_for(system), blocks_of(system)
    if order is not None and not given:
        return found
    if order is not None and len(order) > 1:
        smallest, *larger = (blocks[block].name for block in reversed(order))
        below = "".join(f" far enough below {name}'s, and those" for name in larger)
        remedy = f"It is stable if {smallest}'s steps are{below.removesuffix(', and those')}."
    scales = blocks.per_coordinate([given[b.place].scale if given else 1 for b in blocks])
    drift = scales[:, None] * system.Q
    found += check_attractive(drift, "Q, times the step sizes,", remedy)
    if given and exponent == 1 and 0 < (rate := matrices.decay_rate(drift)) <= 0.5:
        cause = f"with 1/n steps, Q times their scales has Λ = {rate:.3g}, which is not above 1/2"
        remedy = f"Multiply the scales by over {0.5 / rate:.3g}, or use an exponent below 1."
        found.append(Violation("(A3)(ii)", cause, remedy))
    return found
