"""Numbers and tables as text. Names in them stay plain text."""

import html
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from rich.cells import cell_len


def plus_minus(value: float, half_width: float, sign: str = "") -> str:
    """A value and its half-width, rounded to two digits of the latter."""
    scale = max(half_width, 1e-8 * abs(value))
    digits = min(max(1 - math.floor(math.log10(scale)), 0), 10) if scale > 0 else 0
    return f"{value:{sign}.{digits}f} ± {half_width:.{digits}f}"


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    widths = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
        rest = (pad + cell for cell, pad in zip(cells[1:], pads[1:], strict=True))
        return "  ".join([cells[0] + pads[0], *rest]).rstrip()

    return "\n".join([line(header), line(["-" * width for width in widths]), *map(line, rows)])


def plain_markdown(text: str) -> str:
    """One line, in which nothing is taken for markup."""
    return re.sub(r"([\\`*\[\]<>|$~&]|\b_|_\b)", r"\\\1", " ".join(text.split()))


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(plain_markdown, cells))} |"

    return "\n".join([line(header), "|---" + "|--:" * (len(header) - 1) + "|", *map(line, rows)])


def html_table(
    title: str, header: Sequence[str], rows: Sequence[Sequence[str]], notes: Sequence[str] = ()
) -> str:
    """For a notebook. The class keeps it from reading dollar signs as mathematics."""

    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><caption>{html.escape(title)}</caption>'
        f"<thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"
        f"{''.join(f'<p>{html.escape(note)}</p>' for note in notes)}</div>"
    )


def shortfall(row: Mapping[str, Any]) -> float:
    """Sorts rows of one scenario best first, whether or not they have a regret."""
    return float(-row["value"] if row["regret"] is None else row["regret"])
