"""A bound on the optimal regret of plain queues, by hindsight: an information relaxation.

The regret of a policy is the discounted sum of its per-step regrets, each averaged over the belief
of that moment. Now tell the scheduler one episode's arrivals in advance, and each class's rewards
in their order, but still charge each step that average under the belief so far. Service times stay
random. No real policy does better, so the least sum, in the mean over episodes, is a lower bound.
The idea is that of Brown, Smith and Sun (2010). ``hindsight_induction.py`` finds that least sum.

One episode's least sum is as noisy as a regret. But the same induction gives the greedy rule's sum,
which moves with it, and whose mean is greedy's regret from many cheap episodes. So that serves as a
control variate. All three stop counting at the same step and at the same total queue, the *cap*.

The average over the belief takes each reward rate as rounded at random to one of a few *levels*.
That adds the same known amount to every policy's regret, which is taken off again.
"""

import functools
import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, kernel, select
from bayesqueue_gym.compiling.records import Ints, Record, scratch
from bayesqueue_gym.compiling.sources import code_digest
from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.engine.episodes import CERTIFICATION, draw_episodes, seed_sequence
from bayesqueue_gym.engine.learning import pay_and_learn
from bayesqueue_gym.engine.state import Blocks, Classes, State, lane_count
from bayesqueue_gym.envs.stepping import reset_lanes
from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.model.coverage import PAPER, REORDERED, Coverage
from bayesqueue_gym.model.parts import at_own_pace
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rollout.runner import Rollout
from bayesqueue_gym.rules.heuristics import HeldAction, LinearScores, greedy_rule
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.solvers.optimum.hindsight_induction import Induction
from bayesqueue_gym.support import progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import Z_99_ONE_SIDED, standard_error, upper_limit
from bayesqueue_gym.support.storage import content_key, load_cached, store_cached
from bayesqueue_gym.support.threads import thread_map

HINDSIGHT = Coverage("the bound by hindsight", PAPER | {REORDERED})
_MOST_CLASSES = 7
_LAST_WEIGHT = 0.02
"""The sum stops where the discount has fallen to this."""
_USUAL_REACH, _MOST_REACH = 0.005, 0.2
"""The cap is reached with the first of these discounted chances, or if need be up to the second."""
_WORK = 4e10
"""The inductions of all episodes together take about this many operations."""
_FEWEST_EPISODES, _MOST_EPISODES = 80, 2048
_GREEDY_STEPS = 6e7
_FEWEST_GREEDY_EPISODES, _MOST_GREEDY_EPISODES = 4_000, 200_000


class _Greedy(CompiledPolicy):
    coverage = HINDSIGHT
    memory_kind = HeldAction

    def rule(self) -> LinearScores:
        return greedy_rule(class_constants(self.scenario))


class Overflows(Record):
    has_passed: Annotated[Ints, "lane"]


class StopAtCap(NamedTuple):
    """This control counts no regret once the total queue has passed the cap."""

    cap: int

    def memory_type(self, blocks: Blocks) -> np.dtype[Any]:
        return blocks.record_type(Overflows)

    def adjust(
        self,
        classes: Classes,
        state: State,
        memory: Mutable[Overflows],
        regret: Mutable[Array],
        _: float,
    ) -> None:
        for i in range(lane_count(state)):
            total = 0
            for k in range(len(state.length)):
                total += state.length[k, i]
            memory.has_passed[i] |= total > self.cap
            regret[i] = select(memory.has_passed[i] > 0, 0.0, regret[i])


def hindsight_bound(scenario: Scenario) -> float:
    """A one-sided 99% limit below the optimal regret. What is too large raises at once."""
    HINDSIGHT.check(scenario)
    problem = at_own_pace(scenario.without_truth())
    return _cached(problem.unnamed(), _cap_of(problem))


def _work_of_an_episode(scenario: Scenario, cap: int) -> float:
    size = scenario.num_classes
    states = math.comb(cap + size, size)
    return Induction.work_of_a_step(size, states, cap) * scenario.steps_until(_LAST_WEIGHT)


def _cap_of(scenario: Scenario) -> int:
    """The cap that the total queue seldom reaches, as if it were a single exponential queue."""
    gamma = scenario.discount_rate
    arrival_rate = sum(c.mean_arrival_rate for c in scenario.classes)
    start = sum(c.initial_queue for c in scenario.classes)
    refusal = TooLargeError(
        f"{scenario.label} is too large for the bound by hindsight: it has too many classes, or "
        'its queues or its episodes are too long. Use method="relaxation".'
    )

    def fits(cap: int) -> bool:
        return _work_of_an_episode(scenario, cap) * _FEWEST_EPISODES <= _WORK

    if scenario.num_classes > _MOST_CLASSES or not fits(start + 1):
        raise refusal
    if not arrival_rate:
        return start + 1
    service_rate = arrival_rate / scenario.load
    # ``odds`` is the discounted chance of going on from one length to the next.
    odds = arrival_rate / (arrival_rate + gamma)
    cap = 0
    reach = 1.0
    while reach > _USUAL_REACH and fits(cap + 1):
        cap += 1
        odds = arrival_rate / (arrival_rate + gamma + service_rate * (1 - odds))
        if cap >= start:
            reach *= odds
    if reach > _MOST_REACH:
        raise refusal
    return cap


