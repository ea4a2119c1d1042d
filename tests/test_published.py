"""The manual's figures, read out of its pages and worked out again from the committed data.

In a quoted phrase, ``#`` stands for a figure. It is compared at the precision that is printed.
"""

import csv
import json
import re
from statistics import median

import pytest

from bayesqueue_gym import load_scenario
from tests.support import ROOT

WORDS = {"three": "3", "four": "4", "five": "5", "six": "6", "seven": "7", "ten": "10"}
FIGURE = rf"([-+]?\d+(?:,\d\d\d)*(?:\.\d+)?|(?i:{'|'.join(WORDS)}))"
HARD = ("impatient", "call-centre", "scout", "unknown-speed", "skills", "tour")
SAMPLED = "ppo (reward=sampled)"
Z_95 = 1.959964


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def parse(text):
    try:
        return float(text)
    except ValueError:
        return {"": None, "True": True, "False": False}.get(text, text)


def read_rows(path):
    rows = csv.DictReader(read(path).splitlines())
    return [{name: parse(text) for name, text in row.items()} for row in rows]


README = read("README.md")
BOARD = read("docs/leaderboard.md")
PAPER = read("docs/paper.md")
CELLS = read_rows("docs/data/leaderboard.csv")
GAPS = read_rows("docs/data/gaps.csv")
LOADS = read_rows("docs/data/load-aware.csv")
PRIORS = read_rows("docs/figures/paper/priors.csv")
FIGURES = {n: read_rows(f"docs/figures/paper/figure{n}.csv") for n in range(2, 7)}
SETTINGS = {n: json.loads(read(f"docs/figures/paper/figure{n}.json")) for n in range(1, 7)}


def where(rows, **wanted):
    return [row for row in rows if wanted.items() <= row.items()]


def column(rows, name):
    return [row[name] for row in rows]


def only(values):
    """The one value that all of these have."""
    (value,) = set(values)
    return value


def printed(text, phrase):
    """The figures of the one place where the text has this phrase, however it is wrapped."""
    pattern = FIGURE.join(map(re.escape, phrase.split("#")))
    matches = list(re.finditer(rf"(?<![\w.]){pattern}", " ".join(text.split())))
    assert len(matches) == 1, f"{phrase!r} is found {len(matches)} times in {text[:60]!r}"
    return [WORDS.get(figure.lower(), figure.replace(",", "")) for figure in matches[0].groups()]


def stated(text, phrase):
    return [float(figure) for figure in printed(text, phrase)]


def assert_says(text, phrase, *values):
    for figure, value in zip(printed(text, phrase), values, strict=True):
        decimals = len(figure.partition(".")[2])
        assert float(figure) == round(value, decimals), f"{phrase!r} has {figure} for {value}"


def assert_cell(text, phrase, *values):
    """As ``assert_says``, where the phrase is the whole text."""
    assert_says(f"| {text} |", f"| {phrase} |", *values)


def table_rows(header):
    """The rows of the leaderboard's tables that have this heading, each keyed by its headings."""
    rows = []
    for table in re.findall(r"(?:^\|.*\n)+", BOARD, re.MULTILINE):
        lines = [line.strip("|").split("|") for line in table.splitlines()]
        headings, _, *body = [[cell.strip() for cell in line] for line in lines]
        if header in headings:
            rows += [dict(zip(headings, line, strict=True)) for line in body]
    assert rows, f"no table has the heading {header!r}"
    return rows


def each_row(header):
    rows = table_rows(header)
    return pytest.mark.parametrize("row", rows, ids=lambda row: next(iter(row.values())))


# The leaderboard's tables.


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


@each_row("optimal regret")
def test_a_learners_cell_has_its_median_seed_with_the_worst_in_brackets(row):
    for heading in ("ppo", "ppo, sampled", "es", "maskable-ppo", "dqn"):
        policy = SAMPLED if heading == "ppo, sampled" else heading
        cells = seeds(row["preset"], policy)
        if not cells:
            assert not row.get(heading)
            continue
        form = only(distance(cell)[0] for cell in cells)
        figures = distances(row["preset"], policy)
        worst = min(figures) if form in ("lead #", "value #") else max(figures)
        assert_cell(row[heading], f"{form} ({form.split()[-1]})", median(figures), worst)


@each_row("optimal regret")
def test_whittles_cell_has_its_distance_from_the_optimum(row):
    (cell,) = seeds(row["preset"], "whittle")
    assert_cell(row["whittle"], *distance(cell))


