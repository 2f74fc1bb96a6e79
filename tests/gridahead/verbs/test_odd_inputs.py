"""Bad and odd inputs get the right forecast in every verb. The truth is the formula that made the series."""

import numpy as np
import pandas as pd
import pytest

import gridahead
from forecasting.features.solar import sun_height
from gridcore.base.clock import HOUR
from tests.helpers import write_case

pytestmark = pytest.mark.slow

TIMES = pd.date_range("2025-04-01", periods=64 * 24, freq="1h", tz="UTC", name="time").as_unit("ns")
HOURS = TIMES.hour.to_numpy()
#: The day that is forecast, and the first row of it.
DAY, NOW = "2025-06-02", 62 * 24
EVENING = slice(17, 21)
QUICK = {
    "horizon": "24h",
    "trainer": {"max_epochs": 3, "enable_progress_bar": False},
    "model": {"batches_per_epoch": 25},
}
DEVICES = {
    "house": {"type": "load", "power": "load"},
    "roof": {"type": "renewable", "power": "pv"},
    "heating": {"type": "load", "power": "heat"},
    "grid": {"type": "grid", "buy_price": 0.3, "sell_price": 0.05},
}


def site():
    """A home that takes 3 kW in the evening and 1 kW otherwise, 5 kW of PV, and heating that follows `temp`."""
    random = np.random.default_rng(0)
    temp = random.uniform(-8, 12, 64).repeat(24) + 2 * np.sin((HOURS - 9) / 12 * np.pi)
    columns = {
        "load": np.where((HOURS >= 17) & (HOURS < 21), 3, 1) * random.normal(1, 0.08, len(TIMES)),
        "pv": 5 * sun_height(TIMES.asi8 + HOUR.value // 2, 50, 0).clip(0) * random.uniform(0.6, 1, 64).repeat(24),
        "heat": (16 - temp) / 4 * random.normal(1, 0.05, len(TIMES)),
        "temp": temp,
    }
    return pd.DataFrame(columns, TIMES)


def changed(column, rows, values):
    data = site()
    data.iloc[rows, data.columns.get_loc(column)] = values
    return data


@pytest.fixture(scope="module")
def models():
    data = site()[: 42 * 24]
    return [
        gridahead.train(data[["load", "pv"]], **QUICK),
        gridahead.train(data[["heat", "temp"]], known=["temp"], **QUICK),
    ]


def ahead(models, data, series):
    result = gridahead.forecast(models, data, issued=DAY)
    return result.table.query("series == @series").reset_index(), result.flags


def case_of(folder, data):
    data.to_csv(folder / "series.csv")
    return write_case(folder, DEVICES, [{"path": "series.csv", "known": ["temp"]}])


def test_clean_data_raise_no_flag(models, tmp_path):
    assert gridahead.forecast(models, site(), issued=DAY).flags == ()
    assert not gridahead.dispatch(case_of(tmp_path, site()), day=DAY, checkpoints=models).flags


@pytest.mark.parametrize("size", [15, 60, 6553.5, -40])
@pytest.mark.parametrize("hours_ago", [1, 5, 7 * 24 - 12])
def test_a_spike_does_not_return(models, size, hours_ago):
    rows, _ = ahead(models, changed("load", NOW - hours_ago, size), "load")
    assert rows["q0.5"].to_numpy() == pytest.approx(ahead(models, site(), "load")[0]["q0.5"], abs=0.6)


def test_spikes_in_training_leave_pv_on():
    model = gridahead.train(changed("pv", [5 * 24 + 12, 9 * 24 + 1], [6553.5, 30])[["pv"]][: 42 * 24], **QUICK)
    (target,) = model.forecaster.layout.targets
    assert target.kind == "pv" and target.peak < 5
    assert 2.5 < ahead(model, site(), "pv")[0]["q0.5"][12] < 4.5


@pytest.mark.parametrize(("rows", "value"), [(NOW - 23, 4), (NOW - 10 * 24 + 2, 0.3), (HOURS < 3, 0.05)])
def test_pv_is_0_at_night(models, rows, value):
    forecast, _ = ahead(models, changed("pv", rows, value), "pv")
    assert forecast["q0.9"][:3].max() == 0 and forecast["q0.5"][12] > 2.5


def test_kelvin_gives_the_forecast_of_celsius_in_every_verb(models, tmp_path):
    kelvin = changed("temp", slice(NOW, None), site()["temp"][NOW:] + 273.15)

    def results(data):
        case = case_of(tmp_path, data)
        forecast = gridahead.forecast(models[1], data, issued=DAY)
        scores = gridahead.evaluate(models[1], data, day=DAY, every="24h")
        paths = gridahead.scenarios(models[1], data, issued=DAY, count=5)
        plan = gridahead.dispatch(case, day=DAY, checkpoints=models)
        run = gridahead.backtest(case, day=DAY, days=1, checkpoints=models, controllers=["deterministic"])
        values = [*forecast.table["q0.5"], *scores.rows["pinball"], *paths.table["heat"], *plan.table["grid"]]
        flags = [forecast.flags, scores.flags, [flag for flag, _ in paths.warnings], plan.flags, run.flags]
        return values, ["input_out_of_range" in found for found in flags]

    (right, alarms), (found, flagged) = results(site()), results(kelvin)
    assert found == pytest.approx(right, abs=1e-3)
    assert all(flagged) and not any(alarms)


@pytest.mark.parametrize("value", [np.nan, -9999])
def test_a_short_hole_in_a_known_input_is_bridged_and_named(models, value):
    rows, flags = ahead(models, changed("temp", slice(NOW + 5, NOW + 8), value), "heat")
    assert rows["q0.5"].to_numpy() == pytest.approx(ahead(models, site(), "heat")[0]["q0.5"], abs=0.05)
    assert flags == ("input_missing" if np.isnan(value) else "input_out_of_range",)


def test_a_long_hole_in_a_known_input_is_named(models):
    assert ahead(models, changed("temp", slice(NOW, NOW + 23), np.nan), "heat")[1] == ("input_missing",)


@pytest.mark.parametrize("days", [2, 10, 20, 61])
def test_a_silent_meter_beside_a_live_one_keeps_its_evening(models, days):
    rows, flags = ahead(models, changed("load", slice(NOW - 24 * days, None), np.nan), "load")
    assert rows["q0.5"][EVENING].mean() == pytest.approx(3, abs=0.4)
    assert rows["q0.5"][:16].mean() == pytest.approx(1, abs=0.2)
    assert flags == ("stale_readings",)


def test_scenarios_of_a_silent_meter_keep_its_evening(models):
    paths = gridahead.scenarios(models[0], changed("load", slice(NOW - 480, None), np.nan), issued=DAY, count=50)
    assert paths.table["load"].to_numpy().reshape(50, 24)[:, EVENING].mean() == pytest.approx(3, abs=0.4)
    assert ("stale_readings", "load") in paths.warnings


def test_three_hours_of_history_give_a_typical_day(models):
    data = site()[NOW - 3 :]
    (load, flags), (pv, _) = ahead(models, data, "load"), ahead(models, data, "pv")
    assert load["q0.5"][EVENING].mean() == pytest.approx(3, abs=0.4)
    assert 2.5 < pv["q0.5"][12] < 4.5 and pv["q0.9"][:3].max() == 0
    assert flags == ("short_history",)


@pytest.mark.parametrize(("days", "draw"), [(3, 0), (7, 0), (7, -0.02), (20, 0)])
def test_a_plant_that_gives_nothing_is_expected_to_stay_off(models, tmp_path, days, draw):
    data = changed("pv", slice(NOW - 24 * days, None), draw)
    rows, flags = ahead(models, data, "pv")
    assert rows["q0.5"].max() == 0 and "plant_off" in flags
    assert (rows["q0.9"][12] > 1) == (days < 9)
    plan = gridahead.dispatch(case_of(tmp_path, data), day=DAY, checkpoints=models)
    assert plan.table["roof"].abs().max() == pytest.approx(0, abs=1e-6) and "plant_off" in plan.flags


def test_a_plant_that_is_back_is_forecast_as_before(models):
    rows, flags = ahead(models, changed("pv", slice(NOW - 8 * 24, NOW - 24), 0), "pv")
    assert rows["q0.5"][12] > 2.5 and "plant_off" not in flags


def test_a_workshop_that_rests_at_night_keeps_its_holiday():
    times = pd.date_range("2025-08-11", periods=56 * 24, freq="1h", tz="Europe/Berlin", name="time")
    works = (times.hour >= 8) & (times.hour < 17) & (times.dayofweek < 5) & (times.strftime("%m-%d") != "10-03")
    data = pd.DataFrame({"shop": (10 * works + 0.05) * np.random.default_rng(0).normal(1, 0.05, len(times))}, times)
    model = gridahead.train({"frame": data[: 49 * 24], "holidays": ["DE"]}, **QUICK)
    thursday, holiday = (gridahead.forecast(model, data, issued=day).table for day in ("2025-10-02", "2025-10-03"))
    assert thursday["q0.5"][8:17].mean() == pytest.approx(10, abs=1) and holiday["q0.5"][8:17].mean() < 2


def test_a_charger_s_scenarios_hold_its_energy():
    """It takes 44 kWh on three evenings in ten, and exactly 0 otherwise."""
    times = pd.date_range("2025-04-01", periods=112 * 24, freq="1h", tz="UTC", name="time")
    charges = (times.hour >= 18) & (times.hour < 22) & (np.random.default_rng(1).random(112) < 0.3).repeat(24)
    data = pd.DataFrame({"car": 11.0 * charges}, times)
    model = gridahead.train(data[: 70 * 24], **QUICK)
    drawn = [gridahead.scenarios(model, data, issued=day, count=100).table for day in times[-14 * 24 :: 24]]
    assert np.mean([paths["car"].sum() / 100 for paths in drawn]) == pytest.approx(0.3 * 44, rel=0.25)
    assert max(paths["car"].max() for paths in drawn) < 13
