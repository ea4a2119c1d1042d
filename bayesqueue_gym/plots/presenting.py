"""What every result offers for a paper: a figure, a LaTeX table, and tidy rows.

Importing this module does not load matplotlib.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bayesqueue_gym.errors import InputError, accepted, check_choice, shorten
from bayesqueue_gym.support import storage
from bayesqueue_gym.support.tables import latex_table

FORMATS = ("png", "pdf", "svg")
Names = Mapping[str, str]
"""The name to show in place of each of some policies' or scenarios' own."""


def check_format(format: str) -> str:
    return check_choice("format", format, FORMATS)


def check_names(names: Any, known: Iterable[str]) -> Names:
    choices = list(dict.fromkeys(known))
    if not isinstance(names, Mapping) or not all(isinstance(x, str) for x in names.values()):
        raise InputError(f"names: got {shorten(names)}. Accepted: a dict of name to new name.")
    for name in names:
        if name not in choices:
            raise InputError(f"names: got {shorten(name)}. {accepted(name, choices)}")
    return names


class Presentable:
    """The base of a result. A subclass supplies its rows, its table and its figure."""

    def rows(self) -> list[dict[str, Any]]:
        """The figures as tidy rows, which ``pandas.DataFrame`` takes."""
        raise NotImplementedError

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the cells that are printed."""
        raise NotImplementedError

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, names: Names | None = None
    ) -> Any:
        """Return a matplotlib figure, and save it if ``path`` is a .png, .pdf or .svg file.

        ``names`` maps a policy's or a scenario's name to the one to show.
        """
        return self._finished(self._figure(self._shown_names(names)), path)

    def to_latex(self, *, names: Names | None = None) -> str:
        """The printed table as a ``tabular``, which needs the LaTeX package ``booktabs``."""
        return latex_table(*self.table(), self._shown_names(names))

    def _figure(self, names: Names) -> Any:
        raise NotImplementedError

    def _names(self) -> Iterable[str]:
        """The names that a user may replace."""
        raise NotImplementedError

    def _shown_names(self, names: Names | None) -> Names:
        return {} if names is None else check_names(names, self._names())

    def _finished(self, figure: Any, path: str | os.PathLike[str] | None) -> Any:
        from bayesqueue_gym.plots.style import save, thin_ticks

        if path is None:
            thin_ticks(figure)
        else:
            save(figure, Path(path))
        return figure

    def _write(
        self, folder: str | os.PathLike[str], stem: str, data: Any, format: str, names: Names | None
    ) -> None:
        """Write ``data`` as JSON, the rows as CSV, the table as LaTeX, and the figure."""
        check_format(format)
        latex = self.to_latex(names=names)
        path = storage.prepare_folder(folder)
        storage.write_json(path / f"{stem}.json", data)
        storage.write_csv(path / f"{stem}.csv", self.rows())
        storage.write_text(path / f"{stem}.tex", latex)
        self.plot(path / f"{stem}.{format}", names=names)
