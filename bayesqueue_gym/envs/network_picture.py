"""A network as a diagram: its queues, its stations, and the flows between them."""

import functools
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.model.parts import parts_of
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.canvas import Canvas
from bayesqueue_gym.support.palette import CLASS_COLOURS, GREY

_COLUMN = 142.5
"""The centres of neighbouring columns are this many pixels apart."""
_ROW = 76
_TOP = 34
_LEFT, _RIGHT = 110, 130
"""These margins lie beside the centres of the first and the last column."""
_STREAMS = 80
"""Streams get this much more room on the left."""
_QUEUE = 44
"""A queue's box reaches this far to each side of its centre."""
_RADIUS = 17
_DOTS = 7
"""A queue shows at most this many of its customers."""
_PORT_SPAN = 22
"""The arrows of a station's activities meet it at points that are spread over this height."""
_TRACKS, _TRACK_GAP = 3, 5
"""Paths that lead back take turns among this many tracks, which lie this far apart."""
_LONGEST_NAME = 14
_MOST_COLUMNS, _MOST_ROWS = 12, 16


class Diagram(NamedTuple):
    """The classes' and the stations' centres are given as x + iy, or NaN if they do not fit."""

    classes: Array
    stations: Array
    width: int
    height: int


def _depths(scenario: Scenario) -> tuple[Array, Array]:
    """Return how many steps from outside each class and each station lies."""
    network = scenario.network
    of_class = np.full(len(network.classes), -1)
    of_station = np.full(len(network.stations), -1)
    layer = [k for k, c in enumerate(network.classes) if c.mean_arrival_rate]
    layer += [k for k in np.unique(network.placed_in).tolist() if k not in layer]
    while layer or (of_class < 0).any():
        if not layer:  # No route leads to the remaining classes, so the first starts a new walk.
            layer = [int(np.argmax(of_class < 0))]
        of_class[layer] = np.maximum(of_class[layer], 0)
        onward = []
        for activity in network.activities:
            if activity.queue not in layer:
                continue
            if of_station[activity.station] < 0:
                of_station[activity.station] = of_class[activity.queue] + 1
            for k, _ in activity.routes:
                if of_class[k] < 0 and k not in layer:
                    of_class[k] = of_station[activity.station] + 1
                    onward.append(k)
        layer = onward
    return of_class, of_station


@functools.lru_cache(maxsize=8)
def diagram_of(scenario: Scenario) -> Diagram:
    """Place each node in the column of its depth. Independent parts lie one below another."""
    depths = np.concatenate(_depths(scenario))
    size = scenario.num_classes
    rows = np.zeros(len(depths))
    top = 0
    for part in parts_of(scenario):
        nodes = np.concatenate([part.classes, size + part.stations])
        tallest = int(np.bincount(depths[nodes]).max())
        for depth in np.unique(depths[nodes]):
            column = nodes[depths[nodes] == depth]
            rows[column] = top + (np.arange(len(column)) + 0.5) * tallest / len(column)
        top += tallest
    left = _LEFT + (_STREAMS if scenario.streams else 0)
    centres = left + _COLUMN * depths + 1j * (_TOP + _ROW * rows)
    centres[(depths >= _MOST_COLUMNS) | (rows > _MOST_ROWS)] = np.nan
    width = int(np.nanmax(centres.real)) + _RIGHT
    height = _TOP + _ROW * min(top, _MOST_ROWS) + 16
    return Diagram(centres[:size], centres[size:], width + width % 2, height)


def _path(start: complex, end: complex, offset: float) -> Array:
    """Return the points of a path from the right of one node to the left of another.

    A path forwards is a curve, and a path back runs above the row of ``end``. ``offset`` keeps the
    paths back from one station apart.
    """
    t = np.linspace(0, 1, 24)
    span = end - start
    if span.real > 0:
        return np.asarray(start + span.real * t + 1j * span.imag * t * t * (3 - 2 * t))
    right = start.real + 16 + offset
    left = end.real - 22 - offset
    lane = end.imag - 34 - offset
    xs = [right, right, left, left]
    ys = [start.imag, lane, lane, end.imag]
    return np.array([start, *map(complex, xs, ys), end])


