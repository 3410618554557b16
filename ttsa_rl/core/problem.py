"""The base class of every algorithm, and how one is read into a `Spec`."""

import inspect
from typing import Any, NamedTuple, Self, cast

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.model import Model
from ttsa_rl.core.noise import NoiseFactory
from ttsa_rl.core.rule import Layout
from ttsa_rl.core.spec import Spec, Traits
from ttsa_rl.core.steps import STEP_SETTINGS, StepSettings
from ttsa_rl.theory.linearization import Linearization
from ttsa_rl.theory.schedule import beginning_at


class Problem:
    """A recursion θ += β_n X, μ += γ_n Y that seeks the common zero of E[X] and E[Y].

    A subclass sets `theta0` and `mu0` and writes `sample` and `update` in plain NumPy. Each of its
    class attributes is a setting too.

    Example:
        >>> import ttsa_rl
        >>> class Moments(ttsa_rl.Problem):  # θ seeks a mean, and μ a variance
        ...     theta0, mu0 = 0.0, 1.0
        ...     def sample(self, rng):
        ...         return rng.normal(2, 0.5)
        ...     def update(self, theta, mu, sample):
        ...         return sample - theta, (sample - theta) ** 2 - mu
        >>> run = ttsa_rl.Run(Moments(), burn_in=0.5).advance(1_000_000)
        >>> print(run.theta_average.round(2), run.mu_average.round(2))
        [[2.]] [[0.25]]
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

    _given: tuple[tuple[object, ...], dict[str, object]]

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        self = super().__new__(cls)
        # For building it again from a stored run, whatever constructor a subclass has.
        self._given = args, kwargs
        return self

    def __init__(self, **settings: object) -> None:
        """Set any class attribute by name.

        Args:
            **settings: Those below, and the subclass's own.

        Keyword Args:
            theta0: θ's start. A block given as one number reaches `update` as a number.
            mu0: μ's start, or None for a problem without μ.
            sample0: The sample before the first, for Markov noise.
            exponents: Those of θ's and μ's steps, where these are left to the toolkit. The default
                is (0.6, 0.8).
            theta_steps, mu_steps, theta_gain, mu_gain, per_visit, burn_in: As in `Run`. Setting a
                schedule here also stops `verify` from choosing that block's steps.

        Raises:
            InputError: If a setting is unknown, or an exponent is not in [0, 1].
        """
        for name, value in settings.items():
            setattr(self, _inputs.choice(name, "setting", setting_names(type(self))), value)
        checked_exponents(self)

    def sample(self, rng: np.random.Generator, *previous: Any) -> Any:
        """Draw the noise for one step.

        Args:
            rng: The replica's NumPy Generator. Draw from nothing else.
            *previous: For Markov noise, write `sample(self, rng, previous)` and set `sample0`.

        Returns:
            What `update` needs: a number, an array, or a tuple of them.
        """
        return None

    def update(self, theta: Any, mu: Any, sample: Any) -> tuple[Any, Any]:
        """The rule. It must depend on its arguments and on the settings alone.

        A rule without μ can be written `update(self, theta, sample)`, and return X alone.

        Args:
            theta, mu: The present iterates, read-only.
            sample: What `sample` returned.

        Returns:
            The observations X and Y, as long as θ and μ. None leaves a block where it is.
        """
        raise NotImplementedError

    def bias(self, theta: Any, mu: Any, n: float) -> Any:
        """Optional. The terms of (A4)(iv).

        Args:
            theta, mu: The present iterates.
            n: The step's number, from 1.

        Returns:
            (ψ_θ, ψ_μ), which are added to X and Y.
        """
        return None

    def project(self, theta: Any, mu: Any) -> Any:
        """Optional. Keeps the iterates in an allowed set.

        Args:
            theta, mu: The iterates after a step.

        Returns:
            (θ, μ) moved back into the set. None in a block's place keeps it as it is.
        """
        return None

    def jacobian(self, theta: Any, mu: Any, sample: Any) -> Any:
        """Optional. Speeds up estimating Q.

        Args:
            theta, mu, sample: As for `update`.

        Returns:
            The derivative of (X, Y) in (θ, μ), a square matrix.
        """
        return None

    def noise_is_markov(self) -> bool:
        """Optional. Decides whether Γ is estimated as a long-run covariance.

        An `Agent` is not asked, since its `sampling` says.

        Returns:
            Whether a sample depends on the one before. By default, whether `sample` takes it.
        """
        return _takes_previous(self)

    def solution(self) -> tuple[Any, Any] | None:
        """Optional. Only verification reads it.

        Returns:
            (θ*, μ*), or None if they are unknown.
        """
        return None

    def linearization(self) -> Linearization | None:
        """Optional. Only verification reads it.

        Returns:
            The exact Q and Γ at the solution, or None if they are unknown.
        """
        return None

    def _read_spec(self, analysis: bool) -> Spec:
        name, markov = type(self).__name__, self.noise_is_markov()
        if type(self).update is Problem.update:
            raise InputError(f"{name} has no rule. Write update(self, theta, mu, sample).")
        if self.theta0 is None:
            raise InputError(f"{name} has no start. Set theta0 and mu0, to zeros say.")
        if _takes_previous(self) and self.sample0 is None:
            raise InputError(f"{name}.sample takes the previous sample. Set sample0 too.")
        theta = _inputs.vector(self.theta0, "theta0")
        mu = _inputs.vector([] if self.mu0 is None else self.mu0, "mu0")
        if not len(theta):
            raise InputError("theta0 is empty. θ needs at least one coordinate.")
        if len(mu) and has_one_block(self):
            raise InputError(f"{name}.update takes no mu. Add that argument, or drop mu0.")
        forms = [0.0 if x is not None and not np.ndim(x) else None for x in (self.theta0, self.mu0)]
        theta_steps, mu_steps = (beginning_at(0.1, e) for e in checked_exponents(self))
        noise = NoiseFactory(np.zeros(0), None, markov)
        if _takes_previous(self):
            noise = NoiseFactory.remembering(self.sample, self.sample0, markov)
        return Spec(
            title=name,
            description={"noise": "Markov" if markov else "independent"},
            rule=self,
            start=np.concatenate([theta, mu]),
            layout=Layout(len(theta), len(mu), forms[0], forms[1], has_one_block(self) or None),
            sampling=noise,
            traits=Traits(markov, declared=True),
            exponents=checked_exponents(self),
            chosen_steps=chosen_steps(self),
            default_steps={"theta_steps": theta_steps, "mu_steps": mu_steps, "burn_in": 0},
            exact=_Declared,
        )


def read(problem: Problem, analysis: bool = False) -> Spec:
    """The problem as it is now. With `analysis`, an agent has the defaults that suit the theory."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected an instance of a Problem or an Agent, not {problem!r}.")
    return problem._read_spec(analysis)  # noqa: SLF001 - the one door into a user's class.


