import numpy as np
import pandas as pd
import pytest

import gridahead
from gridahead import backtest, dispatch
from gridcore.errors import CheckpointError, DataError, SettingsError, SolverError
from tests.helpers import (
    DAY,
    TINY,
    frame,
    generator,
    grid,
    hours,
    load,
    make_case,
    measured,
    one_line,
    renewable,
    storage,
    twice,
    weather,
)
from tests.optimization.formulation.oracle import random_case

ALL = ["deterministic", "plan", "rule"]
#: For tests that have no need of the default runs `mpc` and `rule`.
MAIN_ONLY = ["deterministic"]
TARIFF = {"value": 0.2, "periods": [{"from": "17:00", "to": "21:00", "price": 0.5}]}
MARKET = grid(TARIFF, sell_price=0.05, day_ahead_lead="12h", imbalance={"short_price": 0.7, "long_price": 0.01})
SITE = {
    "grid": MARKET,
    "load": load("load"),
    "pv": renewable("pv"),
    "battery": storage(30, efficiency=0.95),
    "unit": generator(8, min_power=2, start_cost=0.5),
}


def test_costs_worked_by_hand(tmp_path):
    market = grid(0.1, imbalance={"short_price": 0.3, "long_price": 0})
    case = make_case(
        tmp_path, {"grid": market, "load": load("load")}, frame({"load": [10] * 24 + [20] * 24 + [15] * 24})
    )
    rows = backtest(case, day=DAY, days=2, controllers=MAIN_ONLY).rows
    assert rows["cost"].to_dict() == pytest.approx(
        {"perfect": 84, "naive": 24 * (1 + 3) + 24 * 2, "deterministic": 144, "optimum": 84}
    )
    assert rows["regret"].to_dict() == pytest.approx({"perfect": 0, "naive": 60, "deterministic": 60, "optimum": 0})


def test_the_default_runs_come_after_those_that_were_asked_for(tmp_path):
    case = make_case(tmp_path, {"grid": grid(), "load": load("load"), "battery": storage()}, twice(load=1), step="6h")
    result = backtest(case, day=DAY, days=1, variants={"mine": {"controller": "plan"}})
    assert list(result.runs) == ["perfect", "naive", "deterministic", "mine", "mpc", "rule", "optimum", "idle"]


def test_a_bid_at_noon_knows_the_morning_but_not_the_afternoon(tmp_path):
    case = make_case(
        tmp_path, {"grid": MARKET, "load": load("load")}, frame({"load": np.repeat([1, 2, 3], 24)}, "2025-01-13")
    )
    table = backtest(case, day=DAY, days=1, controllers=MAIN_ONLY).table
    assert table.query("run == 'naive'")["grid.position"].tolist() == [2] * 12 + [1] * 12


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_replanning_on_a_right_forecast_costs_what_the_plan_did(tmp_path, seed):
    rows = backtest(make_case(tmp_path, *random_case(seed)), day=DAY, days=1, controllers=MAIN_ONLY).rows
    assert rows.loc["naive", "cost"] == pytest.approx(rows.loc["perfect", "cost"], rel=0.002, abs=0.002)
    assert not rows.drop(index="idle", errors="ignore")["violations"].any()  # the load may need the stores


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_no_run_without_violations_beats_perfect_over_a_day(tmp_path, seed):
    devices, series = random_case(seed)
    series.iloc[:24] = random_case(seed + 100)[1].iloc[:24]
    if seed % 2 == 0 and "grid" in devices:
        devices["grid"]["imbalance"] = {"short_price": 0.7, "long_price": 0}
    result = backtest(make_case(tmp_path, devices, series), day=DAY, days=1, controllers=ALL)
    rows = result.rows
    assert (rows.query("violations == 0")["regret"] >= -0.001 * abs(rows.loc["perfect", "cost"]) - 1e-4).all()
    assert result.table[list(devices)].sum(axis=1).abs().max() < 1e-6
    assert not [warning for warning in result.warnings if "failed" in warning]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "cut"), [("1h", "2025-02-03 15:00"), ("15min", "2025-02-03 15:00"), ("1h", "2025-02-03 12:00")]
)
def test_later_readings_leave_set_points_unchanged(tmp_path, trained, step, cut):
    def run(series):
        case = make_case(tmp_path, SITE, series, step=step)
        table = backtest(
            case, day="2025-02-03", days=2, controllers=["deterministic", "plan"], checkpoints=trained
        ).table
        return table[~table["run"].isin(["perfect", "optimum"])]

    changed = weather()
    changed.loc[cut:] = changed.loc[cut:] * 1.7 + 1
    before, after = run(weather()), run(changed)
    # The hourly reading that begins at the cut has not arrived until its hour is over.
    decided = before["time"] < pd.Timestamp(cut, tz="UTC") + pd.Timedelta("1h")
    set_points = ["battery", "unit", "unit.on"]
    assert before.loc[decided, set_points].equals(after.loc[decided, set_points])
    assert before["grid.position"].equals(after["grid.position"])
    assert not before["battery"].equals(after["battery"])


