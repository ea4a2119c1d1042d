"""``Scheduler``, against the environment and with Ciw as its client."""

import json

import gymnasium as gym
import numpy as np
import pytest

from bayesqueue_gym import Scheduler, agents, evaluate
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.wrappers import MaskInObservation
from examples.ciw_client import episode_value
from tests.support import MIXED, known, lognormal, poisson, queue, scenario, two_point, within


def first_waiting(observations, action_masks):
    return action_masks[:, 1:].argmax(axis=1) + 1


def report_step(scheduler, action, before, after):
    """Report what happened between two observations of the kind ``events``."""
    names, size = scheduler.scenario.class_names, scheduler.scenario.num_classes
    if action:
        scheduler.start(names[action - 1])
    for k, name in enumerate(names):
        present = [o[k] + o[3 * size + k :][:1].sum() for o in (before, after)]
        if after[size + k]:
            scheduler.complete(name, float(after[2 * size + k]))
        elif present[1] != present[0]:
            (scheduler.arrive if present[1] > present[0] else scheduler.abandon)(name)


def replay(source, scheduler, steps, observation="belief"):
    """Play an episode, report each of its events, and yield what the environment then shows."""
    envs = [
        gym.make("BayesQueue-v0", scenario=source, observation=o) for o in ("events", observation)
    ]
    random = np.random.default_rng(0)
    (before, info), _ = (env.reset(seed=3) for env in envs)
    for _ in range(steps):
        action = random.choice(np.flatnonzero(info["action_mask"]))
        (after, *_, info), (shown, *_) = (env.step(action) for env in envs)
        report_step(scheduler, action, before, after)
        before = after
        yield shown


@pytest.mark.parametrize("source", [MIXED, "scout", "call-centre"], ids=["mixed", "factor", "pool"])
def test_it_knows_what_the_environment_shows(source):
    scheduler = Scheduler(first_waiting, source)
    first = scheduler.beliefs
    for shown in replay(source, scheduler, 600):
        np.testing.assert_allclose(scheduler.observation, shown, rtol=1e-5, atol=1e-6)
    assert scheduler.beliefs != first


@pytest.mark.parametrize("kind", ["features", "masked", "normalized"])
def test_a_policy_is_shown_what_it_was_trained_on(kind):
    seen, observation = [], "features" if kind == "features" else "belief"
    env = gym.make("BayesQueue-v0", scenario="call-centre", observation=observation)
    if kind == "masked":
        env = MaskInObservation(env)
    elif kind == "normalized":
        env = gym.wrappers.NormalizeObservation(env)
        env.obs_rms.update(np.random.default_rng(0).normal(2, 3, (50, 5)))
    scheduler = Scheduler(lambda batch: seen.append(batch) or [0], env)
    for shown in replay("call-centre", scheduler, 100, observation):
        scheduler.choose()
        if kind == "normalized":
            shown = (shown - env.obs_rms.mean) / np.sqrt(env.obs_rms.var)
        given = seen[-1]["obs"] if kind == "masked" else seen[-1]
        np.testing.assert_allclose(given[0], shown, atol=1e-4)


def test_the_belief_follows_bayes_rule():
    scheduler = Scheduler(agents.EpsilonGreedyPolicy("paper-fast", 0))
    name = scheduler.scenario.class_names[1]
    reward = scheduler.scenario.classes[1].reward
    scheduler.arrive(name)
    assert scheduler.choose() == name
    scheduler.complete(name, reward.high)
    good, bad = reward.prior * reward.p_good, (1 - reward.prior) * reward.p_bad
    assert scheduler.beliefs[name]["belief"] == pytest.approx(good / (good + bad))


