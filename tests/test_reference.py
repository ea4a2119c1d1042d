"""The kernels against the model in plain Python, which shares no code with them."""

import gymnasium as gym
import numpy as np
import pytest

from bayesqueue_gym import evaluate, load_scenario
from bayesqueue_gym.agents import PriorityPolicy
from bayesqueue_gym.model import random_numbers, reference
from bayesqueue_gym.support.intervals import standard_error
from tests.support import (
    MIXED,
    ROOT,
    beta,
    beta_rate,
    known,
    network,
    python,
    queue,
    scenario,
    serve,
    two_point,
    two_rates,
    within,
)


class KernelsLuck(reference.Luck):
    """The random numbers of an environment's first episode, by the layout of its streams."""

    def __init__(self, seed, source, truths):
        self.key = random_numbers.branch(random_numbers.branch(np.uint64(seed), 0), 0)
        self.source, self.truths, self.time, self.served = source, truths, 0, [0] * len(truths)

    def event(self):
        self.time += 1
        return random_numbers.uniform(
            random_numbers.branch(self.key, random_numbers.EVENTS), self.time - 1
        )

    def slot(self, count):
        return int(random_numbers.uniform(self.key, random_numbers.CLOCK) * count)

    def truth(self, k, prior):
        return self.truths[k]

    def reward(self, k, prior, theta):
        reward_key = random_numbers.branch(
            random_numbers.branch(self.key, random_numbers.REWARDS), k
        )
        self.served[k] += 1
        key = random_numbers.branch(reward_key, self.served[k] - 1)
        # An attempt is seen as its statistic, 1 or 0.
        unknown = self.source.well_specified.network.unknowns[k]
        return unknown.family.formulas.draw_reward(theta, key)[unknown.is_rate]


def random_reward(family, random):
    def between(low, high):
        return float(random.uniform(low, high))

    pays = {"high": 12.0, "low": random.choice([0.0, 3.0, 3.0, 12.0])}
    good = random.choice([1.0, between(0.5, 0.9), between(0.5, 0.9)])
    return {"family": family} | {
        "known": {"mean": between(0, 9)},
        "two_point": pays | {"p_good": good, "p_bad": between(0.2, 0.5), "prior": between(0, 1)},
        "beta": pays | {"alpha": between(0.2, 4), "beta": between(0.2, 4)},
        "poisson": {"shape": between(0.5, 9), "rate": between(0.2, 3)},
        "exponential": {"shape": between(1.5, 9), "rate": between(1, 30)},
        "lognormal": {"mean": between(-1, 2), "variance": between(0.1, 2), "noise_variance": 0.7},
    }[family]


def random_scenario(families, random):
    classes = [
        queue(
            random.choice([0.0, *random.uniform(0.1, 2, 3)]),
            random.uniform(0.5, 6),
            random_reward(family, random),
            holding_cost=random.choice([0.0, random.uniform(0, 2)]),
            initial_queue=int(random.integers(6)),
            **(
                {"truth": 0.5}
                if family not in ("known", "two_point") and random.random() < 0.2
                else {}
            ),
        )
        for family in random.permutation(families).tolist()
    ]
    slower = {"uniformization_rate": 25} if random.random() < 0.3 else {}
    return scenario(random.uniform(0.02, 0.5), *classes, **slower)


def with_everything(source, preemptive, random):
    """The same classes, with capacities, impatience, loss costs, servers and a shared factor."""
    data = source.to_dict() | {"uniformization_rate": None, "preemptive": preemptive}
    data["servers"] = 1 if preemptive else int(random.integers(1, 5))
    for k, c in enumerate(data["classes"]):
        if k == 0 or random.random() < 0.7:
            c["capacity"] = c["initial_queue"] + int(random.integers(1, 3))
        c["abandonment_rate"] = random.choice([0.0, random.uniform(0.1, 1.5)])
        c["loss_cost"] = random.choice([0.0, random.uniform(0, 5)])
        if (reward := c["reward"])["family"] == "two_point":
            chances = random.permutation([reward["p_good"], reward["p_bad"]])
            reward |= {"factor": "f", "prior": 0.4, "p_good": chances[0], "p_bad": chances[1]}
    return load_scenario(data)


def as_network(source, random):
    """Its seven services at three stations, for four classes, with routes that may loop."""
    tables, names = source.to_dict()["classes"], list("abcd")
    pairs = [(0, 0), (1, 1), (2, 2), (3, 0), (0, 1), (1, 2), (0, 2)]
    activities = []
    for table, (k, s) in zip(tables, random.permutation(pairs), strict=True):
        chances = random.dirichlet(np.ones(3))[:2] if random.random() < 0.7 else []
        then = dict(zip(random.permutation(names).tolist(), chances, strict=False))
        service = {
            key: table.pop(key) for key in ("service_rate", "reward", "truth") if key in table
        }
        activities.append(serve(names[k], "xyz"[s], then=then, **service))
    pools = {name: {"preemptive": False, "servers": int(random.integers(1, 4))} for name in "xy"}
    pools["x"] = pools["x"] if random.random() < 0.5 else {}
    return network(
        source.discount_rate, dict(zip(names, tables, strict=False)), *activities, **pools
    )


