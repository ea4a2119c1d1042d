"""A world that differs from what the scheduler believes."""

import copy
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest

from bayesqueue_gym import (
    Scheduler,
    agents,
    clairvoyant_value,
    compare,
    evaluate,
    explain,
    load_scenario,
    long_run,
    regret_lower_bound,
    trace,
)
from bayesqueue_gym.errors import InputError, UnsupportedError
from bayesqueue_gym.experiments.sweeps.sweep import run_sweep
from bayesqueue_gym.experiments.sweeps.sweep_file import read_cells
from bayesqueue_gym.support.intervals import standard_error
from bayesqueue_gym.train import train
from tests.support import (
    beta,
    beta_rate,
    exponential,
    known,
    lognormal,
    poisson,
    queue,
    scenario,
    two_point,
    two_rates,
    within,
)

pytestmark = pytest.mark.kernels


def two_classes(reward, rate=3, **more):
    return scenario(0.3, queue(1.5, 3, known(10)), queue(1.5, rate, reward, **more))


def likely(prior):
    return two_point(20, 2, 0.7, 0.3, prior)


WRONG = two_classes(likely(0.02), true_reward=likely(0.4))
WORLDS = {
    "prior": WRONG,
    "family": two_classes(likely(0.5), true_reward=beta(20, 2, 1, 3), capacity=3, loss_cost=1),
    "continuous": two_classes(exponential(), true_reward=lognormal(2.5)),
    "overconfident": two_classes(known(5), true_reward=poisson(12, 1)),
    "rate": two_classes(known(10), two_rates(prior=0.1), true_service_rate=beta_rate(5, 3)),
    "known rate": two_classes(known(10), two_rates(), true_service_rate=1.5, holding_cost=1),
}


@pytest.mark.parametrize("rule", [agents.WhittlePolicy, agents.ThompsonPolicy])
def test_the_regret_is_that_of_fixed_truths_mixed_by_the_true_prior(rule):
    # A fixed truth needs none of the code for a second belief.
    believed = WRONG.without_truth()
    good, bad = (evaluate(rule(believed.with_truths({1: p})), seed=1) for p in (0.7, 0.3))
    mixed = 0.4 * good.regret + 0.6 * bad.regret
    error = math.hypot(0.4 * good.regret_se, 0.6 * bad.regret_se)
    for sharpen in (False, True):
        result = evaluate(rule(WRONG), sharpen=sharpen)
        assert within(result.regret, math.hypot(error, result.regret_se), mixed)
    # Averaging over the wrong belief would give the regret of the believed world.
    assert not within(evaluate(rule(believed)).regret, 2 * error, mixed)


@pytest.mark.parametrize("name", WORLDS)
def test_the_value_agrees_with_the_plain_returns(name):
    result = evaluate(agents.ThompsonPolicy(WORLDS[name]), episodes=4_000)
    error = standard_error(result.values - result.returns)
    assert within(result.value, math.hypot(error, result.value_se), result.discounted_return)
    assert result.clairvoyant_value == clairvoyant_value(WORLDS[name].well_specified)[0]
    assert evaluate(agents.ClairvoyantPolicy(WORLDS[name]), episodes=64).regret == 0


@pytest.mark.parametrize("name", WORLDS)
@pytest.mark.parametrize("reward", ["sampled", "expected", "regret"])
def test_a_policy_that_ignores_beliefs_is_paid_as_in_the_true_world(name, reward):
    wrong = WORLDS[name]
    envs = [
        gym.make_vec("BayesQueue-v0", 5, scenario=s, reward=reward)
        for s in (wrong, wrong.well_specified)
    ]
    first, _ = envs[0].reset(seed=3)
    envs[1].reset(seed=3)
    assert first[0].tolist() == pytest.approx(wrong.without_truth().first_observation)
    for t in range(60):
        (seen, paid, *_, info), (_, due, *_, true_info) = (e.step([t % 3] * 5) for e in envs)
        assert (paid.tolist(), info["regret"].tolist()) == (
            due.tolist(),
            true_info["regret"].tolist(),
        )
        assert seen in envs[0].observation_space
        if t == 30:
            envs[0] = pickle.loads(pickle.dumps(copy.deepcopy(envs[0])))


def test_a_start_sets_the_schedulers_belief_and_not_the_truth():
    envs = gym.make_vec("BayesQueue-v0", 4_000, scenario=WRONG)
    seen, _ = envs.reset(seed=0, options={"observation": [1, 1, 0.99]})
    assert seen[:, 2] == pytest.approx(0.99)
    assert within(np.mean(envs.truth[:, 1] == 0.7), math.sqrt(0.24 / 4_000), 0.4)


def test_the_optimum_is_that_of_one_who_knows_the_true_prior():
    informed = agents.ExactDPPolicy(WRONG.well_specified)
    misled = agents.ExactDPPolicy(WRONG)
    table = compare({"misled": misled}, episodes=2_000)
    assert table.optimum == informed.regret_bounds
    assert "true prior" in table.yardstick
    assert table["misled"].regret > 1.5 * table.optimum[1]
    assert not table["misled"].is_optimum
    assert regret_lower_bound(WRONG) == regret_lower_bound(WRONG.well_specified)
    with pytest.raises(InputError, match="well_specified"):
        _ = misled.regret_bounds
    with pytest.raises(UnsupportedError, match="wrong prior"):
        explain(misled)


