"""One known log, written in many ways, gives one fit or a refusal that names the cause.

The expected rates are worked out here from the customers, with no code of ``fit``.
"""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import random
import tarfile
import warnings
import zipfile
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from bayesqueue_gym import fit
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.fitting import merging, prediction

FIRST = datetime.datetime(2024, 3, 11)
SECOND = datetime.timedelta(seconds=1)


class Customer(NamedTuple):
    kind: str
    came: datetime.datetime
    waited: int
    took: int | None
    paid: int | None


def customers(seed, count=600):
    """Over about five days, with times in whole seconds."""
    luck, came, found = random.Random(seed), FIRST, []
    for _ in range(count):
        came += SECOND * (1 + int(luck.expovariate(1 / 700)))
        waited, kind = 1 + int(luck.expovariate(1 / 40)), luck.choice(["sales", "sales", "help"])
        served = waited * (luck.random() < 0.5), 1 + int(luck.expovariate(1 / 200))
        outcome = (
            (*served, 20 * (luck.random() < 0.4)) if luck.random() < 0.85 else (waited, None, None)
        )
        found.append(Customer(kind, came, *outcome))
    return found


def expected(log):
    span, figures = (log[-1].came - log[0].came) / SECOND, {}
    for kind in ("help", "sales"):
        of_kind = [c for c in log if c.kind == kind]
        served = [c for c in of_kind if c.took]
        figures[kind] = (
            len(of_kind) / span,
            len(served) / sum(c.took for c in served),
            (len(of_kind) - len(served)) / sum(c.waited for c in of_kind),
            np.mean([c.paid for c in served]),
        )
    return figures


def figures(result):
    return {
        c.name: (*(rate.value for rate in c.rates.values()), c.reward.log_mean)
        for c in result.classes
    }


@pytest.fixture(autouse=True)
def no_simulation(monkeypatch):
    """The fitted model's own waits take seconds, and are tested with the profile."""
    monkeypatch.setattr(prediction, "predict_waits", lambda _: prediction.Predicted())


def in_some_zone(at):
    """The same instant, by a clock that depends on the hour."""
    name, hours = [("UTC", 0), ("EST", -5), ("+05:30", 5.5), ("GMT+8", 8)][at.hour % 4]
    return f"{at + datetime.timedelta(hours=hours)} {name}"


def across_summer_time(at):
    hours = 1 if at < FIRST + 2 * 86_400 * SECOND else 2
    return f"{at + datetime.timedelta(hours=hours):%Y-%m-%dT%H:%M:%S}+0{hours}:00"


MOMENTS = [
    str,
    "{:%Y-%m-%dT%H:%M:%S.000Z}".format,
    "{:%m/%d/%Y %I:%M:%S %p}".format,
    "{:%Y-%m-%d %p %I:%M:%S}".format,
    "{:%d.%m.%Y %H:%M:%S}".format,
    "{:%a, %d %b %Y %H:%M:%S}".format,
    "{:%Y-%m-%d\xa0%H:%M:%S}".format,
    "{:%Y年%m月%d日 %H:%M:%S}".format,
    in_some_zone,
    across_summer_time,
    "{:%Y-%m-%d %H:%M:%S.%f}".format,
]
DURATIONS = [
    str,
    lambda s: str(s or "-"),
    lambda s: str(SECOND * s),
    lambda s: f"0.{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}",
    lambda s: f"{s // 60}m {s % 60}s",
    lambda s: f"PT{s // 60}M{s % 60}S",
    lambda s: f"{1000 * s} ms",
    lambda s: f"{10**6 * s} µs",
    lambda s: f"0-{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}",  # Slurm
]
PAYMENTS = [str, lambda x: f"${x}.00" if x else " $-   ", lambda x: f"{x} EUR", lambda x: x or "-"]


