"""The clairvoyant's value and regret with the paper's queues, averaged over what is not known.

Both are integrals over a level c. With S(c) the classes whose reward rate c_k exceeds it,

    V_θ(q) = ∫ (1/γ − Π_S(c)(q) / η_S(c)) dc        ℓ_θ(q, a) = ∫ [a ∉ S(c)] (1 − Π_S(c)(q)) dc

and classes, or whole factors, enter S(c) independently. So an average needs only the chance of
each set. That holds at known service rates, so unknown ones are taken case by case. Classes are
numbered here as their activities are.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.records import allocate, record_type
from bayesqueue_gym.engine.state import SLOWEST
from bayesqueue_gym.errors import ConvergenceError
from bayesqueue_gym.model.network import Activity
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.closed_form_regret import NEWTON_TOLERANCE, Term
from bayesqueue_gym.support.arrays import Array

MOST_TERMS = 128
"""The regret is averaged over the belief only if that takes at most this many terms."""
_MOST_NEWTON_STEPS = 200
_BREAKPOINT_QUANTILES = 1e-9, 0.5, 1 - 1e-3, 1 - 1e-6, 1 - 1e-10
"""The integral over levels is split at these quantiles of each prior that has a density."""
_QUADRATURE_TOLERANCE = 1e-10
_MOST_SUBINTERVALS = 200


def _known_rates(scenario: Scenario) -> Array:
    return np.array([a.service_rate for a in scenario.network.activities])


def effective_discount_rates(scenario: Scenario, members: Array, service: Any = None) -> Array:
    """η of each set in ``members``, a boolean array of shape (..., K), at these service rates."""
    arrival = members * np.array(
        [a.customers.mean_arrival_rate for a in scenario.network.activities]
    )
    service = _known_rates(scenario) if service is None else service
    eta = scenario.discount_rate + arrival.sum(axis=-1)
    # The equation is convex, so Newton's method from above never overshoots.
    for _ in range(_MOST_NEWTON_STEPS):
        inverse = 1 / (service + eta[..., None])
        slope = eta * (arrival * inverse**2).sum(axis=-1)
        load = (arrival * inverse).sum(axis=-1)
        previous = eta
        eta = (scenario.discount_rate + eta * slope) / (1 - load + slope)
        if np.all(previous - eta < NEWTON_TOLERANCE * eta):
            return np.asarray(eta)
    raise ConvergenceError("The busy period's discount rate did not converge.")


def decay_rates(scenario: Scenario, members: Array, service: Any = None) -> Array:
    """−log Π of each set per waiting customer of each class."""
    service = _known_rates(scenario) if service is None else service
    rates = np.log1p(effective_discount_rates(scenario, members, service)[..., None] / service)
    return np.where(members, rates, 0.0)


def _priority_sets(scenario: Scenario, means: Array, scores: Array) -> tuple[Array, Array, Array]:
    """For each row of means: the gaps, the sets and the service rates of serving by ``scores``."""
    rates = reward_rates(scenario, means)
    order = np.argsort(-np.broadcast_to(scores, rates.shape), kind="stable")
    ranks = np.argsort(order)
    members = ranks[:, None, :] <= np.arange(scenario.num_classes)[:, None]
    gaps = -np.diff(np.take_along_axis(rates, order, axis=1), append=0.0)
    service = np.maximum(scenario.network.rates_at(means), SLOWEST)
    return gaps, members, service[:, None, :]


def ranked_sets(scenario: Scenario, means: Array) -> tuple[Array, Array]:
    """For each row of the unknowns' means, the gaps and the decays that a ``Ranking`` holds."""
    gaps, members, service = _priority_sets(scenario, means, reward_rates(scenario, means))
    return gaps, decay_rates(scenario, members, service)


def priority_values(scenario: Scenario, means: Array, scores: Array) -> Array:
    """For each row of means, the value of serving the highest score first."""
    gaps, members, service = _priority_sets(scenario, means, scores)
    values = (gaps * busy_times(scenario, members, service)).sum(axis=1)
    return np.asarray(values - holding_offset(scenario))


