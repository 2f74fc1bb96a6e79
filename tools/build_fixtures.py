"""Write what this version stores into tests/stored/FOLDER. Each new format gets a folder; an old one never changes.

PYTHONPATH=. python tools/build_fixtures.py FOLDER
"""

import json
import sys
import tempfile
from pathlib import Path

import gridahead
from tests.helpers import STORED_MODELS, ring, stored_results, train_tiny

EVERYTHING = """\
format: 1
name: everything
step: 2h
timezone: UTC
series: series.csv
devices:
  grid: {type: grid, buy_price: {value: 0.3, periods: [{from: "02:00", to: "06:00", price: 0.1}]},
         peak_price: 0.2, emission_factor: 0.4}
  town: {type: load, bus: b, power: load}
  pv: {type: renewable, bus: c, power: pv, max_apparent_power: 25}
  battery: {type: storage, bus: b, capacity: 20, max_power: 5, discharge_efficiency: 0.9,
            cycle_life: {0.5: 9000, 1: 3000}, replacement_cost: 2000}
  car: {type: vehicle, bus: c, arrival: "18:00", departure: "08:00", energy: 9, max_power: 3}
  mill: {type: interruptible, bus: b, power: 2, base_price: 0.1, max_calls: 1, max_duration: 4h}
  offer: {type: demand_response, bus: b, hours: 08:00-12:00, max_shift: 1, pay: 0.05}
  pump: {type: converter, bus: c, input: electricity, output: heat, efficiency: 3, max_power: 9}
  radiators: {type: load, carrier: heat, power: 4}
  co2: {type: carbon, price: 50}
  bank: {type: capacitor, bus: c, step_power: 1}
  switches: {type: switches, max_moves: 1}
network:
  base_kv: 0.4
  substations: [a]
  lines: [{from: a, to: b, r: 0.1, x: 0.05}, {from: b, to: c, r: 0.2, x: 0.05},
          {from: a, to: c, r: 0.1, x: 0.05, open: true}]
"""


def main(folder_name: str) -> None:
    folder = Path(__file__).resolve().parents[1] / "tests" / "stored" / folder_name
    folder.mkdir(parents=True)
    ring(folder)
    (folder / "everything.yaml").write_text(EVERYTHING)
    gridahead.dispatch(folder / "everything.yaml", day="2025-02-08", state=folder / "state.json")
    gridahead.dispatch(folder / "everything.yaml", now="2025-02-08T10:00", state=folder / "state.json")
    for name in STORED_MODELS:
        with tempfile.TemporaryDirectory() as scratch:
            (folder / f"{name}.ckpt").write_bytes(train_tiny(name, Path(scratch)).files()["model.ckpt"])
    (folder / "results.json").write_text(
        json.dumps({name: stored_results(folder, name) for name in (*STORED_MODELS, "case", "state")})
    )


if __name__ == "__main__":
    main(sys.argv[1])
