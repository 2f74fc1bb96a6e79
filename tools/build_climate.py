"""Rebuild data/climate.parquet: made-up heat and cooling demand for 2020, as shares of their peaks.

python tools/build_climate.py
"""

from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).resolve().parents[1] / "data"


def main() -> None:
    times = pd.date_range("2020-01-01", "2020-12-31 23:00", freq="1h", tz="UTC", name="time")
    random, hour = np.random.default_rng(0), times.hour.to_numpy()
    weather = pd.Series(random.normal(size=len(times))).ewm(halflife=36).mean().to_numpy(copy=True)
    weather[:48] = weather[48]
    outdoors = 13 - 10 * np.cos(2 * np.pi * (times.day_of_year - 20) / 366) - 4 * np.cos(2 * np.pi * (hour - 3) / 24)
    outdoors = np.asarray(outdoors) + 3 * weather / weather.std()
    in_use = 0.7 + 0.3 * ((hour >= 6) & (hour < 20) & (times.day_of_week < 5))
    demand = pd.DataFrame(
        {
            "heat": (2.5 + np.maximum(16 - outdoors, 0)) * in_use,
            "cooling": (1.5 + np.maximum(outdoors - 17, 0)) * in_use,
        },
        times,
    )
    (demand / demand.max()).round(4).to_parquet(DATA / "climate.parquet")


if __name__ == "__main__":
    main()
