"""Rebuild data/aargau.parquet: the metered PV and load of site B of AEW Energie AG's open data, for 2019.

python tools/build_aargau.py aargau_sites.parquet

The input is the table that the benchmarks read from `GRIDAHEAD_TEST_DATA`: `pv_b_kw` and `load_b_kw` in kW, indexed by
the start of each quarter hour in UTC. Its readings are those of the repository ehackdays/PV-Optimisation.
"""

import sys
from pathlib import Path

import pandas as pd

DATA = Path(__file__).resolve().parents[1] / "data"
COLUMNS = {"load_b_kw": "load", "pv_b_kw": "pv"}


def main() -> None:
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    sites = pd.read_parquet(sys.argv[1], columns=list(COLUMNS)).tz_convert("Europe/Zurich")
    # The meters resolve no more than a watt. Further digits come from the input's single precision.
    site = sites.loc["2019"].rename(columns=COLUMNS).astype(float).round(3)
    site.to_parquet(
        DATA / "aargau.parquet",
        compression="zstd",
        use_dictionary=list(site),
        column_encoding={"time": "DELTA_BINARY_PACKED"},
    )


if __name__ == "__main__":
    main()
