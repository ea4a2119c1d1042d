"""With the paper's queues: the clairvoyant's value and loss, averaged over what is not known.

Both are integrals over a level c. With S(c) the classes whose worth c_k exceeds it,

    V_θ(q) = ∫ (1/γ − Π_S(c)(q) / η_S(c)) dc        ℓ_θ(q, a) = ∫ [a ∉ S(c)] (1 − Π_S(c)(q)) dc

and classes, or whole factors, enter S(c) independently. So an average needs only the chance of
each set.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.clairvoyant.ranking import Ranking, Term, rank_classes
from bayesqueue_gym.errors import ConvergenceError
from bayesqueue_gym.jit import Array, Mutable, kernel
from bayesqueue_gym.model.dynamics import begin_episode, return_to_start
from bayesqueue_gym.model.scenario import CustomerClass, Scenario
from bayesqueue_gym.model.state import Blocks, class_constants
from bayesqueue_gym.records import allocate, record_type

MOST_TERMS = 128
MOST_ENUMERATED = 12


def effective_discount_rates(scenario: Scenario, members: Array) -> Array:
    """η of each set in ``members``, a boolean array of shape (..., K)."""
    arrival = members * np.array([c.arrival_rate for c in scenario.classes])
    service = np.array([c.service_rate for c in scenario.classes])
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
    service = np.array([c.service_rate for c in scenario.classes])
    rates = np.log1p(effective_discount_rates(scenario, members)[..., None] / service)
    return np.where(members, rates, 0.0)


def ranked_sets(scenario: Scenario, pays: Array) -> tuple[Array, Array]:
    """For each row of mean rewards, the gaps and the decays that a ``Ranking`` holds."""
    worths = np.column_stack(
        [worth(scenario, c, own) for c, own in zip(scenario.classes, pays.T, strict=True)]
    )
    ranks = np.argsort(np.argsort(-worths, kind="stable"))
    members = ranks[:, None, :] <= np.arange(scenario.num_classes)[:, None]
    gaps = np.diff(np.sort(worths), prepend=0.0)[:, ::-1]
    return np.ascontiguousarray(gaps), decay_rates(scenario, members)


def worth(scenario: Scenario, c: CustomerClass, mean: float) -> float:
    """The reward rate of serving a class whose mean reward is ``mean``."""
    return c.service_rate * (mean + c.cost_of_waiting(scenario.discount_rate))


def worth_ranges(scenario: Scenario) -> tuple[Array, Array]:
    """The least and the greatest worth that each class can turn out to have."""
    ranges = []
    for c in scenario.classes:
        means = c.reward.mean_range if c.truth is None else [c.reward.true_mean_at(c.truth)] * 2
        ranges.append([worth(scenario, c, mean) for mean in means])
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
    """The classes that are in doubt there. Its leader stands for a factor."""
    good: Array
    """Whether each of those is good, or above the band, when this is the set."""


def level_sets(scenario: Scenario) -> Iterator[LevelSet]:
    (low, high), leaders = worth_ranges(scenario), np.array(scenario.leaders)
    contrary = np.array([c.reward.ends[0] > c.reward.ends[1] for c in scenario.classes])
    for floor, ceiling in itertools.pairwise(np.unique([0.0, *low, *high])):
        doubted = (low <= floor) & (ceiling <= high)
        unsure, whose = np.unique(leaders[doubted], return_inverse=True)
        for verdicts in itertools.product((False, True), repeat=len(unsure)):
            members, good = low >= ceiling, np.array(verdicts, bool)
            members[doubted] = good[whose] != contrary[doubted]
            if members.any():
                yield LevelSet(floor, ceiling, members, unsure, good)


def belief_terms(scenario: Scenario) -> Array | None:
    """Each ``Term`` of ℓ averaged over the belief, or None where that would not be cheap.

    A class with a fixed truth enters at that truth, since the belief about it is not calibrated.
    """
    size = scenario.num_classes
    finite = all(c.truth is not None or c.reward.two_valued for c in scenario.classes)
    if not finite or np.array_equal(*worth_ranges(scenario)):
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


def closed_form_value(scenario: Scenario) -> tuple[float, float]:
    """The clairvoyant's value, averaged over the prior, and its standard error."""
    low, high = worth_ranges(scenario)
    if len(np.unique(np.array(scenario.leaders)[low < high])) <= MOST_ENUMERATED:
        value, error = _over_factors(scenario), 0.0
    else:
        value, error = _sampled(scenario)
    return value - holding_offset(scenario), error


