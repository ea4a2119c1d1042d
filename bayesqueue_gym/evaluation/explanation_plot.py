"""A policy's choices beside the optimum's or another policy's, over the states that they met."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from bayesqueue_gym.model.parts import parts_of
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.plots.policy import draw_regions
from bayesqueue_gym.plots.presenting import Names
from bayesqueue_gym.plots.style import panels, shown, styled
from bayesqueue_gym.solvers.optimum.belief_grid import is_learned
from bayesqueue_gym.support.arrays import Array

if TYPE_CHECKING:
    from bayesqueue_gym.evaluation.explanation import Explanation

_MOST_VIEWS = 3
_LONGEST = 15
"""Queues of this length or more share the last cell of their axis."""
_FARTHEST_ODDS = 6.0
"""Log-odds are clipped to this distance from 0."""
_CELLS = 25
"""A belief's axis has this many cells, unless the beliefs lie on a small lattice."""
_NAME_LENGTH = 24
"""A name in a label is cut to this many characters."""
_WEIGHT_PER_OPTION = 1e6
"""Each further option multiplies a state's vote by this, so that the most options count first."""
_MOST_OPTIONS = 20
"""Options beyond this many add no weight, which keeps the votes finite."""
_TIE_BREAK = 1e-12
"""Of decisions whose departures cost the same, this favours the one with the most actions."""


class _Axis(NamedTuple):
    label: str
    centres: Any
    cells: Any
    """The cell of each state."""


def _axis(label: str, values: Any, centres: Any) -> _Axis:
    return _Axis(label, centres, np.searchsorted((centres[1:] + centres[:-1]) / 2, values))


def _views(scenario: Scenario, rows: Array, decision: int) -> list[tuple[_Axis, _Axis]]:
    """Pairs of axes: a belief against each queue, or else the queues against each other."""
    network = scenario.network
    waiting = scenario.layout.waiting(rows)
    beliefs: list[_Axis] = []
    queues: list[_Axis] = []
    part = next(part for part in parts_of(scenario) if decision in part.decisions)
    for k in part.classes:
        most = int(min(max(waiting[:, k].max(initial=0), 1), _LONGEST))
        more = f" ({most}: or more)" if np.any(waiting[:, k] > most) else ""
        label = f"queue of {network.class_names[k][:_NAME_LENGTH]}{more}"
        queues.append(_axis(label, waiting[:, k], np.arange(most + 1)))
    for u in part.unknowns:
        family = network.unknowns[u].family
        belief = rows[:, scenario.layout.beliefs[u]]
        name = network.activities[network.unknowns[u].activity].name[:_NAME_LENGTH]
        if not is_learned(family) or scenario.leaders[u] != u:
            continue
        is_rate = network.unknowns[u].is_rate
        if family.two_valued:
            chi = np.clip(belief[:, 0].astype(float), 1e-9, 1 - 1e-9)
            odds = np.clip(np.log(chi / (1 - chi)), -_FARTHEST_ODDS, _FARTHEST_ODDS)
            met = np.unique(odds.round(2))  # Symmetric evidence keeps the belief on a lattice.
            fine = np.linspace(-_FARTHEST_ODDS, _FARTHEST_ODDS, _CELLS)
            verdict = "fast" if is_rate else "good"
            label = f"log-odds that {(family.shared_factor or name)[:_NAME_LENGTH]} is {verdict}"
            beliefs.append(_axis(label, odds, met if 2 < len(met) <= 2 * _CELLS else fine))
        else:
            label = f"chance of {'a success' if is_rate else 'a high reward'} from {name}"
            chance = belief[:, 0] / belief.sum(axis=1)  # The mean of a beta belief is α / (α + β).
            beliefs.append(_axis(label, chance, np.linspace(0, 1, _CELLS)))
    first, *others = beliefs + queues
    return [(first, other) for other in others[:_MOST_VIEWS] or queues]


def _by_cell(x: _Axis, y: _Axis, amounts: Any) -> Any:
    total = np.zeros((len(y.centres), len(x.centres)))
    np.add.at(total, (y.cells, x.cells), amounts)
    return total


@styled()
def plot_choices(found: "Explanation", names: Names) -> Figure:
    """Draw a row for each view. A cell holds many states, and shows the most frequent action.

    The states with the most options count first, so that a cell shows what a policy prefers. In a
    network, the figure shows the station or the stream whose departures cost most.
    """
    space = found.scenario.actions
    differ = space.by_decision(found.actions != found.optimal_actions)
    decision = int(np.argmax(found.regrets @ differ + _TIE_BREAK * space.sizes))
    # The two sides' states are joined, so that they share their axes.
    other = found.against or replace(found, actions=found.optimal_actions)
    states = np.concatenate([found.observations, other.observations])
    actions = space.by_decision(np.concatenate([found.actions, other.actions]))[:, decision]
    is_first = np.arange(len(states)) < len(found.observations)
    regrets = np.concatenate([found.regrets, 0 * other.regrets])
    options = np.add.reduceat(space.masks(states), space.firsts, axis=1, dtype=np.int64)[
        :, decision
    ]
    priority = _WEIGHT_PER_OPTION ** np.minimum(options, _MOST_OPTIONS)
    weights = np.concatenate([found.visits, other.visits]) * (options > 1) * priority
    views = _views(found.scenario, states, decision)
    labels = space.labels(decision, _NAME_LENGTH)
    figure, axes = panels(len(views), 3, 2.6)
    handles: dict[str, Any] = {}
    for (x, y), row in zip(views, axes.reshape(-1, 3), strict=True):
        policy_panel, optimum_panel, regret_panel = row
        lost = np.maximum(_by_cell(x, y, regrets), 0)
        lost /= max(lost.sum(), 1e-300)
        for panel, side in ((policy_panel, is_first), (optimum_panel, ~is_first)):
            votes = [_by_cell(x, y, weights * side * (actions == a)) for a in range(len(labels))]
            usual = np.ma.masked_where(sum(votes) == 0, np.argmax(votes, axis=0))
            drawn = draw_regions(panel, x.centres, y.centres, usual, labels)
            handles |= {handle.get_label(): handle for handle in drawn}
        sizes = 45 * lost / max(lost.max(), 1e-300)
        policy_panel.scatter(
            *np.meshgrid(x.centres, y.centres), sizes, "black", linewidths=0, alpha=0.7
        )
        scale = PowerNorm(0.5, 0, max(lost.max(), 0.01))
        shading = regret_panel.pcolormesh(x.centres, y.centres, lost, cmap="Greys", norm=scale)
        figure.colorbar(shading, ax=regret_panel, format=PercentFormatter(1, 0))
        regret_panel.yaxis.set_major_locator(optimum_panel.yaxis.get_major_locator())
        for panel in row:
            panel.set(xlabel=x.label, ylabel=y.label)
    if found.against:
        second = f"{shown(other.name, names, _NAME_LENGTH)}: regret {other.evaluation.regret:.4g}"
    else:
        optimum = names.get("optimum", "the optimum")
        second = f"{optimum}, in the same states: regret {found.optimum[0]:.4g}"
    titles = (
        f"{shown(found.name, names, _NAME_LENGTH)}: regret {found.evaluation.regret:.4g}",
        second,
        "where the first loses to the optimum",
    )
    for panel, title in zip(axes, titles, strict=False):
        panel.set_title(title)
    dot = Line2D([], [], color="black", marker="o", linestyle="", label="regret, by area")
    figure.legend(handles=[*handles.values(), dot], loc="outside lower center", ncols=5)
    return figure
