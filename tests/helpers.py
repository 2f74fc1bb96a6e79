"""Small cases and series for the tests."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import gridahead
from gridcore.cases.loader import load_case
from gridcore.control.state_file import read_state
from gridcore.io.bundled import named_file
from gridcore.io.yaml_file import read_yaml

DAY = "2025-01-15"
TINY = {
    "model": {"batches_per_epoch": 20, "hidden": 24, "batch_size": 32},
    "trainer": {"max_epochs": 1, "enable_progress_bar": False},
}
AGENT = {
    "split": {"validation": "2025-02-01", "test": "2025-02-05"},
    "trainer": {"max_epochs": 1, "enable_progress_bar": False},
}
LONGER = {
    "model": {"batches_per_epoch": 100, "hidden": 32, "batch_size": 64},
    "trainer": {"max_epochs": 3, "enable_progress_bar": False},
}


def frame(columns, start="2025-01-14", step="1h", zone="UTC"):
    table = pd.DataFrame(columns, dtype=float)
    return table.set_axis(pd.date_range(start, periods=len(table), freq=step, tz=zone, name="time"))


def twice(**columns):
    """Return hourly columns for DAY, and the same for the day before."""
    return frame({name: np.tile(np.broadcast_to(values, 24), 2) for name, values in columns.items()})


def hours(default, **special):
    """Return 24 values: hours(5, h18=12) is 5 but for 12 at 18:00."""
    return np.array([special.get(f"h{hour}", default) for hour in range(24)], dtype=float)


def scenario_table(scenarios):
    """Return the rows of a scenario file for DAY, from pairs of a weight and hourly columns."""
    parts = [
        twice(**columns).loc[DAY].reset_index().assign(scenario=number, weight=weight)
        for number, (weight, columns) in enumerate(scenarios)
    ]
    return pd.concat(parts, ignore_index=True)[["scenario", "weight", "time", *scenarios[0][1]]]


def write_case(folder, devices, series=None, **keys):
    content = {"format": 1, "name": "test", "currency": "EUR", "power_unit": "kW", "timezone": "UTC", "step": "1h"}
    if isinstance(series, str | list):
        content["series"] = series
    elif series is not None:
        series.to_csv(folder / "series.csv")
        content["series"] = "series.csv"
    path = folder / "case.yaml"
    path.write_text(yaml.safe_dump(content | keys | {"devices": devices}, sort_keys=False))
    return path


def make_case(folder, devices, series=None, **keys):
    return load_case(write_case(folder, devices, series, **keys))


def plant(devices, series=None, **keys):
    """Return a case without writing a file."""
    return load_case({"step": "1h", "timezone": "UTC", "devices": devices, **keys}, series)


def plan(case, day=DAY, **keys):
    return gridahead.dispatch(case, day=day, forecast="perfect", **{"solver": {"gap": 1e-7}, **keys})


def grid(buy_price=0.2, **keys):
    return {"type": "grid", "buy_price": buy_price, **keys}


def load(power, **keys):
    return {"type": "load", "power": power, **keys}


def renewable(power, **keys):
    return {"type": "renewable", "power": power, **keys}


def storage(capacity=10, max_power=10, efficiency=1.0, **keys):
    both = {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
    return {"type": "storage", "capacity": capacity, "max_power": max_power, **both, **keys}


def inverter(max_power, *devices, **keys):
    return {"type": "inverter", "max_power": max_power, "devices": list(devices), **keys}


def heat_pump(efficiency, max_power=6, **keys):
    carriers = {"input": "electricity", "output": "heat"}
    return {"type": "converter", **carriers, "efficiency": efficiency, "max_power": max_power, **keys}


def generator(max_power=25, energy_cost=0.3, **keys):
    return {"type": "generator", "max_power": max_power, "energy_cost": energy_cost, **keys}


def one_line(r, x=0.0, max_power=None, **keys):
    return {"base_kv": 10, "lines": [{"from": 1, "to": 2, "r": r, "x": x, "max_power": max_power}], **keys}


def weather(days=40, step="1h", seed=0, start="2025-01-01", zone="UTC"):
    """Return plausible `pv` and `load` columns."""
    random = np.random.default_rng(seed)
    times = pd.date_range(
        start, periods=days * (pd.Timedelta("24h") // pd.Timedelta(step)), freq=step, tz=zone, name="time"
    )
    hour = (times.hour + times.minute / 60).to_numpy()
    clouds = random.uniform(0.3, 1, days).repeat(len(times) // days)
    pv = 20 * np.sin((hour - 6) / 12 * np.pi).clip(0).round(6) * clouds
    demand = 8 + 3 * np.cos((hour - 18) / 12 * np.pi) + 3 * (times.day_of_week < 5) + random.normal(0, 0.5, len(times))
    return pd.DataFrame({"pv": pv, "load": demand}, index=times)


def ring(folder, *, outages=(), capacity=20, step="2h", **network):
    """A meshed island in which the sun can overload the line to the town."""
    devices = {
        "cheap": generator(30, 0.1, bus=1, ramp_per_hour=6),
        "dear": generator(15, 0.3, bus=3, min_power=1, start_cost=0.1),
        "pv": renewable("pv", bus=2),
        "store": storage(capacity, 4, 0.9, bus=3),
        "town": load("load", bus=3, power_factor=0.98),
        "pump": load(2, bus=2, shed_cost=0.8),
    }
    rated = {"r": 20, "x": 200, "max_power": 7, "emergency_power": 10}
    lines = [{"from": a, "to": b, **rated} for a, b in ((1, 2), (2, 3), (1, 3))]
    drawn = {"base_kv": 10, "slack_bus": 1, "lines": lines, "outages": list(outages), **network}
    return make_case(folder, devices, weather(), network=drawn, step=step)


def hold_open(monkeypatch, name):
    """Refuse to replace a file, as Windows does while a spreadsheet has it open."""
    real = os.replace

    def refusing(source, target):
        if Path(target).name == name:
            raise PermissionError(13, "Access is denied")
        real(source, target)

    monkeypatch.setattr(os, "replace", refusing)


def measured(name):
    """Return a file of the measured data, which are not part of the project, or skip the test."""
    if "GRIDAHEAD_TEST_DATA" not in os.environ:
        pytest.skip("GRIDAHEAD_TEST_DATA is not set")
    return Path(os.environ["GRIDAHEAD_TEST_DATA"]) / name


TINY_KEYS = [f"{group}.{key}={value}" for group, keys in TINY.items() for key, value in keys.items()]
STORED_MODELS = ("cnn_lstm", "elm", "timegan", "timevae", "delay_lstm", "ppo", "sac")


def train_tiny(name, folder, *, out=None, resume=None, **trainer):
    """Train a model of any kind for a moment."""
    brief = {"batches_per_epoch": 4, "hidden": 8}
    keys = {
        "cnn_lstm": brief | {"filters": [4], "lstm": [4], "members": 1, "batch_size": 8},
        "elm": {"hidden": 3, "samples": 100},
        "delay_lstm": brief | {"events": 4},
        "ppo": {"hidden": 8, "days": 2, "warm_start_days": 0, "batch_days": 4, "updates_per_epoch": 1},
        "sac": {"hidden": 8, "events": 2, "updates_per_epoch": 10, "batch_size": 8},
    }
    if name == "ppo":
        given = {"case": ring(folder), "split": AGENT["split"]}
    elif name in ("delay_lstm", "sac"):
        system = read_yaml(named_file("system", "island" if name == "sac" else "pv_feeder"))
        given = {"system": system | {"events": system["events"] | {"duration": "4s"}}}
    else:
        given = {"data": weather(60 if "time" in name else 40)}
    given |= {"out": out, "resume": resume}
    return gridahead.train(model={"name": name, **keys.get(name, brief)}, trainer=TINY["trainer"] | trainer, **given)


def stored_results(folder, name):
    """Return figures that rest on one of the files in a folder of tests/stored."""
    checkpoint = folder / f"{name}.ckpt"
    if name == "case":
        return [
            plan(folder / case_file, day="2025-02-08", solver={"gap": 1e-4}).cost
            for case_file in ("case.yaml", "everything.yaml")
        ]
    if name == "state":
        memory, warnings = read_state(folder / "state.json", load_case(folder / "everything.yaml"))
        values = [
            np.ravel(value)
            for record in (*memory.devices.values(), *memory.setpoints[0].values())
            for key, value in vars(record).items()
            if value is not None and value != getattr(type(record), key, None)
        ]
        (stored,) = memory.plans.values()
        return [len(warnings), *np.concatenate(values).tolist(), *stored.columns["grid"].tolist()]
    if name == "ppo":
        table = gridahead.dispatch(
            folder / "case.yaml", day="2025-02-08", controller={"name": "ppo", "shield": False}, checkpoints=checkpoint
        ).table
        actor = gridahead.load_model(checkpoint).actor
        return [*actor.act(np.ones((1, len(actor.mean)), dtype=np.float32))[0].tolist(), table["town"].sum()]
    if name in ("delay_lstm", "sac"):
        table = gridahead.simulate(
            "island" if name == "sac" else "pv_feeder", [{"size": 40}], duration="3s", checkpoints=checkpoint
        )
    elif "time" in name:
        table = gridahead.scenarios(checkpoint, count=2).table
    else:
        table = gridahead.forecast(checkpoint, folder / "series.csv").table
    values = table.select_dtypes("number").to_numpy().ravel()
    return values[:: len(values) // 40 | 1].tolist()
