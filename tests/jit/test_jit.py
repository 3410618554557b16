import math
import os
import subprocess
import sys
from collections import namedtuple

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ttsa_rl
from support import Scalar
from ttsa_rl import Run
from ttsa_rl.core.program import Shard
from ttsa_rl.core.run import recursion_of
from ttsa_rl.core.stepping.streams import new_streams, uniform
from ttsa_rl.jit.elementary import exp_of_negative, log_of_positive
from ttsa_rl.jit.kernel import Mode

compiled_exp = numba.njit(lambda x: exp_of_negative(x))
compiled_log = numba.njit(lambda x: log_of_positive(x))


@given(st.floats(-99.9, 0))
def test_exp(x):
    assert compiled_exp(x) == pytest.approx(math.exp(x), rel=1e-15, abs=0)
    assert exp_of_negative(x) == pytest.approx(math.exp(x), rel=1e-15, abs=0)


@given(st.floats(1, 1e4))
def test_log(x):
    assert compiled_log(x) == pytest.approx(math.log(x), rel=1e-15, abs=0)


def test_the_inlined_generator_is_numpys():
    stream, draw = new_streams(5, 1)[0], numba.njit(lambda stream: uniform(stream))
    rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(5, spawn_key=(0,))))
    assert [draw(stream) for _ in range(50)] == rng.random(50).tolist()


class WithDict(Scalar):
    table = {"pull": 2.0}

    def update(self, theta, mu, sample):
        pull = self.table["pull"]
        return pull * (1 - theta) + (mu - 1) + sample[0], 1 - mu + sample[1]


def test_what_cannot_compile_runs_interpreted_with_one_warning():
    with pytest.warns(ttsa_rl.RunWarning, match=r"test_jit.py:\d+ `pull = self.table") as caught:
        slow = Run(WithDict(), replicas=2).advance(100).advance(100)
    assert len(caught) == 1
    assert np.allclose(slow.theta_average, Run(Scalar(), replicas=2).advance(200).theta_average)


class IntegerPower(Scalar):
    base = 2

    def update(self, theta, mu, sample):
        return self.base**-1 - theta, -mu


def test_a_rule_that_compiles_to_other_numbers_is_interpreted():
    with pytest.warns(ttsa_rl.RunWarning, match="other numbers"):
        assert Run(IntegerPower()).advance(300).theta[0, 0] == pytest.approx(0.5)


class GlobalNoise(Scalar):
    def sample(self, rng):
        return np.random.normal(), 0.0


def test_global_randomness_is_named():
    with pytest.warns(ttsa_rl.RunWarning, match="global random generator"):
        Run(GlobalNoise()).advance(2)


def test_a_changed_attribute_takes_effect():
    run = Run(Scalar(pull=2.0), theta_steps=0.1).advance(10)
    run.problem.pull = -50.0
    with pytest.raises(ttsa_rl.DivergenceError):
        run.advance(100)


class Clipped(Scalar):
    def update(self, theta, mu, sample):
        return np.clip(5 - theta, -1, 1), np.clip(-5 - mu, -0.5, 1)


@pytest.mark.filterwarnings("error")
def test_clipping_a_number_compiles():
    run = Run(Clipped(), theta_steps=1, mu_steps=1).advance(2)
    assert (run.theta[0, 0], run.mu[0, 0]) == (2, -1)


class Swap(ttsa_rl.Problem):
    theta0, mu0 = [1.0], [10.0]

    def update(self, theta, mu, sample):
        return mu, theta


def test_both_blocks_see_the_old_iterates():
    run = Run(Swap(), theta_steps=1, mu_steps=1).advance(1)
    assert (run.theta[0, 0], run.mu[0, 0]) == (11, 11)


SCRIPT = """
import helper, ttsa_rl
from ttsa_rl.core.run import recursion_of

class Mine(ttsa_rl.Problem):
    theta0 = 0.0
    def update(self, theta, mu, sample):
        return helper.target() - theta, None

run = ttsa_rl.Run(Mine(), theta_steps=1).advance(1)
print(run.theta[0, 0], bool(recursion_of(run).compiled().kernel._loop.stats.cache_hits))
"""


@pytest.mark.slow
def test_the_cache_is_used_and_never_stale(tmp_path):
    def run(target, cache):
        (tmp_path / "helper.py").write_text(f"def target():\n    return {target}\n")
        env = os.environ | {"TTSA_RL_CACHE": str(cache)}
        line = [sys.executable, "-B", "-W", "error", "-c", SCRIPT]
        return subprocess.check_output(line, cwd=tmp_path, env=env, text=True).split()

    assert run(1.0, tmp_path / "cache") == ["1.0", "False"]
    assert run(1.0, tmp_path / "cache") == ["1.0", "True"]
    assert run(7.0, tmp_path / "cache") == ["7.0", "False"]
    # Under a file, so that not even root can write there.
    assert run(7.0, tmp_path / "helper.py" / "cache") == ["7.0", "False"]


@pytest.mark.slow
def test_a_cache_heals_and_is_found_wherever_numba_would_look(tmp_path):
    def hit(numbas):
        env = os.environ | {"TTSA_RL_CACHE": str(tmp_path / "ours")}
        env["NUMBA_CACHE_DIR"] = str(tmp_path / numbas)
        line = [sys.executable, "-B", "-c", SCRIPT]
        return subprocess.check_output(line, cwd=tmp_path, env=env, text=True).split()[1] == "True"

    (tmp_path / "helper.py").write_text("def target():\n    return 1.0\n")
    # numba turns to another folder in just this way when ours is read-only.
    assert not hit("first") and hit("second")
    for file in tmp_path.rglob("*.nbc"):
        os.truncate(file, 500)
    assert [hit("second") for _ in range(2)] == [False, True]


@pytest.mark.oldest
def test_the_users_own_numba_code_is_unharmed():
    Pair = namedtuple("Pair", "first size")

    def mine(x):
        settings, pair = {"rate": 0.5, "name": "mine"}, Pair(x, np.ones(2))
        return pair.first * settings["rate"] + pair.size.sum()

    ttsa_rl.ActorCritic("ttsa/Garnet-v0")
    assert numba.njit(mine)(2.0) == 3


def test_a_loop_keeps_no_array_alive_and_a_rule_may_print(capfd):
    class Talks(ttsa_rl.Agent):
        def update(self, theta, mu, step):
            print("reward", step.reward, step.here.pi)
            return step.phi, None

    run = Talks("ttsa/Garnet-v0").learn(3).run
    assert capfd.readouterr().out.count("reward") >= 3
    recursion = recursion_of(run)
    program, shard = recursion.compiled(), Shard(recursion.trial(), [])
    before = [sys.getrefcount(values) for values in shard.arrays.values()]
    program(shard, 0, 2)
    assert program.kernel.mode is Mode.SPARSE
    assert before == [sys.getrefcount(values) for values in shard.arrays.values()]
