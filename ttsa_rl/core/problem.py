"""The base class of every algorithm."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.model import Model
from ttsa_rl.core.noise import Memory, Noise
from ttsa_rl.core.rule import Layout
from ttsa_rl.core.steps import STEP_SETTINGS, Steps
from ttsa_rl.core.streams import generator_functions
from ttsa_rl.theory.linearization import Linearization
from ttsa_rl.theory.schedule import beginning_at


class Problem:
    """A recursion θ += β_n X, μ += γ_n Y that seeks the common zero of E[X] and E[Y].

    A subclass sets `theta0` and `mu0` and writes `sample` and `update` in plain NumPy. Every
    class attribute is a setting that the constructor accepts by name.

    Attributes:
        theta0, mu0: The start. A block given as one number reaches `update` as a number.
        sample0: The sample before the first, for Markov noise.
        exponents: Those of θ's and μ's steps, where the steps are left to the toolkit.
        theta_steps, mu_steps, theta_gain, mu_gain, per_visit, burn_in: As in `Run`. Setting a
            schedule here also stops `verify` from choosing that block's steps.
    """

    theta0: Any = None
    mu0: Any = None
    sample0: Any = None
    exponents: tuple[float, float] = (0.6, 0.8)
    theta_steps: Any = None
    mu_steps: Any = None
    theta_gain: Any = None
    mu_gain: Any = None
    per_visit: bool | None = None
    burn_in: float | None = None

    # Whether `update` returns the same thing when asked twice.
    _repeatable = True
    # Whether samples come from Python objects, which hold the interpreter's lock.
    _live = False
    _given: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        # For building it again from a stored run, whatever constructor a subclass has.
        self._given = args, kwargs
        return self

    def __init__(self, **settings: Any) -> None:
        for name, value in settings.items():
            setattr(self, _inputs.choice(name, "setting", self._setting_names()), value)
        self._check_exponents()

    def sample(self, rng: np.random.Generator, *previous: Any) -> Any:
        """Draw the noise for one step from `rng`, a NumPy Generator.

        Write `sample(self, rng)` for independent noise. For Markov noise write
        `sample(self, rng, previous)`, and set `sample0`.
        """
        return None

    def update(self, theta: Any, mu: Any, sample: Any) -> tuple[Any, Any]:
        """Return the observations X and Y. They must depend on the arguments alone."""
        raise NotImplementedError

    def bias(self, theta: Any, mu: Any, n: float) -> Any:
        """Optional. Return the terms (ψ_θ, ψ_μ) of (A4)(iv) that are added to X and Y at step n."""
        return None

    def project(self, theta: Any, mu: Any) -> Any:
        """Optional. Return (θ, μ) moved back into the allowed set. None keeps a block as it is."""
        return None

    def jacobian(self, theta: Any, mu: Any, sample: Any) -> Any:
        """Optional. Return the derivative of (X, Y) in (θ, μ), which speeds up estimating Q."""
        return None

    def solution(self) -> tuple[Any, Any] | None:
        """Optional. Return (θ*, μ*). Only verification reads it."""
        return None

    def linearization(self) -> Linearization | None:
        """Optional. Return the exact Q and Γ at the solution. Only verification reads it."""
        return None

    @classmethod
    def _setting_names(cls) -> list[str]:
        members = inspect.getmembers_static(cls)
        return [k for k, v in members if not k.startswith("_") and not hasattr(v, "__get__")]

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _markov(self) -> bool:
        return len(self._sample_arguments()) > 1

    def _sample_arguments(self) -> list[str]:
        parameters = inspect.signature(self.sample).parameters.values()
        return [p.name for p in parameters if p.kind is not p.VAR_POSITIONAL]

    def _described(self) -> dict[str, str]:
        """The settings that a run prints."""
        return {"noise": "Markov" if self._markov else "independent"}

    def _for_analysis(self) -> "Problem":
        """The problem with the defaults that suit the theory."""
        return self

    def _start(self) -> tuple[Array, Layout]:
        if type(self).update is Problem.update:
            raise InputError(f"{self._name} has no rule. Write update(self, theta, mu, sample).")
        if self.theta0 is None:
            raise InputError(f"{self._name} has no start. Set theta0 and mu0, to zeros say.")
        theta = _inputs.vector(self.theta0, "theta0")
        mu = _inputs.vector([] if self.mu0 is None else self.mu0, "mu0")
        if not len(theta):
            raise InputError("theta0 is empty. θ needs at least one coordinate.")
        forms = (
            0.0 if x is not None and np.ndim(x) == 0 else None for x in (self.theta0, self.mu0)
        )
        return np.concatenate([theta, mu]), Layout(len(theta), len(mu), *forms)

    def _default_steps(self) -> dict[str, Any]:
        theta_steps, mu_steps = (beginning_at(0.1, exponent) for exponent in self.exponents)
        return {"theta_steps": theta_steps, "mu_steps": mu_steps, "burn_in": 0}

    def _steps(self, **overrides: Any) -> Steps:
        """The caller's choices, then the problem's own, then the defaults."""
        for name in overrides:
            _inputs.choice(name, "setting", STEP_SETTINGS)
        self._check_exponents()
        chosen = dict.fromkeys(STEP_SETTINGS) | self._default_steps()
        for source in ({name: getattr(self, name) for name in STEP_SETTINGS}, overrides):
            chosen |= {name: value for name, value in source.items() if value is not None}
        return Steps.checked(self._start()[1], chosen)

    def _check_exponents(self) -> None:
        for exponent in _inputs.vector(self.exponents, "exponents, those of θ and μ,", 2):
            _inputs.number(exponent, "An exponent", 0, 1)

    def _first_work(self) -> Array:
        """The sampler's state before the first step."""
        if len(self._sample_arguments()) < 2:
            return np.zeros(0)
        if self.sample0 is None:
            raise InputError(f"{self._name}.sample takes the previous sample. Set sample0 too.")
        return _inputs.vector(self.sample0, "sample0")

    def _worlds(self, streams: Array, work: Array) -> list[Any]:
        """A Python object for each replica, if sampling needs one."""
        return []

    @contextmanager
    def _sampler(self, worlds: list[Any], work: Array) -> Iterator[Any]:
        memory = None
        if len(self._sample_arguments()) > 1:
            number = 0 if isinstance(self.sample0, int | np.integer) else 0.0
            memory = Memory(work.shape[1], None if np.ndim(self.sample0) else number)
        yield Noise(generator_functions(), memory, -1 if self._markov else 0)

    def _known_solution(self) -> Array | None:
        solution, layout = self.solution(), self._start()[1]
        if solution is None:
            return None
        theta = _inputs.vector(solution[0], "θ*", layout.theta_dim)
        mu = _inputs.vector([] if solution[1] is None else solution[1], "μ*", layout.mu_dim)
        return np.concatenate([theta, mu])

    def _model(self) -> Model | None:
        """The exact model, if there is one."""
        solution, linearization = self._known_solution(), self.linearization()
        if solution is None or linearization is None:
            return None
        if (linearization.theta_dim, linearization.mu_dim) != self._start()[1][:2]:
            raise InputError(f"{self._name}.linearization() does not fit theta0 and mu0.")
        return Model.whole(solution, linearization)
