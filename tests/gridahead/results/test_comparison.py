import html
import re
from dataclasses import replace

import numpy as np
import pytest

from gridahead import backtest
from gridahead.results.base import money_column, number_column, percent_column, tonnes_column
from gridahead.results.metrics.significance import regret_gain
from gridcore.errors import SettingsError
from tests.helpers import DAY, frame, generator, grid, hours, load, make_case, renewable, storage, twice

NIGHT_TARIFF = {"value": 0.3, "periods": [{"from": "00:00", "to": "05:00", "price": 0.1}]}
#: A day costs 6.20 without the battery, and 4.20 if it moves 10 kWh into the night. The rule never charges it.
ARBITRAGE = {"grid": grid(NIGHT_TARIFF), "load": load("load"), "battery": storage(start_soc=0)}
SOLAR = {"grid": grid(0.3), "load": load("load"), "pv": renewable("pv"), "battery": storage(start_soc=0)}


def one_day(folder, devices, series, *controllers, **keys):
    return backtest(make_case(folder, devices, series), day=DAY, days=1, controllers=controllers, **keys)


def report_rows(result):
    """Return the cells of every table row of the report."""
    page = result.files()["report.html"].split("</main>")[0]
    rows = re.findall(r"<tr>(.*?)</tr>", page)
    return [[html.unescape(cell) for cell in re.findall(r"<t[dh]>(.*?)</t[dh]>", row)] for row in rows]


def test_mpc_wins(tmp_path):
    result = one_day(tmp_path, ARBITRAGE, twice(load=1), "mpc", "rule")
    assert result.summary["best"] == "mpc"
    assert result.headline == (
        'On 2025-01-15, "mpc" saved 2.00 EUR against no battery, '
        "and 2.00 EUR against the self-consumption rule: 100 % of the possible 2.00 EUR"
    )
    assert result.rows.loc[["mpc", "rule"], ["saving", "score"]].to_numpy() == pytest.approx(
        np.array([[2, 1], [0, 0]]), abs=1e-3
    )
    assert 'The bill of "mpc", in EUR: energy 4.20, demand 0.00, other 0.00.' in result.details
    rows = report_rows(result)
    assert ["mpc", "recent days", "4.20", "2.00", "100 %", "0"] in rows
    assert ["rule", "no forecast", "6.20", "0.00", "0 %", "0"] in rows


def test_the_share_is_of_the_way_from_the_rule_to_the_optimum(tmp_path):
    # Yesterday's plan stores 8 kWh, and today there is use for 10.
    series = frame({"load": np.append(hours(0, h18=8), hours(0, h18=10))})
    result = one_day(tmp_path, ARBITRAGE, series, "plan", "rule")
    assert result.headline.endswith("1.60 EUR against the self-consumption rule: 80 % of the possible 2.00 EUR")
    assert result.score("plan") == pytest.approx(0.8)


def test_the_amounts_of_a_headline_share_their_decimals(tmp_path):
    devices = ARBITRAGE | {"battery": storage(6000, 6000, start_soc=0)}
    result = one_day(tmp_path, devices, frame({"load": [*hours(0, h18=4000), *hours(0, h18=6000)]}), "plan", "rule")
    assert re.findall(r"[\d,.]+(?= EUR)", result.headline) == ["800", "800", "1,200"]


def test_where_the_rule_wins_that_comes_first(tmp_path):
    series = frame({"load": np.append(hours(0, h18=2), hours(0, h18=5)), "pv": np.tile(hours(0, h12=5), 2)})
    devices = SOLAR | {"grid": grid(0.3, sell_price=0.1)}
    result = one_day(tmp_path, devices, series, "plan", "rule")
    # The plan sells 3 kWh at 0.1 that it has to buy back at 0.3.
    assert result.headline == (
        'The self-consumption rule did best on 2025-01-15: "plan" cost 0.60 EUR more. '
        "The rule saved 1.00 EUR against no battery: 100 % of the possible 1.00 EUR"
    )


