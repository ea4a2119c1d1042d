"""The backward induction of ``hindsight.py``, for one episode whose arrivals and rewards are known.

Those served are the arrivals less the queue. So the belief is a function of the time and the queues
q, and the induction is over q alone. With c_k the reward rate of class k, and Π_S(q) as in
``closed_form.py``, serving class a costs

    Σ over the sets S without a of W_S (1 − Π_S(q)),   W_S = ∫ P(S is the set with c_k > x) dx.

The integral is a sum over *bands* between levels of x. A *row* is a vector of queues within the
cap, and the row after the last stands for all past the cap. Set S has class k if its bit k is 1.
Classes are numbered as their activities are.
"""

import itertools
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, kernel
from bayesqueue_gym.compiling.simd import NARROW
from bayesqueue_gym.model.network import Activity
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.scores import TIE
from bayesqueue_gym.solvers.clairvoyant.closed_form import (
    average_value,
    busy_times,
    decay_rates,
    reward_rate,
)
from bayesqueue_gym.solvers.mdp.state_space import queue_vectors
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.threads import stop_if_cancelled

WIDTH = NARROW.width
load, store, fill, multiply_add = NARROW.load, NARROW.store, NARROW.fill, NARROW.multiply_add

_QUANTILES = 31
"""The levels are so many quantiles of the priors with a density, and each value of the others."""
_WIDEST_LOG_ODDS = 5
_GREEDY, _LEAST = range(2)
"""The two sums that the induction carries."""


class Queues(NamedTuple):
    """What all episodes share."""

    lengths: Array
    up: Array
    down: Array
    """(rows, classes): the queues, and the row after an arrival and after a completion."""
    factors: Array
    """(rows, sets): 1 − Π_S(q), over the step rate plus the discount rate."""
    completion_chances: Array
    """The chance that a class in service completes, in a step without an arrival."""
    discount_factor: float


class Episode(NamedTuple):
    arrivals: Array
    """The class that arrives in each step, or the number of classes for none."""
    come: Array
    """How many of each class have come by the end, the first queue included."""
    most_served: int
    above: Array
    """(classes × (most served + 1), bands): the chance that c_k is above a level of the band."""
    tails: Array
    scores: Array
    """These have an entry for each row of ``above``: the mean excess of c_k over the last level,
    and the mean of c_k."""
    widths: Array


class Workspace(NamedTuple):
    weights: Array
    """(rows + 1, sets): W_S."""
    costs: Array
    """(rows, classes): the cost of serving each class."""
    products: Array
    terms: Array
    """These two are working space, of the shapes (sets, bands) and (sets,)."""
    sums: Array
    """(2, rows + 1, 2): the sums from this step on and from the next, in turn."""


