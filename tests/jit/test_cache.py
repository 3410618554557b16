import re
import shutil
import tomllib
from pathlib import Path

import pytest

import ttsa_rl
from ttsa_rl.jit import cache, kernel


@pytest.mark.parametrize("edited", ["mdp/tabular/chain.py", "theory/blocks.py", "_inputs.py"])
def test_an_edit_to_any_file_of_the_package_changes_the_key(edited, tmp_path, monkeypatch):
    key = cache._installation.__wrapped__  # noqa: SLF001
    before, package = key(), Path(ttsa_rl.__file__).parent
    copied = shutil.copytree(package, tmp_path / "ttsa_rl")
    monkeypatch.setattr(ttsa_rl, "__file__", str(copied / "__init__.py"))
    assert key() == before
    with (copied / edited).open("a") as file:
        file.write("CONSTANT = 1\n")
    assert key() != before


def test_numba_is_capped_at_the_newest_version_tested():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    (needed,) = (own for own in project["project"]["dependencies"] if own.startswith("numba"))
    major, minor = map(int, re.fullmatch(r".*,<(\d+)\.(\d+)", needed).groups())
    assert f"{major}.{minor - 1}" == kernel._NEWEST_TESTED  # noqa: SLF001
