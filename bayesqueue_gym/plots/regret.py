"""Regrets with their intervals, one panel for each scenario."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from bayesqueue_gym.plots.style import COLUMN, log_ticks, panels, policy_style, styled
from bayesqueue_gym.support.tables import shortfall

Row = Mapping[str, Any]
MOST_PANELS = 24
_LONGEST_LABEL = 80
_LOG_SCALE_RATIO = 5
"""The axis is logarithmic where the positive regrets differ by more than this factor."""


@styled()
def plot_regrets(rows: Sequence[Row], columns: int = 3, bars: str = "95% interval") -> Figure:
    """Rows have ``scenario``, ``policy``, ``regret``, its interval and the optimum's bounds."""
    names = [*dict.fromkeys(row["scenario"] for row in rows)][:MOST_PANELS]
    groups = [sorted((r for r in rows if r["scenario"] == n), key=shortfall) for n in names]
    columns = min(columns, len(groups))
    longest = min(max(len(row["policy"]) for row in rows), _LONGEST_LABEL)
    height = 0.85 + 0.17 * max(map(len, groups))
    width = COLUMN + 0.06 * max(longest - 18, 0)
    figure, axes = panels(math.ceil(len(groups) / columns), columns, height, width)
    for panel, group in zip(axes, groups, strict=False):
        _draw(panel, group, bars)
    for unused in axes[len(groups) :]:
        unused.remove()
    return figure


def _draw(panel: Any, rows: Sequence[Row], bars: str) -> None:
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
        label += "; dashed: optimum" if lower else "; dashed: bound"
    if logarithmic:
        panel.set_xscale("log")
        log_ticks(panel.xaxis)
    panel.set_yticks(range(len(rows)), [row["policy"][:_LONGEST_LABEL] for row in rows])
    panel.set(ylim=(len(rows) - 0.4, -0.6), title=textwrap.fill(rows[0]["scenario"], 36))
    panel.set_xlabel(label, fontsize=7)
    panel.grid(True)
