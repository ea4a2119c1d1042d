"""Each policy's regret as a line over a value that a sweep varies."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from bayesqueue_gym.plots.presenting import Names
from bayesqueue_gym.plots.style import grid_of_panels, log_ticks, policy_style, shown, styled

Row = Mapping[str, Any]
_LOG_SCALE_RATIO = 30
"""An axis is logarithmic where its positive values differ by more than this factor."""


@styled()
def plot_lines(rows: Sequence[Row], key: str, names: Names) -> Figure:
    """Plot a panel for each scenario. A row's ``x`` is its value of the key, or None."""
    scenarios = [*dict.fromkeys(row["scenario"] for row in rows if row["x"] is not None)]
    figure, axes = grid_of_panels(len(scenarios), height=2.7, width=5.0)
    for panel, scenario in zip(axes, scenarios, strict=False):
        _draw(panel, [row for row in rows if row["scenario"] == scenario], names)
        panel.set(xlabel=key, title=shown(scenario, names))
    figure.supxlabel("A band is the 95% interval of the mean over seeds and episodes.", fontsize=7)
    return figure


def _draw(panel: Any, rows: Sequence[Row], names: Names) -> None:
    metric = "value" if any(row["regret"] is None for row in rows) else "regret"
    values = [row["x"] for row in rows if row["x"] is not None]
    is_numeric = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in values)
    words = [*dict.fromkeys(map(str, values))]

    def place(row: Row) -> float:
        return float(row["x"] if is_numeric else words.index(str(row["x"])))

    dashes = itertools.cycle(["-", "--", "-.", ":"])
    for policy in dict.fromkeys(row["policy"] for row in rows):
        points = [row for row in rows if row["policy"] == policy]
        style = policy_style(policy) | {"label": shown(policy, names)}
        if points[0]["x"] is None:  # The key does not bear on this policy.
            panel.axhline(points[0][metric], linewidth=0.9, **style | {"marker": ""})
            continue
        points = sorted((row for row in points if row["x"] is not None), key=place)
        xs = list(map(place, points))
        mean, low, high = ([row[metric + end] for row in points] for end in ("", "_low", "_high"))
        panel.plot(xs, mean, linestyle=next(dashes), **style)
        panel.fill_between(xs, low, high, color=style["color"], alpha=0.15, linewidth=0)
    if not is_numeric:
        panel.set_xticks(range(len(words)), words, rotation=90 if len("".join(words)) > 30 else 0)
    elif _spans_decades(values):
        panel.set_xscale("log")
        log_ticks(panel.xaxis)
    if metric == "regret" and _spans_decades([row["regret"] for row in rows]):
        panel.set_yscale("log")
        log_ticks(panel.yaxis)
    panel.set_ylabel(metric)
    panel.grid(True)
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _spans_decades(values: Sequence[float]) -> bool:
    return 0 < _LOG_SCALE_RATIO * min(values) < max(values) < math.inf
