"""What a policy is scored on, worked out from the policy and from what the user passed.

An environment that is passed counts first, then the one that the policy was trained in. Whatever
is left to a guess, or cannot be honoured, becomes a *note*, which the user gets as a warning.

A ``Stack`` is an environment taken apart into its wrappers, its options and its scenarios. Its
*active* wrappers are those that may change what a policy sees or does. Below, ``given`` is the
stack that the user passed, and ``policy_stack`` is that of the policy's ``env``. A *rehearsal*
compares two copies of wrappers over a short stretch of random actions.
"""

import contextlib
import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np

from bayesqueue_gym.envs.options import ON_EMPTY, Options
from bayesqueue_gym.envs.spaces import observation_space
from bayesqueue_gym.errors import InputError, SetupWarning, check_choice, check_integer
from bayesqueue_gym.evaluation import mismatches
from bayesqueue_gym.evaluation.calling import is_sb3_model
from bayesqueue_gym.evaluation.wrapped.layers import is_env, is_unfitted, reencodes
from bayesqueue_gym.evaluation.wrapped.player import Wrappers, rehearse
from bayesqueue_gym.evaluation.wrapped.stack import Stack
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.presets import ENV_IDS
from bayesqueue_gym.rules.policy import BuiltInPolicy
from bayesqueue_gym.support import limits


@dataclass
class Setup:
    scenario: Scenario
    on_empty: str = "idle"
    """A masked action wastes the step (``"idle"``) or serves another class (``"next"``)."""
    observation: str = "belief"
    horizon: int | None = None
    wrappers: Wrappers | None = None
    """The policy plays through these wrappers. They are None if they change nothing."""
    notes: list[str] = field(default_factory=list)
    if_masked: str | None = None
    """This note applies only if the policy ever picks a masked action."""
    knows_on_empty: bool = False
    """This is true if the policy is taken to have been trained under this ``on_empty``."""
    trained_on_empty: str | None = None
    """The policy was trained under this ``on_empty``. It is None if that is not known."""
    guesses_on_empty: bool = False
    """This is true if neither the policy nor anything that the user passed sets ``on_empty``."""
    trained_in: Options | None = None
    """These are the options of the policy's own environment, or else of the one that was passed."""

    @property
    def action_space(self) -> gymnasium.Space[Any]:
        """The policy picks its actions from this space."""
        # A stack's ``spaces`` are its observation space and its action space.
        return self.wrappers.stack.spaces[1] if self.wrappers else self.scenario.actions.space()


def read_source(source: Any) -> Stack | Scenario | None:
    """Read what the user passed as ``scenario``. A preset's id stands for that environment."""
    if isinstance(source, str) and source in ENV_IDS:
        source = gymnasium.make(source)
    if source is None or isinstance(source, Stack):
        return source
    if is_env(source) or hasattr(source, "unwrapped"):
        return Stack.of(source)
    return load_scenario(source)


def warn_of_what_is_left(source: Any, taker: str) -> None:
    """Warn of the wrappers and options that ``taker`` drops, as it takes only the scenario."""
    if not is_env(source):
        return
    stack = Stack.of(source)
    defaults = vars(Options())
    changed = (name for name, value in vars(stack.options).items() if value != defaults[name])
    left = [*stack.names, *changed]
    if left:
        warnings.warn(
            f"{taker} takes only the scenario from an environment, so it leaves out "
            f"{', '.join(left)}. Pass the scenario itself to settle it.",
            SetupWarning,
            stacklevel=3,
        )


def own_stack(policy: Any, needed: bool) -> Stack | None:
    """Return the policy's ``env``, where Stable-Baselines3 (SB3) keeps a model's environment.

    An environment that cannot be read is ignored, unless it is an SB3 model's and is ``needed``.
    """
    env = getattr(policy, "env", None)
    if not is_env(env):
        return None
    if needed and is_sb3_model(policy):
        return Stack.of(env)
    with contextlib.suppress(InputError):
        return Stack.of(env)
    return None


def own_scenario(policy: Any) -> Scenario | None:
    """Return the scenario that the policy was loaded or made for, or else that of its ``env``."""
    loaded_for = None if getattr(policy, "env", None) else getattr(policy, "loaded_for", None)
    if (named := loaded_for or getattr(policy, "scenario", None)) is not None:
        return load_scenario(named)
    stack = own_stack(policy, needed=True)
    return None if stack is None else scenario_of(stack)