class Induction:
    def __init__(self, scenario: Scenario, cap: int) -> None:
        self._scenario = scenario
        self._classes = classes = scenario.network.activities
        size = len(classes)
        lengths = queue_vectors([cap] * size, cap, np.ones(size, np.bool_))
        digits = (cap + 2) ** np.arange(size)[::-1]
        places = lengths @ digits  # These rise, as the vectors are in lexicographic order.
        up = np.searchsorted(places, places[:, None] + digits)
        up[lengths.sum(axis=1) == cap] = len(lengths)
        down = np.searchsorted(places, places[:, None] - digits)
        self._members = np.array(list(itertools.product((False, True), repeat=size)))[:, ::-1]
        factors = -np.expm1(-lengths @ decay_rates(scenario, self._members).T)
        rates = np.array([c.service_rate for c in classes])
        self._queues = Queues(
            lengths,
            up,
            down,
            factors / (scenario.step_rate + scenario.discount_rate),
            rates / rates.max(),
            scenario.discount_factor,
        )
        self._first = np.array([c.customers.initial_queue for c in classes])
        self._start = np.searchsorted(places, self._first @ digits)
        self._levels = _levels(scenario)

    @staticmethod
    def work_of_a_step(size: int, rows: int, cap: int) -> float:
        """About how many operations a step takes. Only the rows at the cap need a new W."""
        sets = 2**size
        at_cap = size / (cap + size)
        return float(rows * (8 * size + sets * (size / 2 + at_cap * _QUANTILES / 4)) + 200 * size)

    def run(self, arrivals: Array, beliefs: Array) -> tuple[float, float]:
        """Return greedy's sum and the least one. ``beliefs`` is as ``hindsight.py`` draws them."""
        stop_if_cancelled()
        size = len(self._classes)
        pairs = list(zip(self._classes, beliefs, strict=True))
        excess = np.vstack([self._excess(c, a, b) for c, (a, b, _) in pairs])
        widths = np.diff(self._levels)
        bands = len(widths) + -len(widths) % WIDTH  # They are padded to whole packs.
        above = np.zeros((len(excess), bands))
        above[:, : len(widths)] = np.clip(-np.diff(excess) / widths, 0, 1)
        episode = Episode(
            arrivals,
            come=self._first + np.bincount(arrivals, minlength=size)[:size],
            most_served=beliefs.shape[2] - 1,
            above=above,
            tails=excess[:, -1].copy(),
            scores=np.concatenate(
                [reward_rate(self._scenario, c, mean) for c, (*_, mean) in pairs]
            ),
            widths=np.pad(widths, (0, bands - len(widths)))[None],
        )
        rows, sets = self._queues.factors.shape
        shapes = (rows + 1, sets), (rows, size), (sets, bands), (sets,), (2, rows + 1, 2)
        work = Workspace(*map(np.zeros, shapes))
        _induct(self._queues, episode, work)
        greedy, least = work.sums[0, self._start]
        return float(greedy), float(least)

    def rounding_gain(self) -> float:
        """What the levels add to the clairvoyant's value, and so to every policy's regret."""
        priors = [np.array(c.reward.prior_belief, float)[:, None] for c in self._classes]
        pairs = zip(self._classes, priors, strict=True)
        excess = np.vstack([self._excess(c, a, b) for c, (a, b) in pairs])
        widths = np.diff(self._levels)
        above = -np.diff(excess) / widths
        chances = np.where(self._members[..., None], above, 1 - above).prod(axis=1)
        weights = chances @ widths
        weights[2 ** np.arange(len(excess))] += excess[:, -1]
        rounded = weights @ busy_times(self._scenario, self._members)
        return float(rounded - average_value(self._scenario))

    def _excess(self, c: Activity, a: Array, b: Array) -> Array:
        """(beliefs, levels): the mean of max(0, the class's reward rate − the level)."""
        means = (self._levels - reward_rate(self._scenario, c, 0.0)) / c.service_rate
        family = c.reward
        if family.two_valued:
            bad, good = (np.maximum(end - means, 0) for end in family.ends)
            return np.asarray(c.service_rate * (bad + a[:, None] * (good - bad)))
        inside = np.maximum(means, family.mean_range[0])
        excess = family.expected_excess(a[:, None], b[:, None], inside) + inside - means
        return np.asarray(c.service_rate * excess)


def _levels(scenario: Scenario) -> Array:
    """Levels of the reward rate, from the least that any class can have."""
    exact: list[float] = []
    spread: list[float] = []
    shares = 1 / (1 + np.exp(np.linspace(-_WIDEST_LOG_ODDS, _WIDEST_LOG_ODDS, _QUANTILES)))
    for c in scenario.network.activities:
        family = c.reward
        if family.two_valued:
            exact += [reward_rate(scenario, c, end) for end in family.ends]
        else:
            means = family.mean_distribution(*family.prior_belief).ppf(shares)
            spread += reward_rate(scenario, c, means).tolist()
    quantiles = np.quantile(spread or [0.0], np.linspace(0, 1, _QUANTILES))
    return np.unique([0.0, *exact, *quantiles])


