"""The paper's reward family, in which a class is either good or bad.

A completion pays ``high`` with a hidden chance θ, and else ``low``. The *truth* θ is ``p_good``
with chance ``prior``, and else ``p_bad``. Classes that name the same ``factor`` are all good or all
bad together.

The belief is ``(χ, log-odds of χ)``, with χ = P(θ = p_good). The code calls these ``chi`` and
``odds``. A reward adds its *evidence*, the logarithm of its likelihood ratio, to the log-odds. So a
χ that has rounded to the last float below 1 can still come back. A reward that only one truth can
pay is a *proof*.

The *index* is the class's Whittle index, as a *charge* for each completion. Its *bonus* says how
far it lies above the mean reward. ``family.py`` and ``formulas.py`` say what each method returns.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from bayesqueue_gym.compiling.elementary import exp_minus
from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.model.families.family import Belief
from bayesqueue_gym.model.families.formulas import predictive_mean, true_mean
from bayesqueue_gym.model.families.high_low import (
    HighLow,
    HighLowFormulas,
    moments_of,
    write_outcomes,
)
from bayesqueue_gym.model.fields import Label, Probability
from bayesqueue_gym.model.random_numbers import Key, as_uniform
from bayesqueue_gym.support.arrays import Array

CERTAIN = 1e100
"""The log-odds of proof. It is finite, so that zero proofs add nothing."""
FLAT = 40.0
"""Beyond these log-odds, the index over the mean is constant to rounding."""
_SERIES_END = 2000
"""``most_odds`` ends its series before this term. The terms left out would only lower its bound."""
_PROOF_SHARE = 1e-3
"""Log-odds count as proof once their size is this share of ``CERTAIN``."""
_TINY = 1e-300
"""This floor keeps a divisor, or the argument of a logarithm, above 0."""
_LOG_NEGLIGIBLE_ERROR = -5
"""θ is as good as known once the bound on the chance of a wrong verdict has this logarithm."""
_LEAST_OVERLAP = 0.1
"""``learning_span`` takes the overlap to be at least this, since an overlap of 0 has no log."""


@inline
def from_log_odds(odds: float) -> Belief:
    """Return the belief with these log-odds. Only proof makes χ exactly 0 or 1."""
    odds_against = exp_minus(min(abs(odds), FLAT))
    # These lines have no branches, so that a batch of updates vectorizes.
    chi = max(odds_against, np.float64(odds > 0.0)) / (1.0 + odds_against)
    chi *= np.float64(odds > -_PROOF_SHARE * CERTAIN)
    # Without proof, χ stops at 1 − 2^−53, which is the last float below 1.
    ceiling = 1.0 - 2.0**-53 * np.float64(odds < _PROOF_SHARE * CERTAIN)
    return min(chi, ceiling), odds


def log_ratio(good: float, bad: float) -> float:
    """Return log(good / bad) for two chances, with ±``CERTAIN`` in place of ±infinity."""
    if good == bad:
        return 0.0
    if good == 0 or bad == 0:
        return math.copysign(CERTAIN, good - bad)
    return math.log(good) - math.log(bad)


class _Parameters(NamedTuple):
    high: float
    low: float
    p_good: float
    p_bad: float
    high_evidence: float
    low_evidence: float


class TwoPointFormulas(_Parameters, HighLowFormulas):
    def draw_truth(self, chi: float, odds: float, key: Key) -> float:
        return self.p_good if as_uniform(key) < chi else self.p_bad

    def update(self, chi: float, odds: float, count: float, highs: float) -> Belief:
        evidence = highs * self.high_evidence + (count - highs) * self.low_evidence
        return from_log_odds(odds + evidence)

    def predictive_mean(self, chi: float, odds: float) -> float:
        return float(true_mean(self, self.p_bad + (self.p_good - self.p_bad) * chi))

    def outcomes(
        self,
        chi: float,
        odds: float,
        points: int,
        statistics: Mutable[Array],
        chances: Mutable[Array],
    ) -> int:
        return write_outcomes(self.p_bad + (self.p_good - self.p_bad) * chi, statistics, chances)

    def mean_variance(self, chi: float, odds: float) -> float:
        return chi * (1.0 - chi) * ((self.high - self.low) * (self.p_good - self.p_bad)) ** 2

    def correlation(self, chi: float, odds: float) -> float:
        gap = self.p_good - self.p_bad
        p_high = self.p_bad + gap * chi
        return float(chi * (1.0 - chi) * gap * gap / max(p_high * (1.0 - p_high), _TINY))

    def moments(self, chi: float, odds: float) -> tuple[float, float, float]:
        return moments_of(self.p_bad + (self.p_good - self.p_bad) * chi)

    def axes(self, chi: float, odds: float) -> tuple[float, float]:
        return 1.0, 1.0

    def bonus(self, chi: float, odds: float, charge: float) -> float:
        """The index is the mean reward at log-odds that are higher by the bonus.

        The bonus is the same at every belief. Going on is worth χ (r_good − w) T_good + (1 − χ)
        (r_bad − w) T_bad, where w is the charge, and r and T are the mean reward and the time
        served under each truth. So χ and w enter the best policy only through the product of
        χ/(1 − χ) and (r_good − w)/(w − r_bad).
        """
        above_bad = max(charge - true_mean(self, self.p_bad), _TINY)
        below_good = max(true_mean(self, self.p_good) - charge, _TINY)
        return math.log(above_bad / below_good) - odds

    def index_reward(self, chi: float, odds: float, bonus: float) -> float:
        # The bonus moves the log-odds towards whichever truth pays more.
        optimistic_odds = odds + math.copysign(1.0, self.p_good - self.p_bad) * bonus
        return float(predictive_mean(self, from_log_odds(optimistic_odds)[0], 0.0))

    def belief_from(self, chi: float, _: float) -> Belief:
        if chi <= 0.0 or chi >= 1.0:
            return chi, math.copysign(CERTAIN, chi - 0.5)
        return chi, math.log(chi) - math.log1p(-chi)


class TwoPoint(HighLow):
    family: str = "two_point"
    p_good: Probability
    p_bad: Probability
    prior: Probability
    factor: Label | None = None

    belief_names = ("belief",)
    formulas_kind = TwoPointFormulas

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.p_good < self.p_bad and self.factor is None:
            raise ValueError(
                f"p_good: got {self.p_good:g}. Accepted: at least p_bad, {self.p_bad:g}, unless "
                "the class names a factor."
            )
        return self

    @property
    def shared_factor(self) -> str | None:
        return self.factor

    @property
    def alone(self) -> "TwoPoint":
        mirrored = {"p_good": self.p_bad, "p_bad": self.p_good, "prior": 1 - self.prior}
        changes = mirrored if self.p_good < self.p_bad else {}
        return self.model_copy(update={"factor": None, **changes})

    @property
    def evidence(self) -> tuple[float, float]:
        """What a high and a low reward add to the log-odds. Equal rewards tell nothing."""
        if self.high == self.low:
            return 0.0, 0.0
        return log_ratio(self.p_good, self.p_bad), log_ratio(1 - self.p_good, 1 - self.p_bad)

    @property
    def formulas(self) -> TwoPointFormulas:
        return TwoPointFormulas(self.high, self.low, self.p_good, self.p_bad, *self.evidence)

    @property
    def prior_belief(self) -> Belief:
        return self.prior, log_ratio(self.prior, 1 - self.prior)

    @property
    def belief_bounds(self) -> tuple[tuple[float, float], ...]:
        return ((0.0, 1.0),)

    @property
    def ends(self) -> tuple[float, float]:
        return self.true_mean_at(self.p_bad), self.true_mean_at(self.p_good)

    @property
    def mean_range(self) -> tuple[float, float]:
        return min(self.ends), max(self.ends)

    @property
    def two_valued(self) -> bool:
        return True

    @property
    def _overlap(self) -> float:
        """The chance of a wrong verdict shrinks by this factor with each reward (Bhattacharyya)."""
        good, bad = self.p_good, self.p_bad
        return math.sqrt(good * bad) + math.sqrt((1 - good) * (1 - bad))

    @property
    def learning_span(self) -> tuple[float, float]:
        overlap = self._overlap
        high_evidence, low_evidence = self.evidence
        if overlap >= 1 or high_evidence == low_evidence:
            return math.inf, math.inf
        rewards_to_learn = _LOG_NEGLIGIBLE_ERROR / math.log(max(overlap, _LEAST_OVERLAP))
        highs_per_log_odds = 1 / abs(high_evidence - low_evidence)
        return rewards_to_learn, highs_per_log_odds

    def statistic_of(self, reward: float) -> float:
        is_high = super().statistic_of(reward)
        # A reward is refused if both truths give it a chance of 0.
        if self.low < self.high and self.p_good == self.p_bad == 1 - is_high:
            only_reward = self.low if is_high else self.high
            raise ValueError(f"{only_reward:g}, which this class always pays")
        return is_high

    def rules_out(self, truth: float) -> str | None:
        allowed = {}
        if self.prior > 0:
            allowed[self.p_good] = f"p_good, {self.p_good:g}"
        if self.prior < 1:
            allowed[self.p_bad] = f"p_bad, {self.p_bad:g}"
        return None if truth in allowed else ", or ".join(allowed.values())

    def mean_distribution(self, a: float, b: float) -> Any:
        from scipy import stats

        bad_mean, good_mean = self.ends
        if bad_mean == good_mean:
            return stats.bernoulli(0.0, loc=bad_mean)
        return stats.rv_discrete(values=(np.array([bad_mean, good_mean]), np.array([1 - a, a])))

    @property
    def bonus_leverage(self) -> float:
        bad, good = map(math.sqrt, self.mean_range)
        return (good - bad) / (good + bad) if good else 0.0

    def most_odds(self, discount: float) -> float:
        """Return an upper bound on the bonus, where δ = ``discount`` applies to each completion.

        For an endless queue the bonus is Σ δ^n D_n / n (Spitzer's identity), where D_n is the
        total variation between the two truths' n rewards. D_n is at most √(1 − overlap^2n). If
        every D_n were 1 the sum would be −log(1 − δ), so the code subtracts the shortfall from 1.
        """
        n = np.arange(1, _SERIES_END)
        shortfall = 1 - np.sqrt(1 - min(self._overlap, 1.0) ** (2 * n))
        return float(-math.log1p(-discount) - (discount**n / n) @ shortfall)

    def belief_at(self, u: float, v: float) -> Belief:
        """The bonus is the same at every belief, so even odds stand for them all."""
        return 0.5, 0.0
