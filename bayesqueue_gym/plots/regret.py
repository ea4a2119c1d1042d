"""Regrets with their intervals, one panel for each scenario."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from bayesqueue_gym.plots.presenting import Names
from bayesqueue_gym.plots.style import (
    COLUMN,
    grid_of_panels,
    log_ticks,
    policy_style,
    shown,
    styled,
)
from bayesqueue_gym.support.tables import shortfall

Row = Mapping[str, Any]
_LONGEST_LABEL = 80
_TITLE_WIDTH = 30
_LOG_SCALE_RATIO = 5
"""The axis is logarithmic where the positive regrets differ by more than this factor."""


@styled()
def plot_regrets(rows: Sequence[Row], names: Names, bars: str = "95% interval") -> Figure:
    """Rows have ``scenario``, ``policy``, ``regret``, its interval and the optimum's bounds."""
    scenarios = [*dict.fromkeys(row["scenario"] for row in rows)]
    groups = [sorted((r for r in rows if r["scenario"] == s), key=shortfall) for s in scenarios]
    longest = max(len(shown(row["policy"], names, _LONGEST_LABEL)) for row in rows)
    height = 1.0 + 0.17 * max(map(len, groups))
    width = COLUMN + 0.06 * max(longest - 18, 0)
    figure, axes = grid_of_panels(len(groups), height, width)
    for panel, group in zip(axes, groups, strict=False):
        _draw(panel, group, bars, names)
    return figure


def _draw(panel: Any, rows: Sequence[Row], bars: str, names: Names) -> None:
    label = f"regret, {bars}"
    bound = rows[0].get("regret_lower_bound")
    if rows[0]["regret"] is None:  # Where there is no regret, the value is drawn in its place.
        label = f"value, {bars}"
        bound = rows[0]["value_upper_bound"]
        rows = [
            {**r, **{f"regret{e}": r[f"value{e}"] for e in ("", "_low", "_high")}} for r in rows
        ]
    positive = [row["regret"] for row in rows if row["regret"] > 0]
    logarithmic = bool(positive) and max(positive) > _LOG_SCALE_RATIO * min(positive)
    floor = min(positive) / 2 if logarithmic else -math.inf
    for place, row in enumerate(rows):
        style = policy_style(row["policy"])
        regret = max(row["regret"], floor)
        spread = [
            [regret - max(row["regret_low"], floor)],
            [max(row["regret_high"], floor) - regret],
        ]
        # A regret too low for the logarithmic axis is drawn at the floor, with a hollow marker.
        hollow = {"markerfacecolor": "white"} if row["regret"] < floor else {}
        panel.errorbar(regret, place, xerr=spread, capsize=2, markersize=5, **style, **hollow)
        panel.annotate(
            format(row["regret"], ",.0f" if row["regret"] >= 100 else "#.3g"),
            (1, place),
            xycoords=("axes fraction", "data"),
            xytext=(3, 0),
            textcoords="offset points",
            va="center",
            fontsize=7,
        )
    lower = rows[0]["optimum_lower"]
    if lower or bound:
        panel.axvline(lower or bound, color="black", linewidth=0.7, linestyle="--", zorder=0)
        label += "\ndashed: the optimum's lower bound" if lower else "\ndashed: a bound"
    if logarithmic:
        panel.set_xscale("log")
        log_ticks(panel.xaxis)
    labels = [shown(row["policy"], names, _LONGEST_LABEL) for row in rows]
    title = textwrap.fill(shown(rows[0]["scenario"], names, _LONGEST_LABEL), _TITLE_WIDTH)
    panel.set_yticks(range(len(rows)), labels)
    panel.set(ylim=(len(rows) - 0.4, -0.6), title=title)
    panel.set_xlabel(label, fontsize=7)
    panel.grid(True)
