import re
from pathlib import Path

import pytest

import ttsa_rl

ROOT = Path(__file__).parents[1]
LAYERS = ["theory", "core", "estimation", "mdp", "agents", "verification", "report", "cli"]


def imported(folder):
    texts = (path.read_text(encoding="utf-8") for path in folder.rglob("*.py"))
    return {
        name for text in texts for name in re.findall(r"^\s*(?:from|import) ([\w.]+)", text, re.M)
    }


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_down(layer):
    above = tuple(f"ttsa_rl.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
    assert not [name for name in imported(ROOT / "ttsa_rl" / layer) if name.startswith(above)]


def test_the_edges_stay_independent():
    assert not [name for name in imported(ROOT / "envs") if name.startswith("ttsa_rl")]
    assert not [name for name in imported(ROOT / "experiments") if name.startswith("ttsa_rl.")]
    assert not [name for name in imported(ROOT / "ttsa_rl/core") if name.startswith("gymnasium")]


def test_every_public_name_loads_and_is_documented():
    assert sorted(ttsa_rl.__all__) == sorted(" ".join(ttsa_rl._HOMES.values()).split())
    assert all(getattr(ttsa_rl, name).__doc__ for name in ttsa_rl.__all__)
