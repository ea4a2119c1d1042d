"""The look that all figures share: column-width type, and one colour and marker per policy."""

import contextlib
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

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
from bayesqueue_gym.support.storage import atomic_file

COLUMN = 3.4
"""The width in inches of one column of a two-column page."""
_DPI = 200
_MOST_PIXELS = 16_000
"""A figure is saved at a lower resolution if its longer side would have more pixels than this."""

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
def save(figure: Figure, path: Path) -> None:
    with atomic_file(path) as file:
        dpi = min(_DPI, _MOST_PIXELS / max(figure.get_size_inches()))
        figure.savefig(file, format="png", dpi=dpi)
