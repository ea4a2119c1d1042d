"""Service rates that are not known.

A server makes *attempts* at a known rate M. Each succeeds with the chance θ = μ / M, and the
scheduler sees the failures too. So an attempt is like a reward of M or 0 whose mean is the service
rate μ, and the families of such rewards carry the belief.
"""

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

from pydantic import model_validator

from bayesqueue_gym.errors import SetupWarning
from bayesqueue_gym.model.families.beta import Beta
from bayesqueue_gym.model.families.high_low import HighLow
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.fields import (
    POSITIVE,
    Label,
    Positive,
    Probability,
    Section,
    as_number,
    canonical,
    of_its_family,
)

_DECISIVE = 4
"""A failure that divides the odds of ``fast`` by more than this all but settles the matter."""


class UnknownRate(Section):
    family: str
    attempt_rate: Positive
    truth: Positive | None = None
    """The true rate, if the scenario fixes it."""

    @property
    @abstractmethod
    def attempts(self) -> HighLow: ...

    @property
    def true_chance(self) -> float | None:
        return None if self.truth is None else self.truth / self.attempt_rate

    def with_true_chance(self, theta: float | None) -> Self:
        return self.model_copy(update={"truth": None if theta is None else self._rate_at(theta)})

    def _rate_at(self, theta: float) -> float:
        return theta * self.attempt_rate


class TwoPointRate(UnknownRate):
    family: str = "two_point"
    fast: Positive
    slow: Positive
    prior: Probability
    factor: Label | None = None

    @property
    def attempts(self) -> TwoPoint:
        chances = {"p_good": self.fast / self.attempt_rate, "p_bad": self.slow / self.attempt_rate}
        belief = {"prior": self.prior, "factor": self.factor}
        return TwoPoint.model_validate({"high": self.attempt_rate, "low": 0, **chances, **belief})

    def _rate_at(self, theta: float) -> float:
        return self.fast if theta == self.fast / self.attempt_rate else self.slow

    @model_validator(mode="after")
    def _check(self) -> Self:
        fast, slow = self.fast, self.slow
        attempts = self.attempt_rate
        if fast < slow:
            raise ValueError(f"fast: got {fast:g}. Accepted: at least slow, {slow:g}.")
        if attempts < fast:
            raise ValueError(f"attempt_rate: got {attempts:g}. Accepted: at least fast, {fast:g}.")
        possible: list[float] = []
        if self.prior > 0:
            possible.append(fast)
        if self.prior < 1:
            possible.append(slow)
        if self.truth is not None and self.truth not in possible:
            allowed = " or ".join(f"{rate:g}" for rate in possible)
            raise ValueError(f"truth: the prior rules out {self.truth:g}. Accepted: {allowed}.")
        if _DECISIVE * (attempts - fast) < attempts - slow:
            warnings.warn(
                f"attempt_rate: {attempts:g} is so near fast, {fast:g}, that one failed attempt "
                "all but proves the slow rate. That is far easier than learning from how long "
                f"services take, which an attempt_rate of {4 * fast:g} or more comes close to.",
                SetupWarning,
                stacklevel=2,
            )
        return self


class BetaRate(UnknownRate):
    family: str = "beta"
    alpha: Positive
    beta: Positive

    @property
    def attempts(self) -> Beta:
        return Beta(high=self.attempt_rate, low=0, alpha=self.alpha, beta=self.beta)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.truth is not None and self.truth > self.attempt_rate:
            raise ValueError(
                f"truth: got {self.truth:g}. Accepted: at most attempt_rate, {self.attempt_rate:g}."
            )
        return self


RATE_FAMILIES: dict[str, type[UnknownRate]] = {"two_point": TwoPointRate, "beta": BetaRate}


def read_true_rate(data: Any, believed: UnknownRate) -> UnknownRate:
    """Read a ``true_service_rate``. It is a number or a prior, at the believed ``attempt_rate``."""
    attempt_rate = believed.attempt_rate
    if believed.truth is not None:
        raise ValueError("service_rate has a truth beside it. Give that truth here instead.")
    if not isinstance(data, Mapping | UnknownRate):
        rate = as_number(data, POSITIVE[0], attempt_rate)
        data = {"family": "two_point", "fast": rate, "slow": rate, "prior": 1}
    if isinstance(data, Mapping) and "attempt_rate" not in map(canonical, data):
        data = {**data, "attempt_rate": attempt_rate}
    true_rate: UnknownRate = of_its_family(data, RATE_FAMILIES, "")
    if true_rate.attempt_rate != attempt_rate:
        raise ValueError(
            f"attempt_rate: got {true_rate.attempt_rate:g}. Accepted: that of service_rate, "
            f"{attempt_rate:g}, since the scheduler sees every attempt."
        )
    return true_rate
