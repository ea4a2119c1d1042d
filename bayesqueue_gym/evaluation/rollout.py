"""Running many episodes of any policy on common random numbers."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym import progress
from bayesqueue_gym.envs.spaces import check_actions
from bayesqueue_gym.envs.stepping import reset_lanes
from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.evaluation import scoring
from bayesqueue_gym.jit import Array, kernel
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.clairvoyant import belief_terms
from bayesqueue_gym.model.dynamics import observe
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.threads import stop_if_cancelled, thread_map

TAIL_WEIGHT = 0.01
"""Once β^t is this small, episodes end at random with chance 1 − β a step. That leaves no bias."""

EVALUATION, CERTIFICATION, TRAINING, MONITORING = range(4)
"""The purposes that a seed is spent on. Each gets streams of its own."""


def seed_sequence(seed: int, purpose: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(purpose,))


class Episodes(NamedTuple):
    """Which episodes to run. Every policy that is given these meets the same luck."""

    keys: Array
    lengths: Array
    full_steps: int


def draw_episodes(
    scenario: Scenario, count: int, seeds: np.random.SeedSequence, horizon: int | None = None
) -> Episodes:
    for_keys, for_lengths = map(np.random.default_rng, seeds.spawn(2))
    keys = for_keys.integers(2**64, size=count, dtype=np.uint64)
    if horizon is not None:
        return Episodes(keys, np.full(count, horizon), horizon)
    full_steps = scenario.steps_until(TAIL_WEIGHT)
    tails = for_lengths.geometric(1 - scenario.discount_factor, size=count)
    return Episodes(keys, full_steps + tails, full_steps)


def runs_compiled(policy: Any, scenario: Scenario) -> bool:
    """A policy built for another problem, or with its own ``predict``, sees only observations."""
    return (
        isinstance(policy, CompiledPolicy)
        and getattr(policy.predict, "__func__", None) is CompiledPolicy.predict
        and (policy.sees_truth or policy.scenario.same_problem(scenario))
    )


def as_actor(policy: Any, scenario: Scenario) -> Callable[[Array, Array, int], Any]:
    """A policy as a function of observations, masks and the time."""
    if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(
            f"policy: got {shorten(policy)}. Accepted: an object with predict, or a function "
            "from a batch of observations to actions."
        )
    if not hasattr(policy, "predict"):
        return lambda observations, masks, time: policy(observations)
    width = len(scenario.observation_names)
    shape = getattr(getattr(policy, "observation_space", None), "shape", None)
    if shape not in (None, (width,)):
        raise InputError(
            f"policy: it takes observations of shape {shape}, but {scenario.label} has {(width,)}."
        )
    own = getattr(policy, "scenario", scenario)
    if isinstance(own, Scenario) and own.families != scenario.families:
        raise InputError(
            f"policy: it observes classes of the families {shorten(own.families)}, but "
            f"{scenario.label} has {shorten(scenario.families)}."
        )
    accepts = inspect.signature(policy.predict).parameters
    state = None

    def act(observations: Array, masks: Array, time: int) -> Any:
        nonlocal state
        if time == 0:
            state = None
        elif isinstance(state, tuple):  # SB3 keeps (layers, lanes, units), and lanes only drop out.
            state = tuple(part[:, : len(masks)] for part in state)
        offered = {
            "deterministic": True,
            "action_masks": masks.astype(bool),
            "state": state,
            "episode_start": np.full(len(masks), time == 0),
        }
        result = policy.predict(observations, **{k: v for k, v in offered.items() if k in accepts})
        if isinstance(result, tuple):
            result, state = result
        return result

    return act


@kernel
def _observe(batch: at.Batch, n: int, observations: Array, masks: Array) -> None:
    observe(batch, n, observations, masks)


class Rollout:
    """One policy on one set of episodes. ``run`` returns the ledger's rows for every episode."""

    def __init__(
        self, policy: Any, scenario: Scenario, episodes: Episodes, serve_next: bool, meter: Any
    ) -> None:
        self.policy, self.scenario, self.episodes, self.meter = policy, scenario, episodes, meter
        self.serve_next = serve_next
        self.actor = None if runs_compiled(policy, scenario) else as_actor(policy, scenario)
        self.classes = at.class_table(scenario)
        self.terms = belief_terms(scenario)
        if getattr(policy, "sees_truth", False):  # Its actions are not a function of the belief.
            self.terms = self.terms[:0]
        self.width = len(scenario.observation_names)
        self.rows = scoring.EXTRA_ROWS + meter.extra_rows

    def run(self, description: str, threads: int | None) -> Array:
        count, size = len(self.episodes.keys), self.scenario.num_classes
        # A compiled block should stay in cache; a block in Python should be worth a call.
        most, room = (512, 2**22) if self.actor is None else (4096, 2**27)
        lanes = max(1, min(most, room // at.lane_bytes(size, with_regret=True)))
        order = np.argsort(-self.episodes.lengths, kind="stable")
        blocks = [order[start : start + lanes] for start in range(0, count, lanes)]
        totals = np.empty((self.rows, count))
        with progress.task(description, int(self.episodes.lengths.sum())) as advance:

            def run_block(block: Array) -> None:
                totals[:, block] = self._run_block(block, advance)

            if self.actor is None:  # Compile here, where Ctrl-C can interrupt it.
                scoring.run_rule(self.policy.rule(), self.meter, *self._begin(order[:1]), 0, 0, 0)
            thread_map(run_block, blocks, threads if self.actor is None else 1)
        return totals

    def _buffers(self, n: int) -> tuple[Array, Array]:
        return np.empty((n, self.width), np.float32), np.empty((n, len(self.classes) + 1), np.int8)

    def _begin(self, block: Array) -> tuple[at.Batch, scoring.Ledger]:
        n = len(block)
        batch = at.allocate(self.classes, n, with_regret=not len(self.terms))
        batch.keys[at.SEED_KEY, :n] = self.episodes.keys[block]
        reset_lanes(*batch, np.ones(n, np.bool_), *self._buffers(n))
        if self.actor is None and self.policy.seed is not None:
            batch.keys[at.POLICY_KEY] ^= np.random.SeedSequence(self.policy.seed).generate_state(
                1, np.uint64
            )
        return batch, scoring.Ledger(
            self.episodes.lengths[block],
            np.zeros((self.rows, n)),
            np.zeros(n, np.int64),
            self.terms,
            self.scenario.discount_factor,
            self.episodes.full_steps,
            self.serve_next,
        )

    def _run_block(self, block: Array, advance: Callable[[float], None]) -> Array:
        batch, ledger = self._begin(block)
        n, time, size = len(block), 0, len(self.classes)
        stride = max(1, 2**22 // (n * size * size))  # Short enough for Ctrl-C to be felt.
        while n:
            stop_if_cancelled()
            lanes, start = n, time
            if self.actor is None:
                rule = self.policy.rule()
                n, time = scoring.run_rule(rule, self.meter, batch, ledger, n, time, time + stride)
                if n and time < start + stride:
                    self.policy.extend_tables()
            else:
                observations, masks = self._buffers(n)
                _observe(batch, n, observations, masks)
                actions = self.actor(observations, masks, time)
                ledger.actions[:n] = check_actions(actions, (n,), size)
                n, time = scoring.score_step(self.meter, batch, ledger, n, time), time + 1
            advance((lanes + n) / 2 * (time - start))
        return ledger.totals
