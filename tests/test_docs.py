"""Every snippet in the manual runs. Those marked "not run" install things or need a cluster."""

import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from ttsa_rl.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SNIPPET = re.compile(r"(?:<!-- ([^\n]*) -->\n)?```(python|sh)\n(.*?)```", re.S)


def snippets(page):
    return [
        found
        for found in SNIPPET.findall(page.read_text(encoding="utf-8"))
        if found[0] != "not run"
    ]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page)], ids=lambda page: page.stem
)
def test_snippets_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    for marker, language, code in snippets(page):
        if marker.startswith("file: "):
            Path(marker.removeprefix("file: ")).write_text(code)
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
            continue
        for program, *arguments in map(shlex.split, code.splitlines()):
            done = CliRunner().invoke(main, arguments)
            assert program == "ttsa-rl" and done.exit_code == 0, done.output
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text(encoding="utf-8")
    targets = re.findall(r"\]\(([\w./-]+\.(?:md|png))", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert not re.search(r"<!-- ([\w-]+) -->\n<!-- /\1 -->", text)
