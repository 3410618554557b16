import os
import subprocess
import sys
from dataclasses import replace

import matplotlib
import pytest
from matplotlib.figure import Figure

import ttsa_rl
from support import FIXTURES
from ttsa_rl.core.storage.folders import FIGURES
from ttsa_rl.report.plots import figures_of


@pytest.fixture(scope="module")
def lake():
    return ttsa_rl.train(ttsa_rl.ActorCritic("FrozenLake-v1", replicas=12), 2000)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_every_replica_has_a_curve_or_the_figure_says_so(lake):
    assert lake.curve["scores"][-1].tolist() == lake.greedy_return
    many = ttsa_rl.train(ttsa_rl.ActorCritic("FrozenLake-v1", replicas=101), 100)
    assert "the first 100 of 101 replicas" in legend(ttsa_rl.plot(many, ax=Figure().subplots()))
    assert any("first 100" in note for note in many.notes)


def test_diverged_replicas_are_named():
    result = replace(ttsa_rl.load(FIXTURES / "format-1/verification"), diverged=3)
    for kind in "errors", "ratios", "cloud", "quantiles":
        ax = ttsa_rl.plot(result, kind, ax=Figure().subplots())
        assert "without 3 replicas that diverged" in legend(ax)


def test_overlaid_curves_can_be_told_apart(lake):
    ax = Figure().subplots()
    for _ in range(9):
        ttsa_rl.plot(lake, ax=ax)
    named = [line for line in ax.lines if line.get_label().startswith("ActorCritic")]
    assert len({(line.get_color(), line.get_marker()) for line in named}) == 9
    assert len({*legend(ax)}) == len(legend(ax)) == 10


@pytest.mark.slow
@pytest.mark.oldest
def test_the_users_settings_break_nothing(lake, tmp_path):
    ttsa_rl.write_report(lake, tmp_path / "plain")
    odd = {"image.origin": "lower", "text.usetex": True, "font.size": 40, "savefig.bbox": "tight"}
    with matplotlib.rc_context(odd):
        ttsa_rl.write_report(lake, tmp_path / "odd")
        ax = ttsa_rl.plot(lake, "policy")
    pages = [(tmp_path / name / "report.html").read_bytes() for name in ("plain", "odd")]
    assert pages[0] == pages[1] and ax.yaxis_inverted() and not ax.texts[0].get_usetex()


def test_an_actions_name_stays_text(lake, tmp_path):
    table = lake.intervals | {"method": "plug-in", "columns": ["Q(bet_$5_or_$10)"]}
    result = replace(lake, intervals=table)
    ax = ttsa_rl.plot(result, "intervals", ax=Figure().subplots())
    ax.figure.savefig(tmp_path / "bars.png")
    assert r"Q(bet_\$5_or_\$10)" in legend(ax)


def test_no_figure_outlives_its_run_and_the_users_files_do(lake, tmp_path):
    kinds = [lake, *(ttsa_rl.load(FIXTURES / "format-1" / k) for k in ("estimated", "comparison"))]
    (tmp_path / "figures").mkdir()
    (tmp_path / "figures/mine.png").touch()
    grid = {"theta_steps": [0.1, 0.2], "mu_steps": [0.1, 0.2]}
    kinds.append(ttsa_rl.sweep(ttsa_rl.LinearProblem(), grid=grid, steps=5, replicas=2))
    kinds.append(ttsa_rl.load(FIXTURES / "format-3/steady"))
    kinds.append(ttsa_rl.verify("linear", steps=100, replicas=20))
    kinds.append(
        ttsa_rl.train(
            ttsa_rl.ConstrainedActorCritic("ttsa/Garnet-v0", cost=[1, 0, 0], budget=0.2), 10
        )
    )
    assert {name for result in kinds for name in figures_of(result)} == {*FIGURES.split()}
    for result in kinds[::2]:
        ttsa_rl.write_report(result, tmp_path)
        assert {path.stem for path in tmp_path.glob("figures/*")} == {*figures_of(result), "mine"}
    for _ in range(2):
        ttsa_rl.TD("ttsa/RandomWalk-v0").save(tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.rglob("*.[ph][nt]*")] == ["mine.png"]


def test_a_backend_that_is_not_installed_is_not_needed(tmp_path):
    stored = FIXTURES / "format-1/comparison"
    script = f"import ttsa_rl; ttsa_rl.write_report(ttsa_rl.load({str(stored)!r}), '.')"
    settings = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=settings, check=True)
    assert (tmp_path / "report.html").exists()
