"""A policy's choices beside the optimum's, over the states that the policy met."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from bayesqueue_gym.model.parts import parts_of
from bayesqueue_gym.optimum.belief_grid import is_learned
from bayesqueue_gym.plots.policy import draw_regions
from bayesqueue_gym.plots.style import panels, styled

if TYPE_CHECKING:
    from bayesqueue_gym.evaluation.explanation import Explanation

_MOST_VIEWS, _LONGEST, _FARTHEST_ODDS, _CELLS = 3, 15, 6.0, 25


class _Axis(NamedTuple):
    label: str
    centres: Any
    cells: Any
    """The cell of each state."""


def _axis(label: str, values: Any, centres: Any) -> _Axis:
    return _Axis(label, centres, np.searchsorted((centres[1:] + centres[:-1]) / 2, values))


def _views(found: "Explanation", station: int) -> list[tuple[_Axis, _Axis]]:
    """Pairs of axes: a belief against each queue, or else the queues against each other."""
    scenario, rows, beliefs, queues = found.scenario, found.observations, [], []
    network, waiting = scenario.network, scenario.layout.waiting(rows)
    part = next(part for part in parts_of(scenario) if station in part.stations)
    for k in part.classes:
        most = int(min(max(waiting[:, k].max(initial=0), 1), _LONGEST))
        more = f" ({most}: or more)" * bool(np.any(waiting[:, k] > most))
        queues.append(
            _axis(
                f"queue of {network.class_names[k][:24]}{more}", waiting[:, k], np.arange(most + 1)
            )
        )
    for u in part.unknowns:
        family, own = network.unknowns[u].family, rows[:, scenario.layout.beliefs[u]]
        name = network.activities[network.unknowns[u].activity].name[:24]
        if not is_learned(family) or scenario.leaders[u] != u:
            continue
        is_rate = network.unknowns[u].is_rate
        if family.two_valued:
            chi = np.clip(own[:, 0].astype(float), 1e-9, 1 - 1e-9)
            odds = np.clip(np.log(chi / (1 - chi)), -_FARTHEST_ODDS, _FARTHEST_ODDS)
            met = np.unique(odds.round(2))  # Symmetric evidence keeps the belief on a lattice.
            fine = np.linspace(-_FARTHEST_ODDS, _FARTHEST_ODDS, _CELLS)
            verdict = "fast" if is_rate else "good"
            label = f"log-odds that {(family.shared_factor or name)[:24]} is {verdict}"
            beliefs.append(_axis(label, odds, met if 2 < len(met) <= 2 * _CELLS else fine))
        else:
            label = f"chance of {'a success' if is_rate else 'a high reward'} from {name}"
            beliefs.append(_axis(label, own[:, 0] / own.sum(axis=1), np.linspace(0, 1, _CELLS)))
    first, *others = beliefs + queues
    return [(first, other) for other in others[:_MOST_VIEWS] or queues]


def _by_cell(x: _Axis, y: _Axis, amounts: Any) -> Any:
    total = np.zeros((len(y.centres), len(x.centres)))
    np.add.at(total, (y.cells, x.cells), amounts)
    return total


@styled()
def plot_choices(found: "Explanation") -> Figure:
    """A row for each view. A cell holds many states, and shows the most frequent action.

    The states with the most options count first, so that it shows what a policy prefers. Of a
    network, it shows the station whose departures cost most.
    """
    network, space = found.scenario.network, found.scenario.actions
    own, best = space.by_station(found.actions), space.by_station(found.optimal_actions)
    s = int(np.argmax(found.regrets @ (own != best) + 1e-12 * space.sizes))
    options = np.add.reduceat(space.masks(found.observations), space.firsts, 1, np.int64)[:, s]
    weights = found.visits * (options > 1) * 1e6 ** np.minimum(options, 20)
    views, names = (
        _views(found, s),
        [f"serve {network.activities[a].name[:24]}" for a in network.menus[s]],
    )
    figure, axes = panels(len(views), 3, 2.6)
    handles: dict[str, Any] = {}
    for (x, y), row in zip(views, axes.reshape(-1, 3), strict=True):
        lost = np.maximum(_by_cell(x, y, found.regrets), 0)
        lost /= max(lost.sum(), 1e-300)
        for panel, actions in zip(row, (own[:, s], best[:, s]), strict=False):
            votes = [_by_cell(x, y, weights * (actions == a)) for a in range(len(names) + 1)]
            usual = np.ma.masked_where(sum(votes) == 0, np.argmax(votes, axis=0))
            drawn = draw_regions(panel, x.centres, y.centres, usual, names)
            handles |= {handle.get_label(): handle for handle in drawn}
        sizes = 45 * lost / max(lost.max(), 1e-300)
        row[0].scatter(*np.meshgrid(x.centres, y.centres), sizes, "black", linewidths=0, alpha=0.7)
        scale = PowerNorm(0.5, 0, max(lost.max(), 0.01))
        shading = row[2].pcolormesh(x.centres, y.centres, lost, cmap="Greys", norm=scale)
        figure.colorbar(shading, ax=row[2], format=PercentFormatter(1, 0))
        row[2].yaxis.set_major_locator(row[1].yaxis.get_major_locator())
        for panel in row:
            panel.set(xlabel=x.label, ylabel=y.label)
    titles = (
        f"{found.name[:30]}: regret {found.evaluation.regret:.4g}",
        f"the optimum, in the same states: regret {found.optimum[0]:.4g}",
        "where the difference arises",
    )
    for panel, title in zip(axes, titles, strict=False):
        panel.set_title(title)
    dot = Line2D([], [], color="black", marker="o", linestyle="", label="regret, by area")
    figure.legend(handles=[*handles.values(), dot], loc="outside lower center", ncols=5)
    return figure
