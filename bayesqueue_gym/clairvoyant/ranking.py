"""The per-step regret with the paper's queues, where the clairvoyant ranks the classes.

docs/evaluation.md derives it.

With c_k = μ_k E[R_k | θ_k] in falling order and S_j the top j classes,

    η_j = γ + Σ_{k∈S_j} λ_k η_j / (μ_k + η_j)
    Π_j(q) = ∏_{k∈S_j} (μ_k / (μ_k + η_j))^q_k
    V_θ(q) = Σ_j (c_j − c_(j+1)) (1/γ − Π_j(q)/η_j)
    ℓ_θ(q, a) = Σ_{j : a ∉ S_j} (c_j − c_(j+1)) (1 − Π_j(q))
"""

import math
from typing import Annotated

import numpy as np

from bayesqueue_gym.jit import Array, Mutable, fused, inline
from bayesqueue_gym.model.elementary import as_float, exp_minus, one_minus_exp
from bayesqueue_gym.model.state import Classes, State, class_count, lane_count
from bayesqueue_gym.records import Floats, Ints, Record, scratch

NEGLIGIBLE_CHANCE = 1e-13
_FEW_CLASSES = 16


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

    base: Annotated[Floats, "class"]
    slope: Annotated[Floats, "class"]
    decay: Annotated[Floats, "class"]
    """As in ``Ranking``, so that Π = exp(−Σ_k decay_k q_k)."""
    run: int
    """Terms with the same set are adjacent. This is how many, from this one to the last of them."""


@inline
def rank_classes(classes: Classes, state: State, ranking: Mutable[Ranking], i: int) -> None:
    """Fill in lane ``i``'s ranking, from its truth."""
    size, gamma = class_count(state), classes.discount_rate
    order, eta = scratch(classes.service_rate, np.int64), gamma
    for k in range(size):
        worth, rank = state.worth[k, i], 0
        for other in range(size):
            rival = state.worth[other, i]
            rank += (rival > worth) | ((rival == worth) & (other < k))
        ranking.rank[k, i], order[rank] = rank, k
        eta += classes.arrival_rate[k]
    value = below = 0.0
    for j in range(size - 1, -1, -1):  # η falls with the set, so each root starts the next.
        eta, exponent = _busy_rate(classes, order, j, eta), 0.0
        for place in range(size):
            k = order[place]
            decay = math.log1p(eta / classes.service_rate[k]) if place <= j else 0.0
            ranking.decay[j, k, i] = decay
            exponent += decay * state.length[k, i]
        worth = state.worth[order[j], i]
        ranking.gap[j, i], below = worth - below, worth
        value += ranking.gap[j, i] * (1.0 / gamma - exp_minus(exponent) / eta)
    ranking.value[i] = value


@inline
def _busy_rate(classes: Classes, order: Array, j: int, eta: float) -> float:
    """η_j, by Newton's method from above. The equation is convex, so no step overshoots."""
    previous = np.inf
    while previous - eta >= 1e-9 * eta:
        load = slope = 0.0
        for place in range(j + 1):
            k = order[place]
            inverse = 1.0 / (classes.service_rate[k] + eta)
            load += classes.arrival_rate[k] * inverse
            slope += classes.arrival_rate[k] * inverse * inverse
        previous = eta
        eta = (classes.discount_rate + eta * eta * slope) / (1.0 - load + eta * slope)
    return eta


@inline
def true_loss(classes: Classes, state: State, ranking: Ranking, loss: Mutable[Array]) -> None:
    """ℓ_θ(q, serving) / (m + γ) under each lane's hidden truth."""
    size, n = class_count(state), lane_count(state)
    # How many of the sets S_j go unserved: the rank of the class in service, or all if it idles.
    missed, exponent = scratch(state.time, np.int64), scratch(state.time, np.float64)
    lengths, deepest = scratch(state.length, np.float64), 0
    for i in range(n):
        sets = size * (state.serving[i] == 0)
        for k in range(size):
            sets += ranking.rank[k, i] * (state.serving[i] == k + 1)
        missed[i], loss[i], deepest = sets, 0.0, max(deepest, sets)
    _write_lengths(state, lengths)
    for j in range(deepest):
        _write_set_exponents(ranking, j, lengths, n, exponent)
        for i in range(n):
            loss[i] += ranking.gap[j, i] * one_minus_exp(exponent[i] if missed[i] > j else 0.0)
    for i in range(n):
        loss[i] *= 1.0 / (classes.step_rate + classes.discount_rate)


