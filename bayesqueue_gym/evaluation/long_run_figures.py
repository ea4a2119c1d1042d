"""From each run's averages to the figures of a ``LongRun``, with their standard errors."""

import math
from typing import Any

import numpy as np

from bayesqueue_gym.evaluation.averages import (
    ClassAverages,
    SlotAverages,
    StationAverages,
    StreamAverages,
)
from bayesqueue_gym.evaluation.waiting_times import AllWaits
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rollout.stretches import Stretch
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import ratio_of_means


def _figure(name: str, tops: Array, bottoms: Any = 1.0, endless: float = 0) -> dict[str, Any]:
    """A ratio of means with its error, unless it grows without end in the direction ``endless``."""
    value, error = ratio_of_means(tops, np.broadcast_to(bottoms, tops.shape))
    return {
        name: endless * math.inf if endless else value,
        f"{name}_se": math.nan if endless else error,
    }


def _of_customers(
    stretch: Stretch, classes: Array, arriving: Array, grows: Array, refused: Any = 0
) -> dict[str, Any]:
    """The figures of the customers in those classes that have a 1 in ``classes``.

    The ``refused`` count as arrivals who are lost.
    """
    endless = float(grows @ classes > 0)
    arrivals = arriving @ classes + refused
    return (
        _figure("mean_present", stretch.present @ classes, 1.0, endless)
        | _figure("mean_wait", stretch.waiting @ classes, arrivals, endless)
        | _figure("lost_share", stretch.lost @ classes + refused, arrivals)
    )


def _by_class(
    scenario: Scenario, stretch: Stretch, grows: Array, waits: AllWaits | None
) -> dict[str, ClassAverages]:
    served = scenario.network.by_class(stretch.served)
    alone = np.eye(scenario.num_classes)
    return {
        name: ClassAverages(
            **_of_customers(stretch, alone[k], stretch.arriving, grows),
            **_figure("throughput", served[:, k]),
            waits=waits.by_class[k] if waits else None,
        )
        for k, name in enumerate(scenario.class_names)
    }


def _by_station(scenario: Scenario, stretch: Stretch) -> dict[str, StationAverages]:
    network = scenario.network
    at_work = network.by_station(stretch.in_service)
    done = network.by_station(stretch.served)
    on_shift = stretch.time_in @ network.schedule.servers
    return {
        name: StationAverages(
            **_figure("utilization", at_work[:, s], on_shift[:, s]),
            **_figure("throughput", done[:, s]),
        )
        for s, name in enumerate(network.station_names)
    }


def _by_stream(scenario: Scenario, stretch: Stretch) -> dict[str, StreamAverages]:
    network = scenario.network
    ends = np.cumsum(list(map(len, network.targets)), dtype=np.int64)
    by_stream = {}
    for name, targets, placed, refused in zip(
        network.stream_names,
        network.targets,
        np.split(stretch.placed.T, ends)[:-1],
        stretch.refused.T,
        strict=True,
    ):
        offered = placed.sum(axis=0) + refused
        shares = {
            network.class_names[k]: ratio_of_means(flow, offered)
            for k, flow in zip(targets, placed, strict=True)
        }
        by_stream[name] = StreamAverages(
            **_figure("refused_share", refused, offered),
            shares={to: share for to, (share, _) in shares.items()},
            shares_se={to: error for to, (_, error) in shares.items()},
        )
    return by_stream


def _by_slot(stretch: Stretch, grows: Array, waits: AllWaits | None) -> tuple[SlotAverages, ...]:
    return tuple(
        SlotAverages(
            **_figure("mean_waiting", waiting, time, float(grows.any())),
            waits=waits.by_slot[slot] if waits else None,
        )
        for slot, (waiting, time) in enumerate(
            zip(stretch.waiting_in.T, stretch.time_in.T, strict=True)
        )
    )


def _by_run(stretch: Stretch, gaps: Array | None) -> dict[str, Array]:
    refused = stretch.refused.sum(axis=1)
    entering = stretch.entering.sum(axis=1) + refused
    entering = np.where(entering > 0, entering, np.nan)
    return {
        "reward_rate": stretch.reward_rate,
        **({} if gaps is None else {"gap": gaps}),
        "mean_present": stretch.present.sum(axis=1),
        "mean_wait": stretch.waiting.sum(axis=1) / entering,
        "lost_share": (stretch.lost.sum(axis=1) + refused) / entering,
    }


def figures_of(
    scenario: Scenario, stretch: Stretch, grows: Array, gaps: Array | None, waits: AllWaits | None
) -> dict[str, Any]:
    """The fields of a ``LongRun`` that are measured. ``grows`` marks the queues without a limit."""
    # A growing queue with a holding cost takes the reward rate to minus infinity.
    is_costly = any(scenario.classes[k].holding_cost for k in np.flatnonzero(grows))
    no_gap = {"gap": math.nan, "gap_se": math.nan}
    by_slot = _by_slot(stretch, grows, waits) if scenario.slot_length and scenario.cycle else ()
    refused = stretch.refused.sum(axis=1)
    return {
        **_figure("reward_rate", stretch.reward_rate, 1.0, -is_costly),
        **(no_gap if gaps is None else _figure("gap", gaps, 1.0, is_costly)),
        **_of_customers(stretch, np.ones(scenario.num_classes), stretch.entering, grows, refused),
        "by_class": _by_class(scenario, stretch, grows, waits),
        "by_station": _by_station(scenario, stretch),
        "by_stream": _by_stream(scenario, stretch),
        "by_slot": by_slot,
        "waiting_by_slot": tuple(slot.mean_waiting for slot in by_slot),
        "by_run": _by_run(stretch, gaps),
        "waits": waits.overall if waits else None,
    }
