"""Pictures of an index, and of which class a policy serves."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from bayesqueue_gym.plots.style import log_ticks, panels, styled
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.palette import CLASS_COLOURS, GREY

Rows = Sequence[Mapping[str, Any]]
MOST_PANELS = 12
_LONGEST_TITLE = 40


def draw_curves(panel: Any, rows: Rows, x: str, label: str) -> None:
    """Draw the index against ``x``, with one curve for each value of the ``label`` template."""
    curves: dict[str, list[tuple[float, float]]] = {}
    for row in rows:
        curves.setdefault(label.format(**row), []).append((row[x], row["index"]))
    dashes = itertools.cycle(["-", "--", "-.", ":"])
    for (name, points), colour in zip(curves.items(), itertools.cycle(CLASS_COLOURS)):
        panel.plot(*zip(*points, strict=True), label=name, color=colour, linestyle=next(dashes))
    panel.legend()
    panel.grid(True)


def draw_regions(panel: Any, xs: Any, ys: Any, actions: Array, labels: Sequence[str]) -> list[Any]:
    """Colour each cell by its choice, and return the legend's handles. The choice 0 is grey."""
    count = len(labels) - 1
    colours = [to_rgba(GREY, 0.25)]
    colours += [to_rgba(CLASS_COLOURS[k % len(CLASS_COLOURS)], 0.55) for k in range(count)]
    panel.pcolormesh(xs, ys, actions, cmap=ListedColormap(colours), vmin=-0.5, vmax=count + 0.5)
    for axis, values in ((panel.xaxis, xs), (panel.yaxis, ys)):
        axis.set_major_locator(MaxNLocator(6, integer=max(values) > 2, steps=[1, 2, 5, 10]))
    shown = np.unique(np.ma.compressed(actions))
    return [Patch(facecolor=colours[k], label=labels[k]) for k in shown]


@styled()
def plot_index(rows: Rows) -> Figure:
    """Plot one panel for each class: its index against the queue, at several beliefs."""
    names = [*dict.fromkeys(row["name"] for row in rows)][:MOST_PANELS]
    columns = min(len(names), 3)
    figure, axes = panels(math.ceil(len(names) / columns), columns)
    for panel, name in zip(axes, names, strict=False):
        draw_curves(panel, [row for row in rows if row["name"] == name], "queue", "{belief}")
        panel.set(
            xscale="log",
            xlabel="queue",
            ylabel="Whittle index (reward rate)",
            title=name[:_LONGEST_TITLE],
        )
        log_ticks(panel.xaxis)
    for unused in axes[len(names) :]:
        unused.remove()
    return figure


@styled()
def plot_policy(slices: Sequence[Mapping[str, Any]], labels: Sequence[str]) -> Figure:
    """Plot one panel for each slice of the state space, coloured by the choice."""
    figure, axes = panels(1, len(slices), 2.9)
    handles = {}
    for panel, part in zip(axes, slices, strict=True):
        for handle in draw_regions(panel, part["xs"], part["ys"], part["actions"], labels):
            handles[handle.get_label()] = handle
        panel.set(xlabel=part["x"], ylabel=part["y"], title=part["title"])
    figure.legend(handles=list(handles.values()), loc="outside lower center", ncols=3)
    return figure
