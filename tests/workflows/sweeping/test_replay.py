"""A stored sweep is trusted only as far as playing it again bears it out."""

import gc
import weakref

import numpy as np
import pytest

import ttsa_rl
from support import Scalar, edit_manifest
from ttsa_rl import InputError, RunWarning, sweep

pytestmark = pytest.mark.usefixtures("interpreted")
CALL = {"grid": {"theta_steps": [0.01, 0.3]}, "steps": 30, "replicas": 8, "records": 3}


class Dial:
    """No fingerprint sees into it. Its metric feels it only once something is learnt."""

    def __init__(self):
        self.gain, self.calls, self.stops_after = 1.0, 0, np.inf

    def metric(self, theta):
        self.calls += 1
        if self.calls > self.stops_after:
            raise KeyboardInterrupt
        return theta * (self.gain if abs(theta) > 0.15 else 1)


def swept(dial, **more):
    return sweep(Scalar(), metrics={"m": lambda theta: dial.metric(theta)}, **CALL | more)


def test_what_has_not_changed_is_reused_at_a_part_of_the_cost(tmp_path):
    first, cost = swept(dial := Dial(), out=tmp_path), dial.calls
    assert swept(dial, out=tmp_path).to_dict() == first.to_dict()
    assert dial.calls - cost < cost / 2


@pytest.mark.parametrize("finished", [True, False])
def test_a_change_that_no_fingerprint_sees_is_refused(finished, tmp_path):
    dial, grid = Dial(), {"theta_steps": [0.3, 0.2]}
    dial.stops_after = np.inf if finished else 50
    try:
        swept(dial, out=tmp_path, grid=grid)
    except KeyboardInterrupt:
        assert [*tmp_path.glob("piece-*")]
    dial.gain, dial.stops_after = 2.0, np.inf
    with pytest.raises(InputError, match="gives other numbers"):
        swept(dial, out=tmp_path, grid=grid)
    dial.gain = 1.0
    found, fresh = swept(dial, out=tmp_path, grid=grid), swept(dial, grid=grid)
    assert np.array_equal(found.table()["mean"], fresh.table()["mean"])


def test_work_from_elsewhere_is_kept_with_a_note(tmp_path):
    first, dial.gain = swept(dial := Dial(), out=tmp_path), 2.0
    edit_manifest(tmp_path, lambda manifest: manifest["content"].update(made_by="another"))
    with pytest.warns(RunWarning, match="could not be checked: it was made by another version"):
        again = swept(dial, out=tmp_path)
    assert np.array_equal(again.table()["mean"], first.table()["mean"])
    assert "could not be checked" in ttsa_rl.load(tmp_path).notes[-1]


def test_which_way_is_up_comes_from_the_call(tmp_path):
    assert swept(dial := Dial(), out=tmp_path).best()["theta_steps"] == [0.01]
    assert swept(dial, out=tmp_path, maximise="m").best()["theta_steps"] == [0.3]
    assert ttsa_rl.load(tmp_path).best()["theta_steps"] == [0.3]


def test_a_stored_sweep_keeps_no_object_alive(tmp_path):
    swept(dial := Dial(), out=tmp_path)
    held = weakref.ref(dial)
    del dial
    gc.collect()
    assert held() is None


def test_a_key_that_is_never_read_gets_a_note():
    class Deaf(Scalar):
        volume = 1.0

    call = CALL | {"grid": {"volume": [1.0, 2.0], "pull": [1.0, 2.0]}, "replicas": 2}
    notes = sweep(Deaf(), **call).notes
    assert [note.split()[0] for note in notes if "changed nothing" in note] == ["volume"]


def test_replicas_that_do_not_fit_together_run_in_batches(monkeypatch):
    agent = ttsa_rl.Reinforce("ttsa/ShortCorridor-v0", preset="textbook", episode_cap=20_000)
    call = {"metrics": "return", "episodes": 1, "replicas": 12}
    together = sweep(agent, **call).table()["mean"]
    monkeypatch.setattr("ttsa_rl._inputs.MEMORY_LIMIT", 8e6)
    monkeypatch.setattr("ttsa_rl.workflows.sweeping.trial._PIECE_FLOATS", 5e5)
    assert np.array_equal(sweep(agent, **call).table()["mean"], together, equal_nan=True)
