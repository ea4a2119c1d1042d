"""``long_run``: a policy's averages over time, with no discounting.

Independent runs go side by side, each with a truth of its own, so the spread between them gives
honest errors however long the queues remember. They first warm up. The warm-up doubles in length
until the averages of successive stretches agree, and all of it is thrown away.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.engine.episodes import EVALUATION, draw_episodes, seed_sequence
from bayesqueue_gym.errors import TruthSeenError, check_integer, check_number
from bayesqueue_gym.evaluation.averages import ClassAverages, LongRun, LongRunTable, StationAverages
from bayesqueue_gym.evaluation.setup import read_source
from bayesqueue_gym.evaluation.trial import Trial
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.successors import earnings
from bayesqueue_gym.rollout.occupancy import OccupancySums
from bayesqueue_gym.rollout.runner import Rollout
from bayesqueue_gym.support import limits, progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import ratio_of_means

RUNS = 256
DURATION = 1e6
_PATIENCE = 2**18
"""A warm-up may always take this many steps."""
_MOST_MEASUREMENTS = 4
"""A warm-up may also take this many times the steps that are measured, if that is more."""
_MOST_FIRST_STRETCHES = 32
"""A warm-up may also take this many times its first stretch, if that is more."""
_FIRST_SERVICES = 4
"""The first stretch of a warm-up aims to last this many of the slowest services."""
_MEMORY_IN_PATIENCES = 10
"""A backlog is forgotten after this many times the mean wait before a customer gives up."""
_STRETCHES_PER_BACKLOG = 8
"""This many first stretches last at least as long as a backlog can build."""
_SHORTEST_STRETCH = 16
"""The first stretch of a warm-up has at least this many steps."""
_CLASS_DRIFT = 3.5
"""A class's queue has drifted if it has changed by more than this many standard errors."""
_TOTAL_DRIFT = 2.5
"""The total queue, or the reward rate, has drifted beyond this many standard errors."""
_RELATIVE_SLACK = 1e-4
"""A change of this share is no drift, since beliefs, and so choices, never quite stop moving."""
_CALM_STRETCHES = 2
"""A warm-up ends once this many stretches in a row have shown no drift."""
_DOUBLING_RATIO = 1.7
"""A queue counts as doubled if it has grown by this factor while the time has doubled.

The factor lies between 2, for growth in proportion to time, and √2, for growth at full load.
"""
_SURE_DOUBLINGS = 4
_LONG_QUEUE = 500
"""A warm-up stops once a queue is longer than this after ``_SURE_DOUBLINGS`` doublings in a row."""
_GROWING_DIVISOR = 10
"""Under overload, a queue is taken to grow if it reaches the longest open one divided by this."""
_SLOT_TOLERANCE = 1e-3
"""A run that overshoots whole slots by less than this share of one is not given another slot."""


class Stretch(NamedTuple):
    """Each run's averages over some steps. Flows are rates, and the last axis is the class."""

    present: Array
    waiting: Array
    arriving: Array
    """The arrivals at each class, including those who are turned away."""
    lost: Array
    entering: Array
    """The arrivals from outside the network."""
    in_service: Array
    served: Array
    """The completions. Here and in ``in_service``, the last axis is the activity."""
    reward_rate: Array
    time_in: Array
    """Each slot's share of the steps."""
    waiting_in: Array
    """Each slot's part of the mean number who wait."""


def _stretch(scenario: Scenario, sums: list[Array], true_means: Array, steps: int) -> Stretch:
    """Turn the sums of ``Occupancy`` over some steps into averages."""
    network = scenario.network
    table = scenario.events
    present, busy, happened, overflowed, *by_slot = sums
    time_in, waiting_in = (
        total / steps if scenario.slot_length else total + 1.0 for total in by_slot
    )
    present = present / steps
    busy = busy / steps
    event_rates = happened / steps * scenario.step_rate
    flows = traffic.flows_by_class(table, event_rates)
    blocked = traffic.flows_by_class(table, overflowed / steps * scenario.step_rate).arriving
    earned = event_rates * earnings(table, true_means)
    costs = present @ [c.holding_cost for c in network.classes]
    costs += blocked @ [c.loss_cost for c in network.classes]
    return Stretch(
        present=present,
        waiting=present - network.by_class(busy),
        arriving=flows.arriving,
        lost=flows.giving_up + blocked,
        entering=flows.entering,
        in_service=busy,
        served=busy * network.rates_at(true_means),
        reward_rate=earned.sum(axis=1) - costs,
        time_in=time_in,
        waiting_in=waiting_in,
    )


