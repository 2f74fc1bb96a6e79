"""The rules by which a series' kind, clock, outliers and units are told, without any network."""

import numpy as np
import pandas as pd
import pytest

from forecasting.features.kinds import kind_of
from forecasting.features.known_inputs import Scale, bridged, mend, unfamiliar, without_wild_values
from forecasting.features.local_clock import local_clock
from forecasting.features.outliers import false_light, lone_peaks, without_lone_peaks
from forecasting.features.solar import locate_plant, sun_height
from forecasting.probabilistic.outages import days_off, with_chance_of_nothing
from gridahead.inputs.loading import as_source, table_of_case
from gridcore.base.clock import HOUR
from gridcore.series import Source
from gridcore.series.suspects import find_suspects, set_aside
from tests.helpers import make_case, measured

TIMES = pd.date_range("2025-03-03", periods=42 * 24, freq="1h", tz="UTC", name="time").as_unit("ns")
HOURS = TIMES.hour.to_numpy()
SUN = sun_height(TIMES.asi8 + HOUR.value // 2, 50, 0)
PV = SUN.clip(0) * np.random.default_rng(0).uniform(0.3, 1, 42).repeat(24)
TEMPERATURE = 5 + 4 * np.sin(np.arange(len(TIMES)) / 70) + 3 * np.sin((HOURS - 9) / 12 * np.pi)
WEATHER = Scale(TEMPERATURE.mean(), TEMPERATURE.std())
SOME_DAYS = (np.random.default_rng(1).random(42) < 0.4).repeat(24)


def between(start, stop):
    return 1.0 * ((start <= HOURS) & (stop > HOURS))


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (PV, "pv"),
        (np.minimum(PV, 0.4), "pv"),
        (between(8, 17), "load"),
        (PV * (TIMES.dayofweek < 6), "load"),
        (between(18, 22) * SOME_DAYS, "load"),
        (between(6, 9) + between(17, 21), "load"),
        (1 - between(6, 19), "load"),
    ],
    ids=["pv", "clipped pv", "shop", "closed on Sundays", "charger", "two shifts", "street lights"],
)
def test_only_what_follows_the_sun_is_taken_for_pv(values, kind):
    assert kind_of(pd.Series(values, TIMES, name="meter"), Source(), "UTC") == kind


def test_a_name_tells_a_load_that_looks_like_pv():
    assert kind_of(pd.Series(PV, TIMES, name="cooling load"), Source(), "UTC") == "load"


def test_a_case_s_devices_tell_the_kinds(tmp_path):
    series = pd.DataFrame({"a": PV, "b": PV + 0.03, "c": PV + 1}, TIMES)
    devices = {
        "cooling": {"type": "load", "power": "a"},
        "roof": {"type": "renewable", "power": "b"},
        "river": {"type": "renewable", "power": "c"},
        "grid": {"type": "grid", "buy_price": 0.3},
    }
    table, source = table_of_case(make_case(tmp_path, devices, series), as_source(None))
    assert [kind_of(table.frame[name], source, "UTC") for name in "abc"] == ["load", "pv", "load"]


def test_a_quiet_evening_alone_sets_no_clock():
    load = 2 - between(17, 22) + np.random.default_rng(0).normal(0, 0.1, len(TIMES))
    assert local_clock(pd.DataFrame({"load": load}, TIMES), HOUR) == "UTC"


def test_nights_and_weekends_that_agree_set_a_clock():
    load = (
        2 - between(0, 5) + between(7, 17) * (TIMES.dayofweek < 5) + np.random.default_rng(0).normal(0, 0.1, len(TIMES))
    )
    assert local_clock(pd.DataFrame({"load": load}, TIMES - 8 * HOUR), HOUR) == "UTC+08:00"


def test_a_swiss_business_is_not_put_on_an_asian_clock():
    load, step = pd.read_parquet(measured("data/aargau_sites.parquet"))[["load_b_kw"]], pd.Timedelta("15min")
    assert local_clock(load[:"2019-07"], step) == "Europe/Berlin"
    assert local_clock(load[:"2019-02"], step) == "UTC"


def test_a_peak_is_lone_until_it_lasts_or_returns():
    values = np.full(500, 0.5)
    values[[100, 130, 160, 190]] = 6
    assert lone_peaks(values, HOUR) == [100, 130]
    values[300:310] = -40
    assert lone_peaks(values, HOUR) == [100, 130, 300, 301]
    assert lone_peaks(values[:301], HOUR) == [100, 130, 300]


def test_a_lone_peak_does_not_set_the_scale():
    values = pd.Series(PV, TIMES)
    assert without_lone_peaks(values.mask(TIMES[300] == TIMES, 9), HOUR).max() == values.drop(TIMES[300]).max()
    assert without_lone_peaks(values, HOUR).equals(values)


def test_output_in_the_dark_is_false_unless_the_plant_lies_elsewhere():
    never = np.zeros(len(PV), dtype=bool)
    values = PV.copy()
    values[[481, 508, 525]] = 0.8, 0.01, 0.3
    assert false_light(values, SUN, never, 24).tolist() == [481, 508, 525]
    assert false_light(PV + 0.02, SUN, never, 24)[-100:].tolist() == np.flatnonzero(SUN < 0)[-100:].tolist()
    assert not (false_light(np.roll(PV, 3), SUN, never, 24) > 24 * 7).any()


