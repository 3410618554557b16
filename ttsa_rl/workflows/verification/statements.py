"""The results that get a verdict each, in words for a reader who has not seen the paper."""

from typing import NamedTuple


class Statement(NamedTuple):
    title: str
    asks: str


FINITE_N = "finite_n"
# Every verification has a verdict on these. It has the others only where they stand in.
ALWAYS = ("theorem1", "theorem2", "proposition1", FINITE_N)
PARTS = {
    "rates": "Is each error of the size that it should be, and falling as fast?",
    "shape": "Are the errors normal, with the theorem's covariance in each block?",
    "decoupling": "Are the time scales' errors independent yet? That comes by far the latest.",
}
STATEMENTS = {
    "steady_state": Statement(
        "Steady state",
        "Do constant steps leave the covariance and the bias of first-order theory?",
    ),
    "one_time_scale": Statement(
        "One time scale",
        "Do the iterates miss by about the square root of their step, as one recursion does?",
    ),
    "theorem1": Statement(
        "Theorem 1",
        "Does each block miss by about the square root of its own step, independently?",
    ),
    "theorem2": Statement(
        "Theorem 2", "Do their averages miss by about 1/√n, the least that the samples allow?"
    ),
    "proposition1": Statement(
        "Proposition 1", "Does every single run stay within reach of its usual error?"
    ),
    FINITE_N: Statement(
        "At this n", "Are the errors those that the rule's linear model predicts after n steps?"
    ),
}
