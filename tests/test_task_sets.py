"""Sets of tasks: drawing them, environments that draw from them, scoring and training."""

import copy
import gc
import json
import math
import pickle
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from scipy import stats

from bayesqueue_gym import agents, compare, draw_scenarios, evaluate, load_scenario, long_run
from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.envs.prior_mixture import PriorMixture
from bayesqueue_gym.envs.task_features import TaskFeatures
from bayesqueue_gym.errors import InputError, SetupWarning, UnsupportedError
from bayesqueue_gym.train import load_policy, make_sb3_env, resume, train
from bayesqueue_gym.train.task_sets import Thinning
from tests.support import cli, known, queue, scenario, two_point, within

ID = "BayesQueue-v0"
PRIOR = "classes[2].reward.prior"
BASE = scenario(0.3, queue(1.5, 3, known(10)), queue(1.5, 3, two_point(20, 2, 0.7, 0.3)))
RANGES = {PRIOR: (0.1, 0.9), "classes[1].arrival_rate": (0.5, 2), "classes[1].reward.mean": (8, 14)}
TASKS = draw_scenarios(BASE, RANGES, count=5)
FOR_LEARNERS = {"observation": "features", "reward": "regret", "reward_scale": "auto"}
BOTH_PRIORS = {PRIOR: (0.1, 0.9), "classes[2].true_reward.prior": (0.1, 0.9)}
SETS = {
    "rates": (BASE, RANGES, FOR_LEARNERS, False),
    "events": (BASE, RANGES, {"observation": "events"}, False),
    "likelihoods": (BASE, {"classes[2].reward.p_good": (0.6, 0.9)}, {}, False),
    "priors": (BASE, {PRIOR: (0.1, 0.9)}, FOR_LEARNERS, True),
    "wrong priors": ("impatient", BOTH_PRIORS, {"reward": "regret"}, True),
    "densities": ("beta", {"classes[2].reward.alpha": (1, 5)}, {"observation": "events"}, True),
    "speeds": ("unknown-speed", {"classes[2].service_rate.prior": (0.1, 0.9)}, FOR_LEARNERS, True),
}
"""Each has a scenario, ranges, options, and whether its tasks differ only in their priors."""


def test_draws_are_even_and_repeatable_and_change_nothing_else():
    tasks = draw_scenarios("exploration", {PRIOR: (0.1, 0.9)}, count=200, seed=1)
    priors = [task.classes[1].reward.prior for task in tasks]
    assert stats.kstest(priors, stats.uniform(0.1, 0.8).cdf).pvalue > 0.01
    assert draw_scenarios("exploration", {PRIOR: (0.1, 0.9)}, count=3, seed=1) == tasks[:3]
    assert {task.classes[0] for task in tasks} == {load_scenario("exploration").classes[0]}


def test_counts_factors_and_true_priors_can_be_drawn():
    ranges = {
        "classes[1].capacity": (2, 4),
        "classes[2].true_reward.prior": (0, 0.2),
        PRIOR: (1, 1),
    }
    tasks = draw_scenarios(BASE, ranges, count=40)
    assert {task.classes[0].capacity for task in tasks} == {2, 3, 4}
    assert all(t.classes[1].true_reward.prior < 0.2 < t.classes[1].reward.prior for t in tasks)
    shared = queue(1, 3, two_point() | {"factor": "f"})
    both = {("classes[1].reward.prior", PRIOR): (0.1, 0.9)}
    assert len(draw_scenarios(scenario(0.3, shared, shared), both, count=2)) == 2


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"classes[3].arrival_rate": (1, 2)}, r"Accepted: \[1\] to \[2\]"),
        ({"classes[0].arrival_rate": (1, 2)}, r"Accepted: \[1\] to \[2\]"),
        ({"classes[2].rewrd.prior": (0, 1)}, "Did you mean 'reward'"),
        ({"classes[2].reward.prio": (0, 1)}, "unknown key 'prio'"),
        ({"discount_rate.x": (1, 2)}, "has no parts"),
        ({PRIOR: (0.9, 0.1)}, "rising"),
        ({PRIOR: 0.5}, "rising"),
        ({PRIOR: (1.5, 2)}, r"in task 0: classes\[2\].reward.prior"),
        ({"servers": (1.5, 2)}, "whole numbers"),
        ({}, "a dict of key"),
    ],
)
def test_a_bad_range_is_named(ranges, message):
    with pytest.raises(InputError, match=message):
        draw_scenarios(BASE, ranges, count=2)


