"""Every setting of a training run, with its tuned default."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from bayesqueue_gym.errors import InputError, UnsupportedError
from bayesqueue_gym.model.fields import (
    Flag,
    Probability,
    Section,
    canonical,
    hyphenated,
    parse,
    within,
)
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.tasks import Tasks

ALGORITHMS = ("ppo", "maskable-ppo", "dqn", "recurrent-ppo", "es")
ON_EMPTY = "next"

Count = Annotated[int, within(1, 1e7, whole=True)]
_Word = BeforeValidator(hyphenated)

_PPO_ONLY = ("epochs", "gae_lambda", "entropy", "entropy_falls", "averaging")
_DQN_ONLY = ("buffer_size", "n_steps", "target_interval", "exploration")
_ES_ONLY = ("population", "generations")
_OF_ALL = ("algo", "steps", "seed", "reward", "criterion", "checkpoints", "curve_episodes")
_DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": {
        "steps": 2_000_000,
        "network": "mlp",
        "features": "detailed",
        "learning_rate": 6e-3,
        "gae_lambda": 0.85,
        "entropy": 0.03,
        "persistence": 512,
        "envs": 512,
        "batch_size": 2048,
        "barrier": 0.03,
        "long_share": 0.25,
        "entropy_falls": True,
        "masks": True,
        "averaging": True,
        "shaping": True,
    },
    "dqn": {"envs": 64, "rollout_steps": 4, "batch_size": 512, "network": "mlp"},
    "recurrent_ppo": {
        "memory": "tallies",
        "steps": 1_000_000,
        "learning_rate": 6e-3,
        "gae_lambda": 0.95,
        "entropy": 0.03,
        "persistence": 512,
        "batch_size": 1024,
        "barrier": 0.03,
        "long_share": 0.25,
        "entropy_falls": True,
        "averaging": True,
        "shaping": True,
    },
    "lstm": {
        "steps": 1_000_000,
        "envs": 64,
        "rollout_steps": 64,
        "episode_steps": 200,
        "gae_lambda": 0.9,
        "entropy": 0.05,
    },
}
"""Each algorithm's defaults, where they differ from those of the fields of ``TrainSettings``."""
ADDED = {
    "features": "basic",
    "masks": False,
    "persistence": 1,
    "shaping": False,
    "averaging": False,
    "entropy_falls": False,
    "barrier": 0.0,
    "long_share": 0.0,
    "population": 32,
    "generations": 200,
    "memory": "lstm",
    "criterion": "discounted",
}
"""Settings that the first runs do not record, and what those runs did."""

_ON_SAMPLED_REWARDS = {"rollout_steps": 32, "batch_size": 512, "gae_lambda": 0.95, "entropy": 0.01}
_ON_LOSSES = {"envs": 256, "steps": 1_000_000, "batch_size": 1024, "averaging": False}
_ON_LONG_RUN_REWARDS = {"envs": 128, "rollout_steps": 128, "gae_lambda": 0.99, "entropy": 0.01}
"""These replace the defaults of ``ppo`` for the sampled reward, and for the average criterion."""
_FROM_OBSERVATIONS = ("averaging", "shaping")
"""These take noise out of the reward, and need the right chances of a step."""
_MOST_TELLING_FIRST = ("regret", "expected", "sampled")
"""A set of tasks is trained on the last of these rewards that any of its tasks would be."""
_MOST_FOR_MLP = 3
"""With more activities than this, the default network shares its weights among them."""
_MOST_FOR_AVERAGING = 8
"""With more activities than this, ``ppo`` does not average, as that costs their number squared."""
_MOST_FOR_DOUBLE_STEPS = 8
"""Up to this many activities, ``ppo`` doubles its steps whenever it halves its environments."""


