"""Networks: their environments against CartPole, ``long_run`` against Ciw, and their growth."""

import tracemalloc
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from bayesqueue_gym import load_scenario, long_run
from bayesqueue_gym.agents import PriorityPolicy
from benchmarks.simulation import ID, single_steps, vector_steps
from benchmarks.timing import Race, race

ORDER = (2, 3, 1, 6, 5, 4)


def our_events(policy: PriorityPolicy) -> float:
    """Arrivals and completions in the time that is measured. The warm-up's do not count."""
    result = long_run(policy, duration=2e8)
    arrivals = sum(c.mean_arrival_rate for c in policy.scenario.classes)
    return result.duration * (
        arrivals + sum(figures.throughput for figures in result.by_class.values())
    )


def ciw_events() -> float:
    """The same network and priorities. A customer changes class after each service."""
    import ciw

    network, exponential = load_scenario("reentrant").network, ciw.dists.Exponential
    activities = dict(zip(network.class_names, network.activities, strict=True))
    onward = {
        k: activity.routes[0][0] if activity.routes else None for k, activity in activities.items()
    }
    becomes = {k: "gone" if to is None else network.class_names[to] for k, to in onward.items()}
    names = [*activities, "gone"]

    def at_its_station(name: str, rate: Any) -> list[Any]:
        activity = activities.get(name)
        return [
            exponential(rate(activity))
            if activity and activity.station == s and rate(activity)
            else None
            for s in (0, 1)
        ]

    def leads_to(name: str) -> list[list[float]]:
        return [[float(name in activities and activities[name].station == s) for s in (0, 1)]] * 2

    changes = {k: {to: float(to == becomes.get(k, k)) for to in names} for k in names}
    services = {k: at_its_station(k, lambda activity: activity.service_rate) for k in names}
    theirs = ciw.create_network(
        arrival_distributions={
            k: at_its_station(k, lambda activity: activity.customers.arrival_rate) for k in names
        },
        service_distributions={
            k: [service or exponential(1) for service in services[k]] for k in names
        },
        number_of_servers=[1, 1],
        routing={k: leads_to(k) for k in names},
        class_change_matrices=[changes] * 2,
        priority_classes=(
            {k: [*ORDER, 7].index(j) for j, k in enumerate(names, 1)},
            ["resume"] * 2,
        ),
    )
    ciw.seed(0)
    (simulation := ciw.Simulation(theirs)).simulate_until_max_time(1e5)
    services_done = len(simulation.get_all_records(only=["service"]))
    return simulation.nodes[0].number_of_individuals + services_done


def our_variable_events() -> float:
    """One server at a load of 0.7, whose mean service is 1.8 or 0.2 with equal chances."""
    shape = {"family": "hyperexponential", "chances": [0.5, 0.5], "means": [1.8, 0.2]}
    queue = {"arrival_rate": 0.7, "service_rate": 1, "service_shape": shape}
    queue["reward"] = {"family": "known", "mean": 1}
    policy = PriorityPolicy({"discount_rate": 0.1, "classes": [queue]}, [1])
    return 2 * 0.7 * long_run(policy, duration=3e7).duration


def ciw_variable_events() -> float:
    import ciw

    theirs = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(0.7)],
        service_distributions=[ciw.dists.HyperExponential([1 / 1.8, 1 / 0.2], [0.5, 0.5])],
        number_of_servers=[1],
    )
    ciw.seed(0)
    (simulation := ciw.Simulation(theirs)).simulate_until_max_time(4e4)
    return simulation.nodes[0].number_of_individuals + len(simulation.get_all_records())


def line(count: int) -> Any:
    names = [str(k) for k in range(count)]
    return {
        "discount_rate": 0.1,
        "stations": [{"name": name} for name in names],
        "classes": [
            {"name": k, "arrival_rate": float(k == "0"), "initial_queue": 3} for k in names
        ],
        "activities": [
            {"class": k, "station": k, "service_rate": 2} | ({"then": to} if to else {})
            for k, to in zip(names, [*names[1:], None], strict=True)
        ],
    }


def peak_of_line(count: int) -> int:
    tracemalloc.start()
    envs = gym.make_vec(ID, 1024, scenario=line(count))
    envs.reset(seed=0), envs.step(envs.action_space.sample())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def races() -> Iterator[Race]:
    for preset, target in (("criss-cross", 3), ("branches", 2), ("dispatch", 2.5)):
        ours, theirs = (
            single_steps(gym.make(ID, scenario=preset)),
            single_steps(gym.make("CartPole-v1")),
        )
        yield race(f"single step, {preset}", ours, "CartPole-v1", theirs, target)
    ours = vector_steps(gym.make_vec(ID, 4096, scenario="criss-cross"), 1_000)
    theirs = vector_steps(gym.make_vec("CartPole-v1", 4096), 1_000)
    yield race("vector step, 4,096 envs, criss-cross", ours, "vector CartPole", theirs, 1.5)
    policy, units = PriorityPolicy("reentrant", ORDER), ("events", "events")
    work = "long_run of a priority rule, reentrant"
    yield race(work, lambda: our_events(policy), "Ciw", ciw_events, 500, 3, units)
    yield race(
        "long_run with hyperexponential service",
        our_variable_events,
        "Ciw",
        ciw_variable_events,
        300,
        3,
        units,
    )
    long, short = (vector_steps(gym.make_vec(ID, 256, scenario=line(n)), 300) for n in (100, 10))
    yield race("vector step, a line of 100 stations", long, "of 10", short, 1 / 12)
    large, small = map(peak_of_line, (100, 10))
    sizes = f"{large / 1e6:.1f} MB", f"{small / 1e6:.1f} MB"
    yield Race("memory of 1,024 envs, a line of 100", "of 10", *sizes, small / large, 1 / 12)
