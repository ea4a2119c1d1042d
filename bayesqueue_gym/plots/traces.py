"""Regret and beliefs against time."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayesqueue_gym.plots.presenting import Names
from bayesqueue_gym.plots.style import grid_of_panels, policy_style, shown, styled

Row = Mapping[str, Any]
_MOST_PANELS = 6
_DASHES: dict[str | None, Any] = {None: "-", "above": "-", "below": "--"}
_BANDS = (
    "The first panel's band is the 95% interval of the mean. "
    "A belief's band holds the middle 80% of the episodes."
)


@styled()
def plot_traces(rows: Sequence[Row], title: str, names: Names) -> Figure:
    """Plot a panel for each ``quantity`` in the rows of a ``Trace``."""
    quantities = [*dict.fromkeys(row["quantity"] for row in rows)][:_MOST_PANELS]
    figure, axes = grid_of_panels(len(quantities), height=2.7, width=3.6)
    lines: dict[tuple[str, str, str | None], list[Row]] = {}
    for row in rows:
        lines.setdefault((row["quantity"], row["policy"], row["truth"]), []).append(row)
    handles = {}
    for (quantity, policy, truth), points in lines.items():
        if quantity in quantities:
            panel = axes[quantities.index(quantity)]
            time, mean, low, high = (
                [p[k] for p in points] for k in ("time", "mean", "low", "high")
            )
            colour = policy_style(policy)["color"]
            panel.plot(time, mean, color=colour, linestyle=_DASHES[truth])
            panel.fill_between(time, low, high, color=colour, alpha=0.12, linewidth=0)
            handles[shown(policy, names)] = Line2D([], [], color=colour)
    for panel, quantity in zip(axes, quantities, strict=True):
        panel.set(xlabel="time", title=shown(quantity, {}))
        panel.grid(True)
    for truth in dict.fromkeys(row["truth"] for row in rows if row["truth"]):
        label = f"truth {truth} the prior's mean"
        handles[label] = Line2D([], [], color="black", linestyle=_DASHES[truth])
    figure.legend(handles.values(), handles, loc="outside right center", title=title)
    figure.supxlabel(_BANDS if len(quantities) > 1 else "A band is the 95% interval.", fontsize=7)
    return figure
