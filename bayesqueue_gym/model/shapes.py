"""The *shape* of a time that is not exponential: a service, or the time between two arrivals.

Every shape is run as a series of exponential *phases*, which is called a Coxian distribution. A
time begins in the first phase. At the end of each phase it is over with some chance, and otherwise
goes on to the next. A shape has the mean 1, and is scaled to the rate that it goes with.

The *scv*, or squared coefficient of variation, is the variance over the squared mean. It is 1 for
an exponential time.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, SerializeAsAny, model_validator

from bayesqueue_gym.errors import shorten
from bayesqueue_gym.model.fields import Section, as_number, of_its_family, within
from bayesqueue_gym.support import limits

LEAST_SCV, MOST_SCV = 0.05, 1_000
_MOST_RATIO_OF_MEANS = 1e6
_ROUNDING = 1e-9


class Phase(NamedTuple):
    ending_rate: float
    onward_rate: float
    """In this phase the time ends at the first rate, and goes on to the next at the second."""
    share: float
    """This share of all time is spent in the phase, if one time follows another."""

    @property
    def rate(self) -> float:
        return self.ending_rate + self.onward_rate


Phases = tuple[Phase, ...]
EXPONENTIAL: Phases = (Phase(1.0, 0.0, 1.0),)


def _in_series(rates: Sequence[float], onward_chances: Sequence[float]) -> Phases:
    """Return phases with these rates and chances of going on, scaled to a mean time of 1."""
    times = []
    reached = 1.0
    for rate, onward in zip(rates, onward_chances, strict=True):
        times.append(reached / rate)
        reached *= onward
    mean = sum(times)
    return tuple(
        Phase(mean * rate * (1 - onward), mean * rate * onward, time / mean)
        for rate, onward, time in zip(rates, onward_chances, times, strict=True)
        if time
    )


def _of_mixture(chances: Sequence[float], means: Sequence[float]) -> Phases:
    """Return the phases in series that have the distribution of a mixture of exponential times.

    An exponential time of rate r has the distribution of one of a higher rate R, followed with the
    chance 1 − r/R by a new time of rate r. So the fastest comes first, and what outlasts it is a
    mixture of the others.
    """
    mixture: dict[float, float] = {}
    for chance, mean in zip(chances, means, strict=True):
        mixture[1 / mean] = mixture.get(1 / mean, 0.0) + chance
    rates = sorted((rate for rate in mixture if mixture[rate]), reverse=True)
    onward_chances = []
    for fastest in rates:
        left = {rate: p * (1 - rate / fastest) for rate, p in mixture.items() if rate < fastest}
        outlasting = sum(left.values())
        onward_chances.append(outlasting / sum(mixture.values()))
        mixture = {rate: p / outlasting for rate, p in left.items() if p}
    return _in_series(rates, onward_chances)


def scv_of(phases: Phases) -> float:
    """Return the scv of phases whose mean time is 1.

    The second moment is twice the mean of what is left of a time, seen at a random moment.
    """
    left = 0.0
    mean_left = 0.0
    for phase in reversed(phases):
        left = (1 + phase.onward_rate * left) / phase.rate
        mean_left += phase.share * left
    return 2 * mean_left - 1


class Shape(Section):
    family: str

    @property
    @abstractmethod
    def series(self) -> Phases:
        """The phases, at a mean time of 1."""


class Erlang(Shape):
    """The sum of equal exponential times. Its scv is one over their number."""

    family: str = "erlang"
    phases: Annotated[int, within(1, limits.PHASES, whole=True)]

    @property
    def series(self) -> Phases:
        return _in_series([1.0] * self.phases, [1.0] * (self.phases - 1) + [0.0])


def _list_within(least: float, most: float) -> BeforeValidator:
    def read(value: Any) -> tuple[float, ...]:
        value = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(value, list | tuple) or not 1 <= len(value) <= limits.PHASES:
            raise ValueError(
                f"got {shorten(value)}. Accepted: a list of 1 to {limits.PHASES} numbers."
            )
        return tuple(as_number(entry, least, most) for entry in value)

    return BeforeValidator(read)


class Hyperexponential(Shape):
    """An exponential time, whose mean is drawn from a list. Only the means' ratios matter."""

    family: str = "hyperexponential"
    chances: Annotated[tuple[float, ...], _list_within(0, 1)]
    means: Annotated[tuple[float, ...], _list_within(1e-9, 1e12)]

    @model_validator(mode="after")
    def _check_lists(self) -> Self:
        if len(self.means) != len(self.chances):
            raise ValueError(
                f"means: got {len(self.means)} numbers. Accepted: {len(self.chances)}, one for "
                "each of the chances."
            )
        if abs(sum(self.chances) - 1) > _ROUNDING:
            raise ValueError(f"chances: they add up to {sum(self.chances):.10g}. Accepted: 1.")
        if (ratio := max(self.means) / min(self.means)) > _MOST_RATIO_OF_MEANS:
            raise ValueError(
                f"means: the largest is {ratio:.3g} times the smallest. Accepted: at most "
                f"{_MOST_RATIO_OF_MEANS:.0e} times."
            )
        return self

    @property
    def series(self) -> Phases:
        return _of_mixture(self.chances, self.means)


class ByVariability(Shape):
    """The textbook's match of two moments, as in Tijms, *A First Course in Stochastic Models*.

    Below an scv of 1 it is a mixture of two Erlang times, one with a phase more than the other.
    Above 1 it is a mixture of two exponential times, each of which makes up half of the mean.
    """

    family: str = "scv"
    scv: Annotated[float, within(LEAST_SCV, MOST_SCV)]

    @property
    def series(self) -> Phases:
        scv = self.scv
        if scv > 1:
            often = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
            return _of_mixture([often, 1 - often], [1 / often, 1 / (1 - often)])
        count = math.ceil(1 / scv - _ROUNDING)
        if abs(count * scv - 1) < _ROUNDING:
            return Erlang(phases=count).series
        one_fewer = (count * scv - math.sqrt(count * (1 + scv - count * scv))) / (1 + scv)
        return _in_series([1.0] * count, [1.0] * (count - 2) + [1 - one_fewer, 0.0])


SHAPE_FAMILIES: dict[str, type[Shape]] = {
    "erlang": Erlang,
    "hyperexponential": Hyperexponential,
    "scv": ByVariability,
}


def _read_shape(data: Any) -> Shape | None:
    example = '{ family = "erlang", phases = 3 }'
    return None if data is None else of_its_family(data, SHAPE_FAMILIES, example)


OptionalShape = Annotated[SerializeAsAny[Shape] | None, BeforeValidator(_read_shape)]


def phases_of(shape: Shape | None) -> Phases:
    series = shape.series if shape else EXPONENTIAL
    return series if len(series) > 1 else EXPONENTIAL