def test_a_tie_goes_to_the_rule_and_there_is_no_score_if_it_is_optimal(tmp_path):
    result = one_day(tmp_path, SOLAR, twice(load=hours(0, h18=5), pv=hours(0, h12=5)), "deterministic", "rule")
    assert result.best == "rule"
    assert result.headline.startswith(
        'No controller beat the self-consumption rule on 2025-01-15: "deterministic" cost'
    )
    assert [row["score"] for row in result.summary["rows"]] == [None] * 6
    assert result.saving_of("rule") == pytest.approx(1.5)


def test_a_battery_that_only_wears_out_loses_to_none(tmp_path):
    devices = SOLAR | {"battery": storage(start_soc=0, wear_cost=0.5)}
    result = one_day(tmp_path, devices, twice(load=hours(0, h18=5), pv=hours(0, h12=5)), "deterministic", "rule")
    assert result.headline.startswith('No controller beat running with no battery on 2025-01-15: "deterministic" cost')
    assert result.saving_of("rule") == pytest.approx(-1)


def test_without_the_rule_the_share_is_counted_from_idle(tmp_path):
    result = one_day(tmp_path, ARBITRAGE, twice(load=1), "plan")
    assert result.headline == 'On 2025-01-15, "plan" saved 2.00 EUR against no battery: 100 % of the possible 2.00 EUR'
    assert [row["score"] for row in result.summary["rows"]] == [None] * 5


def test_with_nothing_to_schedule_there_is_no_saving(tmp_path):
    market = grid(0.1, imbalance={"short_price": 0.3, "long_price": 0})
    result = one_day(tmp_path, {"grid": market, "load": load("load")}, frame({"load": [10] * 24 + [20] * 24}), "plan")
    assert result.headline == '"plan" cost 96.00 EUR on 2025-01-15, 48.00 EUR more than the optimum'
    assert {(row["saving"], row["score"]) for row in result.summary["rows"]} == {(None, None)}
    assert ["Run", "Planned on", "Cost, EUR", "Violations"] in report_rows(result)


def test_a_run_that_knows_the_future_is_never_the_best(tmp_path):
    series = frame({"load": np.append(hours(0, h18=8), hours(0, h18=10))})
    result = one_day(tmp_path, ARBITRAGE, series, "oracle", "plan", variants={"oracle": {"forecast": "perfect"}})
    assert result.rows.loc["oracle", "cost"] < result.rows.loc["plan", "cost"]
    assert result.best == "plan"


def test_a_run_does_not_win_by_violations(tmp_path):
    # The load needs the battery to stay within the connection. Without it, the cost is then made the lowest.
    devices = {
        "grid": grid(0.1, max_import=4),
        "load": load("load"),
        "battery": storage(start_soc=1, end_soc=0, wear_cost=0.2),
    }
    result = one_day(tmp_path, devices, twice(load=hours(0, h18=6)), "plan")
    idle = result.operations["idle"]
    assert idle.happened.unserved_energy == pytest.approx(2)
    cheap = replace(idle, happened=replace(idle.happened, costs=0 * idle.happened.costs))
    result = replace(result, operations={**result.operations, "idle": cheap})
    assert result.best == "plan"
    assert (
        "cost 0.80 EUR more than no battery (which had violations in 1 step with 2.00 kWh unserved)" in result.headline
    )
    assert '"idle" cost less than "plan", but had violations in 1 step' in result.details


def test_a_saving_that_rests_on_the_closing_bill_says_so(tmp_path):
    result = one_day(tmp_path, ARBITRAGE | {"battery": storage(start_soc=0.5)}, twice(load=1), "plan", "rule")
    assert "Costs include energy that is missing at the end, in EUR: rule 1.50." in result.notes