@pytest.mark.kernels
@pytest.mark.parametrize("observation", ["belief", "features", "events"])
def test_each_episode_is_that_of_its_task_alone(observation):
    options = {"observation": observation, "reward": "regret", "reward_scale": "auto"}
    env = gym.make(ID, scenario=TASKS, **options)
    alone = [gym.make(ID, scenario=task, **options) for task in TASKS]
    for episode in range(8):
        seed = 7 if episode == 0 else None
        seen, info = env.reset(seed=seed)
        task = info["task"]
        assert data_equivalence(seen, [each.reset(seed=seed)[0] for each in alone][task], True)
        assert env.unwrapped.scenario == TASKS[task]
        for t in range(25):
            *ours, info = env.step(t % 3)
            assert info.pop("task") == task
            assert data_equivalence((*ours, info), alone[task].step(t % 3), True)
        env = pickle.loads(pickle.dumps(copy.deepcopy(env)))


def test_tasks_are_drawn_evenly_and_the_checker_passes():
    env = gym.make(ID, scenario=TASKS)
    env.reset(seed=0)
    assert stats.chisquare(np.bincount([env.reset()[1]["task"] for _ in range(500)])).pvalue > 0.01
    check_env(gym.make(ID, scenario=TASKS).unwrapped, skip_render_check=True)
    assert gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json())).unwrapped.tasks
    with pytest.raises(InputError, match="belongs to one task"):
        env.reset(options={"observation": [1, 1, 0.5]})


@pytest.mark.kernels
@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
@pytest.mark.parametrize("draws", [False, True])
@pytest.mark.parametrize("name", SETS)
def test_a_vector_equals_single_environments(name, draws, mode):
    base, ranges, options, shares_lanes = SETS[name]
    tasks = draw_scenarios(base, ranges, count=3)
    options = options | {"horizon": 12, "render_mode": "ansi"}
    ours = gym.make_vec(ID, 4, scenario=tasks, draw_tasks=draws, autoreset_mode=mode, **options)
    assert isinstance(ours._simulator, PriorMixture) == shares_lanes
    singles = [tasks if draws else tasks[i % 3] for i in range(4)]
    theirs = gym.vector.SyncVectorEnv(
        [lambda s=s: gym.make(ID, scenario=s, **options) for s in singles],
        autoreset_mode=mode,
        observation_mode="different",
    )
    assert data_equivalence(ours.reset(seed=2), theirs.reset(seed=2), True)
    for t, actions in enumerate(np.random.default_rng(0).integers(3, size=(40, 4))):
        assert data_equivalence(ours.step(actions), theirs.step(actions), True)
        if t == 20:
            ours = pickle.loads(pickle.dumps(ours))
    assert ours.render() == theirs.render()
    assert ours.get_attr("scenario") == theirs.get_attr("scenario")
    with pytest.raises(InputError, match="action"):
        ours.step(np.array([0, 1, 2, 3]))


def test_memory_stays_bounded_and_no_table_is_solved_again(monkeypatch):
    limited = BASE.to_dict()
    limited["classes"] = [c | {"capacity": 3} for c in limited["classes"]]
    env = gym.make(ID, scenario=draw_scenarios(limited, RANGES, count=24))
    monkeypatch.setattr("bayesqueue_gym.solvers.clairvoyant.solving._found", None)
    env.reset(seed=0)
    tracemalloc.start()
    held = []
    for _ in range(2):
        for _ in range(500):
            env.reset()
            env.step(1)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] < 1.05 * held[0]


