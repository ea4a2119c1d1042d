"""A working day: arrival rates and servers by slot, and a scheduler that follows a real one."""

import json

import ciw
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from bayesqueue_gym import (
    Scheduler,
    agents,
    clairvoyant_value,
    evaluate,
    load_scenario,
    long_run,
    value_upper_bound,
)
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.support.intervals import standard_error
from bayesqueue_gym.train import load_policy, train
from examples.clinic_log import ArrivalsByInterval
from tests.support import beta, known, queue, scenario, within

ID = "BayesQueue-v0"
DAY = scenario(
    0.2,
    queue([1, 3, 0, 0.5], 1, beta(), name="a", capacity=9),
    queue(0.3, 2, known(1), name="b", capacity=9),
    servers=[1, 3, 0, 2],
    slot_length=5,
    preemptive=False,
)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"slot_length": None}, "slot_length: this key is required where servers is a list"),
        ({"servers": [1, 2]}, r"classes\[1\]\.arrival_rate: got 4 slots\. Accepted: 2"),
        ({"servers": [0] * 4}, "servers: every slot has 0"),
        ({"servers": [1, 1.5, 1, 1]}, r"servers: got 1\.5"),
        ({"servers": []}, "servers: got 0 slots"),
        ({"preemptive": True}, "servers: got 3"),
        ({"slot_length": 0.01}, "slot_length: got 0.01. Accepted: at least one step"),
        ({"servers": 1, "classes": [queue(1, 1, known(1))]}, "slot_length: it needs a list"),
    ],
)
def test_slots_that_cannot_work_name_their_field(change, message):
    with pytest.raises(InputError, match=message):
        load_scenario(DAY.to_dict() | change)


@pytest.mark.parametrize("observation", ["belief", "features", "events"])
def test_gymnasium_accepts_it(observation):
    check_env(
        gym.make(ID, scenario=DAY, observation=observation, render_mode="rgb_array").unwrapped
    )
    assert load_scenario(json.loads(json.dumps(DAY.to_dict()))) == DAY


def test_an_episode_starts_in_any_slot_and_a_step_takes_one_over_m():
    envs = gym.make_vec(ID, 4000, scenario=DAY)
    first = envs.reset(seed=0)[0][:, -1]
    assert np.unique(first).tolist() == [0, 0.25, 0.5, 0.75]
    assert all(within(np.mean(first == x), 0.007, 0.25) for x in np.unique(first))
    assert DAY.step_rate == 3 + 0.3 + 3 * 2
    for t in range(1, 200):
        observations, *_, info = envs.step(envs.action_space.sample())
        np.testing.assert_array_equal(info["action_mask"], DAY.actions.masks(observations))
        gaps = observations[:, -1] - first - t / DAY.step_rate / 20
        np.testing.assert_allclose(gaps, gaps.round(), atol=1e-5)


def test_a_reset_sets_the_clock_and_a_server_in_overtime_starts_nobody():
    env = gym.make(ID, scenario=DAY)
    for place, mask in ((0.3, [1, 1, 1]), (0.5, [1, 0, 0]), (0.8, [1, 0, 0])):
        shown, info = env.reset(seed=0, options={"observation": [1, 1, 1, 1, 2, 0, place]})
        assert (shown[-1], info["action_mask"].tolist()) == (pytest.approx(place), mask)
        assert bool(agents.RandomPolicy(DAY).predict(shown)[0]) == bool(mask[1])


def test_solvers_refuse_or_say_what_they_averaged():
    for solve in (clairvoyant_value, agents.ExactDPPolicy, agents.QMDPPolicy, value_upper_bound):
        with pytest.raises(InputError, match="does not cover a scenario with `slot_length`"):
            solve(DAY)
    with pytest.warns(SetupWarning, match="takes their mean over the slots"):
        evaluate(agents.WhittlePolicy(DAY), episodes=2)


@pytest.mark.slow
@pytest.mark.parametrize("policy", [agents.FirstComePolicy, agents.ThompsonPolicy])
def test_the_value_with_little_noise_is_that_of_plain_returns(policy):
    result = evaluate(policy(DAY), episodes=20_000)
    assert result.value_se < 0.8 * result.discounted_return_se  # The first slot's luck stays.
    assert within(result.discounted_return, result.discounted_return_se, result.value)


