"""A fit as tables and sentences, and the report's folder."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayesqueue_gym.support import storage
from bayesqueue_gym.support.tables import markdown_table, plain_markdown, plus_minus

if TYPE_CHECKING:
    from bayesqueue_gym.fitting.result import Fit

_Table = tuple[str, list[str], list[list[str]]]
"""A table has a title, a header and the cells."""


BETTER = "Rates and servers by the hour would fit better:"
_FEW = 0.03
"""The summary mentions an estimate that lacks more than this share of its rows."""
_ROWS_SHOWN = 3
_ROWS_PER_WRITE = 100_000


def _gaps(fit: "Fit") -> list[str]:
    """Return a sentence for each estimate that lacks more than a few of its rows."""
    kept = sum(c.rows for c in fit.classes)
    served = sum(c.rows * (1 - np.nan_to_num(c.abandoned_share)) for c in fit.classes)
    causes = {
        (of, cause): len(rows)
        for (of, cause), rows in fit.left_out.items()
        if not cause.startswith("outside")
    }
    sentences = []
    for of in dict.fromkeys(of for of, _ in causes):
        counts = {cause: count for (other, cause), count in causes.items() if other == of}
        lost = sum(counts.values())
        eligible = {"everything": kept + lost, "waits and patience": kept}.get(of, served)
        share = min(lost / eligible, 1)
        if share > _FEW:
            where = "" if of == "everything" else f" of the {of}"
            sentences.append(
                f"{share:.0%} of the rows are left out{where}, which may bias the result. The main "
                f"cause: {max(counts, key=counts.__getitem__)}."
            )
    return sentences


def _staffing(fit: "Fit") -> list[str]:
    if not fit.profile or fit.request.servers:
        return []
    if fit.profile.waiting is None:
        return [
            "The log has no waits to calibrate the staffing to. So it is a guess: the fewest "
            "servers that keep each hour's mean wait within a tenth of a service."
        ]
    return [
        "The staffing is calibrated to the log's waits, hour by hour. So it is no head count, and "
        "that the waits agree is no test of the model."
    ]


def summary(fit: "Fit") -> str:
    text = f"Fitted from {sum(c.rows for c in fit.classes):,} of the log's {fit.rows:,} rows"
    if fit.watch:
        text += f", which cover {fit.watch.seconds / 3_600:,.4g} hours"
        if fit.request.between:
            text += f" within {fit.request.between}"
        if closed := fit.watch.closed_days:
            text += f", not counting {closed:,} days without arrivals"
    after = [*fit.notes, *_staffing(fit)]
    if fit.request.reward:
        after.append(f"The priors know {100 * fit.request.prior_share:.4g}% of its rewards.")
    before = [*fit.disagreements.values(), *_gaps(fit), *fit.cautions]
    return " ".join([*before, *(advice.text for advice in fit.advice), f"{text}.", *after])


def verdict(fit: "Fit") -> list[str]:
    """Return the misfits, but not those that the summary has given."""
    others = fit.misfits[len(fit.disagreements) :]
    if fit.disagreements:
        return [f"See the summary on {', '.join(fit.disagreements)}.", *others]
    return others or ["The checks found no misfit."]


def tables(fit: "Fit") -> list[_Table]:
    unit = fit.request.unit.removesuffix("s")
    names = list(fit.classes[0].rates)
    parts = [
        (
            f"{'Mean rates' if fit.profile else 'Rates'} per {unit}, with 95% intervals",
            ["class", "rows", *(name.removesuffix("_rate") for name in names)],
            [[c.name, f"{c.rows:,}", *map(str, c.rates.values())] for c in fit.classes],
        )
    ]
    if fit.request.reward:
        cells = [
            [
                c.name,
                activity.reward.family,
                _figure(c.reward.log_mean),
                f"{activity.reward.mean_at(*activity.reward.prior_belief):.4g}",
                c.reward.reason,
            ]
            for c, activity in zip(fit.classes, fit.scenario.network.activities, strict=True)
        ]
        parts.append(("Rewards", ["class", "family", "log's mean", "prior's", "why"], cells))
    if any(math.isfinite(c.mean_wait) for c in fit.classes):
        header = ["class", "wait: log", "model", "% abandoning: log", "model"]
        title = f"Mean waits in {unit}s, with the model's queue served in order of arrival"
        shown = len(header) if fit.request.abandoned else header.index("% abandoning: log")
        parts.append((title, header[:shown], [row[:shown] for row in _waits(fit)]))
    if fit.left_out:
        cells = [
            [cause, of, f"{len(rows):,}", ", ".join(map(str, rows[:_ROWS_SHOWN]))]
            for (of, cause), rows in fit.left_out.items()
        ]
        parts.append(("Rows left out", ["cause", "left out of", "rows", "first ones"], cells))
    return parts


def _waits(fit: "Fit") -> list[list[str]]:
    cells = []
    for k, c in enumerate(fit.classes):
        wait = "unbounded"
        abandoning = ""
        if fit.predictions:
            predicted = fit.predictions[k]
            wait = plus_minus(predicted.wait, predicted.wait_error)
            abandoning = plus_minus(100 * predicted.abandoning, 100 * predicted.abandoning_error)
        cells.append(
            [c.name, _figure(c.mean_wait), wait, f"{100 * c.abandoned_share:.1f}", abandoning]
        )
    if fit.waits and fit.predictions and len(cells) > 1:
        seen, model, error = fit.waits
        rows = [c.rows for c in fit.classes]
        shares = [
            (c.abandoned_share, p.abandoning, p.abandoning_error)
            for c, p in zip(fit.classes, fit.predictions, strict=True)
        ]
        left, lost, lost_error = 100 * np.average(shares, axis=0, weights=rows)
        cells.append(
            [
                "all",
                _figure(seen),
                plus_minus(model, error),
                f"{left:.1f}",
                plus_minus(lost, lost_error),
            ]
        )
    return cells


def _figure(number: float | None) -> str:
    return f"{number:.4g}" if number is not None and math.isfinite(number) else ""


def write_report(fit: "Fit", folder: Path) -> None:
    storage.write_json(folder / "fit.json", fit.to_dict())
    parts = [f"# {plain_markdown(fit.scenario.label)}", summary(fit)]
    for title, header, cells in tables(fit):
        parts += [f"## {title}", markdown_table(header, cells)]
    misfits = "\n".join(f"- {plain_markdown(misfit)}" for misfit in verdict(fit))
    parts += ["## Where the model does not fit", misfits]
    if command := fit.better_command:
        parts += [BETTER, f"    {command}"]
    parts.append("![The log and the model](report.png)")
    storage.write_text(folder / "report.md", "\n\n".join(parts) + "\n")
    fit.plot(folder / "report.png")
    with storage.atomic_file(folder / "left-out.csv") as file:
        file.write(b"row,left_out_of,cause,format_version\n")
        for (of, cause), rows in fit.left_out.items():
            rest = f",{storage.csv_text([{'of': of, 'cause': cause}]).splitlines()[1]}\n"
            for start in range(0, len(rows), _ROWS_PER_WRITE):
                numbers = rows[start : start + _ROWS_PER_WRITE].tolist()
                file.write((rest.join(map(str, numbers)) + rest).encode())
