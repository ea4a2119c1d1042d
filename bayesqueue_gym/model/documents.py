"""Reading TOML and JSON files as people save them."""

import codecs
import json
import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from bayesqueue_gym.errors import InputError, TooLargeError, shorten
from bayesqueue_gym.support import limits

_END_OF_FILE_MARK = "\x1a"
"""Some DOS and Windows programs end a text file with this character."""
_MOST_SEARCHED = 2000
"""A decimal comma is looked for in this many characters of a faulty line."""
_STRINGS_AND_COMMENTS = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*""")


def read_document(path: Path) -> Any:
    """The content of a TOML or JSON file, told apart by content and not by name."""
    try:
        with path.open("rb") as file:
            raw = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read this file ({error.strerror}).") from None
    if len(raw) > limits.FILE_BYTES:
        raise TooLargeError(f"{path}: larger than the limit of {limits.FILE_BYTES // 2**20} MiB.")
    try:
        text = re.sub(r"\r+\n?", "\n", _decode(path, raw))
        text = text.lstrip("\ufeff").rstrip(_END_OF_FILE_MARK)
    except UnicodeError:
        raise InputError(f"{path}: not text. Accepted: UTF-8, UTF-16 or Windows-1252.") from None
    _check_nesting(path, text)
    try:
        if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
            return json.loads(text, object_pairs_hook=_without_repeats)
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {_explain(str(error), text)}") from None


def _unicode_encoding(raw: bytes) -> str:
    """Tell the encoding from the first character, which is a byte-order mark or ASCII."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        first = raw[: len("a".encode(encoding))].decode(encoding, errors="replace")
        if first == "\ufeff" or (first.isascii() and first.strip("\0")):
            return encoding
    return "utf-8"


def _decode(path: Path, raw: bytes) -> str:
    encoding = _unicode_encoding(raw)
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise
    text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252")
    # Western text has an accent here and there. Runs of them are another encoding misread.
    if garbled := re.search(r"[^\x00-\x7f]{3}|[ÂÃ][^\x00-\x7f]", text):
        line = text.count("\n", 0, garbled.start()) + 1
        warnings.warn(
            f"{path}: not UTF-8, so it was read as Windows-1252, and line {line} now has "
            f"{garbled[0]!r}. If that is wrong, save the file as UTF-8.",
            stacklevel=2,
        )
    return text


def _check_nesting(path: Path, text: str) -> None:
    bare = _STRINGS_AND_COMMENTS.sub("s", text)
    depth = deepest = 0
    for bracket in re.findall(r"[\[\]{}]", bare):
        depth += 1 if bracket in "[{" else -1
        deepest = max(deepest, depth)
    dotted = max(run.count(".") for run in re.split(r"[\n,=\]}]", bare))
    if max(deepest, dotted) > limits.NESTING:
        raise TooLargeError(f"{path}: nested deeper than the limit of {limits.NESTING} levels.")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {shorten(key)} is repeated. Give each key once")
        table[key] = value
    return table


def _explain(problem: str, text: str) -> str:
    """A parser's complaint, with the line that it is about and the likely cure."""
    lines = text.rstrip("\n").split("\n")
    place = re.search(r"line (\d+)|at end of document", problem)
    if place is None:
        return f"{problem}."
    number = min(int(place[1] or len(lines)), len(lines))
    line = lines[number - 1].strip()
    if comma := re.search(r"""([\w-]{1,60})["']?\s*[=:]\s*([-+]?\d+,\d+)""", line[:_MOST_SEARCHED]):
        return (
            f"line {number}: {comma[1]}: got {comma[2]}. Accepted: a number with a decimal point "
            "in place of a comma, and no thousands separator."
        )
    if re.search("overwrite|Duplicate|twice", problem):
        return f"line {number}, {shorten(line)}: a key is repeated. Give each key once. {problem}."
    return f"line {number}, {shorten(line)}: not valid TOML or JSON. {problem}."