def rows_of(log, moment=str, duration=str, payment=str, from_moments=False):
    """A dict for each customer, and the options that read them."""
    options = {"arrival": "came", "outcome": "how", "served": "ok", "abandoned": "gone"}
    options |= {"reward": "paid", "servers": 3}
    options |= {"start": "began", "end": "ended"} if from_moments else {}
    options |= {} if from_moments else {"wait": "waited", "service": "took"}
    rows = []
    for number, c in enumerate(log):
        row = {"ticket": f"T{number}", "kind": c.kind, "came": moment(c.came)}
        row |= {"how": "ok" if c.took else "gone", "paid": payment(c.paid) if c.took else None}
        if from_moments:
            began = c.came + SECOND * c.waited
            row["began"] = moment(began) if c.took else None
            row["ended"] = moment(began + SECOND * (c.took or 0))
        else:
            row |= {"waited": duration(c.waited), "took": c.took and duration(c.took)}
        rows.append(row)
    return rows, options


def as_text(rows, separator=",", header=True):
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), delimiter=separator)
    if header:
        writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


def as_zip(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"export/{name}.csv", content)


def as_workbook(path, rows, date_1904=False):
    options = {"default_date_format": "yyyy-mm-dd hh:mm:ss", "date_1904": date_1904}
    with xlsxwriter.Workbook(path, options) as book:
        span = book.add_format({"num_format": "[h]:mm:ss"})
        book.add_worksheet("About").write(0, 0, "Exported for the planners")
        sheet = book.add_worksheet("Calls")
        for number, cells in enumerate([["Calls"], [], rows[0], *(r.values() for r in rows)]):
            for column, cell in enumerate(cells):
                is_span = isinstance(cell, datetime.timedelta)
                sheet.write(
                    number, column, *((cell / SECOND / 86_400, span) if is_span else [cell])
                )


def packed(path, luck):
    """Pack a file once or twice, under any name that an archiver might give it."""
    name = luck.choice(["log.csv", "./log.csv", "../a/log", ".log", "export/März.dat"])
    for way in luck.choice([["zip"], ["tar"], ["tar", gzip], [gzip, "zip"], [bz2], ["tar", lzma]]):
        content = path.read_bytes()
        if way == "zip":
            with zipfile.ZipFile(path, "w") as archive:
                archive.writestr(name, content)
        elif way == "tar":
            with tarfile.open(path, "w") as archive:
                member = tarfile.TarInfo(name)
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))
        else:
            path.write_bytes(way.compress(content))


def stored(path, rows, kind, luck=random):
    """What to pass as the log, and any options that this kind needs."""
    if kind in ("polars", "pandas"):
        return (pl.DataFrame if kind == "polars" else pd.DataFrame)(rows), {}
    if kind == "indexed":
        return pd.DataFrame(rows).set_index(["came", "kind"], drop=False), {}
    if kind.startswith("packed"):
        _, more = stored(path, rows, kind.split()[1], luck)
        packed(path, luck)
        return path, more
    if kind == "parquet":
        pl.DataFrame(rows).write_parquet(path)
        return path, {}
    if kind.startswith("excel"):
        as_workbook(path, rows, kind.endswith("1904"))
        return path, {"sheet": "Calls"}
    content = as_text(rows, luck.choice(",;\t|"), kind != "no header")
    if kind == "zip":
        as_zip(path, calls=content)
    else:
        path.write_bytes(gzip.compress(content) if kind == "gzip" else content)
    return path, {"columns": ",".join(rows[0])} if kind == "no header" else {}


TYPED = ["excel", "excel-1904", "parquet", "polars", "pandas", "indexed", "packed excel"]
KINDS = ["plain", "gzip", "zip", "no header", "packed plain", "packed parquet", *TYPED]


@pytest.mark.parametrize("seed", range(130))
def test_any_way_of_writing_a_log_gives_its_rates(tmp_path, seed):
    luck, log = random.Random(seed), customers(seed)
    forms = luck.choice(MOMENTS), luck.choice(DURATIONS), luck.choice(PAYMENTS)
    rows, options = rows_of(log, *forms[:2], lambda x: str(forms[2](x)), luck.random() < 0.3)
    if luck.random() < 0.3:  # A row for each change of state.
        rows = [row for row in rows for _ in range(luck.randint(1, 3))]
        options["id_column"] = "ticket"
    if luck.random() < 0.5:
        luck.shuffle(rows)
    source, more = stored(tmp_path / "log", rows, KINDS[seed % len(KINDS)], luck)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        found = figures(fit(source, "kind", 1e-3, **options, **more))
    for kind, rates in expected(log).items():
        assert found[kind] == pytest.approx(rates, rel=1e-9)


