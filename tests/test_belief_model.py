"""``BeliefModel``, and the action values of QMDP and the optimum."""

import collections

import gymnasium as gym
import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from scipy import stats

from bayesqueue_gym import BeliefModel, agents, clairvoyant_value, evaluate, load_scenario
from bayesqueue_gym.errors import InputError, TooLargeError, UnsupportedError
from examples.rollout_planner import RolloutPlanner
from tests.published import assert_says, read, stated
from tests.support import (
    beta,
    criss_cross,
    erlang,
    known,
    poisson,
    queue,
    scenario,
    two_point,
    two_rates,
    within,
)

pytestmark = pytest.mark.kernels

FACTOR = {"factor": "f", "prior": 0.4}
PLAIN = scenario(
    0.3, queue(1.5, 3, known(6), holding_cost=0.5), queue(1, 2, two_point(20, 2, 0.8, 0.3))
)
MODELS = {
    "plain": PLAIN,
    "beta": scenario(0.5, queue(1, 3, known(5)), queue(1, 3, beta(), holding_cost=1)),
    "shared factor": scenario(
        0.5,
        queue(1, two_rates(**FACTOR), two_point() | FACTOR, capacity=2, loss_cost=3),
        queue(1, 2, two_point(40, 1, 0.2, 0.7) | FACTOR, capacity=3, abandonment_rate=1),
    ),
    **{name: load_scenario(name) for name in ("call-centre", "tour", "dispatch", "weekday")},
}


def visited(source, count, steps=30):
    """Observations that random actions lead to, and one more such action for each."""
    envs = gym.make_vec("BayesQueue-v0", count, scenario=source, regret_info=False)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    for _ in range(steps):
        observations, *_ = envs.step(envs.action_space.sample())
    return observations, envs.action_space.sample()


