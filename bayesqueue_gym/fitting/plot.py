"""A log beside the model that was fitted to it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from bayesqueue_gym.fitting.checks import LEVELS
from bayesqueue_gym.fitting.hours import HOUR, HOURS_A_DAY
from bayesqueue_gym.plots.style import log_ticks, panels, styled
from bayesqueue_gym.support.palette import BLUE, CLASS_COLOURS

if TYPE_CHECKING:
    from bayesqueue_gym.fitting.result import Fit

_MOST_CURVES = 6
_MOST_BARS = 12
_LONGEST_LABEL = 24
_MODEL: Any = {"color": "black", "linestyle": "--", "linewidth": 1}


@styled()
def plot_fit(fit: "Fit") -> Figure:
    """Draw a panel for each check that the log allows. Only the largest classes are drawn."""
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
    columns = min(len(drawers), 4 if len(drawers) > 6 else 3)
    figure, axes = panels(math.ceil(len(drawers) / columns), columns, 2.7)
    for panel, draw in zip(axes, drawers, strict=False):
        draw(panel, fit)
    for unused in axes[len(drawers) :]:
        unused.remove()
    return figure


def _arrivals(panel: Any, fit: "Fit") -> None:
    per_hour = HOUR / fit.request.seconds
    panel.bar(
        np.arange(HOURS_A_DAY) + 0.5,
        per_hour * np.asarray(fit.checks.hourly),
        color=BLUE,
        label="log",
    )
    rates = fit.scenario.network.schedule.arrival_rates.sum(axis=1)
    model = _open_days(fit, rates).mean(axis=0) if fit.profile else np.repeat(rates, HOURS_A_DAY)
    panel.stairs(per_hour * model, baseline=None, **_MODEL, label="model")
    _by_hour(panel, "Arrivals", "arrivals an hour")
    panel.legend()


def _open_days(fit: "Fit", by_slot: Any) -> Any:
    """Reshape values by slot to (days, 24), without the days on which nobody arrives."""
    arrivals = fit.scenario.network.schedule.arrival_rates.sum(axis=1)
    return np.reshape(by_slot, (-1, HOURS_A_DAY))[arrivals.reshape(-1, HOURS_A_DAY).any(axis=1)]


def _by_hour(panel: Any, title: str, ylabel: str) -> None:
    panel.set(title=title, xlabel="hour of the day", ylabel=ylabel, xlim=(0, 24), ylim=(0, None))
    panel.set_xticks(range(0, 25, 6))


def _staffing(panel: Any, fit: "Fit") -> None:
    servers = _open_days(fit, fit.scenario.network.schedule.servers).mean(axis=0)
    panel.stairs(servers, baseline=None, **_MODEL)
    _by_hour(panel, "Staffing, as estimated", "servers")


def _waits_by_hour(panel: Any, fit: "Fit") -> None:
    """Draw the waits by Little's law, in the hours that have a fiftieth of the peak's arrivals."""
    arrivals = _open_days(fit, fit.scenario.network.schedule.arrival_rates.sum(axis=1)).sum(axis=0)
    arrivals[arrivals < arrivals.max() / 50] = np.nan
    seen = _open_days(fit, fit.profile and fit.profile.waiting).sum(axis=0) / arrivals
    model = _open_days(fit, fit.model_waiting).sum(axis=0) / arrivals
    panel.bar(np.arange(HOURS_A_DAY) + 0.5, seen, color=BLUE, label="log")
    panel.stairs(model, baseline=None, **_MODEL, label="model")
    _by_hour(panel, "Mean wait through the day", fit.request.unit)
    panel.legend()


def _survival(panel: Any, fit: "Fit", curves: dict[str, tuple[Any, Any]]) -> None:
    """Draw survival curves on a logarithmic axis, where exponential times give a straight line."""
    names = [c.name for c in fit.classes[:_MOST_CURVES]]
    shown = {
        name: colour for name, colour in zip(names, CLASS_COLOURS, strict=False) if name in curves
    }
    lines = [panel.plot(*curves[name], color=colour)[0] for name, colour in shown.items()]
    longest = max(curve_times.max() for curve_times, _ in curves.values())
    times = np.linspace(0, min(longest, 6.2), 50)
    lines += panel.plot(times, np.exp(-times), **_MODEL)
    panel.set_yscale("log")
    log_ticks(panel.yaxis)
    # Each label starts with a space, since matplotlib hides one that starts with an underscore.
    labels = [f" {name[:_LONGEST_LABEL]}" for name in shown]
    panel.legend(lines, [*labels, " model"])


def _services(panel: Any, fit: "Fit") -> None:
    curves = {name: (quantiles, 1 - LEVELS) for name, quantiles in fit.checks.services.items()}
    _survival(panel, fit, curves)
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
    panel.set_yticks(places, [c.name[:_LONGEST_LABEL] for c in fit.classes[:_MOST_BARS]])
    panel.invert_yaxis()
    panel.legend()


def _waits(panel: Any, fit: "Fit") -> None:
    seen = [c.mean_wait for c in fit.classes]
    predicted = [(p.wait, p.wait_error) for p in fit.predictions or ()]
    _bars(panel, fit, seen, predicted)
    panel.set(title="Mean wait", xlabel=fit.request.unit)


def _abandonment(panel: Any, fit: "Fit") -> None:
    seen = [c.abandoned_share for c in fit.classes]
    predicted = [(p.abandoning, p.abandoning_error) for p in fit.predictions or ()]
    _bars(panel, fit, seen, predicted)
    panel.set(title="Abandonment", xlabel="share of the customers")
