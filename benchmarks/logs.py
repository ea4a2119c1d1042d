"""``fit`` on ten million rows, against polars reading the same file and doing nothing else."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
import psutil

from benchmarks.timing import Race

ROWS, PART = 10_000_000, 1_000_000
FLAGS = (
    "--class kind --arrival arrived --service took --wait waited --outcome outcome --served seen "
    "--abandoned left --reward fee --servers 20 --discount-rate 0.001"
)
FORMS = {"plain": False, "UTF-16, decimal commas and H:MM:SS": True}


def write_log(path: Path, awkward: bool) -> None:
    random = np.random.default_rng(0)
    with path.open("w", encoding="utf-16" if awkward else "utf-8") as file:
        for first in range(0, ROWS, PART):
            took = pl.Series(1 + random.exponential(180, PART).astype(np.int64))
            moments = pl.Series(1.6e12 + 1e4 * (first + random.uniform(0, PART, PART)))
            frame = pl.DataFrame(
                {
                    "kind": random.choice(["sales", "support", "billing", "Café"], PART),
                    "arrived": moments.cast(pl.Int64).cast(pl.Datetime("ms")),
                    "took": (took * 10**9).cast(pl.Time) if awkward else took,
                    "waited": random.exponential(30, PART).round(1),
                    "outcome": random.choice(["seen", "left"], PART, p=[0.9, 0.1]),
                    "fee": random.lognormal(3, 1, PART).round(2),
                }
            )
            text = frame.write_csv(
                include_header=not first,
                separator=";" if awkward else ",",
                datetime_format="%d/%m/%Y %H:%M:%S" if awkward else "%Y-%m-%d %H:%M:%S",
                time_format="%H:%M:%S",
            )
            file.write(text.replace(".", ",") if awkward else text)


def timed(*arguments: str) -> tuple[float, float]:
    """The seconds and the peak gigabytes of a fresh Python."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"{arguments} failed.")
    return time.perf_counter() - start, peak / 1e9


def races() -> list[Race]:
    results, theirs = [], None
    with tempfile.TemporaryDirectory() as folder:
        log, out = Path(folder, "log.csv"), f"{folder}/fitted.toml"
        for label, awkward in FORMS.items():
            write_log(log, awkward)
            reading = f"import polars; polars.read_csv({str(log)!r}, try_parse_dates=True)"
            theirs = theirs or timed("-c", reading)
            ours = timed("-m", "bayesqueue_gym", "fit", str(log), *FLAGS.split(), "--out", out)
            cells = ("{:.3g} s, {:.2g} GB".format(*usage) for usage in (ours, theirs))
            work, peer = f"fit of 10M rows, {label}", "polars, reading the plain file"
            results.append(Race(work, peer, *cells, theirs[0] / ours[0], None))
    return results
