"""A network as a diagram: its queues, its stations, and the flows between them."""

import functools
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.display.canvas import Canvas
from bayesqueue_gym.display.palette import CLASS_COLOURS, GREY
from bayesqueue_gym.model.parts import parts_of
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics.arrays import Array

_COLUMN, _ROW, _TOP, _QUEUE, _RADIUS, _DOTS = 190, 76, 34, 44, 17, 7
_MOST_COLUMNS, _MOST_ROWS = 12, 16


class Diagram(NamedTuple):
    """The centres of the classes and of the stations, as x + iy; NaN for those that do not fit."""

    classes: Array
    stations: Array
    width: int
    height: int


def _depths(scenario: Scenario) -> tuple[Array, Array]:
    """How many steps from outside each class and each station lies."""
    network = scenario.network
    of_class, of_station = np.full(len(network.classes), -1), np.full(len(network.stations), -1)
    layer = [k for k, c in enumerate(network.classes) if c.mean_arrival_rate]
    while layer or (of_class < 0).any():
        layer = layer or [int(np.argmax(of_class < 0))]
        of_class[layer] = np.maximum(of_class[layer], 0)
        onward = []
        for activity in (a for a in network.activities if a.queue in layer):
            if of_station[activity.station] < 0:
                of_station[activity.station] = of_class[activity.queue] + 1
            for k in (k for k, _ in activity.routes if of_class[k] < 0 and k not in layer):
                of_class[k] = of_station[activity.station] + 1
                onward.append(k)
        layer = onward
    return of_class, of_station


@functools.lru_cache(maxsize=8)
def diagram_of(scenario: Scenario) -> Diagram:
    """Columns by depth. Independent parts lie one below another."""
    depths, size = np.concatenate(_depths(scenario)), scenario.num_classes
    rows, top = np.zeros(len(depths)), 0
    for part in parts_of(scenario):
        nodes = np.concatenate([part.classes, size + part.stations])
        tallest = int(np.bincount(depths[nodes]).max())
        for depth in np.unique(depths[nodes]):
            column = nodes[depths[nodes] == depth]
            rows[column] = top + (np.arange(len(column)) + 0.5) * tallest / len(column)
        top += tallest
    centres = 110 + _COLUMN * 0.75 * depths + 1j * (_TOP + _ROW * rows)
    centres[(depths >= _MOST_COLUMNS) | (rows > _MOST_ROWS)] = np.nan
    width, height = int(np.nanmax(centres.real)) + 130, _TOP + _ROW * min(top, _MOST_ROWS) + 16
    return Diagram(centres[:size], centres[size:], width + width % 2, height)


def _path(start: complex, end: complex, offset: float) -> Array:
    """From the right of one thing to the left of another: a curve forwards, or else a way back
    above the row of ``end``. ``offset`` keeps the ways of one station apart."""
    t, span = np.linspace(0, 1, 24), end - start
    if span.real > 0:
        return np.asarray(start + span.real * t + 1j * span.imag * t * t * (3 - 2 * t))
    right, left, lane = start.real + 16 + offset, end.real - 22 - offset, end.imag - 34 - offset
    xs, ys = [right, right, left, left], [start.imag, lane, lane, end.imag]
    return np.array([start, *map(complex, xs, ys), end])


def draw_network(
    canvas: Canvas, scenario: Scenario, present: Array, busy: Array, servers: Array
) -> None:
    """Flows have the colour of the class that they come from, and a service under way is bold."""
    network, (queues, stations, *_) = scenario.network, diagram_of(scenario)
    for a, activity in enumerate(network.activities):
        queue, station = queues[activity.queue], stations[activity.station]
        if np.isnan(queue + station):
            continue
        colour = CLASS_COLOURS[activity.queue % len(CLASS_COLOURS)]
        menu = network.menus[activity.station]
        port = 1j * 22 * ((menu.index(a) + 0.5) / len(menu) - 0.5)
        offset = 5 * (a % 3 - 1)
        canvas.arrow(
            _path(queue + _QUEUE, station - _RADIUS + port, offset), colour, 3 if busy[a] else 1
        )
        out = station + _RADIUS + port
        for k, chance in (route for route in activity.routes if not np.isnan(queues[route[0]])):
            canvas.arrow(path := _path(out, queues[k] - _QUEUE, offset), colour)
            if chance < 1:
                middle = path[len(path) // 2 - 1 :][:2].mean()
                canvas.text(middle.real, middle.imag - 8, f"{chance:.2g}", "mm", colour)
        if activity.exit_chance:
            canvas.arrow([out, out + 26 + 1.2 * port], colour)
    waiting, at_work = present - network.by_class(busy), network.by_station(busy)
    for k in np.flatnonzero(~np.isnan(queues)).tolist():
        c, colour = network.classes[k], CLASS_COLOURS[k % len(CLASS_COLOURS)]
        x, y = queues[k].real, queues[k].imag
        if c.mean_arrival_rate:
            canvas.arrow([queues[k] - _QUEUE - 34, queues[k] - _QUEUE], colour)
        canvas.box(x - _QUEUE, x + _QUEUE, y, 9, colour)
        canvas.box(x - _QUEUE, x + _QUEUE - 1, y, 8, "white")
        for slot in range(min(waiting[k], _DOTS)):
            canvas.dot(x + _QUEUE - 8 - 12 * slot, y, 5, colour)
        room = f"/{c.capacity:,}" if c.capacity else ""
        canvas.text(x, y - 18, f"{network.class_names[k][:14]}: {present[k]:,}{room}", "mm")
    for s in np.flatnonzero(~np.isnan(stations)):
        x, y = stations[s].real, stations[s].imag
        canvas.dot(x, y, _RADIUS, "black")
        canvas.dot(x, y, _RADIUS - 1.5, "#DDDDDD" if at_work[s] else "white")
        canvas.text(x, y, f"{at_work[s]}/{servers[s]}", "mm")
        canvas.text(x, y + _RADIUS + 9, network.station_names[s][:14], "mm", GREY)
