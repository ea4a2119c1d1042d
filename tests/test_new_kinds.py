"""The test of the design: a new kind of event or of decision needs only a key and its rows.

Each kind here is added from outside the package, and no solver or tool is told of it by name.
"""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest

from bayesqueue_gym import (
    CustomerClass,
    Scenario,
    Scheduler,
    agents,
    clairvoyant_value,
    evaluate,
    long_run,
)
from bayesqueue_gym.evaluation import trial
from bayesqueue_gym.live import scheduler
from bayesqueue_gym.model import kinds
from bayesqueue_gym.model.counters import Count, Counter
from bayesqueue_gym.model.events import Choice, Decision, Event, Group
from bayesqueue_gym.model.parts import parts_of
from bayesqueue_gym.model.sections import Customers
from bayesqueue_gym.solvers.clairvoyant.tabled import TabledClairvoyant
from bayesqueue_gym.solvers.optimum.general_policy import GeneralPolicy
from tests.interpreters import assert_interpreters_agree
from tests.support import known, queue, serve, two_point, within

pytestmark = pytest.mark.kernels


class Served(CustomerClass):
    breakage_rate: float = 0.0


class Gated(Customers):
    offer_rate: float = 0.0


def breakages(network, counters):
    """A customer in service leaves unpaid, at a cost of 3."""
    for a, activity in enumerate(network.activities):
        event = Event(
            "breakage",
            getattr(activity.customers, "breakage_rate", 0),
            per=Count(counters.in_service[a]),
            leaves=activity.queue,
            changes=counters.ending(a),
            cost=3.0,
            activity=a,
        )
        yield Group(event.rate, [event])


def gates(network, counters):
    """Customers are offered to a class, and come only in a step in which its gate is opened."""
    for k, customers in enumerate(network.classes):
        if rate := getattr(customers, "offer_rate", 0):
            shut = counters.add(Counter("gate shut", k, start=1))
            opened = counters.add(Counter("gate open", k))
            room = Count(minus=counters.present[k], constant=customers.capacity)
            yield Decision(shut, [Choice(room, {opened: 1})], lasts=False)
            yield Group(rate, [Event("admission", rate, per=Count(opened), joins=k)])


READERS_OF_THE_TABLE = [
    (TabledClairvoyant, "coverage"),
    (GeneralPolicy, "coverage"),
    (agents.ClairvoyantPolicy, "coverage"),
    (agents.ExactDPPolicy, "coverage"),
    (agents.QMDPPolicy, "coverage"),
    (agents.EpsilonGreedyPolicy, "coverage"),
    (agents.PriorityPolicy, "coverage"),
    (agents.RandomPolicy, "coverage"),
    (trial, "SCORING"),
    (scheduler, "COVERAGE"),
]


@pytest.fixture(autouse=True)
def _new_kinds(monkeypatch):
    """The new kinds have their rows, and the methods that read the table declare their keys."""
    monkeypatch.setattr(kinds, "KINDS", [*kinds.KINDS, breakages, gates])
    for method, name in READERS_OF_THE_TABLE:
        before = getattr(method, name)
        features = before.features | {"breakage_rate", "offer_rate"}
        monkeypatch.setattr(method, name, dataclasses.replace(before, features=features))


def one_station(discount_rate, *classes):
    return Scenario(discount_rate=discount_rate, classes=[Served(**c) for c in classes])


def admission(discount_rate=0.01, reward=None, capacity=30, desks=("desk",)):
    offered = {"offer_rate": 0.9, "holding_cost": 1, "capacity": capacity}
    return Scenario(
        discount_rate=discount_rate,
        classes=[Gated(name=f"for {desk}", **offered) for desk in desks],
        stations=[{"name": desk} for desk in desks],
        activities=[serve(f"for {desk}", desk, 1, reward or known(10)) for desk in desks],
    )


def admit_below(threshold):
    return lambda seen: np.column_stack([seen[:, 0] > 0, seen[:, 0] < threshold]).astype(int)


def test_a_breakage_has_its_value_in_closed_form():
    # One customer, who pays 10 at the rate 2 or costs 3 at the rate 1: (20 − 3) / (0.5 + 2 + 1).
    source = one_station(0.5, queue(0, 2, known(10), breakage_rate=1, initial_queue=1))
    assert (source.step_rate, source.has_plain_queues) == (3, False)
    assert clairvoyant_value(source)[0] == pytest.approx(17 / 3.5)
    result = evaluate(agents.PriorityPolicy(source, [1]), episodes=20_000)
    assert result.value == pytest.approx(17 / 3.5)
    assert within(result.discounted_return, result.discounted_return_se, 17 / 3.5)
    env = gym.make("BayesQueue-v0", scenario=source, reward="expected")
    env.reset(seed=0)
    assert env.step(1)[1] == pytest.approx(17 / 3)


