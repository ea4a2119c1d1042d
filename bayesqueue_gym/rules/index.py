"""The index rules: Whittle's, and the load-aware one.

While better classes hold the server, the rest see only a share f = γ/η of discounted time. That
is as if their discount and arrival rates were 1/f times larger: a *stretch*. The load-aware rule
reads each class's index from tables at a few stretches. Whittle's rule has the stretch 1 alone.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.jit import Array, routine
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.families import dispatch as family
from bayesqueue_gym.model.layout import Batch
from bayesqueue_gym.rules.choice import chooser, score_myopically, serve_best
from bayesqueue_gym.solvers.index_table import Lookup, look_up


class IndexRule(NamedTuple):
    tables: Lookup
    arms: Array
    """(K, stretches): each class's table at the stretch exp(j · stretch_step)."""
    stretch_step: float
    alone: Array
    """(K,): η when only this class is ahead."""
    every_class: bool
    """Compute every index, and not only those that could change the action."""


@routine
def _log_stretch(rule: IndexRule, batch: Batch, i: int, level: float) -> float:
    """log(η/γ) for classes that compete at the reward rate ``level``.

    Only an empty class can be ahead: one that waits and is better is served in any case. A class
    that is ahead with chance P takes P times the share that it would take if surely ahead, so

        γ/η = 1 − Σ_j P_j λ_j / (μ_j + η_j),    η_j = max(η, η with j alone ahead).
    """
    classes, queues = batch.classes, batch.queues
    gamma, waiting, anyone = classes[0, at.DISCOUNT_RATE], 0, False
    for k in range(len(classes)):
        p, chance = classes[k], 0.0
        if queues[at.LENGTH, k, i] > 0.0:
            waiting += 1
        else:
            needed = level / p[at.SERVICE_RATE] - p[at.HOLDING_SAVED]
            if p[at.TWO_VALUED] and p[at.LEAST_MEAN] <= needed < p[at.GREATEST_MEAN]:
                chance = queues[at.BELIEF_A, k, i]
            elif queues[at.MEAN, k, i] > needed:
                chance = 1.0
        queues[at.SHARE, k, i] = chance * p[at.ARRIVAL_RATE]
        anyone = anyone or chance > 0.0
    if waiting < 2 or not anyone:
        return 0.0
    low, high = 0.0, rule.stretch_step * (rule.arms.shape[1] - 1)
    for _ in range(8):
        middle = 0.5 * (low + high)
        eta, taken = gamma * math.exp(middle), 0.0
        for k in range(len(classes)):
            taken += queues[at.SHARE, k, i] / (
                classes[k, at.SERVICE_RATE] + max(eta, rule.alone[k])
            )
        if gamma / eta > 1.0 - taken:
            low = middle
        else:
            high = middle
    return low


@routine
def _premium(rule: IndexRule, batch: Batch, k: int, i: int, log_stretch: float) -> float:
    p, queues = batch.classes[k], batch.queues
    length, served = queues[at.LENGTH, k, i], queues[at.SERVED, k, i]
    same = (
        queues[at.REMEMBERED_LENGTH, k, i] == length
        and queues[at.REMEMBERED_SERVED, k, i] == served
    )
    if same and log_stretch == 0.0:
        return float(queues[at.REMEMBERED_PREMIUM, k, i])
    u, v = family.coordinates(p[at.FAMILY], p, queues[at.BELIEF_A, k, i], queues[at.BELIEF_B, k, i])
    place = log_stretch / rule.stretch_step
    below = int(place)
    premium = look_up(rule.tables, rule.arms[k, below], length, u, v)
    if place > below:
        above = look_up(rule.tables, rule.arms[k, below + 1], length, u, v)
        premium += (place - below) * (above - premium)
    elif below == 0 and not math.isnan(premium):
        queues[at.REMEMBERED_LENGTH, k, i], queues[at.REMEMBERED_SERVED, k, i] = length, served
        queues[at.REMEMBERED_PREMIUM, k, i] = premium
    return premium


@chooser(IndexRule)
def _by_index(rule: IndexRule, batch: Batch, n: int, actions: Array) -> bool:
    """An index lies between the myopic rate and what learning θ from one reward would give.
    Tables are read only where those bounds leave the choice open, which is seldom."""
    classes, queues = batch.classes, batch.queues
    level, rivals = batch.lanes[at.SCRATCH_A], batch.lanes[at.SCRATCH_B]
    score_myopically(batch, n)
    for i in range(n):
        level[i] = rivals[i] = 0.0
    for k in range(len(classes)):
        length, score = queues[at.LENGTH, k], queues[at.SCORE, k]
        for i in range(n):
            level[i] = max(level[i], score[i] * (1.0 if length[i] > 0.0 else 0.0))
    for k in range(len(classes)):
        p, length, mean = classes[k], queues[at.LENGTH, k], queues[at.MEAN, k]
        rate, least, in_play = p[at.SERVICE_RATE], p[at.LEAST_MEAN], queues[at.IN_PLAY, k]
        haste = p[at.DISCOUNT_RATE] / (rate + p[at.DISCOUNT_RATE])
        slope = (1.0 - haste) / max(p[at.GREATEST_MEAN] - least, 1e-300)
        floor, shade = least + p[at.HOLDING_SAVED], 0.0 if rule.every_class else (1.0 - 1e-9) / rate
        for i in range(n):
            excess = max(mean[i] - least, 0.0)
            could_win = excess >= (level[i] * shade - floor) * (haste + slope * excess)
            in_play[i] = playing = 1.0 if could_win & (length[i] > 0.0) else 0.0
            rivals[i] += playing

    complete, enough, open_choices = True, 1.0 if rule.every_class else 2.0, 0
    for i in range(n):
        open_choices += rivals[i] >= enough
    for i in range(n if open_choices else 0):
        if rivals[i] >= enough:
            stretch = _log_stretch(rule, batch, i, level[i]) if rule.arms.shape[1] > 1 else 0.0
            for k in range(len(classes)):
                p = classes[k]
                if queues[at.IN_PLAY, k, i] and p[at.LEAST_MEAN] < p[at.GREATEST_MEAN]:
                    bonus = queues[at.MEAN, k, i] * np.expm1(_premium(rule, batch, k, i, stretch))
                    queues[at.SCORE, k, i] += p[at.SERVICE_RATE] * bonus
                    complete = complete and not math.isnan(bonus)
    if complete:
        serve_best(batch, n, actions)
    return complete
