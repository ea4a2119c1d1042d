"""Networks: their files, their environments, and running one from a user's events."""

import copy
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from bayesqueue_gym import Scheduler, agents, clairvoyant_value, evaluate, load_scenario
from bayesqueue_gym.envs.network_picture import diagram_of
from bayesqueue_gym.errors import InputError, TooLargeError, UnsupportedError
from bayesqueue_gym.wrappers import JointAction, MaskInObservation
from tests.support import known, network, serve, two_point, within

TOUR = load_scenario("tour")
DESK = network(
    0.3,
    {"new": {"arrival_rate": 2, "capacity": 4}, "hard": {"capacity": 2, "loss_cost": 5}},
    serve("new", "front", 3, two_point(), {"hard": 0.4, "new": 0.1}),
    serve("hard", "back", 1, known(9)),
    serve("new", "back", 1, known(3)),
    back={"servers": 2, "preemptive": False},
)


def edited(change):
    data = copy.deepcopy(DESK.to_dict())
    change(data)
    return data


FAULTS = {
    r"activities\[1\]\.class: got 'neww'\. Did you mean 'new'": lambda d: d["activities"][0].update(
        {"class": "neww"}
    ),
    r"activities\[2\]\.station: got 'bak'": lambda d: d["activities"][1].update(station="bak"),
    r"activities\[1\]\.then: got 'z'": lambda d: d["activities"][0].update(then="z"),
    r"activities\[1\]\.then: the chances add up to 1\.1": lambda d: d["activities"][0][
        "then"
    ].update(new=0.7),
    r"activities\[1\]\.then: got -0\.1": lambda d: d["activities"][0]["then"].update(new=-0.1),
    r"activities\[1\]\.then: got \['hard'\]": lambda d: d["activities"][0].update(then=["hard"]),
    r"activities\[2\]\.then: .* 'hard' go round a loop with no way out": lambda d: d["activities"][
        1
    ].update(then="hard"),
    r"classes\[2\]: no station serves 'hard'": lambda d: d["activities"].pop(1),
    r"stations\[3\]: 'spare' serves no class": lambda d: d["stations"].append({"name": "spare"}),
    r"stations\[2\]\.name: 'front' is repeated": lambda d: d["stations"][1].update(name="front"),
    r"stations\[1\]: servers: got 2": lambda d: d["stations"][0].update(servers=2),
    r"activities\[4\]: 'hard at back' is repeated": lambda d: d["activities"].append(
        d["activities"][1]
    ),
    r"activities\[1\]\.class: this key is required": lambda d: d["activities"][0].pop("class"),
    r"activities: this key is required": lambda d: d.pop("activities"),
    r"stations: this key is required": lambda d: d.pop("stations"),
    r"servers: in a network it belongs": lambda d: d.update(servers=2),
    r"classes\[1\]: unknown key 'service_rate'": lambda d: d["classes"][0].update(service_rate=1),
    r"stations: got 1,001 stations": lambda d: d.update(stations=[{}] * 1001),
    r"activities: got 1,001 activities": lambda d: d.update(activities=[{}] * 1001),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_network_that_cannot_work_gets_one_line_that_names_the_field(message):
    with pytest.raises(InputError, match=message) as caught:
        load_scenario(edited(FAULTS[message]))
    assert "\n" not in str(caught.value)


def test_its_shape_is_the_designs():
    # m = Σλ + Σ servers · the largest rate: 2 + 3 + 2 · 1.
    assert (DESK.step_rate, DESK.may_idle) == (7, True)
    assert DESK.observation_names == (
        "queue_1",
        "queue_2",
        "belief_1",
        "in_service_2",
        "in_service_3",
    )
    assert (
        load_scenario(json.loads(json.dumps(DESK.to_dict())))
        == DESK
        == pickle.loads(pickle.dumps(DESK))
    )
    env = gym.make("BayesQueue-v0", scenario=DESK)
    assert env.action_space == gym.spaces.MultiDiscrete([2, 3])
    info = env.reset(seed=0, options={"observation": [1, 0, 0.5, 1, 0]})[1]
    assert info["action_mask"].tolist() == [1, 1, 1, 0, 1]
    for bad in ([2, 0], [0, -1], 1, [0, 0, 0], [0.5, 0], np.array([0, 3])):
        with pytest.raises(InputError, match="action: got"):
            env.step(bad)
    with pytest.raises(InputError, match="3 are in service at 'back'"):
        env.reset(options={"observation": [0, 0, 0.5, 1, 2]})


def test_the_load_is_that_of_the_best_sharing():
    # By hand: 1 − x of the shared class's 1.235 goes to the flexible station, and both are at 0.95.
    assert load_scenario("n-model").load == pytest.approx(0.95)
    assert load_scenario("reentrant").load == pytest.approx(0.9)


@pytest.mark.parametrize(("on_empty", "started"), [("idle", [0, 0]), ("next", [1, 0])])
def test_a_later_station_that_finds_nobody_left_follows_on_empty(on_empty, started):
    slow = load_scenario(DESK.to_dict() | {"uniformization_rate": 1e6})  # So that nothing happens.
    env = gym.make("BayesQueue-v0", scenario=slow, on_empty=on_empty, regret_info=False)
    start = env.reset(seed=0, options={"observation": [1, 1, 0.5, 0, 0]})[0]
    assert env.step([1, 2])[0][-2:].tolist() == started
    applied = slow.actions.applied(np.array([[1, 2]]), start[None], on_empty == "next")
    assert applied.tolist() == [[1, started[0]]]


@pytest.mark.kernels
@pytest.mark.parametrize("observation", ["belief", "features", "events"])
@pytest.mark.parametrize("reward", ["sampled", "expected", "regret"])
def test_the_vector_equals_the_single_environments(observation, reward):
    options = {"scenario": DESK, "observation": observation, "reward": reward, "horizon": 30}
    options |= {"on_empty": "next", "ending": "geometric", "reward_scale": "auto"}
    ours = gym.make_vec("BayesQueue-v0", 3, **options)
    theirs = gym.make_vec("BayesQueue-v0", 3, vectorization_mode="sync", **options)
    assert gym.utils.env_checker.data_equivalence(ours.reset(seed=1), theirs.reset(seed=1))
    ours.action_space.seed(0)
    for _ in range(100):
        actions = ours.action_space.sample()
        step = ours.step(actions)
        assert gym.utils.env_checker.data_equivalence(step, theirs.step(actions))
        assert step[0] in ours.observation_space


@pytest.mark.parametrize("mode", ["ansi", "rgb_array"])
def test_gymnasium_accepts_it_and_a_frame_follows_the_queues(mode):
    env = gym.make("BayesQueue-v0", scenario=DESK, render_mode=mode).unwrapped
    check_env(env)
    frames = []
    for waiting in (0, 3):
        env.reset(seed=0, options={"observation": [waiting, 0, 0.5, 1, 0]})
        frames.append(env.render())
    assert not np.array_equal(*frames)
    assert (
        mode != "ansi" or "new at front: mean reward 11, belief 0.5, then hard (0.4)" in frames[0]
    )


def as_one_station(source, order):
    data = source.to_dict()
    station = {key: data.pop(key) for key in ("servers", "preemptive") if key in data}
    classes, activities = {}, []
    for name, c in zip(source.class_names, data["classes"], strict=True):
        activities.append(serve(name, "only", c.pop("service_rate"), c.pop("reward")))
        classes[name] = c
    return network(data["discount_rate"], classes, *(activities[k] for k in order), only=station)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize("name", ["switching-curve", "call-centre"])
def test_one_station_has_the_values_of_the_same_scenario(name, order):
    single = load_scenario(name)
    both = single, as_one_station(single, order)
    assert clairvoyant_value(both[1])[0] == pytest.approx(clairvoyant_value(single)[0], rel=1e-8)
    one, other = (evaluate(agents.WhittlePolicy(source), episodes=4000) for source in both)
    assert within(one.regret, np.hypot(one.regret_se, other.regret_se), other.regret)
    if order == (0, 1):
        assert np.array_equal(one.returns, other.returns)
        assert other.regret == pytest.approx(one.regret, rel=1e-6)


def test_joint_actions_are_the_stations_choices():
    plain, joint = (gym.make("BayesQueue-v0", scenario=DESK) for _ in range(2))
    joint = JointAction(joint)
    assert joint.action_space == gym.spaces.Discrete(6)
    plain.reset(seed=0), joint.reset(seed=0)
    for t in range(60):
        ours, theirs = joint.step(t % 6), plain.step(divmod(t % 6, 3))
        assert (ours[0].tolist(), ours[1]) == (theirs[0].tolist(), theirs[1])
        mask = theirs[4]["action_mask"]
        assert ours[4]["action_mask"].tolist() == np.outer(mask[:2], mask[2:]).ravel().tolist()
        assert joint.action_masks().tolist() == ours[4]["action_mask"].tolist()
    with pytest.raises(InputError, match="from 0 to 5"):
        joint.step(6)
    assert MaskInObservation(plain).reset()[0]["mask"].shape == (5,)
    line = network(
        1, {str(k): {} for k in range(20)}, *(serve(str(k), str(k), 1) for k in range(20))
    )
    with pytest.raises(TooLargeError, match="joint actions"):
        JointAction(gym.make("BayesQueue-v0", scenario=line, regret_info=False))


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_users_function_scores_as_the_same_compiled_rule(wrapped):
    policy = agents.PriorityPolicy(DESK, [2, 1, 3])
    env = gym.make("BayesQueue-v0", scenario=DESK)

    def function(observations):
        actions = policy.predict(observations)[0]
        return actions @ [3, 1] if wrapped else actions

    result = evaluate(function, JointAction(env) if wrapped else env, 20)
    assert result.regrets == pytest.approx(evaluate(policy, episodes=20).regrets)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["PPO", "MaskablePPO", "DQN"])
