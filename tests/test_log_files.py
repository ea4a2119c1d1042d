"""A log as people save it gives the clean file's result, or a message that names the flag."""

import datetime
import re

import pytest

from bayesqueue_gym import fit
from bayesqueue_gym.errors import InputError, TooLargeError
from bayesqueue_gym.fitting import text_table
from bayesqueue_gym.support import limits

FIRST = datetime.datetime(2024, 3, 12, 22, 0)
ROWS = [
    (
        ("Café", "Sales desk")[j % 3 > 0],
        FIRST + datetime.timedelta(minutes=59 * j),
        189 + 30 * j,
        900.5 + 41 * j,
    )
    for j in range(40)
]


def text(rows=ROWS, sep=",", moment="{:%Y-%m-%d %H:%M:%S}".format, took=str, paid=str):
    lines = [
        sep.join([name, moment(at), took(seconds), paid(fee)]) for name, at, seconds, fee in rows
    ]
    return "\n".join([sep.join(["kind", "arrived", "talk time", "paid"]), *lines]) + "\n"


def fitted(folder, content, **options):
    path = folder / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    given = {"arrival": "arrived", "service": "talk time", "reward": "paid", "servers": 2}
    return fit(path, "kind", 1e-4, **given | options).scenario


def serial(at):
    return str((at - datetime.datetime(1899, 12, 30)).total_seconds() / 86400)


def german(fee):
    return f"{fee:,.1f}".translate(str.maketrans(",.", ".,"))


FORMS = {
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16 with tabs": text(sep="\t").encode("utf-16"),
    "Windows line ends": text().replace("\n", "\r\n"),
    "old Mac line ends": text().replace("\n", "\r"),
    "title": "Calls, by kind\n\nsep=,\n" + text(),
    "empty rows": text().replace("\n", "\n\n  \n,,,\n"),
    "case and spaces": text(sep=" , ")
    .replace("talk time", "TALK_TIME")
    .replace("Café", "CAFÉ ", 1),
    "separate accents": text().replace("é", "e\u0301"),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', text()),
    "quotes after spaces": text(sep=", ", paid='"{:,}"'.format),
    "a line break in a field": text().replace("Sales desk", '"Sales\ndesk"', 3),
    "decimal commas": text(sep=";", paid=german),
    "currency": text(sep="|", paid="${:,}".format),
    "unsorted": text(ROWS[1::2] + ROWS[::2][::-1]),
    "two files joined": text(ROWS[:20]) + text(ROWS[20:]),
    "H:MM:SS": text(took=lambda s: str(datetime.timedelta(seconds=s))),
    "units": text(took=lambda s: f"{s // 60} min {s % 60} s"),
    "day first": text(moment="{:%d.%m.%Y %H:%M}".format),
    "month first": text(moment="{:%m/%d/%y %I:%M:%S %p}".format),
    "month's name": text(moment="{:%a %d %b %Y %H:%M}".format),
    "zone": text(moment="{:%Y-%m-%dT%H:%M:%S.000+02:00}".format),
    "compact": text(moment="{:%Y%m%d%H%M%S}".format),
}


@pytest.mark.parametrize("chunk", [2**24, 100], ids=["whole", "in chunks"])
@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_result(tmp_path, monkeypatch, form, chunk):
    clean = fitted(tmp_path, text())
    monkeypatch.setattr(text_table, "_CHUNK", chunk)
    assert fitted(tmp_path, FORMS[form]) == clean


def test_the_clean_result_is_right(tmp_path):
    sales = fitted(tmp_path, text()).classes[0]
    seconds = [row[2] for row in ROWS if row[0] == sales.name]
    assert sales.arrival_rate == pytest.approx(26 / (39 * 59 * 60), rel=1e-5)
    assert sales.service_rate == pytest.approx(26 / sum(seconds), rel=1e-5)


ONE_DAY, WHOLE = ROWS[:3], [(*row[:3], round(row[3])) for row in ROWS]
DOUBTS = {
    "'arrived'.*--dates dmy or --dates mdy": (
        ONE_DAY,
        {"moment": "{:%d/%m/%Y %H:%M}".format},
        {"dates": "dmy"},
    ),
    "'arrived'.*--dates serial": (ROWS, {"moment": serial}, {"dates": "serial"}),
    "'talk time'.*--clock mm:ss": (
        ROWS,
        {"took": lambda s: f"{s // 60}:{s % 60:02}"},
        {"clock": "mm:ss"},
    ),
    "'paid'.*--decimal point": (WHOLE, {"sep": ";", "paid": "{:,}".format}, {"decimal": "point"}),
}


@pytest.mark.parametrize("message", DOUBTS)
def test_a_doubt_names_its_column_and_the_flag_that_settles_it(tmp_path, message):
    rows, form, flag = DOUBTS[message]
    with pytest.raises(InputError, match=message):
        fitted(tmp_path, text(rows, **form))
    assert fitted(tmp_path, text(rows, **form), **flag) == fitted(tmp_path, text(rows))


def test_a_code_page_is_read_or_asked_for(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert fitted(tmp_path, text().encode("cp1252")) == fitted(tmp_path, text())
    russian = text().replace("Café", "Кафе")
    with pytest.raises(InputError, match="--encoding"):
        fitted(tmp_path, russian.encode("cp1251"))
    assert fitted(tmp_path, russian.encode("cp1251"), encoding="cp1251") == fitted(
        tmp_path, russian
    )


@pytest.mark.parametrize("dated", ["", "date+"])
def test_a_service_may_cross_midnight(tmp_path, dated):
    content = (
        "kind,date,came,began,ended\n"
        "a,990227,23:50:00,23:58:00,0:02:00\n"
        "a,990227,23:59:50,0:00:10,0:02:10\n"
        "a,990228,14:00:00,14:00:00,0:00:00\n"
        "a,990228,15:00:00,15:00:09,15:00:07\n"
    )
    (tmp_path / "log.csv").write_text(content)
    options = {"start": f"{dated}began", "end": f"{dated}ended"}
    result = fit(tmp_path / "log.csv", "kind", 1e-4, arrival="date+came", **options)
    assert result.classes[0].service_rate.value == 1 / 180
    assert result.classes[0].mean_wait == (480 + 20 + 0 + 9) / 4  # A bad end spoils no wait.
    with pytest.raises(InputError, match=r"date\+came"):
        fit(tmp_path / "log.csv", "kind", 1e-4, arrival="came", **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"PK\x03\x04", "cannot read this file"),
        (text([]), "no rows"),
        (text().replace("Sales desk", '"Sales" desk', 1), "row 3 has a quote"),
        (text(paid=lambda fee: f"{'$€'[fee > 1500]}{fee}"), "one currency"),
        (text(paid=lambda fee: str(-fee)), "row 2 has '-900.5'"),
        (text().replace("paid", "paid,Paid", 1).replace("paid", "PAID"), "two columns"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        fitted(tmp_path, content)


def test_a_log_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LOG_ROWS", 20)
    monkeypatch.setattr(text_table.TextTable, "chunks", None)
    with pytest.raises(TooLargeError, match="limit of 20 rows"):
        fitted(tmp_path, text())
