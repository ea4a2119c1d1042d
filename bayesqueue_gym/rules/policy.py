"""The base of the built-in policies: a compiled rule behind Stable-Baselines3's ``predict``."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bayesqueue_gym.envs.simulator import seed_key
from bayesqueue_gym.envs.spaces import check_observations, observation_space
from bayesqueue_gym.jit import Array, Mutable, kernel
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.observing import load_observation
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import Blocks, block_width, class_constants, lane_count
from bayesqueue_gym.rules.choice import Memory, choose


class BuiltInPolicy:
    """A policy of this package. It reads the bare observation, and never picks a masked action.

    Args:
        scenario: An environment, or anything that ``load_scenario`` takes.
        seed: Seeds the policy's own draws, tie-breaks included.
    """

    sees_truth = False
    caveat: str | None = None
    """What anyone who scores this policy should be warned of."""

    def __init__(self, scenario: ScenarioLike, *, seed: int | None = None) -> None:
        self.scenario = load_scenario(scenario)
        self.seed = None if seed is None else seed_key(seed)
        self.observation_space = observation_space(self.scenario)
        self._random = np.random.default_rng(self.seed)

    @contextlib.contextmanager
    def drawing_from(self, seeds: np.random.SeedSequence) -> Iterator[None]:
        """Inside the block, ``predict`` draws from these seeds and the policy's own alone."""
        own = self._random
        self._random = np.random.default_rng([*seeds.generate_state(2).tolist(), self.seed or 0])
        try:
            yield
        finally:
            self._random = own


@kernel
def _decide_blocks(
    constants: Array,
    states: Mutable[Array],
    rule: Any,
    memories: Mutable[Array],
    observations: Array,
    continues: Array,
    keys: Array,
    actions: Mutable[Array],
) -> bool:
    """Choose an action for each row. False if a table must grow first.

    A time above 0 tells a rule that the lane goes on from the last call, with no event since.
    """
    classes, complete = constants[0], True
    for b in range(len(states)):
        state, memory = states[b], memories[b]
        first = b * block_width(state)
        for i in range(lane_count(state)):
            load_observation(classes, state, i, observations[first + i])
            state.time[i], memory.key[i] = continues[first + i], keys[first + i]
        complete &= choose(rule, classes, state, memory)
        for i in range(lane_count(state)):
            actions[first + i] = memory.action[i]
    return complete


class Lanes:
    """Where a policy puts the observations that ``predict`` is given."""

    def __init__(self, scenario: Scenario, count: int, memory: type[Memory]) -> None:
        self.blocks = Blocks(scenario, count, single=count == 1)
        self.constants, self.states = class_constants(scenario), self.blocks.allocate_states()
        self.memories = self.blocks.allocate(memory)
        self.previous = np.full((count, 1), np.nan)


class CompiledPolicy(BuiltInPolicy, ABC):
    """A policy that ``evaluate`` can run inside its compiled loop."""

    memory_kind: type[Memory] = Memory
    """The record that the rule keeps for each block of lanes."""

    def __init__(self, scenario: ScenarioLike, *, seed: int | None = None) -> None:
        super().__init__(scenario, seed=seed)
        self._lanes: Lanes | None = None

    @abstractmethod
    def rule(self) -> Any:
        """The named tuple whose ``choose`` is the compiled rule."""

    def extend_tables(self) -> None:
        """Compute what the rule found missing."""
        raise RuntimeError(f"{type(self).__name__} has no tables to extend.")

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """The action for one observation, or the actions for a batch.

        A policy that draws keeps drawing under ``deterministic=True``: that is what it is.
        """
        return self._decide(observation, self.rule, episode_start)[0], None

    def _decide(
        self, observation: Any, rule: Callable[[], Any], starts: Any = None
    ) -> tuple[Array, Lanes]:
        array = check_observations(observation, self.scenario, self.observation_space)
        rows = array.reshape(-1, array.shape[-1])
        if self._lanes is None or len(rows) != self._lanes.blocks.count:
            self._lanes = Lanes(self.scenario, len(rows), self.memory_kind)
        lanes, actions = self._lanes, np.zeros(len(rows), np.int64)
        continues, lanes.previous = (rows == lanes.previous).all(axis=1), rows
        if starts is not None:
            continues &= ~np.asarray(starts, dtype=bool).reshape(-1)
        self._show_truth(lanes)
        keys = self._random.integers(2**63, size=len(rows))
        while not _decide_blocks(
            lanes.constants, lanes.states, rule(), lanes.memories, rows, continues, keys, actions
        ):
            self.extend_tables()
        return actions.reshape(array.shape[:-1]), lanes

    def _show_truth(self, lanes: Lanes) -> None:
        """Only the clairvoyant has anything to add to an observation."""