def test_sb3_is_told_each_steps_task_and_its_unscaled_return():
    env = make_sb3_env(TASKS, 4, 0, draw_tasks=True, horizon=5, reward_scale="auto")
    plain = make_sb3_env(TASKS, 4, 0, draw_tasks=True, horizon=5)
    env.reset(), plain.reset()
    for _ in range(30):
        before = env.task_of_env.tolist()
        (*_, dones, infos), (*_, plain_infos) = (e.step(np.ones(4, int)) for e in (env, plain))
        assert [info["task"] for info in infos] == before
        for i in np.flatnonzero(dones):
            assert infos[i]["episode"]["r"] == pytest.approx(plain_infos[i]["episode"]["r"])


def test_a_set_is_scored_task_by_task():
    result = evaluate(agents.WhittlePolicy, TASKS, episodes=5_000)
    assert (result.episodes, [r.scenario for r in result.by_task]) == (5_000, TASKS)
    for task, each in zip(TASKS, result.by_task, strict=True):
        assert each == evaluate(agents.WhittlePolicy(task), episodes=1_000, seed=each.seed)
    assert result.regret == pytest.approx(np.mean([each.regret for each in result.by_task]))
    # The error of a stratified mean leaves out the spread between the strata.
    errors = [each.regret_se for each in result.by_task]
    assert result.regret_se == pytest.approx(math.hypot(*errors) / 5, rel=1e-3)
    low, high = result.value_interval
    assert high - low == pytest.approx(2 * 1.96 * result.value_se, rel=0.15)


def test_a_policy_a_function_and_a_maker_are_told_apart(tmp_path):
    def longest(observations):
        return 1 + observations[:, :2].argmax(axis=1)

    direct = evaluate(longest, TASKS, episodes=20)
    assert evaluate(lambda task: longest, TASKS, episodes=20) == direct
    assert evaluate(longest, gym.make(ID, scenario=TASKS), episodes=20) == direct
    wrapped = gym.wrappers.TransformReward(gym.make(ID, scenario=TASKS), abs)
    assert evaluate(longest, wrapped, episodes=20).regret == direct.regret
    with pytest.warns(SetupWarning, match="Task 1 and 3 more: The policy was made for another"):
        evaluate(agents.WhittlePolicy(TASKS[0]), TASKS, episodes=20)
    direct.save(tmp_path)
    assert len(json.loads((tmp_path / "evaluation.json").read_text())["by_task"]) == 5
    assert {row["task"] for row in direct.rows()} == set(range(5))


def test_a_comparison_averages_the_brackets(tmp_path):
    policies = {"optimum": agents.ExactDPPolicy, "thompson": agents.ThompsonPolicy}
    table = compare(policies, TASKS[:2], episodes=2_000)
    brackets = [agents.ExactDPPolicy(task).regret_bounds for task in TASKS[:2]]
    assert table.optimum == pytest.approx(np.mean(brackets, axis=0))
    assert within(table["optimum"].regret, table["optimum"].regret_se, table.optimum[0], 0.01)
    errors = [each.difference("thompson")[1] for each in table.by_task]
    assert table.difference("thompson")[1] == pytest.approx(math.hypot(*errors) / 2, rel=1e-3)
    assert str(table).startswith("2 tasks: 2,000 episodes")
    table.save(tmp_path)
    with pytest.raises(InputError, match="one scenario"):
        compare(policies, TASKS, long_run=True)
    with pytest.raises(InputError, match="take a list"):
        long_run(agents.WhittlePolicy(BASE), TASKS)


@pytest.mark.kernels
def test_the_features_of_a_mixed_batch_are_each_tasks_own():
    rows = np.array([[t, 2, 0.1 + 0.08 * t] for t in range(10)])
    numbers = np.arange(10) * 3 % 5
    expected = [
        ClassFeatures(TASKS[n], True)(row[None])[0] for row, n in zip(rows, numbers, strict=True)
    ]
    assert np.array_equal(TaskFeatures(TASKS, True)(rows, numbers), expected)


