"""Archives, frames and foreign formats: ``fit`` finds the log inside, or says why it cannot."""

import gzip
import pickle
import random
import shutil
import tracemalloc
import zipfile

import pandas as pd
import pytest

from bayesqueue_gym import fit
from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.fitting import archives, prediction
from bayesqueue_gym.support import limits
from tests.test_log_forms import as_text, as_workbook, as_zip, customers, rows_of, said_by


@pytest.fixture(autouse=True)
def no_simulation(monkeypatch):
    monkeypatch.setattr(prediction, "predict_waits", lambda _: prediction.Predicted())


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('<?xml version="1.0"?>\n<log><trace/></log>', "XES"),
        ('{"kind": "a", "took": 1}\n{"kind": "a", "took": 2}', "JSON"),
        ("; A comment, too\n kind  took\n    a     1\n    a     2", "spaces"),
        ("kind    took    nodes\na       1       n[1,2]\na       2       n[3,4]", "spaces"),
        ('<table border="1">\n<tr><th>kind</th></tr>', "HTML"),
        ("7z\xbc\xaf\x27\x1c", "7z"),
        (pickle.dumps({"kind": ["a"], "took": [1.0]}).decode("latin-1"), "binary"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, name):
    (tmp_path / "log").write_bytes(content.encode("latin-1"))
    assert name in said_by(tmp_path / "log", arrival_rate=1, service="took")[1]


def test_what_cannot_be_opened_says_what_to_do(tmp_path):
    rows, options = rows_of(customers(0, 30))
    as_zip(tmp_path / "two.zip", march=as_text(rows), april=as_text(rows))
    as_workbook(tmp_path / "book.xlsx", rows)
    (tmp_path / "bare.csv").write_bytes(as_text(rows, header=False))
    (tmp_path / "cut.gz").write_bytes(gzip.compress(as_text(rows))[:-40])
    for name, more, message in (
        ("two.zip", {}, "an archive of one CSV"),
        ("book.xlsx", {}, "Name one with --sheet"),
        ("book.xlsx", {"sheet": "Call"}, "Did you mean 'Calls'"),
        ("bare.csv", {}, "no header row, name its columns with --columns"),
        ("bare.csv", {"sheet": "Calls", "columns": list(rows[0])}, "no workbook"),
        ("cut.gz", {}, "cannot read this file"),
    ):
        assert message in said_by(tmp_path / name, **options, **more)[1]


def test_an_archive_past_the_limit_is_refused_in_little_memory(tmp_path):
    """Each holds 16 GiB, of lines or of one line. gzip's members may be joined."""
    for name, piece in (("lines.gz", b"a,1\n"), ("line.gz", b"0000")):
        (tmp_path / name).write_bytes(gzip.compress(piece * 2**22) * 1024)
    as_zip(tmp_path / "lines.zip", calls=b"kind,took\n" + b"a,1\n" * 30_000_000)
    tracemalloc.start()
    try:
        for path in tmp_path.iterdir():
            with pytest.raises(TooLargeError, match="past the limit"):
                fit(path, "kind", 1e-3, arrival_rate=1, service="took")
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


def test_the_other_files_of_an_archive_are_named(tmp_path):
    rows, options = rows_of(customers(0, 30))
    with zipfile.ZipFile(tmp_path / "months.zip", "w") as archive:
        for name in ("march.csv", "april.txt", "README.md"):
            archive.writestr(name, as_text(rows))
    with pytest.warns(UserWarning, match=r"only march.csv is read, and not \['april.txt'\]"):
        fit(tmp_path / "months.zip", "kind", 1e-3, **options)


@pytest.mark.parametrize("way", ["zip", "tar"])
def test_a_log_is_not_judged_by_the_size_of_its_neighbour_in_an_archive(tmp_path, monkeypatch, way):
    monkeypatch.setattr(archives, "BLOCK", 1_000)
    monkeypatch.setattr(archives, "_ENOUGH_TO_PROJECT", 10_000)
    monkeypatch.setattr(limits, "LOG_ROWS", 1_000)
    rows, options = rows_of(customers(0))
    (tmp_path / "files").mkdir()
    (tmp_path / "files" / "calls.csv").write_bytes(as_text(rows))
    for name in ("a.wav", "z.wav"):
        (tmp_path / "files" / name).write_bytes(random.Random(0).randbytes(10**6))
    path = shutil.make_archive(tmp_path / "all", way, tmp_path / "files")
    assert said_by(path, **options)[0].rows == len(rows)


def test_a_note_beside_a_log_of_any_name_is_passed_over(tmp_path):
    rows, options = rows_of(customers(0, 30))
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("README.md", "These are our calls.")
        archive.writestr("calls.txt", as_text(rows))
    assert said_by(tmp_path / "data.zip", **options)[0].rows == len(rows)


def test_an_index_may_repeat_a_name():
    rows, options = rows_of(customers(0, 30))
    frame = pd.DataFrame(rows).set_index(["kind", "kind"])
    assert said_by(frame, **options)[0].rows == len(rows)
