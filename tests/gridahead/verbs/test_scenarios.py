import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from gridahead import backtest, dispatch, forecast, scenarios
from gridahead.cli import run
from gridahead.results.metrics.significance import regret_gain
from gridcore.errors import CaseError, SettingsError
from tests.helpers import DAY, frame, grid, load, make_case, renewable, storage, weather, write_case

MARKET = grid(0.1, sell_price=0.08, imbalance={"short_price": 0.9, "long_price": 0.07})
SITE = {"grid": MARKET, "load": load("load"), "pv": renewable("pv"), "store": storage(2, 1)}
UNSEEN = "2025-02-05"


@pytest.mark.parametrize(("sampling", "tolerance"), [("latin_hypercube", 0.002), ("monte_carlo", 0.04)])
def test_sampled_marginals_match_the_quantiles(trained, sampling, tolerance):
    data, issued = trained / "weather.csv", f"{UNSEEN}T06:00"
    paths = scenarios(trained, data, issued=issued, count=2000, sampling=sampling).table
    quantiles = forecast(trained, data, issued=issued).table
    assert list(paths) == ["scenario", "weight", "time", "pv", "load"]
    for series, rows in quantiles.groupby("series"):
        values = paths.pivot(index="scenario", columns="time", values=series)
        assert values.columns.tolist() == rows["time"].tolist()
        for level in (0.1, 0.3, 0.5, 0.9):
            quantile = rows[f"q{level}"].to_numpy()
            assert (values < quantile - 1e-4).mean().max() <= level + tolerance
            assert (values <= quantile + 1e-4).mean().min() >= level - tolerance
    assert paths["pv"].min() == paths["pv"][paths["time"].dt.hour < 4].max() == 0
    # A day's clouds last all day, and the load's noise is new in every step.
    pv, demand = (paths.pivot(index="scenario", columns="time", values=name).corr() for name in ("pv", "load"))
    assert pv.iloc[29, 31] > 0.7 > 0.5 > demand.iloc[29, 31]


def test_paths_around_yesterday_do_not_repeat_its_gusts(tmp_path):
    """With them, a path would have them twice and its new ones besides, and steps of 1.7 times the real size."""
    times = pd.date_range("2025-01-01", periods=40 * 24, freq="1h", tz="UTC", name="time")
    gusty = pd.DataFrame({"load": np.random.default_rng(0).normal(10, 1, len(times))}, times)
    case = make_case(tmp_path, {"grid": MARKET, "load": load("load")}, gusty)
    paths = scenarios(case=case, day=UNSEEN, count=200).scenarios.values
    assert 0.8 < np.diff(paths).std() / 2**0.5 < 1.25


def test_the_file_of_the_verb_gives_the_plan_that_dispatch_draws_itself(tmp_path, trained):
    case = write_case(tmp_path, SITE, weather())
    common = [f"case={case}", f"day={UNSEEN}", f"checkpoints=[{trained}]"]
    assert run(["scenarios", *common, "keep=6", "match=true", f"out={tmp_path}/drawn"]) == 0
    summary = json.loads((tmp_path / "drawn/summary.json").read_text())
    assert (summary["count"], summary["kept"], summary["wasserstein"] > 0) == (1000, 6, True)
    from_file = f"scenarios={tmp_path}/drawn/scenarios.csv"
    assert run(["dispatch", *common[:2], from_file, "controller=stochastic", f"out={tmp_path}/file"]) == 0
    assert run(["dispatch", *common, "controller=stochastic", "controller.keep=6", f"out={tmp_path}/self"]) == 0
    first, second = (json.loads((tmp_path / name / "summary.json").read_text()) for name in ("file", "self"))
    assert (first["cost"], first["flags"]) == (pytest.approx(second["cost"]), [])
    assert len(first["scenarios"]) == 6


@pytest.mark.slow
def test_a_seed_repeats_and_every_option_changes_the_answer(tmp_path, trained):
    case = make_case(tmp_path, SITE, weather())
    options = [{}, {}, {"seed": 1}, {"count": 50}, {"keep": 3}, {"match": False}, {"sampling": "monte_carlo"}]
    options += [{"reduction": "backward"}, {"reduction": "kmedoids"}, {"cvar_weight": 1}]
    costs = [
        dispatch(
            case, day=UNSEEN, checkpoints=trained, controller={"name": "stochastic", "count": 100, "keep": 4, **option}
        ).cost
        for option in options
    ]
    assert costs[0] == costs[1] and len(set(costs)) == len(costs) - 1


