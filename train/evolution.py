"""Training by an evolution strategy: CMA-ES, from the library ``cmaes``.

All candidates of a generation run the same episodes, in the compiled loop, so that their ranks show
the candidates and not their luck. Each generation has new episodes.

A checkpoint holds every candidate and its score. A resumed run tells those to a new optimizer,
which thereby reaches the old one's state without a pickle.
"""

import warnings

import numpy as np
from cmaes import CMA, SepCMA

from bayesqueue_gym.agents.heuristics import RandomPolicy
from bayesqueue_gym.engine.episodes import TRAINING, Episodes, draw_episodes
from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.envs.vector import BayesQueueVectorEnv
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model.continuous import in_the_long_run
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.tasks import Tasks
from bayesqueue_gym.rollout.occupancy import plain_sums
from bayesqueue_gym.rollout.runner import Rollout
from bayesqueue_gym.rollout.scoring import ExpectedReward, NoControl
from bayesqueue_gym.rollout.stretches import Runs
from bayesqueue_gym.rules.linear import OWN
from bayesqueue_gym.solvers.clairvoyant.solving import check_reward
from bayesqueue_gym.support import limits
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.threads import thread_map
from bayesqueue_gym.train import average
from bayesqueue_gym.train.checkpoints import Recorder
from bayesqueue_gym.train.evolved import EvolvedPolicy
from bayesqueue_gym.train.settings import TrainSettings

_TAIL_WEIGHT = 0.2
"""From this β^t on, episodes end at random. They are then short, and still unbiased."""
_FEWEST_EPISODES = 4
_FEWEST_GENERATIONS = 10
_TASKS_AT_ONCE = 8
"""On a set, each generation plays at most this many tasks, which are drawn anew."""
_LANES = 128
"""A thread runs about this many episodes side by side."""
_MOST_FOR_FULL_COVARIANCE = 200
"""A search with more dimensions than this keeps only a diagonal covariance."""
_FIRST_SCORE = 6.0
"""Scores start around this, which is so far above 0 that the first candidates seldom idle."""
_OWN_SCALE = 0.3
"""What belongs to one activity varies less at first than what all of them share."""
_RADIUS = 1_000.0
"""A point with a larger coordinate is penalized. Runs of the default length stay well inside."""
_LEAST_DEVIATION = 1e-4
"""A feature counts as constant unless its standard deviation is above this."""

# A short pilot of the random policy shows which values the features typically take.
_PILOT_ENVS = 32
_PILOT_TAIL_WEIGHT = 0.3
_MOST_PILOT_STEPS = 2_000
_PILOT_SNAPSHOTS = 16


class Search:
    """Maps a point of the search space to a policy's weights.

    A point has the shared weights, each activity's own weights and bias, and a common level. It
    leaves out features that never vary, and centres the others, so that they do not move the level.
    """

    def __init__(self, *scenarios: Scenario) -> None:
        seen = np.concatenate([_typical_features(scenario) for scenario in scenarios])
        self._centre = seen.mean(axis=(0, 1))
        self._varies = seen.std(axis=(0, 1)) > _LEAST_DEVIATION
        # Each activity also has weights of its own for these features.
        individual = seen[:, :, 1 : 1 + OWN]
        self._own_centre = individual.mean(axis=0)
        self._own_varies = individual.std(axis=0) > _LEAST_DEVIATION
        self._ends = np.cumsum([self._varies.sum(), self._own_varies.sum(), seen.shape[1]])
        self.dimension = int(self._ends[-1]) + 1

    def weights_at(self, points: Array) -> dict[str, Array]:
        """The weights at one point. For several points, each array has a row for each."""
        shared, individual, biases, level = np.split(points, self._ends, axis=-1)
        weights = np.zeros(points.shape[:-1] + self._varies.shape)
        own_weights = np.zeros(points.shape[:-1] + self._own_varies.shape)
        weights[..., self._varies] = shared
        own_weights[..., self._own_varies] = _OWN_SCALE * individual
        offsets = weights @ self._centre[:, None] + (own_weights * self._own_centre).sum(axis=-1)
        biases = _FIRST_SCORE + level + _OWN_SCALE * biases - offsets
        return {"weights": weights, "biases": biases, "own_weights": own_weights}


