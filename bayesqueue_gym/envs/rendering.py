"""One lane as text, or as a picture of its queues, its server and its beliefs."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from bayesqueue_gym.clairvoyant.closed_form import worth
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import State
from bayesqueue_gym.palette import CLASS_COLOURS, GREY

_WIDTH, _ROW, _TOP, _BOTTOM = 640, 48, 56, 56
_MOST_ROWS, _MOST_DOTS = 12, 16
_SERVER, _AXIS_START, _AXIS_END = 340, 400, 616
_SCALE = 2  # Drawn large and then reduced, for smooth edges.


def _in_service(scenario: Scenario, state: State, lane: int) -> list[int]:
    if scenario.preemptive:
        return [int(state.serving[lane] == k + 1) for k in range(scenario.num_classes)]
    return list(state.busy[:, lane].tolist())


def as_text(scenario: Scenario, state: State, lane: int) -> str:
    busy = _in_service(scenario, state, lane)
    idle = "" if any(busy) else ", server idle"
    pool = f", {sum(busy)} of {scenario.servers} servers busy"
    lines = [f"step {state.time[lane]}{idle if scenario.preemptive else pool}"]
    width = max(map(len, scenario.class_names))
    for k, (c, name) in enumerate(zip(scenario.classes, scenario.class_names, strict=True)):
        length, numbers = int(state.length[k, lane]), state.belief[:, k, lane]
        parts = [f"{n} {numbers[j]:.4g}" for j, n in enumerate(c.reward.belief_names)]
        belief = ", ".join([f"mean reward {state.mean[k, lane]:.4g}", *parts])
        belief += f", {busy[k]} in service" * (not scenario.preemptive)
        belief += f", capacity {c.capacity}" * (c.capacity is not None)
        lines.append(
            f"{'>' if busy[k] else ' '} {name:<{width}} {length:>4} "
            f"{'#' * min(length, 20):<20} {belief}"
        )
    return "\n".join(lines) + "\n"


class _Canvas:
    def __init__(self, height: int) -> None:
        from PIL import Image, ImageDraw

        self.image = Image.new("RGB", (_WIDTH * _SCALE, height * _SCALE), "white")
        self._draw = ImageDraw.Draw(self.image)

    def text(
        self, x: float, y: float, words: str, anchor: str = "lm", colour: str = "black"
    ) -> None:
        self._draw.text((x * _SCALE, y * _SCALE), words, colour, _font(), anchor)

    def box(self, left: float, right: float, y: float, half: float, colour: str) -> None:
        corners = [v * _SCALE for v in (left, y - half, max(left, right), y + half)]
        self._draw.rectangle(corners, colour)

    def dot(self, x: float, y: float, radius: float, colour: str) -> None:
        corners = [v * _SCALE for v in (x - radius, y - radius, x + radius, y + radius)]
        self._draw.ellipse(corners, colour)


@functools.cache
def _font() -> Any:
    import matplotlib
    from PIL import ImageFont

    path = Path(matplotlib.get_data_path()) / "fonts" / "ttf" / "DejaVuSans.ttf"
    return ImageFont.truetype(str(path), 12 * _SCALE)


def _plausible(scenario: Scenario, k: int, a: float, b: float) -> list[float]:
    """The two reward rates that class ``k`` can have, or else its belief's central 90%."""
    c = scenario.classes[k]
    family = c.reward
    means = family.ends if family.two_valued else family.mean_distribution(a, b).ppf([0.05, 0.95])
    return [worth(scenario, c, mean) for mean in means]


@functools.lru_cache(maxsize=8)
def _axis_limits(scenario: Scenario) -> tuple[float, float]:
    ends = [_plausible(scenario, k, *c.reward.prior_belief) for k, c in enumerate(scenario.classes)]
    low, high = float(np.min(ends)), float(np.max(ends))
    margin = 0.1 * (high - low) or 1.0
    return max(low - margin, 0.0), high + margin


def as_image(scenario: Scenario, state: State, lane: int) -> Array:
    size, serving = scenario.num_classes, int(state.serving[lane]) - 1
    busy = _in_service(scenario, state, lane)
    shown = list(range(min(size, _MOST_ROWS)))
    if serving >= _MOST_ROWS:
        shown[-1] = serving
    height = _TOP + _ROW * len(shown) + _BOTTOM
    canvas, limits = _Canvas(height), _axis_limits(scenario)

    def place(rate: float) -> float:
        return float(np.interp(rate, limits, (_AXIS_START, _AXIS_END)))

    more = f"   ({len(shown)} of {size} classes)" if size > len(shown) else ""
    canvas.text(12, 16, f"{scenario.label[:40]}   step {state.time[lane]:,}{more}")
    canvas.text(_SERVER - 34, 42, "queue", "rm", GREY)
    pool = f"{sum(busy)}/{scenario.servers}"
    alone = "server" if any(busy) else "idle"
    canvas.text(_SERVER, 42, pool if scenario.servers > 1 else alone, "mm", GREY)
    canvas.text((_AXIS_START + _AXIS_END) / 2, 42, "belief about the reward rate", "mm", GREY)
    for row, k in enumerate(shown):
        y, colour = _TOP + _ROW * (row + 0.5), CLASS_COLOURS[k % len(CLASS_COLOURS)]
        c, length = scenario.classes[k], int(state.length[k, lane])
        a, b = state.belief[:, k, lane]
        canvas.text(12, y - 8, scenario.class_names[k][:14])
        room = f" of {c.capacity:,}" if c.capacity else " present"
        canvas.text(12, y + 9, f"{length:,}{room}", colour=GREY)
        if busy[k]:
            canvas.box(_SERVER - 14, _SERVER + 14, y, 14, "black")
            canvas.box(_SERVER - 12, _SERVER + 12, y, 12, "white")
        if busy[k] > 1:
            canvas.text(_SERVER, y, str(busy[k]), "mm", colour)
        elif busy[k] and length:
            canvas.dot(_SERVER, y, 5.5, colour)
        for slot in range(min(length - busy[k], _MOST_DOTS - 1)):
            canvas.dot(_SERVER - 28 - 13 * slot, y, 5.5, colour)

        canvas.box(_AXIS_START, _AXIS_END, y, 0.5, "#CCCCCC")
        low, high = map(place, _plausible(scenario, k, a, b))
        if c.reward.two_valued:
            canvas.dot(low, y, 13 * (1 - a) ** 0.5, colour)
            canvas.dot(high, y, 13 * a**0.5, colour)
        else:
            canvas.box(low, high, y, 6, colour)
        expected = place(worth(scenario, c, state.mean[k, lane]))
        canvas.box(expected - 1, expected + 1, y, 13, "black")
        canvas.text(place(state.worth[k, lane]), y + 19, "▲", "mm", GREY)
    for rate in np.linspace(*limits, 4):
        canvas.text(place(rate), height - 42, f"{rate:.3g}", "mm", GREY)
    canvas.text(
        _AXIS_END, height - 18, "colour: belief    ❙ its mean    ▲ hidden truth", "rm", GREY
    )
    return np.array(canvas.image.reduce(_SCALE))
