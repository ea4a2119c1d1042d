"""The leaderboard's figures, and those that other pages quote from it, against its data."""

import re
from statistics import median

import pytest
from scipy.stats import trim_mean

from bayesqueue_gym import load_scenario
from bayesqueue_gym.experiments.benchmark.report import shipped_reports
from bayesqueue_gym.experiments.benchmark.suites import BUDGET, EPISODES, SEEDS, SUITES, suite_tasks
from tests.published import (
    BOARD,
    Z_95,
    assert_cell,
    assert_says,
    column,
    each_row,
    only,
    read,
    read_rows,
    table_rows,
    tables_with,
    where,
)

README = read("README.md")
CELLS = read_rows("docs/data/presets.csv")
REPORTS = {suite: shipped_reports(suite) for suite in SUITES}


# The tables of the suites.


def test_the_tables_of_scores_have_every_shipped_row_in_order():
    tables = tables_with("95% interval", README + BOARD)
    for table, suite in zip(tables, ("core-v1", "core-v1", "random-v1"), strict=True):
        for row, report in zip(table, REPORTS[suite], strict=True):
            track = report.track if report.steps.any() else ""
            assert (row["agent"], row["track"]) == (report.name, track)
            # scipy's mean of the middle half is the interquartile mean.
            assert_cell(row["score"], "#", trim_mean(report.scores, 0.25, axis=None))
            assert_cell(row["95% interval"], "# to #", *report.score_interval)


def test_the_table_of_tasks_has_each_rows_median_scores():
    for row, report in zip(table_rows("call-centre"), REPORTS["core-v1"], strict=True):
        assert row["agent"] == report.label
        for task, scores in zip(report.tasks, report.scores.T, strict=True):
            assert_cell(row[task], "#", median(scores))


@pytest.mark.parametrize("suite", SUITES)
def test_every_shipped_row_kept_to_the_protocol(suite):
    for report in REPORTS[suite]:
        assert report.tasks == [task.name for task in suite_tasks(suite)]
        assert (report.budget, report.episodes, len(report.seeds)) == (BUDGET, EPISODES, SEEDS)
        assert not report.over_budget.any()
        assert report.scores == pytest.approx(report.optimal_regrets / report.regrets, rel=1e-3)
        if report.steps.any():
            assert report.steps.min() > 0.95 * BUDGET
            assert min(report.distinct_runs) == SEEDS
        assert report.uses in BOARD


# The tables of presets.


def seeds(preset, policy):
    return where(CELLS, scenario=preset, policy=policy)


def rules(preset):
    cells = where(CELLS, scenario=preset, learned=False)
    return [cell for cell in cells if cell["policy"] != "optimum"]


def optimal_regret(preset):
    return only(column(seeds(preset, "optimum"), "optimum_lower"))


def loss(cell):
    """What ranks the policies of one preset, the lowest being the best."""
    if cell["long_run_cost"] is not None:
        return cell["long_run_cost"]
    return -cell["value"] if cell["regret"] is None else cell["regret"]


def best_rule(preset):
    return min(rules(preset), key=loss)


def distance(cell):
    """The form that the page's key gives to a cell, and its figure."""
    if cell["long_run_cost"] is not None:
        return "cost #", cell["long_run_cost"]
    if cell["regret"] is None:
        if cell["value_upper_bound"] is not None:
            return "≤ #", cell["value_upper_bound"] - cell["value"]
        if cell["lead"] is not None:
            return "lead #", cell["lead"]
        return "value #", cell["value"]
    if cell["optimum_lower"]:
        return "#%", 100 * (cell["regret"] / cell["optimum_lower"] - 1)
    if not load_scenario(cell["scenario"]).has_unknowns:
        return "#%", 100 * (cell["value"] / cell["clairvoyant_value"] - 1)
    if cell["regret_lower_bound"]:
        return "≤ #", cell["regret"] - cell["regret_lower_bound"]
    return "regret #", cell["regret"]


def distances(preset, policy):
    return [distance(cell)[1] for cell in seeds(preset, policy)]


def median_distance(preset, policy):
    return median(distances(preset, policy))


@each_row("optimal regret")
def test_the_optimal_regret_is_the_lower_end_of_the_bracket(row):
    for lower in set(column(where(CELLS, scenario=row["preset"]), "optimum_lower")):
        if lower is None:
            assert not row["optimal regret"]
        else:
            assert_cell(row["optimal regret"], "#", lower)


def upper_ends(text):
    """The cell with "+1.0 to 1.2%" as "+1.2%", and "≤ 0.2%" as "0.2%"."""
    return re.sub(r"≤ (?=[\d.]+%)", "", re.sub(r"[\d.]+ to ", "", text))


