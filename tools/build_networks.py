"""Rebuild the standard networks in data/ from pandapower.

python tools/build_networks.py
"""

from collections.abc import Mapping
from pathlib import Path

import pandapower.networks

DATA = Path(__file__).resolve().parents[1] / "data"


def matpower_text(name: str, comment: str, base_mva: float, matrices: Mapping[str, list[list[float]]]) -> str:
    lines = [f"function mpc = {name}", f"% {comment}", "mpc.version = '2';", f"mpc.baseMVA = {base_mva:g};"]
    for key, rows in matrices.items():
        lines += [f"mpc.{key} = [", *("  " + " ".join(f"{value:.9g}" for value in row) + ";" for row in rows), "];"]
    return "\n".join(lines) + "\n"


def case33bw() -> str:
    net = pandapower.networks.case33bw()
    loads = net.load.set_index("bus").reindex(net.bus.index)[["p_mw", "q_mvar"]].fillna(0)
    base_ohm = 12.66**2 / 10
    matrices = {
        "bus": [
            [bus + 1, 1 if bus else 3, p, q, 0, 0, 1, 1, 0, 12.66, 1, 1.1, 0.9] for bus, p, q in loads.itertuples()
        ],
        "gen": [[1, 0, 0, 10, -10, 1, 100, 1, 10, 0]],
        "branch": [
            [
                line.from_bus + 1,
                line.to_bus + 1,
                line.r_ohm_per_km / base_ohm,
                line.x_ohm_per_km / base_ohm,
                *[0] * 6,
                line.in_service,
            ]
            for line in net.line.itertuples()
        ],
    }
    return matpower_text("case33bw", "The 33-bus feeder of Baran and Wu (1989); see NOTICE.md.", 10, matrices)


if __name__ == "__main__":
    (DATA / "case33bw.m").write_text(case33bw())