def setting_names(cls: type[Problem]) -> list[str]:
    members = inspect.getmembers_static(cls)
    return [k for k, v in members if not k.startswith("_") and not hasattr(v, "__get__")]


def chosen_steps(problem: Problem) -> StepSettings:
    settings = {name: getattr(problem, name) for name in STEP_SETTINGS}
    return cast(StepSettings, {k: v for k, v in settings.items() if v is not None})


def checked_exponents(problem: Problem) -> list[float]:
    exponents = _inputs.vector(problem.exponents, "exponents, those of θ and μ,", 2)
    return [_inputs.number(exponent, "An exponent", 0, 1) for exponent in exponents]


def has_one_block(problem: Problem) -> bool:
    """Whether its `update` takes θ and the sample alone."""
    try:
        inspect.signature(problem.update).bind(0, 0, 0)
    except TypeError:
        return True
    return False


def _takes_previous(problem: Problem) -> bool:
    parameters = inspect.signature(problem.sample).parameters.values()
    return sum(p.kind is not p.VAR_POSITIONAL for p in parameters) > 1


class _Declared(NamedTuple):
    """What the problem's own `solution` and `linearization` say."""

    spec: Spec

    def solution(self) -> Array | None:
        if (given := self.spec.rule.solution()) is None:
            return None
        theta = _inputs.vector(given[0], "θ*", self.spec.layout.theta_dim)
        mu = _inputs.vector([] if given[1] is None else given[1], "μ*", self.spec.layout.mu_dim)
        return np.concatenate([theta, mu])

    def model(self) -> Model | None:
        solution, linearization = self.solution(), self.spec.rule.linearization()
        if solution is None or linearization is None:
            return None
        if (linearization.theta_dim, linearization.mu_dim) != self.spec.layout[:2]:
            raise InputError(f"{self.spec.name}.linearization() does not fit theta0 and mu0.")
        return Model.whole(solution, linearization)
