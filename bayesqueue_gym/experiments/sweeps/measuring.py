"""The work of one cell of a sweep: making its policy, and scoring it.

The result is an *outcome*: a dict with the cell's ``status`` and its figures. It may also have a
learning ``curve``, a run folder's ``files``, the ``inputs`` that a user's code read, and a hash of
the policy's ``behaviour``, by which runs that are one and the same are recognized.
"""

import contextlib
import hashlib
import math
import multiprocessing
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium

from bayesqueue_gym import __version__
from bayesqueue_gym.envs.metering import metered
from bayesqueue_gym.errors import InputError, UnsupportedError
from bayesqueue_gym.evaluation.calling import owner_of
from bayesqueue_gym.evaluation.estimate import evaluate
from bayesqueue_gym.evaluation.result import Evaluation
from bayesqueue_gym.evaluation.setup import own_scenario
from bayesqueue_gym.experiments.catalogue.names import function_in, make_policy
from bayesqueue_gym.experiments.sweeps.cell import Cell
from bayesqueue_gym.experiments.sweeps.functions import arguments_for, use_of_scenario
from bayesqueue_gym.experiments.sweeps.inputs import recorded_inputs
from bayesqueue_gym.experiments.sweeps.tracks import TRACKS, EnvMaker
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.optimum.bounds import best_bounds
from bayesqueue_gym.support import progress
from bayesqueue_gym.support.storage import LOCK
from bayesqueue_gym.train.runs import Run
from bayesqueue_gym.train.settings import TrainSettings

Outcome = dict[str, Any]

# torch's generator, warnings and imports are global, so the threads of a Dask worker take turns.
_TURN = threading.RLock()
_PROBE_EPISODES = 256
_PROBE_STEPS = 500
_PROBE_SEED = 0
"""A policy's behaviour is what it earns on these few short episodes, the same in every cell."""
_DIGITS = 20


def run_cell(cell: Cell) -> Outcome:
    """Return the cell's outcome in a worker, and never raise."""
    multiprocessing.current_process().daemon = False  # A daemon may start no process.
    try:
        return measure_cell(cell)
    except Exception as error:  # One cell's failure must not stop the others.
        return failure(f"{type(error).__name__}: {error}")


def failure(reason: str) -> Outcome:
    return {"status": "failed", "error": reason}


def measure_cell(cell: Cell) -> Outcome:
    with _TURN, progress.in_silence(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # These say nothing of a result.
        began = time.perf_counter()
        outcome = _Measurement(cell).run()
    said = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, UserWarning))
    seconds = round(time.perf_counter() - began, 1)
    return {**outcome, "warnings": " ".join(said), "seconds": seconds, "version": __version__}


