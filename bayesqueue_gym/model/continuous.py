"""A scenario in continuous time, as the long run is measured.

In an episode, step t falls at the fixed time t/m, where m is the step rate, and a station starts at
most one customer a step. The system that this stands for has neither limit. In it:

- A step that starts a service, where another could start too, takes no time and has no event. So
  the policy is asked again at the same instant, for as long as it starts someone.
- Any other step lasts an exponential time with the mean 1/m. If its slot of the working day ends
  first, the step ends there, and has no event.

Without slots, nothing depends on how long a step lasts, so it counts with its mean.
"""

import functools
from typing import Any, ClassVar

from bayesqueue_gym.errors import UnsupportedError
from bayesqueue_gym.model.fields import Section
from bayesqueue_gym.model.implied import with_lasting_capacities
from bayesqueue_gym.model.scenario import Scenario


class ContinuousScenario(Scenario):
    is_continuous: ClassVar[bool] = True


@functools.lru_cache(maxsize=16)
def in_continuous_time(scenario: Scenario) -> Scenario:
    """Return the scenario in continuous time, with implied capacities for a run without end."""
    fields = {name: getattr(scenario, name) for name in Scenario.model_fields}
    fields["classes"] = with_lasting_capacities(scenario.events)
    continuous = ContinuousScenario.model_construct(scenario.model_fields_set, **fields)
    if continuous.step_rate < continuous.events.most:  # More who wait may now give up at once.
        return continuous.model_copy(update={"uniformization_rate": None})
    return continuous


def in_the_long_run(scenario: Scenario) -> Scenario:
    """Return the scenario in continuous time, as it goes on for ever.

    If its slots do not repeat, only the last one matters. Every slot then gets that one's rates and
    servers, so that the observations keep their form.
    """
    if scenario.cycle:
        return in_continuous_time(scenario)
    network = scenario.network
    for name, servers in zip(network.station_names, network.schedule.servers[-1], strict=True):
        if not servers:
            raise UnsupportedError(
                f"There is no long run: the last slot goes on for ever, and {name!r} has no "
                "servers in it."
            )
    changes = _as_in_last_slot(scenario)
    for key in ("stations", "classes", "streams"):
        if entries := getattr(scenario, key):
            changes[key] = tuple(e.model_copy(update=_as_in_last_slot(e)) for e in entries)
    return in_continuous_time(scenario.model_copy(update=changes))


def _as_in_last_slot(entry: Section) -> dict[str, Any]:
    """Return the entry's lists by slot, each filled with its last value."""
    lists = {key: getattr(entry, key, None) for key in ("arrival_rate", "servers")}
    return {key: x[-1:] * len(x) for key, x in lists.items() if isinstance(x, tuple)}
