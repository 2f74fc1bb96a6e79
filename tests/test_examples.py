"""The cases of docs/examples.md, on days whose cost is worked by hand."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import gridahead
from tests.helpers import DAY, hours

PAGE = (Path(__file__).resolve().parents[1] / "docs" / "examples.md").read_text(encoding="utf-8")


def example(folder, name, *columns):
    """Write an example's case, and a file with its header in which three days have these hourly columns."""
    found = re.findall(r"```csv\n(.*?)\n.*?```yaml\n(.*?)```", PAGE, re.DOTALL)
    header, case = next((header, case) for header, case in found if yaml.safe_load(case)["name"] == name)
    times = pd.date_range("2025-01-13", periods=72, freq="1h")
    table = pd.DataFrame(
        dict(zip(header.split(","), [times, *(np.resize(column, 72) for column in columns)], strict=True))
    )
    series = yaml.safe_load(case)["series"]
    table.to_csv(folder / (series if isinstance(series, str) else series["path"]), index=False)
    (folder / "case.yaml").write_text(case, encoding="utf-8")
    return folder / "case.yaml"


def check(case, least_cost):
    assert gridahead.dispatch(case, day=DAY, forecast="perfect", solver={"gap": 1e-6}).cost == pytest.approx(least_cost)
    live = gridahead.dispatch(case, now=f"{DAY} 12:00", state=case.with_name("state.json"))
    assert live.schedule.violations == ()
    assert not {"solver_failed", "limit_broken"} & set(live.flags)


@pytest.mark.slow
def test_the_home_with_a_hybrid_inverter(tmp_path):
    case = example(tmp_path, "hybrid home", hours(0, h22=4, h23=4), hours(0, h11=8, h12=8), hours(100, h2=0, h3=0))
    # The battery takes 3 kW of the sun, and the rest is sold. What else the 8 kWh of the evening need, it takes in the
    # cheap hours, as the car does its 12 kWh.
    from_the_roof = 8 / 0.96 / 0.98**2
    from_the_night = (from_the_roof - 2 * 3) / 0.96
    check(case, 1.19 * 0.15 * (12 + from_the_night) - 0.08 * 0.96 * (16 - 2 * 3))


@pytest.mark.slow
def test_the_business_with_two_demand_charges(tmp_path):
    before, today = hours(10, h9=50, h12=0, h17=20), hours(10, h9=60, h12=0, h17=50)
    case = example(tmp_path, "workshop", np.r_[before, before, today], hours(0), hours(0, h12=10))
    # The meter has had 50 kW, and 20 kW in the evening. The battery takes 10 kW off the morning, and its full 20 kW off
    # the evening, which still rises by 10 kW.
    check(case, 1.5 + 0.2 * (today.sum() + 30 / 0.95**2 - 30) + 9 * 10)


@pytest.mark.slow
def test_the_heat_pump_with_a_tank(tmp_path):
    case = example(tmp_path, "heat pump", hours(0, h5=3, h18=6), hours(2, h13=4, h14=4))
    # The morning's heat is made at once. The evening's is made at 14:00, and loses a little for four hours.
    check(case, 3 / 2 * 0.24 + 6 / 0.995**4 / 4 * 0.3)
