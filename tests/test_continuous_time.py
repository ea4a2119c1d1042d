"""The long run in continuous time: its waits, their distribution, and its stability."""

import math

import ciw
import gymnasium as gym
import numpy as np
import pytest
from scipy import linalg, stats

from bayesqueue_gym import agents, evaluate, long_run
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.support.intervals import standard_error
from tests.support import beta_rate, known, queue, scenario, two_rates, within

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


def pool(arrival_rate, service_rate, servers, discount_rate=0.02, slot_length=None, **keys):
    day = {"slot_length": slot_length, "servers": servers, "preemptive": False}
    return scenario(discount_rate, queue(arrival_rate, service_rate, known(1), **keys), **day)


def run(source, duration, **options):
    return long_run(agents.FirstComePolicy(source), duration=duration, optimum=False, **options)


def periodic_chain(arrival_rates, service_rate, servers, length, longest=60):
    """The mean number who wait in each slot, from the exact chain on (waiting, busy)."""
    width = max(servers) + 1
    waiting, busy = np.divmod(np.arange((longest + 1) * width), width)
    size = len(waiting)

    def after_starts(w, b, on_shift):
        starts = np.clip(on_shift - b, 0, w)
        return np.eye(size)[(w - starts) * width + b + starts]

    slots = []
    for rate, on_shift in zip(arrival_rates, servers, strict=True):
        generator = np.zeros((size + 1, size + 1))
        up = after_starts(np.minimum(waiting + 1, longest), busy, on_shift) - np.eye(size)
        down = after_starts(waiting, np.maximum(busy - 1, 0), on_shift) - np.eye(size)
        generator[:-1] = np.c_[rate * up + service_rate * busy[:, None] * down, waiting]
        slots.append(after_starts(waiting, busy, on_shift) @ linalg.expm(generator * length)[:-1])
    chances = np.eye(size)[0]
    for _ in range(300):
        waited = []
        for slot in slots:
            *chances, total = chances @ slot
            waited.append(total / length)
    return np.array(waited)


DAYS = {
    "opening on a backlog": ([0.2, 0.2], 0.1, [0, 8], 60),
    "short slots": ([0.01, 0.05, 0.03, 0.02], 1 / 30, [1, 3, 2, 1], 15),
    "steady staff": ([0.02, 0.08], 1 / 30, [2, 2], 60),
    "kept up by overtime": ([0.018, 0.018], 1 / 30, [1, 0], 20),
}


@pytest.mark.parametrize("day", DAYS.values(), ids=DAYS)
def test_a_working_day_has_the_waits_of_the_exact_chain(day):
    arrival_rates, service_rate, servers, length = day
    source = pool(arrival_rates, service_rate, servers, slot_length=length)
    result = run(source, 1e7 / source.step_rate, warm_up=4e4)
    exact = periodic_chain(*day)
    assert within(result.mean_wait, result.mean_wait_se, exact.mean() / np.mean(arrival_rates))
    assert result.mean_wait_se < 0.01 * result.mean_wait
    for slot, waiting in zip(result.by_slot, exact, strict=True):
        assert within(slot.mean_waiting, slot.mean_waiting_se, waiting)


def test_a_policy_in_python_and_behind_a_wrapper_meets_the_same_day():
    source = pool([0.2, 0.2], 0.1, [0, 8], slot_length=60)
    env = gym.wrappers.TransformObservation(
        gym.make("BayesQueue-v0", scenario=source), lambda seen: 2 * seen, None
    )
    options = {"duration": 3e4, "warm_up": 240}

    def start(seen):
        return (seen[:, 0] > 0) & (seen[:, 2] > 0.499) & (seen[:, 1] < 8)

    compiled = long_run(agents.PriorityPolicy(source, [1]), **options)
    wrapped = long_run(lambda seen: start(seen / 2).astype(int), env, **options)
    assert wrapped.mean_wait == pytest.approx(compiled.mean_wait)


def test_no_figure_depends_on_the_discount_rate():
    patient = {"slot_length": 480, "abandonment_rate": 1 / 2880}
    near, far = (run(pool(0.5, 0.1, [0, 20, 0], gamma, **patient), 4e5) for gamma in (0.02, 5e-4))
    assert within(
        near.lost_share, math.hypot(near.lost_share_se, far.lost_share_se), far.lost_share
    )


def test_steps_that_move_a_discounted_value_get_a_warning():
    # Twenty services that start at once cost 20 / (1 + 0.2). Steps start them one after another.
    def backlog(**keys):
        waiting = queue(0, 1, known(0), initial_queue=20, holding_cost=1)
        source = scenario(0.2, waiting, servers=20, preemptive=False, **keys)
        return evaluate(agents.PriorityPolicy(source, [1]), episodes=50)

    with pytest.warns(SetupWarning, match=r"from about -16\.\d in continuous time to -24"):
        backlog()
    assert backlog(uniformization_rate=800).value == pytest.approx(-20 / 1.2, rel=0.02)


def agrees(figures, method, argument, expected):
    estimate, error = (getattr(figures, name)(argument) for name in (method, f"{method}_se"))
    return within(estimate, error, expected) and error < 0.02 * expected


def test_waits_follow_erlang_c():
    offered, servers = 8, 10
    last = stats.poisson.pmf(servers, offered) * servers / (servers - offered)
    delayed = last / (stats.poisson.cdf(servers - 1, offered) + last)
    result = run(pool(offered, 1, servers), 3e5, waits=True)
    for time in (0, 0.1, 1):
        assert agrees(result, "service_level", time, 1 - delayed * math.exp(-2 * time))
    assert agrees(result, "wait_quantile", 0.95, math.log(delayed / 0.05) / 2)
    assert result.wait_quantile(0.5) == 0


