"""Streams, whose customers the scheduler places or turns away."""

import itertools
import json
import warnings

import ciw
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from bayesqueue_gym import (
    Scheduler,
    agents,
    clairvoyant_value,
    compare,
    evaluate,
    explain,
    load_scenario,
    long_run,
)
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.experiments.catalogue.names import make_policy
from bayesqueue_gym.model.parts import parts_of
from bayesqueue_gym.support.intervals import standard_error
from bayesqueue_gym.train import train
from tests.interpreters import assert_interpreters_agree
from tests.support import UNCERTAIN, cli, known, network, serve, two_point, two_rates, within

pytestmark = pytest.mark.kernels


def lines(arrival_rate, rates, discount_rate=0.05, reward=None, stream=(), **keys):
    """One stream feeds a queue for each of these service rates, each with a server of its own."""
    names = list("abcdef"[: len(rates)])
    return network(
        discount_rate,
        dict.fromkeys(names, {"holding_cost": 1} | keys),
        *(serve(name, name, rate, reward) for name, rate in zip(names, rates, strict=True)),
        streams=[{"name": "jobs", "arrival_rate": arrival_rate, "to": names, **dict(stream)}],
    )


def greedy(source, routing=None):
    return agents.EpsilonGreedyPolicy(source, 0, routing=routing, seed=0)


def step_from(source, queues, action):
    """The mask at these queues, and the queues and the reward after the stream's next customer."""
    env = gym.make("BayesQueue-v0", scenario=source, horizon=10**6)
    _, info = env.reset(seed=0, options={"observation": queues})
    for _ in range(200):
        observation, reward, *_ = env.step([0] * len(queues) + [action])
        if observation.tolist() != queues or reward:
            break
    return info["action_mask"][2 * len(queues) :].tolist(), observation.tolist(), reward


@pytest.mark.parametrize(
    ("refusal_cost", "queues", "action", "expected"),
    [
        (7, [0, 0, 0], 2, ([1, 1, 1, 1], [0, 1, 0], 0)),
        (7, [0, 0, 0], 0, ([1, 1, 1, 1], [0, 0, 0], -7)),
        (7, [0, 2, 2], 2, ([1, 1, 0, 0], [1, 2, 2], 0)),
        (7, [2, 2, 2], 1, ([1, 0, 0, 0], [2, 2, 2], -7)),
        (None, [2, 0, 0], 0, ([0, 0, 1, 1], [2, 1, 0], 0)),
        (None, [0, 2, 0], 2, ([0, 1, 0, 1], [0, 2, 1], 0)),
        (None, [2, 2, 2], 3, ([1, 0, 0, 0], [2, 2, 2], -3)),
    ],
)
def test_masks_and_what_a_masked_choice_does(refusal_cost, queues, action, expected):
    data = lines(1, [1, 1, 1], stream={"refusal_cost": refusal_cost}, capacity=2).to_dict()
    for table, loss_cost in zip(data["classes"], (5, 3, 4), strict=True):
        table |= {"loss_cost": loss_cost, "holding_cost": 0}
    assert step_from(data, queues, action) == expected


@pytest.mark.parametrize(
    ("source", "value"),
    [("dispatch", 143.2773), ("admission", 569.6615), (lines(2.4, [2, 1], capacity=40), -70.5069)],
    ids=["dispatch", "admission", "two lines"],
)
def test_the_clairvoyants_value(source, value):
    # The values are from a separate program, by policy iteration in continuous time.
    assert clairvoyant_value(source)[0] == pytest.approx(value, abs=1e-4)
    result = evaluate(agents.ClairvoyantPolicy(source), episodes=2_000)
    assert result.regret == pytest.approx(0, abs=1e-9)
    assert within(result.discounted_return, result.discounted_return_se, value)


@pytest.mark.slow
def test_the_optimum_and_qmdp_on_dispatch():
    # Both regrets are from that separate program, on a lattice of beliefs.
    lower, upper = agents.ExactDPPolicy("dispatch").regret_bounds
    assert lower - 1e-3 < 10.6017 < upper + 1e-3 < 1.01 * lower
    result = evaluate(agents.QMDPPolicy("dispatch"), episodes=20_000, sharpen=True)
    assert within(result.regret, result.regret_se, 19.53, 0.01)
    assert "jobs: send to" in str(explain(agents.QMDPPolicy("dispatch"), episodes=100))


