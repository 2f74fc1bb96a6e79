"""Columns with delays of their own, and a compensator that is used only where it wins."""

import logging

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import gridahead
from gridahead.operation.model_sets import Retraining, TrainSettings
from gridahead.point_in_time.arrivals import Arrivals
from gridahead.point_in_time.case_forecaster import CaseForecaster
from gridahead.point_in_time.forecasts import ForecastProvider
from gridahead.point_in_time.timeline import Timeline
from gridcore.errors import CaseError
from tests.helpers import grid, load, plant, renewable, storage, weather

HOUR = pd.Timedelta("1h")
NOW = pd.Timestamp("2025-02-05 12:00", tz="UTC")
LEVELS = (0.1, 0.5, 0.9)
NEXT_DOOR = {"next_door": 0}


def street():
    """Return `weather` with a load that drifts, a neighbour whose load drifts alike, and a column of noise."""
    series, random = weather(), np.random.default_rng(1)
    series["load"] += lfilter([1], [1, -0.85], random.normal(0, 1, len(series))) + 5
    return series.assign(
        next_door=3 * series["load"] + random.normal(0, 0.3, len(series)), noise=random.normal(9, 1, len(series))
    )


def site(series, shorter_delays, delay="2h", **keys):
    market = grid(0.3, sell_price=0.1, imbalance={"short_price": 0.6, "long_price": 0})
    devices = {"grid": market, "load": load("load"), "pv": renewable("pv"), "store": storage()}
    return plant(devices, series, measurement_delay=delay, shorter_delays=shorter_delays, **keys)


@pytest.fixture(scope="module")
def forecaster(trained):
    return gridahead.load_model(trained)


@pytest.fixture(scope="module")
def compensator():
    model = {"name": "delay_lstm", "hidden": 8, "batch_size": 8, "batches_per_epoch": 40}
    keys = {"split": {"validation": "2025-01-26", "test": "2025-02-01"}, "delay": "2h", "targets": ["load", "pv"]}
    return gridahead.train(street(), model=model, trainer={"enable_progress_bar": False, "max_epochs": 1}, **keys).model


def adapted(case, forecaster, *compensators):
    start = NOW.floor("D") - 48 * HOUR
    return CaseForecaster(forecaster, case, start, start + 144 * HOUR, LEVELS, compensators)


def forecast(model, now=NOW, steps=6):
    """Return the quantiles (steps, load and pv, levels)."""
    return model.quantiles(now.value, now.value, steps)


def changed(series, since):
    """Return the series with other readings in some columns, from a time on."""
    series = series.copy()
    for column, time in since.items():
        series.loc[time:, column] = 1.1 * series.loc[time:, column] + 0.5
    return series


@pytest.mark.parametrize(
    ("shorter_delays", "delay", "message"),
    [
        ({"next_dor": 0}, "2h", 'shorter_delays.next_dor: .* did you mean "next_door"'),
        ({"pv": "3h"}, "2h", "3h is longer than the measurement_delay of 2h"),
        ({"pv": "5min"}, 0, "5min is longer than the measurement_delay"),
        ({"pv": 5}, "2h", "write it with a unit"),
        ({"noise": 0}, "2h", "known ahead"),
    ],
)
def test_a_wrong_shorter_delay_is_refused(shorter_delays, delay, message):
    with pytest.raises(CaseError, match=message):
        site({"path": street(), "known": ["noise"]}, shorter_delays, delay)


def test_each_column_arrives_after_its_delay():
    devices = {"grid": grid(meter="next_door"), "load": load("load"), "pv": renewable("pv"), "pump": load("1")}
    shorter_delays = {"pv": 0, 1: "30min", "next_door": "1h"}
    case = plant(
        devices, street().rename(columns={"noise": "1"}), measurement_delay="3h", shorter_delays=shorter_delays
    )
    timeline = Timeline(case, NOW.date(), 1)
    times = pd.date_range(NOW - 4 * HOUR, NOW, freq="1h")
    readings = Arrivals(ForecastProvider(timeline, "naive"), timeline.row(NOW)).readings(times)
    arrived = {"load": 1, "pv": 4, "1": 3}
    assert {column: np.isfinite(values).sum() for column, values in readings.items()} == arrived
    rows = slice(timeline.row(times[0]), None)
    assert {column: (moments[rows] <= NOW.value).sum() for column, moments in timeline.available_at.items()} == arrived
    assert np.isfinite(timeline.meter.imports(times, NOW)).sum() == 3


def test_a_spike_next_door_is_set_aside():
    series = street()
    series.loc[NOW, "next_door"] = 65535
    believed = Timeline(site(series, NEXT_DOOR), NOW.date(), 1).believed.tables[0].frame["next_door"]
    assert believed.index[believed.isna()].tolist() == [NOW]


