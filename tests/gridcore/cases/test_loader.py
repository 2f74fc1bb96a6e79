import datetime as dt

import pandas as pd
import pytest

from gridcore.cases.loader import load_case
from gridcore.errors import CaseError
from tests.helpers import generator, grid, load, make_case, one_line, storage, twice


@pytest.mark.parametrize(
    ("devices", "keys", "message"),
    [
        ({"b": storage(capacty=3)}, {}, 'devices.b: unknown key "capacty"; did you mean "capacity"'),
        ({"b": {"type": "storge"}}, {}, 'did you mean "storage"'),
        ({"b": {"type": "storage"}}, {}, "devices.b.capacity is required"),
        ({"b": storage(-1)}, {}, "devices.b.capacity: must be greater than or equal to 0, not -1"),
        ({"b": storage(float("inf"))}, {}, "finite"),
        ({"b": storage(True)}, {}, "must be a number"),
        ({"b": storage(efficiency=95)}, {}, "charge_efficiency: must be less than or equal to 1"),
        ({"b": storage(min_soc=0.8, max_soc=0.2)}, {}, "min_soc 0.8 is above max_soc 0.2"),
        ({"g": generator(min_power=30)}, {}, "min_power 30 is above max_power 25"),
        ({"g": generator(min_up=2)}, {}, "min_up.*with a unit"),
        ({"g": grid(max_import=-1)}, {}, "max_import must not be negative"),
        ({"l": load("lod")}, {}, 'devices.l.power: .*no numeric column "lod"; did you mean "load"'),
        ({"a.b": load(1)}, {}, "no dot"),
        ({"run": load(1)}, {}, "cannot be a name"),
        ({"a": grid(), "b": grid()}, {}, "at most one grid"),
        ({"l": load(1)}, {"timezone": "Europe/Berln"}, 'did you mean "Europe/Berlin"'),
        ({"l": load(1)}, {"step": "7min"}, "divide a day"),
        ({"l": load(1)}, {"format": 2}, "format 2 is newer"),
        ({"l": load(1)}, {"devics": {}}, 'did you mean "devices"'),
        ({"g": grid(bus=1), "l": load(1, bus=2)}, {}, "has no network"),
        ({"g": grid(bus=1), "l": load(1)}, {"network": one_line(1)}, "devices.l.bus is required"),
        ({"g": grid(bus=1), "l": load(1, bus=3)}, {"network": one_line(1)}, 'no line reaches bus "3"'),
        ({"l": load(1, bus=1)}, {"network": one_line(1)}, "slack_bus is required"),
        ({"g": grid(bus=1)}, {"network": one_line(0)}, "r and x are both 0"),
        (
            {"g": grid(bus=1)},
            {"network": {"base_kv": 1, "lines": [{"from": 1, "to": 2, "r": 1}, {"from": 3, "to": 4, "r": 1}]}},
            'no line joins bus "3", "4"',
        ),
    ],
)
def test_a_fault_is_named(tmp_path, devices, keys, message):
    with pytest.raises(CaseError, match=message):
        make_case(tmp_path, devices, twice(load=1), **keys)


def test_yaml_keeps_its_plain_meaning(tmp_path):
    (tmp_path / "c.yaml").write_text(
        "name: NO\ndevices:\n"
        "  on: {type: grid, buy_price: {value: 1e-1, periods: [{from: 17:00, to: 2:00, price: 2}]}}\n"
    )
    case = load_case(tmp_path / "c.yaml")
    prices = case.fixed_conditions(case.day_steps(dt.date(2025, 1, 1))).values["on"]["buy_price"]
    assert case.name == "NO"
    assert prices.tolist() == [2] * 2 + [0.1] * 15 + [2] * 7


def test_a_key_that_is_given_twice_is_refused(tmp_path):
    (tmp_path / "c.yaml").write_text("devices:\n  a: {type: load, power: 1}\n  a: {type: load, power: 2}\n")
    with pytest.raises(CaseError, match='line 3: "a" is given twice'):
        load_case(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("day", "fixed_at"), [("2025-03-30", "2025-03-29 12:00+01:00"), ("2025-03-31", "2025-03-30 12:00+02:00")]
)
def test_the_lead_counts_on_the_local_clock(tmp_path, day, fixed_at):
    case = make_case(tmp_path, {"grid": grid(day_ahead_lead="12h")}, timezone="Europe/Berlin")
    assert case.planning_time(dt.date.fromisoformat(day)) == pd.Timestamp(fixed_at)


def test_the_bundled_feeder_has_the_papers_ratings():
    case = load_case("feeder14")
    rated = sum(gain * 2850 for (name, _), gain in case.gains.items() if name.startswith("load"))
    assert rated == pytest.approx(2100, rel=1e-4)
    assert (case.gains["pv", "power"] * 51.6, case.gains["wind", "power"] * 148.3) == pytest.approx(
        (1000, 1000), rel=1e-4
    )
    prices = case.fixed_conditions(case.day_steps(dt.date(2020, 1, 1))).values["grid"]
    assert prices["buy_price"][::4].tolist() == [0.3] * 7 + [1.0] * 5 + [0.6] * 5 + [1.0] * 5 + [0.6] * 2
    assert prices["long_price"] == pytest.approx(prices["sell_price"] / 2)
    assert case.unserved_price == 20
