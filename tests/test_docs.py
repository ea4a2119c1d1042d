"""The tutorial runs, and the manual builds as a site in which every link is good."""

import os
import shutil
import subprocess
import sys

import nbclient
import nbformat
import pytest

import bayesqueue_gym
from bayesqueue_gym import agents
from tests.support import ROOT


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path)
    shown = [
        output["data"]
        for cell in notebook.cells
        for output in cell.get("outputs", ())
        if "data" in output
    ]
    assert ["<table>" in data.get("text/html", "") for data in shown] == [True, True, False]
    assert "image/png" in shown[-1]


@pytest.mark.slow
def test_the_site_builds_and_fails_on_a_broken_link(tmp_path):
    def build(root):
        arguments = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path / "site"]
        env = os.environ | {"TUTORIAL": "skip"}
        return subprocess.run(arguments, cwd=root, env=env, capture_output=True, text=True)

    done = build(ROOT)
    assert done.returncode == 0, done.stderr
    reference = (tmp_path / "site" / "api.html").read_text("utf-8")
    names = [name for module in (bayesqueue_gym, agents) for name in module.__all__]
    assert [name for name in names if f'.{name}"' not in reference] == []

    copy = tmp_path / "copy"
    shutil.copytree(
        ROOT, copy, True, shutil.ignore_patterns(".*", "__pycache__", "results", "build")
    )
    (copy / "docs" / "api.md").write_text("[a](../nowhere.py) [b](paper.md#nowhere)")
    done = build(copy)
    assert (done.returncode, "nowhere.py" in done.stderr, "#nowhere" in done.stderr) == (
        1,
        True,
        True,
    )
