"""The ways in which a policy may not suit the scenario that it is scored on.

A policy that cannot play there at all raises an error. One that can, but whose score may mislead,
gets a *note*, which the user sees as a warning. ``observation`` is always the name of the kind of
observation that the policy is shown, as in the environment's option.
"""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from bayesqueue_gym.envs.features import feature_count
from bayesqueue_gym.envs.options import OBSERVATIONS
from bayesqueue_gym.envs.spaces import observation_space
from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.evaluation.calling import is_sb3_model
from bayesqueue_gym.evaluation.wrapped.layers import descends_from
from bayesqueue_gym.evaluation.wrapped.stack import Stack
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.policy import BuiltInPolicy


def kind_of_observation(space: Any, scenario: Scenario) -> str | None:
    """The kind of observation that has these upper bounds, whatever the capacities."""
    if not isinstance(space, spaces.Box) or len(space.shape) != 1:
        return None
    size = scenario.num_classes
    for kind in OBSERVATIONS:
        candidate = observation_space(scenario, kind)
        same_shape = candidate.shape == space.shape
        if same_shape and np.array_equal(candidate.high[size:], space.high[size:]):
            return kind
    return None


def check_fit(
    policy: Any, scenario: Scenario, observation: str, stack: Stack | None, borrowed: Stack | None
) -> None:
    """Raise unless the policy can read the observations and take the actions.

    It plays in ``stack``, if there is one. ``borrowed`` is its own environment, where the user
    has passed no other.
    """
    observations: gymnasium.Space[Any] = observation_space(scenario, observation)
    actions: gymnasium.Space[Any] = scenario.actions.space()
    if stack and stack.active:
        observations, actions = stack.spaces
    advice = "Pass the environment that it was trained in, with its wrappers."
    taken = getattr(policy, "observation_space", None)
    sees_truth = getattr(policy, "sees_truth", False)
    if isinstance(taken, gymnasium.Space) and taken.shape != observations.shape and not sees_truth:
        raise InputError(
            f"policy: it takes observations of shape {taken.shape or 'dict'}, but "
            f"{scenario.label} has {observations.shape or 'dict'}. {advice}"
        )
    read = kind_of_observation(taken, scenario)
    shown = kind_of_observation(observations, scenario)
    if read and shown and read != shown and not sees_truth:
        raise InputError(
            f"policy: it takes what observation={read!r} shows, but this environment has "
            f"observation={shown!r}. {advice}"
        )
    policy_actions = getattr(policy, "action_space", None)
    if is_sb3_model(policy) and policy_actions != actions:
        raise InputError(
            f"policy: its actions are {policy_actions}, but {scenario.label} takes {actions}. "
            f"{advice}"
        )
    made_for = borrowed.scenarios[0] if borrowed else getattr(policy, "scenario", None)
    if isinstance(made_for, Scenario) and made_for.families != scenario.families and not sees_truth:
        raise InputError(
            f"policy: it observes classes of the families {shorten(made_for.families)}, but "
            f"{scenario.label} has {shorten(scenario.families)}."
        )
    if isinstance(policy, BuiltInPolicy):
        if policy.scenario.network.targets != scenario.network.targets and not sees_truth:
            raise InputError(f"policy: it was made for other streams than {scenario.label} has.")
        policy_servers = _servers(policy.scenario)
        servers = _servers(scenario)
        if policy_servers != servers and not sees_truth:
            raise InputError(
                f"policy: it was made for {policy_servers}, and {scenario.label} has {servers}."
            )


def _servers(scenario: Scenario) -> str:
    """Describe the servers, which decide whether a built-in policy's actions are possible."""
    network = scenario.network
    if scenario.slot_length:
        return f"servers by slot of {network.schedule.servers.T.tolist()}"
    if not scenario.is_network:
        return f"{network.servers[0]:,} servers"
    served = [(network.class_of[list(menu)] + 1).tolist() for menu in network.menus]
    return f"stations of {network.servers.tolist()} servers for the classes {served}"


def notes_on_prior(
    policy: Any, scenario: Scenario, observation: str, policy_stack: Stack | None
) -> list[str]:
    """Give a note if the policy was made for another prior or likelihood than it is scored on.

    A policy is always shown the belief of the scenario that it is scored on.
    """
    named = getattr(policy, "scenario", None)
    if isinstance(named, Scenario):
        made_for = [named]
    else:
        made_for = policy_stack.scenarios if policy_stack else []
    if not made_for or observation == "events" or getattr(policy, "sees_truth", False):
        return []
    if any(_basis_of_belief(other) == _basis_of_belief(scenario) for other in made_for):
        return []
    return [
        f"The policy was made for another prior or likelihood than {scenario.label} has, but "
        "is shown this scenario's own belief. So the score is of a policy that is told the "
        "right prior, and not what a wrong one costs. For that cost, give this scenario's prior "
        "as the `true_reward` or `true_service_rate` of the policy's own."
    ]


def _basis_of_belief(scenario: Scenario) -> list[Any]:
    """All that decides which belief the same outcomes lead to."""
    return [
        (unknown.leader, unknown.family.model_dump(exclude={"high", "low", "factor", "varied"}))
        for unknown in scenario.network.unknowns
        if unknown.family.belief_names
    ]


def notes_on_missing_wrapper(model: Any, scenario: Scenario, observation: str) -> list[str]:
    """Give a note if a model's last observations in training show signs of a missing wrapper.

    An SB3 archive keeps no environment, but it does keep its last observations. SB3 does not
    document that, and has no other sign of a wrapper. So if they are gone, the user is told that
    nothing could be checked.
    """
    advice = "Its score without that means little. Pass the wrapped environment to evaluate."
    if not hasattr(model, "_last_obs") and descends_from(model, "BaseAlgorithm"):
        return [f"The model does not show whether it was trained behind VecNormalize. {advice}"]
    last = getattr(model, "_last_obs", None)
    if not isinstance(last, np.ndarray) or last.ndim != 2:
        return []
    if observation == "features":
        is_foreign = np.abs(last[:, :: feature_count(scenario)]) != 1
    else:
        queues = scenario.layout.waiting(last)
        is_foreign = queues != np.floor(np.abs(queues))
    if not is_foreign.any():
        return []
    return [
        "The model's last observation in training is none that this environment shows, so it "
        f"was trained behind a wrapper such as VecNormalize. {advice}"
    ]
