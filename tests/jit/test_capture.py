"""The rule that is compiled is the one that is loaded."""

import importlib
import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

import ttsa_rl
from ttsa_rl import Run, RunWarning
from ttsa_rl.jit import cache
from ttsa_rl.jit.capture import Capture

pytestmark = pytest.mark.filterwarnings("error::ttsa_rl.RunWarning")

CELL = """
import enum, typing, numpy as np, ttsa_rl
{}
class Mine(ttsa_rl.Problem):
    theta0, theta_steps = 0.0, 0.5
    own = OWN if "OWN" in globals() else None
    def update(self, theta, mu, sample):
        return {} - theta, None
"""
RECORD = "class C(typing.NamedTuple):\n    {}: float\n    {}: float = {}\n"
ENUM = "class C(enum.Enum):\n    A = 1\n    B = {}\n"
# How the rule reads its goal, and definitions under which that is 2 and then 7.
EDITS = {
    "an Enum": ("C.B.value", ENUM.format(2), ENUM.format(7)),
    "its member": ("self.own.value", *(ENUM.format(b) + "OWN = C.B" for b in (2, 7))),
    "a default": ("C(0.0).b", RECORD.format("a", "b", 2.0), RECORD.format("a", "b", 7.0)),
    "a constant's fields": ("K.a", *(RECORD.format(*k, 0) + "K = C(2., 7.)" for k in ("ab", "ba"))),
    "an attribute's": (
        "self.own.a",
        *(RECORD.format(*k, 0) + "OWN = C(2., 7.)" for k in ("ab", "ba")),
    ),
    "an array as default": ("f()", *(f"def f(x=np.array([{b}.])): return x[0]" for b in (2, 7))),
}


def defined(head, goal):
    exec(CELL.format(head, goal), scope := {"__name__": "__main__"})
    return scope["Mine"]()


@pytest.mark.parametrize("edit", EDITS)
def test_the_fingerprint_follows_an_edit_and_nothing_else(edit):
    goal, before, after = EDITS[edit]
    first, again, edited = (Capture(defined(h, goal), ["update"]) for h in (before, before, after))
    assert first.fingerprint == again.fingerprint != edited.fingerprint and first.cacheable


@pytest.mark.parametrize("edit", ["an Enum", "an attribute's"])
def test_a_cell_that_is_run_again(edit):
    goal, before, after = EDITS[edit]
    found = [Run(defined(head, goal)).advance(100).theta[0, 0] for head in (before, before, after)]
    assert found == pytest.approx([2, 2, 7])


def test_what_cannot_be_fingerprinted_is_not_kept():
    problem = defined("K = np.array([(2.0,)], dtype=[('a', float)])", "K[0]['a']")
    before = Capture(problem, ["update"])
    problem.update.__globals__["K"][0] = 7
    assert not before.cacheable and before.fingerprint != Capture(problem, ["update"]).fingerprint


def test_another_processor_has_its_own_entries(monkeypatch):
    here = cache.entry_name("rule")
    monkeypatch.setattr(cache, "processor", lambda: "another")
    monkeypatch.setattr(cache, "_installation", cache._installation.__wrapped__)  # noqa: SLF001
    assert cache.entry_name("rule") != here


FAMILY = """import ttsa_rl
def family(bonus):
    class Mine(ttsa_rl.Problem):
        theta0, theta_steps = 0.0, 0.5
        def update(self, theta, mu, sample):
            return 1 - theta, None
    class Mine(Mine):
        def update(self, theta, mu, sample):
# A comment in the margin.
            return super().update(theta, mu, sample)[0] + bonus, None
    class Mine(Mine):
        def update(self, theta, mu, sample):
            return super().update(theta, mu, sample)[0] + 10, None
    return Mine()
"""


def test_super_is_compiled_as_it_was_loaded(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    problems = {}
    for name, later in ("moved", "\n\n" + FAMILY), ("edited", FAMILY.replace("10", "5000")):
        (tmp_path / f"{name}.py").write_text(FAMILY)
        importlib.invalidate_caches()
        problems[name] = importlib.import_module(name).family(100.0)
        (tmp_path / f"{name}.py").write_text(later)
    with pytest.warns(RunWarning, match="edited after it was loaded"):
        assert Run(problems["edited"]).advance(100).theta[0, 0] == pytest.approx(111)
    assert Run(problems["moved"]).advance(100).theta[0, 0] == pytest.approx(111)


class Overrun(ttsa_rl.Problem):
    theta0, table = 0.0, np.ones((2, 2))

    def sample(self, rng):
        return 4 if rng.random() < 0.01 else 3

    def update(self, theta, mu, i):
        return self.table.flat[i] - theta, None


@pytest.mark.oldest
def test_flat_is_checked_too():
    with pytest.raises(IndexError):
        Run(Overrun()).advance(5000)
    assert Run(Overrun(table=np.ones((5, 1)), theta_steps=0.5)).advance(100).theta[0, 0] == 1


class Place(NamedTuple):
    state: int
    odd: bool


class Nested(ttsa_rl.Problem):
    """θ adds up the rewards, and μ the trace's last entry."""

    theta0, mu0, theta_steps, mu_steps = 0.0, 0.0, 1.0, 1.0
    sample0 = Place(0, False), np.zeros((1, 3)), np.array([0, 1]), 0
    rewards = np.array([1.0, 10.0, 100.0])

    def sample(self, rng, previous):
        place, trace, pair, half = previous
        trace[0, place.state] += self.rewards[pair[0]]
        return Place((place.state + 1) % 3, not place.odd), trace, 1 - pair, half + 0.5

    def update(self, theta, mu, sample):
        return self.rewards[sample[0].state] + sample[3], sample[1][0, 2]


class Whole(ttsa_rl.Problem):
    theta0, theta_steps, sample0 = 0.0, 1.0, (0, 0)

    def sample(self, rng, previous):
        return previous + 0.5

    def update(self, theta, mu, sample):
        return sample[0], None


@pytest.mark.slow
@pytest.mark.oldest
def test_a_markov_sample_comes_back_as_it_was_returned():
    run = Run(Nested()).advance(6)
    assert (run.theta[0, 0], run.mu[0, 0]) == (222 + 10.5, 1 + 1 + 1 + 11)
    assert Run(Whole()).advance(3).theta[0, 0] == 3


BROKEN_NUMBA = """
import numba, ttsa_rl.jit.native
numba.njit(lambda x: x)(1)
del numba.core.typing.templates.infer_getattr
import sys
for name in [name for name in sys.modules if name.startswith("ttsa_rl")]:
    del sys.modules[name]
"""


@pytest.mark.parametrize(
    ("prelude", "settings", "said"),
    [("", {"NUMBA_DISABLE_JIT": "1"}, ""), (BROKEN_NUMBA, {}, 'pip install "numba==')],
)
def test_without_the_compiler_it_interprets(prelude, settings, said, tmp_path):
    code = (
        prelude + "import ttsa_rl; print(ttsa_rl.ActorCritic('ttsa/Garnet-v0').learn(50).value(0))"
    )
    env = os.environ | settings | {"TTSA_RL_CACHE": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert said in done.stderr and bool(said) == bool(done.stderr)
    compiled = ttsa_rl.ActorCritic("ttsa/Garnet-v0").learn(50).value(0)
    assert float(done.stdout) == pytest.approx(compiled, rel=1e-9)
