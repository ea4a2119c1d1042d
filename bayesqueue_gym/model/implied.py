"""What a scenario works out for itself: capacities, and the truths that a factor implies."""

from typing import Any, TypeVar

from bayesqueue_gym.model.network import Network, list_unknowns
from bayesqueue_gym.model.sections import Customers, Service
from bayesqueue_gym.model.traffic import most_inflows

AnyService = TypeVar("AnyService", bound=Service)

FULL_CHANCE = 1e-6
_EPISODE = 7.0
"""The length of an episode, in units of 1/γ."""


def capacity_is_implied(c: Customers) -> bool:
    return c.abandonment_rate > 0 and (c.capacity is None or "capacity" not in c.model_fields_set)


def with_capacities(network: Network, discount_rate: float) -> tuple[Customers, ...]:
    """Give each impatient class a capacity that an episode reaches with a negligible chance.

    If nobody were served, the arrivals who still wait would be a Poisson count with a mean of at
    most λ over the abandonment rate. Each arrival of the episode gets its share of the chance.
    """
    filled = list(network.classes)
    if not any(map(capacity_is_implied, filled)):
        return network.classes
    from scipy import stats

    servers = network.by_class(network.servers[network.station_of])
    for k, (c, inflow) in enumerate(zip(network.classes, most_inflows(network), strict=True)):
        if capacity_is_implied(c):
            arrivals, mean = _EPISODE * inflow / discount_rate, inflow / c.abandonment_rate
            most = stats.poisson.isf(max(FULL_CHANCE / (1 + arrivals), 1e-15), min(mean, arrivals))
            if not (capacity := c.initial_queue + servers[k] + most + 2) <= 1e9:
                raise ValueError(
                    f"classes[{k + 1}].capacity: so patient a class would need more than 1e9. "
                    "Give a capacity, or leave out abandonment_rate."
                )
            keys = dict(c) | {"capacity": int(capacity)}
            filled[k] = c.model_construct(c.model_fields_set - {"capacity"}, **keys)
    return tuple(filled)


def with_shared_truths(services: tuple[AnyService, ...], field: str) -> tuple[AnyService, ...]:
    """Check the unknowns of each factor against each other. One fixed truth fixes them all."""
    priors: dict[str, float] = {}
    verdicts: dict[str, bool] = {}
    unknowns: list[Any] = [u for u in list_unknowns(services) if u.family.shared_factor]
    for unknown in unknowns:
        family, factor = unknown.family, unknown.family.factor
        place = f"{field}[{unknown.activity + 1}]" + ".service_rate" * unknown.is_rate
        earlier = "an earlier class" if field == "classes" else "an earlier activity"
        earlier = "a reward or an earlier rate" if unknown.is_rate else earlier
        if priors.setdefault(factor, family.prior) != family.prior:
            raise ValueError(
                f"{place}{'.reward' * (not unknown.is_rate)}.prior: got {family.prior:g}. "
                f"Accepted: {priors[factor]:g}, which {earlier} gives the factor {factor!r}."
            )
        if unknown.truth is not None and family.p_good != family.p_bad:
            good = unknown.truth == family.p_good
            if verdicts.setdefault(factor, good) != good:
                given = unknown.prior_mean if unknown.is_rate else unknown.truth
                raise ValueError(
                    f"{place}.truth: got {given:g}, but {earlier} makes the factor "
                    f"{factor!r} {'bad' if good else 'good'}. Give one truth for each factor."
                )
    filled = list(services)
    for unknown in (u for u in unknowns if u.family.factor in verdicts):
        theta = unknown.family.p_good if verdicts[unknown.family.factor] else unknown.family.p_bad
        filled[unknown.activity] = filled[unknown.activity].with_truth(theta, unknown.is_rate)
    return tuple(filled)
