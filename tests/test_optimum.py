import itertools

import numpy as np
import pytest
import quantecon
from scipy import optimize, sparse, special

from bayesqueue_gym import compare, evaluate, load_scenario
from bayesqueue_gym.agents import EpsilonGreedyPolicy, ExactDPPolicy, LoadAwarePolicy, WhittlePolicy
from bayesqueue_gym.errors import ConvergenceError, TooLargeError
from bayesqueue_gym.experiments.studies import load_study
from bayesqueue_gym.solvers.optimum import certify as optimum
from bayesqueue_gym.solvers.optimum import plain_programme
from bayesqueue_gym.solvers.optimum.belief_grid import Extent
from bayesqueue_gym.solvers.optimum.state_grid import StateGrid
from bayesqueue_gym.support import limits
from tests.support import known, queue, scenario, two_point, within

SMALL = scenario(
    0.5,
    queue(1, 3, two_point(20, 2, 0.8, 0.3, 0.4), initial_queue=2),
    queue(1, 4, two_point(12, 2, 1.0, 0.5, 0.5), initial_queue=2, holding_cost=0.25),
)


def loss_aadvantagest_clairvoyant(source, reward_rates, queues, action):
    """With two classes, serving the worse one loses the gap while the better one would be busy."""
    best = int(np.argmax(reward_rates))
    c, gamma = source.classes[best], source.discount_rate
    eta = optimize.brentq(
        lambda x: gamma + c.arrival_rate * x / (c.service_rate + x) - x, gamma, 99
    )
    return (reward_rates[best] - reward_rates[action]) * (
        1 - (c.service_rate / (c.service_rate + eta)) ** queues[best]
    )


@pytest.mark.kernels
def test_the_grid_solution_agrees_with_quantecon():
    grid = StateGrid((4, 5), 7, (Extent(2, 2, 0.1), Extent(2, 2, 0.1)))
    nodes = [belief.chances() for belief in grid.beliefs(SMALL)]
    states = list(itertools.product(map(tuple, grid.queues()), *(range(len(n)) for n in nodes)))
    number, rate, classes = {s: i for i, s in enumerate(states)}, SMALL.step_rate, SMALL.classes
    outside, pairs, rewards = len(states), [], []
    process = sparse.lil_matrix((2 * len(states) + 1, len(states) + 1))
    for state in states:
        queues, *positions = state
        chis = [n[j] for n, j in zip(nodes, positions, strict=True)]
        for action in [k for k in (0, 1) if queues[k]] or [None]:
            row, regret = len(pairs), 0.0
            pairs.append((number[state], action or 0))
            for k, c in enumerate(classes):
                more = (tuple(np.add(queues, np.eye(2, dtype=int)[k])), *positions)
                process[row, number.get(more, outside)] += c.arrival_rate / rate
            if action is not None:
                c, chi = classes[action], chis[action]
                fewer, f = tuple(np.subtract(queues, np.eye(2, dtype=int)[action])), c.reward
                for good, bad in ((f.p_good, f.p_bad), (1 - f.p_good, 1 - f.p_bad)):
                    chance = chi * good + (1 - chi) * bad
                    for j, hat in enumerate(np.eye(len(nodes[action]))):
                        share = chance and np.interp(chi * good / chance, nodes[action], hat)
                        after = (fewer, *(j if k == action else positions[k] for k in (0, 1)))
                        process[row, number[after]] += c.service_rate / rate * chance * share
                for goods in itertools.product((True, False), repeat=2):
                    thetas = [
                        d.reward.p_good if g else d.reward.p_bad
                        for d, g in zip(classes, goods, strict=True)
                    ]
                    reward_rates = [
                        d.service_rate * (2 + (d.reward.high - 2) * theta + d.holding_cost / 0.5)
                        for d, theta in zip(classes, thetas, strict=True)
                    ]
                    weight = np.prod(np.where(goods, chis, np.subtract(1, chis)))
                    regret += weight * loss_aadvantagest_clairvoyant(
                        SMALL, reward_rates, queues, action
                    )
            process[row, number[state]] += 1 - process[row].sum()
            rewards.append(-regret / (rate + 0.5))
    process[len(pairs), outside] = 1
    pairs.append((outside, 0))
    problem = quantecon.markov.DiscreteDP(
        np.array([*rewards, 0]),
        process[: len(pairs)].tocsr(),
        SMALL.discount_factor,
        *np.transpose(pairs),
    )
    table, error = plain_programme.solve_grid(SMALL, grid, 0, 1e-9)
    ours = table[1:-1, : len(nodes[0]) * len(nodes[1])].ravel()
    assert error <= 1e-9
    np.testing.assert_allclose(ours, -problem.solve("policy_iteration").v[:-1], atol=2e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "reference"),
    [
        pytest.param("paper", 0.0828, marks=pytest.mark.long),
        ("paper-fast", 0.2186),
        ("busy-server", 1.882),
    ],
)
def test_the_bracket_is_within_a_hundredth_and_holds_the_reference(name, reference):
    # From an independent prototype on a much larger grid, rounded to the digits shown.
    lower, upper = ExactDPPolicy(name).regret_bounds
    assert lower <= reference * 1.0006
    assert reference * 0.9994 <= upper <= 1.01 * lower


