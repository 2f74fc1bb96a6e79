import numpy as np
import pandas as pd
import pytest

import gridahead
from gridcore.analysis.carbon_flow import source_factors, trace
from gridcore.analysis.flows import ac_flows, dc_flows
from gridcore.analysis.metering import read_at, sampled
from gridcore.devices import Load
from gridcore.errors import CaseError
from tests.helpers import DAY, generator, grid, hours, load, one_line, plan, plant, renewable, storage, twice

FACTORS = [0.875, 0.525, 0, 0.52, 0]


def snapshot(outputs, flows=dc_flows, factors=FACTORS):
    case = plant({}, power_unit="MW", network="bundled:case14.m")
    row = {name: -load.power.value for name, load in case.devices_of(Load).items()}
    table = pd.DataFrame(
        [row | {f"gen{n}": power for n, power in enumerate(outputs, 1)}], pd.to_datetime([DAY], utc=True)
    )[list(case.devices)]
    found = flows(case, table)
    table["gen1"] += found.losses
    by_name = {f"gen{n}": factor for n, factor in enumerate(factors, 1)}
    by_device = np.array([[by_name.get(name, 0) for name in case.devices]])
    return case, table, found, by_device, trace(case, table, found, by_device)


def test_case14():
    found = snapshot([120, 40, 60, 19, 20])[-1]
    expected = [875, 756.30, 275.05, 792.76, 828.16, 694.93, 303.73, 0, 430.39, 545.79, 694.93, 694.93, 694.93, 531.94]
    assert (1000 * found.intensity.iloc[0]).tolist() == pytest.approx(expected, abs=0.01)
    assert found.consumed.sum() == pytest.approx(135.88)
    stock = snapshot([219, 40, 0, 0, 0])[-1]
    assert stock.consumed.sum() == pytest.approx(212.625)
    assert stock.intensity.iloc[0].isna().tolist() == [bus == 8 for bus in range(1, 15)]


def test_with_losses_it_is_the_matrix_solution_and_carbon_is_conserved():
    case, table, flows, factors, found = snapshot([120, 40, 60, 19, 20], ac_flows)
    arriving, network, fed = np.zeros((14, 14)), flows.network, table.to_numpy()[0].clip(min=0)
    np.add.at(arriving, (network.ends, network.starts), -flows.entering[1, 0].clip(max=0))
    np.add.at(arriving, (network.starts, network.ends), -flows.entering[0, 0].clip(max=0))
    passing = arriving.sum(axis=1) + np.bincount(case.injections.buses, fed, 14)
    solved = np.linalg.solve(np.diag(passing) - arriving, np.bincount(case.injections.buses, fed * factors[0], 14))
    assert found.intensity.iloc[0].tolist() == pytest.approx(solved.tolist())
    assert found.lost.sum() > 1
    assert found.consumed.sum() + found.lost.sum() == pytest.approx(found.emitted.sum())
    assert snapshot([120, 40, 60, 19, 20], ac_flows, [0.3] * 5)[-1].intensity.to_numpy() == pytest.approx(0.3)


def test_a_store_gives_back_the_carbon_that_it_took():
    devices = {
        "grid": grid("price", emission_factor="mix", bus=1),
        "battery": storage(10, 20, 0.9, start_soc=0, bus=2),
        "load": load("load", bus=2),
    }
    series = twice(price=hours(0.5, h2=0.1), mix=hours(0.2, h2=0.8), load=hours(0, h20=9))
    result = plan(plant(devices, series, network=one_line(1e-3)))
    assert result.summary["carbon_by_device"]["load"] == pytest.approx(10 / 0.9 * 0.8e-3, rel=1e-4)
    assert result.traffic.carbon.intensity["2"].iloc[20] == pytest.approx(0.8 / 0.81, rel=1e-4)
    assert {"carbon.csv", "intensity.csv"} <= result.files().keys()
    assert "<h2>Carbon</h2>" in result.files()["report.html"]


def test_a_backtest_conserves_carbon_with_export_a_store_and_a_chp():
    chp = {
        "type": "converter",
        "input": "gas",
        "output": "electricity",
        "efficiency": 0.4,
        "byproducts": {"heat": 0.4},
        "max_power": 8,
    }
    devices = {
        "grid": grid("price", sell_price=0.1, emission_factor=0.4, bus=1),
        "gas": {"type": "supply", "carrier": "gas", "buy_price": 0.05, "emission_factor": 0.2},
        "vent": {"type": "vent", "carrier": "heat"},
        "chp": chp | {"bus": 2},
        "pv": renewable("pv", bus=2),
        "battery": storage(10, 5, 0.9, bus=2, standing_loss=0.01),
        "load": load(10, bus=2),
    }
    case = plant(devices, twice(price=hours(0.3, h2=0.11, h3=0.11), pv=hours(0, h11=40)), network=one_line(50))
    traffic = gridahead.backtest(case, day=DAY, days=1, controllers=["plan"]).traffic
    found, stock = traffic.carbon, traffic.carbon.stock["battery"]
    assert source_factors(case, traffic.table)[10, 3] == pytest.approx(0.25)
    assert traffic.table["grid"].min() < 0
    assert found.consumed.sum() + found.lost.sum() + stock["last"] - stock["first"] == pytest.approx(
        found.emitted.sum()
    )


def test_the_error_of_a_skewed_clock_is_that_of_the_formula():
    angle, a, b, skew = 2 * np.pi * np.arange(3 * 960) / 960, 0.4, 0.3, 40.5
    true = np.column_stack([1 + a * np.sin(angle), 1 + b * np.sin(angle)])
    read = read_at(true, np.array([0, skew]))[960:1920]
    expected = a * b / 2 * (np.cos(2 * np.pi * skew / 960) - 1) / (1 + a * b / 2)
    assert read.prod(axis=1).sum() / true[:960].prod(axis=1).sum() - 1 == pytest.approx(expected, rel=1e-3)
    assert sampled(np.full((96, 2), 3.0), 8).sum() == pytest.approx(576)


def test_a_unit_without_a_factor_is_refused_by_name():
    case = plant(
        {"grid": grid(emission_factor=0.4, bus=1), "diesel": generator(bus=2), "load": load(5, bus=2)},
        network=one_line(1),
    )
    assert "carbon_by_device" not in plan(case).summary
    with pytest.raises(CaseError, match='emission_factor for "diesel"'):
        gridahead.study("carbon-flow-metering", case=case)


def test_the_study_wins_back_most_of_a_skew():
    rows = gridahead.study("carbon-flow-metering", size="tiny").rows
    assert rows.loc["±15min, aligned", "load_error"] < rows.loc["±15min", "load_error"]
    assert rows.loc["±2 %, reconciled", "residual"] < 1e-6 < rows.loc["±2 %", "residual"]
