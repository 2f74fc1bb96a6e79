"""NeuralForecast's NHITS on one task of `accuracy.py`: 48 h of input, 256 units, 3000 steps."""

import sys
import time
from importlib import import_module

import numpy as np
import pandas as pd
from tasks import load


def main(reference: str, name: str, out: str) -> None:
    # `make install` does not bring the peer, and the tests import this file.
    from neuralforecast import NeuralForecast
    from neuralforecast.losses.pytorch import MQLoss
    from neuralforecast.models import NHITS

    sys.path.insert(0, reference)
    yardstick = import_module("yardstick")
    task = load(name)
    times, horizon, history = task.actual.index.tz_localize(None), task.steps(task.horizon), task.steps("48h")
    hour = 2 * np.pi * (times.hour + times.minute / 60) / 24
    frames = []
    for series in task.actual:
        known = {
            f"known{n}": column.to_numpy() / (task.peak[series] if key == series else column.max())
            for n, (key, column) in enumerate(task.known(series).items())
        }
        known |= {"sin": np.sin(hour), "cos": np.cos(hour), "weekend": 1.0 * (times.day_of_week >= 5)}
        values = (task.actual[series] / task.peak[series]).ffill().bfill().to_numpy()
        frames.append(pd.DataFrame({"ds": times, "y": values, **known}))
    issues, validation = task.issues(task.test, None), times.searchsorted(pd.Timestamp(task.validation))

    def pieces(firsts: np.ndarray, length: int) -> pd.DataFrame:
        """Return stretches of every series, each as a series of its own."""
        rows = (firsts[:, None] + np.arange(length)).ravel()
        table = pd.concat([frame.iloc[rows] for frame in frames], ignore_index=True)
        return table.assign(unique_id=np.arange(len(table)) // length)

    started = time.process_time()
    model = NHITS(
        h=horizon,
        input_size=history,
        futr_exog_list=list(known),
        mlp_units=3 * [[256, 256]],
        loss=MQLoss(quantiles=list(yardstick.LEVELS)),
        max_steps=3000,
        batch_size=16,
        windows_batch_size=128,
        accelerator="cpu",
        enable_progress_bar=False,
        enable_model_summary=False,
        logger=False,
    )
    # The library copies every window of a batch's series at each step, so short overlapping series train far faster.
    length = history + horizon + task.steps("24h")
    forecaster = NeuralForecast([model], freq=pd.tseries.frequencies.to_offset(times[1] - times[0]))
    forecaster.fit(pieces(np.arange(validation - length, 0, -task.steps("24h")), length))
    future = pieces(issues, horizon)
    found = forecaster.predict(pieces(issues - history, history), futr_df=future.drop(columns="y"))
    seconds = time.process_time() - started

    rows = yardstick.expected_rows(task)
    quantiles = np.sort(found.sort_values(["unique_id", "ds"]).filter(like="NHITS").to_numpy(), axis=1).clip(min=0)
    peaks = task.peak[rows.get_level_values("series")].to_numpy()[:, None]
    pd.DataFrame(quantiles * peaks, rows, yardstick.COLUMNS).to_csv(f"{out}/forecast.csv")
    print(seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
