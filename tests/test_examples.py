"""Every example in the manual runs, and prints what it should.

``CHECKS`` has a function for each Python block that prints. A figure "on the leaderboard" is in
docs/leaderboard.md or docs/data/presets.csv. A "recorded" one has no independent source, and
is what the example printed. Long recordings are in tests/printed/. Training and Ciw differ
between machines, so their results are held only to wide ranges.
"""

import math
import re
from statistics import mean

import pytest
from pytest import approx

from bayesqueue_gym import load_scenario
from bayesqueue_gym.experiments.sweeps.sweep_file import read_cells
from tests.support import RECIPES, ROOT, code_blocks

# The recipes for other libraries are left to ``make interop``.
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if page != RECIPES]
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]\d+)?"

# The optimal regrets on the leaderboard.
PAPER_FAST_OPTIMUM = 0.2181
SWITCHING_CURVE_OPTIMUM = 0.03257
BUSY_SERVER_OPTIMUM = 1.880
SCOUT_OPTIMUM = 4.972
EXPLORATION_OPTIMUM = 15.71

# What examples/clinic_log.py simulates. Rates are per minute, and a customer who pays brings 20.
CLINIC = {
    "phone": {"arrival": 0.35, "service": 0.33, "abandonment": 0.40, "pays": 0.25},
    "walk-in": {"arrival": 0.20, "service": 0.125, "abandonment": 0.05, "pays": 0.55},
    "referral": {"arrival": 0.05, "service": 0.08, "abandonment": 0.02, "pays": 0.80},
}
# Each shift's hours times its share of those arrivals, averaged over the day.
CLINIC_MEAN_SHARE = (3 * 1.6 + 2 * 1.2 + 4 * 0.8 + 2 * 0.4) / 24


def numbers(text):
    return [float(number.replace(",", "")) for number in re.findall(NUMBER, text)]


def words(text):
    """The words of each line, with ? for a number and whatever widths a table has."""
    text = re.sub(NUMBER, "?", text)
    text = re.sub(r"-{3,}", "---", text)
    return [line.split() for line in text.strip().splitlines()]


def read(printed, template):
    """The printed numbers, once the words match a template that has ? for each."""
    assert words(printed) == words(template)
    return numbers(printed)


def assert_as_recorded(printed, name):
    recorded = (ROOT / "tests" / "printed" / f"{name}.txt").read_text("utf-8")
    assert read(printed, recorded) == [
        # A half-width is printed to two digits, so rounding alone can move it by a tenth.
        approx(*numbers(number), rel=0.1 if half_width else 0.01)
        for half_width, number in re.findall(rf"(± )?({NUMBER})", recorded)
    ]


def rows(printed, label):
    """The numbers in each line that starts with the label."""
    return [numbers(line) for line in printed.splitlines() if line.startswith(label)]


def check_whittle_interval(printed):
    low, high = read(printed, "(?, ?)")
    # On the leaderboard, Whittle's rule is 0.3% above the optimum.
    assert low < 1.003 * PAPER_FAST_OPTIMUM < high
    assert high - low == approx(0.0113, rel=0.05)  # Recorded.


def check_stock_ppo(printed):
    (regret,) = read(printed, "?")
    # So little training promises nothing. The optimum has 4.56, and the random policy 17.
    assert 4.5 < regret < 17


def check_compiled_rule(printed):
    (regret,) = read(printed, "?")
    assert regret == approx(0.0849, rel=0.01)  # Recorded.


def check_rendered_queues(printed):
    assert_as_recorded(printed, "environment")
    step_rate = 3 + (3 + 2)  # m = max μ + Σ λ.
    assert numbers(printed)[-1] == approx(step_rate / (step_rate + 0.05))  # β = m/(m + γ).


def check_comparison(printed):
    assert_as_recorded(printed, "comparison")
    regret, regret_se, value, value_se, _ = numbers(printed.splitlines()[0])
    # On the leaderboard, Whittle's regret is 0.3% above the optimum and its value is 881.049.
    assert regret == approx(1.003 * PAPER_FAST_OPTIMUM, abs=4 * regret_se)
    assert value == approx(881.049, abs=4 * value_se)

    # The page defines regret as the clairvoyant's value minus the policy's.
    [[clairvoyant_value]] = rows(printed, "Regret is")
    for policy in ("thompson", "longest"):
        [[value, _, regret, *_]] = rows(printed, policy)
        assert value + regret == approx(clairvoyant_value, abs=3e-4)


def check_long_run(printed):
    assert_as_recorded(printed, "long_run")
    # A gap is the optimal rate less the policy's, to within the noise of the plain rate.
    [[rate, half_width]] = rows(printed, "reward rate:")
    [[gap, _]] = rows(printed, "gap from the optimum")
    (_, best), _ = rows(printed, "The optimal reward rate")
    assert gap == approx(best - rate, abs=2 * half_width)


def check_service_levels(printed):
    # These are recorded. tests/test_continuous_time.py holds such figures to Erlang's formulas.
    assert read(printed, "? ?\n? ?") == approx([0.5507, 7.013, 0.5332, 0.2733], rel=0.02)


