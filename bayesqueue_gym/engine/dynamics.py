"""One step, written once for the single environment, the vector one and the evaluator.

A step is one uniformized period. The action is applied, holding costs are charged on the queues as
they stand, and then one uniform number picks a row of the table of events, or none.
"""

import math

import numpy as np

from bayesqueue_gym.compiling.elementary import as_float
from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.clock import tick
from bayesqueue_gym.engine.learning import pay_and_learn
from bayesqueue_gym.engine.state import (
    Classes,
    State,
    activity_at,
    believed_pay,
    lane_count,
    queued,
)
from bayesqueue_gym.model.events import BY_SLOT, IN_SERVICE, NONE, ONCE, WAITING
from bayesqueue_gym.model.random_numbers import uniform
from bayesqueue_gym.support.arrays import Array


@stage
def assign_servers(state: Mutable[State], choices: Array, serve_next: bool) -> None:
    """Turn ``choices[station, lane]`` into ``serving``, one station after another.

    A choice that finds nobody idles, or under ``serve_next`` moves on to the next activity that is
    ready, in cyclic order. Where idling is allowed, the choice 0 stands.
    """
    n = lane_count(state)
    picked = scratch(state.time, np.int64)
    for s in range(len(state.free)):
        if serve_next:
            _move_on(state, choices, s, picked)
        else:
            for i in range(n):
                picked[i] = choices[s, i]
        for i in range(n):
            picked[i] = select(state.free[s, i] > 0, picked[i], 0)
        _start_services(state, s, picked)


@inline
def _move_on(state: State, choices: Array, s: int, found: Mutable[Array]) -> None:
    """Find station s's first activity with a queue, from each lane's choice on, in cyclic order.

    The first such activity on the menu is the fallback. The first from the choice on replaces it.
    """
    for i in range(lane_count(state)):
        found[i] = 0
    for j in range(1, state.menu_size[s] + 1):
        k = state.class_of[activity_at(state, s, j)]
        for i in range(lane_count(state)):
            wanted = choices[s, i]
            in_turn = (found[i] == 0) | ((found[i] < wanted) & (wanted <= j))
            takes = in_turn & (wanted >= state.may_idle) & (queued(state, k, i) > 0)
            found[i] = select(takes, j, found[i])


@inline
def _start_services(state: Mutable[State], s: int, choices: Array) -> None:
    """Start what station s chose. It must have a free server wherever its choice is not 0."""
    n = lane_count(state)
    started = scratch(state.time, np.int64)
    for i in range(n):
        started[i] = 0
    for j in range(1, state.menu_size[s] + 1):
        a = activity_at(state, s, j)
        k = state.class_of[a]
        for i in range(n):
            starts = np.int64((choices[i] == j) & (queued(state, k, i) > 0))
            state.busy[a, i] += starts
            state.held[k, i] += starts
            started[i] |= starts
    for i in range(n):
        state.serving[s, i] = select(started[i], choices[i], 0)
        state.free[s, i] -= started[i]


@inline
def _free_finished_servers(classes: Classes, state: Mutable[State]) -> None:
    """A completion frees its server. That is left to ``_preempt`` where the station preempts."""
    for i in range(lane_count(state)):
        frees = classes.frees[state.event[i]]
        a = max(frees, 0)
        s = state.station_of[a]
        count = int((frees != NONE) & (classes.preemptive[s] == 0))
        state.busy[a, i] -= count
        state.held[state.class_of[a], i] -= count
        state.free[s, i] += count


@inline
def _preempt(state: Mutable[State], s: int) -> None:
    """A preemptive server lets its customer go after each step."""
    for j in range(1, state.menu_size[s] + 1):
        a = activity_at(state, s, j)
        k = state.class_of[a]
        for i in range(lane_count(state)):
            state.held[k, i] -= state.busy[a, i]
            state.busy[a, i] = 0
    for i in range(lane_count(state)):
        state.free[s, i] += state.serving[s, i] > 0


@inline
def write_chances(
    classes: Classes, state: State, e: int, under_truth: bool, chances: Mutable[Array]
) -> None:
    """Write the chance of event ``e`` in each lane, once the step's action is applied.

    The chance is taken under the belief or under the truth. A truth that the scenario fixes is
    used in both cases.
    """
    write_chances_before_shares(classes, state, e, chances)
    u = classes.tries[e]
    if u != NONE:
        is_known = under_truth or not math.isnan(classes.fixed_mean[u])
        for i in range(lane_count(state)):
            rate = select(is_known, state.true_mean[u, i], state.mean[u, i])
            chances[i] *= share_at(classes, e, rate)


@inline
def share_at(classes: Classes, e: int, rate: float) -> float:
    """The share of the attempts that end as event ``e`` does, at this service rate."""
    chance = rate / classes.attempt_rate[classes.subject[e]]
    return float(1.0 - chance if classes.fails[e] else chance)


@inline
def write_chances_before_shares(
    classes: Classes, state: State, e: int, chances: Mutable[Array]
) -> None:
    """Write the chance of event ``e`` in each lane, as if every attempt ended as it does."""
    n = lane_count(state)
    each = classes.chance[e]
    subject = classes.subject[e]
    if classes.source[e] == IN_SERVICE:
        for i in range(n):
            chances[i] = each * as_float(state.busy[subject, i])
    elif classes.source[e] == WAITING:
        for i in range(n):
            chances[i] = each * as_float(queued(state, subject, i))
    elif classes.source[e] == BY_SLOT:
        for i in range(n):
            chances[i] = each * classes.arrival_share[state.slot[i], subject]
    else:
        for i in range(n):
            chances[i] = each