def test_stock_learners_train_on_a_network(algo):
    from sb3_contrib import MaskablePPO
    from stable_baselines3 import DQN, PPO

    from bayesqueue_gym.train import make_sb3_env

    # Idling for good loses everything, and random choices waste a third of the steps.
    if algo == "DQN":
        env = JointAction(gym.make("BayesQueue-Tour-v0", on_empty="idle"))
        model = DQN("MlpPolicy", env, 1e-3, gamma=0.5, target_update_interval=200, seed=0).learn(
            4000
        )
    else:
        env = make_sb3_env("BayesQueue-Tour-v0", 16, on_empty="idle")
        kind = PPO if algo == "PPO" else MaskablePPO
        model = kind("MlpPolicy", env, 1e-3, 64, 256, gamma=0.5, seed=0).learn(12_000)
    assert evaluate(model, episodes=20).regret < 20


def test_what_covers_only_one_station_refuses():
    from bayesqueue_gym import value_upper_bound

    for build in (agents.LoadAwarePolicy, value_upper_bound):
        with pytest.raises(UnsupportedError, match="several stations"):
            build(TOUR)
    with pytest.raises(InputError, match="made for stations"):
        other = load_scenario(edited(lambda d: d["stations"][1].update(servers=3)))
        evaluate(agents.RandomPolicy(DESK), other, 2)