def check_reward_belief(printed):
    belief, reward = read(printed, "{'belief': ?, 'expected_reward': ?}")
    # Bayes' rule. The prior is 0.1, and 20 is paid with chance 0.7 if good and 0.3 if bad.
    assert belief == approx(0.1 * 0.7 / (0.1 * 0.7 + 0.9 * 0.3))
    chance_of_high = belief * 0.7 + (1 - belief) * 0.3
    assert reward == approx(20 * chance_of_high + 2 * (1 - chance_of_high))


def check_clinic_fit(printed):
    assert printed.startswith("Fitted from")
    used, logged, *_ = numbers(printed)
    assert used == logged
    for name, truth in CLINIC.items():
        [count, *rates], rewards, _ = rows(printed, name)
        arrival_rate = truth["arrival"] * CLINIC_MEAN_SHARE
        arrivals = arrival_rate * 28 * 24 * 60
        assert count == approx(arrivals, abs=5 * math.sqrt(arrivals))  # A Poisson count.
        assert_rate_near(arrival_rate, *rates[:3])
        assert_rate_near(truth["service"], *rates[3:6])
        assert_rate_near(truth["abandonment"], *rates[6:])
        assert rewards[:2] == approx([20 * truth["pays"]] * 2, abs=1.3)  # Five standard errors.

    # The page has five desks from 08:00, then three, then two. The fit is no exact head count.
    desks = numbers(printed)[-24:]
    assert desks[:8] == [0] * 8
    assert mean(desks[8:11]) == approx(5, abs=1.5)
    assert mean(desks[11:17]) == approx(3, abs=1)
    assert mean(desks[17:19]) == approx(2, abs=1)


def assert_rate_near(truth, estimate, low, high):
    assert low < estimate < high < 3 * low
    assert estimate == approx(truth, abs=1.5 * (high - low))  # About six standard errors.


def check_clinic_policies(printed):
    names = ("first-come", "greedy", "r-mu-theta")
    figures = read(printed, "\n".join(f"{name}: earns ?, wait ?, lost ?%" for name in names))
    earnings = figures[0::3]
    waits = figures[1::3]
    losses = figures[2::3]
    # No policy earns more than all arrivals would pay.
    offered = CLINIC_MEAN_SHARE * sum(20 * c["pays"] * c["arrival"] for c in CLINIC.values())
    assert all(0.7 * offered < earned < offered for earned in earnings)
    assert all(0.7 < wait < 3 for wait in waits)
    assert all(12 < lost < 35 for lost in losses)
    # Both rules put phone calls first, which are the shortest and the least patient.
    assert losses[0] > max(losses[1:])


def check_clinic_scheduler(printed):
    # Phone calls have the highest μ·r. The other two are too close for one log to order them.
    second = "referral" if "referral" in printed else "walk-in"
    template = f"""
        a desk takes phone
        a desk takes {second}
        {{'alpha': ?, 'beta': ?, 'expected_reward': ?}}
    """
    alpha, beta, reward = read(printed, template)
    assert reward == approx(20 * alpha / (alpha + beta))  # The mean of a beta distribution.
    assert reward == approx(20 * CLINIC[second]["pays"], abs=1.3)


def check_rendered_network(printed):
    assert_as_recorded(printed, "network")


def check_indices(printed):
    action, known_index, unknown_index, low, high = read(printed, "? [? ?] (?, ?)")
    assert action == 2  # The class with the higher index.
    assert known_index == approx(9 * 3)  # With nothing to learn, the index is μ·r.
    assert unknown_index == approx(29.385, rel=1e-3)  # Recorded.
    assert low == approx(SWITCHING_CURVE_OPTIMUM, rel=2e-3)
    assert low < high < 1.005 * low


def check_bounds(printed):
    regret, value, by_hindsight = read(printed, "? ?\n?")
    assert 0.7 * SWITCHING_CURVE_OPTIMUM < by_hindsight < SWITCHING_CURVE_OPTIMUM
    assert regret < BUSY_SERVER_OPTIMUM
    assert regret == approx(1.04, rel=0.05)  # Recorded. A search for prices finds it.
    # Both add up to the clairvoyant's value, as the optimum's do on the leaderboard.
    assert regret + value == approx(BUSY_SERVER_OPTIMUM + 1283.357, abs=0.01)


def check_rate_belief(printed):
    (rate,) = read(printed, "?")
    # Bayes' rule for an exponential time of 0.2, where the rates 4 and 2 are equally likely.
    fast = 4 * math.exp(-4 * 0.2)
    slow = 2 * math.exp(-2 * 0.2)
    assert rate == approx((4 * fast + 2 * slow) / (fast + slow))


def check_briefly_trained_agent(printed):
    (regret,) = read(printed, "?")
    # So little training promises nothing. The worst rule on the leaderboard has 0.10.
    assert 0.6 * SWITCHING_CURVE_OPTIMUM < regret < 0.15


