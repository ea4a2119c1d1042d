"""A log beside the model that was fitted to it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from bayesqueue_gym.display.palette import BLUE, CLASS_COLOURS
from bayesqueue_gym.fitting.checks import LEVELS
from bayesqueue_gym.plots.style import log_ticks, panels, styled

if TYPE_CHECKING:
    from bayesqueue_gym.fitting.result import Fit

_MOST_CURVES, _MOST_BARS = 6, 12
_MODEL: Any = {"color": "black", "linestyle": "--", "linewidth": 1}


@styled()
def plot_fit(fit: "Fit") -> Figure:
    """A panel for each check that the log allows. The largest classes are drawn."""
    wanted: dict[Callable[[Any, Fit], None], Any] = {
        _arrivals: fit.checks.hourly is not None,
        _staffing: fit.profile and not fit.request.servers,
        _waits_by_hour: fit.model_waiting,
        _services: True,
        _patience: fit.checks.patience,
        _waits: fit.predictions,
        _abandonment: fit.predictions and fit.request.abandoned,
    }
    drawers = [draw for draw, possible in wanted.items() if possible]
    columns = min(len(drawers), 3 + (len(drawers) > 6))
    figure, axes = panels(math.ceil(len(drawers) / columns), columns, 2.7)
    for panel, draw in zip(axes, drawers, strict=False):
        draw(panel, fit)
    for unused in axes[len(drawers) :]:
        unused.remove()
    return figure


def _arrivals(panel: Any, fit: "Fit") -> None:
    per_hour = 3_600 / fit.request.seconds
    panel.bar(
        np.arange(24) + 0.5, per_hour * np.asarray(fit.checks.hourly), color=BLUE, label="log"
    )
    rates = fit.scenario.network.schedule.arrival_rates.sum(axis=1)
    model = _open_days(fit, rates).mean(axis=0) if fit.profile else np.repeat(rates, 24)
    panel.stairs(per_hour * model, baseline=None, **_MODEL, label="model")
    _by_hour(panel, "Arrivals", "arrivals an hour")
    panel.legend()


def _open_days(fit: "Fit", by_slot: Any) -> Any:
    """(days, 24), without the days on which nobody arrives."""
    arrivals = fit.scenario.network.schedule.arrival_rates.sum(axis=1)
    return np.reshape(by_slot, (-1, 24))[arrivals.reshape(-1, 24).any(axis=1)]


def _by_hour(panel: Any, title: str, ylabel: str) -> None:
    panel.set(title=title, xlabel="hour of the day", ylabel=ylabel, xlim=(0, 24), ylim=(0, None))
    panel.set_xticks(range(0, 25, 6))


def _staffing(panel: Any, fit: "Fit") -> None:
    servers = _open_days(fit, fit.scenario.network.schedule.servers).mean(axis=0)
    panel.stairs(servers, baseline=None, **_MODEL)
    _by_hour(panel, "Staffing, as estimated", "servers")


def _waits_by_hour(panel: Any, fit: "Fit") -> None:
    """By Little's law, in the hours that have a fiftieth of the peak's arrivals."""
    arrivals = _open_days(fit, fit.scenario.network.schedule.arrival_rates.sum(axis=1)).sum(axis=0)
    arrivals[arrivals < arrivals.max() / 50] = np.nan
    seen, model = (
        _open_days(fit, own).sum(axis=0) / arrivals
        for own in (fit.profile and fit.profile.waiting, fit.model_waiting)
    )
    panel.bar(np.arange(24) + 0.5, seen, color=BLUE, label="log")
    panel.stairs(model, baseline=None, **_MODEL, label="model")
    _by_hour(panel, "Mean wait through the day", fit.request.unit)
    panel.legend()


def _survival(panel: Any, fit: "Fit", curves: dict[str, tuple[Any, Any]]) -> None:
    """Exponential times give a straight line."""
    names = [c.name for c in fit.classes[:_MOST_CURVES]]
    shown = {
        name: colour for name, colour in zip(names, CLASS_COLOURS, strict=False) if name in curves
    }
    lines = [panel.plot(*curves[name], color=colour)[0] for name, colour in shown.items()]
    times = np.linspace(0, min(max(own[0].max() for own in curves.values()), 6.2), 50)
    lines += panel.plot(times, np.exp(-times), **_MODEL)
    panel.set_yscale("log")
    log_ticks(panel.yaxis)
    panel.legend(
        lines, [*(f" {name[:24]}" for name in shown), " model"]
    )  # A leading _ would hide it.


def _services(panel: Any, fit: "Fit") -> None:
    _survival(panel, fit, {name: (own, 1 - LEVELS) for name, own in fit.checks.services.items()})
    panel.set(
        title="Service times",
        xlabel="time, over the class's mean",
        ylabel="share that lasts longer",
    )


def _patience(panel: Any, fit: "Fit") -> None:
    _survival(panel, fit, fit.checks.patience)
    panel.set(
        title="Patience",
        xlabel="wait, over the class's mean patience",
        ylabel="share that would stay",
    )


def _bars(panel: Any, fit: "Fit", seen: list[float], predicted: list[tuple[float, float]]) -> None:
    places = np.arange(min(len(seen), _MOST_BARS))
    model, errors = np.transpose(predicted[:_MOST_BARS])
    panel.barh(places - 0.2, seen[:_MOST_BARS], 0.4, color=BLUE, label="log")
    panel.barh(places + 0.2, model, 0.4, xerr=errors, color="#BBBBBB", label="model")
    panel.set_yticks(places, [c.name[:24] for c in fit.classes[:_MOST_BARS]])
    panel.invert_yaxis()
    panel.legend()


def _waits(panel: Any, fit: "Fit") -> None:
    _bars(
        panel, fit, [c.mean_wait for c in fit.classes], [own[:2] for own in fit.predictions or ()]
    )
    panel.set(title="Mean wait", xlabel=fit.request.unit)


def _abandonment(panel: Any, fit: "Fit") -> None:
    _bars(
        panel,
        fit,
        [c.abandoned_share for c in fit.classes],
        [own[2:] for own in fit.predictions or ()],
    )
    panel.set(title="Abandonment", xlabel="share of the customers")