@functools.lru_cache(maxsize=64)
def _cached(scenario: Scenario, cap: int) -> float:
    key = "hindsight-" + content_key(scenario.to_dict(), code_digest(__name__))
    if (stored := load_cached(key)) is None:
        stored = {"bound": np.array(_bound(scenario, cap))}
        store_cached(key, stored)
    return float(stored["bound"])


def _bound(scenario: Scenario, cap: int) -> float:
    steps = scenario.steps_until(_LAST_WEIGHT)
    for_greedy, for_hindsight = seed_sequence(0, CERTIFICATION).spawn(2)
    count = int(np.clip(_GREEDY_STEPS / steps, _FEWEST_GREEDY_EPISODES, _MOST_GREEDY_EPISODES))
    episodes = draw_episodes(scenario, count, for_greedy, steps)
    rollout = Rollout(_Greedy(scenario), scenario, episodes, False, StopAtCap(cap))
    regrets = rollout.run("Scoring the greedy rule", None)["regret"]

    affordable = _WORK / _work_of_an_episode(scenario, cap)
    count = int(np.clip(affordable, _FEWEST_EPISODES, _MOST_EPISODES))
    induction = Induction(scenario, cap)
    with progress.task("Bounding the optimum by hindsight", count) as advance:

        def both_sums(seeds: np.random.SeedSequence) -> tuple[float, float]:
            sums = induction.run(*_draw_episode(scenario, steps, seeds))
            advance(1)
            return sums

        sums = np.array(thread_map(both_sums, for_hindsight.spawn(count)))
    greedy, least = (sums - induction.rounding_gain()).T
    slopes = _slopes(greedy, least)
    shortfalls = slopes * (greedy - regrets.mean()) - least
    # The two errors are independent. That of the shortfalls allows for their skew.
    margin = math.hypot(
        Z_99_ONE_SIDED * slopes.mean() * standard_error(regrets),
        upper_limit(shortfalls) - shortfalls.mean(),
    )
    return max(float(-shortfalls.mean() - margin), 0.0)


def _slopes(greedy: Array, least: Array) -> Array:
    """The control variate's weight in each episode. It is fitted on the other half of the episodes,
    so that it brings in no bias."""
    slopes = np.ones(len(greedy))
    is_even = np.arange(len(greedy)) % 2 == 0
    for half in is_even, ~is_even:
        (variance, covariance), _ = np.cov(greedy[~half], least[~half])
        if variance > 0:
            slopes[half] = np.clip(covariance / variance, 0, 1)
    return slopes


def _draw_episode(
    scenario: Scenario, steps: int, seeds: np.random.SeedSequence
) -> tuple[Array, Array]:
    """Draw who arrives in each step, and the beliefs after each number of a class's rewards.

    Classes are numbered as their activities are, and a step without an arrival has their count.
    """
    random = np.random.default_rng(seeds)
    served = [activity.customers for activity in scenario.network.activities]
    chances = np.array([c.mean_arrival_rate for c in served]) / scenario.step_rate
    arrivals = np.searchsorted(chances.cumsum(), random.random(steps), side="right")
    most = np.bincount(arrivals, minlength=len(served))[: len(served)].max()
    most += max(c.initial_queue for c in served)
    constants = class_constants(scenario)
    states = Blocks(scenario, 1, single=True).allocate_states()
    states["seed"] = random.integers(2**63)
    reset_lanes(constants, constants, states, np.ones(1, np.bool_), True)
    beliefs = np.zeros((len(served), 3, most + 1))
    _follow_beliefs(constants, states, beliefs)
    return arrivals, beliefs


@kernel
def _follow_beliefs(constants: Array, states: Mutable[Array], beliefs: Mutable[Array]) -> None:
    """Write each class's belief (a, b) and its mean reward, after each number of its rewards."""
    state = states[0]
    lanes = scratch(state.time, np.int64)
    rewards = scratch(state.time, np.float64)
    lanes[0] = 0
    for k in range(len(beliefs)):
        state.ended[0] = k + 1
        for n in range(beliefs.shape[2]):
            beliefs[k, 0, n] = state.belief[0, k, 0]
            beliefs[k, 1, n] = state.belief[1, k, 0]
            beliefs[k, 2, n] = state.mean[k, 0]
            pay_and_learn(constants[0], state, lanes, 1, rewards)