def check_shipped_agent(printed):
    seed, regret = read(
        printed, "bayesqueue train --algo ppo --scenario scout --seed ? --out run ?"
    )
    assert seed in range(5)
    # On the leaderboard it is 0.1% above the optimum, and the best rule 86%. The rest is noise.
    assert regret == approx(SCOUT_OPTIMUM, rel=0.1)


def check_longest_queue(printed):
    low, high = read(printed, "(?, ?)")
    assert 1.5 * EXPLORATION_OPTIMUM < low < high
    assert (low + high) / 2 == approx(70.97, rel=0.01)  # Recorded.


def check_benchmark(printed):
    score, low, high = read(printed, "? (?, ?)")
    # So little training promises nothing but a score between those of no policy and the optimum.
    assert 0 < low <= score <= high < 1.01


def check_streams(printed):
    regret, low, high = read(printed, "?\n(?, ?) new")
    assert low < 10.6017 < high + 1e-3  # The optimal regret, from a separate program.
    assert regret == approx(33.9, rel=0.02)  # Recorded.


def check_shapes(printed):
    scvs_and_waits = read(printed, "? ?\n? ?\n? ?")
    # By Pollaczek and Khinchine, the mean wait is ρ/(1 − ρ) · (1 + scv)/2.
    expected = [0.7 / 0.3 * (1 + scv) / 2 for scv in scvs_and_waits[::2]]
    assert scvs_and_waits[1::2] == approx(expected, rel=0.04)


def check_wrong_prior(printed):
    # The first is from mixing runs under the two fixed truths.
    assert read(printed, "?\n?") == approx([60, EXPLORATION_OPTIMUM], rel=0.06)


def check_set_of_tasks(printed):
    task, *queues, prior, mean = numbers(printed)[:5]
    by_task = numbers(printed)[5:]
    assert (task in range(8), queues, len(by_task)) == (True, [20, 10], 8)
    assert 0.1 < prior < 0.9
    assert mean == approx(sum(by_task) / 8, abs=0.05)


def check_trained_on_a_set(printed):
    (regret,) = read(printed, "?")
    # So little training promises little. The random policy has over 70.
    assert 3 < regret < 40


def check_successors(printed):
    outcomes = [numbers(line) for line in printed.splitlines()]
    assert sum(chance for chance, *_ in outcomes) == approx(1, abs=0.004)
    # m = 4 + 6.3 + 13, and by Bayes' rule a high reward has the chance 0.2 · 0.7 + 0.8 · 0.3.
    assert approx([4 / 23.3 * 0.38, 2, 2, 0.14 / 0.38, 20], abs=1e-3) in outcomes


def check_action_values(printed):
    optimal, of_qmdp = (numbers(line) for line in printed.splitlines())
    # The clairvoyant is ahead of the optimum, by less than the regret of the random policy.
    assert all(0 < ahead - value < 17 for value, ahead in zip(optimal, of_qmdp, strict=True))
    assert len(optimal) == 2


def check_mdp(printed):
    assert read(printed, "?") == approx([569.6615])  # This is from a separate program.


CHECKS = {
    "README.md": [check_whittle_interval, check_stock_ppo],
    "architecture.md": [check_compiled_rule],
    "benchmark.md": [check_benchmark],
    "environment.md": [check_rendered_queues],
    "evaluation.md": [check_comparison],
    "fitting.md": [check_reward_belief],
    "logs.md": [check_clinic_fit, check_clinic_policies, check_clinic_scheduler],
    "long-run.md": [check_long_run, check_service_levels],
    "networks.md": [check_rendered_network],
    "planning.md": [check_successors, check_action_values, check_mdp],
    "shapes.md": [check_shapes],
    "streams.md": [check_streams],
    "task-sets.md": [check_set_of_tasks, check_trained_on_a_set],
    "wrong-priors.md": [check_wrong_prior],
    "policies.md": [check_indices, check_bounds],
    "unknown-rates.md": [check_rate_belief],
    "training.md": [check_briefly_trained_agent, check_shipped_agent, check_briefly_trained_agent],
    "your-agent.md": [check_longest_queue],
}


def blocks(page, language):
    return code_blocks(page.read_text("utf-8"), language)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "toml")], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)
    namespace = {}
    outputs = []
    for code in blocks(page, "python"):
        if name := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / name[1]).write_text(code)
        exec(compile(code, page.name, "exec"), namespace)
        if printed := capsys.readouterr().out:
            # From numpy 2 on, a scalar inside a tuple or a dict prints as np.float64(...).
            outputs.append(re.sub(r"np\.\w+\((.*?)\)", r"\1", printed))

    checks = CHECKS.get(page.name, [])
    assert len(outputs) == len(checks), "CHECKS needs one function for each block that prints"
    for check, printed in zip(checks, outputs, strict=True):
        check(printed)

    for text in blocks(page, "toml"):
        (tmp_path / "example.toml").write_text(text)
        assert (load_scenario if "[[classes]]" in text else read_cells)(tmp_path / "example.toml")
