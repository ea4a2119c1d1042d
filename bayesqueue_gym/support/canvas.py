"""A canvas that draws a frame quickly, with Pillow."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from bayesqueue_gym.support.arrays import Array

_SCALE = 2
"""A frame is drawn this many times too large and then reduced, which smooths its edges."""
_FONT_SIZE = 12


@functools.cache
def _font() -> Any:
    import matplotlib
    from PIL import ImageFont

    path = Path(matplotlib.get_data_path()) / "fonts" / "ttf" / "DejaVuSans.ttf"
    return ImageFont.truetype(str(path), _FONT_SIZE * _SCALE)


class Canvas:
    def __init__(self, width: int, height: int) -> None:
        from PIL import Image, ImageDraw

        self._image = Image.new("RGB", (width * _SCALE, height * _SCALE), "white")
        self._draw = ImageDraw.Draw(self._image)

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

    def arrow(self, points: Any, colour: str, width: float = 1.0) -> None:
        """Draw an arrow in straight lines through the points, which are complex numbers x + iy."""
        path = np.asarray(points) * _SCALE
        back = (path[-2] - path[-1]) / abs(path[-2] - path[-1]) * (5 + width) * _SCALE
        head = path[-1] + back * np.array([0, 1 + 0.45j, 1 - 0.45j])
        path[-1] += back / 2
        self._draw.line([(p.real, p.imag) for p in path], colour, round(width * _SCALE), "curve")
        self._draw.polygon([(p.real, p.imag) for p in head], colour)

    def pixels(self) -> Array:
        return np.array(self._image.reduce(_SCALE))
