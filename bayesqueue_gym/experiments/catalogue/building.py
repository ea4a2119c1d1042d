"""Compiling ahead: every kernel and stage that the package's own policies can need.

A *kernel* is a function compiled by numba that Python calls, and a *stage* is one that other
compiled code calls. Each is compiled on its first call, and kept in a cache on disk.

The features of a scenario are values at run time, so a few tiny scenarios reach all of the kernels.
Each *job* in ``_JOBS`` plays some of those scenarios, and throws the results away. It then compiles
the stages that its kernels could call and did not, such as the ones for other reward families.
"""

import functools
import itertools
import multiprocessing
import signal
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import Any

import numpy as np

from bayesqueue_gym import agents
from bayesqueue_gym.compiling.cache import can_be_written
from bayesqueue_gym.compiling.stages import compile_all_variants
from bayesqueue_gym.engine.episodes import draw_episodes
from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.envs.single import BayesQueueEnv
from bayesqueue_gym.envs.task_features import TaskFeatures
from bayesqueue_gym.envs.vector import BayesQueueVectorEnv
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.evaluation.estimate import evaluate
from bayesqueue_gym.evaluation.steady_state import long_run
from bayesqueue_gym.live.scheduler import Scheduler
from bayesqueue_gym.model.families import FAMILIES
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rollout.runner import Rollout
from bayesqueue_gym.rollout.scoring import ExpectedReward
from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_value
from bayesqueue_gym.solvers.optimum.hindsight import hindsight_bound
from bayesqueue_gym.solvers.optimum.relaxation import value_upper_bound
from bayesqueue_gym.support import progress, storage
from bayesqueue_gym.support.threads import thread_count

_PRIORS: dict[str, dict[str, float]] = {
    "known": {"mean": 3},
    "two_point": {"high": 5, "low": 1, "p_good": 0.8, "p_bad": 0.2, "prior": 0.5},
    "beta": {"high": 5, "low": 1, "alpha": 2, "beta": 2},
    "poisson": {"shape": 6, "rate": 2},
    "exponential": {"shape": 4, "rate": 9},
    "lognormal": {"mean": 1, "variance": 0.2, "noise_variance": 0.4},
}
"""Each reward family has one prior for the tiny scenarios."""
_TWO_RATES = {"family": "two_point", "fast": 2, "slow": 1, "prior": 0.5, "attempt_rate": 8}
_BETA_RATE = {"family": "beta", "alpha": 4, "beta": 4, "attempt_rate": 2}
"""These are the two kinds of unknown service rate."""
_MANY_CLASSES = 200
"""With so many unknowns, the clairvoyant's value is found by sampling."""


def _tiny(family: str = "two_point", classes: int = 2, **keys: Any) -> Scenario:
    """A scenario with short episodes. Its first reward is known, and the rest are of this family.

    ``keys`` are set in every class.
    """

    def queue(name: str) -> dict[str, Any]:
        reward = {"family": name, **_PRIORS[name]}
        return {"arrival_rate": 0.2, "service_rate": 1, "initial_queue": 1, "reward": reward} | keys

    queues = [queue("known")] + [queue(family)] * (classes - 1)
    return load_scenario({"discount_rate": 2, "classes": queues})


def _play(policy: Any, **options: Any) -> None:
    """Use the policy in both ways: over whole episodes, and on a single observation."""
    evaluate(policy, episodes=2, **options)
    policy.predict(policy.scenario.first_observation)


def _environments() -> None:
    for scenario in (_tiny(), _tiny(capacity=2)):
        env = BayesQueueEnv(scenario, reward="regret", observation="features")
        env.reset(seed=0, options={"observation": scenario.first_observation})
        env.np_random = np.random.default_rng(0)
        env.step(1)
    env = BayesQueueEnv(regret_info=False)
    env.reset(seed=0)
    env.step(1)
    ClassFeatures(scenario)(np.array([scenario.first_observation]))
    clairvoyant_value(_tiny(classes=_MANY_CLASSES))


def _ways_of_scoring() -> None:
    policy = agents.RandomPolicy(_tiny())
    evaluate(lambda observations: policy.predict(observations)[0], policy.scenario, 2)
    evaluate(agents.RandomPolicy("weekday"), episodes=2, horizon=2)
    episodes = draw_episodes(policy.scenario, 2, np.random.SeedSequence(0), None)
    Rollout(policy, policy.scenario, episodes, True, ExpectedReward()).run("", 1)


