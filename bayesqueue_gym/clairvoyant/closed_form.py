"""With the paper's queues: the clairvoyant's value and regret, averaged over what is not known.

Both are integrals over a level c. With S(c) the classes whose reward rate c_k exceeds it,

    V_θ(q) = ∫ (1/γ − Π_S(c)(q) / η_S(c)) dc        ℓ_θ(q, a) = ∫ [a ∉ S(c)] (1 − Π_S(c)(q)) dc

and classes, or whole factors, enter S(c) independently. So an average needs only the chance of
each set. Classes are numbered here as their activities are.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.clairvoyant.closed_form_regret import Term
from bayesqueue_gym.compiling.records import allocate, record_type
from bayesqueue_gym.errors import ConvergenceError
from bayesqueue_gym.model.network import Activity
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics.arrays import Array

MOST_TERMS = 128


def effective_discount_rates(scenario: Scenario, members: Array) -> Array:
    """η of each set in ``members``, a boolean array of shape (..., K)."""
    arrival = members * np.array([a.customers.arrival_rate for a in scenario.network.activities])
    service = np.array([a.service_rate for a in scenario.network.activities])
    eta = scenario.discount_rate + arrival.sum(axis=-1)
    for _ in range(200):  # Newton from above, on a convex function.
        inverse = 1 / (service + eta[..., None])
        slope = eta * (arrival * inverse**2).sum(axis=-1)
        load = (arrival * inverse).sum(axis=-1)
        previous, eta = eta, (scenario.discount_rate + eta * slope) / (1 - load + slope)
        if np.all(previous - eta < 1e-9 * eta):
            return np.asarray(eta)
    raise ConvergenceError("The busy period's discount rate did not converge.")


def decay_rates(scenario: Scenario, members: Array) -> Array:
    """−log Π of each set per waiting customer of each class."""
    service = np.array([a.service_rate for a in scenario.network.activities])
    rates = np.log1p(effective_discount_rates(scenario, members)[..., None] / service)
    return np.where(members, rates, 0.0)


def ranked_sets(scenario: Scenario, mean_rewards: Array) -> tuple[Array, Array]:
    """For each row of mean rewards, the gaps and the decays that a ``Ranking`` holds."""
    rates = reward_rates(scenario, mean_rewards)
    ranks = np.argsort(np.argsort(-rates, kind="stable"))
    members = ranks[:, None, :] <= np.arange(scenario.num_classes)[:, None]
    gaps = np.diff(np.sort(rates), prepend=0.0)[:, ::-1]
    return np.ascontiguousarray(gaps), decay_rates(scenario, members)


def reward_rate(scenario: Scenario, c: Activity, mean: Any) -> Any:
    """The reward rate of serving a class whose mean reward is ``mean``."""
    return c.service_rate * (mean + c.customers.cost_of_waiting(scenario.discount_rate))


def reward_rates(scenario: Scenario, means: Array) -> Array:
    """Those of all activities, for each row of the unknowns' means."""
    activities = enumerate(scenario.network.activities)
    return np.stack([reward_rate(scenario, own, means[..., a]) for a, own in activities], axis=-1)


def reward_rate_ranges(scenario: Scenario) -> tuple[Array, Array]:
    """The least and the greatest reward rate that each class can turn out to have."""
    ranges = []
    for c in scenario.network.activities:
        means = c.reward.mean_range if c.truth is None else [c.reward.true_mean_at(c.truth)] * 2
        ranges.append([reward_rate(scenario, c, mean) for mean in means])
    low, high = np.array(ranges).T
    return low, high


def holding_offset(scenario: Scenario) -> float:
    """The cost of never serving anyone: how far value with h/γ as a reward exceeds true value."""
    gamma = scenario.discount_rate
    return sum(
        c.holding_cost * (c.initial_queue / gamma + c.arrival_rate / gamma**2)
        for c in scenario.classes
    )


class LevelSet(NamedTuple):
    """A band of levels, and a non-empty set that S(c) can be inside it."""

    floor: float
    ceiling: float
    members: Array
    unsure: Array
    """The classes that may lie on either side of it. Its leader stands for a factor."""
    good: Array
    """Whether each of those is good, or above the band, when this is the set."""


def level_sets(scenario: Scenario) -> Iterator[LevelSet]:
    (low, high), leaders = reward_rate_ranges(scenario), np.array(scenario.leaders)
    contrary = np.array([c.reward.ends[0] > c.reward.ends[1] for c in scenario.network.activities])
    for floor, ceiling in itertools.pairwise(np.unique([0.0, *low, *high])):
        straddling = (low <= floor) & (ceiling <= high)
        unsure, whose = np.unique(leaders[straddling], return_inverse=True)
        for verdicts in itertools.product((False, True), repeat=len(unsure)):
            members, good = low >= ceiling, np.array(verdicts, bool)
            members[straddling] = good[whose] != contrary[straddling]
            if members.any():
                yield LevelSet(floor, ceiling, members, unsure, good)


