"""Building the rules of ``action_values`` for a scenario."""

import functools

import numpy as np

from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.action_values import PosteriorRule
from bayesqueue_gym.rules.table_range import TableRange
from bayesqueue_gym.solvers.clairvoyant.interface import ActionValues
from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_of


def qmdp_rule(scenario: Scenario, asker: str) -> PosteriorRule:
    """No rule may read a phase, so the tables are those of exponential times."""
    problem = scenario.believed.without_truth()
    clairvoyant_of(problem, asker)
    try:
        return PosteriorRule(_action_values(problem))
    except TooLargeError as error:
        raise TooLargeError(f"{asker}: {scenario.label} is too large, as {error}.") from None


@functools.lru_cache(maxsize=4)
def _action_values(scenario: Scenario) -> ActionValues:
    return clairvoyant_of(scenario).action_values()


def memory_sizes_of(values: ActionValues) -> dict[str, int]:
    """The lengths of the axes of ``Advantages``."""
    joint = values.index[0].action_count.max()
    level = np.max(values.hypotheses.sizes, initial=2)
    return {"joint": int(joint), "level": int(level)}


def range_of(scenario: Scenario, rule: PosteriorRule) -> TableRange | None:
    """The states that the rule's tables cover, or None if they cover every state."""
    hypotheses = rule.values.hypotheses
    longest = clairvoyant_of(scenario.believed.without_truth()).caps
    means = {
        int(u): (levels[0], levels[size - 1])
        for u, levels, size in zip(
            hypotheses.unknowns, hypotheses.levels, hypotheses.sizes, strict=True
        )
        if scenario.network.unknowns[u].family.mean_range[1] == np.inf
    }
    return TableRange(longest, np.inf, means) if means or longest.min() < np.inf else None
