"""Drawing the figures of the paper that ``docs/paper.md`` reproduces.

Each public function draws the *rows* that its namesake in ``experiments.studies`` measures. A row
is one point, as a mapping from column names to values. Some columns have a fixed meaning:

- ``panel`` is the letter of the paper's panel that the point belongs to.
- ``truth`` says whether the classes' hidden qualities were fixed, or averaged over the prior.
- ``regret`` is how far a policy falls short of a scheduler who is told those qualities.
- A name that ends in ``_se`` is the standard error of the column without that ending.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from bayesqueue_gym.plots.policy import draw_curves, draw_regions
from bayesqueue_gym.plots.style import log_ticks, panels, policy_style, styled
from bayesqueue_gym.support.intervals import Z_95
from bayesqueue_gym.support.palette import BLUE, ORANGE

Rows = Sequence[Mapping[str, Any]]
INDEX = "Whittle index (reward rate)"

_BAND_DEPTH = 3
"""A regret's band stops at the regret over this, since a logarithmic axis cannot reach zero."""
_LEAD_CONTRAST = 3
"""A lead's shade is tanh(_LEAD_CONTRAST · √|lead|), so that small leads get some colour too."""
_SHADE_LIMIT = 1.3
"""The colour scale ends here. Shades reach only 1, so no cell gets the darkest colour."""


def _where(rows: Rows, **wanted: Any) -> Rows:
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def _distinct(rows: Rows, key: str) -> list[Any]:
    return [*dict.fromkeys(row[key] for row in rows)]


@styled()
def figure_1(rows: Rows) -> Figure:
    """The class that the optimal policy serves, and the curve where Whittle's policy switches."""
    figure, (panel,) = panels(1, 1, height=2.8)
    beliefs = _distinct(rows, "belief_2")
    queues = _distinct(rows, "queue_2")
    optimum, whittle = (
        np.reshape([row[key] for row in rows], (len(queues), len(beliefs)))
        for key in ("optimum_serves", "whittle_serves")
    )
    handles = draw_regions(
        panel, beliefs, queues, optimum, ["idle", "serve class 1", "serve class 2"]
    )
    first_serving_class_2 = (whittle == 2).argmax(axis=1)
    switch = np.array(beliefs)[first_serving_class_2]
    handles += panel.plot(
        switch, queues, label="Whittle switches", markersize=2, **policy_style("whittle")
    )
    panel.set(
        xlabel="belief χ that class 2 is good",
        ylabel="queue of class 2",
        title="The optimal policy",
    )
    figure.legend(
        handles=handles, loc="outside lower center", ncols=3, columnspacing=1, handlelength=1.2
    )
    return figure


@styled()
def figure_2(rows: Rows) -> Figure:
    """The Whittle index against the belief, and against the length of the queue."""
    figure, (left, right) = panels(1, 2)
    draw_curves(left, _where(rows, panel="a"), "belief", "q = {queue}")
    left.set(xlabel="belief χ", ylabel=INDEX, title="(a) Against the belief")
    draw_curves(right, _where(rows, panel="b"), "queue", "χ = {belief}")
    right.set(xlabel="queue q", ylabel=INDEX, title="(b) Against the queue")
    return figure


@styled()
def figure_3(rows: Rows) -> Figure:
    """The Whittle index against the arrival rate, and against the service rate."""
    figure, axes = panels(1, 2)
    for panel, letter, key in zip(axes, "ab", ("arrival_rate", "service_rate"), strict=True):
        draw_curves(panel, _where(rows, panel=letter), key, "q = {queue}, χ = {belief}")
        name = key.replace("_", " ")
        panel.set(xlabel=name, ylabel=INDEX, title=f"({letter}) Against the {name}")
    return figure


def _draw_policies(panel: Any, rows: Rows, x: str, y: str) -> None:
    """Draw a line and a 95% band for each policy. Regret gets a logarithmic axis."""
    for name in _distinct(rows, "policy"):
        policy_rows = _where(rows, policy=name)
        style = policy_style(name)
        xs = np.array([row[x] for row in policy_rows])
        ys = np.array([row[y] for row in policy_rows])
        errors = np.array([row[f"{y}_se"] for row in policy_rows])
        # A logarithmic axis cannot show a regret that is never positive, like the clairvoyant's.
        if y != "regret" or ys.max() > 0:
            panel.plot(xs, ys, label=name, markersize=7 if name == "optimum" else 3.5, **style)
            floor = ys / _BAND_DEPTH if y == "regret" else -np.inf
            low = np.maximum(ys - Z_95 * errors, floor)
            high = ys + Z_95 * errors
            panel.fill_between(xs, low, high, color=style["color"], alpha=0.2, lw=0)
    if y == "regret":
        panel.set_yscale("log")
        log_ticks(panel.yaxis)
    panel.locator_params(axis="x", nbins=5)
    panel.grid(True)


