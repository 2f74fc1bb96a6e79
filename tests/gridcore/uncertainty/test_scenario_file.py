import numpy as np
import pandas as pd
import pytest

from gridahead import dispatch
from gridcore.errors import DataError
from gridcore.uncertainty.scenario_file import read_scenarios
from tests.helpers import DAY, frame, grid, load, make_case, renewable, scenario_table, twice

RISING = np.arange(24) + 0.5


@pytest.fixture
def case(tmp_path):
    return make_case(tmp_path, {"grid": grid(1), "load": load("load"), "pv": renewable("pv")}, twice(load=1, pv=0))


def table():
    return scenario_table([(0.25, {"pv": 0.25, "load": RISING}), (0.75, {"pv": 0, "load": 2 * RISING})])


def german(path):
    rows = table().assign(time=lambda rows: rows["time"].dt.strftime("%d.%m.%Y %H:%M"))
    rows.rename(columns=str.capitalize).rename(columns={"Pv": "pv", "Load": "load"}).to_csv(
        path, sep=";", decimal=",", index=False, encoding="utf-16"
    )


FORMS = {
    "plain": lambda path: table().to_csv(path, index=False),
    "by time": lambda path: table().sort_values("time", ascending=False, kind="stable").to_csv(path, index=False),
    "shuffled": lambda path: table().sample(frac=1, random_state=0).to_csv(path, index=False),
    "named, with more": lambda path: table().assign(scenario=np.repeat(["calm", "busy"], 24), x="y").to_csv(path),
    "empty rows": lambda path: path.write_text(table().to_csv(index=False).replace("\n1,", "\n,,,,\n1,") + "\n \n"),
    "german": german,
    "parquet": lambda path: table().to_parquet(path),
    "xlsx": lambda path: table().assign(time=table()["time"].dt.tz_localize(None)).to_excel(path, index=False),
    "percent": lambda path: table().assign(weight=np.repeat(["25 %", "75 %"], 24)).to_csv(path, index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_scenarios_in_any_form(tmp_path, case, form):
    FORMS[form](path := tmp_path / "own.xlsx")
    scenarios = read_scenarios(path, case).scenarios
    order = scenarios.weights.argsort()
    assert (scenarios.series, scenarios.weights[order].tolist()) == (("load", "pv"), [0.25, 0.75])
    assert scenarios.values[order].tolist() == [[list(RISING), [0.25] * 24], [list(2 * RISING), [0] * 24]]
    assert scenarios.times.equals(table()["time"][:24].pipe(pd.DatetimeIndex))


FAULTS = {
    "weights of its 2 scenarios sum to 0.9;": lambda rows: rows.assign(weight=0.45),
    'scenario "1" has more than one weight': lambda rows: rows.assign(weight=[*rows["weight"][:-1], 0.5]),
    'scenario "0" has a negative weight': lambda rows: rows.assign(weight=np.repeat([-1, 2], 24)),
    'no series "pv", which the case "test" needs; did you mean "PV"': lambda rows: rows.rename(columns={"pv": "PV"}),
    'no column "weight"': lambda rows: rows.drop(columns="weight"),
    "does not cover the day 2025-01-15": lambda rows: rows.assign(time=rows["time"] + pd.Timedelta("1h")),
    'scenario "1" has fewer rows for 2025-01-15 23:00': lambda rows: rows[:-1],
    'line 26: "2025-01-15 00:00:00.00:00" is no new step of scenario "0"': lambda rows: rows.assign(
        scenario=0, weight=1
    ),
    "no row for 2025-01-15 05:00": lambda rows: rows.drop([5, 29]),
    'line 5: "load" has no number': lambda rows: rows.assign(load=rows["load"].mask(rows.index == 3)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_refused_by_name(tmp_path, case, message):
    FAULTS[message](table()).to_csv(tmp_path / "own.csv", index=False)
    with pytest.raises(DataError, match=message):
        dispatch(case, day=DAY, controller="stochastic", scenarios=tmp_path / "own.csv")


def test_energy_and_other_steps_are_converted_like_the_column(tmp_path):
    series = frame({"use (kWh)": np.ones(96)}, step="15min")
    case = make_case(
        tmp_path, {"grid": grid(1), "load": load({"column": "use (kWh)", "scale": 2})}, series, step="30min"
    )
    hourly = scenario_table([(0.5, {"use (kWh)": 1}), (0.5, {"use (kWh)": 3})])
    assert dispatch(case, day=DAY, controller="stochastic", scenarios=hourly).cost == pytest.approx(24 * 2 * 2)


def test_the_repeated_hour_of_a_local_clock(tmp_path):
    case = make_case(tmp_path, {"grid": grid(1), "load": load("load")}, twice(load=1), timezone="Europe/Berlin")
    times = pd.date_range("2025-10-26", periods=25, freq="h", tz="Europe/Berlin").tz_localize(None)
    rows = pd.concat(
        [pd.DataFrame({"scenario": n, "weight": 0.5, "time": times, "load": n * np.arange(25)}) for n in (1, 3)]
    )
    rows.to_csv(tmp_path / "own.csv", index=False)
    result = dispatch(case, day="2025-10-26", controller="stochastic", scenarios=tmp_path / "own.csv")
    assert result.table["grid"].tolist() == pytest.approx(2 * np.arange(25))
    assert result.flags == ()
