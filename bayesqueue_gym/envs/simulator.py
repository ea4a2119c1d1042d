"""The running episodes behind an environment."""

import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesqueue_gym.compiling.closures import Closure
from bayesqueue_gym.compiling.jit import Pinned
from bayesqueue_gym.compiling.records import allocate, private, record_type
from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.engine.observing import load_observations, observe_blocks, observe_part
from bayesqueue_gym.engine.state import Blocks
from bayesqueue_gym.envs import stepping
from bayesqueue_gym.envs.encoders import encoder
from bayesqueue_gym.envs.metering import METERS, report_steps
from bayesqueue_gym.envs.options import RENDER_MODES, Options
from bayesqueue_gym.envs.spaces import check_starts, observation_space
from bayesqueue_gym.envs.watching import open_watch, report_read
from bayesqueue_gym.errors import SetupWarning, TooLargeError, check_choice, check_integer
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.interface import Clairvoyant, regret_writer
from bayesqueue_gym.solvers.clairvoyant.solving import (
    averages_over_belief,
    clairvoyant_of,
    reaching,
    step_regrets,
    why_no_regret,
)
from bayesqueue_gym.solvers.mdp.state_index import with_current_index
from bayesqueue_gym.support.arrays import Array

Step = tuple[int, Array, Array, Array, Array]
"""A step gives the number of endings, the observations, the masks, the amounts and the endings.

The amounts are the rewards and the regrets. The endings are terminated and truncated."""
_NOT_PICKLED = ("step_arguments", "step_kernel", "_regret_writers", "closures", "_clairvoyant")


def seed_key(seed: object) -> int:
    """Return the 64 bits that stand for a seed of any size."""
    whole = check_integer("seed", seed, 0)
    if whole < 2**64:
        return whole
    return int(np.random.SeedSequence(whole).generate_state(1, np.uint64)[0])


def _leaves(held: Any) -> Iterator[Any]:
    """Yield what nested tuples of arrays and numbers hold, in a form that compares exactly."""
    yield type(held)
    if isinstance(held, tuple):
        for member in held:
            yield from _leaves(member)
    else:
        yield np.shape(held), np.asarray(held).tobytes()


class Stepper(ABC):
    """This runs ``count`` episodes, each in a *lane*, with one compiled call for a step."""

    count: int
    options: Options
    step_kernel: Pinned
    step_arguments: tuple[Any, ...]
    """The kernel takes these first, then the actions, and then the ``buffers``."""
    _widths: tuple[int, int]
    """These are the lengths of a belief observation and of a mask."""
    task_of_lane: Array | None = None
    """Where each reset draws a task, this has the number of each lane's."""

    def step(self, actions: Array) -> Step:
        """Step every lane. The count is ``stepping.BAD_ACTION`` if one is out of range."""
        if METERS:
            report_steps(self.options, self.count)
        return self.step_unmetered(actions)

    def step_unmetered(self, actions: Array) -> Step:
        """A step of the model is not one of an environment, so no benchmark's budget counts it."""
        observations, masks, amounts, endings = self.buffers()
        ended = self.step_kernel.call(
            *self.step_arguments, actions.ravel(), observations, masks, amounts, endings
        )
        return ended, self.shown(observations), masks, amounts, endings

    def buffers(self) -> tuple[Array, Array, Array, Array]:
        """Allocate the observations, masks, amounts and endings that the kernel writes."""
        count = self.count
        observation_width, mask_width = self._widths
        return (
            np.empty((count, observation_width), np.float32),
            np.empty((count, mask_width), np.int8),
            np.empty((2, count)),
            np.empty((2, count), np.bool_),
        )

    @abstractmethod
    def shown(self, beliefs: Array) -> Array:
        """Return the observations of the chosen kind, given the lanes' belief observations."""