def test_a_scheduler_follows_customers_through_a_network():
    scheduler = Scheduler(agents.PriorityPolicy(DESK, [1, 2, 3]))
    assert scheduler.choose() == {"front": None, "back": None}
    scheduler.arrive("new"), scheduler.arrive("new")
    assert scheduler.choose() == {"front": "new", "back": "new"}
    before = scheduler.to_dict()
    for call, message in (
        (lambda: scheduler.start("new"), "station: got None. Accepted for 'new': front, back"),
        (lambda: scheduler.start("hard", station="front"), "Accepted for 'hard': back"),
        (lambda: scheduler.choose("side"), "station: got 'side'"),
        (lambda: scheduler.complete("new", station="back"), "Call start first"),
        (lambda: scheduler.complete("new", station="back", then="hard"), "then: got 'hard'"),
        (lambda: scheduler.complete("new", 7, station="front", then="hard"), "reward: got 7"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    assert scheduler.to_dict() == before
    scheduler.start("new", station="back")
    scheduler.complete("new", 20, station="front", then="hard")
    assert scheduler.observation.tolist() == pytest.approx([0, 1, 0.6, 0, 1])  # Bayes' rule.
    assert scheduler.beliefs["new at front"]["belief"] == pytest.approx(0.6)
    restored = Scheduler.from_dict(json.loads(json.dumps(scheduler.to_dict())), scheduler.policy)
    assert (restored.choose("front"), restored.choose("back")) == (None, "hard")
    assert (restored.waiting, restored.in_service) == ({"new": 0, "hard": 1}, {"new": 1, "hard": 0})


@pytest.mark.parametrize("preemptive", [True, False])
def test_a_scheduler_serves_in_the_order_of_arrival(preemptive):
    source = load_scenario(load_scenario("switching-curve").to_dict() | {"preemptive": preemptive})
    policy, names = agents.FirstComePolicy(source), source.class_names
    scheduler, order = Scheduler(policy), [names[k] for k in (1, 0, 0, 1, 1, 0)]
    for name in order:
        scheduler.arrive(name)
    for name in order:
        scheduler = Scheduler.from_dict(json.loads(json.dumps(scheduler.to_dict())), policy)
        assert scheduler.choose() == name
        scheduler.start(name)
        scheduler.complete(name, None if name == names[0] else source.classes[1].reward.high)
    assert scheduler.choose() is None


@pytest.mark.parametrize("name", ["criss-cross", "reentrant", "branches", "queueing-bandit"])
def test_every_class_and_station_has_a_place_of_its_own_in_the_picture(name):
    diagram = diagram_of(source := load_scenario(name))
    centres = np.concatenate([diagram.classes, diagram.stations])
    assert len(set(centres.tolist())) == source.num_classes + len(source.stations)
    assert centres.real.max() < diagram.width and centres.imag.max() < diagram.height
