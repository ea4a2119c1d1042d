"""The clairvoyant, the optimum and the rules of networks, against independent figures.

Figures that are called the prototype's come from a separate value iteration on the same model.
"""

import itertools

import numpy as np
import pytest
from scipy import sparse

from bayesqueue_gym import agents, clairvoyant_value, compare, evaluate, explain, load_scenario
from bayesqueue_gym.model.parts import parts_of
from tests.support import (
    beta,
    cli,
    criss_cross,
    known,
    network,
    queue,
    scenario,
    serve,
    two_point,
    within,
)

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "value", "optimum", "others"),
    [
        ("skills", 301.9346, 1.1777, {"thompson": 1.913, "qmdp": 2.127, "greedy": 4.41}),
        ("tour", 159.8874, 1.9121, {"thompson": 3.019, "qmdp": 2.85, "greedy": 5.89}),
        pytest.param(
            "branches",
            2 * (369.8826 + 343.3951 + 159.8874),
            22.893,
            {"thompson": 41.2, "qmdp": 37.4},
            marks=pytest.mark.long,
        ),
    ],
)
def test_the_prototypes_regrets(name, value, optimum, others):
    assert clairvoyant_value(name)[0] == pytest.approx(value, abs=4e-4)
    policies = {
        "optimum": agents.ExactDPPolicy(name),
        "thompson": agents.ThompsonPolicy(name),
        "qmdp": agents.QMDPPolicy(name),
        "greedy": agents.EpsilonGreedyPolicy(name, 0),
    }
    table = compare(policies, name, 1000 if name == "branches" else 6000)
    lower, upper = table.optimum
    assert upper - lower <= 1e-3 * lower
    assert lower <= optimum * 1.0005 and upper >= optimum * 0.9995
    assert table["optimum"].regret == pytest.approx(optimum, rel=1e-3)
    for policy, regret in others.items():
        result = table[policy]
        assert within(result.regret, result.regret_se, regret, 2e-3 * regret)
        assert within(result.discounted_return, result.discounted_return_se, result.value)


@pytest.mark.parametrize(
    ("rates", "cost"),
    [((0.3, 1.5), 12.6207), ((0.3, 1), 15.4574), ((0.6, 1.5), 36.4322), ((0.6, 1), 45.8908)],
)
def test_the_prototypes_discounted_costs_of_the_criss_cross_network(rates, cost):
    assert clairvoyant_value(criss_cross(*rates, 0.05))[0] == pytest.approx(-cost, abs=3e-4)


@pytest.mark.long
def test_the_prototypes_costs_of_the_presets_with_nothing_to_learn():
    assert clairvoyant_value("criss-cross")[0] == pytest.approx(-410.83, abs=0.005)
    assert clairvoyant_value("n-model")[0] == pytest.approx(-877.13, abs=0.005)
    for policy, cost in (
        (agents.PriorityPolicy("criss-cross", [3, 1, 2]), 474.9),
        (agents.PriorityPolicy("criss-cross", [1, 2, 3]), 484.6),
        (agents.MaxWeightPolicy("criss-cross"), 458.5),
        (agents.MaxPressurePolicy("criss-cross"), 486.7),
    ):
        result = evaluate(policy, episodes=20_000)
        assert within(result.value, result.value_se, -cost, 0.05)


def test_the_regret_is_unbiased_far_past_the_caps():
    # A tandem whose second station is never used: its queue takes all that the first one serves.
    classes = {"a": {"arrival_rate": 3, "holding_cost": 1}, "b": {"holding_cost": 2}}
    source = network(0.05, classes, serve("a", "x", 9, then="b"), serve("b", "y", 9, known(4)))

    def late(observations):
        return np.column_stack([observations[:, 0] > 0, observations[:, 1] > 60]).astype(int)

    result = evaluate(late, source, 3000)
    assert within(
        result.discounted_return,
        np.hypot(result.discounted_return_se, result.value_se),
        result.value,
    )
    assert result.discounted_return_se < 0.01 * result.regret