def scenario_of(source: Stack | Scenario) -> Scenario:
    if isinstance(source, Scenario):
        return source
    first, *others = [source.task] if source.task else source.scenarios
    if others:
        raise InputError(
            f"scenario: this environment holds {len(others) + 1} scenarios, and only evaluate and "
            "compare score a set. Pass each scenario in turn."
        )
    return first


def choose_setup(
    policy: Any, source: Stack | Scenario | None, on_empty: Any, horizon: Any, comparing: bool
) -> Setup:
    """Work out the setup. ``source`` is what ``read_source`` returns.

    ``on_empty`` and ``horizon`` are None unless the user asked for them. ``comparing`` says that
    the policy is scored beside others.
    """
    given = source if isinstance(source, Stack) else None
    policy_stack = own_stack(policy, needed=source is None)
    scenario = own_scenario(policy) if source is None else scenario_of(source)
    setup = Setup(scenario or load_scenario("paper"))
    if scenario is None:
        setup.notes.append(
            "No scenario was given and the policy has none of its own, so it is scored on "
            "'paper'. Pass the scenario or the environment."
        )
    if isinstance(getattr(policy, "caveat", None), str):
        setup.notes.append(policy.caveat)
    if environment := policy_stack or given:
        setup.trained_in = environment.options
    _choose_horizon(setup, horizon, given or (policy_stack if source is None else None))
    _choose_on_empty(setup, policy, on_empty, given, policy_stack)
    if isinstance(policy, BuiltInPolicy) or getattr(policy, "algo", None) == "recurrent-ppo":
        stack = _choose_bare_view(setup, policy, given, comparing)
    else:
        stack = _choose_view(setup, policy, given, policy_stack)
    borrowed = policy_stack if given is None else None
    mismatches.check_fit(policy, setup.scenario, setup.observation, stack, borrowed)
    setup.notes += mismatches.notes_on_prior(
        policy, setup.scenario, setup.observation, policy_stack
    )
    if stack:
        _check_wrappers(setup, stack, policy_stack if given else None)
    if isinstance(policy, BuiltInPolicy) and not policy.sees_truth:
        setup.notes += policy.notes_on_range(np.array([setup.scenario.first_observation]))
    return setup


def _choose_horizon(setup: Setup, horizon: Any, stack: Stack | None) -> None:
    """Set the horizon that the user asked for, and ignore the environment's time limit.

    A time limit only cuts training episodes, and a regret up to it compares with no other regret.
    """
    if horizon is None:
        if stack and stack.limit and stack.limit < setup.scenario.horizon:
            setup.notes.append(
                f"The environment cuts episodes at step {stack.limit:,}, by its horizon or a "
                "TimeLimit, but the score is of the infinite horizon. To settle it, pass "
                f"horizon={stack.limit} or horizon=math.inf."
            )
    elif not (isinstance(horizon, float) and horizon == math.inf):
        setup.horizon = check_integer("horizon", horizon, 1, limits.HORIZON, also="math.inf")


def _choose_on_empty(
    setup: Setup, policy: Any, asked: Any, given: Stack | None, policy_stack: Stack | None
) -> None:
    trained = getattr(policy, "on_empty", None)
    if not isinstance(trained, str):
        trained = policy_stack.options.on_empty if policy_stack else None
    if asked is not None:
        chosen = asked
    elif given:
        chosen = given.options.on_empty
    else:
        chosen = trained or "idle"
    setup.on_empty = check_choice("on_empty", chosen, ON_EMPTY)
    setup.trained_on_empty = trained
    setup.guesses_on_empty = asked is None and trained is None and given is None
    setup.knows_on_empty = chosen == trained or (trained is None and is_sb3_model(policy))
    if asked is None and trained not in (None, chosen):
        setup.if_masked = (
            f"The policy was trained under on_empty={trained!r}, and picks masked actions, but "
            f"this environment has on_empty={chosen!r}. Pass on_empty={trained!r} to score it as "
            "it was trained."
        )
    elif setup.guesses_on_empty and is_sb3_model(policy):
        setup.if_masked = (
            "The model picks masked actions, and does not say what they did in its training, so "
            "on_empty='idle' is a guess. Pass the on_empty, or --on-empty, that it was trained "
            "under, or its environment."
        )