class TrainSettings(Section):
    """The settings of ``train``.

    The fields' defaults are ``maskable-ppo``'s. The manual's page on training has the others'.
    """

    algo: Annotated[Literal["ppo", "maskable-ppo", "dqn", "recurrent-ppo", "es"], _Word]
    steps: Annotated[int, within(1, 1e12, whole=True)] = 700_000
    """Environment steps, rounded down to whole rollouts. ``es`` finishes its last generation."""
    seed: Annotated[int, within(0, 2**53, whole=True)] = 0
    reward: Annotated[Literal["regret", "sampled", "expected"], _Word] = "regret"
    """The training signal. ``regret`` uses knowledge of the model; ``sampled`` is the paper's."""
    criterion: Annotated[Literal["discounted", "average"], _Word] = "discounted"
    """``ppo`` and ``es`` can train for the ``average`` reward, which is the long run's."""
    network: Annotated[Literal["shared", "mlp"], _Word] = "shared"
    """``shared`` scores every activity with the same weights; ``mlp`` is a plain perceptron."""
    width: Annotated[int, within(1, 4096, whole=True)] = 32
    features: Annotated[Literal["basic", "detailed"], _Word] = "basic"
    """``basic`` is what ``observation="features"`` shows. See ``ClassFeatures``."""
    memory: Annotated[Literal["lstm", "tallies"], _Word] = "lstm"
    """``recurrent-ppo`` keeps running ``tallies`` of outcomes, or has sb3-contrib's ``lstm``."""
    shaping: Flag = False
    """Take noise out of a sampled or expected reward, from observations. See ``Shaping``."""
    envs: Count = 256
    rollout_steps: Count = 16
    """Steps of each environment between updates."""
    batch_size: Annotated[int, within(2, 1e7, whole=True)] = 1024
    learning_rate: Annotated[float, within(1e-9, 1)] = 1e-2
    """The first learning rate. It falls linearly to zero."""
    value_scale: Annotated[float, within(1e-6, 1e6)] = 1.0
    """Rewards are scaled so that a typical return has this size."""
    episode_steps: Count = 500
    """Training episodes are cut here, or at β^t = 0.05 if that is sooner, and bootstrapped."""

    long_share: Probability = 0.0
    """The share of the environments whose episodes go on to β^t = 0.01 instead."""

    epochs: Count = 3
    """PPO: passes over each rollout."""
    gae_lambda: Probability = 0.8
    entropy: Probability = 0.01
    """PPO: the weight of the entropy bonus."""
    entropy_falls: Flag = False
    """PPO: that weight falls linearly to zero, as the learning rate does."""
    masks: Flag = False
    """``ppo``: the network picks among the allowed actions, which it reads off the observation."""
    averaging: Flag = False
    """PPO: take the next event's luck out of the critic's error. See ``Averaging``."""
    persistence: Count = 1
    """``ppo`` with masks: the most steps, on average, that the noise behind actions is kept."""

    barrier: Probability = 0.0
    """``ppo`` with masks: the weight of the log barrier, as a share of the entropy's."""

    buffer_size: Count = 200_000
    """DQN: transitions kept for replay."""
    n_steps: Count = 1
    """DQN: rewards summed before bootstrapping."""
    target_interval: Count = 2_000
    """DQN: environment steps between copies to the target network."""
    exploration: Probability = 0.02
    """DQN: the chance of a random action, reached after a fifth of the run."""

    population: Annotated[int, within(4, 1e4, whole=True)] = 32
    """``es``: the candidates of each generation."""
    generations: Annotated[int, within(1, 1e5, whole=True)] = 200
    """``es``: about how many generations share the steps, if each can have a few episodes."""

    checkpoints: Annotated[int, within(1, 1e4, whole=True)] = 10
    """How often the run is saved and its regret measured."""
    curve_episodes: Annotated[int, within(2, 1e6, whole=True)] = 128

    @property
    def has_tallies(self) -> bool:
        return self.algo == "recurrent-ppo" and self.memory == "tallies"

    @property
    def has_lstm(self) -> bool:
        return self.algo == "recurrent-ppo" and self.memory == "lstm"

    @property
    def rollout_shape(self) -> tuple[int, int]:
        """Environments and steps of each in one rollout. A very short run shrinks them to fit."""
        envs = max(1, min(self.envs, self.steps // (4 * self.rollout_steps)))
        return envs, max(2, min(self.rollout_steps, self.steps // envs))

    @property
    def total_steps(self) -> int:
        """``steps`` in whole rollouts."""
        rollout = 1 if self.algo == "es" else math.prod(self.rollout_shape)
        return max(1, self.steps // rollout) * rollout

    @property
    def unused(self) -> list[str]:
        """The settings that were changed, but belong to another algorithm."""
        others: tuple[str, ...] = _ES_ONLY + (_PPO_ONLY if self.algo == "dqn" else _DQN_ONLY)
        if self.algo != "ppo":
            others += ("masks",)
        if not ((self.algo == "ppo" and self.masks) or self.has_tallies):
            others += ("persistence", "barrier")
        others += ("network", "features") if self.algo == "recurrent-ppo" else ("memory",)
        if self.criterion == "average":
            others += ("shaping", "episode_steps", "long_share")
        if self.has_lstm:
            others += ("shaping", "averaging")
        if self.algo == "es":
            others = tuple(n for n in TrainSettings.model_fields if n not in _OF_ALL + _ES_ONLY)
        kind = {"memory": self.memory} if self.algo == "recurrent-ppo" else {}
        usual = TrainSettings.model_validate({"algo": self.algo, **kind})
        return [name for name in others if getattr(self, name) != getattr(usual, name)]

    @model_validator(mode="after")
    def _check_criterion(self) -> Self:
        if self.criterion == "average" and self.algo not in ("ppo", "es"):
            raise ValueError(f"criterion: {self.algo} cannot train for the average. Use ppo or es.")
        if self.criterion == "average" and (self.algo, self.reward) == ("es", "sampled"):
            raise ValueError("reward: for the average, es accepts regret or expected.")
        return self

    @model_validator(mode="before")
    @classmethod
    def _own_defaults(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        given = {canonical(key): value for key, value in data.items()}
        algo = canonical(given.get("algo"))
        has_lstm = algo == "recurrent_ppo" and canonical(given.get("memory")) == "lstm"
        defaults = _DEFAULTS.get("lstm" if has_lstm else algo, {})
        missing = {name: value for name, value in defaults.items() if name not in given}
        return {**missing, **data}


_FORMER_PPO: dict[str, dict[str, Any]] = {
    "0.1": {
        name: TrainSettings.model_fields[name].default
        for name in (*_DEFAULTS["ppo"], "rollout_steps")
    },
    "0.2": {
        "steps": 2_000_000,
        "envs": 256,
        "rollout_steps": 16,
        "batch_size": 1024,
        "barrier": 0.0,
        "long_share": 0.0,
    },
}
FORMER_VERSIONS = (*_FORMER_PPO, "0.3")
"""The versions that had other defaults. A sweep that began under one keeps those."""


def choose_settings(
    scenario: Scenario, given: Mapping[str, Any], former: str | None = None, tasks: Tasks = ()
) -> TrainSettings:
    """Check ``given`` and fill in the rest, by the scenario's size and the reward.

    ``former`` is one of ``FORMER_VERSIONS``. With ``tasks``, the scenario is the first of that set.
    """
    named = {canonical(key): value for key, value in given.items()}
    algo = canonical(named.get("algo"))
    size = len(scenario.network.activities)
    is_average = canonical(named.get("criterion")) == "average"
    if tasks and is_average:
        raise UnsupportedError("criterion: the average needs one scenario, and not a set of tasks.")
    usual_rewards = (_usual_reward(task, algo, is_average) for task in tasks or [scenario])
    reward = named.get("reward") or max(usual_rewards, key=_MOST_TELLING_FIRST.index)
    fitting: dict[str, Any] = {"reward": reward}
    if algo == "es":
        fitting["steps"] = _steps_of_es(scenario)
    elif algo == "recurrent_ppo":
        if former:
            fitting["memory"] = "lstm"
    else:
        if size > _MOST_FOR_MLP:
            fitting["network"] = "shared"
        if scenario.is_network:
            fitting["features"] = "detailed"
    if algo == "ppo":
        fitting |= _fitted_ppo(scenario, canonical(reward), former)
        if is_average:
            fitting |= _ON_LOSSES if canonical(reward) == "regret" else _ON_LONG_RUN_REWARDS
    if _why_no_chances(scenario, tasks):
        fitting |= dict.fromkeys(_FROM_OBSERVATIONS, False)
    unnamed = {name: value for name, value in fitting.items() if name not in named}
    settings = parse(TrainSettings, {**unnamed, **given}, "settings")
    _check_against(scenario, tasks, settings)
    return settings


def _why_no_chances(scenario: Scenario, tasks: Tasks) -> str | None:
    """Say why an observation does not give the chances of a step, unless it does."""
    if tasks:
        return "they differ between the tasks"
    if scenario.has_hidden_phases:
        return "they depend on hidden phases"
    return "the belief is wrong" if scenario.is_misspecified else None


def _check_against(scenario: Scenario, tasks: Tasks, settings: TrainSettings) -> None:
    if settings.has_lstm and len({task.discount_factor for task in tasks}) > 1:
        raise UnsupportedError(
            "memory: the lstm needs tasks with one discount factor. Use tallies, or give the tasks "
            "one uniformization_rate."
        )
    for name in _FROM_OBSERVATIONS:
        if (reason := _why_no_chances(scenario, tasks)) and getattr(settings, name):
            raise UnsupportedError(
                f"{name}: it takes a step's chances from the observation, and here {reason}. "
                "Leave it out."
            )
    reads_features = settings.algo not in ("es", "recurrent-ppo")
    is_basic = (settings.network, settings.features) == ("shared", "basic")
    if scenario.streams and reads_features and is_basic:
        raise InputError("features: with streams, the shared network needs the detailed ones.")


def _usual_reward(scenario: Scenario, algo: str, is_average: bool) -> str:
    from bayesqueue_gym.solvers.clairvoyant.solving import why_no_regret
    from bayesqueue_gym.train.average import tabled_optimum

    has_regret = tabled_optimum(scenario) if is_average else not why_no_regret(scenario)
    if has_regret:
        return "regret"
    # The environment refuses to pay a mean that shows a phase. The policy of es is never paid.
    return "sampled" if scenario.events.earnings_show_phases and algo != "es" else "expected"


def _steps_of_es(scenario: Scenario) -> int:
    """The default number of steps for ``es``.

    A step's cost grows with the number of activities, and is several times as high in a network.
    """
    size = len(scenario.network.activities)
    if size > 8 and not scenario.is_network:
        # Among many classes, each one's weights move the score little, so more steps are needed.
        return int(round(8e9 / size, -6))
    return int(round(4e9 / max(size, 20), -6))


def _fitted_ppo(scenario: Scenario, reward: str, former: str | None) -> dict[str, Any]:
    from bayesqueue_gym.model.traffic import lasting_load

    size = len(scenario.network.activities)
    on_regret = reward == "regret"
    fitting: dict[str, Any] = {}
    if size > _MOST_FOR_MLP:
        # Many actions are then nearly as good as the best, and the entropy bonus would blur them.
        fitting |= {"entropy": 0.01, "learning_rate": 1e-2}
    if size > _MOST_FOR_AVERAGING:
        fitting["averaging"] = False
    if former in _FORMER_PPO:
        if not on_regret:
            fitting["gae_lambda"] = 0.97
        return fitting | _FORMER_PPO[former]
    longer = {"envs": 256, "steps": 4_000_000 if size <= _MOST_FOR_DOUBLE_STEPS else 2_000_000}
    if reward == "sampled" and not former:
        # The critic has to learn all of the value, and many small updates serve that best.
        fitting |= longer | _ON_SAMPLED_REWARDS
    elif not on_regret and lasting_load(scenario.events) >= 1:
        # Work that is put off is then lost, which shows at once. Frequent updates count for more.
        fitting |= longer | {"batch_size": 1024, "gae_lambda": 0.97}
    elif not on_regret:
        # What an action earns then comes late, and short rollouts lean on the critic's errors.
        fitting |= longer | {"rollout_steps": 64, "gae_lambda": 0.99, "entropy": 0.01}
    elif scenario.steps_until(0.01) > _DEFAULTS["ppo"]["steps"] / _DEFAULTS["ppo"]["envs"]:
        # With the usual settings, the run would be over before any long episode is.
        fitting |= longer | {"batch_size": 1024}
    return fitting