@pytest.mark.slow
def test_the_bracket_holds_where_nobody_may_be_turned_away():
    source = lines(1.5, [2, 1.5], 0.3, two_point(9, 0, 0.8, 0.2), capacity=2, loss_cost=1)
    optimum = agents.ExactDPPolicy(source)
    lower, upper = optimum.regret_bounds
    result = evaluate(optimum, episodes=40_000)
    assert 0 < lower <= upper < 1.02 * lower
    assert within(result.regret, result.regret_se, upper, upper - lower)
    assert within(result.discounted_return, result.discounted_return_se, result.value)


@pytest.mark.parametrize(("arrival_rate", "capacity"), [(0.9, 30), (0.5, None), (1.4, None)])
def test_the_long_run_optimum_admits_up_to_naors_threshold(arrival_rate, capacity):
    def naor(n, load=arrival_rate):
        return (n * (1 - load) - load * (1 - load**n)) / (1 - load) ** 2

    threshold = max(n for n in range(30) if naor(n) <= 10)
    source = lines(arrival_rate, [1], 0.01, known(10), {"refusal_cost": 0}, capacity=capacity)
    optimum = agents.ExactDPPolicy(source, criterion="average")
    queues = np.arange(threshold + 3)
    assert (optimum.predict(queues[:, None])[0][:, 1] == (queues < threshold)).all()
    # That makes an M/M/1/n queue, in which the chance of k customers goes as the load to the k.
    chances = arrival_rate ** queues[:-2] / (arrival_rate ** queues[:-2]).sum()
    reward_rate = 10 * (1 - chances[0]) - chances @ queues[:-2]
    assert optimum.reward_rate_bounds == pytest.approx((reward_rate, reward_rate), rel=1e-4)

    result = long_run(greedy(source, f"threshold:{threshold}"), duration=2e5, waits=True)
    stream = result.by_stream["jobs"]
    assert result.gap == pytest.approx(0, abs=1e-4)
    assert within(result.reward_rate, result.reward_rate_se, reward_rate)
    assert within(stream.refused_share, stream.refused_share_se, chances[-1])
    assert stream.shares["a"] == pytest.approx(1 - stream.refused_share)
    assert result.lost_share == pytest.approx(stream.refused_share)
    assert within(result.service_level(0), result.service_level_se(0), chances[0])
    assert json.dumps(result.to_dict()["by_stream"])


def test_random_routing_gives_separate_queues():
    # Each is then an M/M/1 queue, which holds ρ / (1 − ρ).
    result = long_run(greedy(lines(1.2, [2, 1]), "random"), duration=3e5, optimum=False)
    for name, load in (("a", 0.3), ("b", 0.6)):
        queue = result.by_class[name]
        assert within(queue.mean_present, queue.mean_present_se, load / (1 - load))


@pytest.mark.slow
def test_the_shortest_queue_waits_as_in_ciw():
    def mean_wait(seed):
        balancing = ciw.routing.LoadBalancing(destinations=[2, 3], tie_break="random")
        routers = [balancing, ciw.routing.Leave(), ciw.routing.Leave()]
        model = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(2.1), None, None],
            service_distributions=[ciw.dists.Deterministic(0), *map(ciw.dists.Exponential, (2, 1))],
            number_of_servers=[float("inf"), 1, 1],
            routing=ciw.routing.NetworkRouting(routers=routers),
        )
        ciw.seed(seed)
        simulation = ciw.Simulation(model)
        simulation.simulate_until_max_time(2_500)
        records = simulation.get_all_records()
        return np.mean([r.waiting_time for r in records if r.node > 1 and r.arrival_date > 100])

    theirs = np.array([mean_wait(seed) for seed in range(12)])
    ours = long_run(greedy(lines(2.1, [2, 1])), duration=1e6, optimum=False)
    assert standard_error(theirs) < 0.04 * ours.mean_wait
    assert within(theirs.mean(), standard_error(theirs), ours.mean_wait)


def test_each_routing_makes_its_choice():
    source = lines(1, [3, 1], stream={"refusal_cost": 1}, capacity=5)
    states = np.array([[1, 0], [3, 0], [0, 4], [5, 4], [5, 5], [3, 4]], float)
    for routing, expected in {
        None: [2, 2, 1, 2, 0, 1],
        "shortest-delay": [1, 2, 1, 2, 0, 1],
        "threshold:3": [2, 2, 1, 0, 0, 0],
    }.items():
        assert greedy(source, routing).predict(states)[0][:, 2].tolist() == expected
    for routing, queues in (("random", [0, 4]), ("shortest-queue", [2, 2])):
        choices = greedy(source, routing).predict(np.tile(queues, (4_000, 1)))[0][:, 2]
        assert np.bincount(choices) / 4_000 == pytest.approx([0, 0.5, 0.5], abs=0.04)


