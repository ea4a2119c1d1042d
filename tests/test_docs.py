"""Every Python example in the manual runs, and every link and TOML example is good."""

import re

import pytest

from bayesqueue_gym import load_scenario
from bayesqueue_gym.sweeps.sweep_file import read_cells
from tests.support import RECIPES, ROOT, code_blocks

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    """The recipes for other libraries are left to ``make interop``."""
    return [] if page == RECIPES else code_blocks(page.read_text("utf-8"), language)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "toml")], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code in blocks(page, "python"):
        if name := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / name[1]).write_text(code)
        exec(compile(code, page.name, "exec"), namespace)
    for text in blocks(page, "toml"):
        (tmp_path / "example.toml").write_text(text)
        assert (load_scenario if "[[classes]]" in text else read_cells)(tmp_path / "example.toml")
    assert capsys.readouterr().out or not blocks(page, "python")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