@pytest.mark.slow
@pytest.mark.parametrize("now", [NOW, NOW.floor("D")])  # at midnight the calibration takes in the day's errors
def test_a_forecaster_reads_each_column_only_as_far_as_it_has_arrived(forecaster, now):
    def of(**since):
        return forecast(adapted(site(changed(street(), since), {"load": 0}), forecaster), now, steps=16)

    before = of()
    assert np.array_equal(before, of(load=now, pv=now - 2 * HOUR))
    assert not np.array_equal(before[:, 0], of(load=now - HOUR)[:, 0])
    all_late = forecast(adapted(site(street(), {}), forecaster), now, steps=16)
    assert before[:, 1] == pytest.approx(all_late[:, 1], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "next_door", "now", "unread"),
    [("1h", 0, "12:00", "12:00"), ("1h", "10min", "12:00", "11:00"), ("15min", "20min", "12:15", "11:00")],
)
def test_a_correction_reads_nothing_before_it_arrives(forecaster, compensator, step, next_door, now, unread):
    now, unread = (pd.Timestamp(f"{NOW.date()} {time}", tz="UTC") for time in (now, unread))

    def of(**since):
        case = site(changed(street(), since), {"next_door": next_door}, step=step)
        return forecast(adapted(case, forecaster, compensator), now)

    before = of()
    assert np.array_equal(before, of(next_door=unread, load=NOW - 2 * HOUR, pv=NOW - 2 * HOUR))
    assert not np.array_equal(before, of(next_door=unread - HOUR))


@pytest.mark.slow
def test_a_coarser_neighbour_is_read_only_once_its_interval_is_over(forecaster, compensator):
    def of(**since):
        series = changed(street(), since)
        case = site([series[["load", "pv"]], series[["next_door"]].resample("2h").mean()], NEXT_DOOR)
        return forecast(adapted(case, forecaster, compensator), NOW + HOUR)

    assert np.array_equal(of(), of(next_door=NOW))
    assert not np.array_equal(of(), of(next_door=NOW - HOUR))


@pytest.mark.slow
def test_the_choice_rests_on_what_had_arrived_before_the_first_forecast(forecaster, compensator):
    def notes(**since):
        return adapted(site(changed(street(), since), NEXT_DOOR), forecaster, compensator).notes

    start = NOW.floor("D") - 48 * HOUR
    assert notes() == notes(load=start - 2 * HOUR, pv=start - 2 * HOUR, next_door=start)
    assert notes() != notes(load=start - 72 * HOUR)


@pytest.mark.slow
def test_a_quicker_neighbour_moves_the_forecast_nearer_and_leaves_its_spread(forecaster, compensator):
    series = street()
    case = site(series, {"noise": 0, "next_door": 0})
    plain, corrected = adapted(case, forecaster), adapted(case, forecaster, compensator)
    assert corrected.notes[0].startswith('the compensator is used for "load", with the quicker "next_door", "noise"')
    times = pd.date_range(NOW - 48 * HOUR, periods=96, freq="1h")
    before, after = (np.array([forecast(model, now)[:, 0] for now in times]) for model in (plain, corrected))
    errors = [np.abs(quantiles[:, 0, 1] - series.loc[times, "load"]).mean() for quantiles in (before, after)]
    assert errors[1] < 0.8 * errors[0]
    assert np.diff(after) == pytest.approx(np.diff(before), abs=1e-5)
    assert np.array_equal(after[:, 4:], before[:, 4:])


@pytest.mark.slow
@pytest.mark.parametrize("silent", ["next_door", "load"])
def test_without_a_fresh_reading_the_forecaster_bridges_alone(forecaster, compensator, silent):
    series = street()
    series.loc[NOW - 3 * HOUR :, silent] = np.nan
    case = site(series, NEXT_DOOR)
    plain, corrected = adapted(case, forecaster), adapted(case, forecaster, compensator)
    assert np.array_equal(forecast(plain)[:, 0], forecast(corrected)[:, 0])
    assert not np.array_equal(*(forecast(model, NOW - 4 * HOUR)[:, 0] for model in (plain, corrected)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("since", "delay", "reason"),
    [("2025-01-25", "2h", "it takes 14 days of readings before 2025-02-03"), (None, "48h", "horizon ends within")],
)
def test_it_is_left_unused_where_it_cannot_be_judged(forecaster, compensator, since, delay, reason):
    case = site(street()[since:], NEXT_DOOR, delay)
    corrected = adapted(case, forecaster, compensator)
    assert [reason in note for note in corrected.notes] == [True, True]
    assert np.array_equal(forecast(corrected), forecast(adapted(case, forecaster)), equal_nan=True)


@pytest.mark.slow
def test_the_verbs_say_what_it_is_used_for(forecaster, compensator, caplog):
    case, checkpoints = site(street(), NEXT_DOOR), [forecaster, compensator]
    with caplog.at_level(logging.INFO, "gridahead"):
        gridahead.dispatch(case, now=NOW, checkpoints=checkpoints)
        result = gridahead.backtest(
            case, day=NOW.date(), days=1, controllers=["deterministic"], checkpoints=checkpoints
        )
    assert caplog.text.count('the compensator is used for "load"') == 2
    assert any(note.startswith('The compensator is used for "load"') for note in result.notes)
    assert result.rows.loc[["deterministic", "no_delay", "uncompensated"], "cost"].nunique() == 3


def test_retraining_cuts_each_column_at_its_delay():
    from gridahead.training.retraining import Retrainer

    retrainer = Retrainer.of(site(street(), {"pv": "30min", "next_door": 0}, "3h"), Retraining(7, TrainSettings()), ())
    arrived = retrainer.arrived_by(NOW)
    ends = {column: NOW - arrived.span(column)[1] for column in ("load", "pv")}
    assert ends == {"load": 3 * HOUR, "pv": HOUR}
