"""Estimates as dots with their intervals, one row for each."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from bayesqueue_gym.plots.presenting import Names
from bayesqueue_gym.plots.style import COLUMN, panels, policy_style, shown, styled
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.palette import BLUE

MOST_ROWS = 40
_LONGEST_LABEL = 48
_BINS = 40


class Dot(NamedTuple):
    name: str
    estimate: float
    low: float
    high: float


@styled()
def plot_dots(title: str, columns: Mapping[str, Sequence[Dot]], names: Names) -> Figure:
    """Plot a panel for each of ``columns``, whose key labels its axis. All have the same rows."""
    rows = [dot.name for dot in next(iter(columns.values()))[:MOST_ROWS]]
    labels = [shown(name, names, _LONGEST_LABEL) for name in rows]
    width = 0.75 * COLUMN + 0.065 * max(map(len, labels)) / len(columns)
    figure, axes = panels(1, len(columns), 1.0 + 0.19 * len(rows), width)
    for panel, (label, dots) in zip(axes, columns.items(), strict=True):
        for place, dot in enumerate(dots[:MOST_ROWS]):
            if math.isfinite(dot.estimate):
                spread = [[max(dot.estimate - dot.low, 0)], [max(dot.high - dot.estimate, 0)]]
                panel.errorbar(
                    dot.estimate, place, xerr=spread, capsize=2, **policy_style(dot.name)
                )
        panel.set_yticks(range(len(rows)), labels if panel is axes[0] else [""] * len(rows))
        panel.set(ylim=(len(rows) - 0.4, -0.6), xlabel=label)
        panel.grid(True)
    figure.suptitle(title, fontsize=8.5)
    return figure


@styled()
def plot_episodes(title: str, figure_name: str, samples: Array, interval: Any) -> Figure:
    """Plot how a figure is spread over the episodes, with the interval of its mean."""
    figure, (panel,) = panels(1, 1, width=1.3 * COLUMN)
    edges = np.histogram_bin_edges(samples.astype(np.float32).astype(float), _BINS)
    panel.hist(samples.clip(edges[0], edges[-1]), edges, log=True, color=BLUE, alpha=0.6)
    panel.axvspan(*interval, color="black", alpha=0.25, label="95% interval of the mean")
    panel.axvline(samples.mean(), color="black", linewidth=0.8, label="mean")
    panel.yaxis.set_major_formatter("{x:,.0f}")
    panel.yaxis.set_minor_formatter("")
    panel.set(xlabel=f"{figure_name} of an episode", ylabel="episodes", title=title)
    figure.legend(loc="outside lower center", ncols=2)
    return figure
