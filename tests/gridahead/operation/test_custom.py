import gc
import json
import pickle
import sys
import threading
from dataclasses import dataclass, field
from types import FunctionType, ModuleType

import numpy as np
import pandas as pd
import pytest

import gridahead
from gridahead.cli import run
from gridahead.operation.controllers import define_runs, name_runs
from gridcore.errors import SettingsError
from tests.helpers import DAY, frame, generator, grid, load, plant, renewable, storage, weather, write_case

NIGHT_RATE = [0.1] * 2 + [0.3] * 4
HOME = {"grid": grid("price"), "house": load("load"), "battery": storage(10, 5, start_soc=0)}


@dataclass
class Night:
    """A dataclass, and so without a hash."""

    hour: int = 8
    name: str = "night"

    def decide(self, observation):
        return {"battery": -5 if observation.time.hour < self.hour else 1}


@dataclass
class Recorder:
    answer: object = field(default_factory=dict)
    name: str = "mine"
    seen: list = field(default_factory=list)

    def decide(self, observation):
        self.seen.append(observation)
        return self.answer(observation) if callable(self.answer) else self.answer


class Nameless:
    def decide(self, observation):
        return {}


def home_series():
    return frame({"load": np.ones(24), "price": NIGHT_RATE * 4}, start="2025-01-12", step="4h")


def home(**devices):
    return plant(HOME | devices, home_series(), step="4h")


def operated(case, controller, **keys):
    return gridahead.backtest(case, **{"day": DAY, "days": 1, "controllers": [controller]} | keys)


def test_the_powers_are_clipped_and_billed_and_the_result_can_be_stored(tmp_path):
    result = operated(home(), Night())
    # 10 kWh fit, and with 8 kWh of load cost 0.1 each. They cover 10 of the other 16 kWh.
    assert result.rows.loc["night", "cost"] == pytest.approx(18 * 0.1 + 6 * 0.3)
    assert result.operations["night"].happened.table["battery"].tolist() == pytest.approx([-2.5, 0, 1, 1, 0.5, 0])
    assert pickle.loads(pickle.dumps(result)).rows.equals(result.rows)
    result.save(tmp_path)
    rows = {row["run"]: row for row in json.loads((tmp_path / "summary.json").read_text())["rows"]}
    assert rows["night"]["controller"] == "custom"


def test_a_controller_that_names_no_device_is_idle():
    washer = {"type": "appliance", "power": 2, "duration": "4h", "window": "08:00-20:00", "kind": "uninterruptible"}
    case = plant(HOME | {"washer": washer, "roof": renewable("pv")}, weather(20, "4h").assign(price=0.2), step="4h")
    operations = operated(case, Recorder()).operations
    assert operations["mine"].happened.table["washer"].tolist() == [0, 0, -2, 0, 0, 0]
    assert np.allclose(operations["mine"].happened.table, operations["idle"].happened.table)


def test_units_appliances_cars_and_renewables_take_a_power():
    devices = {
        "grid": grid("price", sell_price=-0.1),
        "house": load("load"),
        "roof": renewable(8),
        "genset": generator(4, 0.5, min_power=2, start_cost=1),
        "washer": {
            "type": "appliance",
            "power": 2,
            "duration": "4h",
            "window": "00:00-20:00",
            "kind": "uninterruptible",
        },
        "car": {"type": "vehicle", "max_power": 3, "capacity": 40, "energy": 12, "arrival": "04:00"}
        | {"departure": "20:00", "target_soc": 0.8, "efficiency": 1.0},
    }

    def answer(observation):
        hour = observation.time.hour
        return {"roof": 6, "genset": 9 * (hour == 4), "washer": -2 * (hour == 12), "car": -1 * (hour == 8)}

    mine = Recorder(answer)
    table = operated(plant(devices, home_series(), step="4h"), mine).operations["mine"].happened.table
    assert table["roof"].tolist() == pytest.approx([6] * 6)
    assert table["genset"].tolist() == pytest.approx([0, 4, 0, 0, 0, 0])
    assert table["washer"].tolist() == pytest.approx([0, 0, 0, -2, 0, 0])
    assert table["car"].tolist() == pytest.approx([0, 0, -1, 0, -2, 0])  # the rest, in the last step before it leaves
    assert [seen.soc.get("car") for seen in mine.seen] == pytest.approx([None, 0.5, 0.5, 0.6, 0.6, None])


def test_an_impossible_sign_is_warned_of_once():
    result = operated(home(genset=generator()), Recorder({"genset": -3}))
    assert "wrong_sign" in result.flags
    assert sum('mine: the power for "genset" at 2025-01-15 00:00' in text for text in result.warnings) == 1


