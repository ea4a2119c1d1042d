"""What the manual says of the paper's figures, against their data."""

import json

import pytest

from tests.published import (
    Z_95,
    assert_says,
    column,
    only,
    read,
    read_rows,
    stated,
    where,
)

PAPER = read("docs/paper.md")
PRIORS = read_rows("docs/figures/paper/priors.csv")
FIGURES = {n: read_rows(f"docs/figures/paper/figure{n}.csv") for n in range(2, 7)}
SETTINGS = {n: json.loads(read(f"docs/figures/paper/figure{n}.json")) for n in range(1, 7)}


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
