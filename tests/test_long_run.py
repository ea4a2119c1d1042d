"""``long_run`` against closed forms, published optima and Ciw."""

import json
import math

import ciw
import numpy as np
import pytest

from bayesqueue_gym import agents, compare, load_scenario, long_run
from bayesqueue_gym.errors import InputError, OverloadWarning, SetupWarning
from bayesqueue_gym.support.intervals import standard_error
from tests.support import (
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

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


def agrees(figures, name, expected, slack=0.0):
    return within(figures[name], figures[f"{name}_se"], expected, slack)


def test_jacksons_formula():
    # Each station is an M/M/c queue at the flow that the traffic equations give.
    routing = np.array([[0.1, 0.5, 0.2], [0.3, 0, 0.4], [0.2, 0, 0]])
    arrivals, rates, names = np.array([1.0, 0.5, 0]), np.array([3.0, 1.1, 2.0]), "abc"
    flows = np.linalg.solve(np.eye(3) - routing.T, arrivals)
    classes = {
        n: {"arrival_rate": x, "holding_cost": 2} for n, x in zip(names, arrivals, strict=True)
    }
    rows = zip(names, rates, routing, strict=True)
    activities = [
        serve(n, n, mu, known(1), dict(zip(names, row, strict=True))) for n, mu, row in rows
    ]
    source = network(0.1, classes, *activities, b={"servers": 2, "preemptive": False})
    loads = flows / rates / [1, 2, 1]
    present = loads / (1 - loads)
    present[1] = 2 * loads[1] / (1 - loads[1] ** 2)
    result = long_run(agents.FirstComePolicy(source), duration=1e6)
    for k, name in enumerate(names):
        assert agrees(result.by_class[name], "mean_present", present[k])
        assert agrees(result.by_class[name], "mean_wait", present[k] / flows[k] - 1 / rates[k])
        assert agrees(result.by_station[name], "utilization", loads[k])
        assert agrees(result.by_station[name], "throughput", flows[k])
    assert agrees(result, "reward_rate", flows.sum() - 2 * present.sum())
    assert agrees(result, "mean_wait", (present - flows / rates).sum() / arrivals.sum())
    assert (result.lost_share, result.settled) == (0, True)
    assert result.mean_present_se < 0.01 * result.mean_present


def test_losses_and_waits_of_a_finite_queue():
    # M/M/1/4: the chances are geometric, and the wait is over all who arrive.
    source = scenario(0.1, queue(3, 2, known(5), capacity=4, loss_cost=1))
    chances = 1.5 ** np.arange(5) / np.sum(1.5 ** np.arange(5))
    for policy in (agents.RandomPolicy(source), lambda rows: (rows[:, 0] > 0).astype(int)):
        result = long_run(policy, source, 5e4)
        assert agrees(result, "lost_share", chances[4])
        assert agrees(result, "mean_wait", chances @ [0, 0, 1, 2, 3] / 3)
        assert agrees(result, "reward_rate", 10 * (1 - chances[0]) - 3 * chances[4])


def test_its_intervals_cover_in_heavy_traffic_from_a_far_start():
    # M/M/1 at a load of 0.9 has 9 present. A run's share of this duration is one relaxation time.
    policy = agents.RandomPolicy(scenario(0.1, queue(0.9, 1, known(1), initial_queue=60)))
    results = [long_run(policy, duration=1e5, seed=seed) for seed in range(60)]
    scores = np.array([(run.mean_present - 9) / run.mean_present_se for run in results])
    assert abs(scores.mean()) < 4 / math.sqrt(60)
    assert 0.7 < scores.std() < 1.4
    with pytest.warns(SetupWarning, match="had not settled"):
        assert not long_run(policy, duration=1e5, warm_up=0).settled


def test_a_learner_is_averaged_over_the_prior():
    # One class, always served: the rate of its completions times the prior's mean reward of 11.
    result = long_run(agents.ThompsonPolicy(scenario(0.1, queue(1, 2, two_point()))), duration=1e5)
    assert agrees(result, "reward_rate", 11)
    assert result.reward_rate_se == pytest.approx(1.8 / 16, rel=0.15)  # The truths' own spread.


def test_the_long_run_optimum_has_the_published_cost_of_the_criss_cross_network():
    # Dai and Gluzman, Queueing network controls via deep reinforcement learning.
    policy = agents.ExactDPPolicy(criss_cross(0.3, 1, 0.1), criterion="average")
    result = long_run(policy, duration=1e7)
    assert agrees(result, "mean_present", 0.843, 5e-4)
    assert result.mean_present_se < 2e-3 * 0.843


def test_ciw_agrees_on_a_network_with_routing_and_impatience():
    arrivals, rates, servers, patience = (2.0, 0.6), (1.2, 1.5), (2, 1), (0.4, 0.8)
    routing, names, exponential = [[0.0, 0.6], [0.25, 0.0]], "ab", ciw.dists.Exponential
    theirs = ciw.create_network(
        arrival_distributions=[*map(exponential, arrivals)],
        service_distributions=[*map(exponential, rates)],
        number_of_servers=list(servers),
        routing=routing,
        reneging_time_distributions=[*map(exponential, patience)],
    )
    samples = []
    for seed in range(12):
        ciw.seed(seed)
        (simulation := ciw.Simulation(theirs)).simulate_until_max_time(1500)
        visits = [r for r in simulation.get_all_records() if 50 < r.arrival_date < 1450]
        by_node = [
            [(r.waiting_time, r.record_type == "renege") for r in visits if r.node == n]
            for n in (1, 2)
        ]
        samples.append([np.mean(at_node, axis=0) for at_node in by_node])
    classes = {
        n: {"arrival_rate": x, "abandonment_rate": p}
        for n, x, p in zip(names, arrivals, patience, strict=True)
    }
    activities = (
        serve("a", "a", rates[0], then={"b": 0.6}),
        serve("b", "b", rates[1], then={"a": 0.25}),
    )
    source = network(
        0.1, classes, *activities, a={"servers": 2, "preemptive": False}, b={"preemptive": False}
    )
    result = long_run(agents.FirstComePolicy(source), duration=1e5)
    for k, name in enumerate(names):
        for j, figure in enumerate(("mean_wait", "lost_share")):
            seen, ours = np.array(samples)[:, k, j], result.by_class[name]
            error = math.hypot(standard_error(seen), ours[f"{figure}_se"])
            assert within(ours[figure], error, seen.mean())
            assert error < 0.025 * ours[figure]


def rybko_stolyar():
    """Each station has a load of 0.7, but b and d together have 1.2, and never work at once."""
    arriving = {"arrival_rate": 1, "holding_cost": 1}
    classes = {"a": arriving, "b": {"holding_cost": 1}, "c": arriving, "d": {"holding_cost": 1}}
    routes = [serve("a", "x", 10, then="b"), serve("b", "y", 1 / 0.6)]
    return network(0.1, classes, *routes, serve("c", "y", 10, then="d"), serve("d", "x", 1 / 0.6))


def test_priorities_can_be_unstable_below_full_load():
    source = rybko_stolyar()
    with pytest.warns(
        SetupWarning, match="grows without end.*only 0.7, so this policy is unstable"
    ):
        result = long_run(agents.PriorityPolicy(source, [2, 4, 1, 3]), duration=1e4)
    assert (result.mean_present, result.reward_rate) == (math.inf, -math.inf)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["mean_present"] is None
    for stable in (agents.PriorityPolicy(source, [1, 3, 2, 4]), agents.MaxPressurePolicy(source)):
        result = long_run(stable, duration=1e5)
        assert (result.growing, result.settled) == ((), True)
        assert agrees(result.by_station["x"], "utilization", 0.7)


@pytest.mark.parametrize("load", [1.0, 1.02, 3])
def test_an_overloaded_queue_grows_and_the_one_ahead_of_it_does_not(load):
    source = scenario(0.1, queue(0.5, 1, known(1)), queue(load - 0.5, 1, known(1)))
    with pytest.warns(SetupWarning, match="class 2 grows without end.*overloaded"):
        result = long_run(agents.PriorityPolicy(source, [1, 2]), duration=1e5)
    assert result.growing == ("class 2",)
    assert agrees(result.by_class["class 1"], "mean_present", 1)
    assert agrees(result, "reward_rate", 1, 5e-3)


def test_compare_warns_of_an_overload_that_nothing_relieves():
    data = scenario(0.5, queue(3, 2, known(1))).to_dict()
    with pytest.warns(OverloadWarning, match="1.5 times the work"):
        compare({"random": agents.RandomPolicy(data)}, episodes=2, optimum=False)
    data["classes"][0]["capacity"] = 5
    compare({"random": agents.RandomPolicy(data)}, episodes=2, optimum=False)


def test_results_depend_on_the_seed_alone_and_bad_options_are_refused():
    policy = agents.MaxWeightPolicy(criss_cross(0.3, 1, 0.1))
    one, other = (long_run(policy, duration=1e4, threads=threads) for threads in (1, 2))
    assert one == other != long_run(policy, duration=1e4, seed=1)
    for options in ({"duration": 0}, {"duration": math.inf}, {"warm_up": -1}, {"seed": -1}):
        with pytest.raises(InputError, match=next(iter(options))):
            long_run(policy, **options)


def test_the_command(tmp_path):
    line = ["compare", "-s", "reentrant", "-p", "priority:2,3,1,6,5,4", "max-weight", "--long-run"]
    done = cli(*line, "--duration", 2e7, "--out", tmp_path)
    assert "reentrant in the long run" in done.stdout
    best, other = json.loads((tmp_path / "long_run.json").read_text())["policies"]
    assert (best["policy"], other["policy"]) == ("priority:2,3,1,6,5,4", "max-weight")
    assert agrees(best, "mean_present", 14.1, 0.05)  # From a separate simulation.
    assert "no effect with --long-run" in cli(*line, "--episodes", 5).stderr
    assert "no effect without --long-run" in cli("compare", "--duration", 5).stderr
    assert load_scenario("reentrant").label in (tmp_path / "long_run.csv").read_text()