def test_idle_is_named_for_the_case_and_the_rule_plans_only_what_it_must(tmp_path):
    car = {"type": "vehicle", "arrival": "12:00", "departure": "23:00", "energy": 6, "max_power": 3}
    tariff = {"value": 0.3, "periods": [{"from": "20:00", "to": "23:00", "price": 0.1}]}
    result = one_day(tmp_path, {"grid": grid(tariff), "load": load("load"), "car": car}, twice(load=1), "plan")
    assert "saved 1.20 EUR against no load shifting" in result.headline
    island = one_day(tmp_path, {"unit": generator(), "load": load("load")}, twice(load=1), "rule")
    assert island.rows.loc["rule", "uses_forecast"]
    assert not one_day(tmp_path, ARBITRAGE, twice(load=1), "rule").rows.loc["rule", "uses_forecast"]


@pytest.mark.parametrize(("name", "lost"), [("idle", "saving"), ("rule", "score"), ("optimum", "score")])
def test_a_users_variant_keeps_its_name_and_is_no_yardstick(tmp_path, name, lost):
    controllers = dict.fromkeys([name, "rule"])
    result = one_day(tmp_path, ARBITRAGE, twice(load=1), *controllers, variants={name: {"controller": "plan"}})
    assert result.rows.loc[name, ["controller", "cost"]].tolist() == ["plan", pytest.approx(4.2)]
    assert result.rows[lost].isna().all()
    assert result.headline.startswith(f'On 2025-01-15, "{name}" saved 2.00 EUR')
    assert [name, "yesterday's values", "4.20"] in [row[:3] for row in report_rows(result)]


def test_skipped_days_are_left_out_and_named(tmp_path):
    series = frame({"load": np.ones(4 * 24)})
    series.loc["2025-01-16 06:00":"2025-01-16 11:00"] = np.nan
    case = make_case(tmp_path, ARBITRAGE, series)
    result = backtest(case, day=DAY, days=3, controllers=["rule"], gaps="skip")
    assert (result.summary["skipped_days"], result.summary["days"]) == (["2025-01-16"], 2)
    assert result.bill.set_index("run").loc["idle", ["energy_cost", "imported"]].tolist() == pytest.approx([12.4, 48])
    assert "days_skipped" in result.flags
    for text in (result.details, result.files()["report.html"]):
        assert "Skipped for gaps in the readings: 2025-01-16." in text
    with pytest.raises(SettingsError, match="gaps: must be refuse or skip"):
        backtest(case, gaps="fill")


def test_an_optimum_in_windows_is_said_to_be(tmp_path, monkeypatch):
    case = make_case(tmp_path, ARBITRAGE, frame({"load": np.ones(3 * 24)}))
    at_once = backtest(case, day=DAY, days=2, controllers=["rule"])
    assert at_once.summary["optimum_window_days"] is None
    assert "windows" not in at_once.details
    monkeypatch.setattr("optimization.schedulers.optimum._MOST_WORK", 1)
    result = backtest(case, day=DAY, days=2, controllers=["rule"])
    assert result.summary["optimum_window_days"] == 1
    for text in (result.details, result.files()["report.html"]):
        assert "overlapping windows, 1 day at a time" in text


@pytest.mark.parametrize("days", [14, 30])
def test_regret_avoided_has_a_value_where_a_few_days_hold_all_the_regret(days):
    other_regrets = np.full(days, -0.1)
    other_regrets[[3, 9]] = 10
    gain = regret_gain(other_regrets - 0.2, other_regrets, "other")
    assert gain.share == pytest.approx(0.2 * days / other_regrets.sum())
    assert 0 < gain.low <= gain.share <= gain.high
    assert regret_gain(other_regrets + 0.2, other_regrets, "other").high < 0


def test_a_column_has_one_number_of_decimals():
    assert money_column([990.71, 1920.2, None]) == ["991", "1,920", "–"]
    assert money_column([990.71, -0.001]) == ["990.71", "0.00"]
    assert number_column([12.345, 0.5, np.nan]) == ["12.3", "0.5", "–"]
    assert number_column([0, 1e-12]) == ["0", "0"]
    assert percent_column([0.856, -0.001, None]) == ["86 %", "0 %", "–"]
    assert tonnes_column([2, 0.5]) == ["2.00 t", "0.50 t"]
