"""A fit as tables and sentences, and the report's folder."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from bayesqueue_gym.display.tables import markdown_table, plain_markdown, plus_minus
from bayesqueue_gym.system import storage

if TYPE_CHECKING:
    from bayesqueue_gym.fitting.result import Fit

_Table = tuple[str, list[str], list[list[str]]]
"""A title, a header and the cells."""


def summary(fit: "Fit") -> str:
    text = f"Fitted from {sum(c.rows for c in fit.classes):,} of the log's {fit.rows:,} rows"
    if fit.watch:
        text += f", which cover {fit.watch.seconds / 3_600:,.4g} hours"
        text += f" within {fit.request.between}" * bool(fit.request.between)
        closed = fit.watch.closed_days
        text += f", not counting {closed:,} days without arrivals" * bool(closed)
    share = fit.request.prior_share
    return f"{text}." + f" The priors know {100 * share:.4g}% of its rewards." * bool(
        fit.request.reward
    )


def verdict(fit: "Fit") -> list[str]:
    return fit.misfits or ["The checks found no misfit."]


def tables(fit: "Fit") -> list[_Table]:
    unit, names = fit.request.unit.removesuffix("s"), [*fit.classes[0].rates]
    parts = [
        (
            f"Rates per {unit}, with 95% intervals",
            ["class", "rows", *(name.removesuffix("_rate") for name in names)],
            [[c.name, f"{c.rows:,}", *map(str, c.rates.values())] for c in fit.classes],
        )
    ]
    if fit.request.reward:
        cells = [
            [
                *(c.name, own.reward.family, _figure(c.reward.log_mean)),
                *(f"{own.reward.mean_at(*own.reward.prior_belief):.4g}", c.reward.reason),
            ]
            for c, own in zip(fit.classes, fit.scenario.network.activities, strict=True)
        ]
        parts.append(("Rewards", ["class", "family", "log's mean", "prior's", "why"], cells))
    if any(math.isfinite(c.mean_wait) for c in fit.classes):
        header = ["class", "wait: log", "model", "% abandoning: log", "model"]
        title = f"Mean waits in {unit}s, with the model's queue served in random order"
        parts.append((title, header, _waits(fit)))
    if fit.left_out:
        cells = [
            [cause, of, f"{len(rows):,}", ", ".join(map(str, rows[:3]))]
            for (of, cause), rows in fit.left_out.items()
        ]
        parts.append(("Rows left out", ["cause", "left out of", "rows", "first ones"], cells))
    return parts


def _waits(fit: "Fit") -> list[list[str]]:
    cells = []
    for k, c in enumerate(fit.classes):
        wait, abandoning = "unbounded", ""
        if fit.predictions:
            own = fit.predictions[k]
            wait = plus_minus(own.wait, own.wait_error)
            abandoning = plus_minus(100 * own.abandoning, 100 * own.abandoning_error)
        cells.append(
            [c.name, _figure(c.mean_wait), wait, f"{100 * c.abandoned_share:.1f}", abandoning]
        )
    return cells


def _figure(number: float | None) -> str:
    return f"{number:.4g}" if number is not None and math.isfinite(number) else ""


def write_report(fit: "Fit", folder: Path) -> None:
    from bayesqueue_gym.plots.style import save

    storage.write_json(folder / "fit.json", fit.to_dict())
    parts = [f"# {plain_markdown(fit.scenario.label)}", summary(fit)]
    for title, header, cells in tables(fit):
        parts += [f"## {title}", markdown_table(header, cells)]
    misfits = "\n".join(f"- {plain_markdown(misfit)}" for misfit in verdict(fit))
    parts += [
        "## Where the model does not fit",
        misfits,
        "![The log and the model](report.png)",
    ]
    storage.write_text(folder / "report.md", "\n\n".join(parts) + "\n")
    save(fit.plot(), folder / "report.png")
    with storage.atomic_file(folder / "left-out.csv") as file:
        file.write(b"row,left_out_of,cause,format_version\n")
        for (of, cause), rows in fit.left_out.items():
            rest = f",{storage.csv_text([{'of': of, 'cause': cause}]).splitlines()[1]}\n"
            for start in range(0, len(rows), 100_000):
                file.write(
                    (rest.join(map(str, rows[start : start + 100_000].tolist())) + rest).encode()
                )
