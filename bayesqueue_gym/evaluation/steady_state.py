"""``long_run``: a policy's averages over continuous time, with no discounting.

Independent runs go side by side, each with a truth of its own, so the spread between them gives
honest errors however long the queues remember. They first warm up, as ``settling.py`` describes,
and all of that is thrown away. Lengths of time are in steps here.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.agents.optimum import ExactDPPolicy
from bayesqueue_gym.engine.episodes import EVALUATION, seed_sequence
from bayesqueue_gym.errors import (
    ConvergenceError,
    TruthSeenError,
    UnsupportedError,
    check_flag,
    check_integer,
    check_number,
)
from bayesqueue_gym.evaluation import settling
from bayesqueue_gym.evaluation.averages import LongRun
from bayesqueue_gym.evaluation.long_run_figures import figures_of
from bayesqueue_gym.evaluation.long_run_table import LongRunTable
from bayesqueue_gym.evaluation.setup import read_source
from bayesqueue_gym.evaluation.trial import Trial
from bayesqueue_gym.evaluation.waiting_times import notes_on_waits, read_waits
from bayesqueue_gym.model import stability
from bayesqueue_gym.model.continuous import in_the_long_run
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rollout.occupancy import plain_sums
from bayesqueue_gym.rollout.stretches import RUNS, Runs, Stretch, endless_episodes
from bayesqueue_gym.solvers.average.interface import AverageOptimum
from bayesqueue_gym.solvers.average.solving import describe, solve_average
from bayesqueue_gym.solvers.mdp.state_space import is_open
from bayesqueue_gym.support import limits, progress
from bayesqueue_gym.support.arrays import Array

DURATION = 1e6
_SLOT_TOLERANCE = 1e-3
"""A run that overshoots whole slots by less than this share of one is not given another slot."""
_PROBE_STEPS = 2**14
"""Under overload, a separate run of at most this many steps shows which queues grow."""
_ONLY_DISCOUNTED = (
    "This optimum is best for the discounted value, not for the long run. For that, make it with "
    'criterion="average".'
)


def long_run(
    policy: Any,
    scenario: Any = None,
    duration: float = DURATION,
    seed: int = 0,
    *,
    warm_up: float | None = None,
    waits: bool = False,
    optimum: bool = True,
    on_empty: str | None = None,
    deterministic: bool = True,
    threads: int | None = None,
    name: str = "policy",
) -> LongRun:
    """Estimate a policy's long-run reward rate, its gap from the optimum, and its queues and waits.

    A queue that grows without end gives a ``SetupWarning``, and the figures that depend on it are
    infinite. A system that has not settled gives a warning too, and its figures are as measured.

    Args:
        policy: Anything that ``evaluate`` takes. ``scenario`` and the options that are not listed
            here are also as in ``evaluate``.
        duration: The time that is measured, in the scenario's units, shared among 256 runs.
            Each run's share is rounded up to whole slots, if there are any.
        seed: With one seed, every policy meets the same truths.
        warm_up: The time that each run discards first. By default, as long as it takes to settle.
        waits: Follow each customer, for ``service_level`` and ``wait_quantile``.
        optimum: False skips the optimum, and so the gap. A first solve can take a minute.
    """
    options: dict[str, Any] = {"on_empty": on_empty, "deterministic": deterministic}
    trial = Trial(policy, read_source(scenario), name, horizon=math.inf, threads=threads, **options)
    return _measure(trial, _read_request(trial, duration, seed, warm_up, waits, optimum))


def compare_long_runs(
    policies: Mapping[str, Any],
    source: Any,
    duration: float | None,
    seed: int,
    *,
    warm_up: float | None = None,
    waits: bool = False,
    optimum: bool = True,
    **options: Any,
) -> LongRunTable:
    trials = [
        Trial(policy, read_source(source), str(name), horizon=math.inf, comparing=True, **options)
        for name, policy in policies.items()
    ]
    duration = DURATION if duration is None else duration
    request = _read_request(trials[0], duration, seed, warm_up, waits, optimum)
    return LongRunTable({trial.name: _measure(trial, request) for trial in trials})


class _Request(NamedTuple):
    world: Scenario
    steps: float
    """Each run measures this long."""
    warm_up: int | None
    seed: int
    waits: bool
    optimum: AverageOptimum | None
    no_gap: str | None


def _read_request(
    trial: Trial, duration: float, seed: int, warm_up: float | None, waits: bool, solves: bool
) -> _Request:
    """Check the options, and only then solve the optimum."""
    scenario = trial.setup.scenario
    world = in_the_long_run(scenario)
    rate = world.step_rate
    seed = check_integer("seed", seed, 0)
    waits = check_flag("waits", waits)
    # The measurement and its longest warm-up must fit within the horizon, with instant steps too.
    longest = limits.HORIZON / 2 / (1 + settling.MOST_MEASUREMENTS) / rate
    duration = check_number("duration", duration, 1 / rate, RUNS * longest)
    steps: float = math.ceil(duration * rate / RUNS)
    if world.slot_length:
        # Each run measures whole slots, since the start of a slot is not typical of the slot.
        slots = math.ceil(duration / RUNS / world.slot_length - _SLOT_TOLERANCE)
        steps = max(slots, 1) * world.slot_length * rate
    if warm_up is not None:
        warm_up = math.ceil(check_number("warm_up", warm_up, 0, longest) * rate)
    optimum = None
    no_gap: str | None = "The optimum was not asked for."
    if check_flag("optimum", solves):
        try:
            optimum, no_gap = solve_average(scenario), None
        except (UnsupportedError, ConvergenceError) as reason:
            no_gap = str(reason)
    return _Request(world, steps, warm_up, seed, waits, optimum, no_gap)


def _measure(trial: Trial, request: _Request) -> LongRun:
    try:
        return _measure_once(trial, request, getattr(trial.policy, "sees_truth", False))
    except TruthSeenError as reason:
        trial.warn([f"{reason} The figures are right, but of a policy that is shown the truth."])
    return _measure_once(trial, request, True)


@contextlib.contextmanager
def _running(trial: Trial, request: _Request, sees_truth: bool) -> Iterator[Runs]:
    world = request.world
    episodes = endless_episodes(world, seed_sequence(request.seed, EVALUATION))
    optimum = request.optimum
    control = optimum.control(request.waits) if optimum else plain_sums(request.waits)
    needs_tables = getattr(trial.policy, "sees_truth", False)
    with (
        trial.playing(
            episodes, request.seed, control, sees_truth, None, needs_tables, world
        ) as play,
        progress.task(f"Running {trial.name}") as report,
    ):
        yield Runs(play, trial.threads, report)


def _measure_once(trial: Trial, request: _Request, sees_truth: bool) -> LongRun:
    scenario = trial.setup.scenario
    world = request.world.well_specified
    is_overloaded = stability.is_overloaded(world)
    needed = 0.0 if is_overloaded else settling.needed_warm_up(world, request.steps)
    with _running(trial, request, sees_truth) as runs:
        (grows, is_calm), discarded, measured = _warm_up_and_measure(runs, request, needed)
    if is_overloaded and (request.warm_up is not None or world.has_unknown_rates):
        grows = _growing_under_overload(trial, request, sees_truth)
    growing = tuple(world.class_names[k] for k in np.flatnonzero(grows))
    settled = is_calm and discarded >= needed and not growing
    if growing:
        trial.warn([settling.note_on_growth(world, growing)])
    elif not settled:
        times = discarded / world.step_rate, needed / world.step_rate
        trial.warn([settling.note_on_settling(world, *times)])
    waits = read_waits(runs, grows) if request.waits else None
    if waits:
        trial.warn(notes_on_waits(runs, grows))

    optimum = request.optimum
    gaps = None
    if optimum and growing:  # What the actions lose then adds up to less than the gap.
        gaps = optimum.gains(runs.true_means) - measured.reward_rate
    elif optimum:
        gaps = optimum.gaps(measured, runs.true_means)
    policy = trial.policy
    is_discounted = isinstance(policy, ExactDPPolicy) and policy.criterion == "discounted"
    figures = figures_of(world, measured, grows, gaps, waits)
    if optimum:
        figures["gap_se"] = math.hypot(figures["gap_se"], optimum.error_of_gains)
    return LongRun(
        **figures,
        no_gap=request.no_gap,
        optimum=optimum.bounds if optimum else None,
        yardstick=describe(optimum) if optimum else f"There is no gap. {request.no_gap}",
        remark=_ONLY_DISCOUNTED if is_discounted else None,
        duration=RUNS * request.steps / world.step_rate,
        warm_up=discarded / world.step_rate,
        runs=RUNS,
        seed=request.seed,
        settled=settled,
        growing=growing,
        scenario=scenario,
        warnings=trial.notes,
    )


def _warm_up_and_measure(
    runs: Runs, request: _Request, needed: float
) -> tuple[settling.Verdict, float, Stretch]:
    """Return the verdict on the warm-up, its length, and the measurement."""
    world = request.world.well_specified
    steps = request.steps
    if request.warm_up is None:
        verdict = settling.warm_up(runs, needed, settling.longest_warm_up(world, steps))
        discarded = runs.time
        runs.forget_waits()
        return verdict, discarded, runs.advance(steps)
    if request.warm_up:
        runs.advance(request.warm_up)
    runs.forget_waits()
    # The measurement is taken in two halves, so that a drift between them can show.
    if world.slot_length:
        first = runs.advance(steps / 2)
        second = runs.advance(steps / 2, alignment=world.slot_length * world.step_rate)
    else:
        first = runs.advance(steps - steps // 2)
        second = runs.advance(max(steps // 2, 1))
    whole = Stretch(*((one + other) / 2 for one, other in zip(first, second, strict=True)))
    is_calm = not settling.drifts(first, second).any()
    return settling.Verdict(np.zeros(world.num_classes, np.bool_), is_calm), request.warm_up, whole


def _growing_under_overload(trial: Trial, request: _Request, sees_truth: bool) -> Array:
    """Which queues grow at the slowest rates, which few of the runs or none may have met."""
    candidates = is_open(request.world)
    if candidates.sum() == 1:
        return candidates
    slowest = stability.with_slowest_rates(request.world)
    probe = request._replace(world=slowest, waits=False, optimum=None)
    with _running(trial, probe, sees_truth) as runs:
        return settling.warm_up(runs, _PROBE_STEPS, _PROBE_STEPS).grows
