"""Read figures out of the manual's pages, and rows out of the data that stand behind them.

In a quoted phrase, ``#`` stands for a figure. It is compared at the precision that is printed.
"""

import csv
import re

import pytest

from tests.support import ROOT

WORDS = {"three": "3", "four": "4", "five": "5", "six": "6", "seven": "7", "ten": "10"}
FIGURE = rf"([-+]?\d+(?:,\d\d\d)*(?:\.\d+)?|(?i:{'|'.join(WORDS)}))"
Z_95 = 1.959964


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def parse(text):
    try:
        return float(text)
    except ValueError:
        return {"": None, "True": True, "False": False}.get(text, text)


def read_rows(path):
    rows = csv.DictReader(read(path).splitlines())
    return [{name: parse(text) for name, text in row.items()} for row in rows]


BOARD = read("docs/leaderboard.md")


def where(rows, **wanted):
    return [row for row in rows if wanted.items() <= row.items()]


def column(rows, name):
    return [row[name] for row in rows]


def only(values):
    """The one value that all of these have."""
    (value,) = set(values)
    return value


def printed(text, phrase):
    """The figures of the one place where the text has this phrase, however it is wrapped."""
    pattern = FIGURE.join(map(re.escape, phrase.split("#")))
    matches = list(re.finditer(rf"(?<![\w.]){pattern}", " ".join(text.split())))
    assert len(matches) == 1, f"{phrase!r} is found {len(matches)} times in {text[:60]!r}"
    return [WORDS.get(figure.lower(), figure.replace(",", "")) for figure in matches[0].groups()]


def stated(text, phrase):
    return [float(figure) for figure in printed(text, phrase)]


def assert_says(text, phrase, *values):
    for figure, value in zip(printed(text, phrase), values, strict=True):
        decimals = len(figure.partition(".")[2])
        assert float(figure) == round(value, decimals), f"{phrase!r} has {figure} for {value}"


def assert_cell(text, phrase, *values):
    """As ``assert_says``, where the phrase is the whole text."""
    assert_says(f"| {text} |", f"| {phrase} |", *values)


def tables_with(header, text):
    """The tables that have this heading, as lists of rows that are keyed by their headings."""
    tables = []
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        lines = [line.strip("|").split("|") for line in table.splitlines()]
        headings, _, *body = [[cell.strip() for cell in line] for line in lines]
        if header in headings:
            tables.append([dict(zip(headings, line, strict=True)) for line in body])
    assert tables, f"no table has the heading {header!r}"
    return tables


def table_rows(header):
    """The rows of the tables that have this heading, on the leaderboard or else in the studies."""
    page = BOARD if f"| {header} |" in BOARD else read("docs/studies.md")
    return [row for table in tables_with(header, page) for row in table]


def each_row(header):
    rows = table_rows(header)
    return pytest.mark.parametrize("row", rows, ids=lambda row: next(iter(row.values())))
