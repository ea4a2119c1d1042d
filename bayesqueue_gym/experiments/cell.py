"""One cell of a sweep: one policy, or one training run, on one scenario with one seed."""

import contextlib
import functools
import tempfile
import threading
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from bayesqueue_gym import __version__
from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.evaluation.estimate import evaluate
from bayesqueue_gym.evaluation.optimum import solve_optimum
from bayesqueue_gym.experiments.catalogue import baseline_name, make_policy
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.storage import content_key

# torch's random numbers are global, so the threads of one Dask worker take turns.
_TORCH = threading.Lock()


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

    @functools.cached_property
    def key(self) -> str:
        """Names the result. The label is left out, as it does not change the work."""
        return content_key(asdict(self) | {"label": None})

    def __str__(self) -> str:
        return f"{self.scenario['name']} / {self.label} / seed {self.seed}"


def run_cell(cell: Cell) -> dict[str, Any]:
    """The cell's ``status`` and figures, and under ``files`` its run folder. It does not raise."""
    began = time.perf_counter()
    try:
        outcome = _measure(cell)
    except Exception as error:  # One cell's failure must not stop the others.
        outcome = failure(f"{type(error).__name__}: {error}")
    return {**outcome, "seconds": round(time.perf_counter() - began, 1), "version": __version__}


def failure(reason: str) -> dict[str, Any]:
    return {"status": "failed", "error": reason}


def _measure(cell: Cell) -> dict[str, Any]:
    scenario = Scenario.model_validate(cell.scenario)
    outcome: dict[str, Any] = {"status": "done"}
    is_optimum = not cell.learned and baseline_name(cell.policy) == "optimum"
    if is_optimum or cell.sharpen:
        try:
            optimum = solve_optimum(scenario)
            if not scenario.fixes_truth:
                outcome |= {"optimum_lower": optimum.lower, "optimum_upper": optimum.upper}
        except TooLargeError as error:
            if is_optimum:
                return {"status": "not applicable", "error": str(error)}
    sharpen = cell.sharpen and "optimum_lower" in outcome

    with contextlib.ExitStack() as stack:
        if cell.learned:
            from bayesqueue_gym.train import require_extra

            require_extra()
            from bayesqueue_gym.train.training import lean_torch, train

            stack.enter_context(_TORCH)
            stack.enter_context(lean_torch())
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            policy = train(scenario, folder, **cell.settings)
            files = (path for path in folder.rglob("*") if path.is_file())
            outcome["files"] = {p.relative_to(folder).as_posix(): p.read_bytes() for p in files}
        else:
            policy = make_policy(cell.policy, scenario, **cell.settings)
        result = evaluate(policy, scenario, cell.episodes, cell.evaluation_seed, sharpen=sharpen)
    figures = {k: v for k, v in result.to_dict().items() if k not in ("seed", "episodes")}
    return outcome | figures | {"sharpened": sharpen}