@pytest.mark.parametrize("source", [SMALL, "beta"], ids=["asymmetric", "beta"])
def test_plain_and_sharpened_estimates_agree_with_the_bracket(source):
    policy = ExactDPPolicy(source)
    lower, upper = policy.regret_bounds
    plain = evaluate(policy, source, 40_000)
    assert upper <= 1.01 * lower
    assert within(plain.regret, plain.regret_se, lower, upper - lower)
    assert evaluate(policy, source, 40_000 // 25, sharpen=True).regret_se < plain.regret_se
    for other in (EpsilonGreedyPolicy(source, 0.2), lambda o: (o[:, 0] > 1).astype(int)):
        plain, sharp = (evaluate(other, source, 8000, sharpen=s) for s in (False, True))
        difference = plain.regrets - sharp.regrets
        assert within(difference.mean(), difference.std() / np.sqrt(8000), 0)


def test_a_finer_tolerance_narrows_the_bracket_from_below():
    coarse, fine = (
        ExactDPPolicy("switching-curve", tolerance=t).regret_bounds for t in (0.1, 0.002)
    )
    assert coarse[0] < fine[0] < fine[1] <= 1.002 * fine[0]


@pytest.mark.kernels
def test_it_acts_sensibly_beyond_its_grid():
    states = [
        [5000, 5000, 1 - 1e-7, 1e-30],
        [5000, 1, 1e-9, 1.0],
        [0, 9000, 1, 0],
        [9000, 1, 0.99, 0.01],
        [0, 0, 0.5, 0.5],
    ]
    assert ExactDPPolicy(SMALL).predict(states)[0].tolist() == [1, 2, 2, 1, 0]
    assert ExactDPPolicy("beta").predict([[900, 900, 4000, 1000], [900, 900, 1000, 4000]])[
        0
    ].tolist() == [2, 1]


@pytest.mark.parametrize("name", ["many-classes", "poisson", "lognormal"])
def test_a_large_problem_is_refused_before_allocating(name, monkeypatch):
    monkeypatch.setattr(StateGrid, "queues", None)
    with pytest.raises(TooLargeError, match=r"too many states.*WhittlePolicy"):
        ExactDPPolicy(name)


def test_a_tolerance_out_of_reach_raises_and_the_default_warns(monkeypatch, tmp_path):
    monkeypatch.setenv("BAYESQUEUE_CACHE", str(tmp_path))
    monkeypatch.setattr(limits, "DP_STATES", 45_000)
    monkeypatch.setattr(optimum, "_MOST_STEPS", 1e6)
    source = scenario(
        0.2, queue(1, 2, known(10), initial_queue=5), queue(3, 2, two_point(prior=0.2))
    )
    with pytest.raises(ConvergenceError, match="larger tolerance"):
        ExactDPPolicy(source, tolerance=1e-4)
    monkeypatch.setattr(optimum, "DEFAULT_TOLERANCE", 1e-4)
    with pytest.warns(UserWarning, match="is between"):
        ExactDPPolicy(source)


def test_an_iteration_cap_raises(monkeypatch):
    monkeypatch.setattr(plain_programme, "MOST_SWEEPS", 4)
    with pytest.raises(ConvergenceError):
        plain_programme.solve_grid(SMALL, StateGrid((4, 5), 7, (Extent(2, 2, 0.1),) * 2), 0, 1e-9)


def test_the_cache_is_by_content_and_a_damaged_one_is_rebuilt(monkeypatch, tmp_path):
    monkeypatch.setenv("BAYESQUEUE_CACHE", str(tmp_path))
    solves, refine = [], optimum._refine
    monkeypatch.setattr(optimum, "_refine", lambda *a: solves.append(1) or refine(*a))

    def bounds(name):
        optimum._cached.cache_clear()
        source = load_scenario("switching-curve").model_copy(update={"name": name})
        return ExactDPPolicy(source, tolerance=0.2).regret_bounds

    first = bounds("one name")
    assert (bounds("another"), len(solves)) == (first, 1)
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    middle = len(whole) // 2
    for damaged in (whole[:middle], whole[:middle] + b"\xff" * 8 + whole[middle + 8 :]):
        file.write_bytes(damaged)
        assert bounds("again") == first
    assert len(solves) == 3


@pytest.mark.slow
def test_load_aware_closes_whittles_gap_on_busy_server():
    policies = {"whittle": WhittlePolicy("busy-server"), "aware": LoadAwarePolicy("busy-server")}
    result = compare(policies, "busy-server", 4000, sharpen=True)
    lower, whittle = result.optimum[0], result["whittle"]
    assert within(whittle.regret, whittle.regret_se, 2.381, 5e-4)  # From an independent prototype.
    assert result["aware"].regret - lower <= 0.1 * (whittle.regret - lower)


def test_load_aware_is_whittle_in_the_setting_of_theorem_2():
    states = [[a, b, chi] for a in (0, 3) for b in (0, 1, 20) for chi in special.expit([-2, 0, 1])]
    whittle, aware = (
        kind("switching-curve").indices(states) for kind in (WhittlePolicy, LoadAwarePolicy)
    )
    np.testing.assert_array_equal(whittle, aware)


def test_load_aware_is_the_stretched_index_behind_a_certain_class():
    source = load_scenario("busy-server")
    eta = optimize.brentq(lambda x: 0.2 + 9.5 * x / (10 + x) - x, 0.2, 10)
    stretched = scenario(eta, queue(0.3 * eta / 0.2, 2, source.classes[2].reward.model_dump()))
    expected = WhittlePolicy(stretched).indices([10, 0.5])[0]
    assert LoadAwarePolicy(source).indices([0, 10, 10, 0.5])[2] == pytest.approx(expected, rel=3e-3)


@pytest.mark.slow
def test_the_study_measures_a_scenario():
    row = load_study.measure(load_study.random_scenario(0, 0), 1000, 0)
    assert row["load_aware"] <= row["whittle"] + 0.02 * row["lower"]
    assert row["optimum"] == pytest.approx(row["lower"], rel=0.01)


@pytest.mark.slow
def test_exploration_doubles_greedys_regret():
    result = compare({"greedy": EpsilonGreedyPolicy("exploration", 0)}, "exploration", 2000)
    assert result["greedy"].regret_interval[0] > 2 * result.optimum[1]
