"""Refusing a true world in which the scheduler's wrong belief could not be updated.

Bayes' rule is undefined for what the belief gives no chance. That is a reward which the believed
family cannot pay, or a run of rewards that rules out both truths of a two-valued family.
"""

from typing import Any

from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.network import Network, Unknown


def check_world(believed: Network, world: Network, field: str) -> None:
    """Raise a ``ValueError`` that names the key at fault. ``field`` is the list that holds it."""
    for u, (unknown, true) in enumerate(zip(believed.unknowns, world.unknowns, strict=True)):
        if unknown.family == true.family:
            continue
        key = "true_service_rate" if unknown.is_rate else "true_reward"
        place = f"{field}[{unknown.activity + 1}].{key}"
        for reward in true.family.sample_of_rewards:
            try:
                unknown.family.statistic_of(reward)
            except ValueError as accepted:
                raise ValueError(
                    f"{place}: it can pay {reward:g}, which the believed {unknown.family.family} "
                    f"cannot take. Accepted: a family whose every reward is {accepted}."
                ) from None
        sharing = [other for other in believed.unknowns if other.leader == unknown.leader]
        if _can_be_refuted(sharing) and not _differs_in_prior_alone(believed, world, u):
            raise ValueError(
                f"{place}: it can give outcomes that rule out both believed truths. Accepted: a "
                "belief in which one truth has a prior above 0, and can give every outcome."
            )


def _can_be_refuted(sharing: list[Unknown]) -> bool:
    """Whether some run of outcomes has no chance under either truth of this factor."""
    families = [unknown.family for unknown in sharing]
    two_points = [f for f in families if isinstance(f, TwoPoint) and f.low < f.high]
    good_can_fall = any(f.prior == 0 or f.p_good in (0, 1) for f in two_points)
    bad_can_fall = any(f.prior == 1 or f.p_bad in (0, 1) for f in two_points)
    return good_can_fall and bad_can_fall


def _differs_in_prior_alone(believed: Network, world: Network, u: int) -> bool:
    """Whether the world only gives other chances to two truths that the belief both allows."""
    family: Any = believed.unknowns[u].family
    as_believed = world.unknowns[u].family.model_copy(update={"prior": family.prior})
    return bool(0 < family.prior < 1 and as_believed == family)
