"""Drawing the paper's figures from this project's own solvers and simulator."""

import os
from collections.abc import Sequence
from pathlib import Path

from bayesqueue_gym import __version__
from bayesqueue_gym.errors import check_choice
from bayesqueue_gym.experiments.studies import paper_index, paper_performance
from bayesqueue_gym.plots import paper as draw
from bayesqueue_gym.plots.style import save
from bayesqueue_gym.support import progress, storage

FIGURES = {
    "figure1": (paper_index.figure_1, draw.figure_1),
    "figure2": (paper_index.figure_2, draw.figure_2),
    "figure3": (paper_index.figure_3, draw.figure_3),
    "figure4": (paper_performance.figure_4, draw.figure_4),
    "figure5": (paper_performance.figure_5, draw.figure_5),
    "figure6": (paper_performance.figure_6, draw.figure_6),
    "priors": (paper_performance.priors, draw.priors),
}


def reproduce(
    out: str | os.PathLike[str], quick: bool = False, only: Sequence[str] = ()
) -> list[Path]:
    """Write each figure as PNG, with its data as CSV and its settings as JSON."""
    names = [check_choice("only", name, FIGURES) for name in only] or list(FIGURES)
    folder = storage.prepare_folder(out)
    for name in names:
        measure, plot = FIGURES[name]
        with progress.task(f"Making {name}"):
            rows, settings = measure(quick)
        storage.write_csv(folder / f"{name}.csv", rows)
        storage.write_json(
            folder / f"{name}.json", {"version": __version__, "quick": quick, **settings}
        )
        save(plot(rows), folder / f"{name}.png")
    return [folder / f"{name}.png" for name in names]