def test_the_load_and_the_long_run_count_breakages():
    # An M/M/1 queue that empties at the rate 3, of which a third is lost.
    source = one_station(0.5, queue(1, 2, known(10), breakage_rate=1))
    assert source.load == pytest.approx(1 / 3)
    result = long_run(agents.RandomPolicy(source), duration=1e5)
    assert within(result.mean_present, result.mean_present_se, 0.5)
    assert within(result.lost_share, result.lost_share_se, 1 / 3)
    assert within(result.reward_rate, result.reward_rate_se, 17 / 3)


@pytest.mark.slow
def test_the_bracket_and_its_control_variate_follow_a_breakage():
    unknown = queue(1, 3, two_point(20, 2, 0.8, 0.2), breakage_rate=1, capacity=3)
    source = one_station(0.5, queue(1, 2, known(13), capacity=3), unknown)
    lower, upper = agents.ExactDPPolicy(source).regret_bounds
    policy = agents.EpsilonGreedyPolicy(source, 0.2)
    plain, sharp = (evaluate(policy, episodes=40_000, sharpen=flag) for flag in (False, True))
    assert 0 < lower <= upper < sharp.regret
    assert within(sharp.regret, np.hypot(sharp.regret_se, plain.regret_se), plain.regret)
    assert within(plain.discounted_return, plain.discounted_return_se, sharp.value)
    live = Scheduler(policy)
    live.arrive("class 2")
    live._apply(source.events.events[-1], "break")
    assert live.waiting == {"class 1": 0, "class 2": 0}


def test_a_gate_is_one_more_entry_of_the_action():
    env = gym.make("BayesQueue-v0", scenario=admission(capacity=1))
    assert env.action_space == gym.spaces.MultiDiscrete([2, 2])
    env.reset(seed=0)
    assert all(env.step([0, 0])[0] == 0 for _ in range(50))
    *_, info = [env.step([0, 1]) for _ in range(50)][-1]
    assert info["action_mask"].tolist() == [1, 1, 1, 0]  # The class is full, so its gate is masked.


def test_the_clairvoyant_works_the_gate():
    # The value is from a separate program, by policy iteration in continuous time.
    source = admission()
    assert clairvoyant_value(source)[0] == pytest.approx(569.6615, abs=1e-4)
    result = evaluate(agents.ClairvoyantPolicy(source), episodes=2_000)
    assert result.regret == 0
    assert within(result.discounted_return, result.discounted_return_se, 569.6615)


def test_a_threshold_at_the_gate_gives_a_queue_of_that_capacity():
    # In an M/M/1/3 queue, the chance of n customers is in proportion to 0.9 to the n.
    chances = 0.9 ** np.arange(4) / (0.9 ** np.arange(4)).sum()
    result = long_run(admit_below(3), admission(), duration=5e4, warm_up=50)
    present = chances @ np.arange(4)
    assert within(result.mean_present, result.mean_present_se, present)
    assert within(result.reward_rate, result.reward_rate_se, 10 * (1 - chances[0]) - present)


def test_gates_of_separate_parts_are_solved_apart():
    double = admission(0.1, desks=("east", "west"))
    assert [part.decisions.tolist() for part in parts_of(double)] == [[0, 2], [1, 3]]
    value = 2 * clairvoyant_value(admission(0.1))[0]
    assert clairvoyant_value(double)[0] == pytest.approx(value)
    result = evaluate(agents.ClairvoyantPolicy(double), episodes=4_000)
    assert within(result.discounted_return, result.discounted_return_se, value)


@pytest.mark.slow
def test_the_optimum_learns_whom_to_admit():
    source = admission(0.2, two_point(6, 0, 0.8, 0.1), capacity=4)
    optimum = agents.ExactDPPolicy(source)
    lower, upper = optimum.regret_bounds
    result = evaluate(optimum, episodes=40_000, sharpen=False)
    assert 0 < lower <= upper < 1.01 * lower
    assert within(result.regret, result.regret_se, upper)
    assert within(result.discounted_return, result.discounted_return_se, result.value)
    assert evaluate(admit_below(2), source, 4_000).regret > 1.1 * upper


def test_both_interpreters_give_the_new_rows_one_meaning():
    assert_interpreters_agree(admission())
