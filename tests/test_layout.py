import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From the bottom up.
LAYERS = ["theory", "jit", "storage", "core", "estimation", "run", "files", "tabular", "gym"]
LAYERS += [
    "lanes",
    "features",
    "policies",
    "sampling",
    "exact",
    "predicting",
    "agent",
    "algorithms",
    "training",
]
LAYERS += ["targets", "check", "verification", "sweeping", "reopen", "report", "cli"]
SOURCES = [*ROOT.glob("ttsa_rl/**/*.py"), *ROOT.glob("envs/**/*.py")]


def imported(place):
    paths = place.rglob("*.py") if place.is_dir() else [place.with_suffix(".py")]
    texts = (path.read_text(encoding="utf-8") for path in paths)
    return {
        name for text in texts for name in re.findall(r"^\s*(?:from|import) ([\w.]+)", text, re.M)
    }


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_down(layer):
    used = {name.split(".")[1] for name in imported(ROOT / "ttsa_rl" / layer) if "ttsa_rl." in name}
    assert not used & {*LAYERS[LAYERS.index(layer) + 1 :]}


def test_every_folder_is_a_layer_of_at_most_20_files():
    folders = Counter(path.parent.name for path in ROOT.glob("ttsa_rl/*/*.py"))
    assert {*folders} <= {*LAYERS} and max(folders.values()) <= 20


def test_no_import_circle_not_even_for_annotations():
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("ttsa_rl/*/*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom):
                graph[name] |= {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
    assert len([*TopologicalSorter(graph).static_order()]) > len(paths)


def test_the_edges_stay_independent():
    assert not [name for name in imported(ROOT / "envs") if name.startswith("ttsa_rl")]
    assert not [name for name in imported(ROOT / "experiments") if name.startswith("ttsa_rl.")]
    assert not [name for name in imported(ROOT / "ttsa_rl/core") if name.startswith("gymnasium")]


@pytest.mark.parametrize("layer", [layer for layer in LAYERS if layer != "jit"])
def test_only_jit_touches_numba(layer):
    assert not [name for name in imported(ROOT / "ttsa_rl" / layer) if name.startswith("numba")]


def test_reaches_into_private_members_are_few_and_give_their_reason():
    """ruff refuses any that is not marked."""
    texts = (path.read_text(encoding="utf-8") for path in SOURCES)
    reasons = [reason for text in texts for reason in re.findall(r"noqa: SLF001(.*)", text)]
    assert 0 < len(reasons) <= 15 and all(reason.startswith(" - ") for reason in reasons)


def test_few_annotations_say_any():
    nodes = [node for path in SOURCES for node in ast.walk(ast.parse(path.read_bytes()))]
    found = [getattr(node, field, None) for node in nodes for field in ("annotation", "returns")]
    vague = [bool(re.search(r"\bAny\b", ast.unparse(each))) for each in found if each]
    assert 0 < sum(vague) <= 0.1 * len(vague)
