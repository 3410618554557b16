"""What stands in for a model that is not known exactly."""

from ttsa_rl.core.estimation.estimate import Fit
from ttsa_rl.core.model import Model
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.core.spec import Spec
from ttsa_rl.core.storage.records import Estimation


def measured_from(spec: Spec, solution_known: bool) -> str:
    if not solution_known:
        return "the replicas' mean, which is near the rule's own fixed point"
    return "what solution() returns" if spec.traits.declared else "the rule's own fixed point"


def estimation_for(spec: Spec) -> Estimation:
    return Estimation(True, probe=None if spec.traits.repeatable else 0.1)


def model_of(recursion: Recursion, fit: Fit) -> Model:
    return Model(recursion.average(0), fit.active, fit.linearization, fit.slope_variance)
