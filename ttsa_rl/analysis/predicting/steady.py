"""Where a learning curve with constant steps ends: the steady state's bias, to first order.

A cloud of covariance Σ around the solution feels the drift

    c = ½ ∇²f : Σ + E[∇g(z') A F(z)],

from the curvature of the rule's mean f, and from Markov noise, where g solves Poisson's equation
and A holds the step sizes. The cloud's mean comes to rest -Q⁻¹ c away from the solution.
"""

import numpy as np

from ttsa_rl._errors import NoPrediction
from ttsa_rl._inputs import Array
from ttsa_rl.analysis.predicting.course import TOO_COSTLY, Budget
from ttsa_rl.analysis.predicting.local import Surveyor
from ttsa_rl.analysis.predicting.outcomes import outcomes_of
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.spec import Spec
from ttsa_rl.core.stepping.protocols import Layout, Sampler
from ttsa_rl.core.stepping.rule import Rule
from ttsa_rl.core.stepping.streams import new_streams, side_seed
from ttsa_rl.jit.kernel import Kernel, Mode
from ttsa_rl.jit.parts import inline
from ttsa_rl.jit.terms import AddTo
from ttsa_rl.theory.matrices import decay_rate, sandwich, stiffness

_SECONDS, _SHRINK = 20, 1e-2
_BATCHES, _RELAXATIONS = 64, 10_000


def steady_drift(
    spec: Spec, solution: Array, A: Array, Q: Array, covariance: Array, rate: Array
) -> Array:
    """c, in one row. If it has to be simulated, each of several rows is an estimate of it.

    The matrices are over all of z. `rate` is A Q on the coordinates that move.

    Raises:
        NoPrediction: If there is no way to it.
    """
    try:
        return _surveyed(spec, solution, A, Q, covariance)[None]
    except NoPrediction:
        if not (spec.declared and spec.repeatable):
            raise
    return _simulated(spec, solution, A, Q, rate)


def _surveyed(spec: Spec, solution: Array, A: Array, Q: Array, covariance: Array) -> Array:
    """The drift that a predicted learning curve follows, as the steps and the cloud shrink."""
    outcomes = outcomes_of(spec)
    seconds, floats = Surveyor.cost(outcomes, len(solution))
    Budget(_SECONDS).require(4 * seconds, floats)
    surveyor = Surveyor(outcomes, by_episode=False)
    none, small, larger, whole = (
        surveyor.local(solution, share * covariance, share * A, None).drift
        for share in (0, _SHRINK, 2 * _SHRINK, 1)
    )
    first, second = (small - none) / _SHRINK, (larger - none) / (2 * _SHRINK)
    rounding = 1e-7 * np.sqrt(np.trace(sandwich(Q, covariance)))
    if np.linalg.norm(first - second) <= 0.01 * np.linalg.norm(first) + rounding:
        return 2 * first - second
    if spec.declared:
        raise NoPrediction("the rule jumps, which a few thousand draws cannot resolve")
    # At a kink there is no such limit, so the cloud is taken at its real size.
    return whole - none


def _simulated(spec: Spec, solution: Array, A: Array, Q: Array, rate: Array) -> Array:
    """Along the linearised recursion, which has the real one's covariance with later noise."""
    share, size = min(1, 0.02 / stiffness(rate)), len(solution)
    kernel, first = Kernel(_remainders, spec.rule, ["update", "sample"]), spec.sampling.first_work()
    stream, works = new_streams(side_seed(0, "steady state"), 1)[0], np.tile(first, (2, 1))
    state, sums = np.tile(solution, (3, 1)), np.zeros((_BATCHES + 1, size))
    with spec.sampling.sampler([], works) as sampler:
        given = spec.layout, sampler, solution.copy(), share * A, Q, stream, works, state, sums
        kernel(*given, 0)
        seconds = 1e-4 if kernel.mode is Mode.INTERPRETED else 5e-8 + 2e-9 * size**2
        relaxation = 1 / (share * decay_rate(rate))
        steps = min(max(_RELAXATIONS * relaxation, 1e7), _SECONDS / 4 / seconds)
        if steps < 3 * _BATCHES * relaxation:
            raise NoPrediction(TOO_COSTLY)
        kernel(*given, length := int(steps / len(sums)))
    if not np.isfinite(sums).all():
        raise NoPrediction("the rule gives NaN near its solution")
    return sums[1:] / (length * share)


@inline
def _remainders(
    owner: Problem,
    dense: bool | None,
    layout: Layout,
    sampler: Sampler,
    solution: Array,
    A: Array,
    Q: Array,
    stream: Array,
    works: Array,
    state: Array,
    sums: Array,
    length: int,
) -> None:
    """Sum, batch by batch, what the rule gives beyond its linearisation."""
    rule = Rule(owner, sampler, layout, dense)
    z, linear, buffer = state[0], state[1], state[2]
    for k in range(len(sums) * length):
        sample, total = sampler.draw(rule, solution, stream, works[0], 0), sums[k // length]
        restated = sampler.restate(layout, z, sample, works[1], 0)
        rule.observe(z, restated, buffer).fold(1.0, 0, AddTo(total))
        for i in range(len(z)):
            linear[i] = 0.0
            for j in range(len(z)):
                linear[i] += Q[i, j] * (z[j] - solution[j])
        rule.observe(solution, sample, buffer).fold(1.0, 0, AddTo(linear))
        for i in range(len(z)):
            total[i] -= linear[i]
            for j in range(len(z)):
                z[i] += A[i, j] * linear[j]
