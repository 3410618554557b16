"""A terminal state's own reward, which some books pay and others do not."""

from collections.abc import Callable, Mapping

from ttsa_envs.labels import Label
from ttsa_envs.table import Outcome

Table = Mapping[Label, Mapping[Label, list[Outcome]]]
# By terminal state, and by action.
OwnRewards = Mapping[Label, Mapping[Label, float]]


def settled(P: Table, own: OwnRewards, pay: bool | None, warn: Callable[[str], None]) -> Table:
    """The table as `pay_terminal` asks for it. In `P`, episodes end on arrival."""
    if pay not in (None, True, False):
        raise ValueError(f"pay_terminal must be True or False, not {pay!r}.")
    owed = {s: rewards for s, rewards in own.items() if any(rewards.values())}
    if pay and not owed:
        warn("pay_terminal has no effect, since no state is terminal and has a reward of its own.")
    if pay is None and owed and (doubtful := _in_doubt(P, owed)):
        state = min(doubtful)
        warn(
            f"The terminal state {state!r} has a reward of its own, "
            f"{max(owed[state].values(), key=abs):g}, which is not paid, since an episode ends on "
            "arrival. To pay it, as Russell and Norvig do, give pay_terminal=True to read_mdp or "
            "to the arrays' environment, or add --env-kwargs pay_terminal=True to the command. "
            "pay_terminal=False leaves it unpaid, without this warning."
        )
    if not pay:
        return P
    # It takes a step of its own, so that it is discounted rightly at every discount.
    paying = {}
    for s, row in P.items():
        if s in owed:
            paying[s] = {a: [(1.0, s, owed[s][a], True)] if a in owed[s] else [] for a in row}
        else:
            paying[s] = {
                a: [(p, to, r, ends and to not in owed) for p, to, r, ends in outcomes]
                for a, outcomes in row.items()
            }
    return paying


def mean(outcomes: list[tuple[float, float]]) -> float:
    """Of (probability, reward). It is exact if the rewards are equal, so it can be compared."""
    first = outcomes[0][1]
    return first + sum(p * (r - first) for p, r in outcomes) / sum(p for p, _ in outcomes)


def _in_doubt(P: Table, owed: OwnRewards) -> set[Label]:
    """Not those whose reward only repeats what arriving pays, as a cost for every step does."""
    moves = [
        (s, a, to, r)
        for s, row in P.items()
        if s not in owed
        for a, outcomes in row.items()
        for _, to, r, _ in outcomes
    ]
    paid = {(s, r) for s, _, _, r in moves}
    # Where each state has a reward of its own, one that repeats does so by chance.
    by_state = len(paid) == len(dict(paid)) and len({r for _, r in paid}) > 1
    return {
        to
        for _, a, to, r in moves
        if to in owed and (by_state or r != owed[to].get(a, max(owed[to].values())))
    }
