"""What readings that are 30 minutes late cost on `feeder14`, from 2 to 29 November 2020, and what is won back.

python benchmarks/late_readings.py PV.ckpt WIND.ckpt LOAD.ckpt
"""

import sys

import gridahead
from gridcore.io.bundled import bundled_folder
from gridcore.io.yaml_file import read_yaml


def main(*forecasters: str) -> None:
    case = gridahead.load_case(
        read_yaml(bundled_folder("conf") / "case" / "feeder14.yaml") | {"measurement_delay": "30min"}
    )
    compensator = gridahead.train(case=case, model="delay_lstm", trainer={"enable_progress_bar": False})
    print(compensator.test)
    checkpoints = [*forecasters, compensator]
    result = gridahead.backtest(case, day="2020-11-02", days=28, controllers=["deterministic"], checkpoints=checkpoints)
    result.save("runs/late-readings")
    print(result.rows[["cost", "regret"]].round(), result.delay, sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