def _choose_view(
    setup: Setup, policy: Any, given: Stack | None, policy_stack: Stack | None
) -> Stack | None:
    """Choose the kind of observation of a user's policy, and the environment that it plays in."""
    if stack := given or policy_stack:
        setup.observation = stack.options.observation
        for layer in filter(is_unfitted, stack.active):
            setup.notes.append(
                f"{type(layer).__name__} has seen no episode, and scoring freezes it, so it does "
                "not normalize. Pass the one that the policy was trained with."
            )
    else:
        space = getattr(policy, "observation_space", None)
        setup.observation = mismatches.kind_of_observation(space, setup.scenario) or "belief"
    if not (policy_stack or (stack and stack.active)):
        setup.notes += mismatches.notes_on_missing_wrapper(
            policy, setup.scenario, setup.observation
        )
    return stack


def _check_wrappers(setup: Setup, stack: Stack, trained_in: Stack | None) -> None:
    """Keep the wrappers if they change anything, and note how they differ from the policy's."""
    wrappers = Wrappers(stack, setup.scenario, setup.on_empty)
    setup.wrappers = wrappers if stack.active or wrappers.whole else None
    setup.notes += wrappers.notes
    if trained_in is None or trained_in.env is stack.env:
        return
    advice = "Pass only the scenario, to keep the policy's own."
    if missing := [name for name in trained_in.names if name not in stack.names]:
        setup.notes.append(
            f"The policy was trained behind {', '.join(missing)}, which this environment lacks. "
            f"{advice}"
        )
    elif not _play_alike(wrappers, trained_in, setup):
        extra = [name for name in stack.names if name not in trained_in.names]
        cause = f"It adds {', '.join(extra)}" if extra else "Their options or statistics differ"
        setup.notes.append(
            "This environment shows other observations or masks than the policy's own `env`, or "
            f"takes its actions otherwise. {cause}. {advice}"
        )


def _play_alike(wrappers: Wrappers, other: Stack, setup: Setup) -> bool:
    if not wrappers.stack.active:
        return other.options.observation == setup.observation
    with contextlib.suppress(InputError):
        others = Wrappers(other, setup.scenario, setup.on_empty).copies()
        return bool(rehearse(wrappers.copies(), others))
    return False


def _keep_observations(wrappers: Wrappers) -> bool:
    """Tell whether the wrappers pass on the observations unchanged throughout a rehearsal."""
    real = wrappers.copies()
    kept: list[bool] = []

    def watch(shown: Any) -> None:
        kept.append(np.array_equal(shown, real.core_observations(len(shown))))

    rehearse(real, wrappers.copies(), watch)
    return bool(kept) and all(kept)


def _choose_bare_view(
    setup: Setup, policy: Any, given: Stack | None, comparing: bool
) -> Stack | None:
    """Do the work of ``_choose_view`` for a built-in or ``recurrent-ppo`` policy.

    Such a policy needs the unwrapped observations and actions. So it plays through the given
    wrappers only if they keep both spaces, and otherwise the result is None.
    """
    setup.observation = "belief" if isinstance(policy, BuiltInPolicy) else "events"
    if given is None or given.only_reencodes:
        return None
    changing = ", ".join(type(x).__name__ for x in given.active if not reencodes(x))
    observations, actions = given.spaces
    if (
        given.options.observation != setup.observation
        or observations.shape != observation_space(setup.scenario, setup.observation).shape
        or actions != setup.scenario.actions.space()
        or getattr(policy, "sees_truth", False)
        or any(map(reencodes, given.active))
    ):
        setup.notes.append(
            "Built-in policies need the bare observations and actions, so they are scored "
            f"without {changing}."
        )
        return None
    if comparing or not _keep_observations(Wrappers(given, setup.scenario, setup.on_empty)):
        setup.notes.append(
            f"Built-in policies play through {changing} too, as it keeps the spaces, and take "
            "what it shows for the state. If it only encodes things for your agent, pass the "
            "scenario and leave the environment as that agent's `env`."
        )
    return given
