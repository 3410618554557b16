import errno
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import ttsa_rl
from support import FIXTURES, Scalar, edit_manifest, same_run
from surface import key_paths
from ttsa_rl import InputError, Run
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.core.storage import container

RESULTS = json.loads((FIXTURES / "format-1/results.json").read_text())


@pytest.fixture
def saved(tmp_path):
    Run(Scalar(), replicas=3).advance(137).save(tmp_path)
    return tmp_path


def test_a_resumed_run_is_identical_estimators_included(tmp_path):
    Run(Scalar(), replicas=2, estimate=True).advance(1370).save(tmp_path)
    resumed = Run.load(tmp_path, Scalar()).advance(8630)
    unbroken = Run(Scalar(), replicas=2, estimate=True).advance(10_000)
    assert same_run(resumed, unbroken)
    for method in ("plug-in", "random-scaling"):
        assert np.array_equal(*(run.intervals(method=method).low for run in (resumed, unbroken)))


def test_a_run_is_never_overwritten_unasked(saved):
    with pytest.raises(InputError, match="already holds a run"):
        Run(Scalar()).save(saved)
    Run(Scalar()).save(saved, overwrite=True)
    assert Run.load(saved, Scalar()).steps == 0 and len(list(saved.iterdir())) == 2


@pytest.mark.parametrize("pattern", ["run.json", "*.npz"])
@pytest.mark.parametrize("share", [0, 0.5, 0.98])
def test_a_truncated_file_is_named(saved, pattern, share):
    (file,) = saved.glob(pattern)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(InputError, match=f"{file.name} is truncated"):
        Run.load(saved, Scalar())


def test_a_newer_format_is_named(saved):
    edit_manifest(saved, lambda manifest: manifest.update(format=container.FORMAT + 1))
    with pytest.raises(InputError, match=f"format {container.FORMAT + 1}, which is newer"):
        Run.load(saved, Scalar())


def test_nothing_is_unpickled(saved):
    (file,) = saved.glob("*.npz")
    np.savez(file, harmless=np.array([{}], dtype=object))
    with pytest.raises(InputError, match="damaged"):
        Run.load(saved, Scalar())


def test_another_problem_is_refused(saved):
    with pytest.raises(InputError, match="is of Scalar"):
        Run.load(saved, ttsa_rl.NonlinearProblem())


@pytest.mark.parametrize("failing_write", [0, 1])
def test_a_full_disk_keeps_the_last_checkpoint(saved, monkeypatch, failing_write):
    writes = iter(range(2))

    def fsync(descriptor):
        if next(writes) == failing_write:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(InputError, match="No space left"):
        Run(Scalar()).save(saved, overwrite=True)
    assert Run.load(saved, Scalar()).steps == 137 and len(list(saved.iterdir())) == 2


WRITER = """
import itertools, pathlib, sys, numpy as np
from ttsa_rl.core.storage.container import write
for i in itertools.count():
    write(pathlib.Path(sys.argv[1]), "run", {"i": i, "data": np.full(200_000, i)})
    if not i:
        print(flush=True)
"""


def test_kill_9_in_the_middle_of_writing_keeps_a_checkpoint(tmp_path):
    moments = random.Random(0)
    for _ in range(20):
        with subprocess.Popen(
            [sys.executable, "-c", WRITER, tmp_path], stdout=subprocess.PIPE
        ) as writer:
            writer.stdout.readline()
            time.sleep(0.05 * moments.random())
            writer.kill()
        content = container.read(tmp_path, {"run": object})
        assert (content["data"] == content["i"]).all()


def test_ctrl_c_leaves_a_state_that_continues_exactly():
    run = Run(Scalar())
    with pytest.raises(KeyboardInterrupt):
        run.advance(
            10**6, callback=lambda run: run.steps == 500 and signal.raise_signal(signal.SIGINT)
        )
    assert run.steps == 500
    assert same_run(run.advance(500), Run(Scalar()).advance(1000))


