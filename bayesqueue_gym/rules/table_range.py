"""The states that a policy's table covers. Beyond them it acts as on the nearest one inside."""

from typing import NamedTuple

import numpy as np

from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array


class TableRange(NamedTuple):
    longest: Array
    """The most customers of each class that can be present."""
    total: float = np.inf
    means: dict[int, tuple[float, float]] | None = None
    """For an unknown whose mean reward is tabled at levels: the lowest and the highest."""

    def notes_on(self, scenario: Scenario, observations: Array, policy: str) -> list[str]:
        """A sentence about the first limit that these observations exceed, if there is one."""
        present = scenario.layout.present(observations)
        beyond: list[str] = []
        if (present > self.longest).any():
            k = int(np.argmax((present > self.longest).any(axis=0)))
            beyond.append(f"{self.longest[k]:,.0f} customers of {scenario.class_names[k]!r}")
        if (present.sum(axis=1) > self.total).any():
            beyond.append(f"{self.total:,.0f} customers in all")
        for k, (lowest, highest) in (self.means or {}).items():
            activity = scenario.network.activities[k]
            beliefs = observations[:, scenario.layout.beliefs[k]]
            means = [activity.reward.mean_at(*belief) for belief in beliefs]
            if min(means) < lowest or max(means) > highest:
                name = activity.name
                beyond.append(f"mean rewards of {name!r} from {lowest:.3g} to {highest:.3g}")
        return [
            f"The table of {policy} covers only {limit}. Beyond that it acts as on the nearest "
            "state inside. A scenario that starts further out gets a table that reaches there."
            for limit in beyond[:1]
        ]
