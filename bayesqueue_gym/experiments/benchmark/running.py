"""Running the benchmark, as a sweep with a cell for each task and seed.

A *cell* is one job of a sweep, and its *outcome* is a dict of figures. Each of the agent's cells is
paired with one that plays the optimal policy on the same episodes. The *score* of that run is the
optimum's regret divided by the agent's.
"""

import contextlib
import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesqueue_gym import __version__
from bayesqueue_gym.errors import (
    InputError,
    SetupWarning,
    check_choice,
    check_flag,
    check_integer,
    shorten,
)
from bayesqueue_gym.experiments.benchmark.agents import read_agent
from bayesqueue_gym.experiments.benchmark.report import Report
from bayesqueue_gym.experiments.benchmark.suites import BUDGET, EPISODES, SEEDS, read_suite
from bayesqueue_gym.experiments.sweeps import workers as pools
from bayesqueue_gym.experiments.sweeps.cell import Cell
from bayesqueue_gym.experiments.sweeps.measuring import Outcome
from bayesqueue_gym.experiments.sweeps.summary import run_of
from bayesqueue_gym.experiments.sweeps.sweep import run_cells
from bayesqueue_gym.experiments.sweeps.tracks import TRACKS
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.plots.presenting import check_format
from bayesqueue_gym.support import limits, storage
from bayesqueue_gym.support.intervals import Z_95, margin_of

_FIRST_EVALUATION_SEED = 10_000
"""A run's evaluation seed is this plus its own, so a user's evaluations meet other episodes."""
_MOST_SEEDS = 1_000
_MOST_STEPS = 10**12
_NEGLIGIBLE_REGRET = 1e-9
"""A regret counts as at least this, so the score is 1 where run and optimum both have 0."""


def benchmark(
    agent: Any,
    suite: Any = "core-v1",
    track: str = "belief",
    seeds: int | Sequence[int] = SEEDS,
    out: str | os.PathLike[str] | None = None,
    *,
    steps: int = BUDGET,
    episodes: int = EPISODES,
    name: str | None = None,
    uses: str | None = None,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    wait: float = 15,
    rerun: bool = False,
    format: str = "png",
) -> Report:
    """Train and score an agent on each task of a suite with each seed, and give one score.

    Args:
        agent: A function that makes a policy for the scenario that is its first argument. It also
            gets those of ``make_env``, ``steps`` and ``seed`` that it names, and may yield policies
            as it learns, for a curve. A baseline's class works too. So does a name, as on the
            command line: a baseline's, a learner's, or ``"FILE.py:FUNCTION"``.
        suite: ``"core-v1"``, ``"random-v1"``, or a list of scenarios that have a known optimum.
        track: What the agent is shown: ``"guided"``, ``"belief"`` or ``"memory"``.
        seeds: How many seeds to run, or a list of them.
        out: A folder for the report. Finished runs are kept there, and a rerun skips them.
        steps: The budget of each run. One that takes over 5% more is marked.
        episodes: How many episodes each run is scored on.
        name: The agent's name in the report.
        uses: What the agent takes from the scenario. By default that is read from its source.
        settings: Further values for the function, the baseline or the learner, by name.
        workers: Run in this many processes. They are spawned, so in a script, call this under
            ``if __name__ == "__main__":``. By default all runs are in this process.
        scheduler: Run on the Dask cluster at this address.
        wait: How many seconds that cluster may be without workers.
        rerun: Redo the finished runs of a function.
        format: The figures' format: ``"png"``, ``"pdf"`` or ``"svg"``.
    """
    suite_name, tasks = read_suite(suite)
    chosen = read_agent(agent, TRACKS[check_choice("track", track, list(TRACKS))], settings or {})
    seed_list = _read_seeds(seeds)
    steps = check_integer("steps", steps, 1, _MOST_STEPS)
    episodes = check_integer("episodes", episodes, 2, limits.EPISODES)
    check_flag("rerun", rerun)
    check_format(format)
    runs_here = workers is None and scheduler is None
    pool = pools.here() if runs_here else pools.pool(workers, scheduler, wait)

    with _folder(out) as folder, chosen.identified_in(folder) as identified:
        pairs = [(task, seed) for seed in seed_list for task in tasks]
        optima = [_optimum_cell(task, seed, episodes) for task, seed in pairs]
        runs = [
            identified.cell_beside(cell, task, steps)
            for cell, (task, _) in zip(optima, pairs, strict=True)
        ]
        outcomes = [outcome for _, outcome in run_cells(optima + runs, folder, pool, rerun)]
        _refuse_failures(optima + runs, outcomes)
        of_optima, of_runs = outcomes[: len(pairs)], outcomes[len(pairs) :]
        report = Report(
            name=chosen.name if name is None else str(name),
            suite=suite_name,
            track=chosen.track.name,
            uses=str(uses or chosen.uses or of_runs[0]["uses"]),
            budget=steps,
            episodes=episodes,
            tasks=[task.label for task in tasks],
            seeds=seed_list,
            version=__version__,
            **_figures(runs, of_runs, of_optima, len(seed_list)),
        )
        report.warnings.extend(_notes_on_seeds(report))
        if out is not None:
            report.save(folder, format)
    if report.over_budget.any():
        message = f"A run took {report.steps.max():,} steps, and the budget is {steps:,}."
        warnings.warn(message, SetupWarning, stacklevel=2)
    for note in report.warnings:
        warnings.warn(note, SetupWarning, stacklevel=2)
    return report