def _typical_features(scenario: Scenario) -> Array:
    """The features that a random policy meets, with the shape (states, activities, features)."""
    envs = BayesQueueVectorEnv(_PILOT_ENVS, scenario, regret_info=False)
    policy = RandomPolicy(scenario, seed=0)
    steps = min(scenario.steps_until(_PILOT_TAIL_WEIGHT), _MOST_PILOT_STEPS)
    seen = [envs.reset(seed=0)[0]]
    for _ in range(steps):
        actions = policy.predict(seen[-1])[0]
        seen.append(envs.step(actions)[0])
    snapshots = np.concatenate(seen[:: 1 + steps // _PILOT_SNAPSHOTS])
    return ClassFeatures(scenario, detailed=True)(snapshots).astype(float)


def _with_penalty(costs: Array, points: Array) -> Array:
    """Rank the candidates outside ``_RADIUS`` lower, the farther out they are.

    A policy stays the same when all its weights are scaled, so nothing else holds them back. The
    penalty has the costs' own spread, so that those still decide the direction of the search.
    """
    excess = np.log(np.maximum(np.abs(points).max(axis=1) / _RADIUS, 1.0))
    if not excess.std():
        return costs
    return np.asarray(costs + (costs.std() or 1.0) * excess / excess.std())


class EvolutionLearner:
    def __init__(self, scenario: Scenario, settings: TrainSettings, tasks: Tasks = ()) -> None:
        self._tasks = tasks or (scenario,)
        self._is_average = settings.criterion == "average"
        if self._is_average:
            self._optimum = average.optimum_for(scenario, settings)
        else:
            for task in self._tasks:
                check_reward(task, settings.reward)
        self._settings = settings
        self._search = Search(*self._tasks[:_TASKS_AT_ONCE])
        start = np.zeros(self._search.dimension)
        kind = CMA if len(start) <= _MOST_FOR_FULL_COVARIANCE else SepCMA
        self._optimizer = kind(start, 1.0, population_size=settings.population)
        self._length = scenario.steps_until(_TAIL_WEIGHT) + 1 / (1 - scenario.discount_factor)
        fewest = settings.population * _FEWEST_EPISODES * _FEWEST_GENERATIONS
        self._horizon = None
        if self._is_average:
            self._horizon = self._length = average.episode_steps(scenario)
        if self._length * fewest > settings.steps:
            self._horizon = self._length = max(settings.steps // fewest, 1)
            warnings.warn(
                f"steps: {settings.steps:,} are too few for whole episodes, so es cuts them after "
                f"{self._horizon:,}.",
                stacklevel=4,
            )

    def learn(self, recorder: Recorder) -> None:
        optimizer = self._optimizer
        total = self._settings.total_steps
        steps = recorder.last.steps
        points, costs = self._replay(recorder)
        while steps < total:
            seeds = np.random.SeedSequence(self._settings.seed, spawn_key=(TRAINING, len(points)))
            optimizer.reseed_rng(int(seeds.generate_state(1)[0]))
            points.append(np.array([optimizer.ask() for _ in range(optimizer.population_size)]))
            drawn = self._episodes(seeds, steps / total)
            mean_costs = np.mean([self._costs(points[-1], *each) for each in drawn], axis=0)
            costs.append(_with_penalty(mean_costs, points[-1]))
            optimizer.tell(list(zip(points[-1], costs[-1], strict=True)))
            steps += sum(int(each.lengths.sum()) for _, each in drawn) * optimizer.population_size
            if recorder.is_due(steps) or steps >= total:
                # The mean of the last tenth of the generations has less noise than the last one's.
                recent = np.mean(points[-1 - len(points) // 10 :], axis=(0, 1))
                history = {"points": np.array(points), "costs": np.array(costs)}
                recorder.save(steps, self._search.weights_at(recent), history)
                recorder.take_place()

    def _replay(self, recorder: Recorder) -> tuple[list[Array], list[Array]]:
        """Tell the optimizer the checkpoint's generations, and return their points and costs."""
        points = list(recorder.last.optimizer.get("points", ()))
        costs = list(recorder.last.optimizer.get("costs", ()))
        shape = self._settings.population, self._search.dimension
        if recorder.last.steps and {np.shape(candidates) for candidates in points} != {shape}:
            raise InputError(f"{recorder.run.folder}: its candidates do not fit its settings.")
        for generation in zip(points, costs, strict=True):
            self._optimizer.tell(list(zip(*generation, strict=True)))
        return points, costs

    def _episodes(
        self, seeds: np.random.SeedSequence, progress: float
    ) -> list[tuple[Scenario, Episodes]]:
        """One generation's episodes, by task. A later one gets more, as its candidates agree."""
        settings = self._settings
        usual = settings.steps / (settings.generations * settings.population * self._length)
        count = max(round(usual * (0.3 + 2 * progress)), _FEWEST_EPISODES)
        size = min(len(self._tasks), _TASKS_AT_ONCE, count // _FEWEST_EPISODES)
        picked = np.random.default_rng(seeds).choice(len(self._tasks), size, replace=False)
        return [
            (task, draw_episodes(task, count // size, seeds, self._horizon, _TAIL_WEIGHT))
            for task in (self._tasks[number] for number in picked)
        ]

    def _costs(self, points: Array, task: Scenario, episodes: Episodes) -> Array:
        """Each candidate's mean cost: the lower, the better."""
        size = len(points)
        # Each episode is repeated once for every candidate, and the longest come first.
        order = np.argsort(-episodes.lengths, kind="stable").repeat(size)
        # The lanes take the candidates in turn, so a group must hold whole populations.
        group_size = size * max(_LANES // size, 1)
        groups = [order[j : j + group_size] for j in range(0, len(order), group_size)]
        policy = EvolvedPolicy(self._search.weights_at(points), task)
        measure = self._average_costs if self._is_average else self._discounted_costs
        return np.asarray(measure(policy, episodes, groups).reshape(-1, size).mean(axis=0))

    def _discounted_costs(
        self, policy: EvolvedPolicy, episodes: Episodes, groups: list[Array]
    ) -> Array:
        """Each lane's regret, or minus its return."""
        reward = self._settings.reward
        control = ExpectedReward() if reward == "expected" else NoControl()
        plan = Rollout(
            policy, policy.scenario, episodes, True, control, with_regret=reward == "regret"
        )
        plan.group(groups[0][:1]).compile()

        def run(chosen: Array) -> Array:
            group = plan.group(chosen)
            group.advance(int(episodes.lengths.max()), lambda _: None)
            return -group.read("discounted_return") if reward == "sampled" else group.read("regret")

        return np.concatenate(thread_map(run, groups))

    def _average_costs(
        self, policy: EvolvedPolicy, episodes: Episodes, groups: list[Array]
    ) -> Array:
        """Each lane's gap from the long-run optimum, or minus its reward rate."""
        scenario = policy.scenario
        optimum = self._optimum
        control = optimum.control(False) if optimum else plain_sums(False)
        endless = episodes._replace(lengths=np.full_like(episodes.lengths, limits.HORIZON))
        world = in_the_long_run(scenario)
        plan = Rollout(policy, scenario, endless, True, control, with_regret=False, world=world)
        plan.group(groups[0][:1]).compile()
        runs = Runs(plan, None, lambda _: None, groups)
        stretch = runs.advance(self._length)
        return optimum.gaps(stretch, runs.true_means) if optimum else -stretch.reward_rate