class Simulator(Stepper):
    """A simulator runs the episodes of one scenario."""

    def __init__(self, count: int, scenario: Scenario, options: Options) -> None:
        self.count = count
        self.scenario = scenario
        self.actions = scenario.actions
        self._widths = scenario.layout.width, scenario.actions.width
        self.space = observation_space(scenario, options.observation)
        self.encoder = encoder(scenario, options.observation)
        pays_regret = options.reward == "regret"
        options.check_reward(scenario)
        self.regret_info = options.regret_info and not why_no_regret(scenario)
        self.reward_scale = options.scale_in(scenario)
        self._reset_under: int | None = None

        self.blocks = Blocks(scenario, count, single=count == 1)
        wants_averaged = pays_regret and averages_over_belief(scenario)
        wants_true = self.regret_info or (pays_regret and not wants_averaged)
        self._wanted = wants_true, wants_averaged
        """These flags ask for the regret under the truth, and for its average over the belief."""
        self._covered = scenario
        """This is the scenario with the longest first queues for which the clairvoyant is right."""
        self._regrets = step_regrets(self.blocks, scenario, *self._wanted)
        self._find_constants()
        self.states = self.blocks.allocate_states()
        self._settings = allocate(record_type(stepping.Settings), 1)
        self.configure(options)
        self._bind()

    def _find_constants(self) -> None:
        """Keep what a reset needs, since a set of tasks can be larger than the caches of it."""
        self.constants = class_constants(self.scenario)
        self._world = class_constants(self.scenario.well_specified)
        wants_true, _ = self._wanted
        self._clairvoyant: Clairvoyant | None = (
            clairvoyant_of(self._covered) if wants_true else None
        )

    def _bind(self) -> None:
        self._regret_writers = [regret_writer(regret) for regret in self._regrets]
        frames = (writer.frame for writer in self._regret_writers)
        self.step_arguments = self.constants, self._world, self.states, *frames, self._settings
        self.step_kernel = Pinned(stepping.step_lanes)
        vars(self).pop("closures", None)

    @functools.cached_property
    def closures(self) -> list[Closure]:
        """A ``Mixture`` steps, observes and encodes this simulator's lanes through these."""
        step = Closure(stepping.step_part, *self.step_arguments)
        observe = Closure(observe_part, self.constants, self.states)
        return (
            [step, observe, self.encoder.closure(self.states)] if self.encoder else [step, observe]
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(_NOT_PICKLED)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._regrets = with_current_index(list(self._regrets), self.scenario.well_specified)
        self._find_constants()
        self._make_private()

    def __copy__(self) -> "Simulator":
        """A shallow copy shares all that is constant, and has episodes of its own."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._make_private()
        return twin

    def _make_private(self) -> None:
        self.states = self.blocks.copy_of(self.states)
        self._settings = private(self._settings)
        self._regrets = [regret.with_private_lanes(self.blocks) for regret in self._regrets]
        self._bind()

    @property
    def tasks(self) -> tuple[Scenario, ...]:
        return (self.scenario,)

    @property
    def parts(self) -> list["Simulator"]:
        """Lane i belongs to part i mod their number. See ``Mixture``."""
        return [self]

    def configure(self, options: Options) -> None:
        """Take up a new ``on_empty``, ``ending`` or horizon from the next step on."""
        self.horizon = options.steps_in(self.scenario)
        self.options = options
        settings = self._settings[0]
        settings.pays_expected = options.reward == "expected"
        settings.pays_regret = options.reward == "regret"
        settings.reward_scale = self.reward_scale
        settings.horizon = self.horizon
        settings.serve_next = options.on_empty == "next"
        settings.geometric = options.ending == "geometric"

    def seed(self, chosen: Array, keys: Array) -> None:
        """Seed the coming episodes of the chosen lanes. Both arrays have an entry for each lane."""
        self.blocks.write(self.states, "seed", keys[chosen], chosen)
        self.blocks.write(self.states, "episode", 0, chosen)

    def redraw(self, chosen: Array) -> None:
        """After ``seed``, give the running episodes new futures too. They keep their truths."""
        stepping.redraw_lanes(self.constants, self.states, chosen)

    def check_starts(self, starts: Array) -> None:
        """Refuse impossible starts, and make the clairvoyant's tables reach the others."""
        self._check_each_start(starts)
        if not any(self._wanted):
            return
        try:
            longest = self.scenario.layout.present(starts).max(axis=0)
            wider = reaching(self._covered, longest)
        except TooLargeError as error:
            if self.options.reward == "regret":
                raise TooLargeError(f"observation: from so long a queue, {error}.") from None
            warnings.warn(
                f"info['regret'] is only rough in this episode: from so long a queue, {error}. "
                "Pass regret_info=False, or start at shorter queues.",
                SetupWarning,
                stacklevel=3,
            )
            return
        if wider is not self._covered:
            # The regrets come first, so that nothing changes if they are too large for memory.
            self._regrets = step_regrets(self.blocks, wider, *self._wanted)
            self._covered = wider
            self._find_constants()
            self._refresh(np.ones(self.count, np.bool_))
            self._bind()

    def _check_each_start(self, starts: Array) -> None:
        check_starts(starts, self.scenario)

    def _refresh(self, chosen: Array) -> None:
        if self._clairvoyant:
            true_regret, _ = self._regrets
            self._clairvoyant.refresh(true_regret, self.blocks, self.states, chosen)

    def steps_as(self, other: "Simulator") -> bool:
        """Whether the two would take the same steps from the same state, whatever their priors."""
        return all(x == y for x, y in zip(self._step_bytes(), other._step_bytes(), strict=False))

    def _step_bytes(self) -> Iterator[Any]:
        """Yield all that a step reads, but no prior. Each type comes before its content."""
        for constants in (self.constants, self._world):
            blank = constants.copy()
            blank["prior"] = blank["service_rate"][:, self.scenario.network.rate_of != NONE] = 0
            yield [blank[name].tobytes() for name in blank.dtype.names or ()]
        yield self.scenario.may_idle, self.scenario.network.menus
        yield from _leaves(tuple(self._regrets))

    def take_over(self, other: "Simulator") -> None:
        """Go on with the episodes of another simulator's seeds. Both have one lane."""
        for name in ("seed", "episode", "steps_cut"):
            self.states[name] = other.states[name]

    def begin(self, chosen: Array, starts: Array | None = None) -> None:
        """Begin a new episode in the chosen lanes.

        ``starts`` has a belief observation for each lane, in place of the scenario's start.
        """
        self._reset_under = open_watch()
        if starts is not None:
            load_observations(self.constants, self.states, starts.copy(), chosen)
        self._begin_episodes(chosen, starts is None)
        self._refresh(chosen)

    def _begin_episodes(self, chosen: Array, from_start: bool) -> None:
        self.begin_in(self.states, chosen, from_start)

    def begin_in(self, states: Array, chosen: Array, from_start: bool) -> None:
        """Begin episodes under this scenario's priors, in states that may be another's."""
        stepping.reset_lanes(self.constants, self._world, states, chosen, from_start)

    def reset(self, chosen: Array, starts: Array | None = None) -> tuple[Array, Array]:
        """``begin``, and return every lane's observation and mask."""
        self.begin(chosen, starts)
        observations, masks = self._observe()
        return self.shown(observations), masks

    def _observe(self) -> tuple[Array, Array]:
        observations, masks = self.buffers()[:2]
        observe_blocks(self.constants, self.states, observations, masks)
        return observations, masks

    def shown(self, beliefs: Array) -> Array:
        return beliefs if self.encoder is None else self.encoder(beliefs, self.states)

    def shorten(self, this_episode: Array, every_episode: Array) -> None:
        """Truncate each lane's episodes sooner, by these numbers of steps."""
        for name in ("time", "last_step"):
            self.blocks.write(self.states, name, self.blocks.read(self.states, name) + this_episode)
        self.blocks.write(self.states, "steps_cut", every_episode)

    def report_read(self) -> None:
        report_read(self._reset_under)

    def truth(self) -> Array:
        self.report_read()
        return self.blocks.read(self.states, "truth")

    def phases(self) -> Array:
        self.report_read()
        return self.blocks.read(self.states, "counters")[:, self.scenario.events.counters.shown :]

    def action_masks(self) -> Array:
        self.report_read()
        _, masks = self._observe()
        return masks.astype(np.bool_)

    def render(self, mode: str | None, lane: int) -> str | Array | None:
        if mode is None:
            return None
        from bayesqueue_gym.envs import rendering

        self.report_read()
        text = check_choice("render_mode", mode, RENDER_MODES) == "ansi"
        block, i = divmod(lane, self.blocks.width)
        parts = self.parts
        draw = rendering.as_text if text else rendering.as_image
        return draw(parts[lane % len(parts)].scenario, self.states[block], i)
