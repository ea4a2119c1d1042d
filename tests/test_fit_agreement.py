"""``fit`` holds itself against the log, and tries its advice. Each log's truth is built here."""

import heapq
import json
import math
import warnings

import numpy as np
import polars as pl
import pytest

from bayesqueue_gym import fit
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.fitting import advice, agreement, prediction

HOUR, DAY = 3_600, 86_400
OPTIONS = {"arrival": "came", "service": "took", "wait": "waited"}


@pytest.fixture(autouse=True)
def short_simulations(monkeypatch):
    monkeypatch.setattr(prediction, "_WORK", 1e7)
    monkeypatch.setattr(prediction, "_WORK_WITH_SLOTS", 3e7)


def desk(luck, arrivals, servers=4, service=300):
    """The log of customers who are served in the order of these arrivals."""
    free = [0.0] * servers
    arrivals = np.sort(arrivals).round()
    services = np.ceil(luck.exponential(service, len(arrivals)))
    waits = []
    for came, took in zip(arrivals, services, strict=True):
        waits.append(max(heapq.heappop(free) - came, 0.0))
        heapq.heappush(free, came + waits[-1] + took)
    came = np.datetime64("2024-03-04", "ms") + (1_000 * arrivals).astype(np.int64)
    return pl.DataFrame({"kind": "a", "came": came, "waited": waits, "took": services})


def daily(luck, opens=0, closes=24, days=12, hourly=25):
    count = luck.poisson(hourly * (closes - opens) * days)
    return DAY * luck.integers(days, size=count) + HOUR * luck.uniform(opens, closes, count)


def fitted(log, **options):
    with warnings.catch_warnings(action="ignore"):
        return fit(log, "kind", 1e-3, **OPTIONS | options)


@pytest.mark.parametrize("seed", range(5))
def test_a_log_that_the_model_describes_agrees_and_gets_no_advice(seed):
    luck = np.random.default_rng(seed)
    for result in (
        fitted(desk(luck, daily(luck, days=40)), servers=4),
        fitted(desk(luck, daily(luck, 8, 18)), profile="day"),
    ):
        assert (result.disagreements, result.advice) == ({}, ())
        assert str(result).startswith("Fitted from")


def test_a_short_log_is_allowed_its_own_luck_but_not_another_number_of_servers():
    """Each log is a true M/M/4 queue. Half of such logs miss its mean wait by over a quarter."""
    found = {4: 0, 6: 0}
    for seed in range(10):
        luck = np.random.default_rng(seed)
        log = desk(luck, np.cumsum(luck.exponential(100, 500)))
        for servers in found:
            found[servers] += agreement.WAITS in fitted(log, servers=servers).disagreements
    assert found[4] <= 1
    assert found[6] >= 9


def in_sittings(luck):
    starts = DAY * np.arange(6) + HOUR * luck.integers(24, size=6)
    return desk(luck, (starts[:, None] + luck.uniform(0, HOUR, (6, 30))).ravel()), {"servers": 4}


def overlapping(luck):
    log = desk(luck, daily(luck))
    return log.with_columns(took=pl.col("took") + 2 * pl.col("waited") + 100), {"servers": 4}


def with_a_burst(luck):
    burst = 5 * DAY + HOUR * luck.uniform(10, 11, 150)
    return desk(luck, [*daily(luck, 8, 18), *burst], servers=9), {"profile": "day"}


def with_a_busy_day(luck):
    busy = 11 * DAY + HOUR * luck.uniform(9, 17, 220)
    return desk(luck, [*daily(luck, 9, 17, 21, 9), *busy]), {"profile": "week"}


def staffed_at_night(luck):
    return desk(luck, daily(luck, 8, 18)), {"profile": "day", "servers": 4}


def outlasting_the_hours(luck):
    log = desk(luck, daily(luck, 8, 20, 60, 2), 400, 3 * DAY)
    return log, {"between": "08:00-20:00", "servers": 400}


def waits_in_another_unit(luck):
    log = desk(luck, daily(luck))
    ended = pl.col("came") + pl.duration(seconds=pl.col("waited") + pl.col("took"))
    return log.with_columns(ended=ended, waited=60 * pl.col("waited")), {
        "servers": 4,
        "end": "ended",
    }


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("fault", "check"),
    [
        (in_sittings, agreement.LOAD),
        (overlapping, agreement.AT_ONCE),
        (with_a_burst, agreement.LOAD),
        (with_a_busy_day, agreement.LOAD),
        (staffed_at_night, agreement.ON_DUTY),
        (outlasting_the_hours, agreement.LITTLE),
        (waits_in_another_unit, agreement.LITTLE),
    ],
)
def test_a_disagreement_leads_the_summary_and_is_warned_of(fault, check, seed):
    log, options = fault(np.random.default_rng(seed))
    with pytest.warns(UserWarning) as caught:
        result = fit(log, "kind", 1e-3, **OPTIONS, **options)
    assert result.disagreements[check] in [str(warning.message) for warning in caught]
    assert str(result).startswith(" ".join(result.disagreements.values()))