@pytest.mark.parametrize("from_moments", [False, True])
@pytest.mark.parametrize("kind", TYPED)
def test_columns_with_types_give_the_same_rates(tmp_path, kind, from_moments):
    rows, options = rows_of(log := customers(0), lambda at: at, SECOND.__mul__, int, from_moments)
    source, more = stored(tmp_path / "log", rows, kind)
    found = figures(fit(source, "kind", 1e-3, **options, **more))
    for name, rates in expected(log).items():
        assert found[name] == pytest.approx(rates, rel=1e-9)


@pytest.mark.parametrize("kind", ["excel", "excel-1904", "plain"])
@pytest.mark.parametrize("seed", range(3))
def test_durations_of_any_length_and_sign_are_read(tmp_path, kind, seed):
    seconds = np.random.default_rng(seed).integers(1, 500 * 86_400, 200).tolist()
    seconds += [60 * 86_400, 61 * 86_400 - 1]  # A workbook has a 29 February in 1900.

    def written(s):
        if kind != "plain":
            return s * SECOND
        slurm = f"{s // 86_400}-{s // 3600 % 24:02}:{s // 60 % 60:02}:{s % 60:02}"
        return slurm if s > 0 else "-0:05:00"

    rows = [{"kind": "a", "took": written(s)} for s in (*seconds, -300)]
    source, more = stored(tmp_path / "log", rows, kind)
    result = fit(source, "kind", 1e-9, arrival_rate=1e-8, service="took", **more)
    assert 1 / result.classes[0].service_rate.value == pytest.approx(np.mean(seconds), rel=1e-9)
    assert [cause for _, cause in result.left_out] == ["negative service"]