def _read_seeds(seeds: Any) -> list[int]:
    if not isinstance(seeds, Sequence | np.ndarray) or isinstance(seeds, str):
        return list(range(check_integer("seeds", seeds, 1, _MOST_SEEDS)))
    listed = [check_integer("seeds", seed, 0, 2**32 - 1) for seed in seeds]
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"seeds: got {shorten(seeds)}. Accepted: a count, or different seeds.")
    return listed


@contextlib.contextmanager
def _folder(out: str | os.PathLike[str] | None) -> Iterator[Path]:
    with contextlib.ExitStack() as stack:
        folder = storage.prepare_folder(out or stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(storage.sole_writer(folder))
        yield folder


def _optimum_cell(task: Scenario, seed: int, episodes: int) -> Cell:
    return Cell(
        label="the optimum",
        policy="optimum",
        settings={},
        learned=False,
        fingerprint="",
        scenario=task.to_dict(),
        as_written=task.to_dict(implied=False),
        seed=seed,
        evaluation_seed=_FIRST_EVALUATION_SEED + seed,
        episodes=episodes,
        sharpen=True,
    )


def _refuse_failures(cells: list[Cell], outcomes: list[Outcome]) -> None:
    """A score needs every run, since the ones that fail may be the hard ones."""
    failed = [(c, o) for c, o in zip(cells, outcomes, strict=True) if o["status"] != "done"]
    if failed:
        cell, outcome = failed[0]
        raise InputError(
            f"{len(failed)} of {len(cells)} cells have no result, so there is no score. The first "
            f"is {cell}: {outcome['error']}"
        )


def _scored(figures: Mapping[str, Any], optimum: Outcome) -> tuple[float, float]:
    """Return the score of a run or of one of its checkpoints, and its standard error."""
    regret = max(figures["regret"], _NEGLIGIBLE_REGRET)
    score = max(optimum["regret"], _NEGLIGIBLE_REGRET) / regret
    # The error is taken from the interval, which allows for rare episodes.
    return score, score * margin_of(figures, "regret") / Z_95 / regret


def _figures(
    cells: list[Cell], runs: list[Outcome], optima: list[Outcome], seed_count: int
) -> dict[str, Any]:
    """Return the report's arrays, curves and warnings. The lists go by seed, and then by task."""

    def by_seed(values: Sequence[Any]) -> Any:
        return np.array(values).reshape(seed_count, -1)

    scores, errors = zip(*map(_scored, runs, optima), strict=True)
    numbers: dict[object, int] = {}
    curves = []
    notes: dict[str, None] = {}
    policies = []
    for cell, run, optimum in zip(cells, runs, optima, strict=True):
        task = cell.scenario["name"]
        policies.append(numbers.setdefault(run_of(cell, run), len(numbers)))
        for point in run.get("curve", ()):
            score, error = _scored(point, optimum)
            figures = {"steps": point["steps"], "regret": point["regret"], "score": score}
            curves.append({"task": task, "seed": cell.seed, **figures, "score_se": error})
        if run["warnings"]:
            notes[f"{task}: {run['warnings']}"] = None
    return {
        "scores": by_seed(scores),
        "score_errors": by_seed(errors),
        "regrets": by_seed([run["regret"] for run in runs]),
        "optimal_regrets": by_seed([optimum["regret"] for optimum in optima]),
        "steps": by_seed([run.get("training_steps", 0) for run in runs]),
        "policies": by_seed(policies),
        "curves": curves,
        "warnings": list(notes),
    }


def _notes_on_seeds(report: Report) -> list[str]:
    """Return a warning if an agent that trains has too few different runs for its interval."""
    fewest = min(report.distinct_runs)
    if not report.steps.any() or fewest >= SEEDS:
        return []
    if max(report.distinct_runs) == 1:
        limit = "the interval leaves out the spread between seeds"
    else:
        limit = f"the interval may be too narrow, as it needs {SEEDS} runs"
    if fewest == len(report.seeds):
        return [f"With {fewest} {'seed' if fewest == 1 else 'seeds'}, {limit}."]
    task = report.tasks[report.distinct_runs.index(fewest)]
    return [
        f"On {task}, {len(report.seeds)} seeds gave only {fewest} different "
        f"{'policy' if fewest == 1 else 'policies'}. Equal ones count as one run, so {limit}. "
        "Check that the agent uses its argument `seed`."
    ]
