"""A scenario's model as the record that kernels read."""

import functools
from typing import Any

import numpy as np

from bayesqueue_gym.compiling.records import allocate, record_type
from bayesqueue_gym.engine.state import LONGEST_QUEUE, Classes, axis_sizes
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.events import EventTable
from bayesqueue_gym.model.families import FAMILIES
from bayesqueue_gym.model.network import NONE, Network
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array

_MOST_PARAMETERS = 6
"""``Classes.parameters`` has this many rows. A family with fewer parameters is padded with 0."""


def _covariance(network: Network, a: int) -> float:
    """Return the covariance of activity a's rate and its mean reward, over χ (1 − χ)."""
    if not network.shares_factor(a):
        return 0.0
    reward, rate = (np.diff(network.unknowns[u].family.ends) for u in (a, network.rate_of[a]))
    return float(reward @ rate)


def _table_fields(table: EventTable, step_rate: float) -> dict[str, Any]:
    """Return the fields that hold the table of events."""
    starts, ends = np.transpose(table.intervals)
    varies = np.array([bool(event.slot_shares) for event in table])
    # A lane that is in no slot reads the last row, where every rate is at its highest.
    slot_shares = np.ones((len(table.network.schedule) + 1, varies.sum()))
    slot_shares[:-1] = np.transpose([event.slot_shares for event in table if event.slot_shares])
    return {
        "first_value": table.counters.column("start"),
        "cleared": table.counters.cleared,
        "cleared_with": table.counters.column("queue")[table.counters.cleared],
        "pool": [decision.pool for decision in table.decisions],
        "lasts": [decision.lasts for decision in table.decisions],
        "may_pass": [decision.may_pass for decision in table.decisions],
        "moves_on": [decision.moves_on for decision in table.decisions],
        "first_choice": table.firsts,
        "choice_count": table.sizes,
        "needs": np.array(table.needs),
        "choice_counter": table.choice_changes.counter.T,
        "choice_amount": table.choice_changes.amount.T,
        "chance": table.rates / step_rate,
        "start": starts / step_rate,
        "end": ends / step_rate,
        "per": np.array(table.per),
        "guards": np.array(table.guards),
        "first_guard": table.first_guards,
        "share_column": np.where(varies, varies.cumsum() - 1, NONE),
        "slot_share": slot_shares,
        "event_counter": table.increments.counter.T,
        "event_amount": table.increments.amount.T,
        "grows": table.grows,
        "shrinks": table.shrinks,
        "leaves": [event.leaves for event in table.outcomes],
        "joins": [event.joins for event in table.outcomes],
        "in_service": [event.activity != NONE for event in table.outcomes],
        "is_refusal": [event.is_refusal for event in table.outcomes],
        "cost": [event.cost for event in table.outcomes],
        "pays": [event.pays for event in table.outcomes],
        "tries": [event.tries for event in table.outcomes],
        "fails": [event.fails for event in table.outcomes],
        "failure": table.failures,
    }


@functools.lru_cache(maxsize=64)
def class_constants(scenario: Scenario) -> Array:
    """Return an array of one ``Classes``. The array is shared, and nothing may write to it."""
    network = scenario.network
    events = scenario.events
    layout = scenario.layout
    schedule = network.schedule
    classes = network.classes
    unknowns = network.unknowns
    rate = scenario.step_rate
    families = [unknown.family for unknown in unknowns]
    leaders = scenario.leaders
    padding = [0] * _MOST_PARAMETERS
    used = tuple(name for name in FAMILIES if name in scenario.families)
    routing = traffic.routing_matrix(events)
    route_from, route_to = np.nonzero(routing)
    placed_in = np.full(scenario.actions.width, NONE)
    for d, targets in enumerate(network.targets, start=len(network.stations)):
        placed_in[events.firsts[d] + 1 :][: len(targets)] = targets
    table_fields = _table_fields(events, rate)
    fields = table_fields | {
        "has_factors": scenario.has_factors,
        "has_unknown_rates": scenario.has_unknown_rates,
        "has_slots": bool(scenario.slot_length),
        "is_misspecified": scenario.is_misspecified,
        "is_continuous": scenario.is_continuous,
        "step_rate": rate,
        "discount_rate": scenario.discount_rate,
        "servers": network.servers,
        "preemptive": [station.preemptive for station in network.stations],
        "steps_per_slot": (scenario.slot_length or 0) * rate,
        "slots_repeat": schedule.repeats,
        "staffing": np.vstack([schedule.servers, network.servers]),
        "arrival_share": np.vstack([schedule.arrival_shares, np.ones(len(classes))]),
        "arrival_rate": [c.mean_arrival_rate for c in classes],
        "abandonment_rate": [c.abandonment_rate for c in classes],
        "step_cost": [c.holding_cost / rate for c in classes],
        "capacity": [c.capacity or 2 * LONGEST_QUEUE for c in classes],
        "loss_cost": [c.loss_cost for c in classes],
        "initial_queue": [c.initial_queue for c in classes],
        "service_rate": [a.service_rate for a in network.activities],
        "attempt_rate": [a.attempt_rate for a in network.activities],
        "rate_of": network.rate_of,
        "covariance": [_covariance(network, a) for a in range(len(network.activities))],
        "waiting_cost": [
            a.customers.cost_of_waiting(scenario.discount_rate) for a in network.activities
        ],
        "placed_in": placed_in,
        "route_from": route_from,
        "route_to": route_to,
        "route_chance": routing[route_from, route_to],
        "activity_of": [unknown.activity for unknown in unknowns],
        "family": [[*FAMILIES].index(f.family) for f in families],
        "leader": leaders,
        "follower": [
            leaders.index(leader, u + 1) if leader in leaders[u + 1 :] else leader
            for u, leader in enumerate(leaders)
        ],
        "first_of_family": [scenario.families.index(name) for name in used],
        "parameters": np.transpose([(*f.formulas, *padding)[:_MOST_PARAMETERS] for f in families]),
        "prior": [f.prior_belief for f in families],
        "fixed_truth": [np.nan if u.truth is None else u.truth for u in unknowns],
        "fixed_mean": [np.nan if u.truth is None else u.prior_mean for u in unknowns],
        "least_mean": [f.mean_range[0] for f in families],
        "greatest_mean": [f.mean_range[1] for f in families],
        "two_valued": [f.two_valued for f in families],
        "shown_unknown": [u for u, _ in layout.belief_columns],
        "shown_part": [part for _, part in layout.belief_columns],
        "shown_activity": network.committed,
    }
    sizes = axis_sizes(scenario) | {
        "slot": len(schedule) + 1,
        "event": len(events),
        "outcome": len(events) + 1,
        "family": len(used),
        "belief": len(layout.belief_columns),
        "service": len(network.committed),
        "column": layout.width,
        "choice": scenario.actions.width,
        "route": len(route_from),
        "cleared": len(events.counters.cleared),
        "guard": events.first_guards[-1],
        "varying": table_fields["slot_share"].shape[1],
        "choice_change": len(table_fields["choice_counter"]),
        "event_change": len(table_fields["event_counter"]),
    }
    constants = allocate(record_type(Classes, **sizes), 1)
    for name, value in fields.items():
        constants[name] = value
    return constants
