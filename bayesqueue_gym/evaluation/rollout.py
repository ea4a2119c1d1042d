"""Running many episodes of any policy on common random numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from bayesqueue_gym import progress
from bayesqueue_gym.envs.spaces import check_actions
from bayesqueue_gym.envs.stepping import reset_lanes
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

EVALUATION, CERTIFICATION, TRAINING, MONITORING, ACTING = range(5)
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


class Player(Protocol):
    """A policy that runs in Python."""

    most_lanes: int
    sees_truth: bool

    def start(self, keys: Array, lengths: Array) -> Callable[[at.Batch, Array, Array], Any]:
        """Begin these episodes. The result maps the lanes, observations and masks to actions."""


class Tally:
    """What a player picked while a customer waited."""

    def __init__(self, class_count: int) -> None:
        self.picks, self.masked = np.zeros(class_count + 1, np.int64), 0

    def count(self, actions: Array, masks: Array) -> None:
        waiting = np.flatnonzero(masks[:, 0] == 0)
        self.picks += np.bincount(actions[waiting], minlength=len(self.picks))
        self.masked += len(waiting) - int(masks[waiting, actions[waiting]].sum())

    @property
    def masked_share(self) -> float:
        return float(self.masked / max(self.picks.sum(), 1))


@kernel
def _observe(batch: at.Batch, n: int, observations: Array, masks: Array) -> None:
    observe(batch, n, observations, masks)


class Rollout:
    """One policy on one set of episodes. ``run`` returns the ledger's rows for every episode."""

    def __init__(
        self,
        policy: CompiledPolicy | Player,
        scenario: Scenario,
        episodes: Episodes,
        serve_next: bool,
        meter: Any,
    ) -> None:
        self.policy, self.scenario, self.episodes, self.meter = policy, scenario, episodes, meter
        self.serve_next, self.tally = serve_next, Tally(scenario.num_classes)
        self.classes = at.class_table(scenario)
        self.terms = belief_terms(scenario)
        if policy.sees_truth:  # Its actions are not a function of the belief.
            self.terms = self.terms[:0]
        self.width = len(scenario.observation_names)
        self.rows = scoring.EXTRA_ROWS + meter.extra_rows

    def run(self, description: str, threads: int | None) -> Array:
        count, size = len(self.episodes.keys), self.scenario.num_classes
        # A compiled block should stay in cache; a block in Python should be worth a call.
        policy = self.policy
        compiled = isinstance(policy, CompiledPolicy)
        most, room = (
            (512, 2**22) if isinstance(policy, CompiledPolicy) else (policy.most_lanes, 2**27)
        )
        lanes = max(1, min(most, room // at.lane_bytes(size, with_regret=True)))
        order = np.argsort(-self.episodes.lengths, kind="stable")
        blocks = [order[start : start + lanes] for start in range(0, count, lanes)]
        totals = np.empty((self.rows, count))
        with progress.task(description, int(self.episodes.lengths.sum())) as advance:

            def run_block(block: Array) -> None:
                totals[:, block] = self._run_block(block, advance)

            if isinstance(policy, CompiledPolicy):  # Compile here, where Ctrl-C can interrupt it.
                scoring.run_rule(policy.rule(), self.meter, *self._begin(order[:1]), 0, 0, 0)
            thread_map(run_block, blocks, threads if compiled else 1)
        return totals

    def _buffers(self, n: int) -> tuple[Array, Array]:
        return np.empty((n, self.width), np.float32), np.empty((n, len(self.classes) + 1), np.int8)

    def _begin(self, block: Array) -> tuple[at.Batch, scoring.Ledger]:
        n = len(block)
        batch = at.allocate(self.classes, n, with_regret=not len(self.terms))
        batch.keys[at.SEED_KEY, :n] = self.episodes.keys[block]
        reset_lanes(*batch, np.ones(n, np.bool_), True, *self._buffers(n))
        if isinstance(self.policy, CompiledPolicy) and self.policy.seed is not None:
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
        if not isinstance(self.policy, CompiledPolicy):
            act = self.policy.start(self.episodes.keys[block], ledger.lengths)
        while n:
            stop_if_cancelled()
            lanes, start = n, time
            if isinstance(self.policy, CompiledPolicy):
                rule = self.policy.rule()
                n, time = scoring.run_rule(rule, self.meter, batch, ledger, n, time, time + stride)
                if n and time < start + stride:
                    self.policy.extend_tables()
            else:
                observations, masks = self._buffers(n)
                _observe(batch, n, observations, masks)
                ledger.actions[:n] = check_actions(act(batch, observations, masks), (n,), size)
                self.tally.count(ledger.actions[:n], masks)
                n, time = scoring.score_step(self.meter, batch, ledger, n, time), time + 1
            advance((lanes + n) / 2 * (time - start))
        return ledger.totals