def belief_terms(scenario: Scenario) -> Array | None:
    """Each ``Term`` of ℓ averaged over the belief, or None where that would not be cheap.

    A class with a fixed truth enters at that truth, since the belief about it is not calibrated.
    """
    size = scenario.num_classes
    finite = all(c.truth is not None or c.reward.two_valued for c in scenario.network.activities)
    if not finite or np.array_equal(*reward_rate_ranges(scenario)):
        return None
    bands = list(itertools.islice(level_sets(scenario), MOST_TERMS + 1))
    if len(bands) > MOST_TERMS:
        return None
    terms = allocate(record_type(Term, (), **{"class": size}), len(bands))
    bands.sort(key=lambda band: tuple(decay_rates(scenario, band.members)))
    for term, (floor, ceiling, members, unsure, good) in zip(terms, bands, strict=True):
        term.base, term.decay = 1.0, decay_rates(scenario, members)
        term.base[unsure], term.slope[unsure] = ~good, 2.0 * good - 1
        width = (ceiling - floor) / (scenario.step_rate + scenario.discount_rate)
        term.base[0], term.slope[0] = term.base[0] * width, term.slope[0] * width
    for t, term in enumerate(terms):
        term.run = np.all(terms["decay"][t:] == term.decay, axis=1).sum()
    return terms


def average_value(scenario: Scenario) -> float:
    """V_θ averaged over the prior. It fixes one factor after another, until all are independent."""
    unknowns = scenario.network.unknowns
    shared: Any = next((u for u in unknowns if u.truth is None and u.family.shared_factor), None)
    if shared is None:
        return _integrated(scenario, *reward_rate_ranges(scenario))
    members = {u: own.family for u, own in enumerate(unknowns) if own.leader == shared.leader}
    return sum(
        chance
        * average_value(scenario.with_truths({u: getattr(f, end) for u, f in members.items()}))
        for chance, end in ((shared.family.prior, "p_good"), (1 - shared.family.prior, "p_bad"))
    )


def _busy_times(scenario: Scenario, members: Array) -> Array:
    start = np.array([a.customers.initial_queue for a in scenario.network.activities])
    free = np.exp(-decay_rates(scenario, members) @ start)
    return np.asarray(
        1 / scenario.discount_rate - free / effective_discount_rates(scenario, members)
    )


def priority_value(scenario: Scenario) -> float:
    """The value of never learning: of serving the classes in the order of their prior means."""
    means = [
        reward_rate(scenario, c, c.reward.mean_at(*c.reward.prior_belief))
        for c in scenario.network.activities
    ]
    levels = np.unique([0.0, *means])
    busy = _busy_times(scenario, np.array(means) >= levels[1:, None])
    return float(np.diff(levels) @ busy) - holding_offset(scenario)


def _integrated(scenario: Scenario, low: Array, high: Array) -> float:
    """What each class would earn alone, less an integral of what they take from each other.

    That integrand needs two classes above the level, so it dies fast even under heavy tails.
    """
    classes, unsure = scenario.network.activities, np.flatnonzero(low < high)
    smooth = [k for k in unsure if not classes[k].reward.two_valued]
    priors = {
        k: classes[k].reward.mean_distribution(*classes[k].reward.prior_belief) for k in smooth
    }
    means = low.copy()
    for k in unsure:
        means[k] = reward_rate(scenario, classes[k], scenario.network.unknowns[k].prior_mean)
    alone = _busy_times(scenario, np.eye(len(classes), dtype=bool))
    sets = np.array(list(itertools.product((False, True), repeat=len(unsure))), dtype=bool)

    def overlap_at(level: float, overlaps: Array) -> float:
        above = np.zeros(len(unsure))
        for j, k in enumerate(unsure):
            c = classes[k]
            mean, chi = (
                (level - reward_rate(scenario, c, 0.0)) / c.service_rate,
                c.reward.prior_belief[0],
            )
            ends = np.array(c.reward.ends)
            above[j] = priors[k].sf(mean) if k in priors else (ends > mean) @ [1 - chi, chi]
        return float(np.where(sets, above, 1 - above).prod(axis=1) @ overlaps)

    marks = [
        reward_rate(scenario, classes[k], quantile)
        for k in smooth
        for quantile in priors[k].ppf([1e-9, 0.5, 1 - 1e-3, 1 - 1e-6, 1 - 1e-10])
    ]
    edges = np.unique([0.0, *low, *high, *marks])
    value = float(means @ alone)
    accuracy = 1e-10 * value
    for floor, ceiling in itertools.pairwise(edges[np.isfinite(edges)]):
        members = np.tile(low >= ceiling, (len(sets), 1))
        members[:, unsure] = sets
        overlaps = members @ alone - _busy_times(scenario, members)
        if smooth:
            from scipy import integrate

            part, error, *_ = integrate.quad(
                overlap_at, floor, ceiling, (overlaps,), 1, accuracy, 1e-10, limit=200
            )
            if error > 1e3 * accuracy:
                raise ConvergenceError("The integral of the clairvoyant's value did not converge.")
            value -= part
        else:
            value -= (ceiling - floor) * overlap_at((floor + ceiling) / 2, overlaps)
    return float(value)