@pytest.mark.parametrize(
    "rule", [agents.WhittlePolicy, agents.QMDPPolicy, agents.ThompsonPolicy, agents.ExactDPPolicy]
)
def test_no_policy_is_told_the_true_prior(rule):
    states = [[2, 3, chi] for chi in np.linspace(0.01, 0.99, 50)]
    told, blind = (rule(s, seed=0).predict(states)[0] for s in (WRONG, WRONG.without_truth()))
    assert told.tolist() == blind.tolist()


def test_the_long_run_is_the_true_worlds():
    # In an M/M/1 queue at the load 1/1.5, two are present on average.
    slow = scenario(0.1, queue(1, two_rates(), known(1), true_service_rate=1.5))
    result = long_run(agents.WhittlePolicy(slow), duration=1e6)
    assert within(result.mean_present, result.mean_present_se, 2)
    assert slow.load == pytest.approx(1 / 1.5)
    stuck = scenario(0.1, queue(1, two_rates(), known(1), true_service_rate=0.5))
    with pytest.warns(UserWarning, match="without end"):
        assert long_run(agents.WhittlePolicy(stuck), duration=1e4).growing


def test_the_other_tools_show_the_schedulers_belief():
    assert load_scenario(WRONG.to_dict()) == WRONG
    assert load_scenario(WORLDS["known rate"].to_dict()) == WORLDS["known rate"]
    scheduler = Scheduler(agents.WhittlePolicy(WRONG))
    assert scheduler.beliefs["class 2"]["belief"] == pytest.approx(0.02)
    beliefs = [
        row for row in trace(agents.WhittlePolicy(WRONG), episodes=50).rows() if row["truth"]
    ]
    assert beliefs[0]["mean"] == pytest.approx(2 + 18 * (0.3 + 0.4 * 0.02))
    env = gym.make("BayesQueue-v0", scenario=WORLDS["continuous"], render_mode="rgb_array")
    env.reset(seed=0)
    assert env.render().ndim == 3


def test_training_averages_nothing_over_the_wrong_belief(tmp_path):
    with pytest.raises(UnsupportedError, match="the belief is wrong"):
        train(WRONG, tmp_path, algo="ppo", averaging=True)
    policy = train(WRONG, tmp_path, algo="es", steps=2_000_000, checkpoints=1)
    # It learns to distrust its prior, and so beats the rule that trusts it.
    assert evaluate(policy).regret < 0.7 * evaluate(agents.WhittlePolicy(WRONG)).regret


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"reward": likely(0.5), "true_reward": poisson()},
            r"classes\[2\].true_reward: it can pay",
        ),
        ({"reward": likely(0.5), "true_reward": beta(20, 1)}, "can pay 1, .* high, 20, or low, 2"),
        ({"reward": poisson(), "true_reward": exponential()}, "a whole number"),
        ({"reward": lognormal(), "true_reward": poisson()}, "a number above 0"),
        ({"reward": two_point(20, 2, 1, 0), "true_reward": likely(0.5)}, "rule out both"),
        ({"reward": two_point(20, 2, 1, 0, 1), "true_reward": two_point(20, 2, 1, 0)}, "rule out"),
        ({"reward": likely(0.5), "true_reward": {"family": "cauchy"}}, "true_reward: unknown"),
        ({"reward": beta(20, 2), "true_reward": likely(0.5), "truth": 0.5}, "truth: the prior"),
        ({"reward": known(1), "true_service_rate": 2}, "needs an unknown service_rate"),
        ({"reward": known(1), "rate": two_rates(), "true_service_rate": 9}, "true_service_rate"),
        ({"reward": known(1), "rate": two_rates(truth=4), "true_service_rate": 3}, "here instead"),
        (
            {"reward": known(1), "rate": two_rates(), "true_service_rate": beta_rate(1, 1, 9)},
            "attempt_rate: got 9",
        ),
    ],
)
def test_what_the_belief_cannot_take_is_refused_at_loading(keys, message):
    with pytest.raises(InputError, match=message):
        two_classes(**keys)


def test_a_proof_may_have_another_prior_and_a_truth_may_be_fixed():
    proof = two_classes(two_point(20, 2, 1, 0, 0.1), true_reward=two_point(20, 2, 1, 0), truth=1)
    assert proof.fixes_truth
    env = gym.make("BayesQueue-v0", scenario=proof)
    env.reset(seed=0)
    assert [env.step(2)[0][-1] for _ in range(100)][-1] == 1


def test_a_sweep_does_not_call_the_misled_optimum_optimal(tmp_path):
    (tmp_path / "sweep.toml").write_text(
        """
        scenarios = ["impatient"]
        policies = ["optimum"]
        episodes = 200
        grid = { "classes[2].true_reward.prior" = [0.95] }
        """
    )
    result = run_sweep(tmp_path / "sweep.toml", tmp_path / "out", workers=1)
    (row,) = result.summary
    assert not row["is_optimum"]
    assert "optimal" not in result.markdown()


def test_a_swept_belief_does_not_reach_the_truth(tmp_path):
    """The prior of ``exploration`` is 0.3."""
    (tmp_path / "sweep.toml").write_text(
        """
        scenarios = ["exploration"]
        policies = ["greedy"]
        grid = { classes.2.reward.prior = [0.9], classes.2.true_reward.p_bad = [0.1] }
        """
    )
    (cell,) = read_cells(tmp_path / "sweep.toml")
    unknown = load_scenario(cell.scenario).classes[1]
    assert (unknown.reward.prior, unknown.true_reward.prior) == (0.9, 0.3)