def test_advice_is_given_only_where_it_helps_and_says_what_it_changes():
    luck = np.random.default_rng(0)
    result = fitted(desk(luck, daily(luck, 8, 18)), servers=4)
    between, profile = result.advice
    followed = fitted(
        desk(luck := np.random.default_rng(0), daily(luck, 8, 18)), servers=4, between="08:00-18:00"
    )
    assert followed.classes[0].arrival_rate.value == pytest.approx(25 / HOUR, rel=0.05)
    assert followed.disagreements == {}
    assert f"to {followed.classes[0].arrival_rate.value:.3g}" in between.text
    assert profile.request.profile == "day"
    assert "--profile day" in result.better_command

    ward, _ = outlasting_the_hours(luck)
    assert "--between" not in str(fitted(ward, servers=400))
    assert fitted(in_sittings(luck)[0], servers=4).advice == ()
    assert "--servers 4" in str(fitted(desk(luck, daily(luck, days=40))))


def test_an_outcome_that_kept_the_servers_busy_is_advised_as_served():
    luck = np.random.default_rng(0)
    log = desk(luck, daily(luck, hourly=40))
    log = log.with_columns(how=luck.choice(["done", "failed"], len(log), p=[0.7, 0.3]))
    first, *_ = fitted(log, outcome="how", served="done", servers=4).advice
    assert first.request.served == ("done", "failed")
    assert "--served 'failed'" in first.text


def test_the_servers_that_were_given_are_kept_in_the_first_profile_advised():
    luck = np.random.default_rng(0)
    log = desk(luck, [*daily(luck, hourly=12), *daily(luck, 8, 18, hourly=28)])
    first, *_ = fitted(log, servers=4).advice
    assert (first.request.profile, first.request.servers) == ("day", 4)


def test_servers_are_not_estimated_for_services_that_outlast_the_cycle():
    log, _ = outlasting_the_hours(np.random.default_rng(0))
    with pytest.raises(InputError, match="too long to estimate each hour's servers"):
        fitted(log, profile="day")
    assert fitted(log, profile="day", servers=400).scenario.servers == 400


def test_repeated_ids_are_named_even_if_no_flag_is_advised(monkeypatch):
    monkeypatch.setattr(advice, "tried_advice", lambda *_: ())
    luck = np.random.default_rng(0)
    log = desk(luck, daily(luck)).with_columns(ticket=pl.int_range(pl.len()) // 2)
    with pytest.warns(UserWarning, match="values of 'ticket' repeat"):
        fit(log, "kind", 1e-3, **OPTIONS, servers=4)


def test_no_more_staff_finish_the_queue_than_were_on_duty():
    luck = np.random.default_rng(0)
    for wait in ("waited", None):
        servers = fitted(
            desk(luck, daily(luck, 8, 18, hourly=35)), profile="day", wait=wait
        ).scenario.servers
        assert servers[18] <= servers[17]


def test_rows_of_other_events_give_a_customer_no_wait():
    luck = np.random.default_rng(0)
    calls = desk(luck, daily(luck)).with_row_index("call_id").with_columns(how=pl.lit("done"))
    rings = calls.with_columns(how=pl.lit("rang"), waited=15_000.0, took=0.0)
    options = {"outcome": "how", "served": "done", "servers": 4}
    result = fitted(pl.concat([rings, calls]), id_column="call_id", **options)
    assert result.classes[0].mean_wait == pytest.approx(calls["waited"].mean())
    assert "No wait was taken from a row with an outcome" in str(result)


def test_without_outcomes_nobody_is_known_to_have_stayed(tmp_path):
    luck = np.random.default_rng(0)
    result = fitted(desk(luck, daily(luck)), servers=4)
    assert math.isnan(result.classes[0].abandoned_share)
    assert "abandoning" not in str(result)
    report = json.loads((result.save(tmp_path / "desk.toml") / "fit.json").read_text())
    assert report["classes"][0]["abandoned_share"] is None
