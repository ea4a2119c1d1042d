"""Running the rule of first come, first served on the events that a ``Scheduler`` is told of.

The rule in ``rules/first_come.py`` keeps the order of arrival in its memory. It learns of a change
by being shown the new numbers of customers, so it is shown them after every event.
"""

from typing import Any

import numpy as np

from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.engine.state import Blocks
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.live.situation import Situation
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.rules.first_come import LAST_TICKET, follow_reports, lines_with, tickets_in
from bayesqueue_gym.support.arrays import Array


class Line:
    """The order in which the waiting customers came.

    A report does not say which customer starts or abandons, so the class's earliest is assumed to.
    In stored data each waiting customer has a *ticket*, and a lower ticket came earlier.
    """

    def __init__(self, now: Situation, data: Any = None) -> None:
        """``data`` is from ``to_dict``. Without it, those who wait came in the order of classes."""
        self._scenario = now.scenario
        self._blocks = Blocks(now.scenario, 1, single=True)
        self._states = self._blocks.allocate_states()
        if data is None:
            ends = np.cumsum(now.waiting)
            tickets = [
                range(end - count, end) for end, count in zip(ends, now.waiting, strict=True)
            ]
            self._lines = lines_with(self._blocks, tickets)
        else:
            self._restore(data, now)

    @property
    def _held_choices(self) -> Array:
        """The choice on which each preemptive station is assumed to be working, or 0 for none.

        This is a view of the rule's memory, so writing to it changes what the rule remembers.
        """
        return np.asarray(self._lines["action"][0, :, 0])

    def _show(self, now: Situation, completed: int, serves: bool) -> None:
        """Bring the rule's memory up to ``now``, and let the stations choose if ``serves``."""
        if max(now.waiting) > self._lines["stamps"].shape[-1]:  # The memory needs more room.
            held_choices = self._held_choices
            self._lines = lines_with(self._blocks, tickets_in(self._lines))
            self._held_choices[:] = held_choices
        self._blocks.write(self._states, "counters", now.state())
        self._blocks.write(self._states, "ended", completed + 1)
        follow_reports(class_constants(self._scenario), self._states, self._lines, serves)

    def follow(self, now: Situation, completed: int = NONE) -> None:
        """Take note of an event that has led to ``now``, and of the activity that it completed."""
        network = self._scenario.network
        if completed != NONE and completed not in network.committed:
            # A preemptive start need not be reported, so only now is it known what was served.
            self._held_choices[network.station_of[completed]] = network.choice_of[completed]
        self._show(now, completed, serves=False)

    def choose(self, now: Situation) -> Array:
        network = self._scenario.network
        self._show(now, NONE, serves=True)
        choices = self._held_choices.copy()
        # A service that cannot be interrupted begins only when the user reports its start.
        self._held_choices[network.station_of[network.committed]] = 0
        return choices.reshape(self._scenario.actions.shape)

    def to_dict(self) -> dict[str, Any]:
        held = zip(self._scenario.network.menus, self._held_choices.tolist(), strict=False)
        serving = [menu[choice - 1] if choice else NONE for menu, choice in held]
        return {"tickets": tickets_in(self._lines), "serving": serving}

    def _restore(self, data: Any, now: Situation) -> None:
        network = self._scenario.network
        damaged = InputError("state: it is damaged (its line does not match its queues).")
        try:
            tickets = [list(map(int, line)) for line in data["tickets"]]
            pairs = zip(map(int, data["serving"]), network.menus, strict=True)
            serving = [a for a, menu in pairs if a in menu and a not in network.committed]
        except (LookupError, TypeError, ValueError, OverflowError):
            raise damaged from None
        held = np.bincount(network.class_of[serving], minlength=len(now.waiting))
        in_range = all(0 <= ticket <= LAST_TICKET for line in tickets for ticket in line)
        if tuple(map(len, tickets)) != now.waiting or (held > now.waiting).any() or not in_range:
            raise damaged
        self._lines = lines_with(self._blocks, tickets)
        self._held_choices[network.station_of[serving]] = network.choice_of[serving]