@pytest.mark.parametrize(
    ("dates", "ticks"), [("unix-ms", 10**3), ("unix-us", 10**6), ("unix-ns", 10**9)]
)
def test_a_unix_time_is_asked_about_and_then_read(dates, ticks):
    log = customers(3)
    rows, options = rows_of(log, lambda at: (at - datetime.datetime(1970, 1, 1)) // SECOND * ticks)
    assert f"--dates {dates} or" in said_by(pl.DataFrame(rows), **options)[1]
    result, _ = said_by(pl.DataFrame(rows), dates=dates, **options)
    assert figures(result)["help"] == pytest.approx(expected(log)["help"])


@pytest.mark.parametrize("offsets", [("+01:00", "+02:00"), ("EDT", "EST")])
def test_a_profile_keeps_local_hours_across_summer_time(offsets):
    times = [
        FIRST + SECOND * (86_400 * day + 9 * 3_600 + 300 * j)
        for day in range(20)
        for j in range(24)
    ]
    came = [f"{at} {offsets[at.day > 20]}" for at in times]
    frame = pl.DataFrame({"kind": "a", "came": came, "took": 60})
    result, _ = said_by(frame, arrival="came", service="took", profile="day")
    assert 3_600 * np.array(result.classes[0].hourly_rates[8:12]) == pytest.approx(
        [0, 12, 12, 0], abs=0.1
    )


def test_days_that_are_counted_are_blamed_and_then_read():
    rows = [
        {"kind": "a", "day": 1 + j // 24, "at": f"{j % 24}:00:00", "took": 9} for j in range(121)
    ]
    options = {"arrival": "day+at", "service": "took"}
    assert "column 'day': '1' is no date" in said_by(pl.DataFrame(rows), **options)[1]
    result, _ = said_by(pl.DataFrame(rows), dates="serial", **options)
    assert result.classes[0].arrival_rate.value == pytest.approx(121 / 120 / 3_600)


def said_by(source, **options):
    """The fit, if any, and all that the user is told before the tables."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = fit(source, "kind", 1e-3, **options)
        except InputError as error:
            return None, str(error)
    return result, " ".join([str(result).partition("\n")[0], *(str(w.message) for w in caught)])


def changed(rows, chosen, **cells):
    return [
        row | {key: change(row[key]) for key, change in cells.items()} if chosen(j, row) else row
        for j, row in enumerate(rows)
    ]


def one_served(j, row):
    return j in (301, 302) and row["took"]


def is_long(_, row):
    return int(row["took"] or 0) > 400


FAULTS = {
    "far from all": lambda rows: changed(rows, lambda j, _: j == 9, came=lambda t: f"2004{t[4:]}"),
    "alone raises": lambda rows: changed(rows, one_served, took=lambda _: "9999999"),
    "repeat": lambda rows: [row for row in rows for _ in range(3)],
    "cannot be read": lambda rows: changed(rows, one_served, took=lambda t: f"{t}.5.1"),
    "have no zone": lambda rows: changed(rows, lambda j, _: j % 2, came=lambda t: f"{t} EST"),
    "unreadable arrival": lambda rows: changed(rows, lambda j, _: j % 9 == 0, came="{} XYZ".format),
    "no service": lambda rows: changed(rows, is_long, took=lambda _: ""),
    "--between 08:00-18:00": lambda rows: [r for r in rows if "08" <= r["came"][11:13] < "18"],
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_that_could_move_a_rate_is_named_first(cause, seed):
    rows, options = rows_of(customers(seed, 1500))
    assert cause not in said_by(pl.DataFrame(rows), **options)[1]
    assert cause in said_by(pl.DataFrame(FAULTS[cause](rows)), **options)[1]


def test_callers_whose_wait_is_missing_still_arrive_and_give_up():
    rows, options = rows_of(log := customers(1, 6000))
    rows = changed(rows, lambda j, row: j % 2 and row["how"] == "gone", waited=lambda _: "")
    found = figures(said_by(pl.DataFrame(rows), **options)[0])
    for kind, rates in expected(log).items():
        assert found[kind][:2] == pytest.approx(rates[:2], rel=1e-9)
        assert found[kind][2] == pytest.approx(rates[2], rel=0.02)


@pytest.mark.parametrize("mean", [20, 60, 300])
def test_services_shorter_than_the_clocks_tick_count(mean):
    luck = np.random.default_rng(mean)
    began = np.datetime64("2024-03-11", "ms") + luck.integers(10**10, size=20_000)
    ended = began + luck.exponential(1000 * mean, 20_000).astype(np.int64)
    minutes = {
        "began": began.astype("M8[m]").astype(str),
        "ended": ended.astype("M8[m]").astype(str),
    }
    frame = pl.DataFrame(minutes).with_columns(kind=pl.lit("a"))
    result = fit(frame, "kind", 1e-3, arrival_rate=1e-4, start="began", end="ended")
    assert 1 / result.classes[0].service_rate.value == pytest.approx(mean, rel=0.04)


def test_stays_that_outlast_the_log_count():
    """Their mean is 20 days, and those that have ended after 60 days have a mean of 13."""
    luck = np.random.default_rng(0)
    days = luck.uniform(0, 60, 8000)
    ends = days + luck.exponential(20, 8000)
    frame = pl.DataFrame({"in": days, "out": np.where(ends < 60, ends, np.nan), "kind": "a"})
    options = {"arrival": "in", "start": "in", "end": "out", "unit": "days", "servers": 5000}
    result = fit(frame, "kind", 0.01, **options)
    assert 1 / result.classes[0].service_rate.value == pytest.approx(20, rel=0.05)


@pytest.mark.parametrize("part", [2**19, 300], ids=["whole", "in parts"])
def test_rows_of_one_customer_add_up(monkeypatch, part):
    monkeypatch.setattr(merging, "_PART", part)
    rows, options = rows_of(log := customers(2))
    halves = [
        row | {"took": row["took"] and str(int(row["took"]) * share)}
        for row in rows
        for share in (0.75, 0.25)
    ]
    result = fit(pl.DataFrame(halves), "kind", 1e-3, id_column="ticket", **options)
    assert "merged into 600 customers, with each one's service added up" in str(result)
    assert figures(result)["help"] == pytest.approx(expected(log)["help"])
