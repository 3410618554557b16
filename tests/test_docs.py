"""Every snippet in the manual runs. Those marked "not run" install things or need a cluster."""

import re
from pathlib import Path

import pytest

from support import run_snippets, snippets

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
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


def test_the_gallery_shows_each_script_as_it_is():
    page = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    shown = re.findall(
        r"figures/([\w-]+)\.png\)\n\n<!-- not run -->\n```python\n(.*?)```", page, re.S
    )
    assert len(shown) == page.count("\n## ") > 0
    for name, code in shown:
        script = ROOT / "experiments/gallery" / f"{name.replace('-', '_')}.py"
        assert code == script.read_text(encoding="utf-8") and code.count("\n") <= 25


def test_the_guide_is_short():
    table = (ROOT / "README.md").read_text(encoding="utf-8").split("| guide |")[1].split("\n\n")[0]
    pages = [ROOT / name for name in re.findall(r"\((docs/.*?)\)", table)]
    # The gallery's scripts are the only code that begins with a docstring.
    scripts = re.compile(r'```python\n""".*?```', re.S)
    texts = [scripts.sub("", page.read_text(encoding="utf-8")) for page in pages]
    assert 0 < sum(len(text.split()) for text in texts) <= 8000
