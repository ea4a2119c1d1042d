"""``fit`` recovers the parameters of logs that Ciw generates, and says where they do not fit."""

import csv
import json
import re
import tomllib

import numpy as np
import polars as pl
import pytest
from scipy import stats

from bayesqueue_gym import fit, load_scenario
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.fitting.rates import count_rate, service_rate
from examples import clinic_log
from tests.support import cli, within

CLINIC = {
    **{"arrival": "arrived", "service": "took", "wait": "waited", "reward": "fee"},
    **{
        "outcome": "outcome",
        "served": "seen",
        "abandoned": "left",
        "servers": 3,
        "unit": "minutes",
    },
}
PLAIN = {"arrival_rate": 1e-3, "service": "took"}


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "clinic.csv"
    clinic_log.write(path, list(clinic_log.simulate(30_000)))
    return path, fit(path, "kind", 0.01, **CLINIC)


def written(folder, **columns):
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    clinic_log.write(folder / "log.csv", rows)
    return folder / "log.csv"


def test_it_recovers_the_rates_and_the_rewards(clinic):
    _, result = clinic
    for c, fitted in zip(result.classes, result.scenario.classes, strict=True):
        truth = clinic_log.CLASSES[c.name]
        for name, rate in c.rates.items():
            assert within(
                rate.value, (rate.high - rate.low) / 3.92, truth[name.removesuffix("_rate")]
            )
            assert rate.high / rate.low < 2
        reward, count = fitted.reward, fitted.reward.alpha + fitted.reward.beta
        assert (reward.family, reward.high, reward.low) == ("beta", 20, 0)
        assert within(reward.alpha / count, 0.5 / count**0.5, truth["pays"])
    assert result.misfits == []


def test_the_fitted_model_waits_as_ciw_did(clinic):
    _, result = clinic
    rows = [c.rows for c in result.classes]
    seen = np.average([c.abandoned_share for c in result.classes], weights=rows)
    assert np.average([p.abandoning for p in result.predictions], weights=rows) == pytest.approx(
        seen, rel=0.08
    )


def test_the_intervals_cover_as_they_claim():
    random = np.random.default_rng(0)
    assert count_rate(10, 1)[1:] == pytest.approx((4.795, 18.39), abs=0.005)  # Garwood's table.
    rates = [service_rate(random.lognormal(-0.5, 1, 400), 1) for _ in range(2000)]
    assert 0.925 < np.mean([rate.low < 1 < rate.high for rate in rates]) < 0.97


@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("known", stats.randint(7, 8)),
        ("poisson", stats.poisson(3)),
        ("exponential", stats.expon(scale=40)),
        ("lognormal", stats.lognorm(0.7, scale=90)),
        ("beta", stats.bernoulli(0.3)),
    ],
)
def test_it_picks_the_family_that_made_the_rewards(tmp_path, family, law):
    paid = law.rvs(3000, random_state=0)
    log = written(tmp_path, kind=["a"] * 3000, took=[1] * 3000, paid=paid)
    reward = fit(log, "kind", 0.01, reward="paid", **PLAIN).scenario.classes[0].reward
    assert reward.family == family
    assert within(reward.mean_at(*reward.prior_belief), law.std() / 3000**0.5, law.mean())


def test_rare_amounts_keep_their_mean(tmp_path):
    random = np.random.default_rng(0)
    paid = (random.random(2000) < 0.2) * random.lognormal(4, 1, 2000).round(2)
    log = written(tmp_path, kind=["a"] * 2000, took=[1] * 2000, paid=paid)
    result = fit(log, "kind", 0.01, reward="paid", **PLAIN)
    reward = result.scenario.classes[0].reward
    assert reward.mean_at(*reward.prior_belief) == pytest.approx(paid.mean(), rel=1e-4)
    assert "of the rewards are 0" in result.to_toml()


def test_the_prior_knows_the_share_that_is_asked_for(tmp_path):
    paid = ["yes"] * 80 + ["no"] * 20 + ["Y"] * 20 + ["NO"] * 80
    log = written(tmp_path, kind=["a"] * 100 + ["b"] * 100, took=[1] * 200, paid=paid)
    for share, expected in ((0, (1, 1)), (0.1, (9, 3)), (1, (81, 21))):
        result = fit(log, "kind", 0.01, reward="paid", prior_share=share, **PLAIN)
        assert result.scenario.classes[0].reward.prior_belief == pytest.approx(expected)


def test_it_names_busy_hours_and_lognormal_services(tmp_path):
    random = np.random.default_rng(0)
    hours = np.where(
        random.random(6000) < 0.5, random.uniform(9, 11, 6000), random.uniform(8, 16, 6000)
    )
    days = random.choice([0, 1, 2, 3, 4, 7, 8, 9, 10, 11], 6000)
    moments = np.datetime64("2025-03-03") + ((24 * days + hours) * 3600).astype("timedelta64[s]")
    log = written(tmp_path, kind=["a"] * 6000, arrived=moments, took=random.lognormal(0, 0.5, 6000))
    options = {"arrival": "arrived", "service": "took"}
    misfits = " ".join(fit(log, "kind", 0.01, **options).misfits)
    assert "vary by hour" in misfits
    assert "a lognormal fits 1" in misfits
    calm = fit(log, "kind", 0.01, between="12:00-16:00", **options)
    assert "vary" not in " ".join(calm.misfits)
    assert calm.classes[0].arrival_rate.value == pytest.approx(
        np.sum(hours >= 12) / (40 * 3600), 1e-3
    )
    assert calm.watch.closed_days == 2


