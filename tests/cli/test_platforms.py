import io
import os
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import ttsa_rl

SCRIPT = Path(sys.executable).with_name("ttsa-rl")


def test_greek_is_spelt_out_where_it_cannot_be_printed():
    env = os.environ | {"PYTHONIOENCODING": "cp1252"}
    shown = subprocess.check_output([SCRIPT, "verify", "--help"], env=env).decode("cp1252")
    assert "Multiplies theta's steps" in shown
    with redirect_stdout(output := io.TextIOWrapper(io.BytesIO(), "cp1252")):
        print(ttsa_rl.LinearProblem().linearization())
    output.seek(0)
    assert "theta" in output.read()


def test_a_module_in_the_working_folder(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import gymnasium\ngymnasium.register('Mine-v0', 'gymnasium.envs.toy_text:FrozenLakeEnv')\n"
    )
    command = [SCRIPT, "train", "mine:Mine-v0", "--steps", "100"]
    assert b"Mine-v0" in subprocess.check_output(command, cwd=tmp_path)


def test_a_progress_label_is_plain_text(monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    ttsa_rl.ActorCritic("FrozenLake-v1").learn(100, progress="[red] a [/b]")
    assert "[red] a [/b]" in capsys.readouterr().err
