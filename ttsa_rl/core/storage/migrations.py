"""From each older format to the next. They work on a folder's content, by its keys on disk.

The rows named here are those of their formats, and must not follow the code as it changes.
"""

from typing import Any

import numpy as np

from ttsa_rl._inputs import Array


def _to_format_2(content: dict[str, Any]) -> None:
    """Format 2 adds what measures the average's bias. Older runs begin to gather it on loading."""
    if isinstance(result := content.get("result"), dict) and result.get("intervals"):
        result["intervals"]["bias"] = np.zeros_like(result["intervals"]["estimate"])
    for verification in filter(None, (content.get("draft"), result)):
        if "solution_known" in content:
            verification["_details"]["solution_known"] = content["solution_known"]
    for found in [each for _, each in result] if isinstance(result, list) else [result]:
        if found and found.get("checks"):
            found["_each"] = _each_verdict(found)
    # Agents did not search, and saw every Box through tiles.
    no_search = {"restart_every": 0, "curiosity": 0}
    if content.get("environment"):
        content["settings"] |= no_search
    if not (run := content.get("run")):
        return
    run["assumed"] = [no_search, {"features": "tiles"}]
    state, replicas = run["state"], run["replicas"]
    run |= {"twin_since": run["steps"], "twin_gaps": []}
    if run["options"]["estimate"] or "matrices" in state:
        state |= {f"twin_{k}": state[k] for k in ("z", "moment", "visits", "work", "failure")}
        state["twin_weight"] = np.zeros((replicas, 3))
    if "matrices" not in state:
        return
    expansion_point = state["scratch"][:, 0]

    def grown(matrices: Array, vectors: Array, counts: Array) -> list[Array]:
        vectors = _padded(vectors, 6)
        vectors[:, 6] = expansion_point
        return [_padded(matrices, 1), vectors, _padded(counts, 3)]

    tally = "matrices", "vectors", "counts"
    run["epochs"] = [grown(*epoch) for epoch in run["epochs"]]
    state |= dict(zip(tally, grown(*(state[key] for key in tally))))
    state["scratch"] = scratch = _padded(state["scratch"], 2)
    # Row 2 held twice the perturbation. Row 9 is the second probe, and row 10 the rarity.
    scratch[:, 2], scratch[:, 9], scratch[:, 10] = scratch[:, 2] / 2, expansion_point, 1
    state["shadows"] = state["shadows"][:, [0, 1, 0, 0]]
    state["cursor"], state["weight"] = _padded(state["cursor"], 2), np.zeros((replicas, 3))


def _each_verdict(found: dict[str, Any]) -> dict[str, list[str]]:
    """Format 1 had one verdict, which stands for any result whose checks do not all pass."""
    each = {}
    for title in ("Theorem 1", "Theorem 2", "Proposition 1"):
        own = [check for check in found["checks"] if check["theorem"] == title]
        inside = [c["tolerance"][0] <= c["low"] and c["high"] <= c["tolerance"][1] for c in own]
        verdict = ["agrees", ""] if own and all(inside) else [found["verdict"], found["reason"]]
        each[title.lower().replace(" ", "")] = verdict
    return each | {"finite_n": ["inconclusive", "It was not measured."]}


def _to_format_3(content: dict[str, Any]) -> None:
    """Format 3 keeps the extent that features cover. Before, any finite bounds were that extent."""
    if environment := content.get("environment"):
        environment["trusts_bounds"] = True
    # These names were still free for a user's own class.
    later = "Sarsa", "ExpectedSarsa", "DoubleQLearning", "MonteCarlo", "Reinforce"
    if content.get("algorithm") in later:
        content["users_class"] = True


def _to_format_4(content: dict[str, Any]) -> None:
    """From format 4, `per_visit` is also for a function. Before, that kept the run's clock."""
    run, names = content.get("run") or {}, ["theta_steps", "mu_steps"]
    functions = [name in content.get("arguments_not_stored", ()) for name in names]
    if run:
        names = names[: 1 + (run["state"]["z"].shape[1] > run["theta_dim"])]
        functions = [run["step_settings"][name] == "a function" for name in names]
    if not any(functions):
        return
    meant = False if all(functions) else "unless a function"
    for holder in content.get("arguments"), content.get("settings"), run.get("step_settings"):
        if holder and holder.get("per_visit"):
            holder["per_visit"] = meant
    for name in {"visits", "twin_visits"} & set(run["state"] if run and not meant else ()):
        run["state"][name] = run["state"][name][:, :0]


def _padded(array: Array, rows: int) -> Array:
    """With more rows of zeros for each replica."""
    return np.pad(array, [(0, 0), (0, rows), *[(0, 0)] * (array.ndim - 2)])


# The first takes format 1 to 2, and so on.
MIGRATIONS = [_to_format_2, _to_format_3, _to_format_4]
