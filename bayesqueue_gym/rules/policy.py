"""The base of the built-in policies: a compiled rule behind Stable-Baselines3's ``predict``."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesqueue_gym.envs.observing import load_observations
from bayesqueue_gym.envs.simulator import seed_key
from bayesqueue_gym.envs.spaces import check_observations, observation_space
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.layout import Batch
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.rules.choice import decide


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


class CompiledPolicy(BuiltInPolicy, ABC):
    """A policy that ``evaluate`` can run inside its compiled loop."""

    def __init__(self, scenario: ScenarioLike, *, seed: int | None = None) -> None:
        super().__init__(scenario, seed=seed)
        self._batch = at.allocate(at.class_table(self.scenario), 0, with_regret=False)
        self._previous = np.zeros((0, 0))

    @abstractmethod
    def rule(self) -> Any:
        """The named tuple that selects and feeds the compiled rule."""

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
        batch, shape = self._load(observation)
        n = int(np.prod(shape))
        if episode_start is not None:
            batch.lanes[at.TIME, :n] *= ~np.asarray(episode_start, dtype=bool).reshape(-1)
        batch.keys[at.POLICY_KEY, :n] = self._random.integers(2**63, size=n)
        actions = np.zeros(n, np.int64)
        while not decide(self.rule(), batch, n, actions):
            self.extend_tables()
        return actions.reshape(shape), None

    def _load(self, observation: Any) -> tuple[Batch, tuple[int, ...]]:
        """Lanes that hold the observations, and the shape of the batch."""
        array = check_observations(observation, self.scenario, self.observation_space)
        rows = array.reshape(-1, array.shape[-1])
        if rows.shape == self._previous.shape:
            # TIME > 0 tells a rule that the lane continues from the last call, with no event.
            self._batch.lanes[at.TIME, : len(rows)] = (rows == self._previous).all(axis=1)
        else:
            self._batch = at.allocate(self._batch.classes, len(rows), with_regret=False)
        self._previous = rows
        load_observations(self.scenario, rows, self._batch)
        return self._batch, array.shape[:-1]