def two_desks(reward, **pool):
    classes = {name: {"arrival_rate": 2, "capacity": 3} for name in "abcd"}
    activities = [serve("a", "x", 2, known(9)), serve("b", "x", 3, reward)]
    activities += [serve("c", "y", 1, known(20)), serve("d", "y", 2, two_point(20, 2, 0.8, 0.2))]
    return network(0.4, classes, *activities, y=pool)


@pytest.mark.parametrize("pool", [{}, {"preemptive": False}, {"preemptive": False, "servers": 2}])
def test_parts_solved_apart_have_the_value_of_the_whole(pool):
    apart = two_desks(two_point(12, 1, 0.7, 0.3), **pool)
    data = apart.to_dict()
    data["activities"][0]["then"] = {"c": 1e-12}  # This joins them, and changes nothing else.
    whole = load_scenario(data)
    assert [len(parts_of(source)) for source in (apart, whole)] == [2, 1]
    assert clairvoyant_value(apart)[0] == pytest.approx(clairvoyant_value(whole)[0], rel=1e-8)
    one, other = (evaluate(agents.RandomPolicy(source), episodes=200) for source in (apart, whole))
    assert one.regrets == pytest.approx(other.regrets, rel=1e-6)
    best = agents.ExactDPPolicy(apart)
    plain, sharp = (evaluate(best, episodes=20_000, sharpen=flag) for flag in (False, True))
    assert within(plain.regret, plain.regret_se, best.regret_bounds[0])
    assert sharp.regret == pytest.approx(best.regret_bounds[0], rel=2e-3)


def test_a_part_with_a_density_gets_a_table_for_each_episode():
    source = two_desks(beta(12, 1))
    result = evaluate(agents.ThompsonPolicy(source), episodes=4000)
    assert within(
        result.discounted_return,
        np.hypot(result.discounted_return_se, result.value_se),
        result.value,
    )
    assert evaluate(agents.ClairvoyantPolicy(source), episodes=50).regret == 0


def test_the_best_scores_are_matched_as_brute_force_does():
    random = np.random.default_rng(0)
    for _ in range(15):
        pairs = [(k, s) for k in range(3) for s in range(4) if s % 3 == k or random.random() < 0.7]
        rates = random.uniform(1, 9, len(pairs))
        activities = [
            serve(str(k), str(s), mu, known(1)) for (k, s), mu in zip(pairs, rates, strict=True)
        ]
        source = network(1, {str(k): {} for k in range(3)}, *activities)
        rows = np.array(list(itertools.product(range(3), repeat=3)), float)
        space = source.actions
        every = space.started(np.array(list(itertools.product(*map(range, space.sizes)))))
        possible = (source.network.by_class(1 * every)[None] <= rows[:, None]).all(axis=2)
        chosen = space.started(agents.EpsilonGreedyPolicy(source, 0).predict(rows)[0])
        assert (source.network.by_class(1 * chosen) <= rows).all()
        assert chosen @ rates == pytest.approx((possible * (every @ rates)).max(axis=1))


def test_max_weight_and_max_pressure_by_hand():
    source = criss_cross(0.5, 1, 0.1)
    rows = [[3, 0, 2], [3, 2, 2], [2, 5, 0], [2, 2, 0]]
    assert agents.MaxWeightPolicy(source).predict(rows)[0].tolist() == [
        [1, 0],
        [1, 1],
        [1, 1],
        [1, 1],
    ]
    assert agents.MaxPressurePolicy(source).predict(rows)[0].tolist() == [
        [1, 0],
        [2, 1],
        [0, 1],
        [0, 1],
    ]
    # The belief weighs a queue: 2 × 12.8 or 2 × 9.2, against 2 × 11.
    single = scenario(0.1, queue(1, 2, known(11)), queue(1, 2, two_point()))
    assert agents.MaxWeightPolicy(single).predict([[2, 2, 1], [2, 2, 0]])[0].tolist() == [2, 1]


