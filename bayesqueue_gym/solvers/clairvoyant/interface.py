"""What every kind of clairvoyant offers."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from bayesqueue_gym.compiling.closures import Bound, Closure, values_of
from bayesqueue_gym.compiling.jit import Mutable, method
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.state import Blocks, Classes, State
from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.model.coverage import Coverage
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.hypotheses import Hypotheses, count_kinds
from bayesqueue_gym.solvers.mdp.state_space import StateSpace
from bayesqueue_gym.support.arrays import Array

MOST_HYPOTHESES = 1024
MOST_LEVELS = 33
"""The most levels at which an unknown with a density is tabled."""
_FEWEST_LEVELS = 3

StepRegret = Any
"""A named tuple with the methods of ``NoRegret``."""
_write_regret = method("write_regret")


@stage
def _write_bound_regret(
    bound: Bound, classes: Classes, state: State, regret: Mutable[Array]
) -> None:
    _write_regret(values_of(bound)[0], classes, state, regret)


def regret_writer(regret: StepRegret) -> Closure:
    """A closure that takes ``(classes, state, regret)``, as the method ``write_regret`` does."""
    return Closure(_write_bound_regret, regret)


ActionValues = Any
"""A named tuple with ``hypotheses``, the ``index`` of the parts, and the two methods below.

Its method ``values_at(scenario, part, states, choices)`` gives Q_θ itself, in numpy. That has a row
for each state with its choices, and a column for each of the part's hypotheses."""
write_places = method("write_places")
"""(state, counters, places) writes ``places[part, lane]``, where ``add_advantages`` looks."""
add_advantages = method("add_advantages")
"""(part, hypothesis, weight, place, state, lane, gains) adds, for each joint action, the weight
times its Q_θ less that of idling; −∞ if it is impossible."""


class NoRegret(NamedTuple):
    def with_private_lanes(self, blocks: Blocks) -> "NoRegret":
        """A copy with its own data for single lanes. The rest is shared, as it is only read."""
        return self

    def write_regret(self, classes: Classes, state: State, regret: Array) -> None:
        """Write what the action that was just applied loses in each lane."""


class Clairvoyant(ABC):
    coverage: ClassVar[Coverage]

    def __init__(self, scenario: Scenario) -> None:
        """A clairvoyant that cannot be solved raises ``TooLargeError``."""
        self.scenario = scenario

    @property
    @abstractmethod
    def value(self) -> tuple[float, float]:
        """The clairvoyant's value averaged over the prior, with its standard error."""

    @abstractmethod
    def value_without_learning(self) -> float:
        """The value of the best policy that keeps to the prior's means. It only sets scales."""

    @abstractmethod
    def stakes(self) -> float:
        """The size of what serving earns and spares. It only sets scales."""

    @property
    @abstractmethod
    def caps(self) -> Array:
        """For each class, the longest queue at which the clairvoyant is exact."""

    @property
    @abstractmethod
    def averaged_regret(self) -> StepRegret | None:
        """Each step's regret averaged over the belief, where that costs little."""

    @abstractmethod
    def true_regret(self, blocks: Blocks) -> StepRegret:
        """Each step's regret under the hidden truths of these lanes, once it is refreshed."""

    @abstractmethod
    def refresh(
        self, regret: StepRegret, blocks: Blocks, states: Array, chosen: Array, threads: Any = None
    ) -> None:
        """Bring ``true_regret``'s result up to date, after the chosen lanes have new truths."""

    @abstractmethod
    def bytes_per_block(self, blocks: Blocks) -> int:
        """The memory that ``true_regret`` needs."""

    @abstractmethod
    def action_values(self) -> ActionValues:
        """Q_θ, at as many levels of each density as are affordable."""

    @abstractmethod
    def regrets_in(self, space: StateSpace, hypotheses: Hypotheses) -> Array:
        """(hypotheses, rows, joint actions): each step's regret, in a scenario of one part."""

    def error_of_value(self, hypotheses: Hypotheses, weights: Array) -> float:
        """The error from cutting the queues, plus |Σ weight · V_θ(start)| over the hypotheses.

        A clairvoyant that cuts no queue returns 0.
        """
        return 0.0


def affordable_levels(scenario: Scenario, most: float) -> int:
    """How many levels each density can have, if ``most`` hypotheses are affordable."""
    two_valued, smooth = count_kinds(scenario)
    most = min(most, MOST_HYPOTHESES)
    combinations = most * 0.5**two_valued
    # The small term keeps a whole root from being rounded down.
    count = min(int(combinations ** (1 / max(smooth, 1)) + 1e-9), MOST_LEVELS)
    if count < (_FEWEST_LEVELS if smooth else 1):
        affordable = f"{int(most):,} are affordable" if most >= 2 else "its tables allow only one"
        raise TooLargeError(
            "it has too many unknowns. The clairvoyant is needed at each combination of their "
            f"values, and {affordable}"
        )
    return max(count, 2)