SCORING_RULES = "whittle greedy epsilon-greedy thompson r-mu-theta max-weight max-pressure"
SCORING_RULES += " first-come learn-then-schedule ucb priority priority-reversed random"


@pytest.mark.parametrize("name", SCORING_RULES.split())
def test_every_rule_that_scores_activities_takes_a_routing(name):
    source = load_scenario("dispatch")
    policy = make_policy(name, source, routing="threshold:0")
    assert policy.predict([0, 0, 0.3])[0].tolist() == [0, 0, 0]
    # All are turned away, at a cost of 1 and a rate of 1.3, which is worth −1.3 / γ.
    result = evaluate(policy, episodes=2_000)
    assert within(result.value, result.value_se, -13, 1e-6)


@pytest.mark.parametrize("routing", ["nearest", "threshold:", "threshold:-1", "threshold:1.5", 3])
def test_a_bad_routing_is_refused(routing):
    with pytest.raises(InputError, match=r"^routing: got"):
        greedy("dispatch", routing)


def test_a_threshold_needs_a_stream_that_may_refuse():
    with pytest.raises(InputError, match="nobody may be turned away"):
        greedy(lines(1, [2, 1]), "threshold:3")


def test_the_load_shares_a_stream_out_and_knows_what_can_be_refused():
    assert lines(2.4, [2, 1]).load == pytest.approx(0.8)
    with pytest.warns(SetupWarning, match="no policy can prevent"):
        assert long_run(greedy(lines(3.3, [2, 1])), duration=1e4).growing
    refusable = lines(3.3, [2, 1], stream={"refusal_cost": 5})
    assert long_run(greedy(refusable, "threshold:4"), duration=1e4, optimum=False).settled
    with pytest.warns(SetupWarning, match="1.1 if nobody is turned away"):
        assert long_run(greedy(refusable), duration=1e4, optimum=False).growing


def test_a_full_class_takes_no_more_of_a_stream_than_it_serves():
    data = lines(3.3, [2, 1]).to_dict()
    data["classes"][0]["capacity"] = 3
    with pytest.warns(SetupWarning, match="no policy can prevent"):
        assert long_run(greedy(data), duration=1e4).growing == ("b",)


def test_streams_of_separate_parts_are_solved_apart():
    def desks(*names):
        return network(
            0.1,
            {name: {"holding_cost": 1, "capacity": 9} for name in names},
            *(serve(name, name, 1, known(10)) for name in names),
            streams=[
                {"arrival_rate": 0.9, "to": name, "refusal_cost": 0.5} for name in names[::-1]
            ],
        )

    double = desks("east", "west")
    assert [part.decisions.tolist() for part in parts_of(double)] == [[0, 3], [1, 2]]
    value = 2 * clairvoyant_value(desks("east"))[0]
    result = evaluate(agents.ClairvoyantPolicy(double), episodes=4_000)
    assert result.value == pytest.approx(value)
    assert within(result.discounted_return, result.discounted_return_se, value)


@pytest.mark.parametrize("family", [*UNCERTAIN, "rate"])
def test_the_regret_agrees_with_the_rewards_for_every_kind_of_unknown(family):
    rate = two_rates(3, 1) if family == "rate" else 2
    source = network(
        0.3,
        {name: {"capacity": 2, "holding_cost": 0.5} for name in "ab"},
        serve("a", "x", rate, UNCERTAIN.get(family, known(4))),
        serve("b", "y", 1, known(3)),
        streams=[{"arrival_rate": 2, "to": ["a", "b"], "refusal_cost": 1}],
    )
    result = evaluate(agents.ThompsonPolicy(source), episodes=6_000)
    error = np.hypot(result.discounted_return_se, result.value_se)
    assert within(result.discounted_return, error, result.value)


@pytest.mark.parametrize("on_empty", ["idle", "next"])
@pytest.mark.parametrize("refusal_cost", [None, 2])
def test_both_interpreters_give_a_stream_one_meaning(on_empty, refusal_cost):
    source = lines(4, [1, 0.5, 1], stream={"refusal_cost": refusal_cost}, capacity=2, loss_cost=1)
    assert_interpreters_agree(source, on_empty)


@pytest.mark.parametrize(
    ("observation", "reward"),
    list(itertools.product(["belief", "features", "events"], ["sampled", "expected", "regret"])),
)
def test_the_environment_passes_gymnasiums_check(observation, reward):
    env = gym.make("BayesQueue-v0", scenario="dispatch", observation=observation, reward=reward)
    assert env.action_space == gym.spaces.MultiDiscrete([2, 2, 3])
    check_env(env.unwrapped, skip_render_check=True)


