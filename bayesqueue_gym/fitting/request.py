"""What to read from a log, and how. Each field is a flag of ``bayesqueue fit``.

A log is a table with a row for each customer. ``bayesqueue fit --help`` explains the flags.
"""

import codecs
import re
import shlex
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from bayesqueue_gym.errors import shorten
from bayesqueue_gym.model.fields import Flag, Positive, Probability, Section, hyphenated, within
from bayesqueue_gym.support import limits

DAY = 86_400
"""A day has this many seconds."""
SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3_600.0, "days": float(DAY)}
_Word = BeforeValidator(lambda word: word if word is None else hyphenated(word))
"""This puts a choice among fixed words into its standard spelling before it is checked."""


def _texts(value: Any) -> tuple[str, ...]:
    several = isinstance(value, list | tuple | set)
    return () if value is None else tuple(map(str, value if several else [value]))


def _names(value: Any) -> tuple[str, ...]:
    return _texts(value.split(",") if isinstance(value, str) else value)


Values = Annotated[tuple[str, ...], BeforeValidator(_texts)]


class Request(Section):
    """The flags of one fit.

    ``arrival``, ``service``, ``start``, ``end``, ``wait``, ``outcome`` and ``reward`` name columns
    of the log. ``served`` and ``abandoned`` list values of the outcome, and ``success`` lists the
    values of the reward that pay 1.
    """

    class_column: str
    discount_rate: Positive
    arrival: str | None = None
    arrival_rate: Positive | None = None
    service: str | None = None
    start: str | None = None
    end: str | None = None
    wait: str | None = None
    outcome: str | None = None
    served: Values = ()
    abandoned: Values = ()
    reward: str | None = None
    success: Values = ()
    family: Annotated[
        Literal["known", "beta", "poisson", "exponential", "lognormal"] | None, _Word
    ] = None
    prior_share: Probability = 1.0
    servers: Annotated[int, within(1, limits.SERVERS, whole=True)] | None = None
    variability: Flag = False
    profile: Annotated[Literal["day", "week"] | None, _Word] = None
    id_column: str | None = None
    columns: Annotated[tuple[str, ...], BeforeValidator(_names)] = ()
    sheet: str | None = None
    preemptive: Flag | None = None
    unit: Annotated[Literal["seconds", "minutes", "hours", "days"], _Word] = "seconds"
    between: str | None = None
    encoding: str | None = None
    decimal: Annotated[Literal["point", "comma"] | None, _Word] = None
    dates: Annotated[
        Literal["dmy", "mdy", "ymd", "serial", "unix", "unix-ms", "unix-us", "unix-ns", "numbers"]
        | None,
        _Word,
    ] = None
    clock: Annotated[Literal["mm:ss", "hh:mm"] | None, _Word] = None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"got {shorten(name)}. Accepted: a name such as cp1251.") from None
        return name and codecs.lookup(name).name

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.arrival is None) == (self.arrival_rate is None):
            raise ValueError("Give --arrival or --arrival-rate, and not both.")
        if not (self.service or (self.start and self.end)):
            raise ValueError("Give --service, or else --start and --end.")
        if self.service and self.start and self.end:
            raise ValueError("Beside --service, give --start or --end, and not both.")
        if self.start and self.start == self.end:
            raise ValueError("--start and --end name one column.")
        if self.profile and not self.arrival:
            raise ValueError("--profile needs --arrival.")
        if bool(self.outcome) != bool(self.served):
            raise ValueError("--outcome and --served go together.")
        if self.abandoned and not self.outcome:
            raise ValueError("--abandoned needs --outcome and --served.")
        if self.between and not self.arrival:
            raise ValueError("--between needs --arrival.")
        if self.success and not self.reward:
            raise ValueError("--success needs --reward.")
        if self.family and not self.reward:
            raise ValueError("--family needs --reward.")
        if self.prior_share != 1 and not self.reward:
            raise ValueError("--prior-share needs --reward.")
        # Without --servers, a profile estimates the staffing, which may exceed one server.
        may_have_several = self.servers > 1 if self.servers else bool(self.profile)
        if self.preemptive and may_have_several:
            raise ValueError("--preemptive needs one server.")
        _, length = self.window
        if length == 0:
            raise ValueError(f"--between: {self.between} holds no time. Leave it out for all day.")
        return self

    @property
    def seconds(self) -> float:
        """One unit of time has this many seconds."""
        return SECONDS[self.unit]

    @property
    def window(self) -> tuple[float, float]:
        """The part of each day that counts has this start and this length, in seconds."""
        if self.between is None:
            return 0.0, DAY
        found = re.fullmatch(r"\s*(\d\d?):([0-5]\d)\s*[-–]\s*(\d\d?):([0-5]\d)\s*", self.between)
        ends = []
        if found:
            times = found.group(1, 2), found.group(3, 4)
            ends = [3_600 * int(hours) + 60 * int(minutes) for hours, minutes in times]
        if not ends or max(ends) > DAY:
            raise ValueError(f"--between: got {shorten(self.between)}. Accepted: as 09:00-17:30.")
        opens, closes = ends
        length = DAY if ends == [0, DAY] else (closes - opens) % DAY
        return opens % DAY, length

    @property
    def wanted(self) -> dict[str, str]:
        """These are the columns that are asked for, by flag."""
        flags = ("arrival", "service", "start", "end", "wait", "outcome", "reward")
        given = {flag: getattr(self, flag) for flag in flags if getattr(self, flag)}
        columns = {"class": self.class_column, **given}
        if self.id_column:
            columns["id"] = self.id_column
        return columns

    def command(self, log: str, out: str) -> str:
        """Return the same request as a line for the shell."""
        words = ["bayesqueue", "fit", log]
        for name, value in self.model_dump(exclude_defaults=True).items():
            flag = "--" + name.removesuffix("_column").replace("_", "-")
            if isinstance(value, bool):
                words.append(flag if value else f"--no-{name}")
                continue
            values = [",".join(value)] if name == "columns" else _texts(value)
            for text in values:
                words += [flag, text]
        return shlex.join([*words, "--out", out])