def draw_network(
    canvas: Canvas, scenario: Scenario, present: Array, busy: Array, servers: Array
) -> None:
    """Flows have the colour of the class that they come from, and a service under way is bold."""
    network = scenario.network
    queues, stations, *_ = diagram_of(scenario)
    for a, activity in enumerate(network.activities):
        queue, station = queues[activity.queue], stations[activity.station]
        if np.isnan(queue + station):
            continue
        colour = CLASS_COLOURS[activity.queue % len(CLASS_COLOURS)]
        menu = network.menus[activity.station]
        port = 1j * _PORT_SPAN * ((menu.index(a) + 0.5) / len(menu) - 0.5)
        offset = _TRACK_GAP * (a % _TRACKS - 1)
        inward = _path(queue + _QUEUE, station - _RADIUS + port, offset)
        canvas.arrow(inward, colour, 3 if busy[a] else 1)
        out = station + _RADIUS + port
        for k, chance in activity.routes:
            if np.isnan(queues[k]):
                continue
            path = _path(out, queues[k] - _QUEUE, offset)
            canvas.arrow(path, colour)
            if chance < 1:
                middle = path[len(path) // 2 - 1 :][:2].mean()
                canvas.text(middle.real, middle.imag - 8, f"{chance:.2g}", "mm", colour)
        if activity.exit_chance:
            canvas.arrow([out, out + 26 + 1.2 * port], colour)
    waiting = present - network.by_class(busy)
    at_work = network.by_station(busy)
    for k in np.flatnonzero(~np.isnan(queues)).tolist():
        c = network.classes[k]
        colour = CLASS_COLOURS[k % len(CLASS_COLOURS)]
        x, y = queues[k].real, queues[k].imag
        if c.mean_arrival_rate:
            canvas.arrow([queues[k] - _QUEUE - 34, queues[k] - _QUEUE], colour)
        canvas.box(x - _QUEUE, x + _QUEUE, y, 9, colour)
        canvas.box(x - _QUEUE, x + _QUEUE - 1, y, 8, "white")
        for slot in range(min(waiting[k], _DOTS)):
            canvas.dot(x + _QUEUE - 8 - 12 * slot, y, 5, colour)
        room = f"/{c.capacity:,}" if c.capacity else ""
        canvas.text(
            x, y - 18, f"{network.class_names[k][:_LONGEST_NAME]}: {present[k]:,}{room}", "mm"
        )
    for s in np.flatnonzero(~np.isnan(stations)):
        x, y = stations[s].real, stations[s].imag
        canvas.dot(x, y, _RADIUS, "black")
        canvas.dot(x, y, _RADIUS - 1.5, "#DDDDDD" if at_work[s] else "white")
        canvas.text(x, y, f"{at_work[s]}/{servers[s]}", "mm")
        canvas.text(x, y + _RADIUS + 9, network.station_names[s][:_LONGEST_NAME], "mm", GREY)


def draw_streams(canvas: Canvas, scenario: Scenario, choices: Array) -> None:
    """Each stream has an arrow to each of its classes. That of its last choice is bold."""
    network = scenario.network
    queues = diagram_of(scenario).classes
    taken: list[float] = []
    for name, targets, choice in zip(network.stream_names, network.targets, choices, strict=True):
        shown = [k for k in targets if not np.isnan(queues[k])]
        if not shown:
            continue
        y = float(queues[shown].imag.mean())
        while any(abs(y - other) < _ROW / 3 for other in taken):
            y += _ROW / 3
        taken.append(y)
        source = complex(_STREAMS / 2 + 10, y)
        for k in shown:
            is_chosen = choice == targets.index(k) + 1
            canvas.arrow(_path(source, queues[k] - _QUEUE, 0), GREY, 3 if is_chosen else 1)
        canvas.dot(source.real, y, 4, "black")
        canvas.text(source.real, y - 13, name[:_LONGEST_NAME], "mm")
