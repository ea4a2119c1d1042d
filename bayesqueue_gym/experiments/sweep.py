"""Running a sweep file into a folder."""

import contextlib
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bayesqueue_gym import progress, storage
from bayesqueue_gym.errors import InputError, check_integer
from bayesqueue_gym.experiments import workers as pools
from bayesqueue_gym.experiments.cell import Cell
from bayesqueue_gym.experiments.summary import SweepResult, summarize
from bayesqueue_gym.experiments.sweep_file import read_cells
from bayesqueue_gym.threads import thread_count


def run_sweep(
    file: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> SweepResult:
    """Run the cells that ``out`` does not hold yet, and write the tables and the plot.

    Local workers are spawned, so call this under ``if __name__ == "__main__":`` in a script.
    """
    cells = read_cells(Path(file))
    count = thread_count() if workers is None else check_integer("workers", workers, 1, 1024)
    folder = storage.prepare_folder(out)
    storage.prepare_folder(folder / "cells")
    outcomes = {cell.key: kept for cell in cells if (kept := _finished(folder, cell))}
    missing = [cell for cell in cells if cell.key not in outcomes]
    progress.announce(f"{len(cells)} cells: {len(outcomes)} kept, {len(missing)} to run")
    if missing:
        pool = (
            pools.run_on_cluster(missing, scheduler)
            if scheduler
            else pools.run_locally(missing, count)
        )
        with contextlib.closing(pool), progress.task("Sweeping", len(missing)) as advance:
            for cell, outcome in pool:
                outcomes[cell.key] = _keep(folder, cell, outcome)
                detail = outcome.get("error") or f"regret {outcome['regret']:.4g}"
                progress.announce(f"{outcome['status']}: {cell}: {detail}")
                advance(1)
    result = summarize([(cell, outcomes[cell.key]) for cell in cells])
    result.save(folder)
    return result


def _finished(folder: Path, cell: Cell) -> dict[str, Any] | None:
    try:
        outcome: dict[str, Any] = storage.read_json(folder / "cells" / f"{cell.key}.json")[
            "outcome"
        ]
    except (InputError, KeyError):
        return None
    return outcome


def _keep(folder: Path, cell: Cell, outcome: dict[str, Any]) -> dict[str, Any]:
    """Store a cell's run, then its result, which marks it finished. A failure is tried again."""
    if files := outcome.pop("files", None):
        scenario = storage.file_name(cell.scenario["name"])
        outcome["run"] = f"runs/{scenario}-{cell.policy}-{cell.seed}-{cell.key[:8]}"
        for relative, content in files.items():
            path = folder / outcome["run"] / relative
            storage.prepare_folder(path.parent)
            with storage.atomic_file(path) as file:
                file.write(content)
    if outcome["status"] != "failed":
        record = {"cell": asdict(cell), "outcome": outcome}
        storage.write_json(folder / "cells" / f"{cell.key}.json", record)
    return outcome
