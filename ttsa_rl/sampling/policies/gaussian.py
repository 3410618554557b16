"""The policy for Box actions."""

from collections import namedtuple
from typing import Self

import numpy as np

from ttsa_rl._display import brief
from ttsa_rl._inputs import Array
from ttsa_rl.core.stepping.streams import (
    WORDS,
    close_generator,
    generator_functions,
    open_generator,
)
from ttsa_rl.jit.columns import Column, as_array, below
from ttsa_rl.jit.parts import part
from ttsa_rl.jit.terms import Term
from ttsa_rl.sampling.lanes.lane import LOG_PI, VECTORS, project, score
from ttsa_rl.sampling.lanes.protocols import Assessment, Place
from ttsa_rl.sampling.policies.base import Described


@part
class Gaussian(Described, namedtuple("Gaussian", "sigma generator_functions")):
    """Actions are normal, with a mean linear in the features and fixed deviations `sigma`.

    The lane's vectors are the mean (later the score) and the noise (later the action).
    """

    def described(self) -> dict[str, str]:
        return {"sigma": brief(self.sigma)}

    def in_this_process(self) -> Self:
        return self._replace(generator_functions=generator_functions())

    def variance(self) -> float:
        return float(min(self.sigma)) ** 2

    def n_actions(self) -> int:
        return 0

    def vector_rows(self) -> int:
        return 2 * len(self.sigma)

    def slot(self, j: int) -> int:
        return VECTORS + len(self.sigma) + j

    def load(self, theta: Array, mu: Array, place: Place, lane: Column) -> None:
        project(mu, place.features, self.sigma, lane)

    def roll(self, stream: Column, lane: Column) -> None:
        words = as_array(stream, WORDS)
        rng = open_generator(words, self.generator_functions)
        for j in range(len(self.sigma)):
            lane[self.slot(j)] = self.sigma[j] * rng.standard_normal()
        close_generator(words, rng)

    def weigh(self, lane: Column) -> None:
        pass

    def choose(self, lane: Column) -> None:
        for j in range(len(self.sigma)):
            lane[self.slot(j)] += lane[VECTORS + j]

    def action(self, lane: Column) -> Array:
        return as_array(below(lane, self.slot(0)), len(self.sigma))

    def impose(self, action: Array, lane: Column) -> None:
        for j in range(len(self.sigma)):
            lane[self.slot(j)] = action[j]

    def assess(self, lane: Column) -> None:
        lane[LOG_PI] = 0.0
        for j in range(len(self.sigma)):
            deviation = (lane[self.slot(j)] - lane[VECTORS + j]) / self.sigma[j]
            lane[VECTORS + j] = deviation / self.sigma[j]
            lane[LOG_PI] -= deviation**2 / 2 + np.log(np.sqrt(2 * np.pi) * self.sigma[j])

    def assessment(self, features: Term, lane: Column) -> Assessment:
        # With fixed deviations the entropy is fixed too, so there is nothing to regularise.
        gradient = score(features, self.sigma, lane)
        return Assessment(lane[LOG_PI], 0.0, 1.0, gradient, 1.0, np.exp(lane[LOG_PI]))

    def report(self, lane: Column, out: Array) -> None:
        """The mean action."""
        for j in range(len(out)):
            out[j] = lane[VECTORS + j]
