"""Formatting a number with its error, and tables for a terminal, Markdown, LaTeX or HTML.

Cells can hold names that a user chose, so they are escaped and never read as markup.
"""

import html
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from rich.cells import cell_len

_FINEST_SHARE = 1e-8
"""For rounding, a half-width counts as at least this share of its value."""
_MOST_DECIMALS = 10
_IN_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "*": "{*}"}
    | {"±": r"$\pm$", "≤": r"$\le$", "†": r"$\dagger$", "‡": r"$\ddagger$", "−": "$-$"}
    | {"ε": r"$\varepsilon$", "μ": r"$\mu$", "θ": r"$\theta$"}
)


def plus_minus(value: float, half_width: float, sign: str = "") -> str:
    """Format "value ± half-width", with the decimals that show two digits of the half-width.

    The half-width is that of a confidence interval. A ``sign`` of "+" marks positive values too.
    """
    scale = max(half_width, _FINEST_SHARE * abs(value))
    digits = 0
    if scale > 0:
        wanted = 1 - math.floor(math.log10(scale))
        digits = min(max(wanted, 0), _MOST_DECIMALS)
    return f"{value:{sign}.{digits}f} ± {half_width:.{digits}f}"


def interval_text(value: float, low: float, high: float, sign: str = "") -> str:
    """Format a value with the longer half of its interval, so that the text covers all of it."""
    return plus_minus(value, max(high - value, value - low), sign)


def over_optimum(regret: float, lower: float, upper: float) -> str:
    """Say how far a regret lies above the optimal one, which is between these two bounds."""
    digits = 1 if regret < 2 * lower else 0
    least, most = (f"{max(regret / bound - 1, 0):.{digits}%}" for bound in (upper, lower))
    if regret <= upper:
        return f"≤ {most}"
    return f"+{most}" if least == most else f"+{least.removesuffix('%')} to {most}"


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table whose first column is aligned to the left, and the others to the right."""
    widths = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
        rest = (pad + cell for cell, pad in zip(cells[1:], pads[1:], strict=True))
        return "  ".join([cells[0] + pads[0], *rest]).rstrip()

    return "\n".join([line(header), line(["-" * width for width in widths]), *map(line, rows)])


def plain_markdown(text: str) -> str:
    """The text on one line, escaped so that nothing in it is taken for markup."""
    return re.sub(r"([\\`*\[\]<>|$~&]|\b_|_\b)", r"\\\1", " ".join(text.split()))


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table in Markdown, aligned as ``text_table`` is."""

    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(plain_markdown, cells))} |"

    alignments = "|---" + "|--:" * (len(header) - 1) + "|"
    return "\n".join([line(header), alignments, *map(line, rows)])


def latex_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], names: Mapping[str, str]
) -> str:
    """A ``tabular`` with the rules of ``booktabs``. A cell that is among ``names`` is replaced."""

    def line(cells: Sequence[str]) -> str:
        texts = (" ".join(names.get(cell, cell).split()).translate(_IN_LATEX) for cell in cells)
        return " & ".join(texts) + r" \\"

    columns = "l" + "r" * (len(header) - 1)
    body = [r"\toprule", line(header), r"\midrule", *map(line, rows), r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}", ""])


def html_table(
    title: str, header: Sequence[str], rows: Sequence[Sequence[str]], notes: Sequence[str] = ()
) -> str:
    """A table for a notebook. Its CSS classes keep MathJax from reading dollars as mathematics."""

    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><caption>{html.escape(title)}</caption>'
        f"<thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"
        f"{paragraphs}</div>"
    )


def shortfall(row: Mapping[str, Any]) -> float:
    """A key that sorts the policies' rows for one scenario, best first.

    It is the regret, or minus the value in a scenario where no regret can be computed.
    """
    return float(-row["value"] if row["regret"] is None else row["regret"])
