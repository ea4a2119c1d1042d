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
from typing import ClassVar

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
