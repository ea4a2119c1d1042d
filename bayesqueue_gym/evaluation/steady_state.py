"""``long_run``: a policy's averages over time, with no discounting.

Independent runs go side by side, each with a truth of its own, so the spread between them gives
honest errors however long the queues remember. They first warm up, for twice as long again and
again, until the averages of two successive stretches agree. All of that is thrown away.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.errors import TruthSeenError, check_integer, check_number
from bayesqueue_gym.evaluation.averages import ClassAverages, LongRun, LongRunTable, StationAverages
from bayesqueue_gym.evaluation.setup import read_source
from bayesqueue_gym.evaluation.trial import Trial
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.events import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.numerics.intervals import ratio_of_means
from bayesqueue_gym.rollout.episodes import EVALUATION, draw_episodes, seed_sequence
from bayesqueue_gym.rollout.occupancy import OccupancySums
from bayesqueue_gym.rollout.runner import Rollout
from bayesqueue_gym.system import limits, progress

RUNS, DURATION = 256, 1e6
_PATIENCE = 2**18
"""A warm-up may take this many steps, or four times as many as are measured."""


class Stretch(NamedTuple):
    """Each run's averages over some steps. Flows are rates, and the last axis is the class."""

    present: Array
    waiting: Array
    arriving: Array
    """With those who are turned away."""
    lost: Array
    entering: Array
    """From outside."""
    in_service: Array
    served: Array
    """By activity."""
    reward_rate: Array
    time_in: Array
    waiting_in: Array
    """By slot: its share of the steps, and its part of the mean number who wait."""


def _stretch(scenario: Scenario, sums: list[Array], true_means: Array, steps: int) -> Stretch:
    """An event's mean rate is its rate times the mean of its count, which has less noise than
    counting the events themselves."""
    network, events, (present, busy, turned_away, *by_slot) = (
        scenario.network,
        scenario.events,
        sums,
    )
    time_in, waiting_in = (own / steps if scenario.slot_length else own + 1.0 for own in by_slot)
    present, busy, blocked = present / steps, busy / steps, turned_away / steps * scenario.step_rate
    waiting = present - network.by_class(busy)
    counts = events.counts(waiting, busy, time_in @ network.schedule.arrival_shares)
    flows = counts * events.column("rate") * events.shares(true_means)
    leaves, joins, pays = (events.column(name) for name in ("leaves", "joins", "pays"))
    # A customer who is sent back to the same class neither leaves nor joins it in the table.
    returns = np.where((pays != NONE) & (leaves == NONE), network.class_of[pays], joins)

    def by_class(owners: Array, counted: Any = True) -> Array:
        return np.asarray((flows * counted) @ (owners[:, None] == np.arange(scenario.num_classes)))

    lost = by_class(leaves, (pays == NONE) & (joins == NONE)) + blocked
    earned = flows * (np.where(pays == NONE, 0, true_means[:, pays]) - events.column("cost"))
    costs = present @ [c.holding_cost for c in network.classes]
    costs += blocked @ [c.loss_cost for c in network.classes]
    entering = by_class(joins, leaves == NONE)
    served, net = busy * network.rates_at(true_means), earned.sum(axis=1) - costs
    return Stretch(
        present, waiting, by_class(returns), lost, entering, busy, served, net, time_in, waiting_in
    )


