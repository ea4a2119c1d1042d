"""Learning curves, with the baselines and the optimum as lines."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from bayesqueue_gym.plots.style import log_ticks, panels, policy_style, styled
from bayesqueue_gym.support.intervals import Z_95

Rows = Sequence[Mapping[str, Any]]
"""A row is a checkpoint of a training run, or one policy's results in a comparison."""
_MOST_LINES = 4
"""Only this many of the best baselines are drawn."""
_LONGEST_LABEL = 32
_LONGEST_TITLE = 40
_MOST_COLUMNS = 3
_LOG_SCALE_RATIO = 3
"""Regrets get a logarithmic axis if the highest is more than this many times the lowest."""


@styled()
def plot_curves(curves: Mapping[str, Rows], rows: Rows) -> Figure:
    """Plot one scenario. ``curves`` has each run's checkpoints, and ``rows`` has a comparison."""
    figure, (panel,) = panels(1, 1, height=3.0, width=5.2)
    draw_curves(panel, {name: [curve] for name, curve in curves.items()}, rows)
    return figure


@styled()
def plot_sweep_curves(curves: Mapping[str, Mapping[str, Sequence[Rows]]], rows: Rows) -> Figure:
    """Plot a panel for each scenario. A learner has a curve for each seed."""
    columns = min(len(curves), _MOST_COLUMNS)
    figure, axes = panels(math.ceil(len(curves) / columns), columns, height=2.7, width=4.6)
    for panel, (scenario, learners) in zip(axes, curves.items(), strict=False):
        draw_curves(panel, learners, [row for row in rows if row["scenario"] == scenario])
    for unused in axes[len(curves) :]:
        unused.remove()
    return figure


def draw_curves(panel: Any, curves: Mapping[str, Sequence[Rows]], rows: Rows) -> None:
    """Draw each learner's median over seeds, in a band from the best seed to the worst.

    With a single seed, the band is its 95% interval.
    """
    metric = "value" if rows[0]["regret"] is None else "regret"
    dashes = itertools.cycle(["-", "--", "-.", ":"])
    for name, seeds in curves.items():
        steps = [point["steps"] for point in seeds[0]]
        # Seeds may save at slightly different steps, so each is interpolated at the first one's.
        aligned: list[Any] = []
        for curve in seeds:
            saved_at = [point["steps"] for point in curve]
            aligned.append(np.interp(steps, saved_at, [point[metric] for point in curve]))
        heights = np.array(aligned)
        band = heights.min(axis=0), heights.max(axis=0)
        if len(seeds) == 1:
            half = Z_95 * np.array([point[f"{metric}_se"] for point in seeds[0]])
            band = heights[0] - half, heights[0] + half
        style = policy_style(name) | {"linestyle": next(dashes), "markersize": 3}
        cut = seeds[0][-1]["horizon"]
        label = name[:_LONGEST_LABEL]
        if cut:
            label += f", first {cut:,} steps only"
        panel.plot(steps, np.median(heights, axis=0), label=label, **style)
        panel.fill_between(steps, *band, color=style["color"], alpha=0.15, linewidth=0)

    others = [row for row in rows if row["policy"] not in (*curves, "optimum", "clairvoyant")]
    others.sort(key=lambda row: row[metric], reverse=metric == "value")
    for row in others[:_MOST_LINES]:
        colour = policy_style(row["policy"])["color"]
        panel.axhline(
            row[metric], color=colour, linewidth=0.9, label=row["policy"][:_LONGEST_LABEL], zorder=1
        )
    bound = rows[0]["value_upper_bound" if metric == "value" else "regret_lower_bound"]
    best = rows[0]["optimum_lower"] or bound
    if best:
        label = "optimum" if rows[0]["optimum_lower"] else "bound"
        panel.axhline(best, color="black", linewidth=0.9, linestyle="--", label=label, zorder=1)
    low, high = panel.dataLim.intervaly
    if metric == "regret" and 0 < _LOG_SCALE_RATIO * low < high:
        panel.set_yscale("log")
        log_ticks(panel.yaxis)
    panel.xaxis.set_major_locator(MaxNLocator(4))
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    panel.set(xlabel="training steps", ylabel=metric, title=rows[0]["scenario"][:_LONGEST_TITLE])
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5))