@pytest.mark.slow
def test_the_long_run_is_that_of_ciws_schedule():
    # Ciw replaces all servers at a change of shift. That is the same where nobody works between.
    rates, servers, days = [2.5, 0.2, 1.0, 0.1], [3, 0, 1, 0], 150
    ends, figures = [12, 24, 36, 48], []
    for seed in range(12):
        ciw.seed(seed)
        theirs = ciw.create_network(
            arrival_distributions=[ArrivalsByInterval(rates, ends, 48 * days)],
            service_distributions=[ciw.dists.Exponential(1)],
            reneging_time_distributions=[ciw.dists.Exponential(0.2)],
            number_of_servers=[ciw.Schedule(servers, ends)],
        )
        (simulation := ciw.Simulation(theirs)).simulate_until_max_time(48 * days)
        records = simulation.get_all_records()
        figures.append(np.mean([(r.waiting_time, r.record_type == "renege") for r in records], 0))
    # A station starts one customer a step, so steps are made short.
    pool = {"servers": servers, "preemptive": False, "slot_length": 12, "uniformization_rate": 150}
    source = scenario(0.1, queue(rates, 1, known(1), abandonment_rate=0.2), **pool)
    ours = long_run(agents.FirstComePolicy(source), duration=256 * 48 * 6)
    for name, samples in zip(("mean_wait", "lost_share"), np.transpose(figures), strict=True):
        assert standard_error(samples) < 0.02 * samples.mean()
        assert within(
            ours[name], np.hypot(ours[f"{name}_se"], standard_error(samples)), samples.mean()
        )
    assert np.mean(ours.waiting_by_slot) == pytest.approx(ours.mean_wait * np.mean(rates), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "dqn", "recurrent-ppo", "es"])
def test_a_learner_trains_on_it(tmp_path, algo):
    train(DAY, tmp_path, algo=algo, steps=4000)
    policy = load_policy(tmp_path)
    assert 0 <= evaluate(policy, episodes=20).value < 100  # It cannot earn 20 a unit of time.
    scheduler = Scheduler(policy)
    scheduler.arrive("a")
    assert scheduler.choose(time=11) is None


def started(scheduler, **when):
    count = 0
    while name := scheduler.choose(**when):
        scheduler.start(name)
        count += 1
    return count


@pytest.mark.parametrize("policy", [agents.RandomPolicy, agents.FirstComePolicy])
def test_a_scheduler_follows_the_shifts_and_then_the_staff_that_it_is_told_of(policy):
    scheduler = Scheduler(policy(DAY))
    for _ in range(9):
        scheduler.arrive("a")
    with pytest.raises(InputError, match="time: this scenario has slots"):
        scheduler.choose()
    assert [started(scheduler, time=time) for time in (0, 5, 10, 35)] == [1, 2, 0, 0]
    scheduler.set_servers(5)  # More than the scenario ever has, and in its empty slot.
    assert started(scheduler, time=51) == 2
    saved = json.loads(json.dumps(scheduler.to_dict()))
    assert saved["format_version"] == 2
    scheduler = Scheduler.from_dict(saved, policy(DAY))
    scheduler.set_servers(4)
    scheduler.complete("a", 10)
    assert started(scheduler) == 0
    with pytest.raises(InputError, match="all 4 servers are busy"):
        scheduler.start("a")
    scheduler.complete("a", 10)
    assert (started(scheduler), scheduler.in_service["a"]) == (1, 4)
    scheduler.set_servers(None)
    assert scheduler.to_dict()["format_version"] == 1


def test_a_reward_may_follow_its_service():
    now, later = (Scheduler(agents.RandomPolicy(DAY)) for _ in range(2))
    for scheduler in (now, later):
        scheduler.arrive("a"), scheduler.start("a")
    before = later.beliefs
    now.complete("a", 10), later.complete("a")
    assert (later.beliefs, later.in_service["a"]) == (before, 0)
    later = Scheduler.from_dict(json.loads(json.dumps(later.to_dict())), later.policy)
    later.pay("a", 10)
    assert later.beliefs == now.beliefs != before
    with pytest.raises(InputError, match="pay: no service of 'a'"):
        later.pay("a", 10)


def test_a_saved_state_carries_over_to_other_servers_and_to_nothing_else():
    def desk(servers, rate=1):
        customers = queue(1, rate, beta(), name="a", abandonment_rate=0.5)
        return scenario(0.1, customers, servers=servers, preemptive=False)

    scheduler = Scheduler(agents.RandomPolicy(desk(2)))
    for _ in range(4):
        scheduler.arrive("a")
    assert started(scheduler) == 2
    for servers, more in ((3, 1), (1, 0)):
        moved = Scheduler.from_dict(
            scheduler.to_dict(), agents.RandomPolicy(desk(servers)), desk(servers)
        )
        assert (moved.scenario.servers, started(moved)) == (servers, more)
    with pytest.raises(InputError, match="saved under another one"):
        Scheduler.from_dict(scheduler.to_dict(), agents.RandomPolicy(desk(3, 2)), desk(3, 2))