@inline
def _charge_holding_costs(classes: Classes, state: State, rewards: Mutable[Array]) -> None:
    for i in range(lane_count(state)):
        rewards[i] = 0.0
    for k in range(len(state.length)):
        cost = classes.step_cost[k]
        if cost:
            for i in range(lane_count(state)):
                rewards[i] -= cost * as_float(state.length[k, i])


@stage
def transition(classes: Classes, state: Mutable[State], rewards: Mutable[Array]) -> None:
    """Advance every lane by one step, and write what it paid."""
    paying = scratch(state.time, np.int64)
    count = 0
    _charge_holding_costs(classes, state, rewards)
    _draw_events(classes, state)
    if classes.has_unknown_rates:
        _settle_attempts(classes, state)
    # The loop needs no branch, since an event that moves nobody changes a queue by 0.
    for i in range(lane_count(state)):
        e = state.event[i]
        pays = classes.pays[e]
        state.length[classes.first_class[e], i] += classes.first_change[e]
        state.ended[i] = pays + 1
        paying[count] = i
        count += pays >= 0
    if classes.has_routes:
        _send_on(classes, state)
    if classes.has_losses:
        _lose_customers(classes, state, rewards)
    if len(classes.shown_activity):  # Those are the activities that cannot be interrupted.
        _free_finished_servers(classes, state)
    for s in range(len(state.free)):
        if classes.preemptive[s]:
            _preempt(state, s)
    pay_and_learn(classes, state, paying, count, rewards)
    if classes.has_unknown_rates:
        _show_failures(classes, state)
    if classes.has_slots:
        tick(classes, state)


@inline
def _settle_attempts(classes: Classes, state: Mutable[State]) -> None:
    """A completion at an unknown rate is only an attempt. It is drawn as a reward of M or 0."""
    trying = scratch(state.time, np.int64)
    count = 0
    drawn = scratch(state.time, np.float64)
    for i in range(lane_count(state)):
        u = classes.tries[state.event[i]]
        state.ended[i] = u + 1
        trying[count] = i
        drawn[i] = 0.0
        count += u >= 0
    pay_and_learn(classes, state, trying, count, drawn)
    for i in range(lane_count(state)):
        state.event[i] = select(drawn[i] > 0.0, state.event[i], classes.failure[state.event[i]])


@inline
def _show_failures(classes: Classes, state: Mutable[State]) -> None:
    for i in range(lane_count(state)):
        e = state.event[i]
        state.ended[i] = select(classes.fails[e], classes.tries[e] + 1, state.ended[i])


@inline
def _draw_events(classes: Classes, state: Mutable[State]) -> None:
    """Pick each lane's row of the table. In the row after the last event, nothing happens."""
    n = lane_count(state)
    size = len(classes.chance)
    draw = scratch(state.time, np.float64)
    left = scratch(state.time, np.float64)
    chances = scratch(state.time, np.float64)
    for i in range(n):
        draw[i] = uniform(state.event_key[i], state.time[i])
        state.event[i] = size
        state.time[i] += 1
    for e in range(size):
        start, end = classes.start[e], classes.end[e]
        subject = classes.subject[e]
        if math.isnan(end):
            # The event's interval is as long as its chance, and may follow the previous event's.
            write_chances_before_shares(classes, state, e, chances)
            for i in range(n):
                past = select(math.isnan(start), left[i], draw[i] - start)
                happens = (past >= 0.0) & (past < chances[i])
                left[i] = past - chances[i]
                state.event[i] = select(happens, e, state.event[i])
        elif classes.source[e] == ONCE:
            for i in range(n):
                state.event[i] = select((start <= draw[i]) & (draw[i] < end), e, state.event[i])
        else:
            for i in range(n):
                happens = (start <= draw[i]) & (draw[i] < end) & (state.busy[subject, i] > 0)
                state.event[i] = select(happens, e, state.event[i])


@inline
def _send_on(classes: Classes, state: Mutable[State]) -> None:
    for i in range(lane_count(state)):
        e = state.event[i]
        goes_on = min(classes.leaves[e], classes.joins[e]) != NONE
        state.length[max(classes.joins[e], 0), i] += goes_on


@inline
def _lose_customers(classes: Classes, state: Mutable[State], rewards: Mutable[Array]) -> None:
    for i in range(lane_count(state)):
        e = state.event[i]
        k = max(classes.joins[e], 0)
        lost = state.length[k, i] > classes.capacity[k]
        state.length[k, i] -= lost
        rewards[i] -= classes.cost[e] + select(lost, classes.loss_cost[k], 0.0)


@stage
def expected_reward(
    classes: Classes, state: State, under_truth: bool, rewards: Mutable[Array]
) -> None:
    """Write the mean of the coming step's reward, under the belief or under the truth.

    A truth that the scenario fixes is used in both cases.
    """
    n = lane_count(state)
    chances = scratch(state.time, np.float64)
    _charge_holding_costs(classes, state, rewards)
    for e in range(len(classes.chance)):
        write_chances(classes, state, e, under_truth, chances)
        cost = classes.cost[e]
        joins = classes.joins[e]
        pays = classes.pays[e]
        if cost:
            for i in range(n):
                rewards[i] -= chances[i] * cost
        if joins != NONE and classes.loss_cost[joins]:
            for i in range(n):
                is_full = state.length[joins, i] >= classes.capacity[joins]
                rewards[i] -= chances[i] * classes.loss_cost[joins] * is_full
        if pays != NONE:
            is_known = under_truth or not math.isnan(classes.fixed_mean[pays])
            for i in range(n):
                true_pay = state.true_mean[pays, i]
                pay = select(is_known, true_pay, believed_pay(classes, state, pays, i))
                rewards[i] += chances[i] * pay
