"""``benchmark``: its tracks, its budget, its score, and what it keeps between calls."""

import copy
import csv
import hashlib
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from bayesqueue_gym import Report, benchmark, evaluate, load_scenario
from bayesqueue_gym.agents import (
    ClairvoyantPolicy,
    EpsilonGreedyPolicy,
    ExactDPPolicy,
    WhittlePolicy,
)
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.experiments.benchmark.scores import (
    Runs,
    chance_of_improvement,
    interquartile_mean,
    score_interval,
)
from bayesqueue_gym.experiments.benchmark.suites import suite_tasks
from bayesqueue_gym.experiments.sweeps.functions import use_of_scenario
from bayesqueue_gym.train import train
from tests.support import ROOT, cli, known, python, queue, scenario, two_point

pytestmark = pytest.mark.filterwarnings("ignore::bayesqueue_gym.errors.SetupWarning")

EASY = scenario(0.5, queue(1, 3, known(3)), queue(1, 3, two_point(5, 1, 0.8, 0.2)), name="easy")
TASKS = [EASY, "switching-curve"]


def run(agent, tasks=(EASY,), **options):
    return benchmark(agent, list(tasks), **{"seeds": 2, "episodes": 50, "steps": 100} | options)


def first_waiting(observations, action_masks):
    return action_masks.argmax(axis=1)


def walk(env, steps):
    env.reset(seed=0)
    for _ in range(steps):
        env.step(env.action_space.sample())


# Suites and scores.


def test_the_core_suite_is_these_presets():
    names = "paper-fast exploration impatient call-centre scout unknown-speed skills tour"
    assert suite_tasks("core-v1") == tuple(map(load_scenario, names.split()))


@pytest.mark.parametrize(
    ("suite", "digest"), [("core-v1", "d9f955822805"), ("random-v1", "cb6e2aa7ef39")]
)
def test_a_released_suite_never_changes(suite, digest):
    text = json.dumps([task.to_dict() for task in suite_tasks(suite)], sort_keys=True)
    assert hashlib.sha256(text.encode()).hexdigest()[:12] == digest


def test_a_score_is_the_optimums_regret_over_the_runs_on_the_same_episodes():
    report = run(lambda task: EpsilonGreedyPolicy(task, 0.3), TASKS, seeds=[4, 7])
    assert (report.tasks, report.scores.shape) == (["easy", "switching-curve"], (2, 2))
    best, ours = (
        evaluate(policy, episodes=50, seed=10_007, sharpen=True).regret
        for policy in (ExactDPPolicy(EASY), EpsilonGreedyPolicy(EASY, 0.3))
    )
    assert report.scores[1, 0] == pytest.approx(best / ours)
    assert report.score == pytest.approx(np.sort(report.scores, axis=None)[1:3].mean())


def test_the_optimum_scores_exactly_one():
    assert run("optimum", TASKS).scores.tolist() == [[1, 1], [1, 1]]


def distinct_runs(scores):
    return Runs(scores, 0 * scores, np.arange(scores.size).reshape(scores.shape))


def test_the_interval_is_that_of_scipys_bootstrap_with_a_sample_for_each_task():
    scores = np.random.default_rng(0).beta([2, 5, 9, 3], 2, (6, 4))

    def statistic(*by_task, axis):
        return stats.trim_mean(np.concatenate(by_task, axis), 0.25, axis)

    expected = stats.bootstrap(tuple(scores.T), statistic, method="percentile", random_state=0)
    assert score_interval(distinct_runs(scores)) == pytest.approx(
        tuple(expected.confidence_interval), abs=0.005
    )


def test_copies_of_runs_do_not_narrow_the_interval():
    scores = np.random.default_rng(0).beta(2, 2, (2, 6))
    copied = Runs(*(np.tile(array, (4, 1)) for array in distinct_runs(scores)))
    assert interquartile_mean(copied.scores) == pytest.approx(interquartile_mean(scores))
    assert score_interval(copied) == pytest.approx(score_interval(distinct_runs(scores)), abs=0.01)


def test_the_chance_of_improvement_is_the_mean_of_mann_and_whitneys_statistic():
    ours, theirs = np.random.default_rng(0).integers(0, 4, (2, 5, 3)).astype(float)
    expected = stats.mannwhitneyu(ours, theirs).statistic.mean() / 25
    chance, low, high = chance_of_improvement(distinct_runs(ours), distinct_runs(theirs))
    assert chance == pytest.approx(expected)
    assert 0 < low < chance < high < 1


# What an agent is given.


def test_a_function_gets_the_arguments_that_it_names():
    calls = []

    def make(task, seed, steps, epsilon):
        calls.append((task.name, seed, steps, epsilon))
        return EpsilonGreedyPolicy(task, epsilon)

    report = run(make, settings={"epsilon": 0.2})
    assert calls == [("easy", 0, 100, 0.2), ("easy", 1, 100, 0.2)]
    assert report.name == "make (epsilon=0.2)"
    with pytest.raises(InputError, match="argument 'epsilon'"):
        run(make)