@pytest.mark.slow
def test_it_pays_where_being_short_is_dear_and_the_backtest_says_how_surely(tmp_path):
    case, controller = make_case(tmp_path, SITE, weather()), {"count": 100, "keep": 5, "intraday_keep": 2}
    result = backtest(case, day="2025-02-03", days=5, controllers=["stochastic"], controller=controller)
    gain, regret = result.rows.loc["stochastic", "regret_avoided"], result.rows["regret"]
    assert gain["share"] == pytest.approx(1 - regret["stochastic"] / regret["naive"])
    assert (gain["against"], gain["low"] < gain["share"] < gain["high"], gain["share"] > 0.2) == ("naive", True, True)


def test_the_bootstrap_interval_is_about_the_normal_one():
    regrets = 8 + np.random.default_rng(0).normal(0, 2, 400)
    gain = regret_gain(regrets, np.full(400, 10.0), "other")
    assert gain.high - gain.low == pytest.approx(2 * 1.96 * 0.2 / 20, rel=0.2)
    assert regret_gain(regrets, np.zeros(400), "other") is None


@pytest.mark.parametrize("with_checkpoint", [True, False])
def test_later_readings_leave_the_orders_unchanged(tmp_path, trained, with_checkpoint):
    changed, now = weather(), f"{UNSEEN}T11:00"
    changed[f"{UNSEEN} 11:00" :] *= 3
    keys = {"now": now, "controller": {"name": "stochastic", "count": 50}, "checkpoints": [trained] * with_checkpoint}
    first, second = (dispatch(make_case(tmp_path, SITE, series), **keys) for series in (weather(), changed))
    pd.testing.assert_frame_equal(first.table, second.table)
    assert first.plan.columns["grid.position"].tolist() == second.plan.columns["grid.position"].tolist()


def test_steps_beyond_the_horizon_keep_a_spread(tmp_path, trained):
    case = make_case(tmp_path, SITE, weather()[:"2025-02-03 11:00"])
    drawn = scenarios(trained, case=case, day=UNSEEN, count=100)
    assert "beyond_horizon" in drawn.summary["flags"]
    assert drawn.table.groupby("time")["load"].std().min() > 0.1


@pytest.mark.slow
class TestWithoutHistory:
    def case(self, folder, **distribution):
        profile = frame({"load": np.full(24, 10)}, start=DAY)
        profile.to_csv(folder / "profile.csv")
        devices = {"grid": MARKET, "load": load({"column": "load", **distribution})}
        return write_case(folder, devices, [{"path": "profile.csv", "known": ["load"]}])

    def test_a_stated_distribution_sets_the_position_without_torch(self, tmp_path):
        case = self.case(tmp_path, distribution={"name": "normal", "spread": 0.2})
        code = (
            "import sys, gridahead\n"
            f"result = gridahead.dispatch({str(case)!r}, day={DAY!r}, controller={{'name': 'stochastic', 'keep': 40}})\n"
            "print(result.table['grid.position'].mean(), 'torch' in sys.modules)"
        )
        position, has_torch = subprocess.check_output([sys.executable, "-c", code], text=True).split()
        # Being short costs 0.8 more and being long 0.03, which calls for the quantile 0.964: 1.8 deviations.
        assert (float(position), has_torch) == (pytest.approx(10 + 1.8 * 2, abs=0.3), "False")

    @pytest.mark.parametrize(
        ("distribution", "message"),
        [
            ("beta", "needs the plant's capacity"),
            ({"name": "normal", "shape": 2}, "normal has no shape"),
            ("gauss", "'normal'"),
        ],
    )
    def test_a_wrong_distribution_is_named(self, tmp_path, distribution, message):
        with pytest.raises(CaseError, match=f"devices.load.power.distribution.*{message}"):
            dispatch(self.case(tmp_path, distribution=distribution), day=DAY)

    def test_no_spread_is_flagged(self, tmp_path):
        case = make_case(tmp_path, SITE, weather()["2025-01-13":"2025-01-14"])
        result = dispatch(case, day=DAY, controller="stochastic")
        assert "no_spread" in result.flags
        assert result.cost == pytest.approx(dispatch(case, day=DAY).cost)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"count": 5, "keep": 6}, "keep=6 is more than count=5"),
        ({"count": 10**6}, "count"),
        ({"reduction": "x"}, "kmedoids"),
    ],
)
def test_wrong_options_are_named(trained, keys, message):
    with pytest.raises(SettingsError, match=message):
        scenarios(trained, trained / "weather.csv", **keys)
