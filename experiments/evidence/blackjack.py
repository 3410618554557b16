"""The Blackjack policy that the gallery learns, against the book's and the exact action values."""

from functools import cache
from itertools import product

from experiments.common import publish

CARDS = {card: (4 if card == 10 else 1) / 13 for card in range(1, 11)}
# Figure 5.2: for each dealer's card from the ace, the lowest sum on which to stick.
BOOK = {1: [19, 18, 18, 18, 18, 18, 18, 18, 19, 19], 0: [17, 13, 13, 12, 12, 12, 17, 17, 17, 17]}


def drawn(total, ace, card):
    """`ace` is whether one counts 11."""
    total, aces = total + card + 10 * (card == 1), ace + (card == 1)
    while total > 21 and aces:
        total, aces = total - 10, aces - 1
    return total, aces


@cache
def against(own, total, ace):
    """The return of sticking on `own`, while the dealer draws on from `total`."""
    if total >= 17:
        return 1 if total > 21 else (own > total) - (own < total)
    return sum(p * against(own, *drawn(total, ace, card)) for card, p in CARDS.items())


@cache
def exact(total, shown, ace):
    """The values of sticking and of hitting. A natural always sticks, so it changes no choice."""
    after = ((p, *drawn(total, ace, card)) for card, p in CARDS.items())
    hit = sum(p * (max(exact(own, shown, soft)) if own <= 21 else -1) for p, own, soft in after)
    return against(total, *drawn(0, 0, shown)), hit


def differences(policy):
    for total, shown, ace in product(range(12, 22), range(1, 11), (0, 1)):
        if policy((total, shown, ace)) != (total < BOOK[ace][shown - 1]):
            stick, hit = exact(total, shown, ace)
            yield f"{total}{' with an ace' * ace} against {shown} ({abs(stick - hit):.3f})"


def best(state):
    stick, hit = exact(*state)
    return hit > stick


if __name__ == "__main__":
    from experiments.gallery.sutton_barto_5_2 import agent

    policies = {"by dynamic programming": best, "learnt": agent.predict}
    rows = ([name, "; ".join(differences(own)) or "nowhere"] for name, own in policies.items())
    header = ["policy", "where it differs from the book's (and the exact gap between the actions)"]
    publish("blackjack", header, rows)
