"""What a verification keeps for its figures alone."""

from dataclasses import dataclass, field

from ttsa_rl._inputs import Array
from ttsa_rl.theory.blocks import Blocks, Further
from ttsa_rl.workflows.verification.limits import Quantity


@dataclass
class Matrices:
    Q: Array
    Gamma: Array
    theta_dim: int
    further: Further = field(default=None, kw_only=True)

    @property
    def blocks(self) -> Blocks:
        return Blocks.stored(len(self.Q), self.theta_dim, self.further)


@dataclass
class Entries:
    """A block's largest entries: their estimates, indexed [step, entry], and any exact values."""

    names: list[str]
    estimates: Array
    exact: Array | None


@dataclass
class EstimationTrace:
    """For "all" and each block, from "11" on: its error if `exact`, else its standard error."""

    steps: Array
    exact: bool
    Q: dict[str, Array]
    Gamma: dict[str, Array]
    # Under "Q11", "Gamma12" and their like.
    entries: dict[str, Entries] | None = field(default=None, kw_only=True)


@dataclass
class Correlation:
    """That of the time scales at some steps, with its 95% interval."""

    steps: Array
    measured: Array
    low: Array
    high: Array
    predicted: Array


@dataclass
class Cloud:
    """The replicas' last rescaled errors, with their covariance in the limit and at this n."""

    errors: Array
    limit: Array
    predicted: Array


@dataclass
class Paths:
    """Some replicas' errors over Proposition 1's rate, and their bound in the limit."""

    scaled: Array
    size: float


@dataclass(kw_only=True)
class Drawings:
    coordinates: list[str] = field(default_factory=list)
    matrices: Matrices | None = None
    estimation: EstimationTrace | None = None
    iterate: Cloud | None = None
    average: Cloud | None = None
    paths: dict[str, Paths] = field(default_factory=dict)
    correlation: Correlation | None = None
    solution_known: bool = True
    # How many of `coordinates` are θ's, if some of the matrices' were set apart.
    theta_dim: int | None = None
    # Of the blocks after μ, even where there is no model.
    further_names: list[str] | None = None

    @property
    def blocks(self) -> Blocks:
        """Those of `coordinates`."""
        assert self.matrices
        size = self.theta_dim or self.matrices.theta_dim
        return Blocks.stored(len(self.coordinates), size, self.matrices.further)

    @property
    def clouds(self) -> dict[str, Cloud]:
        """Those that were measured, under their theorem's key."""
        both = zip(Quantity, (self.iterate, self.average))
        return {quantity.key: cloud for quantity, cloud in both if cloud}