@pytest.mark.slow
def test_plan_and_rule_take_the_commitment_and_position_of_deterministic(tmp_path, trained):
    devices = SITE | {"grid": MARKET | {"day_ahead_lead": "0h"}}
    result = backtest(
        make_case(tmp_path, devices, weather()), day="2025-02-03", days=3, controllers=ALL, checkpoints=trained
    )
    runs = {name: table.reset_index() for name, table in result.table.groupby("run")}
    fixed = ["unit.on", "grid.position"]
    for name in ("plan", "rule"):
        pd.testing.assert_frame_equal(runs[name][fixed], runs["deterministic"][fixed], rtol=0, atol=1e-9)
        assert not runs[name]["battery"].equals(runs["deterministic"]["battery"])
    assert runs["deterministic"]["battery.soc"].iloc[23::24].min() >= 0.5 - 1e-6
    assert not result.summary["in_sample"]


def test_the_rule_consumes_its_own_pv(tmp_path):
    devices = {"grid": grid(), "load": load(1), "pv": renewable("pv"), "battery": storage(start_soc=0)}
    case = make_case(tmp_path, devices, twice(pv=hours(0, h12=4)))
    table = dispatch(case, day=DAY, controller="rule").table
    assert table["battery"].tolist() == pytest.approx(hours(0, h12=-3, h13=1, h14=1, h15=1))


def test_options_reach_their_controllers_and_change_the_answer(tmp_path):
    devices = {name: SITE[name] for name in ("load", "pv", "battery")} | {"grid": grid(TARIFF)}
    variants = {"short": {"window": "1h"}, "oracle": {"forecast": "perfect"}}
    result = backtest(
        make_case(tmp_path, devices, weather()),
        day=DAY,
        days=3,
        controllers=[*MAIN_ONLY, *variants],
        variants=variants,
        controller={"window": "12h"},
    )
    costs = result.rows["cost"]
    assert costs["deterministic"] != costs["short"]
    assert costs["oracle"] == pytest.approx(costs["perfect"], rel=1e-3)
    with pytest.raises(SettingsError, match='"rul" is no controller; did you mean "rule"'):
        backtest("site", controllers=["rul"])
    with pytest.raises(SettingsError, match='variants.x: unknown key "window"'):
        backtest("site", variants={"x": {"controller": "rule", "window": "1h"}})


def test_a_store_that_follows_the_meter_takes_up_the_error_within_a_step(tmp_path):
    devices = {"grid": grid("price"), "load": load("load"), "battery": storage(start_soc=1, end_soc=0, wear_cost=0.01)}
    series = frame({"load": np.append(hours(0, h18=4), hours(0, h18=6)), "price": 0.5})
    case, variants = make_case(tmp_path, devices, series), {"meter": {"follow_meter": True}}
    rows = backtest(case, day=DAY, days=1, controllers=[*MAIN_ONLY, "meter"], variants=variants).rows
    assert rows.loc[["deterministic", "meter"], "cost"].tolist() == pytest.approx([0.04 + 2 * 0.5, 0.06])