def first_come_value(arrivals, services, patience, pays, room, gamma):
    """Exact, on the chain whose state is the line itself. Its head is in service."""
    lines = [line for n in range(2 * room + 1) for line in itertools.product((0, 1), repeat=n)]
    number = {
        line: j for j, line in enumerate(x for x in lines if max(map(x.count, (0, 1))) <= room)
    }
    rates, rewards = sparse.lil_array((len(number),) * 2), np.zeros(len(number))
    for line, j in number.items():
        moves = [((*line, k), arrivals[k]) for k in (0, 1) if line.count(k) < room]
        moves += [
            (line[:n] + line[n + 1 :], (patience if n else services)[k]) for n, k in enumerate(line)
        ]
        for target, rate in moves:
            rates[j, number[target]] += rate
            rates[j, j] -= rate
        rewards[j] = services[line[0]] * pays[line[0]] if line else 0
    return np.linalg.solve(gamma * np.eye(len(number)) - rates.toarray(), rewards)[0]


@pytest.mark.parametrize("how", ["preemptive", "pool", "predict"])
def test_first_come_has_the_value_of_the_chain_of_lines(how):
    arrivals, services, patience, pays = (2, 1.5), (3, 0.7), (1.5, 0.1), (8, 1)
    rows = zip(arrivals, services, patience, pays, strict=True)
    classes = [queue(a, s, known(r), abandonment_rate=p, capacity=3) for a, s, p, r in rows]
    source = scenario(0.3, *classes, preemptive=how != "pool")
    policy = agents.FirstComePolicy(source, seed=0)
    if how == "predict":
        first_come = policy

        class Keeps:
            def predict(self, observations, episode_start):
                return first_come.predict(observations)[0]

        policy = Keeps()
    result = evaluate(policy, source, 12_000 if how == "predict" else 100_000)
    assert within(
        result.value, result.value_se, first_come_value(arrivals, services, patience, pays, 3, 0.3)
    )
    assert result.value_se < 0.006 * result.value


def test_whittle_has_each_activitys_own_index():
    source = load_scenario("skills")
    alone = scenario(
        0.1, queue(3.1, 3, two_point(20, 2, 0.8, 0.2, 0.3), abandonment_rate=0.1, capacity=5)
    )
    indices = agents.WhittlePolicy(source).indices([3, 1, 0.4, 0, 0, 0])
    assert indices == pytest.approx([13.4, 12.4, *agents.WhittlePolicy(alone).indices([3, 0.4])])


def test_explain_adds_up_to_the_distance_from_the_optimum(tmp_path):
    found = explain(agents.EpsilonGreedyPolicy("tour", 0), episodes=200)
    assert found.regrets.sum() == pytest.approx(
        found.evaluation.regret - found.optimum[0], abs=2e-3
    )
    assert "new at x" in str(found)
    found.save(tmp_path)
    assert len(found.rows()[0]["action"]) == 2


def test_a_bound_of_zero_gets_no_column():
    table = compare({"greedy": agents.EpsilonGreedyPolicy("reentrant", 0)}, episodes=2)
    assert table.table()[0] == ["policy", "value", "paired vs best", "plain return"]
    source = scenario(0.5, *[queue(0.15, 4, beta()) for _ in range(8)])  # Too many for hindsight.
    table = compare({"greedy": agents.EpsilonGreedyPolicy(source, 0)}, episodes=20)
    assert (table.regret_lower_bound, "from optimum, at most" in table.table()[0]) == (0, False)


def test_the_other_commands_take_a_network(tmp_path):
    for line in (
        "solve -s tour",
        "index -s tour --queue 1",
        "compare -s tour -p qmdp --episodes 9",
    ):
        done = cli(*line.split(), "--out", tmp_path)
        assert done.exit_code == 0, done.exception
    assert {"policy.png", "index.png", "comparison.png"} <= {
        path.name for path in tmp_path.iterdir()
    }
