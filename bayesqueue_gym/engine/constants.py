"""A scenario's model as the record that kernels read."""

import functools

import numpy as np

from bayesqueue_gym.compiling.records import allocate, record_type
from bayesqueue_gym.engine.state import LONGEST_QUEUE, Classes, axis_sizes
from bayesqueue_gym.model.events import NONE, NOTHING, Event
from bayesqueue_gym.model.families import FAMILIES
from bayesqueue_gym.model.network import Network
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
    leaves, joins = (np.append(events.column(name), NONE) for name in ("leaves", "joins"))
    fields = {
        "has_losses": scenario.loses_customers or events.column("cost").any(),
        "has_routes": np.any(np.minimum(leaves, joins) != NONE),
        "has_factors": scenario.has_factors,
        "has_unknown_rates": scenario.has_unknown_rates,
        "has_slots": bool(scenario.slot_length),
        "step_rate": rate,
        "discount_rate": scenario.discount_rate,
        "servers": network.servers,
        "preemptive": [station.preemptive for station in network.stations],
        "steps_per_slot": (scenario.slot_length or 0) * rate,
        "staffing": np.vstack([schedule.servers, network.servers]),
        "arrival_share": np.vstack([schedule.arrival_shares, np.ones(len(classes))]),
        "arrival_rate": [c.mean_arrival_rate for c in classes],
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
        "chance": events.column("rate") / rate,
        "start": events.starts / rate,
        "end": events.ends / rate,
        **{
            name: [*events.column(name), getattr(NOTHING, name)]
            for name in Event._fields
            if name not in ("kind", "rate")
        },
        "failure": [*events.failures, len(events)],
        "first_class": np.maximum(np.where(leaves == NONE, joins, leaves), 0),
        "first_change": np.where(leaves == NONE, joins != NONE, -1),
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
        "action": scenario.actions.width,
    }
    constants = allocate(record_type(Classes, **sizes), 1)
    for name, value in fields.items():
        constants[name] = value
    return constants
