"""Several scenarios in one vector environment."""

from collections.abc import Iterator, Sequence

import numpy as np
from gymnasium import spaces

from bayesqueue_gym.envs.options import Options
from bayesqueue_gym.envs.simulator import Simulator, Step
from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics.arrays import Array


class Mixture:
    """A ``Simulator`` for each scenario, behind that class's methods.

    Lanes are dealt like cards: of n scenarios, lane i gets number i mod n.
    """

    def __init__(self, count: int, scenarios: Sequence[Scenario], options: Options) -> None:
        if not 1 <= len(scenarios) <= count:
            raise InputError(
                f"scenario: got a list of {len(scenarios):,}. Accepted: from 1 to num_envs, "
                f"{count:,}, so that each has an environment."
            )
        for other in scenarios:
            if other.families != scenarios[0].families:
                raise InputError(
                    f"scenario: {other.label} has the families {shorten(other.families)}, and "
                    f"{scenarios[0].label} has {shorten(scenarios[0].families)}. Accepted: "
                    "scenarios with the same families in the same order."
                )
            if other.actions.space() != scenarios[0].actions.space():
                raise InputError(
                    f"scenario: {other.label} and {scenarios[0].label} have different actions. "
                    "Accepted: scenarios with as many activities at each station."
                )
            if other.observation_names != scenarios[0].observation_names or (
                options.observation == "features"
                and other.has_plain_queues != scenarios[0].has_plain_queues
            ):
                raise InputError(
                    f"scenario: {other.label} and {scenarios[0].label} have observations of "
                    "different shapes. Accepted: scenarios that agree in preemptive and, for "
                    "features, in whether they lose customers."
                )
        self.count, self.actions, self.options = count, scenarios[0].actions, options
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
        for j, part in enumerate(self.parts):
            yield part, [array[j :: len(self.parts)].copy() for array in arrays]

    def _gathered(self, pieces: Sequence[Array]) -> Array:
        whole = np.empty((self.count, *pieces[0].shape[1:]), pieces[0].dtype)
        for j, piece in enumerate(pieces):
            whole[j :: len(pieces)] = piece
        return whole

    def configure(self, options: Options) -> None:
        self.options = options
        for part in self.parts:
            part.configure(options)

    def seed(self, chosen: Array, keys: Array) -> None:
        for part, own in self._dealt(chosen, keys):
            part.seed(*own)

    def redraw(self, chosen: Array) -> None:
        for part, own in self._dealt(chosen):
            part.redraw(*own)

    def check_starts(self, starts: Array) -> None:
        for part, own in self._dealt(starts):
            part.check_starts(*own)

    def reset(self, chosen: Array, starts: Array | None = None) -> tuple[Array, Array]:
        dealt = self._dealt(chosen) if starts is None else self._dealt(chosen, starts)
        observations, masks = zip(*(part.reset(*own) for part, own in dealt), strict=True)
        return self._gathered(observations), self._gathered(masks)

    def step(self, actions: Array) -> Step:
        actions = self.actions.check(actions, self.count)  # Before any part moves.
        steps = [part.step(*own) for part, own in self._dealt(actions)]
        ended, observations, masks, *others = zip(*steps, strict=True)
        amounts, endings = (self._gathered([x.T for x in pairs]).T.copy() for pairs in others)
        return sum(ended), self._gathered(observations), self._gathered(masks), amounts, endings

    def delay(self, steps: Array) -> None:
        for part, own in self._dealt(steps):
            part.delay(*own)

    def truth(self) -> Array:
        return self._gathered([part.truth() for part in self.parts])

    def action_masks(self) -> Array:
        return self._gathered([part.action_masks() for part in self.parts])

    def render(self, mode: str | None, lane: int) -> str | Array | None:
        own_lane, j = divmod(lane, len(self.parts))
        return self.parts[j].render(mode, own_lane)
