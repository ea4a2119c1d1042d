"""Reward shaping for training: the sampled reward is replaced by one with less noise.

Below, β is the discount factor, q the number of a class's customers present, and r̄ its mean reward
under the current belief. An *activity* is the service of one class at one station. *Plain queues*
are the paper's: there is one preemptive server, and nobody is lost.

The shaping needs no rates and no hidden truth. It uses the observations, the actions, the rewards,
β, r̄, and which classes have a capacity. In the mean it changes every policy's value by the same
amount. It has three steps:

1. A least-squares fit of the reward on who is served, waits or is refused stands in for the reward.
2. A baseline is taken off what a class earns: its usual share of the servers times r̄. No policy can
   change the mean of r̄. With plain queues the baseline is taken off only while the server is busy,
   which is the same time under every policy that never idles. So only the differences between
   classes are left.
3. In other scenarios, a class without a capacity loses nobody, so all that matters is when its
   customers pay. What it earns may be replaced by the cost of that delay, −(1 − β)/β · q · r̄. That
   is done where the servers are sometimes idle, at one station with known rates. Where they are
   never idle, queues grow, and their cost would drown the effect of the action.
"""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.engine.observing import load_observations
from bayesqueue_gym.engine.state import Blocks
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.successors import Successors
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.train.watching import Estimates, Watching

_REFIT = 16
"""The least-squares fit is solved again after this many steps."""
_MEMORY = 0.995
"""The weight of the past in the running mean of each activity's busy servers."""
_COSTS_PER_CLASS = 3
"""The fit sees each class's number present, its queue if it has a capacity, and if it is full."""
_IDLE_ENOUGH = 0.02
"""From this share of idle time to twice that, the cost of delay takes over from the earnings."""
_LEAST_BUSY = 1e-9
"""This floor on the usual number of busy servers keeps a divisor above 0."""


class Shaping(Watching):
    """A wrapper that shapes the rewards of a vector environment.

    The environment must have ``on_empty="next"``, and ``scale`` must be its reward scale.
    """

    def __init__(
        self, venv: Any, scenario: Scenario, scale: float, estimates: Estimates | None = None
    ) -> None:
        super().__init__(venv, scenario, estimates)
        self._scale = scale
        self._capacities = scenario.network.capacities
        activity_count = len(scenario.network.activities)
        self._refusals = np.flatnonzero(scenario.events.column("is_refusal"))
        columns = activity_count + _COSTS_PER_CLASS * scenario.num_classes + len(self._refusals)
        self._blocks = Blocks(scenario, self.num_envs)
        self._constants = class_constants(scenario)
        self._has_costs = any(c.holding_cost or c.loss_cost for c in scenario.classes)
        self._states = self._blocks.allocate_states()
        self._steps = 0
        # The last row and column of the second moments belong to the reward.
        self._moments = np.zeros((columns + 1, columns + 1))
        self._slopes: Array = np.zeros(columns)
        # This is the running mean of each activity's busy servers.
        self._usual = np.zeros(activity_count)

    def step_wait(self) -> VecEnvStepReturn:
        step = self._successors()
        present, busy, means = self._situation(step)
        self._seen, rewards, dones, infos = self.venv.step_wait()
        capped = np.isfinite(self._capacities)
        activity_count = len(self._usual)
        network = self._scenario.network
        waiting = present - network.by_class(busy)
        cost_columns = np.hstack([present, waiting * capped, present >= self._capacities])
        cost_columns *= self._has_costs  # Where nothing has a cost, the fit sees only zeros here.
        cost_columns = np.hstack([cost_columns, step.multiples[:, self._refusals]])
        rows = np.column_stack([busy * means, cost_columns, rewards])
        self._moments += rows.T @ rows
        # The running mean is a plain average at first, and later an exponential one.
        step_size = max(1 - _MEMORY, 1 / (self._steps + 1))
        self._usual += (busy.mean(axis=0) - self._usual) * step_size
        if self._steps % _REFIT == 0:
            gram = self._moments[:-1, :-1]
            with_reward = self._moments[:-1, -1]
            self._slopes = np.linalg.lstsq(gram, with_reward, rcond=None)[0]
        self._steps += 1

        earned = self._earned(present[:, network.class_of], busy) * means
        shaped = earned.sum(axis=1) + cost_columns @ self._slopes[activity_count:]
        return self._seen, shaped.astype(np.float32), dones, infos

    def _earned(self, present: Array, busy: Array) -> Array:
        """Return what each activity is credited with, in units of its r̄: steps 2 and 3 above."""
        scenario = self._scenario
        network = scenario.network
        usual = self._usual
        slopes = self._slopes[: len(usual)]
        is_known = network.rate_of == NONE
        if scenario.has_plain_queues and is_known.all() and not scenario.may_idle:
            shares = usual / max(usual.sum(), _LEAST_BUSY)
            return np.asarray(slopes * (busy - shares * busy.sum(axis=1, keepdims=True)))
        delay = self._scale * (1 - 1 / scenario.discount_factor) * present
        idle_share = 1 - usual.sum() / network.schedule.servers.mean()
        loses_nobody = np.isinf(self._capacities)[network.class_of]
        can_delay = loses_nobody & is_known & (not scenario.is_network)
        delay_weight = np.clip(idle_share / _IDLE_ENOUGH - 1, 0, 1) * can_delay
        return np.asarray(delay_weight * delay + (1 - delay_weight) * slopes * (busy - usual))

    def _situation(self, step: Successors) -> tuple[Array, Array, Array]:
        """The numbers present and in service once the actions are applied, and each r̄.

        With an unknown rate, r̄ is the mean of the rate times the reward, over the prior's rate.
        """
        network = self._scenario.network
        classes = self._constants[0]
        activity_count = len(self._usual)
        if self._estimates:
            means = self._estimates(self._seen)
            covariance = 0.0
        else:
            everyone = np.ones(self.num_envs, np.bool_)
            rows = self._seen.astype(np.float64)
            load_observations(self._constants, self._states, rows, everyone)
            means = self._blocks.read(self._states, "mean")
            # A rate and a reward covary only through a shared factor, good with this chance.
            good = self._blocks.read(self._states, "belief")[:, 0]
            covariance = classes.covariance * (good * (1 - good))[:, :activity_count]
        # The means of the activities' rewards come first, and then those of the unknown rates.
        reward_rates = means[:, :activity_count] * network.rates_at(means) + covariance
        waiting, busy = self._scenario.events.counters.customers(step.during)
        return waiting + network.by_class(busy), busy, reward_rates / classes.service_rate
