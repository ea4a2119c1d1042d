"""The rules that need no solver."""

from typing import NamedTuple

from bayesqueue_gym.jit import Array, routine
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.families import dispatch as family
from bayesqueue_gym.model.layout import Batch
from bayesqueue_gym.model.streams import branch, uniform
from bayesqueue_gym.rules.choice import (
    EXPLORATION,
    POSTERIOR_DRAWS,
    chooser,
    score_myopically,
    serve_best,
    step_key,
)


class FixedScores(NamedTuple):
    scores: Array


class Clairvoyant(NamedTuple):
    row: int = at.WORTH


class EpsilonGreedy(NamedTuple):
    epsilon: float
    only_at_events: bool


class Thompson(NamedTuple):
    only_at_events: bool


@routine
def _hold_between_events(batch: Batch, n: int, actions: Array) -> None:
    """Keep the last action where nothing happened. Every event changes the total queue."""
    lanes = batch.lanes
    for i in range(n):
        total = 0.0
        for k in range(len(batch.classes)):
            total += batch.queues[at.LENGTH, k, i]
        if lanes[at.TIME, i] > 0.0 and total == lanes[at.REMEMBERED_TOTAL, i]:
            actions[i] = int(lanes[at.REMEMBERED_ACTION, i])
        lanes[at.REMEMBERED_TOTAL, i], lanes[at.REMEMBERED_ACTION, i] = total, actions[i]


@chooser(FixedScores)
def _fixed_scores(rule: FixedScores, batch: Batch, n: int, actions: Array) -> bool:
    for k in range(len(batch.classes)):
        score, value = batch.queues[at.SCORE, k], rule.scores[k]
        for i in range(n):
            score[i] = value
    serve_best(batch, n, actions)
    return True


@chooser(Clairvoyant)
def _clairvoyant(rule: Clairvoyant, batch: Batch, n: int, actions: Array) -> bool:
    for k in range(len(batch.classes)):
        score, worth = batch.queues[at.SCORE, k], batch.queues[rule.row, k]
        for i in range(n):
            score[i] = worth[i]
    serve_best(batch, n, actions)
    return True


@chooser(EpsilonGreedy)
def _epsilon_greedy(rule: EpsilonGreedy, batch: Batch, n: int, actions: Array) -> bool:
    score_myopically(batch, n)
    if rule.epsilon > 0.0:
        keep = batch.lanes[at.SCRATCH_A]
        for i in range(n):
            keep[i] = 0.0 if uniform(step_key(batch, i), EXPLORATION) < rule.epsilon else 1.0
        for k in range(len(batch.classes)):
            score = batch.queues[at.SCORE, k]
            for i in range(n):
                score[i] *= keep[i]
    serve_best(batch, n, actions)
    if rule.only_at_events:
        _hold_between_events(batch, n, actions)
    return True


@chooser(Thompson)
def _thompson(rule: Thompson, batch: Batch, n: int, actions: Array) -> bool:
    queues = batch.queues
    for k in range(len(batch.classes)):
        p, score, length = batch.classes[k], queues[at.SCORE, k], queues[at.LENGTH, k]
        code, a, b = p[at.FAMILY], queues[at.BELIEF_A, k], queues[at.BELIEF_B, k]
        for i in range(n):
            if p[at.TWO_VALUED] or length[i] > 0.0:  # A two-valued draw costs less than the branch.
                key = branch(step_key(batch, i), POSTERIOR_DRAWS + k)
                mean = family.true_mean(code, p, family.draw_truth(code, p, a[i], b[i], key))
                score[i] = p[at.SERVICE_RATE] * (min(mean, 1e280) + p[at.HOLDING_SAVED])
    serve_best(batch, n, actions)
    if rule.only_at_events:
        _hold_between_events(batch, n, actions)
    return True
