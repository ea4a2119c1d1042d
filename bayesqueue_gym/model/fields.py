"""The field types and the base class of everything that users write in a file."""

import math
import numbers
import re
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar, cast

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    WrapValidator,
    model_validator,
)

from bayesqueue_gym.errors import InputError, accepted, shorten
from bayesqueue_gym.support import limits

Model = TypeVar("Model", bound="Section")


def canonical(word: object) -> str:
    """A key or keyword, whatever its letter case and whichever of ``-``, ``_`` or space it has."""
    return re.sub(r"[-\s]+", "_", str(word).strip().lower())


def hyphenated(word: object) -> str:
    """Spell a word as ``canonical`` does, but with hyphens, as presets and policies are named."""
    return canonical(word).replace("_", "-")


def as_number(value: Any, least: float, most: float, whole: bool = False) -> float:
    """A number in a closed range, bare or quoted."""
    hint = ""
    try:
        plain = isinstance(value, str | numbers.Real) and not isinstance(value, bool)
        number = float(value) if plain else math.nan
    except (ValueError, OverflowError):
        number = math.nan
        if isinstance(value, str) and re.search(r"\d,\d", value):
            hint = " Write a decimal point in place of a comma, and no thousands separator."
    if not least <= number <= most or (whole and not number.is_integer()):
        raise ValueError(
            f"got {shorten(value)}. Accepted: a {'whole' if whole else 'finite'} number "
            f"from {least:g} to {most:g}.{hint}"
        )
    return int(number) if whole else number + 0.0


def within(least: float, most: float, *, whole: bool = False) -> BeforeValidator:
    return BeforeValidator(lambda value: as_number(value, least, most, whole))


def by_slot(least: float, most: float, *, whole: bool = False) -> WrapValidator:
    """One number, or a list with one for each slot. In a list, 0 is allowed too."""

    def read(value: Any, _: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(value, list | tuple):
            return as_number(value, least, most, whole)
        if not 1 <= len(value) <= limits.SLOTS:
            raise ValueError(f"got {len(value):,} slots. Accepted: 1 to {limits.SLOTS:,}.")
        amounts = tuple(as_number(amount, 0, most, whole) for amount in value)
        if max(amounts) < least:
            raise ValueError(f"every slot has 0. Accepted: at least {least:g} in some slot.")
        return amounts

    return WrapValidator(read)


def as_label(value: Any) -> str:
    text = str(value).strip() if type(value) in (str, int) else ""
    if not 0 < len(text) <= 200 or re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", text):
        raise ValueError(f"got {shorten(value)}. Accepted: one line of 1 to 200 characters.")
    return text


def _flag(value: Any) -> bool:
    if (word := canonical(value)) not in ("true", "false"):
        raise ValueError(f"got {shorten(value)}. Accepted: true or false.")
    return word == "true"


Flag = Annotated[bool, BeforeValidator(_flag)]
Amount = Annotated[float, within(0, 1e12)]
POSITIVE = 1e-9, 1e12
Positive = Annotated[float, within(*POSITIVE)]
Probability = Annotated[float, within(0, 1)]
Label = Annotated[str, BeforeValidator(as_label)]


class Section(BaseModel):
    """A frozen table whose keys may differ in case and hyphens, and in nothing else."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A model that an earlier release saved may hold a table without today's keys."""
        super().__setstate__(state)
        for name, field in type(self).model_fields.items():
            vars(self).setdefault(name, field.default)

    @model_validator(mode="before")
    @classmethod
    def _clean_keys(cls, data: Any) -> Any:
        if isinstance(data, cls):
            return data
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        if not isinstance(data, Mapping):
            listed = ", ".join(keys)
            raise ValueError(f"got {shorten(data)}. Accepted: a table with the keys {listed}.")
        clean = {}
        for key, value in data.items():
            name = canonical(key)
            if name not in keys:
                raise ValueError(f"unknown key {shorten(key)}. {accepted(name, keys)}")
            if name in clean:
                raise ValueError(f"the key {name!r} is repeated. Give each key once.")
            clean[name] = value
        return clean


def of_its_family(data: Any, families: Mapping[str, type[Model]], example: str) -> Model:
    """A table, read as the one of ``families`` that its key ``family`` names."""
    if isinstance(data, tuple(families.values())):
        return cast(Model, data)
    if not isinstance(data, Mapping):
        raise ValueError(f"got {shorten(data)}. Accepted: a table such as {example}.")
    keys = [key for key in data if canonical(key) == "family"]
    if not keys:
        raise ValueError(f"the key 'family' is required. Accepted: {', '.join(families)}.")
    name = canonical(data[keys[0]])
    if name not in families:
        raise ValueError(f"unknown family {shorten(data[keys[0]])}. {accepted(name, families)}")
    return families[name].model_validate({**data, keys[0]: name})


def parse(model: type[Model], data: Any, source: str) -> Model:
    """Validate ``data``, or raise one message with the source, the field and what is accepted."""
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        error = failure.errors(include_url=False)[0]
    place = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in error["loc"])
    if error["type"] == "missing":
        message = "this key is required."
    elif error["type"] == "value_error":
        message = str(error["ctx"]["error"])
    else:
        message = f"got {shorten(error['input'])}. {error['msg'].replace('tuple', 'list')}."
    raise InputError(": ".join(part for part in (source, place.lstrip("."), message) if part))
