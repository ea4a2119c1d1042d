"""What a scenario works out for itself: capacities, and the truths that a factor implies."""

from typing import Any, TypeVar

from bayesqueue_gym.model.network import Network, list_unknowns
from bayesqueue_gym.model.sections import Customers, Service
from bayesqueue_gym.model.traffic import most_inflows

AnyService = TypeVar("AnyService", bound=Service)

FULL_CHANCE = 1e-6
"""An episode reaches an implied capacity with about this chance at most."""
_LEAST_TAIL = 1e-15
"""No quantile of the Poisson distribution is taken farther out in its tail than this."""
_MOST_CAPACITY = 1e9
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
            arrivals = _EPISODE * inflow / discount_rate
            mean = inflow / c.abandonment_rate
            tail = max(FULL_CHANCE / (1 + arrivals), _LEAST_TAIL)
            most = stats.poisson.isf(tail, min(mean, arrivals))
            capacity = c.initial_queue + servers[k] + most + 2
            if not capacity <= _MOST_CAPACITY:  # This also refuses NaN.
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
        family = unknown.family
        factor = family.factor
        place = f"{field}[{unknown.activity + 1}]"
        if unknown.is_rate:
            place += ".service_rate"
            prior_place = place
            earlier = "a reward or an earlier rate"
        else:
            prior_place = f"{place}.reward"
            earlier = "an earlier class" if field == "classes" else "an earlier activity"
        if priors.setdefault(factor, family.prior) != family.prior:
            raise ValueError(
                f"{prior_place}.prior: got {family.prior:g}. "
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
    for unknown in unknowns:
        family = unknown.family
        if family.factor in verdicts:
            theta = family.p_good if verdicts[family.factor] else family.p_bad
            filled[unknown.activity] = filled[unknown.activity].with_truth(theta, unknown.is_rate)
    return tuple(filled)
