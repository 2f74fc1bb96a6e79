"""A trained agent beside the optimiser, from 2 November 2020 on.

python benchmarks/agents.py rts73|feeder14 DAYS AGENT.ckpt PV.ckpt WIND.ckpt LOAD.ckpt
"""

import sys

import gridahead

VARIANTS = {"unshielded": {"controller": "ppo", "shield": False}, "margin": {"line_margin": 0.05}}


def main(case: str, days: str, *checkpoints: str) -> None:
    runs = ["deterministic", "plan", "unshielded", "ppo"]
    if case == "rts73":
        runs.append("margin")
    keys = {"controllers": runs, "variants": VARIANTS, "solver": {"gap": 0.01 if case == "rts73" else 0.001}}
    result = gridahead.backtest(case, day="2020-11-02", days=int(days), checkpoints=list(checkpoints), **keys)
    result.save(f"runs/agents-{case}")
    rows = result.rows
    broken = {
        name: {violation.time for violation in operation.happened.violations}
        for name, operation in result.operations.items()
    }
    print(rows[["cost", "violations", "renewable_use", "insecure_steps", "shield_share"]].round(4).to_string())
    costs = rows["cost"]
    for name in ("unshielded", "ppo"):
        won = (costs["plan"] - costs[name]) / (costs["plan"] - costs["deterministic"])
        print(f"{name}: {costs[name] / costs['deterministic'] - 1:+.2%} on the optimiser, {won:.0%} of its saving")
        print(f"  {len(broken[name] - broken['deterministic'])} violations in steps where the optimiser has none")


if __name__ == "__main__":
    main(*sys.argv[1:])