def test_the_observation_is_in_the_units_and_the_zone_of_the_case(tmp_path):
    series = frame({"load": np.full(18, 2000), "spot": 100}, "2025-01-13", "4h", "Europe/Berlin")
    devices = {"grid": grid({"column": "spot", "fees": 0.1, "tax": 0.5}), "roof": renewable(0.5)}
    devices |= {"house": load({"column": "load", "scale": 3}), "battery": storage(start_soc=0.25)}
    mine = Recorder()
    series.to_csv(tmp_path / "series.csv")
    source = [{"path": "series.csv", "units": {"load": "W", "spot": "EUR/MWh"}}]
    operated(write_case(tmp_path, devices, source, step="4h", timezone="Europe/Berlin"), mine)
    first = mine.seen[0]
    assert (first.time.isoformat(), first.soc) == ("2025-01-15T00:00:00+01:00", {"battery": 0.25})
    assert list(first.readings.index) == list(series.index[:12])
    assert list(first.forecast.index) == list(first.prices.index) == list(series.index[12:])
    for table in (first.readings, first.forecast):
        assert table.iloc[-1].to_dict() == pytest.approx({"spot": 0.1, "load": 6, "net_load": 5.5})
    assert first.prices.iloc[0].to_dict() == pytest.approx({"buy_price": 0.3, "sell_price": 0})


@pytest.mark.slow
@pytest.mark.parametrize("delay", ["0h", "4h"])
def test_what_is_not_known_yet_changes_no_observation(delay):
    now = pd.Timestamp(f"{DAY}T08:00Z")
    series = weather(17, "4h").assign(price=lambda table: table["load"] / 50)
    other = series.copy()
    other.loc[now - pd.Timedelta(delay) :, "load"] += 3
    other.loc["2025-01-16":, "price"] += 0.05
    devices = HOME | {"grid": grid({"column": "price", "published": "12:00"})}
    first, second = recorders = Recorder(), Recorder()
    for table, recorder in zip((series, other), recorders, strict=True):
        operated(plant(devices, table, step="4h", measurement_delay=delay), recorder, days=2)
    assert first.seen[2].time == now
    assert first.seen[2].readings.index[-1] == now - pd.Timedelta(delay) - pd.Timedelta("4h")
    for key in ("readings", "forecast", "prices"):
        are_same = [getattr(a, key).equals(getattr(b, key)) for a, b in zip(first.seen, second.seen, strict=True)]
        assert are_same[:4] == [True, True, True, False], key
    assert len(first.seen) == 12  # the run without the delay has a copy


def reachable(root):
    """Return all the data that an object refers to, with the arrays that its arrays are views of."""
    found, waiting = {}, [root]
    while waiting:
        item = waiting.pop()
        if id(item) not in found and not isinstance(item, type | ModuleType | FunctionType):
            found[id(item)] = item
            waiting += [*gc.get_referents(item), *([item.base] if isinstance(item, np.ndarray) else [])]
    return found.values()


def test_an_observation_leads_to_nothing_more_and_stays_of_one_size():
    mine = Recorder()
    operated(plant(HOME, weather(40, "4h").assign(price=0.2), step="4h"), mine, day="2025-02-01", days=2)
    assert {len(seen.readings) for seen in mine.seen} == {21 * 6}
    seen = mine.seen[0]
    items = reachable(seen)
    assert [item for item in items if type(item).__module__.startswith(("grid", "forecasting"))] == [seen]
    shapes = {max(item.shape, default=0) for item in items if isinstance(item, np.ndarray)}
    assert {size for size in shapes if size > 3} == {21 * 6, 6}


def test_changing_an_observation_changes_nothing():
    def vandal(observation):
        totals.append([table.to_numpy().sum() for table in (observation.readings, observation.prices)])
        for table in (observation.readings, observation.forecast, observation.prices):
            table.iloc[:] = 99.0
        observation.soc["battery"] = 1.0
        return Night().decide(observation)

    totals, reader = [], Recorder(Night().decide, "reader")
    rows = gridahead.backtest(home(), day=DAY, days=1, controllers=[Recorder(vandal), reader]).rows
    assert rows.loc[["mine", "reader"], "cost"].tolist() == pytest.approx([3.6, 3.6])
    assert totals == [[table.to_numpy().sum() for table in (seen.readings, seen.prices)] for seen in reader.seen]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ({"battery": float("nan")}, 'returned nan for "battery"; a power is one finite number, in kW'),
        ({"battery": -np.inf}, 'returned -inf for "battery"'),
        ({"battery": "5"}, "returned '5' for"),
        ({"battery": [1, 2]}, r"returned \[1, 2\] for"),
        (None, 'returned None; return powers by device, like {"battery": 0.0}'),
        ({"batery": 1}, 'named "batery", which is no device of the case; did you mean "battery"'),
        ({"grid": 1}, 'named "grid", a grid, which cannot be steered; it can steer "battery"'),
    ],
)
def test_a_wrong_answer_is_named_with_its_time(answer, message):
    with pytest.raises(SettingsError, match=f'at 2025-01-15 08:00.*, controller "mine" {message}'):
        operated(home(), Recorder(lambda seen: answer if seen.time.hour == 8 else {}), forecast="perfect")