@each_row("ppo")
def test_a_learners_cell_has_its_median_seed_with_the_worst_in_brackets(row):
    for policy in ("ppo", "es", "maskable-ppo", "dqn"):
        cells = seeds(row["preset"], policy)
        if not cells:
            assert not row[policy]
            continue
        form = only(distance(cell)[0] for cell in cells)
        figures = distances(row["preset"], policy)
        worst = min(figures) if form in ("lead #", "value #") else max(figures)
        phrase = f"{form} ({form.split()[-1]})"
        assert_cell(upper_ends(row[policy]), phrase, median(figures), worst)


@each_row("optimal regret")
def test_whittles_cell_has_its_distance_from_the_optimum(row):
    (cell,) = seeds(row["preset"], "whittle")
    assert_cell(upper_ends(row["whittle"]), *distance(cell))


@each_row("optimal regret")
def test_the_best_rule_is_the_one_that_loses_least(row):
    name, text = row["best rule"].split(", ")
    (cell,) = where(rules(row["preset"]), policy=name)
    assert loss(cell) == loss(best_rule(row["preset"]))
    assert_cell(upper_ends(text), *distance(cell))


def test_every_preset_with_cells_has_one_row():
    presets = column(table_rows("optimal regret"), "preset")
    assert sorted(presets) == sorted(set(column(CELLS, "scenario")))


@each_row("median lead")
def test_a_lead_is_that_of_its_seed_with_its_interval(row):
    cells = sorted(seeds(row["preset"], row["learner"]), key=lambda cell: cell["lead"])
    assert row["best rule"] == only(column(cells, "best_rule"))
    for heading, cell in (("median lead", cells[len(cells) // 2]), ("worst seed's", cells[0])):
        assert_cell(row[heading], "# ± #", cell["lead"], Z_95 * cell["lead_se"])


def test_every_learner_with_a_lead_has_a_row():
    shown = {(row["preset"], row["learner"]) for row in table_rows("median lead")}
    assert shown == {(cell["scenario"], cell["policy"]) for cell in CELLS if cell["best_rule"]}


# The leaderboard's prose, and the pages that quote it.


def test_the_long_run_costs_have_the_stated_standard_error():
    errors = column(where(CELLS, scenario="reentrant", learned=True), "long_run_cost_se")
    errors.append(best_rule("reentrant")["long_run_cost_se"])
    assert_says(BOARD, "a standard error of about #", median(errors))


def test_no_learner_beats_whittle_on_many_classes():
    assert_says(BOARD, "No learner has beaten Whittle")
    for learner in set(column(where(CELLS, scenario="many-classes", learned=True), "policy")):
        assert median_distance("many-classes", learner) > median_distance("many-classes", "whittle")


def test_what_is_open_on_branches():
    assert_says(BOARD, "`branches` | #% in regret", median_distance("branches", "es"))


def test_what_is_open_on_many_classes():
    best = best_rule("many-classes")
    assert_says(BOARD, "Up to # of a regret of about #", distance(best)[1], best["regret"])


def test_what_is_open_on_service_desk():
    gap = median_distance("service-desk", "ppo")
    assert_says(BOARD, "Up to # of a value of #", gap, best_rule("service-desk")["value"])


def test_the_sweep_took_the_stated_hours():
    assert_says(BOARD, "add up to # hours", sum(column(CELLS, "seconds")) / 3600)


def test_each_tabled_learner_has_the_stated_number_of_seeds():
    learners = set(column(where(CELLS, learned=True), "policy"))
    tabled = column(table_rows("ppo"), "preset")
    count = only({len(seeds(preset, name)) for name in learners for preset in tabled} - {0})
    assert_says(BOARD, "A learner has the median of # seeds", count)


def test_cells_are_scored_on_the_stated_episodes():
    of_seeds = only(column(where(CELLS, learned=True), "episodes"))
    of_rules = column(where(CELLS, learned=False), "episodes")
    phrase = "scored on # episodes, and each rule on # to #"
    assert_says(BOARD, phrase, of_seeds, min(of_rules), max(of_rules))


def test_the_readme_quotes_the_optimum_of_its_example():
    assert_says(README, "The optimum's regret here is #", optimal_regret("impatient"))


def test_the_recipes_quote_the_regrets_of_their_scenario():
    (thompson,) = column(seeds("paper-fast", "thompson"), "regret")
    optimum = optimal_regret("paper-fast")
    phrase = "the optimum has # and Thompson sampling #"
    assert_says(read("docs/libraries.md"), phrase, optimum, thompson)
