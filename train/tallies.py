"""The memory of ``recurrent-ppo``: running counts of what each activity has paid and failed.

The agent is shown events and no belief. For each *unknown*, which is an activity's reward or a
service rate, it keeps three *tallies*: how many outcomes it has seen, how far the good ones lead
the bad ones, and the sum of their deviations from the usual outcome. What the tallies imply is left
to training. No likelihood enters, and so no Bayes' rule. All that is taken from the priors is each
unknown's mean, as the usual outcome.

A *row* is an observation of events in which the tallies have taken the place of the last step's
news. So the queues still come first, and the numbers in service and the clock last.
"""

import numpy as np

from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.support.arrays import Array

COUNT, LEAD, DEVIATION = KINDS = range(3)
"""These number the kinds of tally."""
_PRIOR_COUNTS = (2, 16)
"""A lead is divided by the count plus each of these, as a rash and a cautious estimate would be."""
_SAME = 1e-5
"""An outcome within this share of the usual one is neither good nor bad."""
_LEAST_USUAL = 1e-30
_LEAST_SPREAD = 1e-3


class Tallies:
    """The tallies of one scenario, and the features that a network reads from a row."""

    def __init__(self, scenario: ScenarioLike) -> None:
        self.scenario = load_scenario(scenario)
        network = self.scenario.network
        self.unknown_count = len(network.unknowns)
        self.usual = np.array([u.family.mean_at(*u.family.prior_belief) for u in network.unknowns])
        """Each unknown's mean under its prior."""
        rates = [u for u in network.unknowns if u.is_rate]
        self._tried = [u.activity for u in rates]
        # An attempt to finish a service gives the attempt rate if it succeeds, and else 0.
        self._attempt_rates = np.array([network.activities[a].attempt_rate for a in self._tried])
        success = self.usual[len(network.activities) :] / self._attempt_rates
        even = np.full(len(network.activities), 0.5)
        self._good_share = np.concatenate([even, success])
        """The share of good outcomes at which the lead stays level."""
        first = self.scenario.num_classes
        self._columns = slice(first, first + len(KINDS) * self.unknown_count)
        blank = np.zeros((1, len(self.scenario.layout.event_bounds)), np.float32)
        blank_row = self.rows(blank, self.blank(1))
        self.width = blank_row.shape[1]
        self.count = self(blank_row).shape[1]
        """A row has ``width`` entries, and this many features."""

    def blank(self, count: int) -> Array:
        """(kinds, count, unknowns): the tallies at the start of an episode."""
        return np.zeros((len(KINDS), count, self.unknown_count), np.float32)

    def outcomes(self, events: Array) -> tuple[Array, Array]:
        """(n, unknowns): whether the last step showed an outcome, and that over the usual one."""
        layout = self.scenario.layout
        ended, paid = layout.news(events)
        succeeded = ended[:, self._tried]
        seen = np.hstack([ended, succeeded + layout.failures(events)])
        outcomes = np.hstack([paid, succeeded * self._attempt_rates])
        return seen, np.where(self.usual > 0, outcomes / np.maximum(self.usual, _LEAST_USUAL), 1)

    def after(self, tallies: Array, events: Array) -> Array:
        """Return the tallies once these observations of events are counted."""
        seen, ratios = self.outcomes(events)
        share = self._good_share
        spread = np.sqrt(np.maximum(share * (1 - share), _LEAST_SPREAD))
        lead = ((ratios > 1) - share) / spread * (np.abs(ratios - 1) > _SAME)
        return np.asarray(tallies + seen * np.stack([seen, lead, ratios - 1]), np.float32)

    def rows(self, events: Array, tallies: Array) -> Array:
        layout = self.scenario.layout
        last = events[:, layout.between(events.shape[1]).stop :]
        return np.hstack([layout.waiting(events), *tallies, last], dtype=np.float32)

    def evidence(self, rows: Array) -> Array:
        """(n, unknowns, features): each unknown's tallies, as numbers of order 1."""
        count, lead, deviation = np.split(rows[:, self._columns], len(KINDS), axis=1)
        rash, cautious = _PRIOR_COUNTS
        features = [
            lead / (count + rash),
            2 * lead / (count + cautious),
            np.tanh(lead / 4),
            np.arcsinh(deviation / (count + rash)),
            np.log1p(count) / 2 - 1,
        ]
        return np.stack(features, axis=-1)

    def __call__(self, rows: Array) -> Array:
        """(n, features): what a network reads."""
        layout = self.scenario.layout
        network = self.scenario.network
        queues = layout.waiting(rows)
        busy = layout.in_service(rows) / network.servers[network.station_of]
        features = [
            np.sign(queues) - 0.5,
            np.log1p(queues) - 1,
            2 / (1 + queues) - 1,
            2 * busy[:, network.committed] - 1,  # A preemptive activity keeps nobody in service.
            *self.evidence(rows).swapaxes(0, 1),
        ]
        if self.scenario.slot_length:
            angle = (2 if self.scenario.cycle else 1) * np.pi * rows[:, -1:]
            features += [np.sin(angle), np.cos(angle)]
        return np.hstack(features, dtype=np.float32)