def test_an_exception_is_named_with_its_time_and_its_line_and_stays_the_cause():
    with pytest.raises(SettingsError, match=r"00:00.* raised KeyError: 'wind' \(test_custom.py, line \d+\)") as caught:
        operated(home(), Recorder(lambda seen: seen.readings["wind"]), forecast="perfect")
    assert isinstance(caught.value.__cause__, KeyError)


def test_objects_and_targets_become_variants():
    night, target = Night(), {"_target_": f"{__name__}.Night", "hour": 3}
    entries = ["rule", night, Nameless(), target | {"name": "early"}, {"_target_": Nameless, "name": "label"}]
    names, variants = name_runs(entries, {"late": target | {"retrain": "7d"}, "short": {"window": "2h"}})
    assert names == ["rule", "night", "Nameless", "early", "label"]
    assert variants["night"]["controller"] is night
    assert variants["early"] == {"controller": Night(3, "early")}
    assert (variants["late"], variants["short"]) == ({"controller": Night(3), "retrain": "7d"}, {"window": "2h"})
    assert name_runs(night, None) == (["night"], {"night": {"controller": night}})


@pytest.mark.parametrize(
    ("controllers", "message"),
    [
        ([Night(), Night(3)], 'two runs are called "night"'),
        ([Night(name="rule"), "rule"], 'two runs are called "rule"'),
        ([Night(name="naive")], 'two runs are called "naive"'),
        ([Night(name=3)], "the name of Night must be some text, not 3"),
        ([Night], r"Night is a class; give an object of it, like Night\(\)"),
        ([len], r"is no controller.*gridahead.policy\(function\) wraps"),
        ([{"name": "mpc"}], "a mapping needs a _target_"),
        ([{"_target_": "no_such_module.Night"}], "cannot import no_such_module.Night"),
        ([{"_target_": f"{__name__}.Night", "huor": 3}], "raised TypeError: .*'huor'"),
    ],
)
def test_what_is_no_controller_is_refused(controllers, message, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    with pytest.raises(SettingsError, match=message):
        name_runs(controllers, {})


def test_no_run_begins_with_what_another_has_remembered(caplog):
    mine = Recorder()
    variants = {"day": {"controller": mine}, "short": {"controller": mine, "window": "8h"}}
    result = gridahead.backtest(home(), day=DAY, days=1, controllers=list(variants), variants=variants)
    assert [len(seen.forecast) for seen in mine.seen] == [6, 5, 4, 3, 2, 1]
    assert [len(seen.forecast) for seen in result.runs["short"].controller.user.instance.seen] == [2] * 5 + [1]
    mine.lock = threading.Lock()
    define_runs(list(variants), variants, {}, "naive")
    assert 'controller "day" cannot be copied' in caplog.text


def test_dispatch_says_where_such_a_controller_runs():
    for controller in (Night(), {"name": "mpc", "_target_": "my_module.Night"}):
        with pytest.raises(SettingsError, match=r"runs only in backtest, as controllers=\[Night\(\)\]"):
            gridahead.dispatch(home(), now=f"{DAY}T08:00", controller=controller)


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["+variants.night={_target_:night_rule.Night,hour:8}"],
        ["controllers=[rule,{_target_:night_rule.Night,hour:8,name:night}]"],
    ],
)
def test_the_command_line_takes_a_target_from_the_working_folder(tmp_path, monkeypatch, caplog, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "night_rule", raising=False)
    (tmp_path / "night_rule.py").write_text(
        "class Night:\n"
        "    def __init__(self, hour): self.hour = hour\n"
        "    def decide(self, seen): return {'battery': -5 if seen.time.hour < self.hour else 1}\n"
    )
    case = write_case(tmp_path, HOME, home_series(), step="4h")
    assert run(["backtest", f"case={case}", f"day={DAY}", "days=1", "out=out", *words]) == 0
    costs = {row["run"]: row["cost"] for row in json.loads((tmp_path / "out/summary.json").read_text())["rows"]}
    assert costs["night"] == pytest.approx(3.6)
    assert "no effect" not in caplog.text