def test_minimum_times_hold_across_midnight(tmp_path):
    series = frame({"price": np.concatenate([hours(0.1), hours(0.1, h23=9), hours(0.1)])})
    case = make_case(
        tmp_path, {"grid": grid("price"), "load": load(5), "unit": generator(min_power=5, min_up="3h")}, series
    )
    runs = backtest(case, day=DAY, days=2, controllers=MAIN_ONLY).operations
    hours_on = {name: np.flatnonzero(run.happened.table["unit.on"]).tolist() for name, run in runs.items()}
    assert hours_on["deterministic"] == hours_on["perfect"] == hours_on["naive"] == [23, 24, 25]
    assert hours_on["optimum"] in ([21, 22, 23], [22, 23, 24], [23, 24, 25])  # over both days these cost the same


def test_the_peak_is_paid_for_each_month(tmp_path):
    series = frame({"load": np.repeat([1, 5, 3, 4], 24)}, "2025-01-29")
    case = make_case(tmp_path, {"grid": grid(0, peak_price=10, day_ahead_lead="12h"), "load": load("load")}, series)
    assert backtest(case, day="2025-01-30", days=3).rows["cost"].tolist() == pytest.approx([90] * 6)


@pytest.mark.slow
def test_days_with_a_clock_change(tmp_path):
    case = make_case(tmp_path, SITE, weather(8, start="2025-10-22"), timezone="Europe/Berlin")
    table = backtest(case, day="2025-10-25", days=3, controllers=MAIN_ONLY).table
    assert table.query("run == 'naive'")["time"].dt.day.value_counts(sort=False).tolist() == [24, 25, 24]


def test_unserved_energy_is_billed_and_counted(tmp_path):
    series = frame({"load": np.append(hours(5), hours(5, h18=12))})
    rows = backtest(
        make_case(tmp_path, {"grid": grid(max_import=10), "load": load("load")}, series), day=DAY, days=1
    ).rows
    assert rows["violations"].tolist() == [1] * 6
    assert rows["cost"].tolist() == pytest.approx([0.2 * 125 + 2 * 2] * 6)


def test_a_broken_voltage_is_counted(tmp_path):
    series = frame({"load": np.append(hours(500), hours(500, h18=960))})
    case = make_case(
        tmp_path, {"grid": grid(bus=1), "load": load("load", bus=2)}, series, network=one_line(5, min_voltage=0.95)
    )
    assert backtest(case, day=DAY, days=1, controllers=MAIN_ONLY).rows["violations"].tolist() == [1] * 4


def test_a_failed_intraday_solve_follows_the_plan_and_says_so(tmp_path, monkeypatch):
    from optimization.formulation.program import PlantProgram

    solve = PlantProgram.solve

    def fail_intraday(self, tree, budget):
        if tree.first.plan is not None:
            raise SolverError("no luck")
        return solve(self, tree, budget)

    monkeypatch.setattr(PlantProgram, "solve", fail_intraday)
    result = backtest(make_case(tmp_path, SITE, weather()), day=DAY, days=1, controllers=ALL)
    assert result.cost == result.rows.loc["plan", "cost"]
    assert any("followed the day-ahead plan" in warning for warning in result.warnings)


def test_short_gaps_are_bridged_with_a_warning_and_long_ones_refused(tmp_path):
    series, devices = twice(load=np.arange(24)), {"grid": grid(1), "load": load("load")}
    series.iloc[30:32] = np.nan
    result = backtest(make_case(tmp_path, devices, series), day=DAY, days=1)
    assert (result.cost, result.flags[0]) == (pytest.approx(276), "gap")
    series.iloc[32] = np.nan
    with pytest.raises(DataError, match="gap of more than 2h at 2025-01-15 06:00"):
        backtest(make_case(tmp_path, devices, series), day=DAY, days=1)


def test_by_default_it_takes_the_last_whole_days(tmp_path):
    case = make_case(tmp_path, SITE, weather()[:"2025-01-20 10:00"])
    assert backtest(case, days=2, controllers=MAIN_ONLY).summary["day"] == "2025-01-18"
    assert dispatch(case).summary["day"] == "2025-01-21"


