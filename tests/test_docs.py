"""Every snippet in the manual runs. Those marked "not run" install things or need a cluster."""

import re
from pathlib import Path

import pytest

from support import run_snippets, snippets

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page)], ids=lambda page: page.stem
)
def test_snippets_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_snippets(page)
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text(encoding="utf-8")
    targets = re.findall(r"\]\(([\w./-]+\.(?:md|png))", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert not re.search(r"<!-- ([\w-]+) -->\n<!-- /\1 -->", text)
