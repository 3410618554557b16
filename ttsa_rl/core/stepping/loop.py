"""The recursion (1)-(2). This one loop runs every problem, compiled or interpreted."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from ttsa_rl._inputs import Array
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.stepping.gains import DIVERGED, move
from ttsa_rl.core.stepping.protocols import Arrays, Gain, Layout, Replicas, Sampler, Target
from ttsa_rl.core.stepping.rule import Rule
from ttsa_rl.jit.native import row, window
from ttsa_rl.jit.parts import inline, part, unless_none
from ttsa_rl.jit.shortcuts import borrows
from ttsa_rl.jit.terms import Scaled, Stack, Sum, Term, fill

RULE_METHODS = ("update", "sample", "bias", "project", "jacobian", "remember")


class Watcher(Protocol):
    def watch(self, stepper: "Stepper", sample: Any, r: int, n: int) -> None:
        """See replica r's n-th sample, before it moves the iterate."""


WatcherFactory = Callable[[Arrays], Watcher]


@inline
def advance(
    owner: Problem,
    dense: bool | None,
    layout: Layout,
    sampler: Sampler,
    theta_gain: Gain,
    mu_gain: Gain,
    watcher: Watcher | None,
    state: Replicas,
    buffer: Array,
    steps_before: int,
    steps: int,
) -> None:
    rule = Rule(owner, sampler, layout, dense)
    width = sampler.width()
    for first in range(0, len(state.z), width):
        count = 1 if width == 1 else min(width, len(state.z) - first)
        sampler.enter(state, first, count)
        for k in range(steps):
            # A live environment must not be given the actions of a replica that has diverged.
            if count == 1 and row(state.failure, first)[0]:
                break
            sampler.prepare(layout, state, first, count)
            n = steps_before + k + 1
            beta, gamma = theta_gain.step_size(n, k), mu_gain.step_size(n, k)
            stepper = Stepper(rule, theta_gain, mu_gain, beta, gamma, buffer, state)
            for lane in range(count):
                r = first + lane
                if row(state.failure, r)[0]:
                    continue
                stream, work = row(state.stream, r), row(state.work, r)
                sample = sampler.draw(rule, row(state.z, r), stream, work, lane)
                _watch(watcher, stepper, sample, r, n)
                stepper.step(state, sample, None, r, n)
        sampler.leave(state, first, count)


@part
@borrows
class Stepper(NamedTuple):
    """The rule and the gains, with the present step sizes: β for θ, and γ for μ."""

    rule: Rule
    theta_gain: Gain
    mu_gain: Gain
    beta: float
    gamma: float
    buffer: Array
    # The run's own, for a watcher to read.
    run: Replicas

    def step(self, state: Replicas, sample: object, factor: float | None, r: int, n: int) -> None:
        """Move replica r by its n-th step, with a factor, if any, on the step and on the bias ψ."""
        rule, layout, z, buffer = self.rule, self.rule.layout, row(state.z, r), self.buffer
        theta, mu = rule.blocks(z)
        observed = rule.observe(z, sample, buffer[0])
        X, Y = _biased(rule.owner.bias(theta, mu, float(n)), factor, rule, observed, buffer[1])

        on_theta = _target(state, r, 0, layout.theta_dim, n, self.run)
        on_mu = _target(state, r, layout.theta_dim, layout.mu_dim, n, self.run)
        theta_size = self.theta_gain.apply(_times(factor, X), self.beta, on_theta, r)
        mu_size = self.mu_gain.apply(_times(factor, Y), self.gamma, on_mu, r)

        theta, mu = rule.blocks(z)
        _project(rule, rule.owner.project(theta, mu), state, r, n, buffer)
        if not theta_size + mu_size < DIVERGED:
            state.failure[r, 0] = n
            state.failure[r, 1] = 0 if not theta_size < DIVERGED / 2 else 1


@unless_none(lambda factor, term: term)
def _times(factor: float, term: Term) -> Term:
    return Scaled(factor, term)


@inline
def _target(state: Replicas, r: int, start: int, size: int, n: int, run: Replicas) -> Target:
    return Target(
        window(row(state.z, r), start, size),
        window(row(state.moment, r), start, size),
        window(row(state.visits, r), start, size),
        n - 1.0,
        row(run.work, r),
    )


@part
@borrows
class BothWatchers(NamedTuple):
    first: Watcher
    second: Watcher

    def watch(self, stepper: Stepper, sample: object, r: int, n: int) -> None:
        self.first.watch(stepper, sample, r, n)
        self.second.watch(stepper, sample, r, n)


@inline
def _watch(watcher: Watcher | None, stepper: Stepper, sample: object, r: int, n: int) -> None:
    if watcher is not None:
        watcher.watch(stepper, sample, r, n)


@unless_none(lambda bias, factor, rule, observed, buffer: (observed.top, observed.bottom))
def _biased(
    bias: object, factor: float | None, rule: Rule, observed: Stack, buffer: Array
) -> tuple[Term, Term]:
    extra = rule.joined(bias, buffer)
    top, bottom = _times(factor, extra.top), _times(factor, extra.bottom)
    return Sum(observed.top, top), Sum(observed.bottom, bottom)


@unless_none(lambda new, old: old)
def _or_else(new: object, old: object) -> object:
    return new


@inline
def _project(rule: Rule, projected: Any, state: Replicas, r: int, n: int, buffer: Array) -> None:
    if projected is not None:
        theta, mu = rule.blocks(row(state.z, r))
        pair = _or_else(projected[0], theta), _or_else(projected[1], mu)
        fill(buffer[1], rule.joined(pair, buffer[0]))
        target = _target(state, r, 0, buffer.shape[1], n, state)
        for i in range(len(target.z)):
            move(target, i, buffer[1, i] - target.z[i])
            target.z[i] = buffer[1, i]