class TestCheckpoints:
    def test_output_is_scaled_like_the_column(self, tmp_path, trained):
        case = make_case(
            tmp_path, {"grid": grid(), "load": load({"column": "load", "scale": 2})}, weather(), step="15min"
        )
        median = gridahead.forecast(trained, trained / "weather.csv", issued="2025-02-03").table.query(
            "series == 'load'"
        )["q0.5"]
        table = dispatch(case, day="2025-02-03", checkpoints=trained).table
        assert table["load"].to_numpy() == pytest.approx(-2 * median[:24].repeat(4).to_numpy(), rel=1e-5)

    def test_units_are_converted_both_ways(self, tmp_path):
        energy = weather(step="30min")[["load"]] / 2
        energy.to_csv(tmp_path / "energy.csv")
        (energy * 2000).to_csv(tmp_path / "watts.csv")
        model = gridahead.train({"path": str(tmp_path / "energy.csv"), "units": {"load": "kWh"}}, **TINY)
        tables = []
        for name, unit in (("energy.csv", "kWh"), ("watts.csv", "W")):
            case = make_case(
                tmp_path, {"grid": grid(), "load": load("load")}, [{"path": name, "units": {"load": unit}}]
            )
            tables.append(dispatch(case, day="2025-02-05", checkpoints=model).table)
        pd.testing.assert_frame_equal(*tables, rtol=1e-4)
        assert -tables[0]["load"].mean() == pytest.approx(11, abs=2)

    def test_fallbacks_and_seen_days_are_flagged(self, tmp_path):
        weather().to_csv(tmp_path / "w.csv")
        model = gridahead.train(tmp_path / "w.csv", targets=["pv"], horizon="24h", **TINY)
        result = dispatch(make_case(tmp_path, SITE, weather()), day="2025-01-20", checkpoints=model)
        assert set(result.summary["flags"]) == {"beyond_horizon", "no_forecaster", "in_sample"}
        available = result.table["pv"] + result.table["pv.curtailed"]
        assert available[12:].to_numpy() == pytest.approx(
            weather()["pv"]["2025-01-18 12:00":"2025-01-18 23:00"].to_numpy()
        )

    def test_mismatches_are_errors(self, tmp_path, trained):
        with pytest.raises(CheckpointError, match="two forecasters"):
            dispatch(make_case(tmp_path, SITE, weather()), checkpoints=[trained, trained])
        with pytest.raises(CheckpointError, match="uses none of them"):
            dispatch("site", checkpoints=trained)
        with pytest.raises(CheckpointError, match='no numeric column "pv"'):
            dispatch(
                make_case(tmp_path, {"grid": grid(), "load": load("load")}, weather()[["load"]]), checkpoints=trained
            )

    def test_a_reading_cannot_come_in_as_a_known_input(self, tmp_path):
        case = make_case(tmp_path, SITE, weather())
        model = gridahead.train(tmp_path / "series.csv", known=["pv"], **TINY)
        with pytest.raises(CheckpointError, match='needs "pv" ahead of time'):
            dispatch(case, checkpoints=model)

    def test_a_case_can_be_trained_on(self, tmp_path):
        case = make_case(tmp_path, SITE, weather(step="15min"))
        assert dispatch(case, checkpoints=gridahead.train(case=case, **TINY)).flags == ()


@pytest.mark.slow
def test_the_main_job_on_metered_data(tmp_path):
    path = str(measured("data/aargau_sites.parquet"))
    model = gridahead.train(path, split={"validation": "2019-08-01", "test": "2019-09-01"}, trainer={"max_epochs": 3})
    devices = SITE | {"load": load("load_b_kw"), "pv": renewable("pv_b_kw")}
    case = make_case(tmp_path, devices, path, timezone="Europe/Zurich")
    rows = backtest(case, day="2019-10-21", days=10, controllers=MAIN_ONLY, checkpoints=model).rows
    assert 0 < rows.loc["deterministic", "regret"] < rows.loc["naive", "regret"]
