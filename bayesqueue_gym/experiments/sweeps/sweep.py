"""Running a sweep file into a folder."""

import contextlib
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayesqueue_gym import __version__
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.experiments.sweeps import workers as pools
from bayesqueue_gym.experiments.sweeps.cell import Cell
from bayesqueue_gym.experiments.sweeps.inputs import first_change
from bayesqueue_gym.experiments.sweeps.summary import SweepResult, summarize
from bayesqueue_gym.experiments.sweeps.sweep_file import read_cells, read_names
from bayesqueue_gym.plots.presenting import check_format, check_names
from bayesqueue_gym.support import progress, storage
from bayesqueue_gym.train.runs import Run
from bayesqueue_gym.train.settings import FORMER_VERSIONS

_RUN_KEY_LENGTH = 8
"""The name of a run's folder ends in this many characters of its cell's key."""


def run_sweep(
    file: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    wait: float = 15,
    rerun: bool = False,
    allow_pickle: bool = False,
    format: str = "png",
) -> SweepResult:
    """Run the cells that ``out`` does not hold yet, and write the tables and the figures.

    ``rerun`` redoes the cells of the user's own policies, and ``wait`` is how many seconds a
    cluster may be without workers. The figures' ``format`` is "png", "pdf" or "svg". Local workers
    are spawned, so in a script, call this under ``if __name__ == "__main__":``.
    """
    cells = [replace(cell, allow_pickle=allow_pickle) for cell in _cells(Path(file), Path(out))]
    pool = pools.pool(workers, scheduler, wait)
    check_format(format)
    names = read_names(Path(file))
    check_names(names, [name for cell in cells for name in cell.names])
    folder = storage.prepare_folder(out)
    with storage.sole_writer(folder):
        result = summarize(run_cells(cells, folder, pool, rerun), names)
        result.save(folder, format)
    for row in result.warned:
        warnings.warn(f"{row['scenario']} / {row['policy']}: {row['warnings']}", stacklevel=2)
    return result


def run_cells(
    cells: list[Cell], folder: Path, pool: pools.Pool, rerun: bool
) -> list[tuple[Cell, dict[str, Any]]]:
    """Return each cell with its outcome. Those that the folder lacks are run, and kept there.

    The caller must hold the folder's lock.
    """
    storage.prepare_folder(folder / "cells")
    outcomes = _kept_outcomes(folder, [c for c in cells if not (rerun and c.is_users)])
    missing = [cell for cell in cells if cell.key not in outcomes]
    if missing:
        with pool as run:
            progress.announce(_tally(cells, missing))
            with contextlib.closing(run(missing)) as results:
                outcomes |= _collect(folder, results, len(missing))
    else:
        progress.announce(_tally(cells, missing))
    return [(cell, outcomes[cell.key]) for cell in cells]


def _cells(file: Path, folder: Path) -> list[Cell]:
    """Read the cells, under the defaults with which the sweep in this folder began.

    A sweep that began under older defaults goes on under them, so that its seeds are alike.
    """
    cells = read_cells(file)
    for version in FORMER_VERSIONS:
        with warnings.catch_warnings(action="ignore"):
            former = read_cells(file, version)
        changed = {cell.key for cell in former} - {cell.key for cell in cells}
        if any(_has_version(folder / "cells" / f"{key}.json", f"{version}.") for key in changed):
            warnings.warn(
                f"{folder}: this sweep began under version {version}, so its learners keep that "
                "version's defaults. For today's, use a new folder.",
                stacklevel=3,
            )
            return former
    return cells


def _has_version(record: Path, prefix: str) -> bool:
    try:
        return str(storage.read_json(record)["outcome"]["version"]).startswith(prefix)
    except (InputError, KeyError, TypeError):
        return False


def _tally(cells: list[Cell], missing: list[Cell]) -> str:
    return f"{len(cells)} cells: {len(cells) - len(missing)} kept, {len(missing)} to run"


def _collect(folder: Path, results: pools.Outcomes, count: int) -> dict[str, dict[str, Any]]:
    outcomes = {}
    with progress.task("Sweeping", count) as advance:
        for cell, outcome in results:
            outcomes[cell.key] = _keep(folder, cell, outcome)
            figure = "value" if outcome.get("regret") is None else "regret"
            detail = outcome.get("error") or f"{figure} {outcome[figure]:.5g}"
            progress.announce(f"{outcome['status']}: {cell}: {detail}")
            advance(1)
    return outcomes


def _kept_outcomes(folder: Path, cells: list[Cell]) -> dict[str, dict[str, Any]]:
    """The finished cells whose inputs are unchanged. What cannot be checked gets a warning."""
    outcomes: dict[str, dict[str, Any]] = {}
    caveats: set[str] = set()
    for cell in cells:
        try:
            record = storage.read_json(folder / "cells" / f"{cell.key}.json")
            outcome = dict(record["outcome"])
            inputs = record.get("inputs")
        except (InputError, KeyError, TypeError, ValueError):
            continue
        if changed := first_change(inputs or {}):
            progress.announce(f"stale: {cell}: {changed} has changed")
            continue
        outcomes[cell.key] = outcome
        if "run" in outcome and "curve" not in outcome:  # Version 0.3 kept that in the run alone.
            with contextlib.suppress(InputError):  # A user may have moved the run away.
                last = Run.open(folder / outcome["run"]).last_checkpoint()
                outcome["curve"] = last.curve if last else []
        if cell.calls_function:
            checked = "its file is" if inputs is None else "the files that it was seen to read are"
            caveats.add(
                f"{cell.label}: finished cells were kept, since {checked} unchanged. If it "
                "depends on anything else that has changed, pass --rerun."
            )
        if outcome.get("version") != __version__:
            caveats.add(
                f"{folder}: cells from version {outcome.get('version')} were kept, and this is "
                f"{__version__}. To measure everything alike, use a new folder."
            )
    for caveat in sorted(caveats):
        warnings.warn(caveat, stacklevel=3)
    return outcomes


def _keep(folder: Path, cell: Cell, outcome: dict[str, Any]) -> dict[str, Any]:
    """Store a cell's run, then its result, which marks it finished. A failure is tried again."""
    if files := outcome.pop("files", None):
        scenario = storage.file_name(cell.scenario["name"])
        outcome["run"] = f"runs/{scenario}-{cell.policy}-{cell.seed}-{cell.key[:_RUN_KEY_LENGTH]}"
        for relative, content in files.items():
            path = folder / outcome["run"] / relative
            storage.prepare_folder(path.parent)
            with storage.atomic_file(path) as file:
                file.write(content)
    inputs = outcome.pop("inputs", None)
    if outcome["status"] != "failed":
        record = {"cell": cell.to_dict(), "outcome": outcome, "inputs": inputs}
        storage.write_json(folder / "cells" / f"{cell.key}.json", record)
    return outcome
