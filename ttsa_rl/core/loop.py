"""The recursion (1)-(2). This one loop runs every problem, compiled or interpreted."""

from typing import Any, NamedTuple

from ttsa_rl._inputs import Array
from ttsa_rl.core.gains import DIVERGED, Target, move
from ttsa_rl.core.jit.native import row, window
from ttsa_rl.core.jit.parts import inline, unless_none
from ttsa_rl.core.rule import Layout, Rule
from ttsa_rl.core.terms import Sum, fill

# Replicas step together in groups, a lane each, so that the processor can overlap their work.
LANES = 16

RULE_METHODS = ("update", "sample", "bias", "project", "jacobian")


class Replicas(NamedTuple):
    """The state of some replicas, a row each."""

    z: Array
    moment: Array
    visits: Array
    stream: Array
    work: Array  # The sampler's: its chain's state, traces and scratch.
    failure: Array  # The step at which the replica diverged, or 0, and the block.


@inline
def advance(
    owner: Any,
    dense: bool | None,
    layout: Layout,
    sampler: Any,
    theta_gain: Any,
    mu_gain: Any,
    observer: Any,
    state: Replicas,
    buffer: Array,
    steps_before: int,
    steps: int,
) -> None:
    rule = Rule(owner, sampler, layout, dense)
    for first in range(0, len(state.z), LANES):
        lanes = min(LANES, len(state.z) - first)
        for k in range(steps):
            n = steps_before + k + 1
            sampler.prepare(layout, state, first, lanes)
            for lane in range(lanes):
                r = first + lane
                if row(state.failure, r)[0]:
                    continue
                z = row(state.z, r)
                sample = sampler.draw(owner, row(state.stream, r), row(state.work, r), r, lane)
                _watch(observer, rule, sample, r, n)
                theta, mu = rule.blocks(z)
                observed = rule.observe(z, sample, buffer[0])
                X, Y = _biased(owner.bias(theta, mu, float(n)), rule, observed, buffer[1])

                on_theta = _target(state, r, 0, layout.theta_dim, n)
                on_mu = _target(state, r, layout.theta_dim, layout.mu_dim, n)
                theta_size = theta_gain.apply(X, on_theta, r, k)
                mu_size = mu_gain.apply(Y, on_mu, r, k)

                theta, mu = rule.blocks(z)
                _project(rule, owner.project(theta, mu), state, r, n, buffer)
                if not theta_size + mu_size < DIVERGED:
                    state.failure[r, 0] = n
                    state.failure[r, 1] = 0 if not theta_size < DIVERGED / 2 else 1


@inline
def _target(state: Replicas, r: int, start: int, size: int, n: int) -> Target:
    return Target(
        window(row(state.z, r), start, size),
        window(row(state.moment, r), start, size),
        window(row(state.visits, r), start, size),
        n - 1.0,
    )


@inline
def _watch(observer: Any, rule: Rule, sample: Any, r: int, n: int) -> None:
    if observer is not None:
        observer.watch(rule, sample, r, n)


@unless_none(lambda bias, rule, observed, buffer: (observed.top, observed.bottom))
def _biased(bias: Any, rule: Rule, observed: Any, buffer: Array) -> Any:
    extra = rule.joined(bias, buffer)
    return Sum(observed.top, extra.top), Sum(observed.bottom, extra.bottom)


@unless_none(lambda new, old: old)
def _or_else(new: Any, old: Any) -> Any:
    return new


@inline
def _project(rule: Rule, projected: Any, state: Replicas, r: int, n: int, buffer: Array) -> None:
    if projected is not None:
        theta, mu = rule.blocks(row(state.z, r))
        pair = _or_else(projected[0], theta), _or_else(projected[1], mu)
        fill(buffer[1], rule.joined(pair, buffer[0]))
        target = _target(state, r, 0, buffer.shape[1], n)
        for i in range(len(target.z)):
            move(target, i, buffer[1, i] - target.z[i])
            target.z[i] = buffer[1, i]