@each_row("optimal regret")
def test_the_best_rule_is_the_one_that_loses_least(row):
    name, text = row["best rule"].split(", ")
    (cell,) = where(rules(row["preset"]), policy=name)
    assert loss(cell) == loss(best_rule(row["preset"]))
    assert_cell(text, *distance(cell))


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


def presets_of(policy):
    return set(column(where(CELLS, policy=policy), "scenario"))


def worst_sampled_distance():
    return max(median_distance(preset, SAMPLED) for preset in presets_of(SAMPLED))


def test_ppo_is_as_near_the_optimum_on_small_presets_as_stated():
    small = presets_of("ppo") - {"many-classes", "service-desk"}
    typical = max(median_distance(preset, "ppo") for preset in small)
    worst = max(max(distances(preset, "ppo")) for preset in small)
    phrase = "within about #% of the optimum, and its worst seed within about #%"
    assert_says(BOARD, phrase, typical, worst)


def test_learners_are_as_near_as_stated_where_nothing_is_unknown():
    cells = [cell for cell in CELLS if cell["scenario"] in ("criss-cross", "n-model")]
    worst = max(distance(cell)[1] for cell in where(cells, learned=True))
    assert_says(BOARD, "all learners are within #%", worst)


def test_the_long_run_costs_have_the_stated_standard_error():
    errors = column(where(CELLS, scenario="reentrant", learned=True), "long_run_cost_se")
    errors.append(best_rule("reentrant")["long_run_cost_se"])
    assert_says(BOARD, "a standard error of about #", median(errors))


def test_the_sampled_reward_comes_as_near_as_stated():
    phrase = "within #% of the optimum, on the # presets tried"
    assert_says(BOARD, phrase, worst_sampled_distance(), len(presets_of(SAMPLED)))


def test_the_regrets_quoted_for_the_learner_with_no_belief():
    regrets = column(seeds("exploration", "recurrent-ppo"), "regret")
    (greedy,) = column(seeds("exploration", "greedy"), "regret")
    phrase = "a regret of # on `exploration`, as the median of # seeds"
    assert_says(BOARD, phrase, median(regrets), len(regrets))
    optimum = optimal_regret("exploration")
    assert_says(BOARD, "Greedy has #, and the optimum #", greedy, optimum)


def test_no_learner_beats_whittle_on_many_classes():
    assert_says(README, "no learner beats Whittle's rule")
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


@pytest.mark.parametrize(
    ("page", "phrase"),
    [("leaderboard", "none takes # minutes"), ("your-agent", "Train for at most # minutes")],
)
def test_no_learner_took_the_stated_time_limit(page, phrase):
    (minutes,) = stated(read(f"docs/{page}.md"), phrase)
    assert 0 < max(column(where(CELLS, learned=True), "seconds")) < 60 * minutes


def test_each_tabled_learner_has_the_stated_number_of_seeds():
    learners = set(column(where(CELLS, learned=True), "policy")) - {"recurrent-ppo"}
    count = only(len(seeds(preset, name)) for name in learners for preset in presets_of(name))
    assert_says(BOARD, "A learner has the median of # seeds", count)
    assert_says(README, "medians over # seeds", count)


def test_cells_are_scored_on_the_stated_episodes():
    of_seeds = only(column(where(CELLS, learned=True), "episodes"))
    of_rules = column(where(CELLS, learned=False), "episodes")
    phrase = "scored on # episodes, and each rule on # to #"
    assert_says(BOARD, phrase, of_seeds, min(of_rules), max(of_rules))


def test_the_readme_has_the_range_of_the_best_rule_on_the_hard_presets():
    excesses = [distance(best_rule(preset))[1] for preset in HARD]
    phrase = "On # small scenarios that were chosen to be hard, the best classic rule is #% to #%"
    assert_says(README, phrase, len(HARD), min(excesses), max(excesses))


def test_the_readme_has_the_distance_of_ppo_on_the_hard_presets():
    typical = max(median_distance(preset, "ppo") for preset in HARD)
    worst = max(max(distances(preset, "ppo")) for preset in HARD)
    phrase = "PPO is within #% of it on all #, and its worst seed within #%"
    assert_says(README, phrase, typical, len(HARD), worst)


