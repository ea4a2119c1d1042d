"""``fit --profile``, on a working day that Ciw simulates."""

import json
import shlex

import numpy as np
import polars as pl
import pytest

from bayesqueue_gym import fit, load_scenario
from examples import clinic_log
from tests.support import cli

pytestmark = pytest.mark.slow
OPTIONS = {"arrival": "arrived", "service": "took", "unit": "minutes"}
OPTIONS |= {"outcome": "outcome", "served": "seen", "abandoned": "left"}
ENDS, SHARES, DESKS = np.transpose(clinic_log.SHIFTS)
SHIFT_OF_HOUR = np.searchsorted(ENDS, np.arange(24), side="right")


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "clinic.csv"
    clinic_log.write(path, list(clinic_log.simulate(42 * 24 * 60, 1, clinic_log.SHIFTS)))
    return path


def test_it_finds_the_arrivals_the_desks_and_the_waits(log):
    result = fit(log, "kind", 0.01, profile="day", wait="waited", **OPTIONS)
    schedule, is_open = result.scenario.network.schedule, SHARES[SHIFT_OF_HOUR] > 0
    rates = 0.6 * SHARES[SHIFT_OF_HOUR]
    assert np.all(abs(schedule.arrival_rates.sum(axis=1) - rates) <= 4 * np.sqrt(rates / 42 / 60))
    assert abs(schedule.servers[:, 0] - DESKS[SHIFT_OF_HOUR])[is_open].mean() < 0.4
    rows = pl.read_csv(log)
    assert result.waits[0] == pytest.approx(rows["waited"].mean())
    assert result.waits[1] == pytest.approx(result.waits[0], rel=0.1)
    lost = np.average(
        [p.abandoning for p in result.predictions], 0, [c.rows for c in result.classes]
    )
    assert lost == pytest.approx((rows["outcome"] == "left").mean(), rel=0.15)
    assert "calibrated to the log's waits" in str(result)
    assert "Mean wait through the day" in [panel.get_title("left") for panel in result.plot().axes]


def test_a_steady_fit_names_a_better_command_and_that_names_the_next(log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steady = fit(log, "kind", 0.01, wait="waited", servers=3, **OPTIONS)
    assert "--between 08:00-19:00" in str(steady)
    assert steady.better_command in str(steady)
    done = cli(*shlex.split(steady.better_command)[1:])
    assert len(load_scenario("clinic-week.toml").network.schedule) == 168
    compared = cli(*shlex.split(done.stderr.partition("Next: ")[2])[1:], "--json")
    rows = {row["policy"]: row for row in json.loads(compared.stdout)["policies"]}
    assert rows["first-come"]["mean_wait"] == pytest.approx(steady.waits[0], rel=0.15)
    assert 0 < rows["greedy"]["lost_share"] < rows["first-come"]["lost_share"]


def test_given_servers_stay_and_staffing_without_waits_is_called_a_guess(log):
    options = {"arrival": "arrived", "service": "took", "unit": "minutes", "profile": "day"}
    assert fit(log, "kind", 0.01, servers=6, **options).scenario.servers == 6
    assert "it is a guess" in str(fit(log, "kind", 0.01, **options))


def test_a_counter_that_starts_over_is_not_taken_for_an_id(log):
    rows = pl.read_csv(log).with_columns(call_id=pl.int_range(pl.len()) % 5000)
    options = {"arrival_rate": 0.1, "service": "took", "unit": "minutes", "servers": 3}
    assert "--id" not in str(fit(rows, "kind", 0.01, **options))
    twice = rows.with_columns(call_id=pl.int_range(pl.len())).select(
        pl.all().repeat_by(2).explode()
    )
    assert "--id 'call_id'" in str(fit(twice, "kind", 0.01, **options))
