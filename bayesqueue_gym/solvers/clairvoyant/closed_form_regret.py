"""The per-step regret with the paper's queues, where the clairvoyant ranks the classes.

docs/evaluation.md derives it. Classes are numbered here as their activities are.

With c_k = μ_k E[R_k | θ_k] in falling order and S_j the top j classes,

    η_j = γ + Σ_{k∈S_j} λ_k η_j / (μ_k + η_j)
    Π_j(q) = ∏_{k∈S_j} (μ_k / (μ_k + η_j))^q_k
    V_θ(q) = Σ_j (c_j − c_(j+1)) (1/γ − Π_j(q)/η_j)
    ℓ_θ(q, a) = Σ_{j : a ∉ S_j} (c_j − c_(j+1)) (1 − Π_j(q))
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.elementary import as_float, exp_minus, one_minus_exp
from bayesqueue_gym.compiling.jit import Mutable, fma, inline, kernel, select
from bayesqueue_gym.compiling.records import Floats, Ints, Record, copy_fields, scratch
from bayesqueue_gym.engine.state import (
    SLOWEST,
    Blocks,
    Classes,
    State,
    class_count,
    lane_count,
    true_rate,
)
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.hypotheses import Hypotheses
from bayesqueue_gym.support.arrays import Array

NEGLIGIBLE_CHANCE = 1e-13
NEWTON_TOLERANCE = 1e-9
"""Newton's method for η stops once a step changes it by less than this share."""


class Ranking(Record):
    """The clairvoyant's order in each lane, and what ℓ needs of it. It takes O(K²) a lane."""

    rank: Annotated[Ints, "class", "lane"]
    """Each class's place in the order of c, from 0."""
    gap: Annotated[Floats, "class", "lane"]
    """For each place j: c_j − c_(j+1)."""
    decay: Annotated[Floats, "class", "class", "lane"]
    """For each place j and class k: log(1 + η_j / μ_k) if k is in S_j, else 0."""
    value: Annotated[Floats, "lane"]
    """V_θ at the start of the episode."""


class Term(Record):
    """One term of ℓ averaged over the belief: a set of classes, at a band of levels of c.

    The set is S_j there with some chance, and the band is c_j − c_(j+1) wide. Their product, over
    m + γ, is the term's *weight* ∏_k (base_k + slope_k χ_k). See ``closed_form.belief_terms``.
    """

    base: Annotated[Floats, "unknown"]
    slope: Annotated[Floats, "unknown"]
    decay: Annotated[Floats, "class"]
    """As in ``Ranking``, so that Π = exp(−Σ_k decay_k q_k)."""
    run: int
    """Terms with the same set are adjacent. This counts them, from this term to the last."""


@inline
def rank_classes(classes: Classes, state: State, ranking: Mutable[Ranking], i: int) -> None:
    """Fill in lane ``i``'s ranking, from its truth."""
    size = class_count(state)
    gamma = classes.discount_rate
    order = scratch(classes.service_rate, np.int64)
    eta = gamma
    for k in range(size):
        reward_rate = state.reward_rate[k, i]
        rank = 0
        for other in range(size):
            theirs = state.reward_rate[other, i]
            rank += (theirs > reward_rate) | ((theirs == reward_rate) & (other < k))
        ranking.rank[k, i] = rank
        order[rank] = k
        eta += classes.arrival_rate[k]
    value = below = 0.0
    # η falls as the set shrinks, so each root is a start from above for the next.
    for j in range(size - 1, -1, -1):
        eta = _busy_rate(classes, state, i, order, j, eta)
        exponent = 0.0
        for place in range(size):
            k = order[place]
            decay = math.log1p(eta / true_rate(classes, state, k, i)) if place <= j else 0.0
            ranking.decay[j, k, i] = decay
            exponent += decay * state.length[state.class_of[k], i]
        reward_rate = state.reward_rate[order[j], i]
        ranking.gap[j, i] = reward_rate - below
        below = reward_rate
        value += ranking.gap[j, i] * (1.0 / gamma - exp_minus(exponent) / eta)
    ranking.value[i] = value


