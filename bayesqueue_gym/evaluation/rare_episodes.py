"""What an interval must allow for episodes that are too rare to have come up, and when it cannot.

A policy near the optimum loses nothing in most episodes, and much in a few. A sample that has
missed those few has a small spread, and so a narrow interval that lies too low.
"""

from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.solving import stakes
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import Z_95, rests_on_few, standard_error, unseen_share

_FEWEST_EPISODES = 100
"""Fewer episodes than this are a trial run, whose interval nobody is warned of."""
_FEWEST_OF_A_TRUTH = 10
"""Each possible truth should be expected in at least this many episodes."""
_NEGLIGIBLE_ERROR = 1e-9
"""A standard error below this share of the mean is rounding."""
_NEXT_TO_NO_LOSS = 1e-6
"""A mean regret below this share of what is at stake says nothing of the size of a rare loss."""


def allowance_for_unseen(scenario: Scenario, regrets: Array) -> float:
    """What unseen episodes add to the mean regret at most.

    Each is taken to lose the mean once more. Where the episodes show next to no loss although
    there is something to learn, each is taken to lose what an average step earns.
    """
    loss = max(float(regrets.mean()), 0.0)
    at_stake = stakes(scenario)
    if scenario.has_unknowns and loss < _NEXT_TO_NO_LOSS * at_stake:
        loss = at_stake * (1 - scenario.discount_factor)
    return unseen_share(len(regrets)) * loss


def notes_on_coverage(scenario: Scenario, losses: Array, allowance: float) -> list[str]:
    """A note if the 95% interval of the mean of these episodes' losses may well miss."""
    episodes = len(losses)
    error = standard_error(losses)
    if episodes < _FEWEST_EPISODES:
        return []
    advice = "so the 95% interval may miss. Use more episodes."
    for unknown in scenario.network.unknowns:
        if isinstance(unknown.family, TwoPoint) and unknown.is_open:
            chance = min(unknown.family.prior, 1 - unknown.family.prior)
            if 0 < chance * episodes < _FEWEST_OF_A_TRUTH:
                name = scenario.network.activities[unknown.activity].name
                return [f"One truth of {name!r} has a chance of only {chance:.2g}, {advice}"]
    matters = Z_95 * error > max(allowance, _NEGLIGIBLE_ERROR * abs(losses.mean()))
    if matters and rests_on_few(losses):
        return [f"One or two of the {episodes:,} episodes hold most of the spread, {advice}"]
    return []
