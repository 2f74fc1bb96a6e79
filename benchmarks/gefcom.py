"""GEFCom2014 wind and solar on the competition's terms.

Each month is forecast from weather forecasts alone, by a model that has learnt everything before it: the first is
trained from nothing, and each later one is fine-tuned from the last. GRIDAHEAD_TEST_DATA names the folder with `data/`.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import gridahead

#: The kind, the months that are scored, and the winners' pinball loss over them.
TRACKS = {"wind": ("wind", "2013-01", "2013-12", 0.03742), "solar": ("pv", "2013-07", "2014-05", 0.01210)}
#: The `model.*` keys, chosen on the months before those. A solar plant has twelve known inputs, which overfit easily.
MODELS = {"wind": {"optimizer": "muon", "weight_decay": 0.1, "input_dropout": 0.05}, "solar": {"input_dropout": 0.4}}


def main(track: str) -> None:
    kind, first, last, winners = TRACKS[track]
    table = pd.read_parquet(Path(os.environ["GRIDAHEAD_TEST_DATA"]) / "data" / f"gefcom2014_{track}.parquet")
    targets = [name for name in table if name.startswith("power")]
    levels, losses, model = np.arange(1, 100) / 100, [], None
    for month in pd.period_range(first, last, freq="M"):
        split = {"validation": str((month - 1).start_time.date()), "test": str(month.start_time.date())}
        options = {"split": split, "trainer": {"enable_progress_bar": False, "max_epochs": 2 if model else None}}
        if model is None:
            options |= {"targets": targets, "known": [name for name in table if name not in targets], "kind": kind}
            options |= {"horizon": "24h", "quantiles": 99}
            options |= {"model": {"history": False, "calibrate": False, **MODELS[track]}}
        model = gridahead.train(table[: str(month)], checkpoints=model or (), **options)
        rows = model.table
        actual = table[targets].stack().reindex(pd.MultiIndex.from_frame(rows[["time", "series"]])).to_numpy()
        errors = actual[:, None] - rows.iloc[:, 3:].to_numpy()
        losses.append(np.nanmean(np.maximum(levels * errors, (levels - 1) * errors)))
        print(f"{month}: {losses[-1]:.5f}", flush=True)
    print(
        f"{track}: {np.mean(losses):.5f}, {100 * (np.mean(losses) / winners - 1):+.1f} % against the winners' {winners}"
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or TRACKS:
        main(name)
