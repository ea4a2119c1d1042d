"""The look that all figures share: column-width type, and one colour and marker per policy."""

import contextlib
import itertools
import math
import re
import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.plots.presenting import FORMATS
from bayesqueue_gym.support.palette import (
    BLUE,
    CLASS_COLOURS,
    GREEN,
    GREY,
    INDIGO,
    OLIVE,
    ORANGE,
    PINK,
    SKY,
    VERMILION,
    WINE,
)
from bayesqueue_gym.support.storage import atomic_file, prepare_folder

COLUMN = 3.4
"""The width in inches of one column of a two-column page."""
_DPI = 200
_MOST_PIXELS = 16_000
"""A figure is saved at a lower resolution if its longer side would have more pixels than this."""
MOST_PANELS = 24
_MOST_COLUMNS = 3
_LONGEST_NAME = 40
_TICK_GAP = 3
"""Neighbouring tick labels must lie at least this many pixels apart."""

_POLICIES = {
    "optimum": ("#000000", "*"),
    "whittle": (BLUE, "o"),
    "load-aware": (SKY, "D"),
    "greedy": (GREEN, "s"),
    "epsilon-greedy": (OLIVE, "P"),
    "thompson": (ORANGE, "^"),
    "ppo": (VERMILION, "v"),
    "maskable-ppo": (WINE, "<"),
    "dqn": (PINK, "X"),
    "es": (SKY, "p"),
    "qmdp": (INDIGO, "D"),
    "r-mu-theta": (WINE, "P"),
    "recurrent-ppo": (VERMILION, "o"),
    "clairvoyant": (INDIGO, "h"),
    "priority": (GREY, ">"),
    "priority-reversed": (GREY, "<"),
    "random": (GREY, "d"),
}

_SETTINGS: Any = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "grid.color": "#E4E4E4",
    "grid.linewidth": 0.6,
    "axes.axisbelow": True,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "figure.constrained_layout.use": True,
    "text.parse_math": False,  # A name such as "$5 to $10" is plain text.
    "pdf.fonttype": 42,  # Publishers ask for TrueType fonts, and refuse matplotlib's usual Type 3.
}


def policy_style(name: str) -> dict[str, Any]:
    """The colour and marker of a policy, whatever details follow its name."""
    base = re.split(r"[ :(]", name.lower())[0].replace("_", "-")
    spare = CLASS_COLOURS[zlib.crc32(base.encode()) % len(CLASS_COLOURS)], "p"
    colour, marker = _POLICIES.get(base, spare)
    return {"color": colour, "marker": marker}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Apply the shared look to all that is drawn in this context. It also works as a decorator."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield


def panels(
    rows: int, columns: int, height: float = 2.5, width: float = COLUMN
) -> tuple[Figure, Any]:
    """A figure and its axes, as a flat array."""
    figure = Figure(figsize=(width * columns, height * rows))
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def grid_of_panels(count: int, height: float, width: float) -> tuple[Figure, Any]:
    """A figure with this many panels in rows, but no more than ``MOST_PANELS``."""
    count = min(count, MOST_PANELS)
    columns = min(count, _MOST_COLUMNS)
    figure, axes = panels(math.ceil(count / columns), columns, height, width)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def shown(name: str, names: Mapping[str, str], longest: int = _LONGEST_NAME) -> str:
    """The name that the user chose for this one. Without that, a long name loses its middle."""
    if name in names:
        return names[name]
    base, opening, details = name.partition(" (")
    if base in names:  # A sweep adds its values to a name, in brackets.
        return names[base] + opening + details
    half = longest // 2
    return name if len(name) <= longest else f"{name[: half - 1]}…{name[-half:]}"


def log_ticks(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers, where matplotlib would write mathematics."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high > 60 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1,)))
    elif high > 4 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(ticker.MaxNLocator(4))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_formatter(ticker.NullFormatter())


@styled()
def thin_ticks(figure: Figure) -> None:
    """Drop every second tick of a horizontal axis, until its labels no longer touch."""
    figure.draw_without_rendering()
    for panel in figure.axes:
        limits = panel.get_xlim()
        low, high = sorted(limits)
        labels = [x for x in panel.get_xticklabels() if low <= x.get_position()[0] <= high]
        kept = labels
        while _touch([label for label in kept if label.get_text()]):
            kept = kept[::2]
        if len(kept) < len(labels):
            panel.set_xticks([x.get_position()[0] for x in kept], [x.get_text() for x in kept])
            panel.set_xlim(limits)


def _touch(labels: list[Any]) -> bool:
    boxes = [label.get_window_extent() for label in labels]
    return any(left.x1 + _TICK_GAP > right.x0 for left, right in itertools.pairwise(boxes))


@styled()
def save(figure: Figure, path: Path) -> None:
    """Save in the format that the path's suffix names."""
    format = path.suffix.lower().removeprefix(".")
    if format not in FORMATS:
        raise InputError(f"path: got {path}. Accepted: a .png, .pdf or .svg file.")
    thin_ticks(figure)
    with atomic_file(prepare_folder(path.parent) / path.name) as file:
        dpi = min(_DPI, _MOST_PIXELS / max(figure.get_size_inches()))
        figure.savefig(file, format=format, dpi=dpi)
