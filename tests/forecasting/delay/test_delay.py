import json

import numpy as np
import pandas as pd
import pytest

import gridahead
from forecasting.delay.gate import Gate
from gridahead.cli import run
from gridcore.errors import CheckpointError, DataError, SettingsError
from tests.helpers import grid, load, make_case, renewable, storage, weather

QUIET = {"enable_progress_bar": False}
SMALL = {"name": "delay_lstm", "hidden": 12, "batch_size": 8, "batches_per_epoch": 60}


@pytest.fixture(scope="module")
def on_events(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compensator")
    gridahead.train(model=SMALL | {"events": 32}, trainer=QUIET | {"max_epochs": 3}).save(folder)
    return folder


@pytest.fixture(scope="module")
def on_readings(trained):
    split = {"validation": "2025-01-26", "test": "2025-02-01"}
    return gridahead.train(
        trained / "weather.csv", model=SMALL, delay="2h", split=split, trainer=QUIET | {"max_epochs": 4}
    )


@pytest.mark.slow
def test_it_steadies_a_loop_that_the_delay_swings_up(on_events):
    def swing(**keys):
        table = gridahead.simulate("pv_feeder", [{"size": 1000, "at": "1s"}], duration="12s", delay="60ms", **keys)
        return np.ptp(table["frequency"].iloc[-200:])

    assert swing(checkpoints=[on_events]) < 0.01 < 0.3 < swing()
    test = json.loads((on_events / "metrics.json").read_text())["test"]
    assert test["model"]["ce"] < 0.5 * test["uncompensated"]["ce"]


def test_in_quiet_operation_it_passes_the_samples_through(on_events):
    samples = 50 + np.random.default_rng(0).normal(0, 5e-4, 500) + 0.02 * np.sin(np.arange(500) / 100)
    assert (gridahead.load_model(on_events).compensate(samples) == samples).all()


def test_a_stream_equals_the_batch_and_never_reads_ahead(on_events, on_readings):
    times = pd.date_range("2025-03-01", periods=400, freq="1h", tz="UTC")
    samples = 50 + 0.3 * np.sin(np.arange(400) / 8)[:, None] * (np.arange(400) < 150)[:, None] * [1, -0.5]
    samples[[0, 30, 31, 90], [1, 0, 0, 1]] = np.nan
    for model, delay in ((gridahead.load_model(on_events), [0.08, 0.035]), (on_readings.model, "1h")):
        stream, batch = model.stream(delay), model.compensate(samples, delay, times=times)
        streamed = np.array([stream.step(sample, time=time) for sample, time in zip(samples, times, strict=True)])
        assert streamed == pytest.approx(batch, abs=1e-5, nan_ok=True)
        assert np.isfinite(batch[1:]).all()
        assert np.nanmax(np.abs(batch - samples)) > 0.01
    assert isinstance(gridahead.load_model(on_events).stream().step(50.0), float)


def test_the_gate_opens_on_either_sign_holds_through_the_nadir_and_stays_alert():
    def opened(rates):
        gate = Gate(0.5, 0.005, 0.01, 1)
        return np.array([gate.step(np.array([rate]), np.array([rate]))[0] for rate in rates])

    is_open = opened(np.repeat([0.1, -0.6, 0, 0.1, 0, 0.1], [100, 20, 50, 100, 500, 100]))
    assert is_open[[99, 100, 169, 269, 769, 800]].tolist() == [False, True, True, True, False, True]


def test_a_longer_delay_warns_and_another_rate_is_refused(on_events, caplog):
    model = gridahead.load_model(on_events)
    model.stream("150ms")
    assert "a delay of 150ms is beyond the 100ms" in caplog.text
    with pytest.raises(DataError, match="20ms apart, and the compensator was trained on 10ms"):
        model.compensate(np.zeros(9), step="20ms")
    with pytest.raises(DataError, match="50ms apart"):
        gridahead.simulate(
            {
                "step": "50ms",
                "buses": {1: {"inertia": 1}},
                "units": {"pv": {"type": "pv", "bus": 1, "kp": 1, "lag": "1s"}},
            },
            checkpoints=[on_events],
        )


def test_it_learns_a_recording_from_the_command_line(tmp_path, capsys):
    seconds = 0.02 * np.arange(3000)
    table = pd.DataFrame({"time (s)": seconds, "f": 50 + 0.2 * np.sin(7 * seconds) + 0.1 * np.sin(3 * seconds)})
    table.drop([500, 501, 2800]).to_csv(tmp_path / "pmu.csv", index=False)
    keys = ["train", "model=delay_lstm", f"data.path={tmp_path / 'pmu.csv'}", f"out={tmp_path}", "trainer.max_epochs=2"]
    assert run(keys) == 2
    assert "for a recording, set delay" in capsys.readouterr().err
    assert run([*keys, "delay=90ms", "model.hidden=12", "model.batch_size=8"]) == 0
    errors = {
        name: measures["mae"] for name, measures in json.loads((tmp_path / "metrics.json").read_text())["test"].items()
    }
    assert errors["model"] < 0.5 * errors["extrapolation"] < 0.5 * errors["uncompensated"]
    assert gridahead.load_model(tmp_path).layout.is_gated


def late_site(folder, series, delay):
    market = grid(0.3, sell_price=0.1, imbalance={"short_price": 0.6, "long_price": 0})
    devices = {"grid": market, "load": load("load"), "pv": renewable("pv"), "store": storage()}
    return make_case(folder, devices, series, measurement_delay=delay)


@pytest.mark.parametrize("is_compensated", [False, True])
def test_a_reading_is_seen_only_once_it_has_arrived(tmp_path, trained, on_readings, is_compensated):
    def expected(changed_from):
        series = weather()
        series.loc[f"2025-02-05 {changed_from}" :] *= 3
        checkpoints = [trained, *[on_readings] * is_compensated]
        result = gridahead.dispatch(late_site(tmp_path, series, "2h"), now="2025-02-05T12:00", checkpoints=checkpoints)
        assert "stale_readings" not in result.flags
        return result.expected.values["load"]["power"].tolist()

    assert expected("23:00") == expected("10:00") != expected("09:00")


@pytest.mark.slow
def test_the_backtest_prices_the_delay(tmp_path, trained, on_readings, on_events):
    def backtest(delay, *more):
        return gridahead.backtest(
            late_site(tmp_path, weather(), delay), day="2025-02-05", days=1, checkpoints=[trained, *more]
        )

    result = backtest("3h", on_readings)
    costs = result.rows["cost"]
    assert (costs["no_delay"], costs["uncompensated"]) == pytest.approx((backtest(0).cost, backtest("3h").cost))
    assert result.summary["delay"] == {
        "cost": costs["uncompensated"] - costs["no_delay"],
        "won_back": costs["uncompensated"] - result.cost,
    }
    # With no quicker neighbour it does not win here, so it changes nothing.
    assert costs["deterministic"] == costs["uncompensated"] != costs["no_delay"]
    assert "delay_beyond_training" in result.flags
    with pytest.raises(CheckpointError, match="compensates simulated frequencies"):
        backtest("1h", on_events)
    with pytest.raises(SettingsError, match="give the case a measurement_delay"):
        gridahead.train(case=late_site(tmp_path, weather(), 0), model="delay_lstm")


@pytest.mark.slow
def test_the_study_runs_every_rival_in_closed_loop():
    rows = gridahead.study("delay-compensation", size="tiny").rows
    assert rows.index.tolist() == ["none", "extrapolation", "linear", "rnn", "lstm"]
    assert rows.loc["extrapolation", "ce_second"] < rows.loc["none", "ce_second"]
    assert rows.loc["none", "stable_delay_ms"] == pytest.approx(40)
    assert rows["quiet_mhz"].nunique() == 1
