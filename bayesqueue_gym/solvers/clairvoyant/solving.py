"""Which clairvoyant a scenario has, if any, and its value."""

import functools

import numpy as np

from bayesqueue_gym.engine.state import Blocks, State
from bayesqueue_gym.errors import InputError, TooLargeError
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.interface import Clairvoyant, NoRegret, StepRegret
from bayesqueue_gym.solvers.clairvoyant.priority_rule import PriorityClairvoyant
from bayesqueue_gym.solvers.clairvoyant.tabled import TabledClairvoyant
from bayesqueue_gym.solvers.clairvoyant.tables import gross_value
from bayesqueue_gym.solvers.mdp.state_space import is_open
from bayesqueue_gym.support import limits
from bayesqueue_gym.support.arrays import Array

KINDS = PriorityClairvoyant, TabledClairvoyant
"""A scenario gets the first kind that covers it."""
_SHORTEST_NEW_START = 4
"""``reaching`` rounds a longer queue up to a power of two, and to at least this."""


@functools.lru_cache(maxsize=16)
def _found(scenario: Scenario) -> Clairvoyant | str:
    """The scenario's clairvoyant, or the reason why it has none."""
    if scenario.is_misspecified:
        return _found(scenario.well_specified)
    kind = next((kind for kind in KINDS if kind.coverage.holds_for(scenario)), None)
    if kind is None:
        return KINDS[-1].coverage.objection(scenario)
    try:
        return kind(scenario)
    except TooLargeError as error:
        return f"no clairvoyant can be solved for this scenario, as {error}"


def why_no_regret(scenario: Scenario) -> str | None:
    """The reason why the scenario has no clairvoyant, or None if it has one."""
    found = _found(scenario)
    return found if isinstance(found, str) else None


def check_reward(scenario: Scenario, reward: str) -> None:
    """Refuse the regret reward where there is no regret."""
    if reward == "regret" and (missing := why_no_regret(scenario)):
        raise InputError(f"reward: got 'regret', but {missing}. Accepted: sampled, expected.")


def clairvoyant_of(scenario: Scenario, asker: str = "") -> Clairvoyant:
    """The scenario's clairvoyant. Without one, raise a ``TooLargeError`` that names ``asker``."""
    found = _found(scenario)
    if isinstance(found, str):
        raise TooLargeError(f"{asker or scenario.label}: {found}.")
    return found


def clairvoyant_value(scenario: ScenarioLike) -> tuple[float, float]:
    """The value of a scheduler that knows θ, averaged over the prior, and its standard error.

    The error is given as 0 where the average is a sum or a quadrature, which is right to 1e-6,
    relative. Otherwise it is a mean over draws of θ. Where no clairvoyant can be solved, this
    raises ``TooLargeError``.
    """
    return clairvoyant_of(load_scenario(scenario)).value


def stakes(scenario: Scenario) -> float:
    """The same as ``Clairvoyant.stakes``, but no table is solved for it."""
    world = scenario.well_specified
    if PriorityClairvoyant.coverage.holds_for(world):
        return clairvoyant_of(world).stakes()
    return float(gross_value(world, world.network.prior_means))


def averages_over_belief(scenario: Scenario) -> bool:
    """Whether each step's regret can be averaged over the belief at little cost."""
    found = _found(scenario)
    return not isinstance(found, str) and found.averaged_regret is not None


def step_regrets(
    blocks: Blocks, scenario: Scenario, true: bool, averaged: bool
) -> list[StepRegret]:
    """The regret under the truth and the averaged one. What is not asked for is ``NoRegret``."""
    clairvoyant = clairvoyant_of(scenario) if true or averaged else None
    needed = blocks.bytes_of(State)
    if clairvoyant and true:
        needed += blocks.number * clairvoyant.bytes_per_block(blocks)
    limits.check_memory(
        f"{blocks.count:,} environments of {scenario.num_classes:,} classes",
        needed,
        "Use fewer environments, or pass regret_info=False.",
    )
    return [
        clairvoyant.true_regret(blocks) if clairvoyant and true else NoRegret(),
        clairvoyant.averaged_regret if clairvoyant and averaged else NoRegret(),
    ]


def reaching(scenario: Scenario, present: Array) -> Scenario:
    """A scenario whose clairvoyant is also right from these numbers present: this one, if it is.

    Open queues are cut where that is negligible from the scenario's start. The new start is
    rounded up if that can be solved, so that ever longer queues need few solves.
    """
    start = np.array([c.initial_queue for c in scenario.classes])
    longer = is_open(scenario) & np.isfinite(clairvoyant_of(scenario).caps) & (present > start)
    if not longer.any():
        return scenario
    rounded_up = 2 ** np.ceil(np.log2(np.maximum(present, _SHORTEST_NEW_START)))
    for queues in (rounded_up, present):
        classes = tuple(
            c.model_copy(update={"initial_queue": int(queue)}) if is_longer else c
            for c, queue, is_longer in zip(scenario.classes, queues, longer, strict=True)
        )
        wider = scenario.model_copy(update={"classes": classes})
        reason = why_no_regret(wider)
        if not reason:
            return wider
    raise TooLargeError(reason)