@inline
def _write_lengths(state: State, lengths: Mutable[Array]) -> None:
    for k in range(class_count(state)):
        for i in range(lane_count(state)):
            lengths[k, i] = as_float(state.length[k, i])


@fused
def _write_set_exponents(
    ranking: Ranking, j: int, lengths: Array, n: int, exponent: Mutable[Array]
) -> None:
    """−log Π_j. A loop over few classes is unrolled, and can stand inside the one over lanes."""
    if len(lengths) <= _FEW_CLASSES:
        for i in range(n):
            total = 0.0
            for k in range(len(lengths)):
                total += ranking.decay[j, k, i] * lengths[k, i]
            exponent[i] = total
        return
    for i in range(n):
        exponent[i] = 0.0
    for k in range(len(lengths)):
        for i in range(n):
            exponent[i] += ranking.decay[j, k, i] * lengths[k, i]


@inline
def believed_loss(terms: Array, state: State, loss: Mutable[Array]) -> None:
    """ℓ_θ(q, serving) / (m + γ), averaged over each lane's belief: Σ weight · (1 − Π).

    Terms with one set share 1 − Π, so the sum goes set by set. A set costs a lane nothing if it is
    served, or empty, or all but impossible. Once learning is over, a good policy meets one of these
    in every lane, and the costly parts are skipped.
    """
    n, first = lane_count(state), 0
    exponent, weight = scratch(state.time, np.float64), scratch(state.time, np.float64)
    lengths = scratch(state.length, np.float64)
    _write_lengths(state, lengths)
    for i in range(n):
        loss[i] = 0.0
    while first < len(terms):
        end = first + terms[first].run
        if _write_exponents(terms[first], state, lengths, exponent):
            negligible, losing = _write_weights(terms, first, end, state, weight), 0
            for i in range(n):
                exponent[i] = exponent[i] if weight[i] > negligible else 0.0
                losing += exponent[i] > 0.0
            if losing:
                for i in range(n):
                    loss[i] += weight[i] * one_minus_exp(exponent[i])
        first = end


@inline
def _write_exponents(term: Term, state: State, lengths: Array, exponent: Mutable[Array]) -> bool:
    """−log Π of the term's set, or 0 where one of its classes is served. False if all are 0."""
    losing = 0
    for i in range(lane_count(state)):
        total, served = 0.0, False
        for k in range(class_count(state)):
            total += term.decay[k] * lengths[k, i]
            served |= (term.decay[k] > 0.0) & (state.serving[i] == k + 1)
        exponent[i] = 0.0 if served else total
        losing += exponent[i] > 0.0
    return losing > 0


@inline
def _write_weights(
    terms: Array, first: int, end: int, state: State, total: Mutable[Array]
) -> float:
    """The summed weight of some terms. Returns the weight below which they count as impossible."""
    n, weight, negligible = lane_count(state), scratch(state.time, np.float64), 0.0
    for i in range(n):
        total[i] = 0.0
    for t in range(first, end):
        term = terms[t]
        # The first class's factor holds the band's width.
        negligible += NEGLIGIBLE_CHANCE * max(term.base[0], term.slope[0])
        for k in range(class_count(state)):
            for i in range(n):
                so_far = weight[i] if k else 1.0
                weight[i] = so_far * (term.base[k] + term.slope[k] * state.belief[0, k, i])
        for i in range(n):
            total[i] += weight[i]
    return negligible