@pytest.mark.parametrize(
    ("track", "observation", "reward"),
    [
        ("guided", "features", "regret"),
        ("belief", "features", "sampled"),
        ("memory", "events", "sampled"),
    ],
)
def test_each_track_has_its_environment(track, observation, reward):
    def make(task, make_env):
        env = make_env()
        assert (env.unwrapped.observation, env.unwrapped.reward) == (observation, reward)
        assert "regret" not in env.reset(seed=0)[1]

        def policy(observations, action_masks):
            assert observations.shape[1:] == env.observation_space.shape
            return first_waiting(observations, action_masks)

        return policy

    assert 0 < run(make, track=track).score < 1


@pytest.mark.parametrize(
    ("track", "option"),
    [
        ("belief", {"reward": "regret"}),
        ("belief", {"reward": "expected"}),
        ("belief", {"regret_info": True}),
        ("belief", {"render_mode": "rgb_array"}),
        ("memory", {"observation": "belief"}),
        ("memory", {"observation": "features"}),
        ("guided", {"scenario": "paper"}),
    ],
    ids=str,
)
@pytest.mark.parametrize("count", [None, 2])
def test_an_option_beyond_the_track_is_refused(track, option, count):
    with pytest.raises(InputError, match=next(iter(option))):
        run(lambda task, make_env: make_env(count, **option), track=track)


def test_an_environment_that_the_agent_makes_itself_is_held_to_the_track():
    with pytest.raises(InputError, match="reward: got 'regret'"):
        run(lambda task: walk(gym.make("BayesQueue-v0", scenario=task, reward="regret"), 1))


def test_a_policy_that_reads_more_than_its_track_is_refused():
    with pytest.raises(InputError, match="observation: got 'belief'"):
        run(WhittlePolicy, track="memory")
    with pytest.raises(InputError, match="hidden truth"):
        run(ClairvoyantPolicy, track="guided")


def test_every_kind_of_environment_counts_its_steps():
    def make(task, make_env):
        walk(single := make_env(), 10)
        walk(copy.deepcopy(single), 5)
        walk(make_env(num_envs=4), 10)
        sb3 = make_env(num_envs=3, sb3=True)
        sb3.reset()
        sb3.step(np.ones(3, int))
        walk(gym.make("BayesQueue-v0", scenario=task, regret_info=False), 2)
        return first_waiting

    assert run(make).steps.tolist() == [[60], [60]]


def test_steps_in_another_process_are_refused_since_they_cannot_be_counted():
    with pytest.raises(InputError, match="another process"):
        run(lambda task, make_env: pickle.dumps(make_env))


def test_a_run_over_five_percent_past_its_budget_is_marked():
    def make(task, make_env, seed):
        walk(make_env(), 105 + seed)
        return first_waiting

    with pytest.warns(SetupWarning, match="106 steps"):
        report = run(make)
    assert report.over_budget.tolist() == [[False], [True]]
    assert "106 ‡" in str(report)


def test_yielded_policies_make_a_curve_that_ends_at_the_score(tmp_path):
    def make(task, make_env):
        env = make_env()
        for epsilon in (1, 0.5, 0):
            walk(env, 30)
            yield EpsilonGreedyPolicy(task, epsilon)

    report = run(make, seeds=1, episodes=500, out=tmp_path)
    assert [point["steps"] for point in report.curves] == [30, 60, 90]
    first, second, last = (point["score"] for point in report.curves)
    assert first < second < last == report.score
    assert (tmp_path / "curves.png").exists()


def test_seeds_that_give_one_policy_count_as_one_run():
    def ignoring_its_seed(task, make_env):
        walk(make_env(), 10)
        return EpsilonGreedyPolicy(task, 0.5, seed=0)

    with pytest.warns(SetupWarning, match="5 seeds gave only 1 different policy"):
        assert run(ignoring_its_seed, seeds=5).distinct_runs == [1]
    seeded = run(lambda task, seed: EpsilonGreedyPolicy(task, 0.5, seed=seed), seeds=3)
    assert seeded.distinct_runs == [3]


def test_a_row_says_what_its_agent_takes_from_the_scenario():
    def modest(task):
        return task.discount_factor

    def curious(task):
        return task.discount_factor, task.classes, task.load

    def generous(task):
        return WhittlePolicy(task)

    said = list(map(use_of_scenario, (modest, curious, generous)))
    assert said == ["nothing", "classes, load", "passes on the whole scenario"]
    assert run(generous, uses="an index").uses == "an index"


# What is kept.


def test_a_second_call_runs_only_what_is_missing_or_edited(tmp_path):
    calls = []

    def maker(epsilon):
        def make(task, seed):
            calls.append(seed)
            return EpsilonGreedyPolicy(task, epsilon)

        return make

    make = maker(0.1)
    first = run(make, out=tmp_path)
    more = run(make, seeds=3, out=tmp_path)
    assert calls == [0, 1, 2]
    assert (more.scores[:2] == first.scores).all()
    assert run(maker(0.9), out=tmp_path).score < first.score
    run(make, out=tmp_path, rerun=True)
    assert calls == [0, 1, 2, 0, 1, 0, 1]


