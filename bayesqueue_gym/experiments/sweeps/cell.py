"""One cell of a sweep: one policy, or one training run, on one scenario with one seed."""

import contextlib
import functools
import multiprocessing
import tempfile
import threading
import time
import warnings
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from bayesqueue_gym import __version__
from bayesqueue_gym.errors import UnsupportedError
from bayesqueue_gym.evaluation.estimate import evaluate
from bayesqueue_gym.experiments.catalogue.names import baseline_name, make_policy
from bayesqueue_gym.experiments.sweeps.inputs import recorded_inputs
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.optimum.bounds import best_bounds
from bayesqueue_gym.support import progress
from bayesqueue_gym.support.storage import LOCK, content_key
from bayesqueue_gym.train.settings import ADDED

# torch's generator, warnings and imports are global, so the threads of a Dask worker take turns.
_TURN = threading.Lock()


@dataclass(frozen=True)
class Cell:
    """Plain data, complete in itself: a worker needs no file but a user's own policy."""

    label: str
    policy: str
    settings: dict[str, Any]
    learned: bool
    fingerprint: str
    scenario: dict[str, Any]
    seed: int
    evaluation_seed: int
    episodes: int
    sharpen: bool
    scoring: dict[str, Any] = field(default_factory=dict)
    """The options of ``evaluate`` that the sweep file sets."""
    allow_pickle: bool = False
    as_written: dict[str, Any] | None = None
    """The scenario without the capacities that it implies."""

    @functools.cached_property
    def key(self) -> str:
        """The name of the cell's result. Fields that do not change the work are left out."""
        parts = asdict(self) | {"label": None}
        del parts["allow_pickle"], parts["as_written"]
        # Cells stored in format version 1 have no scoring field, and must keep their keys.
        if not self.scoring:
            del parts["scoring"]
        parts["settings"] = {
            k: v for k, v in self.settings.items() if k not in ADDED or v != ADDED[k]
        }
        return content_key(parts)

    @property
    def is_users(self) -> bool:
        """Whether the policy comes from the user's own files."""
        return not self.learned and not baseline_name(self.policy)

    def __str__(self) -> str:
        return f"{self.scenario['name']} / {self.label} / seed {self.seed}"


def run_cell(cell: Cell) -> dict[str, Any]:
    """Return the cell's ``status``, its figures and its run folder's ``files``, and never raise."""
    with _TURN, progress.in_silence(), warnings.catch_warnings(record=True) as caught:
        began = time.perf_counter()
        multiprocessing.current_process().daemon = False  # A daemon may start no process.
        try:
            outcome = _measure(cell)
        except Exception as error:  # One cell's failure must not stop the others.
            outcome = failure(f"{type(error).__name__}: {error}")
    said = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, UserWarning))
    seconds = round(time.perf_counter() - began, 1)
    return {**outcome, "warnings": " ".join(said), "seconds": seconds, "version": __version__}


def failure(reason: str) -> dict[str, Any]:
    return {"status": "failed", "error": reason}


def _measure(cell: Cell) -> dict[str, Any]:
    scenario = Scenario.model_validate(cell.as_written or cell.scenario)
    outcome: dict[str, Any] = {"status": "done"}
    is_optimum = not cell.learned and baseline_name(cell.policy) == "optimum"
    if (is_optimum or cell.sharpen) and not scenario.fixes_truth:
        bounds = best_bounds(scenario)
        outcome |= {"regret_lower_bound": bounds.regret, "value_upper_bound": bounds.value}
        if bounds.bracket:
            lower, upper = bounds.bracket
            outcome |= {"optimum_lower": lower, "optimum_upper": upper}
    sharpen = cell.sharpen and "optimum_lower" in outcome

    with contextlib.ExitStack() as stack:
        if cell.learned:
            from bayesqueue_gym.train.training import train

            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            policy = train(scenario, folder, **cell.settings)
            files = (path for path in folder.rglob("*") if path.is_file() and path.name != LOCK)
            outcome["files"] = {p.relative_to(folder).as_posix(): p.read_bytes() for p in files}
        else:
            if cell.is_users:
                outcome["inputs"] = stack.enter_context(recorded_inputs())
            try:
                policy = make_policy(cell.policy, scenario, cell.allow_pickle, **cell.settings)
            except UnsupportedError as error:
                if cell.is_users:
                    raise
                return {"status": "not applicable", "error": str(error)}
        result = evaluate(
            policy, scenario, cell.episodes, cell.evaluation_seed, sharpen=sharpen, **cell.scoring
        )
    return outcome | {k: v for k, v in result.to_row().items() if k not in ("seed", "episodes")}
