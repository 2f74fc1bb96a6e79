"""The memory that `train` takes for 100 sites by 3 years at 15 minutes, and the time of a forecast for 25 sites."""

import os
import resource
import subprocess
import sys
import tempfile
import timeit
from multiprocessing import Process

os.environ.setdefault("OMP_NUM_THREADS", "1")


def write_sites(path: str) -> None:
    """Write 100 PV plants with a day-ahead forecast each: the bundled 25, repeated with noise."""
    import numpy as np
    import pandas as pd

    import gridahead

    year = gridahead.inspect("rts_pv").table.filter(like="_PV_")[: 365 * 96]
    times = pd.date_range("2020-01-01", periods=3 * len(year), freq="15min", tz="UTC")
    random = np.random.default_rng(0)
    columns = {
        f"{copy}_{name}": np.tile(year[name], 3) * random.uniform(0.9, 1, len(times))
        for copy in "abcd"
        for name in year
    }
    pd.DataFrame(columns, times).round(3).to_parquet(path)


def training_memory() -> None:
    with tempfile.TemporaryDirectory() as folder:
        writer = Process(target=write_sites, args=[f"{folder}/sites.parquet"])
        writer.start()
        writer.join()
        import pyarrow.parquet

        known = [
            name for name in pyarrow.parquet.read_schema(f"{folder}/sites.parquet").names if name.endswith("ahead")
        ]
        keys = [f"data.path={folder}/sites.parquet", f"data.known=[{','.join(known)}]", "data.kind=pv", f"out={folder}"]
        # Every epoch takes the same memory.
        subprocess.run(
            [sys.executable, "-m", "gridahead", "train", *keys, "trainer.max_epochs=2"], check=True, capture_output=True
        )
    gigabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    print(f"100 sites by 3 years, with a known input each: {gigabytes:.2f} GB")


def forecast_time() -> None:
    import numpy as np
    import pandas as pd

    import gridahead
    from forecasting.pipeline.forecaster import Predictor, build_panel

    trained = gridahead.train(
        "rts_pv",
        split={"validation": "2020-10-01", "test": "2020-11-01", "every": "28d"},
        trainer={"max_epochs": 1, "enable_progress_bar": False},
    )
    model, issued = trained.forecaster, pd.DatetimeIndex(["2020-12-20 12:00"], tz="UTC")
    panel = build_panel(model.layout, lambda _: trained.series, issued[0], issued[0] + pd.Timedelta("48h"))
    predictor, row = Predictor(model, panel, model.levels), panel.times.get_indexer(issued)
    calls = {f"{hours} h ahead": lambda hours=hours: predictor.quantiles(row, 4 * hours) for hours in (4, 24, 48)}
    calls["48 h ahead, from a table, with the day's calibration"] = lambda: model.forecast(trained.series, issued)
    for name, call in calls.items():
        print(f"25 sites, {name}: {1e3 * np.median(timeit.repeat(call, number=1, repeat=15)):.1f} ms")


def main() -> None:
    training_memory()
    forecast_time()


if __name__ == "__main__":
    main()
