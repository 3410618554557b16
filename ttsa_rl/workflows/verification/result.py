"""What a verification found."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ttsa_rl._display import Displayable, Summary, jsonable
from ttsa_rl.theory.blocks import SYMBOLS, symbol_of
from ttsa_rl.theory.inference import TAIL, TAIL_AT_EACH_LOOK
from ttsa_rl.workflows.targets.reference import Reference
from ttsa_rl.workflows.verification.advice import Advice, Adviser, duration
from ttsa_rl.workflows.verification.checks import Check
from ttsa_rl.workflows.verification.claims import THEOREM_1
from ttsa_rl.workflows.verification.drawings import Drawings
from ttsa_rl.workflows.verification.limits import Quantity
from ttsa_rl.workflows.verification.statements import ALWAYS, FINITE_N, STATEMENTS, Statement
from ttsa_rl.workflows.verification.verdict import NOT_YET, Verdict, parts_of

# Under each theorem's key and each block's.
Figures = dict[str, dict[str, float | None]]


@dataclass(repr=False)
class Verification(Displayable):
    """What `verify` returns: the verdict on a problem, with the evidence.

    Attributes:
        name, settings, steps, replicas: What ran.
        verdict: "agrees", "not-yet-asymptotic", "inconclusive", "disagrees" or "assumptions-fail".
        reason: Why, and what to do next.
        checks: Every comparison, with its interval.
        steps_needed: For "not-yet-asymptotic", roughly the run length that would agree.
        advice: If a larger run would decide the verdict: its "steps" and "replicas", and roughly
            its "seconds" on two cores. Otherwise None.
        diverged: The number of replicas that diverged. The figures are of the others.
        notes: What a reader should know.
        curves: `curves["theorem1"]["theta"]` and its like hold mean square errors at
            `curves["steps"]`: "measured", "standard_error", "variance", "predicted" and "limit".
            "holds" is True where "predicted" can be trusted.
        reference: What errors are "measured_from", and the largest "gap" between that and the
            "target": "optimal", "policy" or "array". "met" is None unless a target was given and
            could be checked. "note" says it all in words.
        steady_state: For constant steps, the "bias" and the "covariance" over (θ, μ), each
            "predicted" and "measured". The bias also has the "standard_error" of its measurement,
            and a "prediction_error", which is 0 unless that was simulated. Otherwise None.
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
    _drawings: Drawings = field(default_factory=Drawings)
    reference: Reference | None = field(default=None, kw_only=True)
    steady_state: dict[str, dict[str, Any]] | None = field(default=None, kw_only=True)
    advice: Advice | None = field(default=None, kw_only=True)
    # The time spent stepping, which no verdict or reason depends on.
    _seconds: float | None = field(default=None, kw_only=True, compare=False)
    # A verdict and its reason, for each result that has its own.
    _each: dict[str, tuple[str, str]] | None = field(default=None, kw_only=True)

    @property
    def verdicts(self) -> dict[str, str]:
        """A verdict for each of "theorem1", "theorem2", "proposition1" and "finite_n".

        The last is whether the run matches what is predicted at its own number of steps.
        Constant steps add "steady_state", and equal exponents "one_time_scale".
        """
        return {key: word for key, (word, _) in verdicts_of(self).items()}

    @property
    def theorem1_parts(self) -> dict[str, str | None]:
        """A verdict for each of Theorem 1's "rates", "shape" and "decoupling".

        They are the errors' sizes and slopes; their covariances and normality; and the
        independence of the time scales, which is None unless two have an error to correlate.
        """
        own = [check for check in self.checks if check.theorem == THEOREM_1.title]
        return parts_of(self.verdicts[THEOREM_1.key], own, self.replicas)

    @property
    def ratios(self) -> Figures:
        """The measured mean square error over the limit's, or None where that is undefined.

        It is under a theorem's key and a block's name, as in `ratios["theorem1"]["mu"]`.
        """
        return at_the_end(self, lambda curve: curve["measured"] / curve["limit"], "limit")

    @property
    def bias_shares(self) -> Figures:
        """The part of each mean square error that is squared bias, not variance.

        It is None where the solution is unknown, since errors are then from the replicas' mean.
        """
        if not self._drawings.solution_known:
            return {quantity.key: dict.fromkeys(names_of(self)) for quantity in Quantity}
        return at_the_end(self, lambda c: max(1 - c["variance"] / c["measured"], 0), "measured")

    @property
    def estimation_error(self) -> dict[str, float | None]:
        """The relative Frobenius errors of an estimated Q and Γ, if the exact ones are known."""
        trace = self._drawings.estimation
        if not (trace and trace.exact):
            return {"Q": None, "Gamma": None}
        return {"Q": float(trace.Q["all"][-1]), "Gamma": float(trace.Gamma["all"][-1])}

    def to_dict(self) -> dict[str, Any]:
        """The result in plain lists and numbers.

        Returns:
            What `ttsa-rl verify --json` prints.
        """
        names = "name verdict verdicts reason ratios bias_shares estimation_error steps replicas"
        names += " diverged steps_needed settings notes reference steady_state"
        names += " theorem1_parts advice"
        checks = [asdict(check) | {"status": check.status} for check in self.checks]
        return jsonable({name: getattr(self, name) for name in names.split()} | {"checks": checks})

    def _summary(self) -> Summary:
        def shown(value: float | None) -> str:
            return "-" if value is None else f"{value:.2f}" if abs(value) < 1e3 else f"{value:.1e}"

        rows, previous = [], ""
        for c in self.checks:
            low, high = c.tolerance
            band = f"{shown(low)} to {shown(high)}" if low else f"≤ {shown(high)}"
            measured = f"{shown(c.measured)} [{shown(c.low)}, {shown(c.high)}]"
            source = c.theorem.replace("Theorem", "Thm").replace("Proposition", "Prop")
            source = source.replace(" state", "").replace(" time", "")
            first = "" if source == previous else source
            rows.append([first, c.name, measured, shown(c.predicted), band, c.status])
            previous = source
        tail = TAIL_AT_EACH_LOOK if "looks" in self.settings else TAIL
        heading = f"measured [{100 - 200 * tail:g}%]"
        header = ["", "claim", heading, "at this n", "tolerance", ""] if rows else []
        shares = ", ".join(
            f"{symbol_of(block)} {quantity.noun} {share:.0%}"
            for quantity in Quantity
            for block, share in self.bias_shares[quantity.key].items()
            if share is not None
        )
        bias = [f"Squared bias, as a share of the error: {shares}."] if shares else []
        each = "; ".join(f"{own.title}: {word}" for own, word, _ in verdicts_shown(self)) + "."
        if parts := parts_shown(self):
            each += f" Theorem 1's {'; '.join(f'{k}: {word}' for k, word in parts.items())}."
        notes = [self.reason, *[each] * bool(self.checks), *bias, *self.notes]
        return Summary(f"{self.name}: {self.verdict}", header, rows, notes + self._work())

    def _work(self) -> list[str]:
        """The advice has a typical rule's time. This run's pace corrects that, if need be."""
        words, advice = f"It ran {self.replicas:,} replicas of {self.steps:,} steps.", self.advice
        if advice and self._seconds and self._seconds > 0.5:
            more = advice["steps"] * advice["replicas"] / (self.steps * self.replicas)
            if not 0.5 < self._seconds * more / advice["seconds"] < 2:
                words += f" At its pace, the advice would take {duration(self._seconds * more)}."
        return [words] * bool(self.checks)