DESK = scenario(
    0.1,
    queue(1, 2, two_point(20, 2, 1, 0.5, 1), name="sure", capacity=2),
    queue(1, 2, poisson(), name="counts"),
    queue(1, 2, lognormal(), name="amounts"),
    queue(1, 2, known(3), name="hasty", abandonment_rate=5),
    servers=3,
    preemptive=False,
)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (("arrive", "shure"), "Did you mean 'sure'"),
        (("abandon", "counts"), "nobody of 'counts' is waiting"),
        (("start", "hasty"), "all 3 servers are busy"),
        (("complete", "hasty", 3), "Call start first"),
        (("complete", "sure", 7), "high, 20, or low, 2"),
        (("complete", "sure", 2), "the belief rules this one out"),
        (("complete", "counts", 1.5), "a whole number"),
        (("pay", "counts", 1), "no service of 'counts'"),
        (("complete", "counts", 1e30), "within the observation's bounds"),
        (("complete", "amounts", 0), "above 0"),
        (("complete", "amounts", float("nan")), "a finite number"),
    ],
)
def test_an_impossible_event_raises_and_changes_nothing(event, message):
    scheduler = Scheduler(first_waiting, DESK)
    for name in DESK.class_names:
        scheduler.arrive(name)
    for name in DESK.class_names[:3]:
        scheduler.start(name)
    before = scheduler.to_dict()
    with pytest.raises(InputError, match=message):
        getattr(scheduler, event[0])(*event[1:])
    assert scheduler.to_dict() == before


def test_only_a_capacity_that_was_given_turns_customers_away():
    scheduler = Scheduler(first_waiting, DESK)
    assert [scheduler.arrive("sure") for _ in range(3)] == [True, True, False]
    assert all(scheduler.arrive("hasty") for _ in range(100))
    restored = Scheduler.from_dict(scheduler.to_dict(), first_waiting)
    assert restored.arrive("hasty")
    assert (restored.waiting["hasty"], restored.observation[3]) == (101, DESK.classes[3].capacity)


@pytest.mark.parametrize("kind", ["thompson", "ppo", "recurrent-ppo"])
def test_a_restored_scheduler_goes_on_as_the_first_does(kind):
    def build():
        if kind == "thompson":
            return agents.ThompsonPolicy("exploration", redraw="event")
        return agents.pretrained("exploration", kind)

    def play(scheduler, seed):
        random, choices = np.random.default_rng(seed), []
        family = scheduler.scenario.classes[1].reward
        for _ in range(40):
            for name in scheduler.scenario.class_names:
                scheduler.arrive(name)
            choices.append(scheduler.choose())
            scheduler.complete(choices[-1], random.choice([family.low, family.high]))
        return choices

    first = Scheduler(build(), seed=1)
    play(first, 0)
    second = Scheduler.from_dict(json.loads(json.dumps(first.to_dict())), build())
    assert second.to_dict() == first.to_dict()
    assert play(first, 1) == play(second, 1)
    assert second.to_dict() == first.to_dict()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "format_version: got 3"),
        ({"waiting": [1, -1, 0, 0]}, "damaged"),
        ({"waiting": [3, 0, 0, 0]}, "past its capacity"),
        ({"in_service": [0, 0.5, 0, 0]}, "whole numbers"),
        ({"beliefs": [[2, 0]] * 4}, "damaged"),
        ({"beliefs": None}, "damaged"),
    ],
)
def test_a_damaged_state_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        Scheduler.from_dict(Scheduler(first_waiting, DESK).to_dict() | change, first_waiting)


def test_what_cannot_run_on_events_is_refused():
    with pytest.raises(InputError, match="needs the truth"):
        Scheduler(agents.ClairvoyantPolicy("paper"))
    with pytest.raises(InputError, match="one is required"):
        Scheduler(first_waiting)
    stacked = gym.wrappers.FrameStackObservation(gym.make("BayesQueue-v0"), 2)
    with pytest.raises(InputError, match="FrameStackObservation"):
        Scheduler(first_waiting, stacked)


@pytest.mark.long
def test_driven_by_ciw_it_earns_what_evaluate_says():
    """Ciw runs in continuous time. With short steps, one start a step costs next to nothing."""
    source = scenario(
        1.0,
        queue(6, 2, known(8), abandonment_rate=1, capacity=4),
        queue(6, 4, two_point(10, 0, 0.9, 0.1, 0.3), abandonment_rate=0.5, capacity=4),
        servers=2,
        preemptive=False,
    )
    values = {}
    for name, policy in {
        "greedy": agents.EpsilonGreedyPolicy(source, 0),
        "second first": agents.PriorityPolicy(source, (2, 1)),
    }.items():
        live_values = np.array([episode_value(policy, source, seed) for seed in range(700)])
        result = evaluate(policy, episodes=4000)
        error = np.hypot(live_values.std() / np.sqrt(len(live_values)), result.value_se)
        assert within(live_values.mean(), error, result.value), name
        values[name] = result.value
    assert values["greedy"] - values["second first"] > 4 * error  # The test can tell them apart.
