"""The arrays that the kernels work on.

A *lane* is one running episode. State is stored row by row with the lane as the last axis, so
that a loop over lanes vectorizes. Kernels take few arrays because each one costs time per call.

    classes   (K, CLASS_COLUMNS)    constants of each class, the family's parameters first
    queues    (QUEUE_ROWS, K, N)    state of each class in each lane
    lanes     (LANE_ROWS, N)        state of each lane
    keys      (KEY_ROWS + K, N)     random streams and other integers
    decay     (K, K, N)             log(1 + η_j / μ_k) for k in S_j, else 0; empty if not wanted
"""

from typing import NamedTuple

import numpy as np

from bayesqueue_gym import limits
from bayesqueue_gym.jit import Array, aligned_zeros
from bayesqueue_gym.model.families.dispatch import CODES
from bayesqueue_gym.model.scenario import Scenario

(
    FAMILY,
    ARRIVAL_RATE,
    SERVICE_RATE,
    STEP_RATE,  # m, the same in every row
    DISCOUNT_RATE,  # γ, likewise
    ARRIVAL_FROM,  # A step's uniform number in [FROM, TO) is an arrival of this class,
    ARRIVAL_TO,
    SERVICE_TO,  # and in [the last class's ARRIVAL_TO, SERVICE_TO) a completion, if it is served.
    HOLDING_COST,
    HOLDING_SAVED,  # h / γ, which a completion earns on top of its reward
    INITIAL_QUEUE,
    FIXED_TRUTH,  # NaN where θ is drawn
    PRIOR_A,
    PRIOR_B,
    BELIEF_WIDTH,
    LEAST_MEAN,
    GREATEST_MEAN,
    TWO_VALUED,
    CLASS_COLUMNS,
) = range(6, 25)

(
    LENGTH,
    SERVED,
    BELIEF_A,
    BELIEF_B,
    MEAN,  # E[R | belief]
    TRUTH,
    WORTH,  # c = μ (E[R | θ] + h / γ)
    RANK,  # The class's place in the order of c, from 0.
    GAP,  # Indexed by rank j: c_j − c_(j+1).
    SCORE,  # The rows from here on belong to the decision rule.
    IN_PLAY,
    SHARE,
    NODE,
    REMEMBERED_PREMIUM,
    REMEMBERED_LENGTH,
    REMEMBERED_SERVED,
    QUEUE_ROWS,
) = range(17)

(
    TIME,
    LAST_STEP,  # Where a geometric ending falls.
    SERVING,  # The class in service, from 1; 0 if the step is wasted.
    REWARD,
    LOSS,  # ℓ / (m + γ)
    CLAIRVOYANT_VALUE,
    SCRATCH_A,
    SCRATCH_B,
    SCRATCH_C,
    LISTED_A,  # The state of the listed lanes, side by side.
    LISTED_B,
    LISTED_TRUTH,
    LISTED_MEAN,
    REMEMBERED_TOTAL,
    REMEMBERED_ACTION,
    LANE_ROWS,
) = range(16)

SEED_KEY, EPISODE, EVENT_KEY, POLICY_KEY, LISTED, LISTED_KEY, KEY_ROWS = range(7)
"""The rows after these hold each class's reward stream. LISTED is a scratch list of lanes."""


class Batch(NamedTuple):
    classes: Array
    queues: Array
    lanes: Array
    keys: Array
    decay: Array


def class_table(scenario: Scenario) -> Array:
    table = np.zeros((scenario.num_classes, CLASS_COLUMNS))
    rate = scenario.step_rate
    arrivals = np.cumsum([0.0, *(c.arrival_rate for c in scenario.classes)])
    table[:, ARRIVAL_FROM], table[:, ARRIVAL_TO] = arrivals[:-1] / rate, arrivals[1:] / rate
    table[:, STEP_RATE], table[:, DISCOUNT_RATE] = rate, scenario.discount_rate
    for row, c in zip(table, scenario.classes, strict=True):
        family = c.reward
        row[: len(family.parameters)] = family.parameters
        row[FAMILY] = CODES[family.family]
        row[ARRIVAL_RATE], row[SERVICE_RATE] = c.arrival_rate, c.service_rate
        row[SERVICE_TO] = (arrivals[-1] + c.service_rate) / rate
        row[HOLDING_COST] = c.holding_cost
        row[HOLDING_SAVED] = c.holding_cost / scenario.discount_rate
        row[INITIAL_QUEUE] = c.initial_queue
        row[FIXED_TRUTH] = np.nan if c.truth is None else c.truth
        row[PRIOR_A], row[PRIOR_B] = family.prior_belief
        row[BELIEF_WIDTH] = len(family.belief_names)
        row[LEAST_MEAN], row[GREATEST_MEAN] = family.mean_range
        row[TWO_VALUED] = family.two_valued
    return table


def lane_bytes(class_count: int, with_regret: bool) -> int:
    per_class = QUEUE_ROWS + 1 + class_count * with_regret
    return 8 * (per_class * class_count + LANE_ROWS + KEY_ROWS)


def allocate(classes: Array, count: int, with_regret: bool) -> Batch:
    """Room for ``count`` lanes. ``with_regret`` adds the O(K²) table of the hidden truth's loss."""
    size = len(classes)
    limits.check_memory(
        f"{count:,} environments of {size:,} classes",
        count * lane_bytes(size, with_regret),
        "Use fewer environments, or pass regret_info=False.",
    )
    # Rows are an odd number of cache lines long: a power of two would crowd the same cache sets.
    width = count if count < 8 else 8 * (-(-count // 8) | 1)
    return Batch(
        classes,
        aligned_zeros(QUEUE_ROWS, size, width),
        aligned_zeros(LANE_ROWS, width),
        aligned_zeros(KEY_ROWS + size, width, dtype=np.uint64),
        aligned_zeros(size if with_regret else 0, size, width),
    )