def parts_shown(result: Verification) -> dict[str, str]:
    checked = any(check.theorem == THEOREM_1.title for check in result.checks)
    return {part: word for part, word in result.theorem1_parts.items() if word and checked}


def advised(result: Verification, found: Verdict, adviser: Adviser) -> Verification:
    """With that verdict, and with advice if it has a lack."""
    advice, words = adviser.advice(found.lack) if found.lack else (None, "")
    needed = None
    if found.lack and found.word == NOT_YET:
        needed = float(advice["steps"] if advice else "inf")
    reason = f"{found.reason} {words}".strip()
    return replace(result, verdict=found.word, reason=reason, advice=advice, steps_needed=needed)


def names_of(result: Verification) -> list[str]:
    """Of its blocks."""
    return [*SYMBOLS, *(drawings_of(result).further_names or [])]


def at_the_end(result: Verification, figure: Callable[..., float], divisor: str) -> Figures:
    """A figure of each curve's last point, or None where the curve `divisor` is not positive."""

    def last(theorem: str, block: str) -> float | None:
        curve = {k: v[-1] for k, v in result.curves.get(theorem, {}).get(block, {}).items()}
        return float(figure(curve)) if curve.get(divisor, 0) > 0 else None

    return {
        own.key: {block: last(own.key, block) for block in names_of(result)} for own in Quantity
    }


def verdicts_of(result: Verification) -> dict[str, tuple[str, str]]:
    """Each result's verdict, with its reason."""
    each = result._each  # noqa: SLF001 - for the report, and no part of the API.
    return each or dict.fromkeys(ALWAYS, (result.verdict, result.reason))


def verdicts_shown(result: Verification) -> list[tuple[Statement, str, str]]:
    """Where a classical result stands in, those of the paper that were not checked are left out."""
    each, checked = verdicts_of(result), {check.theorem for check in result.checks}
    return [
        (STATEMENTS[key], *own)
        for key, own in each.items()
        if len(each) == len(ALWAYS) or key == FINITE_N or STATEMENTS[key].title in checked
    ]


def limit_title(result: Verification, theorem: str) -> str:
    """Of the result that gives the iterates or the averages their limit, with which they are."""
    if theorem == Quantity.AVERAGE.key:
        return "Averages" if "steady_state" in result.verdicts else "Theorem 2: averages"
    return f"{STATEMENTS[next(iter(result.verdicts))].title}: iterates"


def drawings_of(result: Verification) -> Drawings:
    return result._drawings  # noqa: SLF001 - for figures, and no part of the API.
