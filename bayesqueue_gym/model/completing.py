"""What a scenario works out for itself: capacities, and the truths that a factor implies."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayesqueue_gym.model.scenario import CustomerClass

Classes = tuple["CustomerClass", ...]

FULL_CHANCE = 1e-6
_EPISODE = 7.0
"""The length of an episode, in units of 1/γ."""


def capacity_is_implied(c: "CustomerClass") -> bool:
    return c.abandonment_rate > 0 and (c.capacity is None or "capacity" not in c.model_fields_set)


def with_capacities(classes: Classes, servers: int, discount_rate: float) -> Classes:
    """Give each impatient class a capacity that an episode reaches with a negligible chance.

    If nobody were served, the arrivals who still wait would be a Poisson count with a mean of at
    most λ over the abandonment rate. Each arrival of the episode gets its share of the chance.
    """
    filled = list(classes)
    for k, c in enumerate(classes):
        if capacity_is_implied(c):
            from scipy import stats

            arrivals = _EPISODE * c.arrival_rate / discount_rate
            mean = c.arrival_rate / c.abandonment_rate
            most = stats.poisson.isf(max(FULL_CHANCE / (1 + arrivals), 1e-15), min(mean, arrivals))
            if not (capacity := c.initial_queue + servers + most + 2) <= 1e9:
                raise ValueError(
                    f"classes[{k + 1}].capacity: so patient a class would need more than 1e9. "
                    "Give a capacity, or leave out abandonment_rate."
                )
            filled[k] = c.model_copy(update={"capacity": int(capacity)})
            filled[k].model_fields_set.discard("capacity")
    return tuple(filled)


def with_shared_truths(classes: Classes) -> Classes:
    """Check the classes of each factor against each other. One fixed truth fixes them all."""
    priors: dict[str, float] = {}
    verdicts: dict[str, bool] = {}
    rewards: list[Any] = [c.reward for c in classes]
    for k, (c, reward) in enumerate(zip(classes, rewards, strict=True), start=1):
        if (factor := reward.shared_factor) is None:
            continue
        if priors.setdefault(factor, reward.prior) != reward.prior:
            raise ValueError(
                f"classes[{k}].reward.prior: got {reward.prior:g}. Accepted: {priors[factor]:g}, "
                f"which an earlier class gives the factor {factor!r}."
            )
        if c.truth is not None and reward.p_good != reward.p_bad:
            good = c.truth == reward.p_good
            if verdicts.setdefault(factor, good) != good:
                raise ValueError(
                    f"classes[{k}].truth: got {c.truth:g}, but an earlier class makes the factor "
                    f"{factor!r} {'bad' if good else 'good'}. Give one truth for each factor."
                )
    return tuple(
        c.model_copy(update={"truth": r.p_good if verdicts[r.factor] else r.p_bad})
        if r.shared_factor in verdicts
        else c
        for c, r in zip(classes, rewards, strict=True)
    )
