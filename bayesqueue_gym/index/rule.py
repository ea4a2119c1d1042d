"""The index rules: Whittle's, and the load-aware one.

While better classes hold the server, the rest see only a share f = γ/η of discounted time. That
is as if their discount and arrival rates were 1/f times larger: a *stretch*. The load-aware rule
reads each class's index from tables at a few stretches. Whittle's rule has the stretch 1 alone.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.index.table import Lookup, look_up
from bayesqueue_gym.jit import Array, Mutable, inline
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.dispatch import with_family
from bayesqueue_gym.model.state import Classes, State, class_count, lane_count
from bayesqueue_gym.records import Floats, Ints, scratch
from bayesqueue_gym.rules.choice import Memory, score_myopically, serve_best


class LastPremium(Memory):
    """Each class's last unstretched premium, which holds until its queue or its belief moves."""

    premium: Annotated[Floats, "class", "lane"]
    at_length: Annotated[Ints, "class", "lane"]
    at_belief: Annotated[Floats, 2, "class", "lane"]


class Stretches(NamedTuple):
    step: float
    """Each class has a table at the stretches exp(j · step)."""
    alone: Array
    """(K,): η when only this class is ahead."""


class IndexRule(NamedTuple):
    tables: Lookup
    arms: Array
    """(K, stretches): each class's tables."""
    stretches: Stretches | None
    """None for Whittle's rule, which then compiles none of their code."""
    every_class: bool
    """Compute every index, and not only those that could change the action."""

    def choose(
        self: Mutable["IndexRule"], classes: Classes, state: State, memory: Mutable[LastPremium]
    ) -> bool:
        level, rivals = scratch(state.time, np.float64), scratch(state.time, np.int64)
        in_play = scratch(state.length, np.int64)
        score_myopically(classes, state, memory)
        _find_rivals(classes, state, memory, self.every_class, level, in_play, rivals)
        complete, enough, open_choices = True, 1 if self.every_class else 2, 0
        for i in range(lane_count(state)):
            open_choices += rivals[i] >= enough
        for i in range(lane_count(state) if open_choices else 0):
            if rivals[i] < enough:
                continue
            place = _stretch_place(self.stretches, self.arms.shape[1], classes, state, i, level[i])
            for k in range(class_count(state)):
                if in_play[k, i] and classes.least_mean[k] < classes.greatest_mean[k]:
                    premium = _premium(self, classes, state, memory, k, i, place)
                    bonus = state.mean[k, i] * np.expm1(premium)
                    memory.score[k, i] += classes.service_rate[k] * bonus
                    complete &= not math.isnan(bonus)
        if complete:
            serve_best(state, memory)
        return complete


@inline
def _find_rivals(
    classes: Classes,
    state: State,
    memory: Memory,
    every_class: bool,
    level: Mutable[Array],
    in_play: Mutable[Array],
    rivals: Mutable[Array],
) -> None:
    """Mark and count the waiting classes whose index could reach ``level``, the best myopic rate.

    An index lies between the myopic rate and what learning θ from one reward would give. Tables
    are read only where those bounds leave the choice open, which is seldom.
    """
    n = lane_count(state)
    for i in range(n):
        level[i], rivals[i] = 0.0, 0
    for k in range(class_count(state)):
        for i in range(n):
            level[i] = max(level[i], memory.score[k, i] * (state.length[k, i] > 0))
    for k in range(class_count(state)):
        rate, least = classes.service_rate[k], classes.least_mean[k]
        haste = classes.discount_rate / (rate + classes.discount_rate)
        slope = (1.0 - haste) / max(classes.greatest_mean[k] - least, 1e-300)
        floor, shade = least + classes.holding_saved[k], 0.0 if every_class else (1.0 - 1e-9) / rate
        for i in range(n):
            # The bound is floor + excess / (haste + slope · excess), here without the division.
            excess = max(state.mean[k, i] - least, 0.0)
            could_win = excess >= (level[i] * shade - floor) * (haste + slope * excess)
            in_play[k, i] = could_win & (state.length[k, i] > 0)
            rivals[i] += in_play[k, i]


@inline
def _stretch_place(
    stretches: Stretches | None, count: int, classes: Classes, state: State, i: int, level: float
) -> float:
    """log(η/γ), in steps between tables, for classes that compete at the reward rate ``level``.

    Only an empty class can be ahead: one that waits and is better is served in any case. A class
    that is ahead with chance P takes P times the share that it would take if surely ahead, so

        γ/η = 1 − Σ_j P_j λ_j / (μ_j + η_j),    η_j = max(η, η with j alone ahead).
    """
    if stretches is None:
        return 0.0
    inflow, waiting, anyone = scratch(classes.arrival_rate, np.float64), 0, False
    for k in range(class_count(state)):
        needed, chance = level / classes.service_rate[k] - classes.holding_saved[k], 0.0
        if state.length[k, i] > 0:
            waiting += 1
        elif classes.two_valued[k] and classes.least_mean[k] <= needed < classes.greatest_mean[k]:
            chance = state.belief[0, k, i]
        elif state.mean[k, i] > needed:
            chance = 1.0
        inflow[k] = chance * classes.arrival_rate[k]
        anyone |= chance > 0.0
    if waiting < 2 or not anyone:
        return 0.0
    gamma, low, high = classes.discount_rate, 0.0, stretches.step * (count - 1)
    for _ in range(8):
        middle = 0.5 * (low + high)
        eta, taken = gamma * math.exp(middle), 0.0
        for k in range(class_count(state)):
            taken += inflow[k] / (classes.service_rate[k] + max(eta, stretches.alone[k]))
        if gamma / eta > 1.0 - taken:
            low = middle
        else:
            high = middle
    return low / stretches.step


@inline
def _premium(
    rule: Mutable[IndexRule],
    classes: Classes,
    state: State,
    memory: Mutable[LastPremium],
    k: int,
    i: int,
    place: float,
) -> float:
    """log(index / myopic rate), or NaN if a table must grow first."""
    length, a, b = state.length[k, i], state.belief[0, k, i], state.belief[1, k, i]
    same_belief = (memory.at_belief[0, k, i] == a) & (memory.at_belief[1, k, i] == b)
    if same_belief & (memory.at_length[k, i] == length) & (place == 0.0):
        return float(memory.premium[k, i])
    (u, v), below = _coordinates(classes, k, a, b), int(place)
    premium = look_up(rule.tables, rule.arms[k, below], length, u, v)
    if place > below:
        above = look_up(rule.tables, rule.arms[k, below + 1], length, u, v)
        premium += (place - below) * (above - premium)
    elif below == 0 and not math.isnan(premium):
        memory.premium[k, i], memory.at_length[k, i] = premium, length
        memory.at_belief[0, k, i], memory.at_belief[1, k, i] = a, b
    return premium


@with_family
def _coordinates(family: Any, classes: Classes, k: int, a: float, b: float) -> Any:
    return formulas.coordinates(family, a, b)
