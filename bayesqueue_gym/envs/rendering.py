"""One lane as text, or as a picture of its queues, its servers and its beliefs."""

import functools

import numpy as np

from bayesqueue_gym.engine.state import State
from bayesqueue_gym.envs.network_picture import diagram_of, draw_network, draw_streams
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.closed_form import reward_rate
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.canvas import Canvas
from bayesqueue_gym.support.palette import CLASS_COLOURS, GREY

_WIDTH = 640
_ROW = 48
_TOP = 56
_BOTTOM = 56
_MOST_ROWS = 12
_MOST_DOTS = 16
_SERVER = 340
"""The servers are centred this many pixels from the left."""
_AXIS_START, _AXIS_END = 400, 616
_LEFT = 12
"""The heading and the classes' labels start this many pixels from the left."""
_CUSTOMER_RADIUS = 5.5
_SURE_RADIUS = 13
"""A value that is certain gets a dot of this radius. A dot's area follows its value's chance."""
_AXIS_MARGIN = 0.1
"""An axis extends past the prior's plausible values by this share of their range."""
_LONGEST_BAR = 20
"""In text, a queue is a bar of at most this many characters."""


def _in_service(scenario: Scenario, state: State, lane: int) -> Array:
    """Count those in service by activity. A preemptive station shows its last step's customer."""
    network = scenario.network
    busy = scenario.actions.started(state.serving[None, :, lane])[0].astype(np.int64)
    busy[network.committed] = state.busy[network.committed, lane]
    return np.asarray(busy)


def _on_shift(scenario: Scenario, state: State, lane: int) -> Array:
    return np.asarray(scenario.network.schedule.servers[state.slot[lane]])


def _moment(scenario: Scenario, state: State, lane: int) -> str:
    if not scenario.slot_length:
        return ""
    return f", slot {state.slot[lane] + 1} of {len(scenario.network.schedule)}"


def _belief(scenario: Scenario, state: State, lane: int, a: int) -> str:
    notes = []
    for u, unknown in enumerate(scenario.network.unknowns):
        if unknown.activity == a:
            parts = zip(unknown.family.belief_names, state.belief[:, u, lane], strict=False)
            subject = "rate" if unknown.is_rate else "reward"
            notes.append(f"mean {subject} {state.mean[u, lane]:.4g}")
            notes += [f"{name} {part:.4g}" for name, part in parts]
    return ", ".join(notes)


def as_text(scenario: Scenario, state: State, lane: int) -> str:
    network = scenario.network
    busy = _in_service(scenario, state, lane)
    has_lone_server = scenario.preemptive and not (scenario.is_network or scenario.slot_length)
    heading = f"step {state.time[lane]}{_moment(scenario, state, lane)}"
    if not has_lone_server:
        heading += f", {busy.sum()} of {_on_shift(scenario, state, lane).sum()} servers busy"
    elif not busy.any():
        heading += ", server idle"
    lines = [heading]
    width = max(map(len, scenario.class_names))
    served = network.by_class(busy)
    for k, (c, name) in enumerate(zip(scenario.classes, scenario.class_names, strict=True)):
        notes = [] if scenario.is_network else [_belief(scenario, state, lane, k)]
        if not has_lone_server:
            notes.append(f"{served[k]} in service")
        if c.capacity is not None:
            notes.append(f"capacity {c.capacity}")
        length = int(state.length[k, lane])
        lines.append(
            f"{'>' if served[k] else ' '} {name:<{width}} {length:>4} "
            f"{'#' * min(length, _LONGEST_BAR):<{_LONGEST_BAR}} {', '.join(notes)}"
        )
    if scenario.is_network:
        for a, activity in enumerate(network.activities):
            routes = "".join(
                f", then {network.class_names[k]} ({p:.3g})" for k, p in activity.routes
            )
            belief = _belief(scenario, state, lane, a)
            lines.append(f"{'>' if busy[a] else ' '} {activity.name}: {belief}{routes}")
    for d, name in enumerate(network.stream_names, start=len(network.stations)):
        choice = scenario.actions.labels(d)[state.serving[d, lane]]
        lines.append(f"  {name}: {choice if state.time[lane] else 'no choice yet'}")
    return "\n".join(lines) + "\n"


def _as_drawn(scenario: Scenario, u: int, mean: float) -> float:
    """A reward is drawn as its reward rate, unless a service rate is unknown too."""
    if scenario.has_unknown_rates:
        return mean
    return float(reward_rate(scenario, scenario.network.activities[u], mean))


def _plausible(scenario: Scenario, u: int, belief: Array | tuple[float, float]) -> list[float]:
    """Return the two values that an unknown can have, or else its belief's central 90%."""
    family = scenario.network.unknowns[u].family
    means = (
        family.ends if family.two_valued else family.mean_distribution(*belief).ppf([0.05, 0.95])
    )
    return [_as_drawn(scenario, u, mean) for mean in means]


@functools.lru_cache(maxsize=8)
def _axis_limits(scenario: Scenario, of_rates: bool) -> tuple[float, float]:
    ends = [
        _plausible(scenario, u, unknown.family.prior_belief)
        for u, unknown in enumerate(scenario.network.unknowns)
        if unknown.is_rate == of_rates
    ]
    low, high = float(np.min(ends)), float(np.max(ends))
    margin = _AXIS_MARGIN * (high - low) or 1.0
    return max(low - margin, 0.0), high + margin