def test_a_torn_state_is_not_saved(tmp_path, monkeypatch):
    run = Run(Scalar())
    monkeypatch.setattr(Recursion, "_take_stock", lambda self: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run.advance(10)
    with pytest.raises(InputError, match="broken off"):
        run.save(tmp_path)


@pytest.mark.slow
@pytest.mark.oldest
def test_format_1_opens_and_resumes(tmp_path):
    """Each fixture was saved at 2,000 steps. The values are of an unbroken run to 4,000."""
    shutil.copytree(FIXTURES / "format-1", tmp_path, dirs_exist_ok=True)
    expected = json.loads((tmp_path / "expected.json").read_text())
    assert ttsa_rl.load(tmp_path / "training").steps == 2000
    training = ttsa_rl.resume(tmp_path / "training", steps=4000)
    assert np.allclose(training.values, expected["values"], rtol=1e-9)
    # Half of this run kept nothing to measure a bias by, so its centres are the plain averages.
    assert np.allclose(training.intervals["estimate"][:, 0], expected["values"], rtol=1e-9)
    assert not training.intervals["settled"] and "format 1" in training.notes[-1]
    longer = ttsa_rl.resume(tmp_path / "training", steps=100_000).intervals
    assert longer["settled"] and abs(longer["estimate"][0, 0] + 11.6569) < 0.6
    assert ttsa_rl.write_report(ttsa_rl.load(tmp_path / "verification"), tmp_path).exists()
    ratios = ttsa_rl.resume(tmp_path / "verification", steps=4000).ratios
    assert ratios["theorem2"] == pytest.approx(expected["ratios"], rel=1e-9)
    assert ttsa_rl.ActorCritic.load(tmp_path / "live").learn(10).run.steps == 2010


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_every_format_1_result_opens_whole_and_is_drawn(name, tmp_path):
    result = ttsa_rl.load(FIXTURES / "format-1" / name)
    assert holds_all(result.to_dict(), RESULTS[name])
    assert ttsa_rl.write_report(result, tmp_path).exists()


def test_a_format_1_run_has_unsettled_intervals_until_it_has_gone_on():
    run = Run.load(FIXTURES / "format-1/self-tuned", ttsa_rl.NonlinearProblem())
    old = run.intervals()
    assert np.isfinite(old.low).all() and not old.settled and "format 1" in old.caveats[0]
    assert run.advance(8000).intervals().settled


def holds_all(found, expected):
    if isinstance(expected, dict):
        return all(holds_all(found[key], value) for key, value in expected.items())
    return found == expected


def test_format_1_resumes_self_tuned_and_evaluating_runs(tmp_path):
    shutil.copytree(FIXTURES / "format-1", tmp_path, dirs_exist_ok=True)
    expected = json.loads((tmp_path / "expected.json").read_text())
    tuned = Run.load(tmp_path / "self-tuned", ttsa_rl.NonlinearProblem()).advance(2000)
    assert np.allclose(tuned.theta, expected["self_tuned_theta"], rtol=1e-9)
    values = ttsa_rl.resume(tmp_path / "evaluation", steps=4000).values
    assert np.allclose(values, expected["evaluation_values"], rtol=1e-9)
    assert ttsa_rl.resume(tmp_path / "estimated", steps=200).estimation_error["Q"] > 0
    assert ttsa_rl.resume(tmp_path / "refused").verdict == "assumptions-fail"


@pytest.mark.parametrize("method", ["plug-in", "random-scaling"])
def test_format_2_opens_and_resumes(method):
    """Saved at 20,000 steps. The values are of an unbroken run to 40,000."""
    expected = json.loads((FIXTURES / "format-2/expected.json").read_text())[method]
    run = Run.load(FIXTURES / "format-2" / method, ttsa_rl.NonlinearProblem())
    found = run.advance(20_000).intervals()
    for name, values in expected.items():
        assert getattr(found, name) == pytest.approx(values, rel=1e-6)


@pytest.mark.parametrize("name", ["named", "memory", "as-trained"])
def test_format_2_results_open_and_resume(name, tmp_path):
    """Each was stored at 2,000 steps. The values are of an unbroken run to 4,000."""
    expected = json.loads((FIXTURES / "format-2/results.json").read_text())[name]
    shutil.copytree(FIXTURES / "format-2" / name, tmp_path, dirs_exist_ok=True)
    stored = ttsa_rl.load(tmp_path).to_dict()
    assert {key: stored[key] for key in expected["stored"]} == expected["stored"]
    went_on = ttsa_rl.resume(tmp_path, steps=4000).to_dict()
    found = went_on.get("values") or [*went_on["ratios"]["theorem2"].values()]
    assert found == pytest.approx(expected["resumed"], rel=1e-6)


def stored_keys(folder):
    """A tuple's entries are its "items"."""
    found = key_paths(json.loads((folder / "run.json").read_text())["content"])
    return {key.replace(".items[]", "[]") for key in found}


@pytest.mark.parametrize("name", ["training", "evaluation", "verification", "estimated", "refused"])
def test_a_renamed_field_keeps_its_disk_key(name, tmp_path):
    shutil.copytree(FIXTURES / "format-1" / name, tmp_path, dirs_exist_ok=True)
    ttsa_rl.resume(tmp_path)
    lost = stored_keys(FIXTURES / "format-1" / name) - stored_keys(tmp_path)
    # The release also wrote these where it had no estimator, and never read them.
    unused = (".run.recent[]", ".draft._details.estimation", ".result._details.estimation")
    assert not [key for key in lost if not key.startswith(unused)]


@pytest.mark.parametrize(
    "damage", [lambda run: run.pop("marks"), lambda run: run.update(state=5), dict.clear]
)
def test_a_damaged_record_is_named(saved, damage):
    edit_manifest(saved, lambda manifest: damage(manifest["content"]["run"]))
    with pytest.raises(InputError, match=r"run\.json is damaged"):
        Run.load(saved, Scalar())
