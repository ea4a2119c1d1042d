"""Every recipe of docs/libraries.md trains an agent that beats Thompson: ``make interop``.

pytest does not collect this file by itself, since ``make test`` installs none of those libraries.
"""

import os

import pytest

from tests.support import RECIPES, code_blocks, python

THOMPSON = 1.239  # On `paper-fast`, from an independent policy evaluation on a grid.
SECTIONS = RECIPES.read_text("utf-8").split("\n## ")[1:]


@pytest.mark.parametrize("section", SECTIONS, ids=lambda section: section.partition("\n")[0])
def test_recipe(section, tmp_path):
    (code,) = code_blocks(section, "python")
    report = "\nassert not result.warnings, result.warnings\nprint(result.regret_interval[1])"
    env = os.environ | {"MINARI_DATASETS_PATH": str(tmp_path), "OMP_NUM_THREADS": "1"}
    *_, interval, upper = python(code + report, cwd=tmp_path, env=env).splitlines()
    print(interval)
    assert float(upper) < THOMPSON