def reward_rate(scenario: Scenario, c: Activity, mean: Any) -> Any:
    """The reward rate of serving a class whose mean reward is ``mean``."""
    return c.service_rate * (mean + c.customers.cost_of_waiting(scenario.discount_rate))


def reward_rates(scenario: Scenario, means: Array) -> Array:
    """The reward rates of all activities, for each row of the unknowns' means."""
    network = scenario.network
    costs = [a.customers.cost_of_waiting(scenario.discount_rate) for a in network.activities]
    return np.asarray(network.rates_at(means) * (means[..., : len(costs)] + costs))


def reward_rate_ranges(scenario: Scenario) -> tuple[Array, Array]:
    """Bounds on the reward rate that each class can turn out to have."""
    unknowns = scenario.network.unknowns
    means = [u.family.mean_range if u.truth is None else [u.prior_mean] * 2 for u in unknowns]
    low, high = reward_rates(scenario, np.transpose(means))
    return low, high


def holding_offset(scenario: Scenario) -> float:
    """The cost of never serving anyone: how far value with h/γ as a reward exceeds true value."""
    gamma = scenario.discount_rate
    return sum(
        c.holding_cost * (c.initial_queue / gamma + c.mean_arrival_rate / gamma**2)
        for c in scenario.classes
    )


class LevelSet(NamedTuple):
    """A band of levels, and a non-empty set that S(c) can be inside it."""

    floor: float
    ceiling: float
    members: Array
    unsure: Array
    """The classes that may lie on either side of the band. A factor is listed by its leader."""
    good: Array
    """Whether each unsure class is good, or above the band, when this is the set."""


def level_sets(scenario: Scenario) -> Iterator[LevelSet]:
    low, high = reward_rate_ranges(scenario)
    leaders = np.array(scenario.leaders)
    # A contrary class pays less when its factor is good than when it is bad.
    contrary = np.array([c.reward.ends[0] > c.reward.ends[1] for c in scenario.network.activities])
    for floor, ceiling in itertools.pairwise(np.unique([0.0, *low, *high])):
        straddling = (low <= floor) & (ceiling <= high)
        unsure, whose = np.unique(leaders[straddling], return_inverse=True)
        for verdicts in itertools.product((False, True), repeat=len(unsure)):
            members = low >= ceiling
            good = np.array(verdicts, bool)
            members[straddling] = good[whose] != contrary[straddling]
            if members.any():
                yield LevelSet(floor, ceiling, members, unsure, good)


def _rate_cases(scenario: Scenario) -> Iterator[tuple[dict[int, bool], Scenario]]:
    """Each way in which the two-valued rates can be good or bad, as a scenario of known rates."""
    leaders = sorted({u.leader for u in scenario.network.unknowns if u.is_rate and u.is_open})
    for goods in itertools.product((False, True), repeat=len(leaders)):
        verdicts = dict(zip(leaders, goods, strict=True))
        case = scenario
        for leader, good in verdicts.items():
            case = case.with_factor(leader, good)
        yield verdicts, case.with_known_rates()


def belief_terms(scenario: Scenario) -> Array | None:
    """Each ``Term`` of ℓ averaged over the belief, or None where that would not be cheap.

    A class with a fixed truth enters at that truth, since the belief about it is not calibrated.
    """
    unknowns = scenario.network.unknowns
    finite = all(u.truth is not None or u.family.two_valued for u in unknowns)
    if not finite or np.array_equal(*reward_rate_ranges(scenario)):
        return None
    every = (
        (band, decay_rates(case, band.members), verdicts)
        for verdicts, case in _rate_cases(scenario)
        for band in level_sets(case)
    )
    bands = list(itertools.islice(every, MOST_TERMS + 1))
    if len(bands) > MOST_TERMS:
        return None
    sizes = {"class": scenario.num_classes, "unknown": len(unknowns)}
    terms = allocate(record_type(Term, **sizes), len(bands))
    # Sorting by the decays puts the terms with the same set next to each other.
    bands.sort(key=lambda entry: tuple(entry[1]))
    for term, (band, decay, verdicts) in zip(terms, bands, strict=True):
        term.base = 1.0
        term.decay = decay
        for u, good in (*zip(band.unsure, band.good, strict=True), *verdicts.items()):
            # The chance base + slope · χ is χ if the unknown is good, and 1 − χ if it is bad.
            term.base[u] = not good
            term.slope[u] = 2.0 * good - 1
        width = (band.ceiling - band.floor) / (scenario.step_rate + scenario.discount_rate)
        term.base[0] *= width
        term.slope[0] *= width
    for t, term in enumerate(terms):
        term.run = np.all(terms["decay"][t:] == term.decay, axis=1).sum()
    return terms