def with_unknown_rates(source, random):
    """Most rates become unknown. Some share the factor of the rewards, their own included."""
    data = source.to_dict()
    for service in data.get("activities", data["classes"]):
        rate = service["service_rate"]
        shares = "factor" in service["reward"] or random.random() < 0.3
        factor = {"factor": "f", "prior": 0.4} if shares else {"prior": random.uniform()}
        service["service_rate"] = random.choice(
            [rate, beta_rate(*random.uniform(0.5, 4, 2), 2 * rate)]
            + [two_rates(rate, rate / 3, attempt_rate=2 * rate, **factor)] * 2
        )
    return load_scenario(data)


def with_slots(source, random):
    """Four short slots, in some of which nobody comes or nobody works."""
    data = source.to_dict() | {"slot_length": random.uniform(0.2, 1)}
    for c in data["classes"][:-1]:
        c["arrival_rate"] = (random.uniform(0, 3, 4) * (random.random(4) < 0.7)).tolist()
    for station in data.get("stations", [data]):
        most = station.get("servers", 1)
        station["servers"] = random.permutation(
            [most, 0, *random.integers(most + 1, size=2)]
        ).tolist()
    return load_scenario(data)


def with_streams(source, random):
    """Two streams, of which one may be turned away. With slots, those may not repeat."""
    data = source.to_dict(implied=False)
    rates = random.uniform(0.3, 3, 4).tolist() if source.slot_length else random.uniform(0.5, 3)
    data["streams"] = [
        {"arrival_rate": rates, "to": random.permutation(list("abcd"))[:count].tolist()}
        for count in random.integers(1, 4, 2)
    ]
    data["streams"][random.integers(2)]["refusal_cost"] = random.uniform(0, 3)
    return load_scenario(data | {"cycle": not source.slot_length or bool(random.random() < 0.5)})


def with_shapes(source, random):
    def shape():
        chances = random.dirichlet(np.ones(3)).tolist()
        return random.choice(
            [
                None,
                {"family": "erlang", "phases": int(random.integers(1, 4))},
                {"family": "hyperexponential", "chances": chances, "means": [1, 0.5, 3]},
                {"family": "scv", "scv": random.choice([0.3, 0.5, 0.8, 1, 2.5])},
            ]
        )

    data = source.to_dict(implied=False)
    for service in data.get("activities", data["classes"]):
        service["service_shape"] = shape()
    for table in (*data["classes"], *data.get("streams", ())):
        table["arrival_shape"] = shape() if np.any(table["arrival_rate"]) else None
    return load_scenario(data)


def with_wrong_priors(source, random):
    """Each world has another prior, another factor or another family than is believed."""
    data = source.to_dict(implied=False)
    for service in data.get("activities", data["classes"]):
        service.pop("truth", None)
        reward = service["reward"]
        family = reward["family"]
        if "high" in reward:
            pays = {"high": reward["high"], "low": reward["low"]}
            reward |= {"p_good": 0.8, "p_bad": 0.3} if family == "two_point" else {}
            shared = two_point(**pays, p_good=0.9, p_bad=0.1) | {"factor": "g"}
            service["true_reward"] = random.choice([shared, beta(**pays), known(reward["low"])])
        else:
            others = ["lognormal", "exponential"] if family != "poisson" else ["poisson"]
            service["true_reward"] = random_reward(random.choice(others), random)
        if isinstance(rate := service["service_rate"], dict):
            most = rate["attempt_rate"]
            service["true_service_rate"] = random.choice([most / 3, beta_rate(3, 2, most)])
    return load_scenario(data)


def observation_of(episode, source):
    beliefs = [
        episode.beliefs[u][name.replace("belief", "prior")]
        for a in range(len(episode.activities))
        for u in ([episode.rate_unknown[a], a] if a in episode.rate_unknown else [a])
        for name in source.network.unknowns[u].family.belief_names
    ]
    clock = [episode.place / episode.slots] * bool(source.slot_length)
    return [
        *episode.queues,
        *beliefs,
        *np.take(episode.in_service, source.network.committed),
        *clock,
    ]


KINDS = {
    "mixed": (MIXED.families, None),
    "paper": (("two_point",) * 2, None),
    "impatient": ((*MIXED.families, "two_point"), True),
    "pool": ((*MIXED.families, "two_point"), False),
    "network": ((*MIXED.families, "two_point"), False),
    "slots": ((*MIXED.families, "two_point"), True),
    "network of slots": ((*MIXED.families, "two_point"), False),
    "rates": ((*MIXED.families, "two_point"), True),
    "network of rates": ((*MIXED.families, "two_point"), False),
    "network of streams and rates": ((*MIXED.families, "two_point"), False),
    "network of streams and slots": ((*MIXED.families, "two_point"), False),
    "rates and wrong priors": ((*MIXED.families, "two_point"), True),
    "network of rates and wrong priors": ((*MIXED.families, "two_point"), False),
    "shapes": ((*MIXED.families, "two_point"), True),
    "network of streams, slots and shapes": ((*MIXED.families, "two_point"), False),
}