class _Measurement:
    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        self._scenario = Scenario.model_validate(cell.as_written or cell.scenario)
        self._outcome: Outcome = {"status": "done"}
        if (cell.is_optimum or cell.sharpen) and not self._scenario.fixes_truth:
            bounds = best_bounds(self._scenario)
            self._outcome |= {
                "regret_lower_bound": bounds.regret,
                "value_upper_bound": bounds.value,
            }
            if bounds.bracket:
                lower, upper = bounds.bracket
                self._outcome |= {"optimum_lower": lower, "optimum_upper": upper}
        self._sharpen = cell.sharpen and "optimum_lower" in self._outcome
        self._maker = EnvMaker(self._scenario, TRACKS[cell.track]) if cell.track else None

    def run(self) -> Outcome:
        cell = self._cell
        with contextlib.ExitStack() as stack:
            if cell.is_users:
                self._outcome["inputs"] = stack.enter_context(recorded_inputs())
            if cell.learned:
                result = self._train()
            elif cell.calls_function:
                result = self._call_function()
            else:
                try:
                    policy = make_policy(
                        cell.policy, self._scenario, cell.allow_pickle, **cell.settings
                    )
                except UnsupportedError as error:
                    if cell.is_users or cell.track:
                        raise
                    return {"status": "not applicable", "error": str(error)}
                if cell.track:
                    self._probe(policy)
                result = self._score(policy)
        figures = {k: v for k, v in result.to_row().items() if k not in ("seed", "episodes")}
        return self._outcome | figures

    def _train(self) -> Evaluation:
        from bayesqueue_gym.train.training import train

        settings = self._cell.settings
        usual_episodes = TrainSettings.model_fields["curve_episodes"].default
        is_discounted = settings.get("criterion") != "average"
        scores_alike = (
            is_discounted and self._sharpen and settings["curve_episodes"] == usual_episodes
        )
        scored: list[Evaluation] = []

        def score_checkpoint(policy: Any) -> Evaluation:
            scored[:] = [self._score(policy)]
            return scored[0]

        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            scorer = score_checkpoint if scores_alike else None
            policy = train(self._scenario, folder, scorer=scorer, **settings)
            files = (path for path in folder.rglob("*") if path.is_file() and path.name != LOCK)
            self._outcome["files"] = {
                path.relative_to(folder).as_posix(): path.read_bytes() for path in files
            }
            if last := Run.open(folder).last_checkpoint():
                # A sweep draws curves of the discounted regret or value only.
                curve = last.curve if is_discounted else []
                self._outcome |= {"curve": curve, "training_steps": last.steps}
        return scored[0] if scored else self._score(policy)

    def _call_function(self) -> Evaluation:
        """Score each policy that the user's function returns or yields. The last one counts."""
        cell = self._cell
        function: Any = cell.function.fn if cell.function else function_in(cell.policy)
        offered: dict[str, Any] = {"seed": cell.seed}
        if self._maker:
            offered |= {"make_env": self._maker, "steps": cell.budget}
        arguments = arguments_for(function, offered | cell.settings)
        if refused := sorted(cell.settings.keys() - arguments.keys()):
            warnings.warn(f"The function does not take {', '.join(refused)}.", stacklevel=1)
        self._outcome["uses"] = use_of_scenario(function)

        curve = []
        result = None
        for policy in self._policies(lambda: function(self._scenario, **arguments)):
            steps = self._maker.steps if self._maker else None
            self._outcome["behaviour"] = self._probe(policy)
            result = self._score(policy)
            curve.append({"steps": steps, **result.as_curve_point()})
        if result is None:
            raise InputError(f"{cell.label}: it gave no policy. Return one, or yield some.")
        if self._maker:
            self._outcome |= {"curve": curve, "training_steps": self._maker.steps}
        return result

    def _policies(self, call: Callable[[], Any]) -> Iterator[Any]:
        """Yield what the call returns or yields, and count the steps that it takes."""

        def counted(work: Callable[[], Any]) -> Any:
            with metered(self._maker.count) if self._maker else contextlib.nullcontext():
                return work()

        made = counted(call)
        if isinstance(made, Iterator):
            policies = made
            try:
                while True:
                    yield counted(lambda: next(policies))
            except StopIteration as end:
                made = end.value  # A generator may return a last policy too.
        if made is not None:
            yield made

    def _source_for(self, policy: Any) -> Any:
        """A policy that brings no environment is scored in one like those that it trained in."""
        if self._maker is None or own_scenario(owner_of(policy)) is not None:
            return self._scenario
        views = self._maker.views
        if len(views) > 1:
            raise InputError(
                "policy: it was trained on environments with different observation or on_empty. "
                "Keep the one to score it on as its attribute `env`."
            )
        plain = "belief" if "belief" in TRACKS[self._cell.track].observations else "events"
        observation, on_empty = next(iter(views), (plain, "idle"))
        options: dict[str, Any] = {"observation": observation, "on_empty": on_empty}
        return gymnasium.make("BayesQueue-v0", scenario=self._scenario, **options)

    def _probe(self, policy: Any) -> str:
        """Return a hash of the policy's behaviour. Refuse it if it sees more than its track."""
        cell = self._cell
        source = self._source_for(policy)
        with warnings.catch_warnings(action="ignore"):  # The full scoring repeats what matters.
            seen = evaluate(
                policy, source, _PROBE_EPISODES, _PROBE_SEED, horizon=_PROBE_STEPS, **cell.scoring
            )
        if cell.track:
            TRACKS[cell.track].check("observation", seen.observation)
            if seen.sees_truth:
                raise InputError("policy: it sees the hidden truth, which no track shows.")
        return hashlib.sha256(seen.returns.tobytes()).hexdigest()[:_DIGITS]

    def _score(self, policy: Any) -> Evaluation:
        cell = self._cell
        options: dict[str, Any] = cell.scoring | ({"horizon": math.inf} if cell.track else {})
        source = self._source_for(policy)
        return evaluate(
            policy, source, cell.episodes, cell.evaluation_seed, sharpen=self._sharpen, **options
        )
