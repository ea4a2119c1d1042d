"""Several scenarios in one vector environment."""

from collections.abc import Iterator, Sequence

import numpy as np
from gymnasium import spaces

from bayesqueue_gym.envs.options import Options
from bayesqueue_gym.envs.simulator import Simulator, Step
from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array


class Mixture:
    """A mixture holds a ``Simulator`` for each scenario, and has that class's methods.

    A *lane* is one of the vector's ``count`` environments, and a *part* is one of the simulators.
    Lanes are dealt like cards: of n parts, lane i goes to number i mod n.
    """

    def __init__(self, count: int, scenarios: Sequence[Scenario], options: Options) -> None:
        if not 1 <= len(scenarios) <= count:
            raise InputError(
                f"scenario: got a list of {len(scenarios):,}. Accepted: from 1 to num_envs, "
                f"{count:,}, so that each has an environment."
            )
        first = scenarios[0]
        for other in scenarios:
            if other.families != first.families:
                raise InputError(
                    f"scenario: {other.label} has the families {shorten(other.families)}, and "
                    f"{first.label} has {shorten(first.families)}. Accepted: "
                    "scenarios with the same families in the same order."
                )
            if other.actions.space() != first.actions.space():
                raise InputError(
                    f"scenario: {other.label} and {first.label} have different actions. "
                    "Accepted: scenarios with as many activities at each station."
                )
            if other.observation_names != first.observation_names or (
                options.observation == "features"
                and other.believed.has_plain_queues != first.believed.has_plain_queues
            ):
                raise InputError(
                    f"scenario: {other.label} and {first.label} have observations of "
                    "different shapes. Accepted: scenarios that agree in preemptive and, for "
                    "features, in whether they lose customers."
                )
        self.count = count
        self.actions = first.actions
        self.options = options
        self.parts = [
            Simulator(len(range(j, count, len(scenarios))), scenario, options)
            for j, scenario in enumerate(scenarios)
        ]
        self.regret_info = all(part.regret_info for part in self.parts)
        self.space = spaces.Box(
            np.min([part.space.low for part in self.parts], axis=0),
            np.max([part.space.high for part in self.parts], axis=0),
        )

    def _dealt(self, *arrays: Array) -> Iterator[tuple[Simulator, list[Array]]]:
        """Yield each part, with its lanes' rows of each array."""
        for j, part in enumerate(self.parts):
            yield part, [array[j :: len(self.parts)].copy() for array in arrays]

    def _gathered(self, pieces: Sequence[Array]) -> Array:
        """Put the parts' rows back in the order of the lanes."""
        whole = np.empty((self.count, *pieces[0].shape[1:]), pieces[0].dtype)
        for j, piece in enumerate(pieces):
            whole[j :: len(pieces)] = piece
        return whole

    def configure(self, options: Options) -> None:
        self.options = options
        for part in self.parts:
            part.configure(options)

    def seed(self, chosen: Array, keys: Array) -> None:
        for part, arguments in self._dealt(chosen, keys):
            part.seed(*arguments)

    def redraw(self, chosen: Array) -> None:
        for part, arguments in self._dealt(chosen):
            part.redraw(*arguments)

    def check_starts(self, starts: Array) -> None:
        for part, arguments in self._dealt(starts):
            part.check_starts(*arguments)

    def reset(self, chosen: Array, starts: Array | None = None) -> tuple[Array, Array]:
        dealt = self._dealt(chosen) if starts is None else self._dealt(chosen, starts)
        results = [part.reset(*arguments) for part, arguments in dealt]
        observations, masks = zip(*results, strict=True)
        return self._gathered(observations), self._gathered(masks)

    def step(self, actions: Array) -> Step:
        # All actions are checked first, so that no part moves if one of them is refused.
        actions = self.actions.check(actions, self.count)
        steps = [part.step(*arguments) for part, arguments in self._dealt(actions)]
        ended, observations, masks, *others = zip(*steps, strict=True)
        # The amounts are rewards and regrets, and the endings are terminated and truncated. Both
        # have their lanes on the last axis, so they are gathered transposed.
        amounts, endings = (self._gathered([x.T for x in pairs]).T.copy() for pairs in others)
        return sum(ended), self._gathered(observations), self._gathered(masks), amounts, endings

    def shorten(self, this_episode: Array, every_episode: Array) -> None:
        for part, arguments in self._dealt(this_episode, every_episode):
            part.shorten(*arguments)

    def truth(self) -> Array:
        return self._gathered([part.truth() for part in self.parts])

    def phases(self) -> Array:
        return self._gathered([part.phases() for part in self.parts])

    def action_masks(self) -> Array:
        return self._gathered([part.action_masks() for part in self.parts])

    def render(self, mode: str | None, lane: int) -> str | Array | None:
        lane_in_part, j = divmod(lane, len(self.parts))
        return self.parts[j].render(mode, lane_in_part)
