"""The figures of the studies on random scenarios, against their data."""

from statistics import median

from tests.published import (
    Z_95,
    assert_cell,
    assert_says,
    column,
    each_row,
    only,
    read,
    read_rows,
    stated,
    table_rows,
    tables_with,
    where,
)

PAGE = read("docs/studies.md")
GAPS = read_rows("docs/data/gaps.csv")
LOADS = read_rows("docs/data/load-aware.csv")
HEURISTICS = [name.removesuffix("_se") for name in GAPS[0] if name.endswith("_se")]


def excess(scenario, name):
    """The percentage by which a regret is above the bracket, taken of a regret of 0.001 or more."""
    regrets = {heuristic: scenario[heuristic] for heuristic in HEURISTICS}
    ends = {"the best of them": min(regrets.values()), "the worst of them": max(regrets.values())}
    above = (regrets | ends)[name] - scenario["upper"]
    return 100 * max(above, 0) / max(scenario["upper"], 0.001)


def failures(scenarios, name):
    (limit,) = stated(PAGE, "regret is more than #% above the optimum's")
    return sum(excess(scenario, name) > limit for scenario in scenarios)


def of_kind(scenarios, kind):
    return scenarios if kind == "all" else where(scenarios, kind=kind)


def test_the_gap_study_has_the_stated_size():
    kinds = set(column(GAPS, "kind"))
    count = only(len(of_kind(GAPS, kind)) for kind in kinds)
    assert_says(PAGE, "draws # scenarios of each of # kinds", count, len(kinds))


def test_every_heuristic_of_the_gap_study_has_a_row():
    assert set(HEURISTICS) <= set(column(table_rows("fails in"), "fails in"))


@each_row("fails in")
def test_a_heuristic_fails_as_often_as_stated(row):
    for kind in {*column(GAPS, "kind"), "all"}:
        scenarios = of_kind(GAPS, kind)
        assert_cell(row[kind], "# of #", failures(scenarios, row["fails in"]), len(scenarios))


@each_row("fails in")
def test_a_heuristic_has_the_stated_excesses(row):
    excesses = [excess(scenario, row["fails in"]) for scenario in GAPS]
    assert_cell(row["median excess"], "#%", median(excesses))
    assert_cell(row["worst"], "#%", max(excesses))


def test_some_heuristic_is_near_the_optimum_as_often_as_stated():
    near = len(GAPS) - failures(GAPS, "the best of them")
    assert_says(PAGE, "in # of the # scenarios at least one does not", near, len(GAPS))


def test_the_load_study_has_the_stated_size():
    assert_says(PAGE, "draws # three-class scenarios", len(LOADS))


@each_row("closed")
def test_the_load_aware_index_closes_the_stated_share_of_the_gap(row):
    scenarios = of_kind(LOADS, row["kind"])
    whittle = sum(column(scenarios, "whittle"))
    gap = whittle - sum(column(scenarios, "optimum"))
    gap_to_bound = whittle - sum(column(scenarios, "lower"))
    closed = whittle - sum(column(scenarios, "load_aware"))
    assert_cell(row["scenarios"], "#", len(scenarios))
    assert_cell(row["Whittle's summed gap"], "#", gap)
    assert_cell(row["closed"], "#%", 100 * closed / gap)
    assert_cell(row["closed, to the lower bound"], "#%", 100 * closed / gap_to_bound)


@each_row("closed")
def test_the_load_aware_index_has_the_stated_worst_loss(row):
    scenarios = of_kind(LOADS, row["kind"])
    losses = [(each["load_aware"] - each["whittle"]) / each["lower"] for each in scenarios]
    assert_cell(row["worst loss to Whittle"], "#%", 100 * max(0, *losses))


def test_the_stated_few_scenarios_hold_most_of_whittles_gap():
    phrase = "# scenarios hold most of the gap; in the others Whittle is already within #%"
    count, limit = stated(PAGE, phrase)
    far = [each for each in LOADS if each["whittle"] > each["optimum"] * (1 + limit / 100)]
    gap_of_far = sum(each["whittle"] - each["optimum"] for each in far)
    gap = sum(each["whittle"] - each["optimum"] for each in LOADS)
    assert len(far) == count
    assert gap_of_far > gap / 2


def test_the_criss_cross_optima_are_those_of_the_committed_run():
    page = read("docs/long-run.md")
    cases = read_rows("docs/data/criss_cross.csv")
    ((ours, _),) = tables_with("λ, μ₂", page)
    for case in cases:
        cell = ours[f"{case['arrival_rate']:g}, {case['second_rate']:g}"]
        assert_cell(cell if " to " in cell else f"{cell} to {cell}", "# to #", *bounds_of(case))
    hardest = cases[-1]
    assert_says(page, "a cost of # ± #", hardest["simulated"], Z_95 * hardest["simulated_se"])
    assert_says(page, "is #% too high", 100 * (15.228 / hardest["most"] - 1))


def bounds_of(case):
    return case["least"], case["most"]


def assert_regrets(row, measured):
    for each in measured:
        margin = each["regret_high"] - each["regret"]
        assert_cell(row[each["policy"]], "# ± #", each["regret"], margin)


@each_row("believed prior")
def test_the_table_of_wrong_priors_has_the_measured_regrets(row):
    measured = where(
        read_rows("docs/data/wrong-priors.csv"), believed_prior=float(row["believed prior"])
    )
    assert_regrets(row, measured)
    best = min(measured, key=lambda each: each["regret"])
    assert best["policy"] == ("whittle" if row["believed prior"] == "0.3" else "ppo")
    assert_says(PAGE, "knows the true prior can reach #", best["optimum_lower"])


@each_row("qmdp")
def test_the_table_of_new_tasks_has_the_measured_regrets(row):
    measured = where(read_rows("docs/data/new-tasks.csv"), scenario=row["tasks"])
    assert_regrets(row, measured)
    assert_cell(row["optimum"], "#", only(column(measured, "optimum_lower")))


@each_row("2 stations")
def test_the_table_of_lines_has_the_measured_costs(row):
    for stations in (2, 4, 7):
        measured = where(read_rows("docs/data/lines.csv"), stations=stations)
        cell = row[f"{stations} stations"]
        if row["policy"].startswith("lead"):
            rules = [each for each in measured if each["policy"] != "es"]
            best = min(rules, key=lambda each: each["cost"])
            assert_cell(cell, "# ± #", best["above_es"], best["above_es_se"])
        else:
            (each,) = where(measured, policy=row["policy"])
            assert_cell(cell, "# ± #", each["cost"], each["cost_se"])
