"""The per-step regret against the clairvoyant. docs/evaluation.md derives it.

With c_k = μ_k E[R_k | θ_k] in falling order and S_j the top j classes,

    η_j = γ + Σ_{k∈S_j} λ_k η_j / (μ_k + η_j)
    Π_j(q) = ∏_{k∈S_j} (μ_k / (μ_k + η_j))^q_k
    V_θ(q) = Σ_j (c_j − c_(j+1)) (1/γ − Π_j(q)/η_j)
    ℓ_θ(q, a) = Σ_{j : a ∉ S_j} (c_j − c_(j+1)) (1 − Π_j(q))
"""

import math

import numpy as np

from bayesqueue_gym.jit import Array, inline, routine
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.decay import one_minus_exp
from bayesqueue_gym.model.layout import Batch

BASE, SLOPE, DECAY = range(3)
"""The rows of a term of the belief average; see ``clairvoyant.belief_terms``."""


@inline
def _refine_rate(eta: float, discount_rate: float, load: float, slope: float) -> float:
    """A Newton step on η − γ − η·load(η), which is convex, so steps from above never overshoot."""
    return (discount_rate + eta * eta * slope) / (1.0 - load + eta * slope)


@routine
def rank_classes(batch: Batch, i: int) -> None:
    """From lane ``i``'s truth: RANK, GAP, ``decay`` and the clairvoyant's value."""
    classes, queues, lanes, _, decay = batch
    size, gamma = len(classes), classes[0, at.DISCOUNT_RATE]
    for k in range(size):
        worth, rank = queues[at.WORTH, k, i], 0
        for other in range(size):
            rival = queues[at.WORTH, other, i]
            rank += rival > worth or (rival == worth and other < k)
        queues[at.RANK, k, i], queues[at.GAP, rank, i] = rank, worth
    eta, value = gamma, 0.0
    for k in range(size):
        eta += classes[k, at.ARRIVAL_RATE]
    below = 0.0
    for j in range(size - 1, -1, -1):  # η falls with the set, so each root starts the next.
        for _attempt in range(200):
            load = slope = 0.0
            for k in range(size):
                if queues[at.RANK, k, i] <= j:
                    inverse = 1.0 / (classes[k, at.SERVICE_RATE] + eta)
                    load += classes[k, at.ARRIVAL_RATE] * inverse
                    slope += classes[k, at.ARRIVAL_RATE] * inverse * inverse
            previous, eta = eta, _refine_rate(eta, gamma, load, slope)
            if previous - eta < 1e-9 * eta:
                break
        exponent = 0.0
        for k in range(size):
            inside = queues[at.RANK, k, i] <= j
            decay[j, k, i] = math.log1p(eta / classes[k, at.SERVICE_RATE]) if inside else 0.0
            exponent += decay[j, k, i] * queues[at.LENGTH, k, i]
        gap, below = queues[at.GAP, j, i] - below, queues[at.GAP, j, i]
        queues[at.GAP, j, i] = gap
        value += gap * (1.0 / gamma - math.exp(-exponent) / eta)
    lanes[at.CLAIRVOYANT_VALUE, i] = value


@routine
def true_loss(batch: Batch, n: int, loss: Array) -> None:
    """ℓ_θ(q, SERVING) / (m + γ) under each lane's hidden truth. O(K²) a lane."""
    classes, queues, lanes, _, decay = batch
    size = len(classes)
    serving, rank, exponent = lanes[at.SERVING], lanes[at.SCRATCH_A], lanes[at.SCRATCH_B]
    for i in range(n):
        rank[i] = loss[i] = 0.0
    for k in range(size):
        length, own = queues[at.LENGTH, k], queues[at.RANK, k]
        for i in range(n):
            wasted = size * np.float64((serving[i] == 0.0) & (length[i] > 0.0))
            rank[i] = max(rank[i], wasted + own[i] * np.float64(serving[i] == k + 1.0))
    deepest = 0
    for i in range(n):
        deepest = max(deepest, int(rank[i]))
    scale = 1.0 / (classes[0, at.STEP_RATE] + classes[0, at.DISCOUNT_RATE])
    for j in range(deepest):
        length, rate = queues[at.LENGTH, 0], decay[j, 0]
        for i in range(n):
            exponent[i] = rate[i] * length[i]
        for k in range(1, size):
            length, rate = queues[at.LENGTH, k], decay[j, k]
            for i in range(n):
                exponent[i] += rate[i] * length[i]
        gap = queues[at.GAP, j]
        for i in range(n):
            lost = scale * gap[i] * one_minus_exp(exponent[i])
            loss[i] += lost if rank[i] > j else 0.0


@routine
def believed_loss(batch: Batch, terms: Array, n: int, loss: Array) -> None:
    """ℓ_θ(q, SERVING) / (m + γ), averaged over each lane's belief.

    A term whose chance is below 1e-13 counts as 0. Once learning is over, that spares a good
    policy the exponentials.
    """
    queues, lanes = batch.queues, batch.lanes
    size, serving = len(batch.classes), lanes[at.SERVING]
    weight, total, exponent = lanes[at.SCRATCH_A], lanes[at.SCRATCH_B], lanes[at.SCRATCH_C]
    for i in range(n):
        loss[i] = 0.0
    first = 0
    while first < len(terms):  # Terms with the same set are adjacent, and share 1 − Π.
        rates, end = terms[first, DECAY], first + 1
        while end < len(terms) and _same(terms[end, DECAY], rates):
            end += 1
        start, first = first, end
        for i in range(n):
            exponent[i] = total[i] = 0.0
        for k in range(size):
            length, rate = queues[at.LENGTH, k], rates[k]
            if rate > 0.0:
                for i in range(n):
                    inside = -1e250 if serving[i] == k + 1.0 else 0.0
                    exponent[i] += rate * length[i] + inside
        losing = 0
        for i in range(n):
            losing += exponent[i] > 0.0
        if not losing:
            continue

        negligible = 0.0
        for t in range(start, end):
            negligible += 1e-13 * max(terms[t, BASE, 0], terms[t, SLOPE, 0])
            chi, base, slope = queues[at.BELIEF_A, 0], terms[t, BASE, 0], terms[t, SLOPE, 0]
            for i in range(n):
                weight[i] = base + slope * chi[i]
            for k in range(1, size):
                chi, base, slope = queues[at.BELIEF_A, k], terms[t, BASE, k], terms[t, SLOPE, k]
                for i in range(n if slope else 0):
                    weight[i] *= base + slope * chi[i]
            for i in range(n):
                total[i] += weight[i]
        losing = 0
        for i in range(n):
            counts = (exponent[i] > 0.0) & (total[i] > negligible)
            losing += counts
            exponent[i] *= np.float64(counts)
        for i in range(n if losing else 0):
            loss[i] += total[i] * one_minus_exp(exponent[i])


@inline
def _same(one: Array, other: Array) -> bool:
    differences = 0
    for k in range(len(one)):
        differences += one[k] != other[k]
    return differences == 0