def test_the_readme_has_the_distances_on_the_papers_scenario():
    excesses = [median_distance("paper", policy) for policy in ("whittle", "ppo", "dqn")]
    assert_says(README, "index rule is #% above the optimum, PPO #% and DQN #%", *excesses)


def test_the_readme_has_the_distances_on_branches():
    _, rule = distance(best_rule("branches"))
    phrase = "the best rule is #% above it, and our evolution strategy #%"
    assert_says(README, phrase, rule, median_distance("branches", "es"))


def test_the_readme_has_the_distance_on_sampled_rewards():
    phrase = "within #% of the optimum on the # scenarios tried"
    assert_says(README, phrase, worst_sampled_distance(), len(presets_of(SAMPLED)))


def test_the_recipes_quote_the_regrets_of_their_scenario():
    (thompson,) = column(seeds("paper-fast", "thompson"), "regret")
    optimum = optimal_regret("paper-fast")
    phrase = "the optimum has # and Thompson sampling #"
    assert_says(read("docs/libraries.md"), phrase, optimum, thompson)


# The studies on random scenarios.

HEURISTICS = [name.removesuffix("_se") for name in GAPS[0] if name.endswith("_se")]


def excess(scenario, name):
    """The percentage by which a regret is above the bracket, taken of a regret of 0.001 or more."""
    regrets = {heuristic: scenario[heuristic] for heuristic in HEURISTICS}
    ends = {"the best of them": min(regrets.values()), "the worst of them": max(regrets.values())}
    above = (regrets | ends)[name] - scenario["upper"]
    return 100 * max(above, 0) / max(scenario["upper"], 0.001)


def failures(scenarios, name):
    (limit,) = stated(BOARD, "regret is more than #% above the optimum's")
    return sum(excess(scenario, name) > limit for scenario in scenarios)


def of_kind(scenarios, kind):
    return scenarios if kind == "all" else where(scenarios, kind=kind)


def test_the_gap_study_has_the_stated_size():
    kinds = set(column(GAPS, "kind"))
    count = only(len(of_kind(GAPS, kind)) for kind in kinds)
    assert_says(BOARD, "draws # scenarios of each of # kinds", count, len(kinds))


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
    assert_says(BOARD, "in # of the # scenarios at least one does not", near, len(GAPS))


def test_the_load_study_has_the_stated_size():
    assert_says(BOARD, "draws # three-class scenarios", len(LOADS))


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
    count, limit = stated(BOARD, phrase)
    far = [each for each in LOADS if each["whittle"] > each["optimum"] * (1 + limit / 100)]
    gap_of_far = sum(each["whittle"] - each["optimum"] for each in far)
    gap = sum(each["whittle"] - each["optimum"] for each in LOADS)
    assert len(far) == count
    assert gap_of_far > gap / 2


# The paper's figures.


def index(figure, **point):
    return only(column(where(FIGURES[figure], **point), "index"))


def regret_ratios(policy, baseline, truth):
    """One policy's total regret over another's, at every point of Figures 4 to 6."""
    rows = where(FIGURES[4], panel="b") + FIGURES[5] + FIGURES[6]
    regrets = column(where(rows, truth=truth, policy=policy), "regret")
    baselines = column(where(rows, truth=truth, policy=baseline), "regret")
    return [regret / other for regret, other in zip(regrets, baselines, strict=True)]


def totals_of_learners(truth, name):
    rows = where(FIGURES[4], panel="b", truth=truth)
    return [row[name] for row in rows if row["policy"] in ("whittle", "thompson", "epsilon-greedy")]


@pytest.mark.parametrize("figure", [1, 2, 3])
def test_an_index_figure_has_the_stated_discount_rate(figure):
    assert_says(PAPER, "Figures 1 to 3 | γ = #", SETTINGS[figure]["scenario"]["discount_rate"])


@pytest.mark.parametrize("figure", [2, 3])
def test_an_index_figure_has_the_stated_rewards(figure):
    reward = SETTINGS[figure]["scenario"]["classes"][0]["reward"]
    assert_says(PAPER, "rewards of # or #", reward["high"], reward["low"])


@pytest.mark.parametrize("figure", [4, 5, 6])
def test_a_performance_figure_has_the_stated_settings(figure):
    settings = SETTINGS[figure]
    phrase = "# for each class, independent; empty; #"
    assert_says(PAPER, phrase, settings["prior"], settings["epsilon"])
    assert_says(PAPER, "γ = # where it does not vary", settings["scenario"]["discount_rate"])
    assert_says(PAPER, "# episodes a point", settings["episodes"])