def average_value(scenario: Scenario) -> float:
    """V_θ averaged over the prior, where no rate has a density.

    It fixes one factor or rate after another, until only independent rewards are left.
    """
    drawn = (u for u in scenario.network.unknowns if u.truth is None)
    first = next((u for u in drawn if u.family.shared_factor or u.is_rate), None)
    if first is None:
        known = scenario.with_known_rates()
        return _integrated(known, *reward_rate_ranges(known))
    prior = first.family.prior_belief[0]
    return sum(
        chance * average_value(scenario.with_factor(first.leader, good))
        for chance, good in ((prior, True), (1 - prior, False))
    )


def busy_times(scenario: Scenario, members: Array, service: Any = None) -> Array:
    """The discounted time 1/γ − Π/η for which each set keeps the server busy, from the start."""
    start = np.array([a.customers.initial_queue for a in scenario.network.activities])
    discount_when_empty = np.exp(-decay_rates(scenario, members, service) @ start)
    eta = effective_discount_rates(scenario, members, service)
    return np.asarray(1 / scenario.discount_rate - discount_when_empty / eta)


def _integrated(scenario: Scenario, low: Array, high: Array) -> float:
    """What each class would earn alone, less an integral of what they take from each other.

    That integrand needs two classes above the level, so it dies fast even under heavy tails.
    """
    classes = scenario.network.activities
    unsure = np.flatnonzero(low < high)
    smooth = [k for k in unsure if not classes[k].reward.two_valued]
    priors = {
        k: classes[k].reward.mean_distribution(*classes[k].reward.prior_belief) for k in smooth
    }
    means = low.copy()
    for k in unsure:
        means[k] = reward_rate(scenario, classes[k], scenario.network.unknowns[k].prior_mean)
    alone = busy_times(scenario, np.eye(len(classes), dtype=bool))
    sets = np.array(list(itertools.product((False, True), repeat=len(unsure))), dtype=bool)

    def overlap_at(level: float, overlaps: Array) -> float:
        above = np.zeros(len(unsure))
        for j, k in enumerate(unsure):
            c = classes[k]
            # The class lies above the level if its mean reward exceeds this mean.
            mean = (level - reward_rate(scenario, c, 0.0)) / c.service_rate
            chi = c.reward.prior_belief[0]
            ends = np.array(c.reward.ends)
            above[j] = priors[k].sf(mean) if k in priors else (ends > mean) @ [1 - chi, chi]
        return float(np.where(sets, above, 1 - above).prod(axis=1) @ overlaps)

    marks = [
        reward_rate(scenario, classes[k], quantile)
        for k in smooth
        for quantile in priors[k].ppf(_BREAKPOINT_QUANTILES)
    ]
    edges = np.unique([0.0, *low, *high, *marks])
    value = float(means @ alone)
    accuracy = _QUADRATURE_TOLERANCE * value
    for floor, ceiling in itertools.pairwise(edges[np.isfinite(edges)]):
        members = np.tile(low >= ceiling, (len(sets), 1))
        members[:, unsure] = sets
        overlaps = members @ alone - busy_times(scenario, members)
        if smooth:
            from scipy import integrate

            part, error, *_ = integrate.quad(
                overlap_at,
                floor,
                ceiling,
                args=(overlaps,),
                full_output=1,
                epsabs=accuracy,
                epsrel=_QUADRATURE_TOLERANCE,
                limit=_MOST_SUBINTERVALS,
            )
            if error > 1e3 * accuracy:
                raise ConvergenceError("The integral of the clairvoyant's value did not converge.")
            value -= part
        else:
            value -= (ceiling - floor) * overlap_at((floor + ceiling) / 2, overlaps)
    return float(value)
