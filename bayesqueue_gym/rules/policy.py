"""The base of the built-in policies: a compiled rule behind Stable-Baselines3's ``predict``."""

import contextlib
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, Pinned, inline, kernel
from bayesqueue_gym.compiling.records import with_private_arrays
from bayesqueue_gym.compiling.sources import is_ours
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.engine.observing import is_possible, load_observation
from bayesqueue_gym.engine.state import Blocks, Classes, State, lane_count
from bayesqueue_gym.envs.simulator import seed_key
from bayesqueue_gym.envs.spaces import (
    accepted_bounds,
    check_observations,
    check_starts,
    observation_space,
)
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.model.coverage import ONE_STATION, REORDERED, SHAPES, WHOLE_MODEL, Coverage
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.choice import Memory, as_it_is_called, choose_in_block, compile_rule
from bayesqueue_gym.rules.routing import (
    LEFT_TO_THE_RULE,
    SHORTEST_QUEUE,
    USUAL_ROUTING,
    Routing,
    has_streams,
    read_routing,
    route,
)
from bayesqueue_gym.rules.table_range import TableRange
from bayesqueue_gym.solvers.clairvoyant.interface import StepRegret
from bayesqueue_gym.solvers.mdp.state_index import with_current_index
from bayesqueue_gym.support.arrays import Array

ANY_SCENARIO = Coverage("this policy", WHOLE_MODEL)
"""This covers stations, routes, losses, factors, unknown rates, slots, streams and shapes."""


class BuiltInPolicy:
    """A policy of this package. It reads the bare observation, and never picks a masked action.

    Args:
        scenario: An environment, or anything that ``load_scenario`` takes.
        seed: Seeds the policy's own draws, tie-breaks included.
    """

    coverage: ClassVar[Coverage] = Coverage(
        "this policy",
        ONE_STATION - {REORDERED} | SHAPES,
        "A rule that scores each activity can set coverage = ANY_SCENARIO.",
    )
    sees_truth = False
    caveat: str | None = None
    """What anyone who scores this policy should be warned of."""
    table_range: TableRange | None = None
    loaded_for: Scenario | None = None
    """The scenario that a run was loaded for, if it was trained on another."""
    tasks: tuple[Scenario, ...] = ()
    """The set of tasks that the policy was trained on, if it was trained on a set."""

    def __init__(self, scenario: ScenarioLike, *, seed: int | None = None) -> None:
        self._scenario = load_scenario(scenario)
        self.coverage.check(self._scenario.without_truth())
        self._has_warned = False
        self.seed = None if seed is None else seed_key(seed)
        self.observation_space = observation_space(self.scenario)
        self._random = np.random.default_rng(self.seed)

    @property
    def scenario(self) -> Scenario:
        """The scenario that the policy was made for. Its tables fit no other problem."""
        return self._scenario

    @scenario.setter
    def scenario(self, scenario: Scenario) -> None:
        if hasattr(self, "_scenario") and not load_scenario(scenario).same_problem(self._scenario):
            raise InputError("scenario: a policy is made for one problem. Make a new policy.")
        self._scenario = load_scenario(scenario)

    def for_task(self, scenario: ScenarioLike) -> Self:
        """The policy as it plays this scenario. It differs only if it was trained on a set."""
        return self._remade_for(load_scenario(scenario)) if self.tasks else self

    def _remade_for(self, scenario: Scenario) -> Self:
        raise NotImplementedError

    def notes_on_range(self, observations: Array) -> list[str]:
        """A sentence, if some of these observations lie beyond the policy's table."""
        if self.table_range is None:
            return []
        return self.table_range.notes_on(self.scenario, observations, type(self).__name__)

    def _for_each_state(self, observations: Any, work: Callable[[Array], Array]) -> Array:
        """Check one observation or a batch, and give ``work``'s result for its rows that shape."""
        array = check_observations(observations, self.scenario)
        rows = array.reshape(-1, array.shape[-1])
        check_starts(rows, self.scenario)
        for note in self.notes_on_range(rows):
            warnings.warn(note, SetupWarning, stacklevel=3)
        results = work(rows)
        return results.reshape(array.shape[:-1] + results.shape[1:])

    @contextlib.contextmanager
    def drawing_from(self, seeds: np.random.SeedSequence) -> Iterator[None]:
        """Inside the block, ``predict`` draws from these seeds and the policy's own alone."""
        saved = self._random
        self._random = np.random.default_rng([*seeds.generate_state(2).tolist(), self.seed or 0])
        try:
            yield
        finally:
            self._random = saved


_DONE, _STALLED, _OUT_OF_BOUNDS = range(3)
"""The outcomes of ``_decide_blocks``. A rule stalls when one of its tables must grow first."""
_LOW, _HIGH = range(2)
"""The rows of the bounds on an observation."""