def test_the_curves_of_figure_4_have_the_stated_episodes():
    assert_says(PAPER, "# for the regrets", SETTINGS[4]["episodes_of_regrets_and_panel_a"])


def test_the_papers_scenario_has_the_stated_load():
    classes = SETTINGS[4]["scenario"]["classes"]
    load = sum(each["arrival_rate"] / each["service_rate"] for each in classes)
    assert_says(PAPER, "Its load is #", load)


def test_the_index_has_the_stated_slopes_near_a_belief_of_zero():
    phrase = "the slope is # at q = #, and # at q = #"
    _, short, _, long = stated(PAPER, phrase)
    step = min(belief for belief in column(FIGURES[2], "belief") if belief > 0)

    def slope(queue):
        return (index(2, queue=queue, belief=step) - index(2, queue=queue, belief=0)) / step

    assert_says(PAPER, phrase, slope(short), short, slope(long), long)


def test_the_index_gains_as_stated_with_the_arrival_rate():
    low, high = stated(PAPER, "From λ = # to #")
    for phrase in ("it gains # at (#, #)", "and # at (#, #)"):
        _, queue, belief = stated(PAPER, phrase)
        point = {"panel": "a", "queue": queue, "belief": belief}
        gain = index(3, arrival_rate=high, **point) - index(3, arrival_rate=low, **point)
        assert_says(PAPER, phrase, gain, queue, belief)


def test_the_index_gains_as_stated_with_the_service_rate():
    low, high, belief = stated(PAPER, "From μ = # to # at χ = #")
    for phrase in ("it gains # at q = # and", "and # at q = #. | | At high beliefs"):
        _, queue = stated(PAPER, phrase)
        point = {"panel": "b", "queue": queue, "belief": belief}
        gain = index(3, service_rate=high, **point) - index(3, service_rate=low, **point)
        assert_says(PAPER, phrase, gain, queue)


def test_the_queue_matters_as_little_as_stated_at_a_high_belief():
    phrase = "The two curves at χ = # are within about #%"
    belief, _ = stated(PAPER, phrase)
    rows = where(FIGURES[3], belief=belief)
    short = column(where(rows, queue=min(column(rows, "queue"))), "index")
    long = column(where(rows, queue=max(column(rows, "queue"))), "index")
    widest = max(upper / lower - 1 for lower, upper in zip(short, long, strict=True))
    assert_says(PAPER, phrase, belief, 100 * widest)


def test_whittle_is_as_near_the_grids_policy_as_stated():
    (limit,) = stated(PAPER, "nowhere more than #% above the grid's policy")
    assert max(regret_ratios("whittle", "optimum", "prior average")) <= 1 + limit / 100


def test_whittle_beats_thompson_everywhere_on_average_over_the_prior():
    assert_says(PAPER, "Averaged over the prior it does, everywhere")
    assert max(regret_ratios("whittle", "thompson", "prior average")) < 1


def test_thompson_has_about_half_the_regret_or_less_under_the_fixed_truth():
    assert_says(PAPER, "Thompson wins everywhere, with about half the regret or less")
    assert round(max(regret_ratios("thompson", "whittle", "fixed truth")), 1) <= 1 / 2


@pytest.mark.parametrize("truth", ["fixed truth", "prior average"])
def test_total_rewards_differ_as_little_as_stated(truth):
    difference, total = stated(PAPER, "differ by under # in #")
    rewards = totals_of_learners(truth, "reward")
    assert max(rewards) - min(rewards) < difference
    assert round(max(rewards), -3) == total


@pytest.mark.parametrize("truth", ["fixed truth", "prior average"])
def test_standard_deviations_agree_as_closely_as_stated(truth):
    (limit,) = stated(PAPER, "standard deviations agree to #%")
    deviations = totals_of_learners(truth, "reward_sd")
    assert max(deviations) / min(deviations) <= 1 + limit / 100


def test_the_priors_span_the_stated_range():
    priors = column(PRIORS, "prior_1") + column(PRIORS, "prior_2")
    assert_says(PAPER, "priors from # to #", min(priors), max(priors))


def test_thompson_wins_at_all_the_stated_priors():
    assert_says(PAPER, "Thompson wins at all #", len(PRIORS))
    for row in PRIORS:
        assert row["whittle"] - row["thompson"] > Z_95 * row["whittle_lead_se"]