@pytest.mark.slow
def test_it_matches_the_variability_and_says_when_that_matters():
    took = np.random.default_rng(0).gamma(1 / 3, 3, 20_000)  # Its mean is 1, and its scv 3.
    frame = pl.DataFrame({"kind": "a", "took": took})
    options = {"arrival_rate": 0.5, "service": "took"}
    (misfit,) = fit(frame, "kind", 0.01, **options).misfits
    plain, matched = map(
        float, re.search(r"matters here.* from (.*) to (.*), give", misfit).groups()
    )
    # By Pollaczek and Khinchine, the mean wait is (1 + scv)/2 at this load.
    assert (plain, matched) == pytest.approx((1, 2), rel=0.12)
    result = fit(frame, "kind", 0.01, variability=True, **options)
    assert result.scenario.classes[0].service_shape.scv == pytest.approx(3, rel=0.1)
    assert load_scenario(tomllib.loads(result.to_toml())) == result.scenario
    # With a server nearly always free, the waits are too short to differ by much.
    mild = pl.DataFrame(
        {"kind": "a", "took": np.random.default_rng(0).gamma(1.1, 1, 200_000) + 0.1}
    )
    assert "--variability" not in " ".join(
        fit(mild, "kind", 0.01, arrival_rate=0.1, service="took", servers=9).misfits
    )


def test_every_row_that_is_left_out_is_listed_with_its_cause(tmp_path):
    rows = ["a,3,5,ok", "a,0,7,ok", "a,4,,gone", "a,0,,gone", "a,1,1,test", ",1,1,ok", "a,1,0,ok"]
    rows += ["a,1,-2,ok", "a,1,2,ok,5", "", "a,?,6,ok", "Total,9,9,ok"]
    (tmp_path / "log.csv").write_text("\n".join(["kind,waited,took,how", *rows]))
    options = {"wait": "waited", "outcome": "how", "served": "ok", "abandoned": "gone", **PLAIN}
    with pytest.warns(UserWarning, match="such as '\\?' in row 12"):
        result = fit(tmp_path / "log.csv", "kind", 0.01, **options)
    with (result.save(tmp_path / "s.toml") / "left-out.csv").open() as file:
        causes = {int(row["row"]): row["cause"] for row in csv.DictReader(file)}
    assert causes == {
        5: "left without waiting",
        6: "the outcome 'test'",
        7: "no class",
        8: "service of no length",
        9: "negative service",
        10: "more fields than the header has",
        12: "unreadable wait",
        13: "the class 'Total' has fewer than two measured services",
    }
    (only,) = result.classes
    # The unreadable wait counts as the mean of the other served customers', which is 1.25.
    assert (only.rows, only.service_rate.value) == (6, 1 / 6)
    assert only.abandonment_rate.value == 1 / 10.25


def test_names_stay_plain_text(tmp_path):
    names = ['"]]\n[x', "$5 <b>|*", "=1+1", "_first\\", "электро 👩‍🎨"]
    result = fit(written(tmp_path, kind=names * 2, took=[1, 2] * 5), "kind", 0.01, **PLAIN)
    report = result.save(tmp_path / "s.toml")
    assert load_scenario(tmp_path / "s.toml") == result.scenario
    assert set(result.scenario.class_names) == {name.replace("\n", " ") for name in names}
    assert r"\$5 \<b\>\|\*" in (report / "report.md").read_text("utf-8")
    assert "<b>" not in result._repr_html_()


def test_the_command_writes_a_scenario_that_runs_and_keeps_an_edited_one(clinic, tmp_path):
    log, result = clinic
    flags = [part for key, value in CLINIC.items() for part in (f"--{key}", value)]
    out = tmp_path / "clinic.toml"
    command = ["fit", log, "--class", "kind", "--discount-rate", 0.01, *flags, "--out", out]
    assert cli(*command).stdout == f"{result}\n"
    assert load_scenario(out) == result.scenario
    compared = cli("compare", "-s", out, "-p", "greedy", "--episodes", 20, "--no-optimum", "--json")
    assert json.loads(compared.stdout)["policies"][0]["value"] > 0
    edited = out.read_text("utf-8").replace("servers = 3", "servers = 4")
    out.write_text(edited, "utf-8")
    assert "--overwrite" in cli(*command).stderr
    assert "the log itself" in cli(*command[:-1], log, "--overwrite").stderr
    assert out.read_text("utf-8") == edited


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrival_rate": 1}, "not both"),
        ({"service": None, "start": "arrived"}, "--service, or else"),
        ({"profile": "month"}, "'day' or 'week'"),
        ({"service": "taken"}, "has no column 'taken'.*took"),
        ({"service": "outcome"}, "cannot be read"),
        ({"abandoned": "lfet"}, "no row has the outcome 'lfet'. The log has: left, seen"),
        ({"between": "9-17"}, "as 09:00-17:30"),
        ({"family": "lognormal"}, "above 0"),
        ({"prior_share": 2}, "from 0 to 1"),
    ],
)
def test_a_mistake_is_named(clinic, change, message):
    with pytest.raises(InputError, match=message):
        fit(clinic[0], "kind", 0.01, **CLINIC | change)
