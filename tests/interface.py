"""Describes the public interface as plain values, and compares two such descriptions.

`python -m tests.interface` adds what is new to tests/stored/interface.json. It refuses if anything there is broken.
"""

import dataclasses
import inspect
import json
import sys
import typing
from collections.abc import Mapping
from pathlib import Path

import yaml
from pydantic import BaseModel

import gridahead

STORED = Path(__file__).parent / "stored"
PINNED = STORED / "interface.json"
PACKAGES = ("gridahead", "gridcore", "forecasting", "optimization", "rl")
CONF = Path(gridahead.__file__).parents[1] / "conf"


def parameters(function):
    """Return a function's parameters in order, like `case`, `days=7`, `*, seed=0` or `**keys`."""
    return [
        ("*, " if parameter.kind is parameter.KEYWORD_ONLY else "") + str(parameter.replace(annotation=parameter.empty))
        for parameter in inspect.signature(function).parameters.values()
    ]


def public_names():
    members = {name: getattr(gridahead, name) for name in gridahead.__all__}
    return {name: "class" if inspect.isclass(member) else parameters(member) for name, member in members.items()}


def settings_by_place():
    """Return the class that checks the keys at each place of a config, a case or a system."""
    from forecasting.delay.settings import DelaySettings
    from forecasting.features.split import SplitSettings
    from forecasting.generators.settings import GeneratorSettings
    from forecasting.models.settings import _MODELS
    from gridahead.cli.launching import Launcher
    from gridahead.operation.controllers import _SETTINGS
    from gridahead.training.trainer_settings import TrainerSettings
    from gridahead.verbs.simulate import _LoadStep
    from gridcore.cases.loader import CaseSettings
    from gridcore.devices import DEVICE_TYPES
    from gridcore.dynamics.system import UNIT_TYPES, System
    from gridcore.series import Source
    from optimization.solvers.conic import SolverSettings
    from rl.agents.settings import AgentSettings
    from rl.frequency.settings import RegulatorSettings

    models = _MODELS | dict.fromkeys(["timegan", "timevae"], GeneratorSettings)
    models |= {"delay_lstm": DelaySettings, "ppo": AgentSettings, "sac": RegulatorSettings}
    return {
        "case": CaseSettings,
        "data": Source,
        "launcher": Launcher,
        "simulate.steps": _LoadStep,
        "solver": SolverSettings,
        "split": SplitSettings,
        "system": System,
        "trainer": TrainerSettings,
        **{f"controller={name}": settings for name, settings in _SETTINGS.items()},
        **{f"device={name}": settings for name, settings in DEVICE_TYPES.items()},
        **{f"model={name}": settings for name, settings in models.items()},
        **{f"unit={name}": settings for name, settings in UNIT_TYPES.items()},
    }


def _settings_in(annotation):
    if typing.get_origin(annotation) is None and inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _settings_in(argument)


def keys_of(settings, outer=()):
    """Return the dotted keys of a class of settings and of those within it. A required key ends with `!`."""
    keys = []
    for name, field in settings.model_fields.items():
        key = field.alias or name
        keys.append(f"{key}!" if field.is_required() else key)
        for inner in _settings_in(field.annotation):
            if inner not in (*outer, settings):
                keys += [f"{key}.{inner_key}" for inner_key in keys_of(inner, (*outer, settings))]
    return sorted(set(keys))


def config_keys():
    """Return the keys by place. Those of a verb are its arguments, and the further ones that its YAML file has."""
    keys = {place: keys_of(settings) for place, settings in settings_by_place().items()}
    for path in CONF.glob("*.yaml"):
        content = yaml.safe_load(path.read_text())
        groups = [group for entry in content.pop("defaults") if isinstance(entry, Mapping) for group in entry]
        keys[f"verb={path.stem}"] = sorted([*content, *groups])
    for path in CONF.glob("study/*.yaml"):
        keys[f"study={path.stem}"] = sorted(yaml.safe_load(path.read_text()))
    keys["bundled names"] = sorted(f"{path.parent.name}={path.stem}" for path in CONF.glob("*/*.yaml"))
    return keys


