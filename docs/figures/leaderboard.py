"""Fills in the leaderboard's tables and picture, and the README's table, from the committed data.

Run it from the repository's root.
"""

import re
from pathlib import Path

import numpy as np
from presets import preset_tables

from bayesqueue_gym.experiments.benchmark.report import shipped_reports
from bayesqueue_gym.plots.curves import bands_of, draw_curve
from bayesqueue_gym.plots.style import grid_of_panels, policy_style, save, styled
from bayesqueue_gym.support.tables import markdown_table

DASHES = {"guided": ":", "belief": "-", "memory": "--"}


def score_table(reports):
    rows = [
        [report.name, report.track if report.steps.any() else "", *report.summary_cells()[:2]]
        for report in reports
    ]
    return markdown_table(["agent", "track", "score", "95% interval"], rows)


def task_table(reports):
    rows = [[r.label, *(f"{x:.2f}" for x in np.median(r.scores, axis=0))] for r in reports]
    return markdown_table(["agent", *reports[0].tasks], rows)


def knowledge_table(reports):
    names = {}
    for report in reports:
        names.setdefault(report.uses, {})[report.name] = None
    rows = [[", ".join(agents), uses] for uses, agents in names.items()]
    return markdown_table(["agent", "takes"], rows).replace("|--:|", "|---|")


@styled()
def draw_curves(reports):
    tasks = reports[0].tasks
    (whittle,) = (report for report in reports if report.name == "whittle")
    figure, axes = grid_of_panels(len(tasks), height=2.2, width=3.2)
    for panel, task, level in zip(axes, tasks, np.median(whittle.scores, axis=0), strict=True):
        for report in (report for report in reports if report.steps.any()):
            points = [point for point in report.curves if point["task"] == task]
            seeds = [[point for point in points if point["seed"] == seed] for seed in report.seeds]
            style = policy_style(report.name) | {"linestyle": DASHES[report.track]}
            draw_curve(panel, seeds, "score", label=report.label, **style)
        panel.axhline(level, color=policy_style("whittle")["color"], linewidth=1, label="whittle")
        panel.set(title=task, ylim=(0, 1.05))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.supxlabel(bands_of({len(whittle.seeds)}), fontsize=7)
    save(figure, Path("docs/figures/curves.png"))


def fill_in(page, tables):
    """Replace, in their order, the page's tables whose first heading is "agent" or "preset"."""
    pattern = re.compile(r"^\| (?:agent|preset) \|.*\n(?:\|.*\n)+", re.MULTILINE)
    page.write_text(pattern.sub(lambda _: tables.pop(0) + "\n", page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    core = shipped_reports("core-v1")
    of_suites = [score_table(core), task_table(core), score_table(shipped_reports("random-v1"))]
    fill_in(Path("docs/leaderboard.md"), [*of_suites, knowledge_table(core), *preset_tables()])
    fill_in(Path("README.md"), [score_table(core)])
    draw_curves(core)