def _long_runs() -> None:
    for scenario in (_tiny(), _tiny(capacity=2)):
        policy = agents.ExactDPPolicy(scenario, criterion="average")
        long_run(policy, duration=10, warm_up=0)
        policy.predict(scenario.first_observation)


def _rules() -> None:
    for kind in (
        agents.UCBPolicy,
        agents.LearnThenSchedulePolicy,
        agents.MaxWeightPolicy,
        agents.FirstComePolicy,
        agents.EpsilonGreedyPolicy,
    ):
        _play(kind(_tiny()))
    Scheduler(agents.FirstComePolicy(_tiny())).arrive("class 1")


def _rules_on_the_clairvoyant() -> None:
    for scenario in (_tiny(), _tiny(capacity=2)):
        _play(agents.ThompsonPolicy(scenario))
        _play(agents.QMDPPolicy(scenario))
        _play(agents.ClairvoyantPolicy(scenario.with_truths({1: 0.8})))


def _index_of(family: str) -> None:
    for scenario in (_tiny(family), _tiny(family, capacity=2, holding_cost=1)):
        policy = agents.WhittlePolicy(scenario, tolerance=0.01)
        policy.indices(scenario.first_observation)
        _play(policy)


def _other_indices() -> None:
    _play(agents.LoadAwarePolicy(_tiny(classes=3), tolerance=0.01))
    _play(agents.WhittlePolicy(_tiny(service_rate=_TWO_RATES)))
    _play(agents.WhittlePolicy(_tiny("beta", service_rate=_BETA_RATE)))
    _play(agents.WhittlePolicy(_tiny(service_rate=_TWO_RATES, capacity=2)))


def _optimum_of(**keys: Any) -> None:
    policy = agents.ExactDPPolicy(_tiny(**keys))
    _play(policy, sharpen=True)
    policy.action_values(policy.scenario.first_observation)


def _optima_beyond_the_paper() -> None:
    _optimum_of(capacity=2)
    _optimum_of(service_rate=_TWO_RATES)


def _bound() -> None:
    value_upper_bound(_tiny())
    hindsight_bound(_tiny())


def _sets_of_tasks() -> None:
    tasks = (_tiny(true_reward={"family": "beta", **_PRIORS["beta"]}), _tiny())
    for drawn, observation in itertools.product((tasks, tasks[1:]), ("features", "events")):
        envs = BayesQueueVectorEnv(2, drawn, observation=observation, draw_tasks=True)
        envs.reset(seed=0)
        envs.step(np.ones(2, np.int64))
    TaskFeatures(tasks, detailed=True)


def _streams() -> None:
    _play(agents.RandomPolicy("dispatch", routing="shortest-delay"), horizon=2)


def _trained_agents() -> None:
    for preset, algo in (("paper-fast", "ppo"), ("many-classes", "ppo"), ("many-classes", "es")):
        _play(agents.pretrained(preset, algo), horizon=2)


_JOBS: list[Callable[[], None]] = [
    _environments,
    _bound,
    *(functools.partial(_index_of, family) for family in FAMILIES if family != "known"),
    _optima_beyond_the_paper,
    _optimum_of,
    _rules_on_the_clairvoyant,
    _trained_agents,
    _other_indices,
    _long_runs,
    _rules,
    _ways_of_scoring,
    _streams,
    _sets_of_tasks,
]


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends its workers.
    warnings.simplefilter("ignore")


def _run_job(number: int) -> None:
    """Run a job without cached solutions, since one of those would leave its solver uncompiled."""
    with storage.without_cached_solutions(), progress.in_silence():
        _JOBS[number]()
        compile_all_variants()


def compile_everything() -> None:
    """Fill the cache of compiled code, with a process on each core."""
    if not can_be_written():
        raise InputError(
            "No folder for compiled code can be written. Set NUMBA_CACHE_DIR to one that can."
        )
    workers = min(thread_count(), len(_JOBS))
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _prepare_worker)
    try:
        with progress.task("Compiling", len(_JOBS)) as advance:
            for job in as_completed(pool.submit(_run_job, number) for number in range(len(_JOBS))):
                job.result()
                advance(1)
    finally:
        pool.shutdown(cancel_futures=True)