class _Runs:
    def __init__(
        self, rollout: Rollout, threads: int | None, report: Callable[[float], None]
    ) -> None:
        self._rollout, self._threads, self._report, self.time = rollout, threads, report, 0
        self._groups = list(map(rollout.group, rollout.split(np.arange(RUNS), RUNS // 2)))

    def _read(self, name: str) -> Array:
        return np.concatenate([group.read(name) for group in self._groups])

    def heaviest_load(self) -> float:
        """The lasting load, under the truth that is worst for it."""
        scenario = self._rollout.scenario
        truths = np.unique(self._read("true_mean") * scenario.has_unknown_rates, axis=0)
        return max(traffic.lasting_load(scenario.network, means) for means in truths)

    def advance(self, steps: int) -> Stretch:
        names, self.time = (
            ("present", "in_service", "turned_away", "steps_in", "waiting_in"),
            self.time + steps,
        )
        before = list(map(self._read, names))
        self._rollout.map(
            lambda own: own.advance(self.time, self._report), self._groups, self._threads
        )
        sums = [self._read(name) - old for name, old in zip(names, before, strict=True)]
        return _stretch(self._rollout.scenario, sums, self._read("true_mean"), steps)


def _drifts(earlier: Stretch, later: Stretch) -> Array:
    """Whether each class's queue, and then the total and the reward rate, have clearly moved."""
    old, new = (np.c_[s.present, s.present.sum(axis=1), s.reward_rate] for s in (earlier, later))
    change, limit = new - old, np.r_[np.full(old.shape[1] - 2, 3.5), 2.5, 2.5]
    slack = 1e-4 * np.abs(new.mean(axis=0))  # Beliefs, and so choices, never quite stop moving.
    return np.asarray(
        np.abs(change.mean(axis=0)) > limit * change.std(axis=0) / math.sqrt(RUNS) + slack
    )


def _first_stretch(scenario: Scenario) -> int:
    """A few times the slowest service, in steps. A shorter one would show no drift yet."""
    slowest = min(activity.service_rate for activity in scenario.network.activities)
    steps = int(np.clip(4 * scenario.step_rate / slowest, 16, _PATIENCE / 16))
    # A backlog can build over a whole cycle, or for as long as customers are patient.
    memory = 10 / max(min(c.abandonment_rate for c in scenario.classes), 1e-300)
    return max(
        steps, math.ceil(min(memory, scenario.network.schedule.cycle) * scenario.step_rate / 8)
    )


def _warm_up(runs: _Runs, scenario: Scenario, most: int) -> tuple[Array, bool]:
    """Which queues grow without end, and whether the others have settled."""
    runs.advance(_first_stretch(scenario))
    last, is_open = runs.advance(runs.time), np.isinf(scenario.network.capacities)
    calm, doublings = 0, np.zeros(scenario.num_classes, np.int64)
    while calm < 2 and 2 * runs.time <= most:
        earlier, last = last, runs.advance(runs.time)
        drifts, level = _drifts(earlier, last), last.present.mean(axis=0)
        calm = 0 if drifts.any() else calm + 1
        # A queue that grows in proportion to time doubles with it. At full load it grows as √t.
        doubled = is_open & drifts[:-2] & (level > 1.7 * earlier.present.mean(axis=0))
        doublings = (doublings + 1) * doubled
        if np.any((doublings >= 4) & (level > 500)):
            break
    return (doublings >= 1) & (calm == 0), calm > 0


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
    infinite. So does a system that has not settled, whose figures are then those measured.

    Args:
        policy: Anything that ``evaluate`` takes, as are ``scenario`` and the options below.
        duration: The time that is measured, in the scenario's units, shared among 256 runs.
            Each run's is rounded up to whole slots, if there are any.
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
        Trial(own, source, name, horizon=math.inf, comparing=True, **options)
        for name, own in policies.items()
    ]
    duration = DURATION if duration is None else duration
    return LongRunTable({trial.name: measure(trial, duration, seed) for trial in trials})


def measure(trial: Trial, duration: float, seed: int, warm_up: float | None = None) -> LongRun:
    rate, seed = trial.setup.scenario.step_rate, check_integer("seed", seed, 0)
    longest = limits.HORIZON / 5 / rate
    steps = math.ceil(check_number("duration", duration, 1 / rate, RUNS * longest) * rate / RUNS)
    if (
        per_slot := (trial.setup.scenario.slot_length or 0) * rate
    ):  # Its start is not typical of it.
        steps = round(math.ceil(steps / per_slot - 1e-3) * per_slot) or round(per_slot)
    given = (
        None if warm_up is None else math.ceil(check_number("warm_up", warm_up, 0, longest) * rate)
    )
    try:
        return _measure(trial, steps, seed, given, getattr(trial.policy, "sees_truth", False))
    except TruthSeenError as reason:
        trial.warn([f"{reason} The figures are right, but of a policy that is shown the truth."])
    return _measure(trial, steps, seed, given, True)


def _measure(trial: Trial, steps: int, seed: int, warm_up: int | None, sees_truth: bool) -> LongRun:
    scenario, most = (
        trial.setup.scenario,
        max(_PATIENCE, 4 * steps, 32 * _first_stretch(trial.setup.scenario)),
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
            discarded, measured = runs.time, runs.advance(steps)
        else:
            discarded, _ = warm_up, runs.advance(warm_up) if warm_up else None
            halves = [runs.advance(own) for own in (steps - steps // 2, max(steps // 2, 1))]
            measured = Stretch(
                *((first + second) / 2 for first, second in zip(*halves, strict=True))
            )
            grows, settled = np.zeros(scenario.num_classes, np.bool_), not _drifts(*halves).any()
    load = runs.heaviest_load() if grows.any() or not settled else 0.0
    if not grows.any() and load >= 1:
        level = measured.present.mean(axis=0) * np.isinf(scenario.network.capacities)
        grows = level >= level.max() / 10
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
    return [
        f"The queues had not settled after a warm-up of {waited:,.4g}, so the figures may be off "
        "by more than their errors, or a queue may grow without end. Pass a longer warm_up."
    ] * (not settled)


def _figure(name: str, tops: Array, bottoms: Any = 1.0, endless: float = 0) -> dict[str, float]:
    """A ratio of means with its error, unless it grows without end in the direction ``endless``."""
    value, error = ratio_of_means(tops, np.broadcast_to(bottoms, tops.shape))
    return {
        name: endless * math.inf if endless else value,
        f"{name}_se": math.nan if endless else error,
    }


def _of_customers(own: Stretch, classes: Array, arriving: Array, grows: Array) -> dict[str, float]:
    endless = float(grows @ classes > 0)
    return (
        _figure("mean_present", own.present @ classes, 1.0, endless)
        | _figure("mean_wait", own.waiting @ classes, arriving @ classes, endless)
        | _figure("lost_share", own.lost @ classes, arriving @ classes)
    )


def _by_slot(own: Stretch) -> tuple[float, ...]:
    time = own.time_in.sum(axis=0)
    return tuple((own.waiting_in.sum(axis=0) / np.where(time > 0, time, np.nan)).tolist())


def _figures(scenario: Scenario, own: Stretch, grows: Array) -> dict[str, Any]:
    network, size = scenario.network, scenario.num_classes
    served = own.served
    by_class = {
        name: ClassAverages(
            **_of_customers(own, alone, own.arriving, grows), **_figure("throughput", done)
        )
        for name, alone, done in zip(
            network.class_names, np.eye(size), network.by_class(served).T, strict=True
        )
    }
    at_work, done = network.by_station(own.in_service), network.by_station(served)
    on_shift = own.time_in @ network.schedule.servers
    by_station = {
        name: StationAverages(
            **_figure("utilization", at_work[:, s], on_shift[:, s]),
            **_figure("throughput", done[:, s]),
        )
        for s, name in enumerate(network.station_names)
    }
    is_costly = any(network.classes[k].holding_cost for k in np.flatnonzero(grows))
    return {
        **_figure("reward_rate", own.reward_rate, 1.0, -is_costly),
        **_of_customers(own, np.ones(size), own.entering, grows),
        "by_class": by_class,
        "by_station": by_station,
        "waiting_by_slot": _by_slot(own) if scenario.slot_length else (),
    }