@inline
def _moves_alone(classes: Classes, j: int) -> bool:
    """Whether column j can change while no customer moves: at a failed attempt, or as a clock."""
    is_clock = classes.has_slots and j == len(classes.columns) - 1
    is_belief = 0 <= j - len(classes.capacity) < len(classes.shown_part)
    return bool(is_clock or (classes.has_unknown_rates and is_belief))


@stage
def _load_rows(
    classes: Classes,
    state: Mutable[State],
    bounds: Array,
    strict: bool,
    rows: Array,
    previous: Array,
) -> bool:
    """Put a block's observations into its lanes. Return False if one is out of bounds.

    A time above 0 tells a rule that the lane goes on from the last call, with no event since.
    """
    for i in range(lane_count(state)):
        row = state.first + i
        same = True
        for j in range(len(classes.columns)):
            if not bounds[_LOW, j] <= rows[row, j] <= bounds[_HIGH, j]:
                return False
            same &= rows[row, j] == previous[row, j] or _moves_alone(classes, j)
        load_observation(classes, state, i, rows[row])
        if strict and not is_possible(classes, state, i):
            return False
        state.ended[i] = NONE  # An observation does not show which service has ended.
        state.time[i] = same
    return True


@kernel
def _decide_blocks(
    constants: Array,
    states: Mutable[Array],
    memories: Mutable[Array],
    bounds: Array,
    strict: bool,
    rows: Array,
    previous: Mutable[Array],
    keys: Array,
    actions: Mutable[Array],
    rule: Mutable[Any],
    routing: Routing,
) -> int:
    """Choose an action for each row, unless one is out of bounds or a table must grow first."""
    classes = constants[0]
    complete = True
    for b in range(len(states)):
        state, memory = states[b], memories[b]
        if not _load_rows(classes, state, bounds, strict, rows, previous):
            return _OUT_OF_BOUNDS
        _load_keys(state, keys, memory.key)
        complete &= choose_in_block(rule, classes, state, memory)
        if has_streams(state):
            route(routing, classes, state, memory.key, memory.action)
        _write_actions(state, memory.action, actions)
    if not complete:
        return _STALLED
    _copy_rows(rows, previous)
    return _DONE


@stage
def _load_keys(state: State, keys: Array, by_lane: Mutable[Array]) -> None:
    for i in range(lane_count(state)):
        by_lane[i] = keys[state.first + i] >> np.uint64(1)


@stage
def _write_actions(state: State, choices: Array, actions: Mutable[Array]) -> None:
    for i in range(lane_count(state)):
        for d in range(len(state.serving)):
            actions[state.first + i, d] = choices[d, i]


@stage
def _copy_rows(rows: Array, copy: Mutable[Array]) -> None:
    for row in range(len(rows)):
        for j in range(rows.shape[1]):
            copy[row, j] = rows[row, j]


class Lanes:
    """Where a policy puts the observations that ``predict`` is given."""

    def __init__(self, policy: "CompiledPolicy", count: int) -> None:
        scenario = policy.scenario
        self.count = count
        self.blocks = Blocks(scenario, count, single=count == 1)
        self.constants = class_constants(scenario)
        self.states = self.blocks.allocate_states()
        self.memories = policy.allocate_memories(self.blocks)
        self.space = policy.observation_space if policy.needs_reachable_beliefs else None
        self.bounds = accepted_bounds(scenario, self.space)
        self.rows, self.previous = np.full((2, count, len(scenario.observation_names)), np.nan)
        self.keys = np.zeros(count, np.uint64)
        self.shape = scenario.actions.shape
        self.actions = np.zeros((count, len(scenario.actions.sizes)), np.int64)
        # Our own policies' rules keep their types from call to call, so they need no check.
        self._is_ours = is_ours(type(policy).__module__)
        self._pinned: tuple[Pinned, Any] | None = None

    def decide(self, rule: Any, routing: Routing, sees_truth: bool) -> int:
        if sees_truth or not self._is_ours:
            rule = as_it_is_called(rule, self.blocks.scenario, sees_truth)
        if self._pinned is None or not self._is_ours:
            lanes = self.constants, self.states, self.memories
            compile_rule(*lanes, rule)
            checks = self.bounds, self.space is not None, self.rows, self.previous
            self._pinned = Pinned(_decide_blocks), (*lanes, *checks, self.keys, self.actions)
        pinned_kernel, arguments = self._pinned
        return pinned_kernel.call(*arguments, rule, routing)  # type: ignore[no-any-return]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pinned": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_private_arrays(state))
        self.constants = class_constants(self.blocks.scenario)
        self.states = self.blocks.copy_of(self.states)