@pytest.mark.kernels
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(12))
def test_the_kernels_follow_it_step_for_step(kind, seed):
    random, count = np.random.default_rng(seed), 70  # More than one block of lanes.
    families, preemptive = KINDS[kind]
    source = random_scenario(families, random)
    source = source if preemptive is None else with_everything(source, preemptive, random)
    source = as_network(source, random) if "network" in kind else source
    source = with_unknown_rates(source, random) if "rates" in kind else source
    source = with_slots(source, random) if "slots" in kind else source
    source = with_streams(source, random) if "streams" in kind else source
    source = with_shapes(source, random) if "shapes" in kind else source
    source = with_wrong_priors(source, random) if "wrong" in kind else source
    has_mean = not (source.has_hidden_phases or source.is_misspecified)
    options = {"scenario": source, "horizon": 999, "regret_info": has_mean}
    sampled, expected = (
        gym.make_vec("BayesQueue-v0", count, reward=reward, **options)
        for reward in ("sampled", "expected" if has_mean else "sampled")
    )
    sampled.reset(seed=seed), expected.reset(seed=seed)
    with np.errstate(over="ignore"):
        episodes = {
            i: reference.Episode(source.to_dict(), KernelsLuck(seed + i, source, sampled.truth[i]))
            for i in (0, 37, 69)
        }
        for actions in random.integers(
            source.actions.sizes, size=(150, count, *source.actions.shape)
        ):
            observations, rewards, *_ = sampled.step(actions)
            means = expected.step(actions)[1]
            for i, episode in episodes.items():
                if has_mean and not source.fixes_truth:
                    assert means[i] == pytest.approx(mean_reward(episode, actions[i]), abs=1e-9)
                assert rewards[i] == pytest.approx(episode.step(actions[i]), abs=1e-9)
                np.testing.assert_allclose(
                    observations[i], observation_of(episode, source), 1e-6, 1e-12
                )
    assert episode.discount_factor == pytest.approx(source.discount_factor)


def mean_reward(episode, action):
    """Each event's rate, times what it is expected to pay, over m."""
    busy, waiting, classes = list(episode.in_service), list(episode.queues), episode.classes
    for station, menu, j in zip(episode.stations, episode.menus, np.ravel(action), strict=False):
        k = episode.activities[menu[j - 1]]["class"]
        if j and waiting[k] and sum(busy[a] for a in menu) < episode.now(station["servers"]):
            busy[menu[j - 1]] += 1
            waiting[k] -= 1
    refusal = [
        c["loss_cost"] * (episode.present(k) == c["capacity"]) for k, c in enumerate(classes)
    ]
    flow = 0.0
    for k, c in enumerate(classes):
        flow -= c["holding_cost"] * episode.present(k) + episode.now(c["arrival_rate"]) * refusal[k]
        flow -= c["loss_cost"] * c["abandonment_rate"] * waiting[k]
    for stream, j in zip(episode.streams, np.ravel(action)[len(episode.stations) :], strict=True):
        if episode.placed(stream, j) is None:
            least_loss = min(classes[k]["loss_cost"] for k in stream["to"])
            flow -= episode.now(stream["arrival_rate"]) * stream.get("refusal_cost", least_loss)
    for a, (count, activity) in enumerate(zip(busy, episode.activities, strict=True)):
        belief, rate = episode.beliefs[a], episode.attempt_rates[a]
        if a in episode.rate_unknown:
            attempt = episode.beliefs[episode.rate_unknown[a]]
            rate *= reference.expected_reward(attempt)
            if "factor" in attempt and "factor" in belief:  # The success comes first.
                belief = belief | {"prior": reference.posterior(attempt, 1)["prior"]}
        lost = sum(
            chance * refusal[k] for k, chance in activity["then"].items() if k != activity["class"]
        )
        flow += count * rate * (reference.expected_reward(belief) - lost)
    return flow / episode.step_rate


def test_with_its_own_luck_it_earns_what_evaluate_says():
    # This covers the draws of truths and rewards, which the test above borrows.
    order, returns = (6, 5, 4, 3, 2, 1), []
    for seed in range(4000):
        episode, total = reference.Episode(MIXED.to_dict(), reference.Luck(seed)), 0.0
        for t in range(40):
            action = next((k for k in order if episode.queues[k - 1]), 0)
            total += episode.discount_factor ** (t + 1) * episode.step(action)
        returns.append(total)
    result = evaluate(PriorityPolicy(MIXED, order), MIXED, 100_000, horizon=40)
    error = np.hypot(standard_error(np.array(returns)), result.discounted_return_se)
    assert error < 0.01 * result.discounted_return
    assert within(np.mean(returns), error, result.discounted_return)


def test_it_needs_no_compiler():
    code = "import sys, bayesqueue_gym.model.reference; print('numba' in sys.modules)"
    assert python(code, cwd=ROOT) == "False"
