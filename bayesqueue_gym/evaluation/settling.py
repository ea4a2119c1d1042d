"""The warm-up of a long run: when the queues have settled, and which of them grow without end.

The model decides what it can. It says whether some truth overloads the servers, and how long the
queues need to forget their start. The runs decide the rest: the warm-up doubles in length until
the averages of successive *stretches* of time agree. Lengths are in steps.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.model import stability
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rollout.stretches import Runs, Stretch
from bayesqueue_gym.solvers.mdp.state_space import is_open
from bayesqueue_gym.support.arrays import Array

_PATIENCE = 2**18
"""A warm-up may always take this many steps."""
MOST_MEASUREMENTS = 4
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
_CLASS_DRIFT = 3.5
"""A class's queue has drifted if it has changed by more than this many standard errors."""
_TOTAL_DRIFT = 2.5
"""The total queue, or the reward rate, has drifted beyond this many standard errors."""
_RELATIVE_SLACK = 2e-4
"""A change of this share is no drift, since beliefs, and so choices, never quite stop moving."""
_CALM_STRETCHES = 2
"""A warm-up ends once this many stretches in a row have shown no drift."""
_RISING, _DOUBLING = 1.25, 1.7
"""While the time doubles, a queue grows by √2 at full load, and by 2 where it gains on its servers.
These factors lie a little below those."""
_SURE_DOUBLINGS = 4
_LONG_IF_OVERLOADED, _LONG_OTHERWISE = 500, 20_000
"""A warm-up stops once a queue is this long, after ``_SURE_DOUBLINGS`` doublings in a row."""


class Verdict(NamedTuple):
    grows: Array
    """Whether each class's queue grows without end."""
    is_calm: bool
    """Whether the last stretches showed no drift."""


def drifts(earlier: Stretch, later: Stretch) -> Array:
    """Whether each class's queue, and then the total and the reward rate, have clearly moved."""
    old, new = (
        np.c_[s.present, s.present.sum(axis=1), s.reward_rate + s.drift] for s in (earlier, later)
    )
    change = new - old
    num_classes = earlier.present.shape[1]
    limit = np.r_[np.full(num_classes, _CLASS_DRIFT), _TOTAL_DRIFT, _TOTAL_DRIFT]
    slack = _RELATIVE_SLACK * np.abs(new.mean(axis=0))
    tolerance = limit * change.std(axis=0) / math.sqrt(len(change)) + slack
    return np.asarray(np.abs(change.mean(axis=0)) > tolerance)


def _first_stretch(scenario: Scenario) -> int:
    """The first stretch lasts a few of the slowest services, since less would show no drift yet."""
    slowest = min(activity.service_rate for activity in scenario.network.activities)
    service_steps = _FIRST_SERVICES * scenario.step_rate / slowest
    steps = int(np.clip(service_steps, _SHORTEST_STRETCH, _PATIENCE / 16))
    # A backlog can build over a whole cycle, or for as long as customers are patient.
    least_abandonment_rate = min(c.abandonment_rate for c in scenario.classes)
    memory = _MEMORY_IN_PATIENCES / max(least_abandonment_rate, 1e-300)
    backlog_time = min(memory, scenario.network.schedule.cycle)
    return max(steps, math.ceil(backlog_time * scenario.step_rate / _STRETCHES_PER_BACKLOG))


def longest_warm_up(scenario: Scenario, measured: float) -> float:
    return max(
        _PATIENCE, MOST_MEASUREMENTS * measured, _MOST_FIRST_STRETCHES * _first_stretch(scenario)
    )


def needed_warm_up(scenario: Scenario, measured: float) -> float:
    """The warm-up after which the start biases the measurement far less than its noise does.

    The bias falls by e in a third of the settling time, and a longer measurement dilutes it.
    """
    settling = stability.settling_time(scenario) * scenario.step_rate
    bias_over_noise = 10 * min(2, math.sqrt(settling / measured))
    needed = settling / 3 * math.log(max(bias_over_noise, 1))
    # Slots that do not repeat must first be over, since a policy may act by the clock.
    schedule = scenario.network.schedule
    return needed if schedule.repeats else needed + schedule.cycle * scenario.step_rate


def warm_up(runs: Runs, least: float, most: float) -> Verdict:
    """Run until the queues are calm and the time is past ``least``, or until it nears ``most``."""
    world = runs.world
    is_overloaded = stability.is_overloaded(world)
    long_queue = _LONG_IF_OVERLOADED if is_overloaded else _LONG_OTHERWISE
    runs.advance(_first_stretch(world))
    earlier = last = runs.advance(math.ceil(runs.time))
    calm = 0
    doublings = np.zeros(world.num_classes, np.int64)
    while (calm < _CALM_STRETCHES or runs.time < least) and 2 * runs.time <= most:
        earlier = last
        last = runs.advance(math.ceil(runs.time))
        calm = 0 if drifts(earlier, last).any() else calm + 1
        doublings = (doublings + 1) * _have_grown(world, earlier, last, _DOUBLING)
        if np.any((doublings >= _SURE_DOUBLINGS) & (last.present.mean(axis=0) > long_queue)):
            break
    levels = last.present.mean(axis=0) * is_open(world)
    if is_overloaded:
        rising = _have_grown(world, earlier, last, _RISING)
        return Verdict(rising if rising.any() else is_open(world) & (levels == levels.max()), False)
    work = levels @ stability.work_per_customer(world)
    is_beyond_chance = work > stability.most_work_by_chance(world, runs.time / world.step_rate)
    return Verdict((doublings > 0) & is_beyond_chance, calm > 0)


def _have_grown(world: Scenario, earlier: Stretch, later: Stretch, factor: float) -> Array:
    has_drifted = drifts(earlier, later)[: world.num_classes]
    is_longer = later.present.mean(axis=0) > factor * earlier.present.mean(axis=0)
    return np.asarray(is_open(world) & has_drifted & is_longer)


def note_on_growth(scenario: Scenario, growing: tuple[str, ...]) -> str:
    load = stability.worst_load(scenario)
    has_open_rates = stability.with_slowest_rates(scenario) is not scenario
    if not stability.is_overloaded(scenario):
        cause = f"The load is only {load:.3g}, so this policy is unstable."
        if (offered := stability.worst_load(scenario, refusing=False)) > load:
            cause = f"The load is {offered:.3g} if nobody is turned away. This policy is unstable."
        if load >= 1:
            cause = f"The servers are overloaded, at a load of {load:.3g} before any overtime."
    elif has_open_rates:
        cause = (
            "The servers are overloaded at the slowest rates that the prior allows, so no policy "
            "can prevent that. Fix a rate's truth to see the long run under it."
        )
    else:
        cause = (
            f"The servers are overloaded, at a load of {load:.3g}, so no policy can prevent that."
        )
    return f"The queue of {', '.join(growing)} grows without end, and has no long-run mean. {cause}"


def note_on_settling(scenario: Scenario, waited: float, needed: float) -> str:
    """``waited`` and ``needed`` are lengths of a warm-up, in the scenario's units of time."""
    lead = (
        f"The queues had not settled after a warm-up of {waited:,.4g}, so the figures may be off "
        "by more than their errors."
    )
    if waited < needed:
        enough = float(f"{1.05 * needed:.2g}")  # Two digits of this are still enough.
        return f"{lead} At this load they need about {enough:,.10g}. Pass that as warm_up."
    if is_open(scenario).any():
        return f"{lead} Pass a longer warm_up, which also shows whether this policy is stable."
    return f"{lead} Pass a longer warm_up."
