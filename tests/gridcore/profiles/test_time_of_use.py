import datetime as dt

import pytest

import gridahead
from gridcore.errors import CaseError
from tests.helpers import DAY, frame, grid, hours, load, storage, twice

SHEET = {
    "value": 0.2,
    "holidays": ["DE-BY", "2025-12-24"],
    "periods": [
        {"days": ["sun", "holiday"], "price": 0.1},
        {"from": "4pm", "to": "20:59", "days": "mon-fri", "season": "15 nov - feb", "price": 0.5},
        {"from": "22:00", "to": "06:00", "price": 0.15},
    ],
}


def prices(price, day, series=None):
    case = gridahead.load_case({"timezone": "Europe/Berlin", "step": "1h", "devices": {"g": grid(price)}}, series)
    return gridahead.dispatch(case, day=dt.date.fromisoformat(day)).expected.values["g"]["buy_price"].tolist()


@pytest.mark.parametrize(
    ("day", "expected"),
    [
        ("2025-01-07", [0.15] * 6 + [0.2] * 10 + [0.5] * 5 + [0.2] + [0.15] * 2),
        ("2025-01-06", [0.1] * 24),  # Epiphany, a holiday in Bavaria
        ("2025-12-24", [0.1] * 24),
        ("2025-01-11", [0.15] * 6 + [0.2] * 16 + [0.15] * 2),  # a Saturday
        ("2025-11-14", [0.15] * 6 + [0.2] * 16 + [0.15] * 2),  # a Friday before the season
        ("2025-10-26", [0.1] * 25),
    ],
)
def test_a_tariff_sheet(day, expected):
    assert prices(SHEET, day) == expected


@pytest.mark.parametrize(
    ("day", "expected"),
    [
        ("2025-01-15", [0.2] * 24),
        ("2025-01-16", [0.1] * 6 + [0.3] * 18),  # from the local midnight, and not that of UTC
        ("2025-03-30", [0.1] * 5 + [0.3] * 18),
        ("2025-03-31", [0.3] * 24),
    ],
)
def test_periods_are_valid_from_their_first_day_to_their_last(day, expected):
    periods = [
        {"to": "06:00", "valid_from": dt.date(2025, 1, 16), "valid_to": "2025-03-30", "price": 0.1},
        {"valid_from": "2025-01-16", "price": 0.3},
    ]
    assert prices({"value": 0.2, "periods": periods}, day) == expected
    assert prices({"periods": [*periods, {"valid_to": "2025-01-15", "price": 0.2}]}, day) == expected


def test_unserved_energy_costs_more_than_a_price_of_another_year():
    price = {"value": 0.2, "fees": {"value": 0, "periods": [{"valid_from": "2031-01-01", "price": 3}]}}
    assert gridahead.load_case({"devices": {"g": grid(price)}}).unserved_price == pytest.approx(32)


def test_a_spot_price_with_fees_and_tax():
    fees = {"value": 0.1, "periods": [{"from": "17:00", "to": "18:00", "price": 0.2}]}
    series = twice(**{"spot [€/MWh]": hours(100, h2=-150)}).tz_localize(None)
    found = prices({"column": "spot [€/MWh]", "fees": fees, "tax": "19%"}, DAY, series)
    assert found == pytest.approx(hours(0.238, h2=-0.0595, h17=0.357))


@pytest.mark.parametrize(
    ("price", "message"),
    [
        ({"periods": [{"days": "mon-sat", "price": 1}]}, "no period covers 00:00 on a Sun"),
        ({"value": 1, "periods": [{"days": "holiday", "price": 1}]}, "say which they are"),
        ({"value": 1, "periods": [{"days": "mondays-x", "price": 1}]}, "is no day"),
        ({"value": 1, "periods": [{"season": "summer", "price": 1}]}, "no month or day"),
        ({"periods": [{"valid_from": DAY, "price": 1}]}, "no period covers the days before 2025-01-15"),
        ({"periods": [{"valid_to": DAY, "price": 1}, {"to": "9:00", "price": 1}]}, "09:00 .* from 2025-01-16 on"),
        ({"periods": [{"valid_from": DAY, "valid_to": "2025-01-14", "price": 1}]}, "valid_from .* after valid_to"),
        ({"value": 1, "periods": [{"valid_to": "01/02/2025", "price": 1}]}, "valid_to: .* not a date"),
        ({"value": 1, "periods": [{"valid_to": "2025-01-02 12:00", "price": 1}]}, "not a whole day"),
        ({"value": 1, "periods": [{"valid_to": "9999-12-31", "price": 1}]}, "leave an open end out"),
        ({"value": 1, "holidays": "DE-XX"}, "its regions are BB"),
        ({"value": 1, "holidays": "utils"}, "no country"),
        ({"value": 1, "tax": 19}, "tax: must be less than or equal to 1"),
        ({"column": "a", "periods": [{"price": 1}]}, "under fees"),
        ({"column": "a", "value": 1}, "either a column or a value"),
    ],
)
def test_a_faulty_tariff_is_refused(price, message):
    with pytest.raises(CaseError, match=message):
        prices(price, DAY)


@pytest.mark.parametrize(
    ("column", "values", "power"), [("e_Wh", 500, 2), ("p [MW]", 0.002, 2), ("total kWh", None, 2)]
)
def test_units_are_converted_when_a_case_uses_them(column, values, power):
    series = frame({column: [values or 7000 + step / 2 for step in range(200)]}, step="15min")
    case = gridahead.load_case({"step": "1h", "devices": {"g": grid(1), "l": load(column)}}, series)
    assert gridahead.dispatch(case, day=DAY, forecast="perfect").cost == pytest.approx(24 * power)


def test_an_own_forecast_stands_in_for_a_checkpoint():
    series = twice(load_kW=0, guess_W=hours(0, h18=5000))
    series.loc[f"{DAY} 18:00", "load_kW"] = 5
    devices = {
        "g": grid({"value": 0.1, "periods": [{"from": "18:00", "to": "19:00", "price": 1}]}),
        "b": storage(start_soc=0),
    }
    case = gridahead.load_case({"devices": devices | {"l": load({"column": "load_kW", "forecast": "guess_W"})}}, series)
    rows = gridahead.backtest(case, day=DAY, days=1).rows
    assert rows["cost"].to_dict() == pytest.approx(
        {"perfect": 0.5, "naive": 5, "deterministic": 0.5, "mpc": 0.5, "rule": 5, "optimum": 0.5, "idle": 5}
    )

    series.loc[f"{DAY} 12:00" :, "guess_W"] = None
    case = gridahead.load_case({"devices": devices | {"l": load({"column": "load_kW", "forecast": "guess_W"})}}, series)
    assert gridahead.dispatch(case, day=DAY).flags == ("no_forecast",)
