"""Taking the luck of the next event out of what the critic sees.

An action changes a step's value by far less than the step's event does. So the reward gets
β (E V(s′) − V(s′)), where V is the learner's own critic. That has mean 0, and leaves the critic's
error free of the event's noise. The chances of the events are counted from the observations, so no
rate is given away. The belief's move is averaged too where a reward is either high or low.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from bayesqueue_gym.envs.spaces import action_masks, served_actions
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.families.high_low import HighLow
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.train.watching import Watching


class Averaging(Watching):
    """For a vector under ``on_empty="next"``. Set ``critic`` before the first step."""

    critic: Any

    def __init__(self, venv: Any, scenario: Scenario) -> None:
        super().__init__(venv, scenario)
        self._size = scenario.num_classes
        self._leaders = np.array(scenario.leaders)
        ends = self._size + np.cumsum([0, *(len(c.reward.belief_names) for c in scenario.classes)])
        self._columns = [np.arange(ends[k], ends[k + 1]) for k in range(self._size)]
        self._families: dict[int, HighLow] = {
            k: c.reward
            for k, c in enumerate(scenario.classes)
            if isinstance(c.reward, HighLow) and c.truth is None and c.reward.low < c.reward.high
        }
        averaged = {scenario.leaders[k] for k in self._families}
        held = [own for k, own in enumerate(self._columns) if scenario.leaders[k] not in averaged]
        self._held = np.concatenate([np.zeros(0, int), *held])
        self._arrivals, self._room = np.zeros(self._size), np.full(self._size, 1e-9)
        self._departures = np.zeros((self._size, 2, 1))
        self._exposure = np.tile(np.eye(2), (self._size, 1, 1))

    def step_wait(self) -> VecEnvStepReturn:
        size, still = self._size, self._seen.copy()
        served = served_actions(self._actions, action_masks(still, self._scenario))
        busy = (served[:, None] == np.arange(1, size + 1)).astype(np.float32)
        waiting = still[:, :size] - busy
        if not self._scenario.preemptive:
            busy += still[:, -size:]
            still[:, :size], still[:, -size:] = waiting, busy
        self._seen, rewards, dones, infos = self.venv.step_wait()
        reached = self._seen.copy()
        for i in np.flatnonzero(dones):
            reached[i] = infos[i]["terminal_observation"]
        reached[:, self._held] = still[:, self._held]

        chances, states = self._outcomes(still, waiting, busy)
        possible = chances != 0
        with torch.no_grad():
            rows = torch.from_numpy(np.vstack([reached, states[possible]]))
            values = self.critic(rows).numpy()[:, 0]
        chances[possible] *= values[len(reached) :]
        luck = values[: len(reached)] - chances.sum(axis=0)
        self._count(reached, waiting, busy)
        return self._seen, rewards - self._scenario.discount_factor * luck, dones, infos

    def _count(self, reached: Array, waiting: Array, busy: Array) -> None:
        present = reached[:, : self._size]
        present = present if self._scenario.preemptive else present + reached[:, -self._size :]
        self._arrivals += (present > waiting + busy).sum(axis=0)
        self._room += (waiting + busy < self._capacities).sum(axis=0)
        causes = np.stack([busy.T, waiting.T * np.isfinite(self._capacities)[:, None]], axis=1)
        self._exposure += causes @ causes.swapaxes(1, 2)
        self._departures += causes @ (present < waiting + busy).T[:, :, None]

    def _outcomes(self, still: Array, waiting: Array, busy: Array) -> tuple[Array, Array]:
        """The chance of each event in each environment, and the observation that it leads to."""
        completing, leaving = np.linalg.solve(self._exposure, self._departures)[:, :, 0].T
        arriving = self._arrivals / self._room * (waiting + busy < self._capacities)
        events = []
        for k in range(self._size):
            ending = k if self._scenario.preemptive else k - self._size
            events.append((arriving[:, k], _moved(still, k, 1)))
            if leaving[k] > 0:
                events.append((leaving[k] * waiting[:, k], _moved(still, k, -1)))
            if k not in self._families:
                events.append((completing[k] * busy[:, k], _moved(still, ending, -1)))
                continue
            for chance, belief in _rewards(self._families[k], still[:, self._columns[k]]):
                after = _moved(still, ending, -1)
                for j in np.flatnonzero(self._leaders == self._leaders[k]):
                    after[:, self._columns[j]] = belief
                events.append((completing[k] * busy[:, k] * chance, after))
        events.append((1 - sum(chance for chance, _ in events), still))
        chances, states = map(np.stack, zip(*events, strict=True))
        return chances.astype(np.float32), states


def _rewards(family: HighLow, shown: Array) -> list[tuple[Array, Array]]:
    """The chance of a high and of a low reward, each with the belief that it would show."""
    if not isinstance(family, TwoPoint):
        return [(shown[:, j] / shown.sum(axis=1), shown + np.eye(2)[j]) for j in range(2)]
    outcomes = []
    for good, bad in ((family.p_good, family.p_bad), (1 - family.p_good, 1 - family.p_bad)):
        chance = shown * good + (1 - shown) * bad
        outcomes.append((chance[:, 0], shown * good / np.maximum(chance, 1e-30)))
    return outcomes


def _moved(observations: Array, column: int, change: int) -> Array:
    moved = observations.copy()
    moved[:, column] += change
    return moved