def test_an_offset_and_a_false_reading_do_not_move_a_plant():
    values = pd.Series(PV + 0.02, TIMES)
    values.iloc[481] = 0.8
    assert locate_plant(values, HOUR) == pytest.approx(locate_plant(pd.Series(PV, TIMES), HOUR), abs=0.5)


@pytest.mark.parametrize(
    ("first", "change", "read_as"),
    [
        (-24, lambda values: values + 273.15, "kelvin for °C"),
        (0, lambda values: values + 273.15, "kelvin for °C"),
        (-24, lambda values: 1.8 * values + 32, "°F for °C"),
        (0, lambda values: 1000 * values, "1,000 times too high"),
        (0, lambda values: values / 1000, "1,000 times too low"),
    ],
)
def test_another_unit_is_converted(first, change, read_as):
    given = TEMPERATURE.copy()
    given[first:] = change(given[first:])
    mended, stretches = mend(given, HOUR, WEATHER, is_temperature=True, may_rest=False)
    assert mended == pytest.approx(TEMPERATURE)
    assert [stretch.read_as for stretch in stretches] == [read_as]


@pytest.mark.parametrize(("peak", "factor"), [(900, 1000), (900, 0.001), (1, 100), (100, 0.01)])
def test_a_factor_in_the_last_days_is_taken_out_of_an_input_that_rests_at_night(peak, factor):
    right = peak * SUN.clip(0)
    given = np.append(right[:-48], factor * right[-48:])
    mended, stretches = mend(given, HOUR, Scale(right.mean(), right.std()), is_temperature=False, may_rest=False)
    assert mended == pytest.approx(right, abs=0.05 * peak) and len(stretches) == 1


def test_a_factor_that_is_not_plain_to_see_is_not_guessed():
    mended, stretches = mend(100 * TEMPERATURE, HOUR, WEATHER, is_temperature=True, may_rest=False)
    assert np.isnan(mended).mean() > 0.8 and {stretch.read_as for stretch in stretches} == {None}


@pytest.mark.parametrize("code", [-9999, 999.9, 273])
def test_an_error_code_becomes_a_gap(code):
    given = TEMPERATURE.copy()
    given[500:510] = code
    mended, stretches = mend(given, HOUR, WEATHER, is_temperature=True, may_rest=False)
    assert np.flatnonzero(np.isnan(mended)).tolist() == list(range(500, 510)) and stretches == [(500, 510, None)]
    assert without_wild_values(pd.Series(given)).isna().sum() == 10


def test_a_season_that_training_lacked_is_named_and_left_as_it_is():
    given = TEMPERATURE + np.linspace(0, 25, len(TIMES))
    mended, stretches = mend(given, HOUR, WEATHER, is_temperature=True, may_rest=False)
    assert (mended == given).all() and not stretches
    is_odd = unfamiliar(given, HOUR, WEATHER)
    assert is_odd[-1] and not is_odd[:400].any()


@pytest.mark.parametrize("name", ["gefcom2014_solar", "gefcom2014_wind", "victoria_load"])
def test_real_weather_raises_no_alarm(name):
    table = pd.read_parquet(measured(f"data/{name}.parquet")).astype(float)
    step = table.index[1] - table.index[0]
    for column in (column for column in table if not column.startswith(("power", "demand", "holiday"))):
        values, training = table[column].to_numpy(), table[column].iloc[: len(table) // 2]
        scale = Scale(training.mean(), training.std())
        assert not mend(values, step, scale, is_temperature="temp" in column, may_rest=False)[1], column
        assert not unfamiliar(values, step, scale).any(), column
        assert without_wild_values(training).equals(training), column


def test_only_short_gaps_are_bridged():
    values = np.arange(60.0)
    values[[5, 6, 7, 20, 21, 22, 23, 59]] = np.nan
    result = bridged(values, HOUR)
    assert result[5:8].tolist() == [5, 6, 7] and np.flatnonzero(np.isnan(result)).tolist() == [20, 21, 22, 23, 59]


def test_days_off_count_readings_and_not_gaps():
    values = np.concatenate([[1], np.zeros(47), np.full(100, np.nan), np.full(25, -0.01), [1]])
    assert days_off(values, HOUR, "pv")[[47, 147, 148, 172, 173]] == pytest.approx([0, 0, 2, 3, 0])


def test_a_chance_of_nothing_moves_the_levels():
    levels = [0.1, 0.5, 0.7, 0.9]
    uniform = 10 * np.array([levels])
    assert with_chance_of_nothing(uniform, levels, 0.6)[0] == pytest.approx([0, 0, 2.5, 7.5])


def test_a_charger_s_first_long_rest_is_real_once_others_follow():
    days = np.zeros(60)
    days[[0, 1, 2, 9, 13, 14, 18, 22, 23, 27, 31, 35, 39, 43, 47, 51, 55, 59]] = 11
    values = days.repeat(24) * np.resize(between(18, 22), 60 * 24)
    for count, is_doubted in ((10 * 24, True), (60 * 24, False)):
        assert set_aside(find_suspects(values[:count], HOUR), count, HOUR, in_hindsight=True).any() == is_doubted