def _over_factors(scenario: Scenario) -> float:
    """Fix one factor after another. The classes that are left are independent."""
    rewards: list[Any] = [c.reward for c in scenario.classes]
    open_ones = [r for r, c in zip(rewards, scenario.classes, strict=True) if c.truth is None]
    shared = next((r for r in open_ones if r.shared_factor), None)
    if shared is None:
        return _integrated(scenario, *worth_ranges(scenario))
    value = 0.0
    for chance, end in ((shared.prior, "p_good"), (1 - shared.prior, "p_bad")):
        classes = tuple(
            c.model_copy(update={"truth": getattr(r, end)})
            if r.shared_factor == shared.factor
            else c
            for r, c in zip(rewards, scenario.classes, strict=True)
        )
        value += chance * _over_factors(scenario.model_copy(update={"classes": classes}))
    return value


def _busy_times(scenario: Scenario, members: Array) -> Array:
    start = np.array([c.initial_queue for c in scenario.classes])
    free = np.exp(-decay_rates(scenario, members) @ start)
    return np.asarray(
        1 / scenario.discount_rate - free / effective_discount_rates(scenario, members)
    )


def priority_value(scenario: Scenario) -> float:
    """The value of never learning: of serving the classes in the order of their prior means."""
    means = [worth(scenario, c, c.reward.mean_at(*c.reward.prior_belief)) for c in scenario.classes]
    levels = np.unique([0.0, *means])
    busy = _busy_times(scenario, np.array(means) >= levels[1:, None])
    return float(np.diff(levels) @ busy) - holding_offset(scenario)


def _integrated(scenario: Scenario, low: Array, high: Array) -> float:
    """What each class would earn alone, less an integral of what they take from each other.

    That integrand needs two classes above the level, so it dies fast even under heavy tails.
    """
    from scipy import integrate

    classes, unsure = scenario.classes, np.flatnonzero(low < high)
    priors = [c.reward.mean_distribution(*c.reward.prior_belief) for c in classes]
    means = low.copy()
    for k in unsure:
        means[k] = worth(scenario, classes[k], priors[k].mean())
    alone = _busy_times(scenario, np.eye(len(classes), dtype=bool))
    sets = np.array(list(itertools.product((False, True), repeat=len(unsure))), dtype=bool)

    def overlap_at(level: float, overlaps: Array) -> float:
        above = np.zeros(len(unsure))
        for j, k in enumerate(unsure):
            c = classes[k]
            above[j] = priors[k].sf((level - worth(scenario, c, 0.0)) / c.service_rate)
        return float(np.where(sets, above, 1 - above).prod(axis=1) @ overlaps)

    smooth = [k for k in unsure if not classes[k].reward.two_valued]
    marks = [
        worth(scenario, classes[k], quantile)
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
            part, error, *_ = integrate.quad(
                overlap_at, floor, ceiling, (overlaps,), 1, accuracy, 1e-10, limit=200
            )
            if error > 1e3 * accuracy:
                raise ConvergenceError("The integral of the clairvoyant's value did not converge.")
            value -= part
        else:
            value -= (ceiling - floor) * overlap_at((floor + ceiling) / 2, overlaps)
    return float(value)


@kernel
def _draw_values(
    constants: Array, states: Mutable[Array], rankings: Mutable[Array], values: Mutable[Array]
) -> None:
    classes, state, ranking = constants[0], states[0], rankings[0]
    return_to_start(classes, state, 0)
    for j in range(len(values)):
        begin_episode(classes, state, 0)
        rank_classes(classes, state, ranking, 0)
        values[j] = ranking.value[0]


def _sampled(scenario: Scenario) -> tuple[float, float]:
    blocks = Blocks(scenario, 1, single=True)
    lane = class_constants(scenario), blocks.allocate_states(), blocks.allocate(Ranking)
    values = np.empty((100, max(2, int(2e6 / scenario.num_classes**2))))
    for part in values:
        _draw_values(*lane, part)
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(values.size))
