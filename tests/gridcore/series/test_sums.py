import numpy as np
import pytest

import gridahead
from gridahead.inputs.loading import like_training
from gridcore.errors import GridaheadError
from gridcore.series import Source
from tests.helpers import DAY, frame, grid, hours, load, plan, plant, renewable, twice

LOAD = {"load": {"bought": 1, "sold": -1, "pv": 1}}


def test_a_load_from_three_meters():
    meters = twice(bought=hours(1, h12=0), sold=hours(0, h12=2), pv=hours(0, h12=3))
    devices = {"grid": grid(0.3), "house": load("load"), "roof": renewable("pv")}
    case = plant(devices, {"path": meters, "sums": LOAD, "known": ["load", "pv"]})
    assert gridahead.dispatch(case, day=DAY).table["house"].tolist() == pytest.approx([-1] * 24)


@pytest.mark.parametrize(("stated", "unit", "value"), [({}, "kWh", 0.75), ({"load": "W"}, "W", 3000)])
def test_terms_are_converted_first(stated, unit, value):
    """2 kW are bought as a running total, 0.4 kW are sold, and the PV makes 1.4 kW."""
    meters = frame({"bought": 9000 + np.arange(60) / 2, "sold": [100] * 60, "pv": [0.0014] * 60}, step="15min")
    units = {"bought": "kWh", "sold": "Wh", "pv": "MW"} | stated
    table = gridahead.inspect(meters, sums=LOAD, units=units).series
    assert table.units["load"] == unit
    assert table.frame["load"].dropna().tolist() == pytest.approx([value] * 59)


def test_terms_without_a_unit_are_in_that_of_the_sum():
    meters = frame({"a": [1] * 8, "b": [2] * 8}, step="15min")
    table = gridahead.inspect(meters, sums={"c": {"a": 1, "b": 0.5}}, units={"c": "kWh"}).series
    assert table.frame["c"].tolist() == [2] * 8


def test_a_term_may_be_a_sum_or_come_from_an_earlier_series_at_another_step():
    inverter = frame({"pv_W": [0, 2000] * 48}, start=DAY, step="15min")
    sums = {"net": {"bought_kWh": 1, "sold_kWh": -1}, "load": {"net": 1, "pv_W": 1}}
    meter = {"path": twice(bought_kWh=3, sold_kWh=0.5), "sums": sums}
    case = plant({"grid": grid(), "house": load("load")}, [inverter, meter])
    assert plan(case).table["house"].tolist() == pytest.approx([-3.5] * 24)


def test_a_gap_in_a_term_is_one_in_the_sum_and_the_sum_is_checked():
    meters = frame({"bought": [1, 2, 3, 4], "sold": [0, None, 0, 0], "pv": [1, 1, 1, 1]})
    table = gridahead.inspect(meters, sums=LOAD).series
    assert table.frame["load"].tolist() == pytest.approx([2, np.nan, 4, 5], nan_ok=True)
    assert "load" in table.checked
    assert 'made "load" as "bought" - "sold" + "pv"' in table.notes


def test_a_checkpoint_remembers_the_sums():
    trained = Source(path="old.csv", sums=LOAD).form
    assert like_training(Source(path="new.csv"), trained).sums == LOAD
    assert like_training(Source(path="new.csv", sums={}), trained).sums == {}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sums": {"pv": {"bought": 1}}}, 'already has a column "pv"'),
        ({"sums": {"load": {"bougth": 1}}}, 'sums.load: "bougth" is no numeric column .* did you mean "bought"'),
        ({"sums": {"load": {"load": 1}}}, '"load" is no numeric column'),
        ({"sums": {"load": {}}}, "sums.load"),
        ({"sums": {"load": {"pv": "x"}}}, "sums.load.pv"),
        ({"sums": LOAD, "units": {"pv": "W"}}, '"pv" is in W, and "bought" has no unit'),
        ({"sums": LOAD, "units": {"bought": "kW", "sold": "kW", "pv": "EUR/kWh"}}, "cannot be added to kW"),
    ],
)
def test_a_faulty_sum_is_refused(keys, message):
    with pytest.raises(GridaheadError, match=message):
        gridahead.inspect(twice(bought=1, sold=0, pv=0), **keys)
