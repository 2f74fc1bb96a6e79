import json
import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridahead
from gridahead.cli import run
from gridcore.errors import StateError
from tests.helpers import generator, grid, load, renewable, storage, weather, write_case

TARIFF = {"value": 0.2, "periods": [{"from": "17:00", "to": "21:00", "price": 0.6}]}
DEVICES = {
    "grid": grid(TARIFF, peak_price=0.5, day_ahead_lead="12h", imbalance={"short_price": 0.9, "long_price": 0}),
    "load": load("load"),
    "pv": renewable("pv"),
    "battery": storage(20, 5, 0.95, wear_cost=0.01),
    "unit": generator(6, 0.4, min_power=2, start_cost=0.3, min_up="3h"),
}
#: The default controller of a live call, with less work.
FEW_PATHS = {"paths": 3}


def case_until(end, devices=DEVICES, **keys):
    series = weather(12)
    return gridahead.load_case({"devices": devices, **keys}, series[series.index < pd.Timestamp(end, tz="UTC")])


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state.json"


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["deterministic", "rule"])
def test_calls_from_cron_do_what_the_backtest_did(state, controller):
    devices = DEVICES | {"grid": DEVICES["grid"] | {"day_ahead_lead": "0h"}} if controller == "rule" else DEVICES
    if controller == "rule":
        devices = {name: keys for name, keys in devices.items() if name != "unit"}
    # The two expect different peaks at midnight, so they need not break a tie between the first hours alike.
    first_hour = {"value": 0, "periods": [{"from": "00:00", "to": "01:00", "price": -0.01}]}
    devices = devices | {"grid": devices["grid"] | {"buy_price": TARIFF | {"fees": first_hour}}}
    past = gridahead.backtest(case_until("2025-01-13", devices), day="2025-01-10", days=2, controller=controller)
    table = past.operations[controller].happened.table
    gridahead.dispatch(case_until("2025-01-10", devices), day="2025-01-10", state=state)
    for step, now in enumerate(table.index[:30]):
        result = gridahead.dispatch(
            case_until(now.tz_localize(None), devices), now=now, state=state, controller=controller
        )
        saved = json.loads(state.read_text())["devices"]
        assert saved["battery"]["soc"] == pytest.approx(table["battery.soc"].iloc[step - 1] if step else 0.5, abs=1e-6)
        assert saved["grid"]["peak"] == pytest.approx(max([0, *table["grid"].iloc[:step]]), abs=1e-6)
        assert (result.table.index[0], result.flags) == (now, ("no_forecaster",))
        if controller != "rule":
            ordered = ["battery", "unit", "unit.on", "grid.position"]
            assert result.table[ordered].iloc[0].tolist() == pytest.approx(table[ordered].iloc[step].tolist(), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "grid_keys", [{}, {"peak_price": 5}, {"day_ahead_lead": "12h", "imbalance": {"short_price": 0.9, "long_price": 0}}]
)
def test_calls_under_mpc_do_what_the_backtest_did_far_from_its_end(state, grid_keys):
    # No two hours have the same price, so no tie can be broken in two ways.
    series = weather(32, start="2025-01-02", seed=1).assign(price=np.random.default_rng(0).uniform(0.1, 0.5, 32 * 24))
    devices = {name: DEVICES[name] for name in ("load", "pv", "battery")} | {"grid": grid("price", **grid_keys)}
    controller = {"name": "mpc", "window": "24h", "paths": 4}
    # A backtest weighs a peak against what is left of it, and a plant against the month. So both end with January.
    case = gridahead.load_case({"devices": devices}, series)
    past = gridahead.backtest(case, day="2025-01-29", days=3, controllers=["mpc"], controller=controller)
    table = past.operations["mpc"].happened.table
    history = state.with_name("history.csv")
    if "imbalance" in grid_keys:
        gridahead.dispatch(case, day="2025-01-29", controller=controller, state=state)
    for now in table.index[:15]:
        read = series.assign(**{column: series[column][series.index < now] for column in ("load", "pv")})
        case = gridahead.load_case({"devices": devices}, read)
        result = gridahead.dispatch(case, now=now, state=state, controller=controller, history=history)
    assert np.ptp(table["battery.soc"][:14]) > 0.3
    assert result.history.table[list(table)].to_numpy() == pytest.approx(table[:14].to_numpy(), abs=1e-3)


@pytest.mark.parametrize(("controller", "steps"), [("deterministic", 4), (FEW_PATHS | {"window": "8h"}, 8)])
def test_a_call_can_be_repeated_and_not_taken_back(state, controller, steps):
    call = partial(gridahead.dispatch, case_until("2025-01-10 18:00"), state=state, controller=controller)
    call(now="2025-01-10T16:00")
    first = call(now="2025-01-10T18:07")
    before = state.read_text()
    assert len(first.table) == steps
    pd.testing.assert_frame_equal(call(now="2025-01-10T18:00").table, first.table)
    with pytest.raises(StateError, match="cannot go back"):
        call(now="2025-01-10T17:00")
    assert state.read_text() == before


def test_day_plans_follow_on_each_other(state):
    devices = {"grid": grid(0.2, peak_price=10), "load": load(5), "battery": storage(start_soc=0.2, end_soc=0.8)}
    costs = [
        gridahead.dispatch({"devices": devices}, day=day, state=state).cost for day in ("2025-01-10", "2025-01-11")
    ]
    assert costs == pytest.approx([126 * 0.2 + 52.5, 120 * 0.2])


