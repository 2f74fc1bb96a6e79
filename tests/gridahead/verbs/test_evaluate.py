"""`evaluate`, against scores that are worked out again from the readings."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gridahead
from forecasting.pipeline.evaluation import choose_issues
from forecasting.probabilistic.comparison import BASELINES, compare
from gridahead.cli import run
from gridcore.uncertainty.forecast import Forecast
from tests.helpers import grid, load, plant, renewable, weather
from tests.interface import STORED

ZONE = "Europe/Berlin"
#: The clocks change on 30 March, within the unseen days.
DATA = weather(50, start="2025-02-20", zone=ZONE)
OLD = DATA[:"2025-03-25"]
SPLIT = {"validation": "2025-03-14", "test": "2025-03-20"}
HOUR = pd.Timedelta("1h")


def trained(data=OLD, hidden=3, **keys):
    keys = {"horizon": "6h", "split": SPLIT} | keys
    return gridahead.train(data, model={"name": "elm", "hidden": hidden, "samples": 100}, **keys)


@pytest.fixture(scope="module")
def model():
    return trained()


@pytest.fixture(scope="module")
def rival():
    return trained(hidden=5, horizon="12h", targets=["load"], split=SPLIT | {"test": "2025-03-22"}, quantiles=3)


@pytest.fixture(scope="module")
def scored(model):
    return gridahead.evaluate({"mine": model}, DATA)


def test_on_the_test_period_it_gives_the_scores_of_training(model):
    rows = gridahead.evaluate(model, OLD, every="24h").rows.rename({"elm": "model"})
    for method in ("model", "yesterday", "persistence"):
        expected = model.metrics["test"][method]
        assert rows.loc[method, list(expected)].to_dict() == pytest.approx(expected, rel=1e-5)


def test_the_scores_follow_from_the_table(scored):
    table = scored.table
    percent = 100 / table["series"].map(OLD[:"2025-03-13"].max())
    errors = {level / 10: (table["actual"] - table[f"q0.{level}"]) * percent for level in range(1, 10)}
    pinball = np.mean([(error * (level - (error < 0))).mean() for level, error in errors.items()])
    assert scored.rows.loc["mine", ["pinball", "mae"]].tolist() == pytest.approx([pinball, errors[0.5].abs().mean()])
    weekly = ((table["actual"] - table["last_week"]) * percent).abs().mean()
    assert scored.rows.loc["last_week", ["pinball", "mae"]].tolist() == pytest.approx([weekly / 2, weekly])
    test = scored.tests.set_index("against").loc["last_week"]
    assert test["difference"] == pytest.approx(errors[0.5].abs().mean() - weekly, abs=1e-5)


def test_the_baselines_keep_the_local_clock(scored):
    rows = scored.table.query("series == 'load'")
    clock = pd.DatetimeIndex(rows["time"]).tz_localize(None)
    by_clock = DATA["load"].tz_localize(None)
    for name, days in (("actual", 0), ("yesterday", 1), ("last_week", 7)):
        expected = by_clock.reindex(clock - pd.Timedelta(days=days)).to_numpy()
        exists = ~np.isnan(expected)  # 02:00 on 30 March does not
        assert exists.mean() > 0.99 and np.allclose(rows[name][exists], expected[exists])
    assert np.allclose(rows["persistence"], DATA["load"][rows["issued"] - HOUR])


def test_no_forecast_sees_a_reading_from_its_issue_on(model, scored):
    cut = pd.Timestamp("2025-04-03 11:00", tz=ZONE)
    changed = gridahead.evaluate({"mine": model}, DATA.mul(np.where(DATA.index >= cut, 1.3, 1), axis=0)).table
    before, is_earlier = scored.table.drop(columns="actual"), scored.table["issued"] <= cut
    pd.testing.assert_frame_equal(changed.drop(columns="actual")[is_earlier], before[is_earlier])
    assert not np.allclose(changed["q0.5"], before["q0.5"])


@pytest.mark.slow
def test_models_share_the_days_leads_series_and_levels(model, rival):
    result = gridahead.evaluate([model, rival], DATA, days=10)
    first, second = (rows[["issued", "time", "series"]].to_numpy() for _, rows in result.table.groupby("run"))
    assert (first == second).all() and set(first[:, 2]) == {"load"}
    assert (first[0, 0], first[-1, 1]) == tuple(
        pd.to_datetime(["2025-03-22 00:00", "2025-03-31 23:00"]).tz_localize(ZONE)
    )
    assert (result.summary["horizon"], len(result.levels), result.flags) == ("6h", 9, ("series_left_out",))
    backwards = gridahead.evaluate({"elm 2": rival, "elm 1": model}, DATA, days=10)
    pd.testing.assert_frame_equal(backwards.rows, result.rows)
    assert result.rows["pinball"].iloc[0] < result.rows["pinball"].iloc[1]


@pytest.mark.slow
def test_a_tie_reads_as_a_tie_and_a_loss_as_a_loss(model):
    result = gridahead.evaluate({"a": model, "b": model}, DATA, days=10)
    assert "a and b tie" in result.headline and result.tests["p_value"][0] == 1
    repeating = DATA.assign(load=5.0 + DATA.index.hour % 3)
    beaten = gridahead.evaluate(model, {"frame": repeating, "targets": ["load"], "check": False}, days=10)
    assert "that of yesterday's values is 0" in beaten.headline and beaten.tests["verdict"][0] == "worse"
    assert "too few days" in gridahead.evaluate(model, DATA, days=2).headline


def noon_errors(issued):
    """Compare a forecast of zeros with outcomes that are 1 at noon and else 0, whatever the lead."""
    zeros = np.zeros((len(issued), 1, 24), dtype=np.float32)
    actual = zeros + ((issued.hour.to_numpy()[:, None, None] + np.arange(24)) % 24 == 12)
    forecast = Forecast(issued, HOUR, ("x",), (0.1, 0.5, 0.9), zeros[..., None].repeat(3, axis=3))
    return compare({"m": forecast}, {"actual": actual} | dict.fromkeys(BASELINES, zeros), np.ones(1), [0.5])


@pytest.mark.parametrize("series", [1, 50])
def test_an_error_at_noon_is_not_taken_for_one_of_a_lead(series):
    times = pd.date_range("2025-01-01", periods=30 * 24, freq="h", tz="UTC")
    issued = choose_issues(times, HOUR, None, 24, series)
    assert issued[1] - issued[0] == (HOUR if series == 1 else 5 * HOUR)
    found = noon_errors(issued)
    assert found.separates_lead_from_hour
    assert np.allclose(found.by("hours_ahead", "mae")["m"], 100 / 24)
    assert found.by("hour_of_day", "mae")["m"].tolist() == [100 * (hour == 12) for hour in range(24)]
    assert not noon_errors(times[::24]).separates_lead_from_hour


@pytest.mark.slow
def test_finer_steps_other_units_and_a_case_give_the_same_scores(model):
    in_kw = trained({"frame": OLD, "units": {"pv": "kW", "load": "kW"}})
    expected = gridahead.evaluate(in_kw, DATA, days=3).rows
    halves = DATA.resample("30min").ffill()[1:] * 500
    in_wh = {"frame": halves, "units": {"pv": "Wh", "load": "Wh"}, "check": False}
    assert np.allclose(gridahead.evaluate(in_kw, in_wh, days=3).rows.iloc[:, :3], expected.iloc[:, :3], rtol=0.01)
    case = plant({"grid": grid(), "home": load("load"), "roof": renewable("pv")}, DATA, timezone=ZONE)
    assert np.allclose(gridahead.evaluate(model, case=case, days=3).rows, expected, equal_nan=True)
    with pytest.raises(gridahead.CheckpointError, match=r'model "elm": "load" is in °C'):
        gridahead.evaluate(in_kw, {"frame": DATA, "units": {"load": "°C"}})


def test_gaps_are_left_out_for_all(model):
    gappy = DATA.copy()
    gappy.loc["2025-03-24":"2025-04-02", "load"] = np.nan
    result = gridahead.evaluate(model, gappy)
    rows = result.table.query("series == 'load'").dropna()
    assert "gaps" in result.flags and np.isfinite(result.rows["pinball"]).all()
    # Those issued within the gap reach past it, but their last reading is over a week old.
    assert rows["issued"][rows["time"] >= "2025-03-24"].min() == pd.Timestamp("2025-04-03 01:00", tz=ZONE)


@pytest.mark.parametrize(
    ("data", "keys", "flag", "first_day"),
    [
        (DATA["2025-04-01":], {}, "short_history", "2025-04-02"),
        (DATA, {"day": "2025-03-10"}, "in_sample", "2025-03-10"),
        (DATA * 1000, {}, "other_scale", "2025-03-20"),
    ],
)
def test_what_bears_on_the_scores_is_flagged(model, data, keys, flag, first_day):
    result = gridahead.evaluate(model, data, days=2, **keys)
    assert (result.flags, result.summary["day"]) == ((flag,), first_day)
    assert ("unseen" in result.headline) == (flag != "in_sample")


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (DATA[:"2025-03-19"], {}, 'no day is unseen: "elm" was fitted up to 2025-03-20'),
        (DATA[:"2025-03-20 02:00"], {}, "shorter than the horizon of 6h"),
        (DATA[["pv"]], {}, 'model "elm": .* no numeric column "load"'),
        (DATA[::2], {}, "steps of 2h"),
        (DATA, {"horizon": "7h"}, 'at most the 6h of "elm"'),
        (DATA, {"every": "5min"}, r"^every \(5min\)"),
        (DATA, {"days": 0}, "days"),
        (DATA, {"days": 99}, "are too many"),
        (DATA, {"day": "2020-01-01"}, "needs earlier readings"),
        (DATA, {"day": "2030-01-01"}, "run from 2025-02-20"),
        (DATA, {"case": "site"}, "either data or case"),
        ({"frame": DATA, "targets": ["lod"]}, {}, 'does not forecast "lod"; did you mean "load"'),
    ],
)
def test_data_and_keys_that_do_not_fit_are_refused(model, data, keys, message):
    with pytest.raises(gridahead.GridaheadError, match=message):
        gridahead.evaluate(model, data, **keys)


@pytest.mark.slow
def test_a_known_input_is_needed_and_its_gaps_are_flagged():
    informed = trained(targets=["load"], known=["pv"])
    result = gridahead.evaluate(informed, DATA.assign(pv=DATA["pv"][:"2025-03-20"]), days=2)
    assert result.flags == ("known_input_missing",) and np.isfinite(result.rows["pinball"]).all()
    with pytest.raises(gridahead.DataError, match=r'model "elm": .* no numeric column "pv"'):
        gridahead.evaluate(informed, DATA[["load"]])


@pytest.mark.slow
def test_models_that_cannot_be_compared_are_refused(model, rival):
    def with_layout(**changes):
        forecaster = replace(model.model, layout=model.model.layout.model_copy(update=changes))
        return replace(model, training=replace(model.training, forecaster=forecaster))

    for checkpoints, message in (
        ({"a": model, "b": with_layout(step_s=7200)}, '"a" has 1h, "b" has 2h'),
        (
            {"a": rival, "b": with_layout(targets=model.model.layout.targets[:1])},
            'share no series: "a" forecasts "load"',
        ),
        ({"yesterday": model}, "name of a baseline"),
        ([], "checkpoints is required"),
        (STORED / "format1" / "timevae.ckpt", "holds a generator"),
    ):
        with pytest.raises(gridahead.GridaheadError, match=message):
            gridahead.evaluate(checkpoints, DATA)


def test_a_result_is_plotted_and_pickled(scored):
    lines = {trace.name: trace.y for trace in pickle.loads(pickle.dumps(scored)).plot().data[:4]}
    assert set(lines) == {"mine", *BASELINES} and lines["persistence"][0] < lines["persistence"][-1]


@pytest.mark.slow
def test_the_command_writes_its_files_and_repeats_from_them(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("runs/old")
    DATA.to_csv("new.csv")
    words = ["checkpoints={=A<b>:runs/old,my model:runs/old/model.ckpt}", "data.path=new.csv", f"data.timezone={ZONE}"]
    assert run(["evaluate", *words, "out=o"]) == 0
    assert "=A<b> and my model tie" in capsys.readouterr().out
    assert pd.read_csv("o/scores.csv")["run"][0] == "'=A<b>" and "=A<b>" not in (tmp_path / "o/report.html").read_text()
    assert run(["evaluate", "-cp", "o", "-cn", "config", "out=again"]) == 0
    first, second = (json.loads((tmp_path / name / "summary.json").read_text()) for name in ("o", "again"))
    assert first == second and first["pinball"] == pytest.approx(
        gridahead.evaluate(model, DATA).rows["pinball"].iloc[0]
    )
    assert run(["evaluate", "-m", "checkpoints=[runs/old]", "data.path=new.csv", "horizon=6h,1h", "out=s"]) == 0
    assert "horizon=1h gives the lowest pinball" in capsys.readouterr().out
    assert "rows.old.pinball" in pd.read_csv("s/sweep.csv")
    assert run(["forecast", *words]) == 2
    assert "only evaluate takes names" in capsys.readouterr().err