def as_image(scenario: Scenario, state: State, lane: int) -> Array:
    """Draw a row for each class, or a network's diagram, and then rows for the other unknowns."""
    activities = scenario.network.activities
    busy = _in_service(scenario, state, lane)
    rewards = [
        a
        for a, activity in enumerate(activities)
        if activity.reward.belief_names or not scenario.is_network
    ]
    shown = rewards[:_MOST_ROWS]
    diagram = diagram_of(scenario) if scenario.is_network else None
    if not diagram:
        serving = int(state.serving[0, lane]) - 1
        if serving >= _MOST_ROWS:  # The class that is being served always gets a row.
            shown[-1] = serving
    rates = list(range(len(activities), len(scenario.network.unknowns)))
    shown_rates = rates[:_MOST_ROWS]

    top = diagram.height + _TOP // 2 if diagram else _TOP
    rates_top = top
    if shown:
        rates_top += _ROW * len(shown) + _BOTTOM
        if shown_rates:
            rates_top += _TOP // 2
    height = rates_top
    if shown_rates:
        height += _ROW * len(shown_rates) + _BOTTOM
    canvas = Canvas(max(_WIDTH, diagram.width if diagram else 0), height)

    count = len(shown) + len(shown_rates)
    total = len(rewards) + len(rates)
    more = f"   ({count} of {total} rows)" if total > count else ""
    lengths = state.length[:, lane]
    servers = _on_shift(scenario, state, lane)
    if diagram:
        draw_network(canvas, scenario, lengths, busy, servers)
        draw_streams(canvas, scenario, state.serving[len(servers) :, lane])
        if np.isnan(diagram.classes.sum() + diagram.stations.sum()):
            more += "   (not all of it fits)"
    else:
        _draw_queues(canvas, scenario, lengths, busy, servers[0], shown)
    more = _moment(scenario, state, lane) + more
    canvas.text(_LEFT, 16, f"{scenario.label[:40]}   step {state.time[lane]:,}{more}")
    for unknowns, first in ((shown, top), (shown_rates, rates_top)):
        if unknowns:
            _draw_beliefs(canvas, scenario, state, lane, unknowns, first)
    return canvas.pixels()


def _draw_queues(
    canvas: Canvas, scenario: Scenario, lengths: Array, busy: Array, servers: int, shown: list[int]
) -> None:
    canvas.text(_SERVER - 34, 42, "queue", "rm", GREY)
    pool = f"{busy.sum()}/{servers}"
    alone = "server" if busy.any() else "idle"
    canvas.text(_SERVER, 42, pool if scenario.servers != 1 else alone, "mm", GREY)
    for row, k in enumerate(shown):
        y = _TOP + _ROW * (row + 0.5)
        colour = CLASS_COLOURS[k % len(CLASS_COLOURS)]
        capacity = scenario.classes[k].capacity
        length = int(lengths[k])
        canvas.text(_LEFT, y - 8, scenario.class_names[k][:14])
        suffix = f" of {capacity:,}" if capacity else " present"
        canvas.text(_LEFT, y + 9, f"{length:,}{suffix}", colour=GREY)
        if busy[k]:
            canvas.box(_SERVER - 14, _SERVER + 14, y, 14, "black")
            canvas.box(_SERVER - 12, _SERVER + 12, y, 12, "white")
        if busy[k] > 1:
            canvas.text(_SERVER, y, str(busy[k]), "mm", colour)
        elif busy[k] and length:
            canvas.dot(_SERVER, y, _CUSTOMER_RADIUS, colour)
        for slot in range(min(length - busy[k], _MOST_DOTS - 1)):
            canvas.dot(_SERVER - 28 - 13 * slot, y, _CUSTOMER_RADIUS, colour)


def _draw_beliefs(
    canvas: Canvas, scenario: Scenario, state: State, lane: int, shown: list[int], top: int
) -> None:
    network = scenario.network
    of_rates = scenario.network.unknowns[shown[0]].is_rate
    limits = _axis_limits(scenario, of_rates)
    bottom = top + _ROW * len(shown)
    subject = "mean reward" if scenario.has_unknown_rates else "reward rate"
    title = f"belief about the {'service rate' if of_rates else subject}"

    def place(rate: float) -> float:
        return float(np.interp(rate, limits, (_AXIS_START, _AXIS_END)))

    canvas.text((_AXIS_START + _AXIS_END) / 2, top - 14, title, "mm", GREY)
    for row, u in enumerate(shown):
        activity = network.activities[network.unknowns[u].activity]
        belief = state.belief[:, u, lane]
        y = top + _ROW * (row + 0.5)
        colour = CLASS_COLOURS[activity.queue % len(CLASS_COLOURS)]
        if scenario.is_network or of_rates:
            canvas.text(_AXIS_START - 20, y, activity.name[:50], "rm")
        canvas.box(_AXIS_START, _AXIS_END, y, 0.5, "#CCCCCC")
        low, high = map(place, _plausible(scenario, u, belief))
        if network.unknowns[u].family.two_valued:
            canvas.dot(low, y, _SURE_RADIUS * (1 - belief[0]) ** 0.5, colour)
            canvas.dot(high, y, _SURE_RADIUS * belief[0] ** 0.5, colour)
        else:
            canvas.box(low, high, y, 6, colour)
        expected = place(_as_drawn(scenario, u, state.mean[u, lane]))
        canvas.box(expected - 1, expected + 1, y, 13, "black")
        truth = place(_as_drawn(scenario, u, state.true_mean[u, lane]))
        canvas.text(truth, y + 19, "▲", "mm", GREY)
    for rate in np.linspace(*limits, 4):
        canvas.text(place(rate), bottom + 14, f"{rate:.3g}", "mm", GREY)
    canvas.text(
        _AXIS_END, bottom + 38, "colour: belief    ❙ its mean    ▲ hidden truth", "rm", GREY
    )
