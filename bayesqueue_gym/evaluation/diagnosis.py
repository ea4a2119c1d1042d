"""Why a policy may have done badly, as far as its play and its training show.

Each finding is a *note*, which the user gets as a warning. A ``Setup`` says what the policy was
scored on and trained in, and a ``Tally`` counts the actions that it picked.

An action is *masked* if it is not allowed, as when its class is empty. The option ``on_empty`` says
what such an action does: "idle" serves nobody, and "next" serves another class. A *model* is one of
Stable-Baselines3 (SB3), and ``gamma`` is its discount factor for a step. *Regret* is the value lost
against the *clairvoyant*, who is told the truth. The *stakes* are the size of what serving earns.
"""

import numbers
from typing import Any

import numpy as np

from bayesqueue_gym.evaluation.calling import is_sb3_model
from bayesqueue_gym.evaluation.setup import Setup
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.presets import ENV_IDS, LEARNER_OPTIONS
from bayesqueue_gym.rollout.group import Tally
from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_of, stakes, why_no_regret
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import standard_error

OFTEN = 0.01
"""Wasting this share of its choices already costs a policy more than a good one's whole regret."""
FAR = 4.0
"""A ``gamma`` is far off if the number of steps that it looks ahead is wrong by this factor."""
NOTICEABLE = 0.01
"""Where learning gains nothing, a model does badly if it loses this share of what serving earns."""
STANDARD_ERRORS = 4
"""A regret counts as bad if it is this many standard errors above that of a poor policy."""
_NEGLIGIBLE = 1e-6
"""Learning gains nothing if a rule that never learns loses only this share of the stakes."""
_IDLE = 0
"""The action that serves nobody."""


def notes_on_masks(policy: Any, setup: Setup, tally: Tally) -> list[str]:
    """A note if the policy wastes its choices, with all the causes that can be seen."""
    scenario = setup.scenario
    if setup.if_masked and tally.masked:
        return [setup.if_masked]
    last_class = scenario.num_classes
    often_idles = tally.picks[_IDLE] > OFTEN * np.sum(tally.picks)
    # A policy that counts classes from 0 idles when it means the first, and never picks the last.
    seems_to_count_from_0 = not scenario.is_network and tally.picks[last_class] == 0 and often_idles
    if scenario.may_idle and seems_to_count_from_0 and not setup.knows_on_empty:
        return [
            f"The policy never started class {last_class}, and often left a server idle. If it "
            "counts classes from 0: the action 0 idles, and k serves class k."
        ]
    is_harmless = setup.on_empty == "next" and (setup.knows_on_empty or not seems_to_count_from_0)
    if tally.masked_share <= OFTEN or is_harmless:
        return []

    sentences = [
        f"The policy picked a masked action in {tally.masked_share:.0%} of the steps with a "
        f"customer waiting, under on_empty={setup.on_empty!r}."
    ]
    if seems_to_count_from_0 and not is_sb3_model(policy):
        sentences.append("It seems to count classes from 0, but 0 idles and k serves class k.")
    elif setup.guesses_on_empty:
        sentences.append(
            "Those steps serve nobody. Only if it was trained under on_empty='next', pass that, "
            "which serves another class in them."
        )
    elif setup.trained_on_empty not in (None, setup.on_empty):
        sentences.append(f"It was trained under on_empty={setup.trained_on_empty!r}.")
    else:
        sentences.append(
            "Those steps serve nobody, and the score counts that. A policy that takes "
            "action_masks, as MaskablePPO does, can avoid them."
        )
    if is_sb3_model(policy):
        sentences += _on_gamma(policy, setup) + _on_options(setup)
    return [" ".join(sentences)]


def notes_on_learning(policy: Any, setup: Setup, regrets: Array) -> list[str]:
    """A note if a learner's model does badly, and has learned with a ``gamma`` that is far off."""
    if not (is_sb3_model(policy) and getattr(policy, "num_timesteps", 0) > 0):
        return []
    on_gamma = _on_gamma(policy, setup)
    scenario = setup.scenario
    if not on_gamma or why_no_regret(scenario):
        return []
    clairvoyant = clairvoyant_of(scenario)
    regret_without_learning = clairvoyant.value[0] - clairvoyant.value_without_learning()
    nothing_to_learn = regret_without_learning <= _NEGLIGIBLE * stakes(scenario)
    poor_regret = NOTICEABLE * stakes(scenario) if nothing_to_learn else regret_without_learning
    if regrets.mean() - STANDARD_ERRORS * standard_error(regrets) <= poor_regret:
        return []
    finding = f"The regret, {regrets.mean():.4g}, is above that of a rule that never learns."
    return [" ".join([finding, *on_gamma, *_on_options(setup)])]


def _on_gamma(model: Any, setup: Setup) -> list[str]:
    """A sentence of advice if the model's ``gamma`` is far off, and otherwise none."""
    gamma = getattr(model, "gamma", None)
    discount_factor = setup.scenario.discount_factor
    if not isinstance(gamma, numbers.Real):
        return []
    advice = f"gamma={discount_factor:.6g}, the scenario's discount factor"
    effective_gamma = float(gamma)
    if setup.trained_in is not None and setup.trained_in.ending == "geometric":
        # Such episodes end at random, which discounts on top of the model's gamma.
        advice = "gamma=1, since ending='geometric' does the discounting"
        effective_gamma *= discount_factor
    # A discount factor β looks 1 / (1 − β) steps ahead.
    horizon_ratio = (1 - effective_gamma) / (1 - discount_factor)
    if 1 / FAR < horizon_ratio < FAR:
        return []
    subject = "Its" if setup.trained_in else "Unless it was trained with ending='geometric', its"
    return [f"{subject} gamma of {gamma:g} is far off, so it learns another task. Use {advice}."]


def _on_options(setup: Setup) -> list[str]:
    """A sentence that recommends the options that suit learners, unless the model had them."""
    scenario = setup.scenario
    options = vars(setup.trained_in) if setup.trained_in else {}
    # A scenario with no clairvoyant cannot give the regret as its reward.
    suited = LEARNER_OPTIONS | ({"reward": "expected"} if why_no_regret(scenario) else {})
    lacking = [f"{name}={value!r}" for name, value in suited.items() if options.get(name) != value]
    if not lacking:
        return []
    if setup.trained_in is None and setup.observation == "features":
        # A model that reads features may have been trained on that id already.
        return []
    if env_id := _id_of(scenario):
        return [
            f"Train it again on {env_id}, which is this scenario with options that suit "
            f"learners: {', '.join(lacking)}."
        ]
    return [
        f"Train it again with {', '.join(lacking)}, which suit learners. The presets' ids, such as "
        "BayesQueue-PaperFast-v0, have those."
    ]


def _id_of(scenario: Scenario) -> str | None:
    """The Gymnasium id that is registered for exactly this scenario, if there is one."""
    named = (env_id for env_id, preset in ENV_IDS.items() if preset == scenario.name)
    return next((env_id for env_id in named if load_scenario(env_id) == scenario), None)
