"""From observations back to lanes: the inverse of ``dynamics.observe``."""

import numpy as np

from bayesqueue_gym.jit import Array, kernel
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.families import dispatch as family
from bayesqueue_gym.model.layout import Batch
from bayesqueue_gym.model.scenario import Scenario


@kernel
def _fill_means(classes: Array, queues: Array, n: int) -> None:
    for k in range(len(classes)):
        p = classes[k]
        for i in range(n):
            a, b = queues[at.BELIEF_A, k, i], queues[at.BELIEF_B, k, i]
            queues[at.MEAN, k, i] = family.mean(p[at.FAMILY], p, a, b)


def load_observations(
    scenario: Scenario, rows: Array, batch: Batch, lanes: Array | None = None
) -> None:
    """Put observations into the given lanes, or the first ones, as far as they show the state."""
    column, queues = scenario.num_classes, batch.queues
    where, end = (
        (slice(len(rows)), len(rows)) if lanes is None else (lanes, int(lanes.max(initial=0)) + 1)
    )
    queues[at.LENGTH][:, where] = np.ceil(rows[:, :column].T)
    queues[at.REMEMBERED_LENGTH][:, where] = -1.0
    for k, c in enumerate(scenario.classes):
        observed = rows[:, column : (column := column + len(c.reward.belief_names))]
        queues[at.BELIEF_A, k, where], queues[at.BELIEF_B, k, where] = c.reward.belief_from(
            observed.T
        )
    _fill_means(batch.classes, queues, end)