class _Runs:
    def __init__(
        self, rollout: Rollout, threads: int | None, report: Callable[[float], None]
    ) -> None:
        self._rollout = rollout
        self._threads = threads
        self._report = report
        self.time = 0
        self._groups = list(map(rollout.group, rollout.split(np.arange(RUNS), RUNS // 2)))

    def _read(self, name: str) -> Array:
        return np.concatenate([group.read(name) for group in self._groups])

    def heaviest_load(self) -> float:
        """The lasting load, under the truth that is worst for it."""
        scenario = self._rollout.scenario
        truths = np.unique(self._read("true_mean") * scenario.has_unknown_rates, axis=0)
        return max(traffic.lasting_load(scenario.events, means) for means in truths)

    def advance(self, steps: int) -> Stretch:
        names = ("present", "in_service", "happened", "overflowed", "steps_in", "waiting_in")
        self.time += steps
        before = list(map(self._read, names))
        self._rollout.map(
            lambda group: group.advance(self.time, self._report), self._groups, self._threads
        )
        sums = [self._read(name) - old for name, old in zip(names, before, strict=True)]
        return _stretch(self._rollout.scenario, sums, self._read("true_mean"), steps)


def _drifts(earlier: Stretch, later: Stretch) -> Array:
    """Whether each class's queue, and then the total and the reward rate, have clearly moved."""
    old, new = (np.c_[s.present, s.present.sum(axis=1), s.reward_rate] for s in (earlier, later))
    change = new - old
    num_classes = earlier.present.shape[1]
    limit = np.r_[np.full(num_classes, _CLASS_DRIFT), _TOTAL_DRIFT, _TOTAL_DRIFT]
    slack = _RELATIVE_SLACK * np.abs(new.mean(axis=0))
    tolerance = limit * change.std(axis=0) / math.sqrt(RUNS) + slack
    return np.asarray(np.abs(change.mean(axis=0)) > tolerance)


def _first_stretch(scenario: Scenario) -> int:
    """The steps in the first stretch of a warm-up.

    It lasts a few times the slowest service, since a shorter stretch would show no drift yet.
    """
    slowest = min(activity.service_rate for activity in scenario.network.activities)
    service_steps = _FIRST_SERVICES * scenario.step_rate / slowest
    steps = int(np.clip(service_steps, _SHORTEST_STRETCH, _PATIENCE / 16))
    # A backlog can build over a whole cycle, or for as long as customers are patient.
    least_abandonment_rate = min(c.abandonment_rate for c in scenario.classes)
    memory = _MEMORY_IN_PATIENCES / max(least_abandonment_rate, 1e-300)
    backlog_time = min(memory, scenario.network.schedule.cycle)
    return max(steps, math.ceil(backlog_time * scenario.step_rate / _STRETCHES_PER_BACKLOG))


def _warm_up(runs: _Runs, scenario: Scenario, most: int) -> tuple[Array, bool]:
    """Which queues grow without end, and whether the others have settled."""
    runs.advance(_first_stretch(scenario))
    last = runs.advance(runs.time)
    is_open = np.isinf(scenario.network.capacities)
    calm = 0
    doublings = np.zeros(scenario.num_classes, np.int64)
    while calm < _CALM_STRETCHES and 2 * runs.time <= most:
        earlier = last
        last = runs.advance(runs.time)
        drifts = _drifts(earlier, last)
        level = last.present.mean(axis=0)
        calm = 0 if drifts.any() else calm + 1
        class_drifts = drifts[: scenario.num_classes]
        doubled = is_open & class_drifts & (level > _DOUBLING_RATIO * earlier.present.mean(axis=0))
        doublings = (doublings + 1) * doubled
        if np.any((doublings >= _SURE_DOUBLINGS) & (level > _LONG_QUEUE)):
            break
    grows = (doublings >= 1) & (calm == 0)
    return grows, calm > 0


def long_run(
    policy: Any,
    scenario: Any = None,
    duration: float = DURATION,
    seed: int = 0,
    *,
    warm_up: float | None = None,
    on_empty: str | None = None,
    deterministic: bool = True,
    threads: int | None = None,
    name: str = "policy",
) -> LongRun:
    """Estimate a policy's long-run reward rate, queues, waits, losses and utilization.

    A queue that grows without end gives a ``SetupWarning``, and the figures that depend on it are
    infinite. A system that has not settled gives a warning too, and its figures are as measured.

    Args:
        policy: Anything that ``evaluate`` takes. ``scenario`` and the options that are not listed
            here are also as in ``evaluate``.
        duration: The time that is measured, in the scenario's units, shared among 256 runs.
            Each run's share is rounded up to whole slots, if there are any.
        seed: With one seed, every policy meets the same truths.
        warm_up: The time that each run discards first. By default, as long as it takes to settle.
    """
    options: dict[str, Any] = {"on_empty": on_empty, "deterministic": deterministic}
    trial = Trial(policy, read_source(scenario), name, horizon=math.inf, threads=threads, **options)
    return measure(trial, duration, seed, warm_up)


def compare_long_runs(
    policies: Mapping[str, Any], scenario: Any, duration: float | None, seed: int, **options: Any
) -> LongRunTable:
    source = read_source(scenario)
    trials = [
        Trial(policy, source, name, horizon=math.inf, comparing=True, **options)
        for name, policy in policies.items()
    ]
    duration = DURATION if duration is None else duration
    return LongRunTable({trial.name: measure(trial, duration, seed) for trial in trials})


def measure(trial: Trial, duration: float, seed: int, warm_up: float | None = None) -> LongRun:
    rate = trial.setup.scenario.step_rate
    seed = check_integer("seed", seed, 0)
    # The measurement and its longest warm-up must fit within the horizon together.
    longest = limits.HORIZON / (1 + _MOST_MEASUREMENTS) / rate
    duration = check_number("duration", duration, 1 / rate, RUNS * longest)
    steps = math.ceil(duration * rate / RUNS)
    steps_per_slot = (trial.setup.scenario.slot_length or 0) * rate
    if steps_per_slot:
        # Each run measures whole slots, since the start of a slot is not typical of the slot.
        slots = math.ceil(steps / steps_per_slot - _SLOT_TOLERANCE)
        steps = round(slots * steps_per_slot) or round(steps_per_slot)
    warm_up_steps = None
    if warm_up is not None:
        warm_up_steps = math.ceil(check_number("warm_up", warm_up, 0, longest) * rate)
    try:
        sees_truth = getattr(trial.policy, "sees_truth", False)
        return _measure(trial, steps, seed, warm_up_steps, sees_truth)
    except TruthSeenError as reason:
        trial.warn([f"{reason} The figures are right, but of a policy that is shown the truth."])
    return _measure(trial, steps, seed, warm_up_steps, True)


def _measure(trial: Trial, steps: int, seed: int, warm_up: int | None, sees_truth: bool) -> LongRun:
    scenario = trial.setup.scenario
    most = max(
        _PATIENCE, _MOST_MEASUREMENTS * steps, _MOST_FIRST_STRETCHES * _first_stretch(scenario)
    )
    length = steps + (most if warm_up is None else warm_up) + 2
    episodes = draw_episodes(scenario, RUNS, seed_sequence(seed, EVALUATION), length)
    needs_tables = getattr(trial.policy, "sees_truth", False)
    with (
        trial.playing(
            episodes, seed, OccupancySums(), sees_truth, with_regret=needs_tables
        ) as rollout,
        progress.task(f"Running {trial.name}") as report,
    ):
        runs = _Runs(rollout, trial.threads, report)
        if warm_up is None:
            grows, settled = _warm_up(runs, scenario, most)
            discarded = runs.time
            measured = runs.advance(steps)
        else:
            discarded = warm_up
            if warm_up:
                runs.advance(warm_up)
            # The measurement is taken in two halves, so that a drift between them can show.
            half_lengths = (steps - steps // 2, max(steps // 2, 1))
            halves = [runs.advance(half_length) for half_length in half_lengths]
            measured = Stretch(
                *((first + second) / 2 for first, second in zip(*halves, strict=True))
            )
            grows = np.zeros(scenario.num_classes, np.bool_)
            settled = not _drifts(*halves).any()
    load = runs.heaviest_load() if grows.any() or not settled else 0.0
    if not grows.any() and load >= 1:
        # Under overload some queue must grow, so the longest open queues are taken to be growing.
        level = measured.present.mean(axis=0) * np.isinf(scenario.network.capacities)
        grows = level >= level.max() / _GROWING_DIVISOR
    growing = tuple(scenario.class_names[k] for k in np.flatnonzero(grows))
    trial.warn(_notes(load, growing, settled, discarded / scenario.step_rate))
    return LongRun(
        **_figures(scenario, measured, grows),
        duration=RUNS * steps / scenario.step_rate,
        warm_up=discarded / scenario.step_rate,
        runs=RUNS,
        seed=seed,
        settled=settled and not growing,
        growing=growing,
        scenario=scenario,
        warnings=trial.notes,
    )


def _notes(load: float, growing: tuple[str, ...], settled: bool, waited: float) -> list[str]:
    if growing:
        cause = (
            f"The servers are overloaded, at a load of {load:.3g}, so no policy can prevent that."
            if load >= 1
            else f"The load is only {load:.3g}, so this policy is unstable."
        )
        names = ", ".join(growing)
        return [f"The queue of {names} grows without end, and has no long-run mean. {cause}"]
    if settled:
        return []
    return [
        f"The queues had not settled after a warm-up of {waited:,.4g}, so the figures may be off "
        "by more than their errors, or a queue may grow without end. Pass a longer warm_up."
    ]


def _figure(name: str, tops: Array, bottoms: Any = 1.0, endless: float = 0) -> dict[str, float]:
    """A ratio of means with its error, unless it grows without end in the direction ``endless``."""
    value, error = ratio_of_means(tops, np.broadcast_to(bottoms, tops.shape))
    return {
        name: endless * math.inf if endless else value,
        f"{name}_se": math.nan if endless else error,
    }


def _of_customers(
    stretch: Stretch, classes: Array, arriving: Array, grows: Array
) -> dict[str, float]:
    """The figures of the customers in those classes that have a 1 in ``classes``."""
    endless = float(grows @ classes > 0)
    return (
        _figure("mean_present", stretch.present @ classes, 1.0, endless)
        | _figure("mean_wait", stretch.waiting @ classes, arriving @ classes, endless)
        | _figure("lost_share", stretch.lost @ classes, arriving @ classes)
    )


def _by_slot(stretch: Stretch) -> tuple[float, ...]:
    time = stretch.time_in.sum(axis=0)
    mean_waiting = stretch.waiting_in.sum(axis=0) / np.where(time > 0, time, np.nan)
    return tuple(mean_waiting.tolist())


def _figures(scenario: Scenario, stretch: Stretch, grows: Array) -> dict[str, Any]:
    network = scenario.network
    size = scenario.num_classes
    served = stretch.served
    by_class = {
        name: ClassAverages(
            **_of_customers(stretch, alone, stretch.arriving, grows), **_figure("throughput", done)
        )
        for name, alone, done in zip(
            network.class_names, np.eye(size), network.by_class(served).T, strict=True
        )
    }
    at_work = network.by_station(stretch.in_service)
    done = network.by_station(served)
    on_shift = stretch.time_in @ network.schedule.servers
    by_station = {
        name: StationAverages(
            **_figure("utilization", at_work[:, s], on_shift[:, s]),
            **_figure("throughput", done[:, s]),
        )
        for s, name in enumerate(network.station_names)
    }
    # A growing queue with a holding cost takes the reward rate to minus infinity.
    is_costly = any(network.classes[k].holding_cost for k in np.flatnonzero(grows))
    return {
        **_figure("reward_rate", stretch.reward_rate, 1.0, -is_costly),
        **_of_customers(stretch, np.ones(size), stretch.entering, grows),
        "by_class": by_class,
        "by_station": by_station,
        "waiting_by_slot": _by_slot(stretch) if scenario.slot_length else (),
    }
