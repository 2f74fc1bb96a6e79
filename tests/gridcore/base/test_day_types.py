import pandas as pd
import pytest

import gridahead
from gridcore.base.day_types import HOLIDAY, day_types
from tests.helpers import grid, load, plant

MONDAY, FRIDAY, SATURDAY, SUNDAY = 0, 4, 5, 6


@pytest.mark.parametrize(
    ("holidays", "day", "expected"),
    [
        (["DE-Augsburg"], "2025-08-08", HOLIDAY),  # the city's Peace Festival
        (["de-AUGSBURG"], "2025-01-06", HOLIDAY),  # Epiphany, as in all of Bavaria
        (["DE-BY"], "2025-08-08", FRIDAY),
        (["DE-Thüringen"], "2024-09-20", HOLIDAY),  # Children's Day
        (["CN"], "2025-01-26", MONDAY),  # worked before the Spring Festival
        (["CN"], "2025-02-08", FRIDAY),  # and after it
        (["CN"], "2025-02-09", SUNDAY),
        (["CN"], "2025-02-03", HOLIDAY),
        (["CN"], "2011-12-31", FRIDAY),  # worked for a day off in the next year
        (["CN", "2025-01-26"], "2025-01-26", HOLIDAY),
        (["DE"], "2025-02-08", SATURDAY),
    ],
)
def test_a_day_has_the_type_that_its_region_gives_it(holidays, day, expected):
    times = pd.date_range(day, periods=24, freq="1h", tz="Asia/Shanghai")
    assert day_types(times, tuple(holidays)).tolist() == [expected] * 24


@pytest.mark.parametrize(("day", "price"), [("2025-01-19", 0.1), ("2025-01-26", 0.3), ("2025-01-29", 0.1)])
def test_a_make_up_working_day_pays_the_weekday_price(day, price):
    tariff = {"value": 0.1, "holidays": "CN", "periods": [{"days": "mon-fri", "price": 0.3}]}
    case = plant({"grid": grid(tariff), "works": load(1)}, timezone="Asia/Shanghai")
    assert gridahead.dispatch(case, day=day).cost == pytest.approx(24 * price)
