import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
import yaml

import gridahead
from gridahead.cli import run
from gridahead.verbs.demo import _period, _trainings
from gridcore.errors import DataError, SettingsError
from tests.helpers import grid, load, measured, plant, renewable, storage, weather, write_case

DEVICES = {"grid": grid(0.3, sell_price=0.05), "house": load("load"), "roof": renewable("pv"), "battery": storage()}
ELM = {"name": "elm", "hidden": 3, "samples": 100}


def test_the_bundled_site_is_the_metered_one():
    site = pd.read_parquet(measured("data/aargau_sites.parquet")).loc["2018-12-31 23:00":]
    bundled = gridahead.load_case("aargau").tables[0].frame
    assert (bundled.index == site.index).all()
    np.testing.assert_allclose(bundled[["load", "pv"]], site[["load_b_kw", "pv_b_kw"]], atol=1e-3)


@pytest.mark.slow
def test_the_metered_demo_is_fitted_before_october_and_billed_as_its_tariff_says():
    result = gridahead.demo(case="aargau", days=1, model=ELM, controller={"name": "rule"})
    assert result.week.days == [dt.date(2019, 10, 1)]
    october = pd.Timestamp("2019-10-01", tz="Europe/Zurich")
    assert {name: model.forecaster.fitted[1] for name, model in result.trained.items()} == {
        "load": october,
        "pv": october,
    }
    readings = result.week.case.tables[0].frame.loc["2019-10-01"]
    net, hour = readings["load"] - readings["pv"], readings.index.hour
    prices = np.where(net < 0, 0.07, np.where((hour >= 7) & (hour < 20), 0.28, 0.18))
    assert result.week.rows.loc["idle", "cost"] == pytest.approx((net * prices).sum() / 4 + 12 * net.max())
    assert "AEW Energie AG" in result.details
    assert "made up" in result.details


@pytest.mark.slow
def test_train_splits_the_metered_case_in_its_own_year():
    assert gridahead.train(case="aargau", model=ELM).forecaster.fitted[1].date() == dt.date(2019, 10, 1)


@pytest.mark.slow
def test_ones_own_case_is_trained_where_the_readings_suffice(tmp_path, capsys):
    table = weather(32, "4h").rename(columns={"load": "../Last (kW)"})
    table.loc[:"2025-01-20", "pv"] = np.nan
    case = write_case(tmp_path, DEVICES | {"house": load("../Last (kW)")}, table, step="4h")
    out = tmp_path / "out"
    assert run(["demo", f"case={case}", "days=2", "model=elm", "model.samples=100", f"out={out}"]) == 0
    assert 'No forecaster was trained for "pv": that takes 28 days' in capsys.readouterr().out
    assert [path.parent.name for path in tmp_path.rglob("model.ckpt")] == ["last_kw"]
    summary = json.loads((out / "summary.json").read_text())
    assert {"mpc", "rule", "optimum", "idle"} <= {row["run"] for row in summary["rows"]}
    assert "in_sample" not in summary["flags"]
    assert yaml.safe_load((out / "config.yaml").read_text())["day"] == "2025-01-31"
    assert pd.read_csv(out / "schedule.csv")["time"][0].startswith("2025-02-02")


def test_a_few_days_are_backtested_without_training():
    result = gridahead.demo(case=plant(DEVICES, weather(3, "6h"), step="6h"))
    assert (result.trained, result.week.main, result.week.days) == ({}, "mpc", [dt.date(2025, 1, 3)])


@pytest.mark.parametrize("peak_price", [0, 10])
def test_a_demand_charge_that_a_few_days_pay_in_full_is_pointed_out(peak_price):
    case = plant({"grid": grid(peak_price=peak_price), "house": load("load")}, weather(3, "6h"), step="6h")
    assert ("a whole month's demand charge" in gridahead.demo(case=case).details) == bool(peak_price)


def test_a_next_day_without_a_schedule_does_not_lose_the_backtest():
    case = plant({"grid": grid(max_import=1), "house": load("load")}, weather(3, "6h"), step="6h")
    result = gridahead.demo(case=case)
    assert result.tomorrow is None
    assert "2025-01-04 has no schedule" in result.details
    assert "2025-01-04 has no schedule" in result.files()["report.html"]


@pytest.mark.parametrize(
    ("rows", "day", "days", "expected"),
    [
        (slice(None), None, None, ("2025-02-03", 7)),
        (slice(-5), None, None, ("2025-02-02", 7)),
        (slice(1, 24 * 8), None, None, ("2025-01-06", 3)),
        (slice(None), None, 30, ("2025-01-11", 30)),
        (slice(None), "2025-02-07", None, ("2025-02-07", 3)),
    ],
)
def test_the_period_is_the_last_whole_days(rows, day, days, expected):
    first_day, count = _period(plant(DEVICES, weather(40).iloc[rows]), day, days)
    assert (first_day.isoformat(), count) == expected


def test_many_columns_share_a_forecaster_and_like_names_get_their_own_folders():
    def trainings(names):
        table = pd.DataFrame(dict.fromkeys(names, weather(40)["load"]))
        devices = {"grid": grid(), **{f"load{number}": load(name) for number, name in enumerate(names)}}
        return {
            name: keys["targets"] for name, keys in _trainings(plant(devices, table), dt.date(2025, 2, 3), []).items()
        }

    assert trainings(["a b", "A/b"]) == {"a_b": ["a b"], "a_b_": ["A/b"]}
    assert trainings(list("abcde")) == {"model": list("abcde")}


@pytest.mark.parametrize(
    ("table", "keys", "error", "message"),
    [
        (weather(1), {}, DataError, "1 whole day in common.*export more days"),
        (weather(40), {"days": 40}, DataError, "lower days"),
        (weather(40), {"days": 0}, SettingsError, "days: must be"),
        (weather(40), {"day": "2026-01-01"}, DataError, "has no reading at"),
        (weather(40), {"controller": {"windw": "2h"}}, SettingsError, "unknown key"),
        (weather(40).drop(weather(40).loc["2025-02-05"].index), {}, DataError, "gaps=skip"),
    ],
)
def test_what_cannot_be_backtested_is_refused_before_any_training(table, keys, error, message, monkeypatch):
    monkeypatch.setattr("gridahead.verbs.demo._train_all", lambda *_: pytest.fail("it trained"))
    with pytest.raises(error, match=message):
        gridahead.demo(case=plant(DEVICES, table), **keys)
