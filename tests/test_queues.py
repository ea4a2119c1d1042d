"""Impatience, capacities, pools and factors in scenarios and environments."""

import ciw
import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from bayesqueue_gym import agents, load_scenario
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.support.intervals import standard_error
from tests.support import known, queue, scenario, two_point, within

ID = "BayesQueue-v0"


def long_run(source, count, steps):
    """Each environment's mean numbers waiting and in service, under priority to the first class."""
    envs = gym.make_vec(ID, count, scenario=source, regret_info=False, horizon=10**8)
    (observations, _), total = envs.reset(seed=0), 0.0
    for t in range(-steps // 3, steps):
        free = observations[:, -2:].sum(axis=1) < source.servers
        actions = np.where(observations[:, 0] > 0, 1, 2) * (free & observations[:, :2].any(axis=1))
        if t >= 0:  # As they stand once the action is applied.
            started = actions[:, None] == [1, 2]
            total += np.hstack([observations[:, :2] - started, observations[:, -2:] + started])
        observations = envs.step(actions)[0]
    return total / steps


def pool(servers, first, second):
    """Two classes of (arrival rate, service rate, abandonment rate)."""
    pairs = zip((first, second), (known(1), two_point()), strict=True)
    classes = [queue(*rates[:2], reward, abandonment_rate=rates[2]) for rates, reward in pairs]
    return scenario(0.1, *classes, servers=servers, preemptive=False)


def test_whitts_figures_and_the_erlang_a_formula():
    # The birth-death chain of Erlang A; with equal service and abandonment rates it is Poisson.
    present = np.arange(400)
    waiting = stats.poisson.pmf(present, 102) @ np.maximum(present - 100, 0)
    # Whitt (2005), Engineering solution of a basic call-center model, Table 1.
    assert (round(waiting, 3), round(waiting / 102, 4)) == (5.092, 0.0499)
    means = long_run(pool(100, (51, 1, 1), (51, 1, 1)), 1024, 18_000)[:, :2].sum(axis=1)
    assert standard_error(means) < 0.01 * waiting
    assert within(means.mean(), standard_error(means), waiting)


def test_a_pool_with_priorities_and_reneging_against_ciw():
    rates, length = {"A": (1.2, 0.5, 1.0), "B": (6.1, 2.0, 0.3)}, 500

    def times(column):
        return {
            name: [ciw.dists.Exponential(class_rates[column])]
            for name, class_rates in rates.items()
        }

    network = ciw.create_network(
        arrival_distributions=times(0),
        service_distributions=times(1),
        reneging_time_distributions=times(2),
        number_of_servers=[3],
        priority_classes={"A": 0, "B": 1},
    )
    theirs = np.zeros((32, 4))
    for seed, row in enumerate(theirs):  # By Little's law, from the times of each customer.
        ciw.seed(seed)
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(length + 80)
        for r in simulation.get_all_records():
            if 30 < r.arrival_date < length + 30:
                row["AB".index(r.customer_class)] += r.waiting_time / length
                row[2 + "AB".index(r.customer_class)] += np.nan_to_num(r.service_time) / length
    ours = long_run(pool(3, *rates.values()), 1024, 6000)
    for samples, other in zip(ours.T, theirs.T, strict=True):
        error = np.hypot(standard_error(samples), standard_error(other))
        assert error < 0.025 * samples.mean()
        assert within(samples.mean(), error, other.mean())


def test_an_impatient_class_gets_a_capacity_that_it_hardly_reaches():
    source = scenario(0.1, queue(6, 2, known(1), abandonment_rate=0.5))
    capacity = source.classes[0].capacity
    assert stats.poisson.sf(capacity - 2, 12) < 1e-6 < stats.poisson.sf(capacity // 2, 12)
    assert source.step_rate == 2 + 6 + 0.5 * capacity
    assert source.to_dict()["classes"][0]["capacity"] == capacity
    assert load_scenario(source.to_dict()) == source


def test_the_papers_scenarios_are_written_without_the_other_keys():
    data = load_scenario("paper").to_dict()
    assert not {"servers", "preemptive"} & data.keys()
    assert not {"abandonment_rate", "capacity", "loss_cost"} & data["classes"][0].keys()


def shared(*changes):
    return [queue(1, 2, two_point() | {"factor": "f"} | change) for change in changes]


@pytest.mark.parametrize(
    ("classes", "more", "message"),
    [
        ([queue(1, 2, known(1))], {"servers": 2}, "servers: got 2.*preemptive = false"),
        ([queue(1, 2, known(1))], {"preemptive": 2}, "preemptive: got 2.*true or false"),
        ([queue(1, 2, known(1), capacity=0)], {}, "capacity: got 0"),
        ([queue(1, 2, known(1), capacity=2, initial_queue=3)], {}, "at most the capacity"),
        ([queue(1, 2, known(1), abandonment_rate=-1)], {}, "abandonment_rate: got -1"),
        ([queue(1, 2, known(1) | {"factor": "f"})], {}, "unknown key 'factor'"),
        ([queue(1, 2, two_point(p_good=0.3))], {}, "unless the class names a factor"),
        (shared({}, {"prior": 0.2}), {}, r"classes\[2\].reward.prior: got 0.2. Accepted: 0.5"),
        (
            [c | {"truth": t} for c, t in zip(shared({}, {}), (0.6, 0.4), strict=True)],
            {},
            "one truth for each factor",
        ),
    ],
)
def test_wrong_combinations_get_one_line(classes, more, message):
    with pytest.raises(InputError, match=message) as caught:
        scenario(0.1, *classes, **more)
    assert "\n" not in str(caught.value)


def test_one_fixed_truth_fixes_its_factor():
    first, second = shared({}, {"p_good": 0.1, "p_bad": 0.8})
    assert scenario(0.1, first | {"truth": 0.6}, second).classes[1].truth == 0.1


def test_classes_of_a_factor_are_good_together():
    envs = gym.make_vec(ID, 2000, scenario="scout")
    envs.reset(seed=0)
    good = envs.truth[:, 1:] > 0.5
    assert np.array_equal(good[:, 0], good[:, 1])
    assert within(good.mean(), 0.5 / np.sqrt(2000), 0.5)


def test_a_pool_shows_who_waits_and_who_is_served_and_may_always_idle():
    env = gym.make(ID, scenario="call-centre", on_empty="next", render_mode="ansi")
    observation, info = env.reset(seed=0, options={"observation": [4, 0, 0.3, 1, 1]})
    assert info["action_mask"].tolist() == env.unwrapped.action_masks().tolist() == [1, 1, 0]
    assert "2 of 3 servers busy" in env.render()
    assert env.step(0)[0][3] <= 1
    full = env.reset(seed=0, options={"observation": [4, 2, 0.3, 1, 2]})[1]
    assert full["action_mask"].tolist() == [1, 0, 0]
    assert observation.tolist() == pytest.approx([4, 0, 0.3, 1, 1])


@pytest.mark.parametrize(
    ("name", "observation", "message"),
    [
        ("call-centre", [1, 1, 0.5, 2, 2], "4 are in service"),
        ("call-centre", [10, 1, 0.5, 1, 0], "11 of class 1 are present"),
        ("impatient", [11, 1, 0.5], "queue_1 is 11"),
        ("scout", [1, 1, 1, 0.5, 0.6], "belief_3 differs from belief_2"),
    ],
)
def test_impossible_observations_are_refused(name, observation, message):
    with pytest.raises(InputError, match=message):
        gym.make(ID, scenario=name).reset(options={"observation": observation})
    with pytest.raises(InputError, match=message):
        agents.RandomPolicy(name).predict(np.array(observation, float))