SCRIPT = """
from bayesqueue_gym import benchmark
from bayesqueue_gym.agents import EpsilonGreedyPolicy

KINDS = {"a", "b", "c"}

class Settings:
    def epsilon(self):
        return EPSILON * len(KINDS)

def make(scenario):
    print("made")
    return EpsilonGreedyPolicy(scenario, Settings().epsilon())

benchmark(make, ["switching-curve"], seeds=1, episodes=10, out="out")
"""


@pytest.mark.slow
def test_a_script_resumes_in_a_new_process_unless_what_it_names_has_changed(tmp_path):
    printed = [python(f"EPSILON = {x}\n{SCRIPT}", cwd=tmp_path) for x in (0.1, 0.1, 0.2)]
    assert printed == ["made", "", "made"]


def test_a_saved_report_loads_whole(tmp_path):
    report = run(WhittlePolicy, TASKS, out=tmp_path, format="svg")
    assert Report.load(tmp_path).to_dict() == report.to_dict()
    with (tmp_path / "scores.csv").open() as file:
        saved = [[float(row[task]) for task in report.tasks] for row in csv.DictReader(file)]
    assert saved == report.scores.tolist()
    assert {"report.svg", "report.tex", "report.md"} < {path.name for path in tmp_path.iterdir()}


@pytest.mark.slow
def test_workers_take_a_closure_and_give_the_same_scores():
    def make(task, seed):
        return EpsilonGreedyPolicy(task, epsilon, seed=seed)

    epsilon = 0.3
    assert (run(make, workers=1).scores == run(make).scores).all()


@pytest.mark.slow
def test_a_failed_run_leaves_no_score_and_keeps_the_others(tmp_path):
    (tmp_path / "agent.py").write_text(
        "from bayesqueue_gym.agents import RandomPolicy\n"
        "def make(scenario, seed):\n"
        "    return RandomPolicy(scenario) if seed else 1 / 0\n"
    )
    options = ["--suite", "switching-curve", "--seeds", "2", "--episodes", "10", "--workers", "1"]
    result = cli("benchmark", f"{tmp_path}/agent.py:make", *options, "--out", tmp_path / "out")
    assert (result.exit_code, "ZeroDivisionError" in result.stderr) == (2, True)
    assert len(list(tmp_path.glob("out/cells/*"))) == 3
    assert not (tmp_path / "out" / "report.json").exists()


@pytest.mark.parametrize(
    ("agent", "options", "message"),
    [
        ("wittle", {}, "Did you mean 'whittle'"),
        ("nowhere.py:make", {}, "no file"),
        (WhittlePolicy(EASY), {}, "makes a policy"),
        (lambda task: None, {}, "gave no policy"),
        ("ppo", {"track": "memory"}, "observation"),
        ("ppo", {"settings": {"reward": "regret"}}, "reward"),
        ("ppo", {"settings": {"steps": 10}}, "set by the benchmark"),
        ("whittle", {"seeds": [1, 1]}, "different seeds"),
        ("whittle", {"tasks": ["paper-truth"]}, "fixes a truth"),
        ("whittle", {"tasks": [EASY, EASY]}, "same name"),
        ("whittle", {"tasks": ["weekday"]}, "no known optimum"),
    ],
    ids=range(11),
)
def test_a_mistake_gets_a_clear_error(agent, options, message):
    with pytest.raises(InputError, match=message):
        run(agent, **options)


# Learners.


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "track"), [("ppo", "belief"), ("recurrent-ppo", "memory")])
def test_a_learner_by_name_is_the_same_as_by_train(algo, track, tmp_path):
    def make(task, steps, seed):
        options = {"steps": steps, "seed": seed, "reward": "sampled", "checkpoints": 1}
        return train(task, tmp_path, algo=algo, curve_episodes=2, **options)

    named, called = (run(agent, track=track, seeds=1, steps=4096) for agent in (algo, make))
    assert named.scores == called.scores
    assert named.steps == called.steps == 4096
    assert named.curves[-1]["score"] == named.score


@pytest.mark.slow
def test_the_example_agent_learns():
    with warnings.catch_warnings(action="ignore"):
        spec = f"{ROOT / 'examples' / 'torch_agent.py'}:make"
        report = run(spec, ["impatient"], track="guided", seeds=1, steps=120_000, episodes=100)
    assert report.uses == "nothing"
    assert report.score > 1.5 * run("random", ["impatient"], seeds=1).score


def test_a_task_with_no_optimum_is_refused_before_any_training():
    trained = []
    with pytest.raises(InputError, match="no known optimum"):
        run(trained.append, tasks=["weekday"])
    assert not trained
