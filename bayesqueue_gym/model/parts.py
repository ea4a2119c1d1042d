"""The independent parts of a network: those that share no station, route, stream or factor.

Their values and their regrets add up, so each is solved alone.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array


class Part(NamedTuple):
    scenario: Scenario
    """A part keeps the whole's step rate. Numbers replace names, so that equal parts are equal."""
    classes: Array
    stations: Array
    activities: Array
    unknowns: Array
    decisions: Array
    counters: Array
    """These arrays number the part's members as the whole network does."""


@functools.lru_cache(maxsize=16)
def parts_of(scenario: Scenario) -> tuple[Part, ...]:
    network = scenario.network
    labels = _label_classes(scenario) if scenario.is_network else np.zeros(len(network.classes))
    table = scenario.events
    queues = table.counters.column("queue")
    pools = [decision.pool for decision in table.decisions]
    parts = []
    for label in dict.fromkeys(labels.tolist()):
        classes = np.flatnonzero(labels == label)
        activities = np.flatnonzero(labels[network.class_of] == label)
        stations = np.unique(network.station_of[activities])
        unknowns = np.flatnonzero(np.isin([u.activity for u in network.unknowns], activities))
        # The counter that is always 0 goes with no class, and every part has it.
        has_counter = (labels[queues] == label) | (queues == NONE)
        decisions = np.flatnonzero(has_counter[pools])
        counters = np.flatnonzero(has_counter)
        is_whole = len(classes) == len(labels)
        alone = scenario if is_whole else _cut_out(scenario, classes, stations, activities)
        parts.append(Part(alone, classes, stations, activities, unknowns, decisions, counters))
    return tuple(parts)


def _label_classes(scenario: Scenario) -> Array:
    """Give the same label to classes that a decision, an event or a factor links."""
    network = scenario.network
    queue = network.class_of
    table = scenario.events
    owners = table.counters.column("queue")
    links = []
    for touched in table.counters_by_row():
        first, *others = owners[sorted(touched)].tolist() or [NONE]
        links += [(first, other) for other in others]
    links += [
        (queue[u.activity], queue[network.unknowns[u.leader].activity]) for u in network.unknowns
    ]
    labels = np.arange(len(network.classes))
    for one, other in links:
        labels[labels == labels[other]] = labels[one]
    return labels


def _cut_out(scenario: Scenario, classes: Array, stations: Array, activities: Array) -> Scenario:
    """Build the scenario with only these classes, stations and activities, and their streams."""
    network = scenario.network
    services = scenario.activities or ()
    class_names = {k: str(j + 1) for j, k in enumerate(classes)}
    station_names = {s: str(j + 1) for j, s in enumerate(stations)}
    factors: dict[str, str] = {}

    def with_number(prior: Any) -> Any:
        if not (factor := getattr(prior, "factor", None)):
            return prior
        return prior.model_copy(
            update={"factor": factors.setdefault(factor, str(len(factors) + 1))}
        )

    def service(a: int) -> Any:
        activity = network.activities[a]
        names = {
            "class_name": class_names[activity.queue],
            "station": station_names[activity.station],
            "then": tuple((class_names[k], chance) for k, chance in activity.routes),
        }
        priors = {key: with_number(getattr(services[a], key)) for key in ("reward", "service_rate")}
        return services[a].model_copy(update=names | priors)

    def named(entries: Any, names: dict[int, str]) -> tuple[Any, ...]:
        return tuple(entries[k].model_copy(update={"name": name}) for k, name in names.items())

    streams = [
        stream.model_copy(update={"name": None, "to": tuple(class_names[k] for k in targets)})
        for stream, targets in zip(network.streams, network.targets, strict=True)
        if targets[0] in class_names
    ]
    sources = [*(network.classes[k] for k in classes), *streams]
    arrival_rates = [source.arrival_rate for source in sources]
    servers = [network.stations[s].servers for s in stations]
    varies = any(isinstance(amounts, tuple) for amounts in (*arrival_rates, *servers))
    return scenario.unnamed().model_copy(
        update={
            "uniformization_rate": scenario.step_rate,
            "slot_length": scenario.slot_length if varies else None,
            "cycle": scenario.cycle or not varies,
            "streams": tuple(streams) or None,
            "classes": named(network.classes, class_names),
            "stations": named(network.stations, station_names),
            "activities": tuple(map(service, activities)),
        }
    )


def at_own_pace(scenario: Scenario) -> Scenario:
    """Return the scenario with the fewest steps that give the same values, as it solves quickest.

    A station starts one customer a step at most, so the step rate m matters only where a station
    has several servers.
    """
    if scenario.network.servers.max() > 1:
        return scenario
    return scenario.model_copy(update={"uniformization_rate": None})