def _share_legend(figure: Figure) -> Figure:
    """Put the first panel's legend under the whole figure."""
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=6,
        columnspacing=1,
    )
    return figure


@styled()
def figure_4(rows: Rows) -> Figure:
    """The reward over time, the spread of its total, and the regret, with a column per truth."""
    figure, axes = panels(3, 2, height=2.2)
    for column, truth in enumerate(_distinct(rows, "truth")):
        reward, boxes, regret = axes[column::2]
        over_time = _where(rows, truth=truth, panel="a")
        _draw_policies(reward, over_time, "time", "reward")
        reward.set(xlabel="time", ylabel="discounted reward so far", title=f"(a) {truth}")
        totals = _where(rows, truth=truth, panel="b")
        # This maps matplotlib's name for each part of a box to the column with its percentile.
        parts = {"whislo": "p05", "q1": "p25", "med": "p50", "q3": "p75", "whishi": "p95"}
        drawn = boxes.bxp(
            [{part: row[key] for part, key in parts.items()} for row in totals],
            showfliers=False,
            patch_artist=True,
            medianprops={"color": "white"},
        )
        for box, row in zip(drawn["boxes"], totals, strict=True):
            box.set(facecolor=policy_style(row["policy"])["color"], linewidth=0)
        boxes.set_xticklabels(
            [row["policy"] for row in totals], rotation=20, ha="right", fontsize=7
        )
        boxes.set(ylabel="total reward, 5th to 95th centile", title=f"(b) {truth}")
        _draw_policies(regret, over_time, "time", "regret")
        regret.set(xlabel="time", ylabel="regret so far", title=f"(a) {truth}, as regret")
    return _share_legend(figure)


def _stacked(parts: Sequence[tuple[str, Rows, str, str]], y: str, label: str) -> Figure:
    """Plot the quantity ``y`` above the regret for each part, with a column for each truth.

    A part is its title, its rows, the key of its x values, and their label.
    """
    figure, axes = panels(2 * len(parts), 2, height=1.9)
    axes = axes.reshape(len(parts), 2, 2)  # The indices are the part, the line and the column.
    for number, (title, rows, x, x_label) in enumerate(parts):
        for column, truth in enumerate(_distinct(rows, "truth")):
            lines = ((y, label, ""), ("regret", "regret", ", as regret"))
            for line, (key, y_label, suffix) in enumerate(lines):
                panel = axes[number, line, column]
                _draw_policies(panel, _where(rows, truth=truth), x, key)
                panel.set(xlabel=x_label, ylabel=y_label, title=f"{title} {truth}{suffix}")
    return _share_legend(figure)


@styled()
def figure_5(rows: Rows) -> Figure:
    """Each policy's gain over giving priority to class 2, against the discount rate and load."""
    parts = [
        ("(a)", _where(rows, panel="a"), "discount_rate", "discount rate γ"),
        ("(b)", _where(rows, panel="b"), "load", "load ρ"),
    ]
    return _stacked(parts, "improvement", "gain over priority to 2")


@styled()
def figure_6(rows: Rows) -> Figure:
    """Each policy's value against the service rate of class 1, at each discount rate."""
    parts = [
        (
            f"γ = {rate},",
            _where(rows, discount_rate=rate),
            "service_rate_1",
            "service rate of class 1",
        )
        for rate in _distinct(rows, "discount_rate")
    ]
    return _stacked(parts, "value", "total discounted reward")


@styled()
def priors(rows: Rows) -> Figure:
    """Whittle's lead in regret over Thompson sampling, on a grid of the two classes' priors."""
    figure, (panel,) = panels(1, 1, height=3.3)
    values = _distinct(rows, "prior_1")
    lead = np.reshape([row["whittle_lead"] for row in rows], (len(values), len(values)))
    colours = LinearSegmentedColormap.from_list("lead", [ORANGE, "white", BLUE])
    panel.imshow(
        np.sign(lead) * np.tanh(_LEAD_CONTRAST * np.abs(lead) ** 0.5),
        cmap=colours,
        vmin=-_SHADE_LIMIT,
        vmax=_SHADE_LIMIT,
        origin="lower",
    )
    for row in rows:
        text = f"{row['whittle_lead']:+.3f}\n±{Z_95 * row['whittle_lead_se']:.3f}"
        place = values.index(row["prior_2"]), values.index(row["prior_1"])
        panel.text(*place, text, ha="center", va="center", fontsize=6)
    panel.set_xticks(range(len(values)), values)
    panel.set_yticks(range(len(values)), values)
    panel.set(
        xlabel="prior that class 2 is good (it is bad)", ylabel="prior that class 1 is good (it is)"
    )
    panel.set_title("Thompson's regret minus Whittle's\nblue: Whittle wins; orange: Thompson wins")
    return figure
