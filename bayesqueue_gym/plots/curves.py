"""Learning curves, with the baselines and the optimum as lines."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from bayesqueue_gym.plots.presenting import Names
from bayesqueue_gym.plots.style import grid_of_panels, log_ticks, policy_style, shown, styled
from bayesqueue_gym.support.intervals import margin_of

Rows = Sequence[Mapping[str, Any]]
"""A row is a checkpoint of a training run, or one policy's results in a comparison."""
_MOST_LINES = 4
"""Only this many of the best baselines are drawn."""
_LOG_SCALE_RATIO = 3
"""Regrets get a logarithmic axis if the highest is more than this many times the lowest."""


@styled()
def plot_curves(curves: Mapping[str, Rows], rows: Rows, names: Names) -> Figure:
    """Plot one scenario. ``curves`` has each run's checkpoints, and ``rows`` has a comparison."""
    by_seed = {name: [curve] for name, curve in curves.items()}
    return plot_sweep_curves({rows[0]["scenario"]: by_seed}, rows, names)


@styled()
def plot_sweep_curves(
    curves: Mapping[str, Mapping[str, Sequence[Rows]]], rows: Rows, names: Names
) -> Figure:
    """Plot a panel for each scenario. A learner has a curve for each seed."""
    figure, axes = grid_of_panels(len(curves), height=2.9, width=5.2)
    for panel, (scenario, learners) in zip(axes, curves.items(), strict=False):
        _draw(panel, learners, [row for row in rows if row["scenario"] == scenario], names)
        panel.set_title(shown(scenario, names))
    seed_counts = {len(seeds) for learners in curves.values() for seeds in learners.values()}
    figure.supxlabel(bands_of(seed_counts), fontsize=7)
    return figure


@styled()
def plot_scores(agent: str, curves: Mapping[str, Sequence[Rows]], names: Names) -> Figure:
    """Plot an agent's score in the benchmark, with a panel for each task."""
    figure, axes = grid_of_panels(len(curves), height=2.0, width=2.8)
    for panel, (task, seeds) in zip(axes, curves.items(), strict=False):
        draw_curve(panel, seeds, "score", **policy_style(agent))
        panel.axhline(1, color="black", linewidth=0.9, linestyle="--", zorder=1)
        panel.set(title=shown(task, names), ylim=(0, 1.05))
    figure.suptitle(f"{shown(agent, names)}, with the optimum dashed", fontsize=8.5)
    figure.supxlabel(bands_of({len(seeds) for seeds in curves.values()}), fontsize=7)
    return figure


def bands_of(seed_counts: set[int]) -> str:
    """Say what ``draw_curve`` draws for learners with these numbers of seeds."""
    sentences = []
    if max(seed_counts) > 1:
        sentences.append("A line is the median seed, in a band from the worst seed to the best.")
    if 1 in seed_counts:
        sentences.append("A single seed's band is its 95% interval.")
    return "\n".join(sentences)


def draw_curve(panel: Any, seeds: Sequence[Rows], metric: str, **style: Any) -> None:
    """Draw the median over seeds of each checkpoint's ``metric``, in the band of ``bands_of``."""
    steps = [point["steps"] for point in max(seeds, key=len)]
    # Seeds may save at different steps, so they are aligned.
    aligned: list[Any] = []
    for curve in seeds:
        saved_at = [point["steps"] for point in curve]
        figures = [point[metric] for point in curve]
        aligned.append(figures if saved_at == steps else np.interp(steps, saved_at, figures))
    heights = np.array(aligned)
    band = heights.min(axis=0), heights.max(axis=0)
    if len(seeds) == 1:
        half = np.array([margin_of(point, metric) for point in seeds[0]])
        band = heights[0] - half, heights[0] + half
    panel.plot(steps, np.median(heights, axis=0), markersize=3, **style)
    panel.fill_between(steps, *band, color=style["color"], alpha=0.15, linewidth=0)
    panel.xaxis.set_major_locator(MaxNLocator(4))
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    panel.set(xlabel="training steps", ylabel=metric)


def _draw(panel: Any, curves: Mapping[str, Sequence[Rows]], rows: Rows, names: Names) -> None:
    metric = "value" if rows[0]["regret"] is None else "regret"
    dashes = itertools.cycle(["-", "--", "-.", ":"])
    for name, seeds in curves.items():
        label = shown(name, names)
        last = seeds[0][-1]
        if last["horizon"]:
            label += f",\nfirst {last['horizon']:,} steps only"
        elif rows[0]["optimum_lower"] and not last.get("sharpened"):
            label += ",\nnot sharpened"
        draw_curve(panel, seeds, metric, label=label, linestyle=next(dashes), **policy_style(name))

    others = [row for row in rows if row["policy"] not in (*curves, "optimum", "clairvoyant")]
    others.sort(key=lambda row: row[metric], reverse=metric == "value")
    for row in others[:_MOST_LINES]:
        colour = policy_style(row["policy"])["color"]
        label = shown(row["policy"], names)
        panel.axhline(row[metric], color=colour, linewidth=0.9, label=label, zorder=1)
    optimum = rows[0]["optimum_lower"]
    bound = rows[0]["value_upper_bound" if metric == "value" else "regret_lower_bound"]
    if optimum is not None or bound:
        level, label = (bound, "bound") if optimum is None else (optimum, "optimum")
        panel.axhline(level, color="black", linewidth=0.9, linestyle="--", label=label, zorder=1)
    low, high = panel.dataLim.intervaly
    if metric == "regret" and 0 < _LOG_SCALE_RATIO * low < high:
        panel.set_yscale("log")
        log_ticks(panel.yaxis)
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5))