def test_thinning_gives_each_task_its_own_discount_factor():
    env = Thinning(make_sb3_env(TASKS, 2_000, 0, draw_tasks=True), TASKS)
    env.reset()
    tasks = env.unwrapped.task_of_env
    goes_on = np.mean([~env.step(np.ones(2_000, int))[2] for _ in range(50)], axis=0)
    greatest = max(task.discount_factor for task in TASKS)
    for number, task in enumerate(TASKS):
        assert greatest * goes_on[tasks == number].mean() == pytest.approx(
            task.discount_factor, abs=3e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "steps"), [("ppo", 150_000), ("es", 3_000_000)])
def test_one_policy_serves_tasks_that_it_never_met(algo, steps, tmp_path):
    tasks = draw_scenarios(BASE, RANGES, count=32, seed=1)
    policy = train(tasks, tmp_path, algo=algo, steps=steps, checkpoints=1)
    result = evaluate(policy, TASKS, episodes=2_000)
    # Which class is best differs between the tasks, so no fixed order comes near.
    for order in ([1, 2], [2, 1]):
        fixed = evaluate(lambda task, order=order: agents.PriorityPolicy(task, order), TASKS, 2_000)
        assert result.regret < 0.7 * fixed.regret
    one = result.by_task[3]
    assert evaluate(load_policy(tmp_path, TASKS[3]), episodes=400, seed=one.seed) == one
    assert len(evaluate(resume(tmp_path), episodes=64).by_task) == 32
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == 2
    with pytest.warns(SetupWarning, match="for_task"):
        policy.predict(TASKS[3].first_observation)
    with pytest.raises(InputError, match="cannot play both"):
        evaluate(policy, "tour")


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["maskable-ppo", "dqn", "recurrent-ppo"])
def test_the_other_learners_take_a_set_of_networks(algo, tmp_path):
    tasks = draw_scenarios("dispatch", {"streams[1].arrival_rate": (1, 2)}, count=3)
    policy = train(tasks, tmp_path, algo=algo, steps=4_096, checkpoints=1, curve_episodes=6)
    assert [each.scenario for each in evaluate(policy, episodes=6).by_task] == tasks


def test_what_a_set_cannot_do_is_refused(tmp_path):
    with pytest.raises(UnsupportedError, match="differ between the tasks"):
        train(TASKS, tmp_path, algo="ppo", shaping=True)
    with pytest.raises(UnsupportedError, match="one scenario"):
        train(TASKS, tmp_path, algo="es", criterion="average")
    with pytest.raises(InputError, match="task 1: nowhere"):
        gym.make(ID, scenario=[BASE, "nowhere"])
    with pytest.raises(InputError, match="needs a list"):
        gym.make_vec(ID, 2, scenario=BASE, draw_tasks=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "name", "rows"),
    [(["prior-study"], "priors", 24), (["task-study", "--tasks", 1], "tasks", 12)],
)
def test_each_study_is_one_command_with_one_picture(command, name, rows, tmp_path):
    done = cli(*command, "--out", tmp_path, "--seeds", 1, "--steps", 2_048, "--episodes", 20)
    assert done.exit_code == 0, done.stderr
    assert "| whittle | thompson |" in done.stdout
    assert len((tmp_path / f"{name}.csv").read_text().splitlines()) == 1 + rows
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_what_takes_one_scenario_refuses_an_environment_that_draws_several():
    with pytest.raises(InputError, match="set of tasks"):
        agents.WhittlePolicy(gym.make(ID, scenario=TASKS))


def test_drawn_tasks_of_unequal_horizons_cannot_be_given_lengths():
    envs = gym.make_vec(ID, 4, scenario=TASKS, draw_tasks=True)
    envs.reset(seed=0)
    with pytest.raises(InputError, match="one horizon"):
        envs.unwrapped.stagger(np.full(4, 10))
