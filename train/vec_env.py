"""Making a vector environment for Stable-Baselines3."""

from collections.abc import Sequence
from typing import Any

from gymnasium.vector import AutoresetMode

from bayesqueue_gym.envs.stable_baselines import BayesQueueVecEnv
from bayesqueue_gym.envs.vector import BayesQueueVectorEnv
from bayesqueue_gym.evaluation.setup import warn_of_what_is_left
from bayesqueue_gym.model.loading import ScenarioLike
from bayesqueue_gym.presets import ENV_IDS, learner_options


def make_sb3_env(
    scenario: ScenarioLike | Sequence[ScenarioLike] = "paper",
    num_envs: int = 64,
    seed: int | None = None,
    *,
    reward_scale: float | str | None = None,
    stagger: bool = False,
    **options: Any,
) -> BayesQueueVecEnv:
    """A ``VecEnv`` for SB3. Give the model, and any ``VecNormalize``, β as its ``gamma``.

    Args:
        scenario: Anything that ``load_scenario`` takes, or a list of such. A preset's id, such as
            ``BayesQueue-PaperFast-v0``, brings its options along.
        num_envs: How many episodes run side by side.
        seed: Seeds the first reset. A model's own ``seed`` replaces it.
        reward_scale: Multiplies the rewards, as in ``BayesQueue-v0``.
        stagger: Shorten the first episodes, so that every rollout holds all stages of learning.
        options: Those of ``BayesQueue-v0``, with the same defaults.
    """
    warn_of_what_is_left(scenario, "make_sb3_env")
    if reward_scale is not None:
        options["reward_scale"] = reward_scale
    if isinstance(scenario, str) and scenario in ENV_IDS:
        options = learner_options(scenario) | options
    native = BayesQueueVectorEnv(
        num_envs, scenario, autoreset_mode=AutoresetMode.SAME_STEP, **options
    )
    env = BayesQueueVecEnv(native, stagger)
    env.seed(seed)
    return env