@inline
def _busy_rate(classes: Classes, state: State, i: int, order: Array, j: int, eta: float) -> float:
    """η_j, by Newton's method from above. The equation is convex, so no step overshoots."""
    previous = np.inf
    while previous - eta >= NEWTON_TOLERANCE * eta:
        load = slope = 0.0
        for place in range(j + 1):
            k = order[place]
            inverse = 1.0 / (true_rate(classes, state, k, i) + eta)
            share = classes.arrival_rate[state.class_of[k]] * inverse
            load += share
            slope += share * inverse
        previous = eta
        eta = (classes.discount_rate + eta * eta * slope) / (1.0 - load + eta * slope)
    return eta


@kernel
def rank_lanes(constants: Array, states: Array, rankings: Mutable[Array], chosen: Array) -> None:
    for b in range(len(states)):
        for i in range(lane_count(states[b])):
            if chosen[states[b].first + i]:
                rank_classes(constants[0], states[b], rankings[b], i)


class RankedRegret(NamedTuple):
    """ℓ_θ(q, serving) / (m + γ) under each lane's hidden truth."""

    rankings: Array

    def with_private_lanes(self, blocks: Blocks) -> "RankedRegret":
        rankings = blocks.allocate(Ranking)
        copy_fields(self.rankings, rankings)
        return RankedRegret(rankings)

    def write_regret(self, classes: Classes, state: State, regret: Mutable[Array]) -> None:
        size = class_count(state)
        n = lane_count(state)
        ranking = self.rankings[state.first // len(state.time)]
        # A lane misses the sets S_j above the class in service, or all of them if it idles.
        missed = scratch(state.time, np.int64)
        exponent = scratch(state.time, np.float64)
        lengths = scratch(state.length, np.float64)
        for i in range(n):
            missed[i] = size
            regret[i] = 0.0
        for k in range(size):
            for i in range(n):
                missed[i] = select(state.serving[0, i] == k + 1, ranking.rank[k, i], missed[i])
        _write_lengths(state, lengths)
        deepest = 0
        for i in range(n):
            deepest = max(deepest, missed[i])
        for j in range(deepest):
            _write_set_exponents(ranking, j, lengths, n, exponent)
            for i in range(n):
                chance = one_minus_exp(select(missed[i] > j, exponent[i], 0.0))
                regret[i] += ranking.gap[j, i] * chance
        for i in range(n):
            regret[i] *= 1.0 / (classes.step_rate + classes.discount_rate)


@inline
def _write_lengths(state: State, lengths: Mutable[Array]) -> None:
    for k in range(class_count(state)):
        for i in range(lane_count(state)):
            lengths[k, i] = as_float(state.length[state.class_of[k], i])


@inline
def _write_set_exponents(
    ranking: Ranking, j: int, lengths: Array, n: int, exponent: Mutable[Array]
) -> None:
    """Write −log Π_j. The classes are taken in pairs, which halves the passes over the lanes."""
    odd = len(lengths) % 2
    for i in range(n):
        total = ranking.decay[j, 0, i] * lengths[0, i]
        exponent[i] = total if odd else fma(ranking.decay[j, 1, i], lengths[1, i], total)
    for k in range(2 - odd, len(lengths), 2):
        for i in range(n):
            total = fma(ranking.decay[j, k, i], lengths[k, i], exponent[i])
            exponent[i] = fma(ranking.decay[j, k + 1, i], lengths[k + 1, i], total)


class BelievedRegret(NamedTuple):
    """ℓ_θ(q, serving) / (m + γ), averaged over each lane's belief: Σ weight · (1 − Π).

    Terms with one set share 1 − Π, so the sum goes set by set. A set costs a lane nothing if it is
    served, or empty, or all but impossible. Once learning is over, a good policy meets one of these
    in every lane, and the costly parts are skipped.
    """

    terms: Array

    def with_private_lanes(self, blocks: Blocks) -> "BelievedRegret":
        return self

    def write_regret(self, classes: Classes, state: State, regret: Mutable[Array]) -> None:
        terms = self.terms
        n = lane_count(state)
        exponent = scratch(state.time, np.float64)
        weight = scratch(state.time, np.float64)
        lengths = scratch(state.length, np.float64)
        _write_lengths(state, lengths)
        for i in range(n):
            regret[i] = 0.0
        first = 0
        while first < len(terms):
            end = first + terms[first].run
            if _write_exponents(terms[first], state, lengths, exponent):
                negligible = _write_weights(terms, first, end, state, weight)
                losing = 0
                for i in range(n):
                    counts = (weight[i] > negligible) & (exponent[i] > 0.0)
                    exponent[i] = select(counts, exponent[i], 0.0)
                    losing += counts
                if losing:
                    for i in range(n):
                        regret[i] += weight[i] * one_minus_exp(exponent[i])
            first = end


@inline
def _write_exponents(term: Term, state: State, lengths: Array, exponent: Mutable[Array]) -> bool:
    """Write −log Π of the term's set, or −∞ where it is served. Return whether any is above 0."""
    n = lane_count(state)
    losing = 0
    started = False
    for k in range(class_count(state)):
        decay = term.decay[k]
        if decay > 0.0:
            losing = 0
            for i in range(n):
                total = select(started, exponent[i], 0.0) + decay * lengths[k, i]
                exponent[i] = select(state.serving[0, i] == k + 1, -np.inf, total)
                losing += exponent[i] > 0.0
            started = True
    return losing > 0


@inline
def _write_weights(
    terms: Array, first: int, end: int, state: State, total: Mutable[Array]
) -> float:
    """Write the total weight of some terms. Return the weight below which they are negligible."""
    n = lane_count(state)
    weight = scratch(state.time, np.float64)
    negligible = 0.0
    for i in range(n):
        total[i] = 0.0
    for t in range(first, end):
        term = terms[t]
        # The first unknown's factor holds the band's width.
        negligible += NEGLIGIBLE_CHANCE * max(term.base[0], term.slope[0])
        for k in range(len(state.mean)):
            for i in range(n):
                so_far = select(k, weight[i], 1.0)
                weight[i] = so_far * (term.base[k] + term.slope[k] * state.belief[0, k, i])
        for i in range(n):
            total[i] += weight[i]
    return negligible


class RankedAdvantages(NamedTuple):
    """Each hypothesis has the gaps and the decays of a ``Ranking``. See ``ActionValues``."""

    index: Array  # type: ignore[assignment]
    hypotheses: Hypotheses
    gaps: Array
    decays: Array

    def write_places(self, state: State, counters: Array, places: Array) -> None:
        return

    def values_at(self, scenario: Scenario, p: int, states: Array, choices: Array) -> Array:
        """V_θ less the step's regret, by the two integrals at the top of ``closed_form.py``."""
        network = scenario.network
        gamma = scenario.discount_rate
        present = states[:, network.class_of]
        clearing = np.exp(-np.einsum("hsk,nk->nhs", self.decays, present))
        # A member of a set has the decay log(1 + η/μ), and every set has a member.
        service_rates = np.maximum(network.rates_at(self.hypotheses.means), SLOWEST)
        etas = (np.expm1(self.decays) * service_rates[:, None]).max(axis=2)
        values = (self.gaps * (1 / gamma - clearing / etas)).sum(axis=2)
        is_left_out = np.dstack([np.ones_like(etas), self.decays == 0])[:, :, choices[:, 0]]
        regrets = np.einsum("hs,nhs,hsn->nh", self.gaps, 1 - clearing, is_left_out)
        # The reward rates count the holding costs that serving spares, so all are charged here.
        waiting = states[:, : scenario.num_classes] + [
            c.mean_arrival_rate / gamma for c in scenario.classes
        ]
        holding = waiting @ [c.holding_cost / gamma for c in scenario.classes]
        return np.asarray(values - regrets / (scenario.step_rate + gamma) - holding[:, None])

    def add_advantages(
        self, p: int, h: int, weight: float, place: int, state: State, i: int, gains: Mutable[Array]
    ) -> None:
        for j in range(class_count(state)):
            exponent = 0.0
            for k in range(class_count(state)):
                exponent += self.decays[h, j, k] * state.length[state.class_of[k], i]
            gain = -weight * self.gaps[h, j] * math.expm1(-exponent)
            for k in range(class_count(state)):
                is_empty = state.length[state.class_of[k], i] == 0
                gains[k + 1] += -np.inf if is_empty else gain * (self.decays[h, j, k] > 0.0)
