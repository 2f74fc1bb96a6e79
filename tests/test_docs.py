import json
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import gridahead
from gridahead.cli import run
from tests.helpers import DAY, twice

ROOT = Path(__file__).resolve().parents[1]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, code in blocks("tutorial.md")[1:]:  # the demo has tests of its own
        if language == "python":
            exec(code, {})
        elif language == "yaml":
            Path("bakery.yaml").write_text(code, encoding="utf-8")
        else:
            assert [run(shlex.split(line)[1:]) for line in code.splitlines()] == [0] * len(code.splitlines())
    for folder in ("days", "python"):
        summary = json.loads(Path(f"runs/{folder}/summary.json").read_text())
        assert summary["flags"] == []
        assert [row["violations"] for row in summary["rows"]] == [0] * len(summary["rows"])


@pytest.mark.slow
def test_the_tutorial_on_a_network_of_ones_own_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (_, network), (_, commands), (_, program) = blocks("own-network.md")
    Path("my_networks.py").write_text(network, encoding="utf-8")
    train, dispatch = (shlex.split(line)[1:] for line in commands.splitlines())
    assert [run(train), run(dispatch)] == [0, 0]
    errors = json.loads(Path("runs/small/metrics.json").read_text())["test"]
    assert errors["model"]["pinball"] < errors["yesterday"]["pinball"]
    assert yaml.safe_load(Path("runs/small/config.yaml").read_text())["model"]["hidden"] == 16
    assert run([word for word in dispatch if "trust" not in word]) == 2
    exec(program, {})
    assert capsys.readouterr().out.endswith("{'hidden': 16}\n")


# The buy price in each hour from noon to midnight on DAY, a Wednesday in January, with the spot price at 0.1.
FLAT = [0.3] * 12
TIME_OF_USE = [0.24] * 4 + [0.41] * 5 + [0.24] + [0.18] * 2
SPOT_WITH_FEES = [1.19 * (0.1 + fee) for fee in [0.09] * 5 + [0.15] * 3 + [0.09] * 4]

# The least cost of those hours, by hand. The net load is 5 - 2 * 1 = 3 kW. The genset has run for 1.5 of its 2 hours,
# so it gives 5 kW until 12:30, of which the battery takes 1 kWh. That leaves 16.8 + 0.95 kWh in it, and 20 are due.
GENSET_COST = 0.35 * 5 * 0.5
MISSING = 20 - 16.8 - 0.95
# No cycle pays.
FLAT_COST = GENSET_COST + 0.3 * (3 * 11.5 + MISSING / 0.95)
# The battery gives all it has, first for the 15 kWh at 0.41 and then at 0.24, and is refilled at 0.18.
TIME_OF_USE_COST = GENSET_COST + 0.24 * (3 * 4.5 + 15 - 17.75 * 0.95) + 0.18 * (3 * 2 + 20 / 0.95)
# The battery serves the 9 kWh with the high fee, and is refilled at the low one.
SPOT_WITH_FEES_COST = GENSET_COST + 1.19 * 0.19 * (3 * 8.5 + (MISSING + 9 / 0.95) / 0.95)


@pytest.mark.parametrize(
    ("tariff", "hourly_prices", "sell_price", "least_cost"),
    [
        (0, FLAT, 0.06, FLAT_COST),
        (1, TIME_OF_USE, 0.1 - 0.005, TIME_OF_USE_COST),
        (2, SPOT_WITH_FEES, 0.06, SPOT_WITH_FEES_COST),
    ],
    ids=["flat", "time of use", "spot with fees"],
)
def test_the_examples_of_cases_and_states_give_the_cost_worked_by_hand(
    tmp_path, tariff, hourly_prices, sell_price, least_cost
):
    whole, *tariffs = (yaml.safe_load(code) for _, code in blocks("case.md")[:3])
    whole["devices"]["grid"] |= [{}, *tariffs][tariff]
    (tmp_path / "case.yaml").write_text(yaml.safe_dump(whole))
    twice(load=5, pv=1, price=0.3, spot=0.1).to_csv(tmp_path / "meter.csv")
    (tmp_path / "state.json").write_text(blocks("operation.md")[-1][1])
    result = gridahead.dispatch(
        tmp_path / "case.yaml", now=f"{DAY}T12:00", state=tmp_path / "state.json", controller="deterministic"
    )

    def checked_cost(table):
        """Check the balance and the battery's charge in some quarter hours from noon on, and return their cost."""
        assert table["ovens"].to_numpy() == pytest.approx(-5)
        assert table["roof"].to_numpy() == pytest.approx(2)
        assert table[["grid", "ovens", "roof", "battery", "genset"]].sum(axis=1).to_numpy() == pytest.approx(
            0, abs=1e-6
        )
        assert table["genset"].tolist() == pytest.approx([5, 5] + [0] * (len(table) - 2), abs=1e-6)
        drained = np.where(table["battery"] > 0, table["battery"] / 0.95, table["battery"] * 0.95) / 4
        assert table["battery.soc"].to_numpy() == pytest.approx(0.42 - drained.cumsum() / 40, abs=1e-6)
        prices = np.where(table["grid"] > 0, np.repeat(hourly_prices, 4)[: len(table)], sell_price)
        return (prices * table["grid"] + 0.35 * table["genset"]).sum() / 4

    assert len(result.table) == 16
    assert result.cost == pytest.approx(checked_cost(result.table))
    assert result.cost > 0
    rest_of_day = pd.DataFrame(result.plan.columns)
    assert rest_of_day["battery.soc"].iloc[-1] == pytest.approx(0.5)
    assert checked_cost(rest_of_day) == pytest.approx(least_cost)
    assert result.plan.conditions.values["grid"]["sell_price"] == pytest.approx(sell_price)


@pytest.mark.slow
def test_the_example_of_an_environment_runs():
    names = {}
    exec(next(code for language, code in blocks("agents.md") if language == "python"), names)
    assert names["many"].reset().shape == (256, *names["figures"].shape)


def test_the_example_of_a_system_runs():
    system = yaml.safe_load(next(code for language, code in blocks("dynamics.md") if language == "yaml"))
    assert gridahead.simulate(system, [{"size": 500}])["frequency"].iloc[-1] == pytest.approx(50, abs=0.01)


def test_the_case_without_history_draws_around_its_profile(tmp_path):
    twice(load=10, pv=12, wind=6).loc[DAY].to_csv(tmp_path / "tomorrow.csv")
    (tmp_path / "case.yaml").write_text(next(code for language, code in blocks("scenarios.md") if language == "yaml"))
    paths = gridahead.scenarios(case=tmp_path / "case.yaml", day=DAY).table[["load", "pv", "wind"]]
    assert paths.mean().tolist() == pytest.approx([10, 12, 6], rel=0.01)
    assert paths.std().tolist()[:2] == pytest.approx([1, 3.6], rel=0.01)
    assert (paths["wind"].min(), paths["wind"].max()) == (0, 20)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