@pytest.mark.parametrize("controller", ["deterministic", FEW_PATHS])
def test_a_measured_charge_and_a_state_written_by_hand(state, controller):
    devices = {
        "battery": {"soc": 0.9},
        "unit": {"on": True, "power": 2, "hours": 1},
        "grid": {"month": "2025-01", "peak": 99},
    }
    state.write_text(json.dumps({"format": 1, "devices": devices}))
    table = gridahead.dispatch(
        case_until("2025-01-10"), now="2025-01-10T00:00", state=state, soc={"battery": 0}, controller=controller
    ).table
    assert table["unit.on"].tolist()[:4] == [1, 1, 0, 0]
    assert table["battery.soc"].iloc[0] <= 0.2375 + 1e-9
    assert json.loads(state.read_text())["devices"]["grid"] == devices["grid"]


@pytest.mark.parametrize(
    ("until", "now", "keys", "flag"),
    [
        ("2025-01-10 03:00", "2025-01-10T08:00", {}, "stale_readings"),
        ("2025-01-10 03:00", "2025-03-01T08:00", {}, "stale_readings"),
        ("2025-01-12 08:00", "2025-01-12T08:00", {}, "state_old"),
        ("2025-01-12 08:00", "2025-01-12T08:00", {}, "no_plan"),
        ("2025-01-10 08:00", "2025-01-10T08:00", {"checkpoints": ["gone.ckpt"]}, "no_forecast"),
        ("2025-01-10 08:00", "2025-01-10T08:00", {"solver": {"time_limit": 0}}, "solver_failed"),
    ],
)
@pytest.mark.parametrize("controller", ["deterministic", pytest.param(FEW_PATHS, id="mpc", marks=pytest.mark.slow)])
def test_a_fallback_is_flagged(state, controller, until, now, keys, flag):
    call = partial(gridahead.dispatch, state=state, controller=controller)
    assert flag not in call(case_until("2025-01-10"), now="2025-01-10T00:00").flags
    result = call(case_until(until), now=now, **keys)
    assert flag in result.summary["flags"]
    assert not result.schedule.violations
    assert result.table["load"].max() < -3
    if flag == "solver_failed" and controller == "deterministic":
        assert result.table["battery"].tolist() == pytest.approx(result.plan.columns["battery"][:4].tolist())
    elif flag == "solver_failed":
        assert [order["mode"] for order in result.orders["devices"]["battery"]] == ["self_consumption"]


def test_with_no_solver_and_no_plan_an_island_is_still_served(state):
    case = case_until("2025-01-10", {"load": load("load"), "unit": generator(min_power=1), "battery": storage()})
    result = gridahead.dispatch(case, now="2025-01-10T00:00", state=state, solver={"time_limit": 0})
    assert (result.summary["status"], result.schedule.violations) == ("fallback", ())
    assert json.loads(state.read_text())["plans"] == []
    assert gridahead.dispatch(case, now="2025-01-10T01:00", state=state).summary["status"] == "optimal"


def test_a_changed_case_keeps_its_charge_and_loses_its_plans(state):
    call = partial(gridahead.dispatch, now="2025-01-10T00:00", state=state, controller=FEW_PATHS | {"window": "8h"})
    call(case_until("2025-01-10"), soc={"battery": 0.77})
    result = call(case_until("2025-01-10", DEVICES | {"pump": load(1)}))
    assert "case_changed" in result.flags
    assert json.loads(state.read_text())["devices"]["battery"] == {"soc": 0.77}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 1, "dev', "is damaged"),
        ("[]", "mapping"),
        ('{"format": 2}', "newer"),
        ('{"format": 1, "case": "other", "devices": {}}', 'of the case "other"'),
        ('{"format": 1, "devices": {"batery": {"soc": 1}}}', "no such device"),
        ('{"format": 1, "devices": {"battery": {"soc": 55}}}', "devices.battery.soc: must be less"),
    ],
)
def test_a_faulty_state_is_refused_and_kept(state, text, message):
    state.write_text(text)
    with pytest.raises(StateError, match=message):
        gridahead.dispatch(case_until("2025-01-10"), now="2025-01-10T00:00", state=state)
    assert state.read_text() == text


@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_kill_leaves_the_old_or_the_new_state(tmp_path, monkeypatch, call):
    monkeypatch.chdir(tmp_path)
    words = ["dispatch", f"case={write_case(tmp_path, DEVICES, weather(12))}", "state=s/state.json", "out=o"]
    words += ["controller.paths=3", "controller.window=12h", "report=false"]
    assert run([*words, "now=2025-01-10T00:00"]) == 0
    assert {"plan.csv", "schedule.csv"} < set(os.listdir("o"))  # noqa: PTH208
    old, seen, real = Path("s/state.json").read_text(), set(), getattr(os, call)

    def watched(*arguments):
        """Look at the disk where a kill would leave it."""
        seen.add(Path("s/state.json").read_text())
        real(*arguments)
        seen.add(Path("s/state.json").read_text())

    monkeypatch.setattr(os, call, watched)
    assert run([*words, "now=2025-01-10 01:00"]) == 0
    assert seen == {old, Path("s/state.json").read_text()}
    assert len(seen) == 2