class CompiledPolicy(BuiltInPolicy, ABC):
    """A policy that ``evaluate`` can run inside its compiled loop.

    Its rule chooses for the stations, and ``routing`` for the streams. That is one of
    ``"shortest-queue"``, ``"shortest-delay"``, ``"random"`` and ``"threshold:N"``.
    """

    memory_kind: type[Memory] = Memory
    """The record that the rule keeps for each block of lanes."""
    memory_sizes: Mapping[str, int] = {}
    """The lengths of any axes that only ``memory_kind`` has."""
    needs_reachable_beliefs = True
    """Whether the policy refuses a belief that its scenario's prior cannot lead to."""
    routes_streams = False
    """Whether the rule chooses for the streams too, unless a ``routing`` is given."""
    _routing: tuple[str, Routing] | None = None

    def __init__(
        self, scenario: ScenarioLike, *, seed: int | None = None, routing: str | None = None
    ) -> None:
        super().__init__(scenario, seed=seed)
        self.routing = routing
        self._lanes: Lanes | None = None
        self._width = self.scenario.layout.width
        self._turn = threading.RLock()
        """Threads take turns at ``predict``, as they share the lanes."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_turn": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name, held in state.items():
            vars(self)[name] = with_current_index(held, self.scenario)
        self._turn = threading.RLock()

    @property
    def routing(self) -> str | None:
        """How the streams' customers are placed. It is None if the rule decides that."""
        if self._routing:
            return self._routing[0]
        return None if self.routes_streams else USUAL_ROUTING

    @routing.setter
    def routing(self, name: str | None) -> None:
        self._routing = None if name is None else (name, read_routing(name, self.scenario))

    @property
    def routing_rule(self) -> Routing:
        if self._routing:
            return self._routing[1]
        return LEFT_TO_THE_RULE if self.routes_streams else SHORTEST_QUEUE

    @abstractmethod
    def rule(self) -> Any:
        """The named tuple whose ``choose`` is the compiled rule."""

    def rule_beside(self, scenario: Scenario, regret: StepRegret) -> Any:
        """The rule in a run of ``evaluate``. Only the clairvoyant has a use for the arguments."""
        return self.rule()

    def acts_by_its_rule(self, deterministic: bool) -> bool:
        """Whether ``predict`` follows the rule. It is False for a subclass that overrides it."""
        return getattr(self.predict, "__func__", None) is CompiledPolicy.predict

    def allocate_memories(self, blocks: Blocks) -> Array:
        return blocks.allocate(self.memory_kind, **self.memory_sizes)

    def warm_up(self) -> None:
        """Compile the rule as ``evaluate`` runs it."""
        lanes = Lanes(self, 2)
        compile_rule(lanes.constants, lanes.states, lanes.memories, self.rule())

    def extend_tables(self) -> None:
        """Compute what the rule found missing."""
        raise RuntimeError(f"{type(self).__name__} has no tables to extend.")

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Array, None]:
        """The action for one observation, or the actions for a batch.

        A policy that draws keeps drawing under ``deterministic=True``, as its draws define it.
        The observation shows which actions are possible, so ``action_masks`` are only checked.
        """
        with self._turn:
            actions = self._decide(observation, self.rule, episode_start)[0]
        if action_masks is not None:
            self.scenario.actions.warn_if_masked(actions, action_masks)
        return actions, None

    def _decide(
        self, observation: Any, rule: Callable[[], Any], starts: Any = None
    ) -> tuple[Array, Lanes]:
        if self.tasks and not self._has_warned:
            warnings.warn(
                "This policy was trained on a set of tasks, and acts as on the first. For another, "
                "call its for_task(scenario).",
                SetupWarning,
                stacklevel=3,
            )
            self._has_warned = True
        array = observation
        width = self._width
        is_float_array = type(array) is np.ndarray and array.dtype.kind == "f"
        if not (is_float_array and array.shape[-1:] == (width,)):
            array = check_observations(observation, self.scenario)
        lanes = self._lanes
        if lanes is None or array.size != lanes.count * width:
            lanes = self._lanes = Lanes(self, array.size // width)
        lanes.rows[...] = array if array.ndim < 3 else array.reshape(-1, width)
        if starts is not None:
            starting = np.broadcast_to(np.ravel(starts).astype(bool), lanes.count)
            lanes.previous[starting] = np.nan
        if self.sees_truth:
            self._show_truth(lanes)
        draw = self._random.bit_generator.random_raw
        if lanes.count == 1:
            lanes.keys[0] = draw()
        else:
            lanes.keys[:] = draw(lanes.count)
        while outcome := lanes.decide(rule(), self.routing_rule, self.sees_truth):
            if outcome == _OUT_OF_BOUNDS:
                check_observations(array, self.scenario, lanes.space)
            self.extend_tables()
        if self.table_range is not None and not self._has_warned:
            for note in self.notes_on_range(lanes.rows):
                warnings.warn(note, SetupWarning, stacklevel=3)
                self._has_warned = True
        return lanes.actions.reshape(array.shape[:-1] + lanes.shape).copy(), lanes

    def _show_truth(self, lanes: Lanes) -> None:
        """Only the clairvoyant has anything to add to an observation."""
        raise InputError("policy: it sees the truth, which no observation shows. Use evaluate.")
