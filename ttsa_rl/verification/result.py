"""What a verification found."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ttsa_rl._display import Displayable, Summary, jsonable
from ttsa_rl.theory.linearization import BLOCKS
from ttsa_rl.verification.checks import SYMBOLS, Check
from ttsa_rl.verification.target import THEOREMS


@dataclass(repr=False)
class Verification(Displayable):
    """The verdict on a problem, with the evidence.

    Attributes:
        verdict: "agrees", "not-yet-asymptotic", "inconclusive", "disagrees" or "assumptions-fail".
        reason: Why, and what to do next.
        checks: Every comparison, with its interval.
        steps_needed: For "not-yet-asymptotic", roughly the run length that would agree.
        diverged: The number of replicas that diverged. The figures are of the others.
        curves: `curves["theorem1"]["theta"]` and its like hold mean square errors at
            `curves["steps"]`: "measured", "standard_error", "variance", "predicted" and "limit".
    """

    name: str
    verdict: str
    reason: str
    settings: dict[str, str]
    steps: int = 0
    replicas: int = 0
    diverged: int = 0
    steps_needed: float | None = None
    checks: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    curves: dict[str, Any] = field(default_factory=dict)
    _details: dict[str, Any] = field(default_factory=dict)

    @property
    def ratios(self) -> dict[str, dict[str, float | None]]:
        """The measured mean square error over the limit's, or None where that is undefined."""
        return self._at_the_end(lambda curve: curve["measured"] / curve["limit"], "limit")

    @property
    def bias_shares(self) -> dict[str, dict[str, float | None]]:
        """The part of each mean square error that is squared bias, not variance."""
        return self._at_the_end(lambda c: max(1 - c["variance"] / c["measured"], 0), "measured")

    @property
    def estimation_error(self) -> dict[str, float | None]:
        """The relative Frobenius errors of an estimated Q and Γ, if the exact ones are known."""
        trace = self._details.get("estimation", {})
        return {
            k: float(trace[k]["all"][-1]) if trace.get("exact") else None for k in ("Q", "Gamma")
        }

    def to_dict(self) -> dict[str, Any]:
        """What `ttsa-rl verify --json` prints."""
        names = ("name", "verdict", "reason", "ratios", "bias_shares", "estimation_error", "steps")
        more = ("replicas", "diverged", "steps_needed", "settings", "notes")
        checks = [asdict(check) | {"status": check.status} for check in self.checks]
        return jsonable({name: getattr(self, name) for name in names + more} | {"checks": checks})

    @classmethod
    def _revived(cls, stored: dict[str, Any]) -> "Verification":
        checks = [Check(**c | {"tolerance": tuple(c["tolerance"])}) for c in stored["checks"]]
        return replace(cls(**stored), checks=checks)

    def _at_the_end(self, figure: Any, divisor: str) -> dict[str, dict[str, float | None]]:
        def last(theorem: str, block: str) -> float | None:
            curve = {k: v[-1] for k, v in self.curves.get(theorem, {}).get(block, {}).items()}
            return float(figure(curve)) if curve.get(divisor, 0) > 0 else None

        return {theorem: {block: last(theorem, block) for block in BLOCKS} for theorem in THEOREMS}

    def _summary(self) -> Summary:
        def shown(value: float | None) -> str:
            return "-" if value is None else f"{value:.2f}" if abs(value) < 1e3 else f"{value:.1e}"

        rows, previous = [], ""
        for c in self.checks:
            low, high = c.tolerance
            band = f"{shown(low)} to {shown(high)}" if low else f"≤ {shown(high)}"
            measured = f"{shown(c.measured)} [{shown(c.low)}, {shown(c.high)}]"
            source = c.theorem.replace("Theorem", "Thm").replace("Proposition", "Prop")
            rows.append(
                [
                    source * (source != previous),
                    c.name,
                    measured,
                    shown(c.predicted),
                    band,
                    c.status,
                ]
            )
            previous = source
        header = ["", "claim", "measured [90%]", "at this n", "tolerance", ""] * bool(rows)
        shares = [
            f"{SYMBOLS[block]} {kind} {share:.0%}"
            for kind, by_block in zip(("iterate", "average"), self.bias_shares.values())
            for block, share in by_block.items()
            if share is not None
        ]
        bias = [f"Squared bias, as a share of the error: {', '.join(shares)}."] * bool(shares)
        return Summary(
            f"{self.name}: {self.verdict}", header, rows, [self.reason, *bias, *self.notes]
        )