@kernel
def _induct(queues: Queues, episode: Mutable[Episode], work: Mutable[Workspace]) -> None:
    """Go back from the last step to the first. The sums of step t are in ``work.sums[t % 2]``.

    ``episode.come`` is counted down on the way.
    """
    rows, size = queues.lengths.shape
    for row in range(rows):
        _weigh_sets(queues, episode, work, row)
        _price_actions(queues, work, row)
    for t in range(len(episode.arrivals) - 1, -1, -1):
        arrival = episode.arrivals[t]
        if arrival < size:
            episode.come[arrival] -= 1
            # Before the arrival, a row had served as many as the row that the arrival leads to.
            # That one comes later, so its weights are still those from after the arrival.
            for row in range(rows):
                later = queues.up[row, arrival]
                if later == rows:
                    _weigh_sets(queues, episode, work, row)
                else:
                    for s in range(work.weights.shape[1]):
                        work.weights[row, s] = work.weights[later, s]
                _price_actions(queues, work, row)
        for row in range(rows):
            _back_up(queues, episode, work, t, row)


@inline
def _belief_row(queues: Queues, episode: Episode, row: int, k: int) -> int:
    """Class k's row of ``Episode.above``. A queue longer than all who have come cannot occur."""
    served = max(episode.come[k] - queues.lengths[row, k], 0)
    return int(k * (episode.most_served + 1) + served)


@inline
def _weigh_sets(queues: Queues, episode: Episode, work: Mutable[Workspace], row: int) -> None:
    """Write W_S for every set, by doubling the list of sets with each class."""
    products = work.products
    bands = products.shape[1]
    for b in range(0, bands, WIDTH):
        store(products, 0, b, load(episode.widths, 0, b))
        for k in range(queues.lengths.shape[1]):
            above = load(episode.above, _belief_row(queues, episode, row, k), b)
            for s in range(1 << k):
                both = load(products, s, b)
                with_k = multiply_add(fill(0), above, both)
                store(products, s + (1 << k), b, with_k)
                store(products, s, b, multiply_add(both, -1.0, with_k))
    for s in range(len(products)):
        total = load(products, s, 0)
        for b in range(WIDTH, bands, WIDTH):
            total = multiply_add(total, 1.0, load(products, s, b))
        store(products, s, 0, total)
        weight = 0.0
        for b in range(WIDTH):
            weight += products[s, b]
        work.weights[row, s] = weight
    # Past the last level, a class is taken to be alone.
    for k in range(queues.lengths.shape[1]):
        work.weights[row, 1 << k] += episode.tails[_belief_row(queues, episode, row, k)]


@inline
def _price_actions(queues: Queues, work: Mutable[Workspace], row: int) -> None:
    """Write the cost of serving each class, by halving the list of sets with each."""
    terms = work.terms
    for s in range(work.weights.shape[1]):
        terms[s] = work.weights[row, s] * queues.factors[row, s]
    for k in range(queues.lengths.shape[1] - 1, -1, -1):
        cost = 0.0
        for s in range(1 << k):
            cost += terms[s]
            terms[s] += terms[s + (1 << k)]
        work.costs[row, k] = cost


@inline
def _back_up(queues: Queues, episode: Episode, work: Mutable[Workspace], t: int, row: int) -> None:
    """Write both sums from step t on. Greedy takes the classes that tie with equal chances."""
    size = queues.lengths.shape[1]
    later = work.sums[(t + 1) % 2]
    arrival = episode.arrivals[t]
    stays = queues.up[row, arrival] if arrival < size else row
    unserved_greedy = queues.discount_factor * later[stays, _GREEDY]
    unserved_least = queues.discount_factor * later[stays, _LEAST]
    least = np.inf
    best_score = -np.inf
    greedy = 0.0
    tied = 0
    for k in range(size):
        if not queues.lengths[row, k]:
            continue
        chance = queues.completion_chances[k] if arrival == size else 0.0
        after = queues.down[row, k]
        done = chance * queues.discount_factor
        cost = work.costs[row, k]
        least = min(least, cost + done * later[after, _LEAST] + (1 - chance) * unserved_least)
        score = episode.scores[_belief_row(queues, episode, row, k)]
        if score > best_score + TIE * score:
            best_score = score
            greedy = 0.0
            tied = 0
        if score >= best_score - TIE * score:
            greedy += cost + done * later[after, _GREEDY] + (1 - chance) * unserved_greedy
            tied += 1
    work.sums[t % 2, row, _GREEDY] = greedy / tied if tied else unserved_greedy
    work.sums[t % 2, row, _LEAST] = least if tied else unserved_least
