"""The leaderboard's figures, and those that other pages quote from it, against its data."""

from statistics import median

import pytest

from bayesqueue_gym import load_scenario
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
    stated,
    table_rows,
    where,
)

HARD = ("impatient", "call-centre", "scout", "unknown-speed", "skills", "tour")
SAMPLED = "ppo (reward=sampled)"
README = read("README.md")
CELLS = read_rows("docs/data/leaderboard.csv")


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
