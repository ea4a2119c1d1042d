"""The actions of a scenario, their masks, and what they start, for batches in Python.

An action has a *choice* for each decision in the table of events. The stations' decisions come
first: the choice 0 starts nobody, and j starts the station's j-th activity. The streams' follow: 0
turns a customer away, and j sends one to the stream's j-th class. Outside a network the action is
a single number. A mask is the decisions' masks joined.
"""

import functools
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from bayesqueue_gym.errors import InputError, SetupWarning, shorten
from bayesqueue_gym.model.events import EventTable
from bayesqueue_gym.model.kinds import build_table
from bayesqueue_gym.model.layout import Layout
from bayesqueue_gym.model.successors import effective_choices, possible_choices
from bayesqueue_gym.support.arrays import Array


class Actions:
    def __init__(self, layout: Layout, table: EventTable, is_network: bool, may_idle: bool) -> None:
        self._layout = layout
        self._table = table
        self._network = layout.network
        self._may_idle = may_idle
        self.sizes = table.sizes
        self.shape: tuple[int, ...] = (len(self.sizes),) if is_network else ()
        self.width = int(self.sizes.sum())
        self.firsts = table.firsts
        """These are the columns of a mask that hold each decision's choice of nothing."""
        self.columns = self.firsts[self._network.station_of] + self._network.choice_of
        """These are the columns of a mask that hold each activity."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_table" not in state:  # Version 0.3 pickled none.
            self._table = build_table(self._network)

    @functools.cached_property
    def decision_of(self) -> Array:
        """The decision that picks each *option*: the activities, and then the placements."""
        streams = np.arange(len(self._network.stations), len(self.sizes))
        return np.append(self._network.station_of, np.repeat(streams, self.sizes[streams] - 1))

    @functools.cached_property
    def option_columns(self) -> Array:
        """The column of a mask that holds each option."""
        others = np.setdiff1d(range(self.width), [*self.firsts, *self.columns])
        return np.append(self.columns, others)

    @property
    def can_be_wasted(self) -> Array:
        """Whether a masked choice of each decision may do nothing, as a station's may."""
        return np.array([not decision.moves_on for decision in self._table.decisions])

    def states(self, rows: Array) -> Array:
        """(n, counters): the states that a batch of observations show."""
        layout = self._layout
        waiting = layout.waiting(rows).astype(np.float64)
        return self._table.counters.vectors(waiting, layout.in_service(rows), layout.servers(rows))

    def space(self) -> Any:
        return spaces.MultiDiscrete(self.sizes) if self.shape else spaces.Discrete(self.width)

    @property
    def _deciders(self) -> str:
        return "station and stream" if self._network.streams else "station"

    def error(self, got: Any) -> InputError:
        wanted = f"a whole number, 0 to idle or 1 to {self.width - 1} to serve that class"
        if self.shape:
            most = shorten((self.sizes - 1).tolist())
            wanted = f"a whole number for each {self._deciders}, from 0 to {most}"
        return InputError(f"action: got {shorten(got)}. Accepted: {wanted}.")

    def check(self, actions: Any, *count: int) -> Array:
        """Check one action, or ``count`` of them, and return a fresh int64 array."""
        shape = (*count, *self.shape)
        try:
            array = np.asarray(actions)
        except (ValueError, TypeError):
            raise self.error(actions) from None
        if array.dtype.kind not in "iuf":
            raise self.error(actions)
        if array.shape != shape:
            axes = ["environment" for _ in count]
            if self.shape:
                axes.append(self._deciders)
            each = " and ".join(axes)
            wanted = f"one for each {each}, shape {shape}" if shape else "a single action"
            raise InputError(f"action: got shape {array.shape}. Accepted: {wanted}.")
        valid = (array >= 0) & (array < self.sizes.reshape(self.shape))
        if array.dtype.kind == "f":
            valid &= array == np.floor(array)
        if not valid.all():
            valid_actions = valid.all(axis=-1) if self.shape else valid
            raise self.error(array[~valid_actions][0].tolist())
        return array.astype(np.int64, order="C")

    def masks(self, rows: Array) -> Array:
        """The boolean masks that go with observations."""
        states = self.states(rows.reshape(-1, rows.shape[-1]))
        by_decision = [possible_choices(self._table, states, d) for d in range(len(self.sizes))]
        for decision, possible in zip(self._table.decisions, by_decision, strict=True):
            possible[:, 0] = (self._may_idle and decision.may_pass) | ~possible[:, 1:].any(axis=1)
        return np.hstack(by_decision).reshape(*rows.shape[:-1], self.width)

    def warn_if_masked(self, actions: Array, masks: Any) -> None:
        """Warn if a policy that reads only the observation picked what the masks forbid.

        The masks may have any shape.
        """
        entries = actions.reshape(-1, len(self.sizes)) + self.firsts
        allowed = np.asarray(masks, bool)
        if allowed.size != len(entries) * self.width:
            raise InputError(
                f"action_masks: got shape {allowed.shape}. Accepted: {self.width} entries for "
                "each observation."
            )
        if not np.take_along_axis(allowed.reshape(-1, self.width), entries, axis=1).all():
            warnings.warn(
                "The policy picked an action that action_masks forbids. It reads what is possible "
                "from the observation, and cannot follow narrower masks.",
                SetupWarning,
                stacklevel=3,
            )

    def has_choice(self, masks: Array) -> Array:
        return np.asarray(masks.sum(axis=-1) > len(self.sizes))

    def best(self, scores: Array) -> Array:
        """The batch of actions with the highest scores, which are laid out as masks are."""
        by_decision = np.split(scores, self.firsts[1:], axis=1)
        choices = [of_decision.argmax(axis=1) for of_decision in by_decision]
        return np.column_stack(choices).reshape(len(scores), *self.shape)

    def by_decision(self, actions: Array) -> Array:
        """A batch of actions, with shape (n, decisions)."""
        return actions.reshape(len(actions), len(self.sizes))

    def started(self, actions: Array) -> Array:
        """(n, activities): whether each action of a batch names each activity."""
        network = self._network
        return np.asarray(self.by_decision(actions)[:, network.station_of] == network.choice_of)

    def applied(self, actions: Array, rows: Array, serve_next: bool) -> Array:
        """The actions as they take effect at these observations. Decisions are made in order."""
        wanted = self.by_decision(actions)
        states = self.states(rows)
        choices = effective_choices(self._table, states, wanted, serve_next, self._may_idle)
        return choices.reshape(actions.shape)

    def labels(self, d: int, longest: int | None = None) -> list[str]:
        """What each choice of decision d does, with names that are cut to ``longest``."""
        network = self._network
        if d < len(network.stations):
            names = [network.activities[a].name for a in network.menus[d]]
            return ["idle", *(f"serve {name[:longest]}" for name in names)]
        names = [network.class_names[k] for k in network.targets[d - len(network.stations)]]
        return ["turn away", *(f"send to {name[:longest]}" for name in names)]

    def describe(self, action: Any) -> str:
        """Name the activities that an action starts, and what it does with each stream."""
        network = self._network
        named = np.flatnonzero(self.started(np.array([action]))[0])
        clauses = [", ".join(network.activities[a].name for a in named) or "nobody"]
        for d, name in enumerate(network.stream_names, start=len(network.stations)):
            clauses.append(f"{name}: {self.labels(d)[action[d]]}")
        return "; ".join(clauses)