def test_the_successors_are_those_worked_out_by_hand():
    # m = 3 + 1.5 + 1, and a high reward has the chance 0.55. Two customers cost 0.5 each.
    outcomes = {
        (*np.round(after.tolist(), 5), round(reward + 1 / 5.5, 9)): 5.5 * chance
        for chance, after, reward in BeliefModel(PLAIN).successors([2, 1, 0.5], 2)
    }
    assert outcomes == pytest.approx(
        {
            (3, 1, 0.5, 0): 1.5,
            (2, 2, 0.5, 0): 1,
            (2, 0, round(0.8 / 1.1, 5), 20): 2 * 0.55,
            (2, 0, round(0.2 / 0.9, 5), 2): 2 * 0.45,
            (2, 1, 0.5, 0): 1,
        }
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("on_empty", ["idle", "next"])
def test_sampled_steps_follow_the_exact_successors(name, on_empty):
    # The samples come from the compiled engine, and the successors from numpy.
    model = BeliefModel(MODELS[name], on_empty)
    draws = 20_000
    for observation, action in zip(*visited(MODELS[name], 4), strict=True):
        chances, afters, rewards = map(
            np.array, zip(*model.successors(observation, action), strict=True)
        )
        assert chances.sum() == pytest.approx(1, abs=1e-12)
        sampled = np.column_stack(model.sample([observation] * draws, [action] * draws, seed=1))
        distinct, counts = np.unique(sampled, axis=0, return_counts=True)
        seen = collections.Counter()
        for row, count in zip(distinct, counts, strict=True):
            (match,) = np.flatnonzero(
                np.isclose(np.c_[afters, rewards], row, 1e-6, 1e-6).all(axis=1)
            )
            seen[match] += count
        counts = [seen[j] for j in range(len(chances))]
        assert len(counts) == 1 or stats.chisquare(counts, draws * chances).pvalue > 1e-4


def test_a_sample_is_under_the_belief_whatever_the_truth():
    hidden = {"true_reward": poisson(50, 1), "truth": 40}
    model = BeliefModel(scenario(0.3, queue(0, 1, poisson(), **hidden)))
    arguments = [[1, 6, 2]] * 10_000, [1] * 10_000
    afters, rewards = model.sample(*arguments, seed=0)
    assert within(rewards.mean(), rewards.std() / 100, 6 / 2)
    assert np.array_equal(afters, np.c_[0 * rewards, 6 + rewards, 0 * rewards + 3])
    assert np.array_equal(model.sample(*arguments, seed=0)[1], rewards)
    assert not np.array_equal(model.sample(*arguments, seed=1)[1], rewards)
    assert model.sample([1, 6, 2], 0)[0].tolist() == [1, 6, 2]
    assert model.action_masks([1, 6, 2]).tolist() == [False, True]
    with pytest.raises(UnsupportedError, match="infinitely many"):
        model.successors([1, 6, 2], 1)


@pytest.mark.parametrize(
    ("source", "cut"), [("admission", None), (criss_cross(0.3, 1, 0.2), 12), ("skills", None)]
)
def test_quantecon_solves_the_mdp_to_our_value(source, cut):
    data = load_scenario(source).to_dict()
    for activity in data["activities"]:
        if activity["reward"]["family"] != "known":
            activity["reward"] = known(7)
    mdp = BeliefModel(data).to_mdp(cut)
    assert np.asarray(mdp.transitions.sum(axis=1)).ravel() == pytest.approx(1)
    arrays = (
        mdp.rewards,
        mdp.transitions,
        mdp.discount_factor,
        mdp.state_indices,
        mdp.action_indices,
    )
    solved = DiscreteDP(*arrays).solve("policy_iteration")
    assert solved.v[mdp.start] == pytest.approx(clairvoyant_value(data)[0], rel=1e-5)
    assert mdp.states[mdp.start].tolist() == load_scenario(data).first_observation
    assert mdp.actions[solved.sigma[mdp.start]] in load_scenario(data).actions.space()


def looking_ahead(policy, model, observation, action):
    """β times the mean of the step's reward and the next observation's best value."""
    chances, afters, rewards = zip(*model.successors(observation, action), strict=True)
    later = policy.action_values(afters).reshape(len(afters), -1).max(axis=1)
    return model.discount_factor * np.dot(chances, later + rewards)


@pytest.mark.parametrize("name", ["plain", "beta", "shared factor", "tour", "dispatch"])
def test_the_optimums_values_satisfy_bellmans_equation(name):
    source = MODELS[name]
    policy = agents.ExactDPPolicy(source)
    low, high = policy.regret_bounds
    best = clairvoyant_value(source)[0]
    slack = 1e-4 * best if name == "beta" else 1e-3 * high
    at_start = policy.action_values(source.first_observation)
    assert at_start.shape == tuple(source.actions.sizes)
    assert best - high - slack < at_start.max() < best - low + slack

    observations, _ = visited(source, 12, steps=10)
    actions = policy.predict(observations)[0]
    for observation, action in zip(observations, actions, strict=True):
        values = policy.action_values(observation)
        assert values[tuple(np.atleast_1d(action))] > values.max() - 1e-3 * high
        for other in np.argwhere(np.isfinite(values)):
            expected = looking_ahead(policy, BeliefModel(source), observation, other.squeeze())
            assert values[tuple(other)] == pytest.approx(expected, abs=0.01 * high)


@pytest.mark.parametrize("name", ["plain", "shared factor", "tour", "call-centre"])
def test_qmdps_values_are_the_clairvoyants_and_give_its_choices(name):
    source = MODELS[name]
    policy = agents.QMDPPolicy(source)
    observations, _ = visited(source, 50)
    values = policy.action_values(observations)
    taken = values[(np.arange(50), *source.actions.by_decision(policy.predict(observations)[0]).T)]
    assert taken == pytest.approx(values.reshape(50, -1).max(axis=1), rel=1e-9)
    # Nobody waits at the start, so there is no choice, and the value is the clairvoyant's.
    at_start = policy.action_values(source.first_observation).max()
    assert at_start == pytest.approx(clairvoyant_value(source)[0], rel=1e-6)


def test_qmdp_averages_over_a_density():
    source = scenario(0.5, queue(1, 3, known(3)), queue(1, 3, poisson(6, 2)))
    at_start = agents.QMDPPolicy(source).action_values(source.first_observation)
    assert at_start.tolist() == pytest.approx(
        [clairvoyant_value(source)[0], -np.inf, -np.inf], rel=1e-3
    )


def test_what_the_model_cannot_give_is_refused():
    model = BeliefModel(PLAIN)
    for call, error, message in [
        (lambda: model.successors([1, 1, 2], 1), InputError, "belief_2 is 2"),
        (lambda: model.successors([1.5, 1, 0.5], 1), InputError, "whole number"),
        (lambda: model.successors([[1, 1, 0.5]], 1), InputError, "a single one"),
        (lambda: model.sample([[1, 1, 0.5]], [3]), InputError, "action: got 3"),
        (lambda: model.sample([[1, 1, 0.5]], [1, 1]), InputError, "action: got shape"),
        (lambda: model.to_mdp(5), UnsupportedError, "has unknowns"),
        (lambda: BeliefModel("n-model").to_mdp(), InputError, "cut"),
        (lambda: BeliefModel("reentrant").to_mdp(40), TooLargeError, "smaller"),
        (lambda: BeliefModel("five-by-five").to_mdp(2), UnsupportedError, "slot_length"),
    ]:
        with pytest.raises(error, match=message):
            call()
    with pytest.raises(UnsupportedError, match="phase"):
        BeliefModel(scenario(0.3, queue(1, 2, known(1), service_shape=erlang(2))))


@pytest.mark.slow
def test_the_example_planner_has_the_published_score():
    planner = RolloutPlanner("impatient")
    result = evaluate(planner, "impatient", episodes=500, sharpen=True)
    (regret, _) = stated(read("docs/planning.md"), "its regret is # ± #")
    assert within(result.regret, result.regret_se, regret, 0.01)
    assert_says(read("docs/planning.md"), "for # states", len(planner.states))


def test_on_empty_comes_from_any_kind_of_vector():
    envs = gym.make_vec("BayesQueue-Impatient-v0", 2, vectorization_mode="sync")
    only_first_waits = [1, 0, *load_scenario(envs).first_observation[2:]]

    def outcomes(model):
        return [chance for chance, _, _ in model.successors(only_first_waits, 2)]

    assert outcomes(BeliefModel(envs)) == outcomes(BeliefModel("impatient", on_empty="next"))
    assert outcomes(BeliefModel(envs)) != outcomes(BeliefModel("impatient", on_empty="idle"))
