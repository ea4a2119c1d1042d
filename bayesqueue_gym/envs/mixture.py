"""Several scenarios, or *tasks*, in one environment.

A *lane* is one of the ``count`` running episodes, and a *part* is a ``Simulator`` that runs some of
them. One compiled call steps all the parts. It reaches each through a *closure*, which is a
compiled function with its bound arguments. Compiled code holds a closure as its *frame*.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from bayesqueue_gym.compiling.closures import Closure, call_each
from bayesqueue_gym.compiling.jit import Pinned
from bayesqueue_gym.engine.starting import draw_task
from bayesqueue_gym.envs import stepping
from bayesqueue_gym.envs.options import Options
from bayesqueue_gym.envs.simulator import Simulator, Step, Stepper
from bayesqueue_gym.envs.spaces import refuse_starts
from bayesqueue_gym.model.tasks import Tasks
from bayesqueue_gym.support.arrays import Array

_STEP, _OBSERVE, _ENCODE = range(3)
"""These number the closures of ``Simulator.closures``."""


def space_around(simulators: Sequence[Simulator]) -> spaces.Box:
    """Return the least space that holds the observations of them all."""
    return spaces.Box(
        np.min([each.space.low for each in simulators], axis=0),
        np.max([each.space.high for each in simulators], axis=0),
    )


class Mixture(Stepper):
    """A mixture deals its tasks like cards: with n tasks, lane i always has task i mod n.

    It has the methods of ``Simulator``, and a part for each task. ``originals`` has a simulator of
    one lane for each task.
    """

    def __init__(self, count: int, originals: Sequence[Simulator]) -> None:
        self.count = count
        self.actions = originals[0].actions
        self.options = originals[0].options
        self.regret_info = all(original.regret_info for original in originals)
        self.space = space_around(originals)
        self.parts = self._first_parts(originals)
        self._bind()

    def _first_parts(self, originals: Sequence[Simulator]) -> list[Simulator]:
        parts = []
        for number, original in enumerate(originals):
            size = len(range(number, self.count, len(originals)))
            parts.append(
                original if size == 1 else Simulator(size, original.scenario, self.options)
            )
        return parts

    def _bind(self) -> None:
        """Gather the parts' closures. They write *rows*, in the order of the parts."""
        first = self.parts[0]
        self._widths = first.scenario.layout.width, self.actions.width
        self.encoder = first.encoder
        by_kind = zip(*(part.closures for part in self.parts), strict=True)
        self._frames = [Closure.stack(closures) for closures in by_kind]
        self._firsts = np.cumsum([0, *(part.count for part in self.parts[:-1])])
        self._lane_of_row = np.argsort(np.arange(self.count) % len(self.parts), kind="stable")
        self._row_of_lane = np.argsort(self._lane_of_row)
        self._is_in_order = len(self.parts) in (1, self.count)
        self.step_arguments = first.constants, self._frames[_STEP], self._firsts
        self.step_kernel = Pinned(stepping.step_parts)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("step_arguments", "step_kernel", "_frames"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    @property
    def tasks(self) -> Tasks:
        return tuple(part.scenario for part in self.parts)

    def _dealt(self, *arrays: Array) -> Iterator[tuple[Simulator, list[Array]]]:
        """Yield each part, with its lanes' rows of each array."""
        for j, part in enumerate(self.parts):
            yield part, [array[j :: len(self.parts)].copy() for array in arrays]

    def _by_lane(self, rows: Array, axis: int = 0) -> Array:
        """Put rows that go part by part back in the order of the lanes."""
        return rows if self._is_in_order else rows.take(self._row_of_lane, axis)

    def configure(self, options: Options) -> None:
        self.options = options
        for part in self.parts:
            part.configure(options)

    def seed(self, chosen: Array, keys: Array) -> None:
        if chosen.any():
            for part, arguments in self._dealt(chosen, keys):
                part.seed(*arguments)

    def redraw(self, chosen: Array) -> None:
        for part, arguments in self._dealt(chosen):
            part.redraw(*arguments)

    def check_starts(self, starts: Array) -> None:
        try:
            for part, arguments in self._dealt(starts):
                part.check_starts(*arguments)
        finally:  # A part may have solved larger tables, and so have new closures.
            self._bind()

    def reset(self, chosen: Array, starts: Array | None = None) -> tuple[Array, Array]:
        for j in np.unique(np.flatnonzero(chosen) % len(self.parts)).tolist():
            lanes = slice(j, None, len(self.parts))
            self.parts[j].begin(chosen[lanes].copy(), None if starts is None else starts[lanes])
        observations, masks = self._observe()
        return self._by_lane(self.shown(observations)), self._by_lane(masks)

    def _observe(self) -> tuple[Array, Array]:
        observations, masks = self.buffers()[:2]
        call_each(self._frames[_OBSERVE], self._firsts, (observations, masks))
        return observations, masks

    def shown(self, beliefs: Array) -> Array:
        if self.encoder is None:
            return beliefs
        return self.encoder.of_parts(beliefs, self._frames[_ENCODE], self._firsts)

    def step(self, actions: Array) -> Step:
        if self._is_in_order:
            return super().step(actions)
        ended, observations, masks, amounts, endings = super().step(actions[self._lane_of_row])
        rows = self._by_lane(observations), self._by_lane(masks)
        return ended, *rows, self._by_lane(amounts, 1), self._by_lane(endings, 1)

    def shorten(self, this_episode: Array, every_episode: Array) -> None:
        for part, arguments in self._dealt(this_episode, every_episode):
            part.shorten(*arguments)

    def truth(self) -> Array:
        return self._by_lane(np.concatenate([part.truth() for part in self.parts]))

    def phases(self) -> Array:
        """A task with fewer phases than another is padded with zeros."""
        pieces = [part.phases() for part in self.parts]
        width = max(piece.shape[1] for piece in pieces)
        padded = [np.pad(piece, ((0, 0), (0, width - piece.shape[1]))) for piece in pieces]
        return self._by_lane(np.concatenate(padded))

    def action_masks(self) -> Array:
        self.parts[0].report_read()
        _, masks = self._observe()
        return self._by_lane(masks).astype(np.bool_)

    def render(self, mode: str | None, lane: int) -> str | Array | None:
        lane_in_part, j = divmod(lane, len(self.parts))
        return self.parts[j].render(mode, lane_in_part)


class DrawnMixture(Mixture):
    """A mixture in which each lane draws a task at each reset, and so is a part of its own."""

    task_of_lane: Array

    def _first_parts(self, originals: Sequence[Simulator]) -> list[Simulator]:
        self._originals = originals
        """These never run. The parts are copies of them."""
        self._spares: dict[int, list[Simulator]] = {}
        """Parts that are out of use are kept by task, since a new copy takes long to make."""
        self.task_of_lane = np.arange(self.count) % len(originals)
        return [copy.copy(originals[task]) for task in self.task_of_lane.tolist()]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_spares": {}, "task_of_lane": self.task_of_lane.tolist()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"task_of_lane": np.array(state["task_of_lane"])})

    @property
    def tasks(self) -> Tasks:
        return tuple(original.scenario for original in self._originals)

    def configure(self, options: Options) -> None:
        super().configure(options)
        self._spares.clear()
        for original in self._originals:
            original.configure(options)

    def check_starts(self, starts: Array) -> None:
        refuse_starts()

    def reset(self, chosen: Array, starts: Array | None = None) -> tuple[Array, Array]:
        for lane in np.flatnonzero(chosen).tolist():
            task = draw_task(self.parts[lane].states, 0, len(self._originals))
            if task != self.task_of_lane[lane]:
                self._switch(lane, task)
        return super().reset(chosen)

    def _switch(self, lane: int, task: int) -> None:
        old = self.parts[lane]
        spares = self._spares.get(task)
        new = spares.pop() if spares else copy.copy(self._originals[task])
        new.take_over(old)
        for frames, closure in zip(self._frames, new.closures, strict=True):
            frames[lane] = closure.frame
        self.parts[lane] = new
        spares = self._spares.setdefault(int(self.task_of_lane[lane]), [])
        self.task_of_lane[lane] = task
        # This bound keeps the spares in proportion to the lanes and the tasks.
        if len(spares) <= 2 * self.count / len(self._originals):
            spares.append(old)
