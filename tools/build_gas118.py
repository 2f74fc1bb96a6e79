"""Rebuild conf/case/gas118.yaml: the 118-bus system with a made-up gas network of 40 nodes.

python tools/build_gas118.py
"""

from pathlib import Path

import yaml

from gridcore.networks.formats.matpower import read_matpower

TOP = Path(__file__).resolve().parents[1]
WINDS = {"309_WIND_1": 15, "317_WIND_1": 49, "303_WIND_1": 77, "122_WIND_1": 92}
REGIONS = "abcd"


def main() -> None:
    in_file = read_matpower("", (TOP / "data/case118.m").read_text()).devices
    units = {name: keys for name, keys in in_file.items() if "gen" in name}
    devices, pipes = {}, []
    for number, (name, unit) in enumerate(units.items()):
        size = float(unit["max_power"])
        devices[name] = {
            "min_power": round(0.25 * size),
            "running_cost": round(2 * size),
            "start_cost": round(20 * size),
            "min_up": "3h",
        }
        if number % 2:
            node = f"{REGIONS[number * 4 // len(units)]}{2 + 3 * number % 8}"
            devices[name] |= {
                "type": "converter",
                "input": "gas",
                "output": "electricity",
                "efficiency": 0.48,
                "max_power": size,
                "node": node,
            }
    for column, bus in WINDS.items():
        devices[f"wind{bus}"] = {"type": "renewable", "bus": bus, "power": {"column": column, "scale": 0.4}}
    # Each region is a ring of eight nodes with two spurs, and compressors lead from one to the next.
    for place, region in enumerate(REGIONS):
        links = [(node, (node + 1) % 8) for node in range(8)] + [(2, 8), (6, 9)]
        pipes += [{"from": f"{region}{a}", "to": f"{region}{b}", "length_km": 40, "diameter_m": 0.45} for a, b in links]
        well = {"buy_price": 11 + 1.5 * place, "max_power": 4000 if place == 0 else 2000}
        devices[f"well {region}"] = {"type": "supply", "carrier": "gas", "node": f"{region}0", **well}
        for node in (3, 5, 9):
            demand = {"column": "heat", "scale": 200}
            devices[f"town {region}{node}"] = {
                "type": "load",
                "carrier": "gas",
                "node": f"{region}{node}",
                "power": demand,
            }
        if place:
            ends = {"from": f"{REGIONS[place - 1]}4", "to": f"{region}0"}
            devices[f"station {region}"] = {"type": "compressor", **ends, "max_ratio": 1.3, "loss": 0.02}
    case = {
        "format": 1,
        "name": "gas118",
        "currency": "USD",
        "power_unit": "MW",
        "timezone": "UTC",
        "step": "1h",
        "unserved_price": 1000,
        "series": [
            {"path": "bundled:rts_gmlc.parquet", "known": ["1", *(f"{column}_day_ahead" for column in WINDS)]},
            {"path": "bundled:climate.parquet", "known": ["heat"]},
        ],
        "devices": devices,
        "network": {"file": "bundled:case118.m", "load_profile": {"column": "1", "scale": 0.00035}},
        "gas_network": {"min_pressure": 52, "max_pressure": 60, "pipes": pipes},
    }
    header = (
        "# The IEEE 118-bus system, with made-up commitment data, wind and gas network. "
        "tools/build_gas118.py writes it.\n"
    )
    (TOP / "conf/case/gas118.yaml").write_text(
        header + yaml.safe_dump(case, default_flow_style=None, sort_keys=False, width=200)
    )


if __name__ == "__main__":
    main()
