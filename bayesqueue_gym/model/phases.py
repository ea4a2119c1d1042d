"""From the events that end an exponential time, to those of a time in several hidden phases.

``shapes.py`` says what the phases are. For each phase but the first, a counter is added that counts
the times under way that have *reached* it. So the number in a phase is one such counter less the
next. A time that goes on adds one to a counter, and a time that ends takes one from all it reached.
"""

from collections.abc import Callable, Sequence

from bayesqueue_gym.model.counters import ONE, Count, Counter, Counters
from bayesqueue_gym.model.events import Event, Group
from bayesqueue_gym.model.network import NONE, Network
from bayesqueue_gym.model.shapes import Phases


def fastest_of(phases: Phases) -> float:
    """The highest rate at which anything happens to a time whose mean is 1."""
    return max(phase.rate for phase in phases)


def of_arrivals(arrivals: Sequence[Event], phases: Phases, counters: Counters, k: int) -> Group:
    """Give a shape to the time between arrivals. Exactly one of ``arrivals`` is ever possible.

    The counters go with class k.
    """
    first = arrivals[0]
    onward = Event("phase", first.rate, slot_shares=first.slot_shares)
    reached = _add_counters(counters, Counter("arrival", k, most=1), len(phases) - 1)
    events = _in_phases(onward, arrivals, phases, reached, ONE, _guarded_by)
    return Group(first.rate * fastest_of(phases), events, exclusive=True)


def of_services(
    endings: Sequence[Event], network: Network, a: int, counters: Counters
) -> list[Event]:
    """Give its shape to the service of activity a, whose ``endings`` add up to its rate."""
    activity = network.activities[a]
    phases = activity.phases
    in_service = Count(counters.in_service[a])
    onward = Event("phase", activity.service_rate, per=in_service, activity=a)
    counter = Counter(activity.name, activity.queue, most=1)
    if network.stations[activity.station].preemptive:
        # One service is under way, and its phase stands still while the server does other work.
        reached = _add_counters(counters, counter._replace(clears=True), len(phases) - 1)
        return _in_phases(onward, endings, phases, reached, ONE, _guarded_by)
    servers = int(network.servers[activity.station])
    reached = _add_counters(counters, counter._replace(most=servers), len(phases) - 1)
    return _in_phases(onward, endings, phases, reached, in_service, _once_for_each)


def _add_counters(counters: Counters, like: Counter, count: int) -> list[int]:
    """Add a counter for each phase after the first, and return their positions.

    With one time under way, the counters' sum gives its phase. So solvers need just one axis.
    """
    reached: list[int] = []
    for phase in range(2, count + 2):
        adds_to = reached[0] if reached and like.most == 1 else NONE
        name = f"{like.name} has reached phase {phase}"
        reached.append(counters.add(like._replace(name=name, adds_to=adds_to)))
    return reached


def _guarded_by(event: Event, in_phase: Count) -> Event:
    return event._replace(guards=(*event.guards, in_phase))


def _once_for_each(event: Event, in_phase: Count) -> Event:
    return event._replace(per=in_phase)


def _in_phases(
    onward: Event,
    endings: Sequence[Event],
    phases: Phases,
    reached: Sequence[int],
    under_way: Count,
    restrict: Callable[[Event, Count], Event],
) -> list[Event]:
    """Return each phase's copies of the events that go on, and that end the time.

    ``restrict`` ties a copy to the number of times that are in its phase.
    """
    if not reached:
        return list(endings)
    events = []
    for p, phase in enumerate(phases):
        at_least_here = Count(reached[p - 1]) if p else under_way
        in_phase = at_least_here._replace(minus=reached[p] if p < len(reached) else NONE)
        copies = []
        if phase.onward_rate:
            goes_on = onward._replace(changes={reached[p]: 1})
            copies.append(goes_on.in_phase(phase.onward_rate, phase.share))
        if phase.ending_rate:
            undone = dict.fromkeys(reached[:p], -1)
            for ending in endings:
                ends = ending._replace(changes={**ending.changes, **undone})
                copies.append(ends.in_phase(phase.ending_rate, phase.share))
        events += [restrict(copy, in_phase) for copy in copies]
    return events