def returned():
    """Return the classes of the verbs' results, and an example of each other thing that users get back."""
    from gridahead.results.base import Result

    members = {name: getattr(gridahead, name) for name in gridahead.__all__}
    results = {name: kind for name, kind in members.items() if inspect.isclass(kind) and issubclass(kind, Result)}
    return results | examples()


def examples():
    folder = STORED / "format1"
    case = gridahead.load_case(folder / "case.yaml")
    return {
        "load_case": case,
        "environment": gridahead.environment(case, day="2025-02-08", days=1),
        "environment(batch)": gridahead.environment(case, day="2025-02-08", days=1, batch=2),
        **{f"load_model({path.stem})": gridahead.load_model(path) for path in folder.glob("*.ckpt")},
    }


def attributes_of(thing):
    """Return the public attributes of a class or an object, with each method's parameters.

    Methods that it only inherits from another library are left out.
    """
    kind = thing if inspect.isclass(thing) else type(thing)
    names = {name for base in kind.__mro__ if base.__module__.split(".")[0] in PACKAGES for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    if thing is not kind:
        names |= set(getattr(thing, "__dict__", ()))
    members = {name: getattr(kind, name, None) for name in names if not name.startswith("_")}
    methods = {name for name, member in members.items() if inspect.isfunction(member) or inspect.ismethod(member)}
    return {name: parameters(member) if name in methods else "value" for name, member in members.items()}


def describe():
    attributes = {name: attributes_of(thing) for name, thing in returned().items()}
    return {"names": public_names(), "keys": config_keys(), "attributes": attributes}


def _is_positional(parameter):
    return not parameter.startswith("*")


def _takes_the_same_calls(old, new):
    """Return whether the parameters keep their names, defaults and places, and any further ones are optional."""
    positional = list(filter(_is_positional, old))
    # A keyword-only parameter may come to be taken by position too.
    old_plain, new_plain = ({parameter.removeprefix("*, ") for parameter in side} for side in (old, new))
    are_optional = all("=" in parameter or parameter.startswith("*") for parameter in new_plain - old_plain)
    return new[: len(positional)] == positional and old_plain <= new_plain and are_optional


def broken_members(pinned, present):
    """Return a line for each name that is gone or has changed."""
    faults = []
    for name, old in pinned.items():
        new = present.get(name)
        are_functions = isinstance(old, list) and isinstance(new, list)
        if not (_takes_the_same_calls(old, new) if are_functions else old == new):
            faults.append(f"{name} is gone" if new is None else f"{name} was {old}, and is {new}")
    return faults


def broken_keys(pinned, present):
    """Return a line for each key that is gone, and for each that an older config would lack."""
    old, new = ({key.rstrip("!") for key in side} for side in (pinned, present))
    faults = [f"{key} is gone" for key in sorted(old - new)]
    for key in sorted(set(present) - set(pinned)):
        parent = key.rpartition(".")[0]
        if key.endswith("!") and (not parent or parent in old):
            faults.append(f"{key.rstrip('!')} has become required")
    return faults


def broken(pinned, present):
    """Return a line for each promise of one description that a later one breaks."""
    faults = broken_members(pinned["names"], present["names"])
    for place, keys in pinned["keys"].items():
        faults += [f"{place}: {fault}" for fault in broken_keys(keys, present["keys"].get(place, []))]
    for owner, members in pinned["attributes"].items():
        faults += [f"{owner}: {fault}" for fault in broken_members(members, present["attributes"].get(owner, {}))]
    return faults


def write(description):
    PINNED.write_text(json.dumps(description, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    description = describe()
    if faults := broken(json.loads(PINNED.read_text()), description):
        sys.exit("\n".join(faults))
    write(description)