def test_waits_follow_erlang_a():
    # An arrival finds the birth-death chain's state. Its place in line then falls, or it gives up.
    arrival, servers, patience, longest = 5, 4, 0.5, 60
    counts = np.arange(1, servers + longest)
    deaths = np.minimum(counts, servers) + patience * np.maximum(counts - servers, 0)
    found = np.cumprod([1, *(arrival / deaths)])
    found /= found.sum()
    forward = servers + patience * np.arange(longest)
    line = np.diag(-forward - patience) + np.diag(forward[1:], -1)

    def still_waiting(time):
        return found[servers:] @ linalg.expm(line * time)

    def served_within(time):
        at_front = linalg.solve(line.T, still_waiting(time) - found[servers:])[0]
        return found[:servers].sum() + servers * at_front

    result = run(pool(arrival, 1, servers, abandonment_rate=patience), 3e5, waits=True)
    assert agrees(result, "service_level", 0.5, served_within(0.5))
    assert agrees(result, "service_level", 1e6, served_within(100))
    assert agrees(result, "wait_quantile", 1 - still_waiting(1.2).sum(), 1.2)


def test_ciw_agrees_by_class_under_priorities():
    exponential = ciw.dists.Exponential
    rates = {"a": (1.0, 1.0, 0.3), "b": (1.2, 0.8, 0.1)}
    theirs = ciw.create_network(
        arrival_distributions={name: [exponential(x[0])] for name, x in rates.items()},
        service_distributions={name: [exponential(x[1])] for name, x in rates.items()},
        reneging_time_distributions={name: [exponential(x[2])] for name, x in rates.items()},
        priority_classes={"a": 0, "b": 1},
        number_of_servers=[3],
    )
    samples = {name: [] for name in rates}
    for seed in range(10):
        ciw.seed(seed)
        (simulation := ciw.Simulation(theirs)).simulate_until_max_time(2000)
        records = [r for r in simulation.get_all_records() if 50 < r.arrival_date < 1900]
        for name, levels in samples.items():
            own = [r for r in records if r.customer_class == name]
            levels.append(
                np.mean([r.record_type == "service" and r.waiting_time < 0.6 for r in own])
            )
    classes = (
        queue(x, mu, known(1), name=n, abandonment_rate=p) for n, (x, mu, p) in rates.items()
    )
    source = scenario(0.1, *classes, servers=3, preemptive=False)
    result = long_run(
        agents.PriorityPolicy(source, [1, 2]), duration=2e5, waits=True, optimum=False
    )
    for name, levels in samples.items():
        assert within(
            result.by_class[name].service_level(0.6), standard_error(levels), np.mean(levels)
        )


def test_a_slot_has_the_service_level_of_those_who_arrive_in_it():
    # Nobody works in the first hour, and then servers abound. So a wait is what is left of the
    # hour.
    result = run(pool([0.1, 0.1], 1, [0, 30], slot_length=60), 1e6, waits=True)
    closed, opened = result.by_slot
    assert agrees(closed, "service_level", 15, 0.25)
    assert agrees(closed, "wait_quantile", 0.5, 30)
    assert opened.service_level(0) == 1
    assert agrees(result, "service_level", 15, 0.625)


def test_a_preemptive_server_ends_a_wait_at_the_first_start():
    source = scenario(0.1, queue(0.3, 1, known(1)), queue(0.3, 1, known(1)))
    result = long_run(agents.PriorityPolicy(source, [1, 2]), duration=3e5, waits=True)
    assert agrees(result.by_class["class 1"], "service_level", 1, 1 - 0.3 * math.exp(-0.7))
    assert agrees(result.by_class["class 2"], "service_level", 0, 0.4)


def test_a_service_level_needs_the_option():
    with pytest.raises(InputError, match="waits=True"):
        run(pool(1, 1, 2), 1e3).service_level(1)


@pytest.mark.parametrize("rate", [two_rates(4, 0.8, 1 - 1e-6, 16), beta_rate(50, 10)])
@pytest.mark.parametrize("warm_up", [None, 10])
def test_a_truth_that_overloads_is_never_settled_however_rare(rate, warm_up):
    source = scenario(0.1, queue(0.1, 1, known(1)), queue(1, rate, known(1)))
    with pytest.warns(SetupWarning, match="of class 2 grows without end.*slowest rates"):
        result = long_run(agents.PriorityPolicy(source, [1, 2]), duration=1e4, warm_up=warm_up)
    assert (result.settled, result.mean_present) == (False, math.inf)
    assert within(*(result.by_class["class 1"][f"mean_present{x}"] for x in ("", "_se")), 1 / 9)


@pytest.mark.parametrize("load", [0.995, 0.9999])
def test_near_full_load_a_queue_is_unsettled_and_never_growing(load):
    with pytest.warns(SetupWarning, match="had not settled.*need about"):
        assert run(pool(load, 1, 1), 1e6).growing == ()


def test_a_load_that_can_settle_is_given_the_time():
    results = [run(pool(0.98, 1, 1), 2e5, seed=seed) for seed in range(8)]
    assert abs(np.mean([(r.mean_present - 49) / r.mean_present_se for r in results])) < 4 / 8**0.5