def test_rendering_shows_the_streams_choice():
    frames = {}
    for mode, action in itertools.product(("ansi", "rgb_array"), (1, 2)):
        env = gym.make("BayesQueue-v0", scenario=lines(1e-9, [1, 1]), render_mode=mode)
        env.reset(seed=0)
        env.step([0, 0, action])
        frames[mode, action] = env.render()
    assert frames["ansi", 2].endswith("jobs: send to b\n")
    assert (frames["rgb_array", 1] != frames["rgb_array", 2]).any()


@pytest.mark.parametrize("kind", [agents.MaxWeightPolicy, agents.FirstComePolicy])
def test_a_scheduler_routes(kind):
    policy = kind(lines(1, [1, 1], stream={"refusal_cost": 1}), routing="threshold:2")
    live = Scheduler(policy, seed=0)
    for _ in range(4):
        live.arrive(live.route("jobs"))
    assert live.waiting == {"a": 2, "b": 2}
    assert live.route("jobs") is None
    assert live.choose() == {"a": "a", "b": "b"}
    live.complete("b")
    restored = Scheduler.from_dict(json.loads(json.dumps(live.to_dict())), policy)
    assert restored.route("jobs") == "b"
    with pytest.raises(InputError, match="stream: got 'job'"):
        live.route("job")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"to": ["sure", "old"]}, r"streams\[1\].to: got 'old'"),
        ({"to": ["sure", "sure"]}, r"streams\[1\].to: 'sure' is repeated"),
        ({"to": []}, r"streams\[1\].to: got \[\]"),
        ({"refusal_cost": -1}, r"streams\[1\].refusal_cost: got -1"),
        ({"arrival_rate": [1, 2]}, r"slot_length: .* streams\[1\].arrival_rate is a list"),
        ({"rate": 1}, r"streams\[1\]: unknown key 'rate'"),
    ],
)
def test_a_bad_stream_gets_one_line_that_names_the_field(change, message):
    data = load_scenario("dispatch").to_dict()
    data["streams"][0] |= change
    with pytest.raises(InputError, match=message) as caught:
        load_scenario(data)
    assert "\n" not in str(caught.value)


def test_streams_need_stations_and_have_a_limit():
    streams = [{"arrival_rate": 1, "to": ["class 1"]}]
    with pytest.raises(InputError, match=r"streams: they need \[\[stations\]\]"):
        load_scenario(load_scenario("paper").to_dict() | {"streams": streams})
    many = [{"arrival_rate": 1, "to": ["sure", "new"]}] * 501
    with pytest.raises(InputError, match="streams: they name 1,002 classes"):
        load_scenario(load_scenario("dispatch").to_dict() | {"streams": many})


@pytest.mark.slow
def test_the_commands_take_a_stream(tmp_path):
    result = cli("compare", "--scenario", "dispatch", "--episodes", 200)
    assert result.exit_code == 0, result.output
    assert all(name in result.output for name in ("optimum", "shortest-delay", "random-routing"))
    table = compare({"t": make_policy("threshold:4", load_scenario("admission"))}, episodes=200)
    assert table["t"].regret < 0.01 * table["t"].value
    for command in (["solve"], ["explain", "qmdp", "--episodes", 50]):
        result = cli(*command, "--scenario", "dispatch", "--out", tmp_path)
        assert result.exit_code == 0, result.output


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"algo": "ppo"},
        {"algo": "ppo", "network": "shared", "reward": "sampled"},
        {"algo": "ppo", "criterion": "average"},
        {"algo": "maskable-ppo", "network": "shared"},
        {"algo": "dqn", "network": "shared"},
        {"algo": "recurrent-ppo"},
    ],
    ids=lambda settings: " ".join(settings.values()),
)
def test_a_learner_trains_and_its_compiled_network_acts_as_torch_does(settings, tmp_path):
    brief = {"steps": 4_096, "checkpoints": 1, "curve_episodes": 8}
    policy = train("dispatch", tmp_path, **settings, **brief)
    with warnings.catch_warnings(action="ignore"):
        assert evaluate(policy, episodes=16).masked_share == 0
    if settings["algo"] != "recurrent-ppo":
        states = np.array([[*q, chi] for q in np.ndindex(6, 6) for chi in (0.01, 0.3, 0.99)])
        compiled = policy.predict(states)[0]
        assert policy.network
        assert (policy.predict(states)[0] == compiled).mean() > 0.99


@pytest.mark.slow
def test_es_learns_to_turn_customers_away(tmp_path):
    policy = train("admission", tmp_path, algo="es", steps=6_000_000, checkpoints=1)
    admit_all = evaluate(greedy("admission"), episodes=500).regret
    assert evaluate(policy, episodes=500).regret < 0.1 * admit_all
