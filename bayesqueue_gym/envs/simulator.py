"""The options and the state that the single and the vector environment share."""

import numpy as np

from bayesqueue_gym import limits
from bayesqueue_gym.envs import stepping
from bayesqueue_gym.envs.spaces import action_masks
from bayesqueue_gym.errors import InputError, check_choice, check_integer, shorten
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.clairvoyant import belief_terms
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario

REWARDS = ("sampled", "expected", "regret")
ON_EMPTY = ("idle", "next")
ENDINGS = ("horizon", "geometric")
RENDER_MODES = ("ansi", "rgb_array")


def seed_key(seed: object) -> int:
    """The 64 bits that stand for a seed of any size."""
    whole = check_integer("seed", seed, 0)
    if whole < 2**64:
        return whole
    return int(np.random.SeedSequence(whole).generate_state(1, np.uint64)[0])


class Simulator:
    """``count`` episodes of one scenario. ``BayesQueueEnv`` documents the options."""

    def __init__(
        self,
        count: int,
        scenario: ScenarioLike,
        reward: str,
        on_empty: str,
        ending: str,
        horizon: int | None,
        regret_info: bool,
        render_mode: str | None,
    ) -> None:
        self.scenario = load_scenario(scenario)
        self.count = check_integer("num_envs", count, 1, limits.ENVIRONMENTS)
        kind = REWARDS.index(check_choice("reward", reward, REWARDS))
        serve_next = check_choice("on_empty", on_empty, ON_EMPTY) == "next"
        geometric = check_choice("ending", ending, ENDINGS) == "geometric"
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        if not isinstance(regret_info, bool):
            raise InputError(f"regret_info: got {shorten(regret_info)}. Accepted: True or False.")
        if horizon is None:
            horizon = limits.HORIZON if geometric else self.scenario.horizon
        self.horizon = check_integer("horizon", horizon, 1, limits.HORIZON)

        self.options = np.array([kind, serve_next, geometric, self.horizon], np.int64)
        self.width = len(self.scenario.observation_names)
        self.size = self.scenario.num_classes
        regret = kind == stepping.REGRET
        self.terms = belief_terms(self.scenario) if regret else np.zeros((0, 3, self.size))
        with_regret = regret_info or (regret and not len(self.terms))
        self.batch = at.allocate(at.class_table(self.scenario), self.count, with_regret)
        self.step_arguments = (*self.batch, self.terms, self.options)

    def seed(self, lanes: int | Array, keys: int | Array) -> None:
        self.batch.keys[at.SEED_KEY, lanes] = keys
        self.batch.keys[at.EPISODE, lanes] = 0

    def reset(self, chosen: Array) -> tuple[Array, Array]:
        """Begin a new episode in the chosen lanes. Return every lane's observation and mask."""
        observations = np.empty((self.count, self.width), np.float32)
        masks = np.empty((self.count, self.size + 1), np.int8)
        stepping.reset_lanes(*self.batch, chosen, observations, masks)
        return observations, masks

    def class_state(self, row: int) -> Array:
        """A copy of one of ``layout``'s queue rows, with shape (count, K)."""
        return self.batch.queues[row, :, : self.count].T.copy()

    def action_masks(self) -> Array:
        return action_masks(self.class_state(at.LENGTH), self.size)

    def render(self, mode: str | None, lane: int) -> str | Array | None:
        if mode is None:
            return None
        from bayesqueue_gym.envs import rendering

        draw = rendering.as_text if mode == "ansi" else rendering.as_image
        return draw(self.scenario, self.batch, lane)


def reject_options(options: object) -> None:
    """``reset`` has no options of its own, and a misplaced one must not pass unseen."""
    if options:
        raise InputError(
            f"options: got {shorten(options)}. Accepted: none, or reset_mask on a vector "
            "environment. Pass the environment's options to gym.make."
        )
