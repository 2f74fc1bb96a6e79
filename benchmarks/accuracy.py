"""The default forecaster beside LightGBM and NHITS: accuracy, coverage and CPU time on fourteen tasks.

    python benchmarks/accuracy.py PEER_PYTHON [TASK ...]
    python benchmarks/accuracy.py python aargau_load_24h --methods ensemble gridahead chronos --seeds 0 1 2

GRIDAHEAD_TEST_DATA names the folder with `data/` and `reference/yardstick.py`, which defines the score, the
LightGBM baseline and all tasks but the homes'. PEER_PYTHON is that of an environment made from `benchmarks/peers.txt`.
Our own methods only score with it, so for all but the rts tasks any Python with pandas and pyarrow will do. The first
method is compared with the best of the others.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tasks import HOMES_TEST, HOMES_VALIDATION

SHARED = Path(os.environ.get("GRIDAHEAD_TEST_DATA", "."))
YARDSTICK = Path(__file__).with_name("tasks.py")
AARGAU = [f"data.path={SHARED}/data/aargau_sites.parquet", "split.validation=2019-08-01", "split.test=2019-09-01"]
HOMES = [
    f"data.path={SHARED}/data/fontana_homes.parquet",
    *(f"split.validation={HOMES_VALIDATION}", f"split.test={HOMES_TEST}"),
]
DATA = {
    "rts_pv": ["data=rts_pv"],
    "rts_wind": ["data=rts_wind"],
    "rts_load": ["data=rts_load"],
    "victoria": [
        f"data.path={SHARED}/data/victoria_load.parquet",
        *("data.targets=[demand_mw]", "data.known=[temperature,holiday]", "data.kind=load"),
        *("split.validation=2013-10-01", "split.test=2014-01-01"),
    ],
    "aargau_pv": [*AARGAU, "data.targets=[pv_a_kw,pv_b_kw]", "data.kind=pv"],
    "aargau_load": [*AARGAU, "data.targets=[load_a_kw,load_b_kw]", "data.kind=load"],
    "homes_pv": [*HOMES, "data.targets=[pv_1,pv_2,pv_3,pv_4,pv_5]", "data.kind=pv"],
    "homes_load": [*HOMES, "data.targets=[load_1,load_2,load_3,load_4,load_5]", "data.kind=load"],
}
TIMING = {"24h": ["horizon=24h", "split.every=24h"], "4h": ["horizon=4h", "split.every=1h"]}
# The homes' readings are hourly, so four hours would be only four leads.
TASKS = [f"{data}_{span}" for data in DATA for span in TIMING if span == "24h" or not data.startswith("homes")]
PEERS = ("lightgbm", "nhits")
MODELS = {
    "gridahead": [],
    "chronos": ["model=chronos"],
    "chronos_as_is": ["model=chronos", "model.finetune=false"],
    "ensemble": ["model=ensemble"],
}
# Like the peers', our time is that of fitting and forecasting, without imports and without writing files.
OURS = """
import sys, time
import gridahead.verbs.train as job
from gridahead.cli import run

def timed(*arguments, train=job.train_forecaster):
    started = time.process_time()
    result = train(*arguments)
    print(time.process_time() - started)
    return result

job.train_forecaster = timed
sys.exit(run(sys.argv[1:]))
"""


def output(*command: object) -> str:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def measure(task: str, method: str, peer_python: str, seed: int) -> dict[str, float]:
    if method == "lightgbm":
        return json.loads(output(peer_python, YARDSTICK, task))
    with tempfile.TemporaryDirectory() as out:
        if method == "nhits":
            seconds = output(peer_python, YARDSTICK.with_name("nhits.py"), SHARED / "reference", task, out).split()[-1]
        else:
            data, _, horizon = task.rpartition("_")
            keys = *DATA[data], *TIMING[horizon], *MODELS[method], f"seed={seed}", f"out={out}"
            printed = output(sys.executable, "-c", OURS, "train", *keys)
            seconds = printed.split()[0]
        return json.loads(output(peer_python, YARDSTICK, task, f"{out}/forecast.csv")) | {"cpu_s": float(seconds)}


def mean_over_seeds(task: str, method: str, peer_python: str, seeds: list[int]) -> dict[str, float]:
    """Return the mean scores. The peers have seeds of their own, and run once."""
    runs = [measure(task, method, peer_python, seed) for seed in (seeds if method in MODELS else seeds[:1])]
    return {key: statistics.mean(run[key] for run in runs) for key in runs[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("peer_python")
    parser.add_argument("tasks", nargs="*", default=TASKS)
    parser.add_argument("--methods", nargs="+", default=["gridahead", *PEERS], choices=[*MODELS, *PEERS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_intermixed_args()
    print("Pinball loss, coverage and CPU seconds")
    print(f"| Task | {' | '.join(options.methods)} | Against the better peer |")
    seconds = dict.fromkeys(options.methods, 0.0)
    with ThreadPoolExecutor(options.jobs) as pool:
        jobs = {
            task: {
                m: pool.submit(mean_over_seeds, task, m, options.peer_python, options.seeds) for m in options.methods
            }
            for task in options.tasks
        }
        for task, by_method in jobs.items():
            scores = {method: job.result() for method, job in by_method.items()}
            cells = [
                f"{score['pinball']:.3f}, {100 * score['cover80']:.1f} %, {score['cpu_s']:.0f}"
                for score in scores.values()
            ]
            ours, *peers = (score["pinball"] for score in scores.values())
            change = f"{100 * (ours / min(peers) - 1):+.1f} %" if peers else ""
            print(f"| {task} | {' | '.join(cells)} | {change} |", flush=True)
            seconds = {method: total + scores[method]["cpu_s"] for method, total in seconds.items()}
    print("CPU seconds in all:", ", ".join(f"{method} {total:.0f}" for method, total in seconds.items()))


if __name__ == "__main__":
    main()
