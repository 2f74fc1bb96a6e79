"""From a command line to plain settings, through Hydra."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gridahead.cli.overrides import is_text_key, parse_text_value, split_at_commas
from gridcore.errors import SettingsError, suggestion
from gridcore.io.bundled import bundled_folder
from gridcore.io.yaml_file import read_yaml

#: A key of the command line and its value, as typed.
Override = tuple[str, str]


def expand_sweep(arguments: Sequence[str], *, multirun: bool) -> list[list[Override]]:
    """Return each job's keys and values. Commas make several jobs only under `multirun`."""
    axes = []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if not equals or not key.lstrip("+"):
            raise SettingsError(f'"{argument}" is not of the form key=value; put quotes around a value with spaces')
        key = key.lstrip("+").replace("hydra/launcher", "launcher")
        values = [value]
        if is_text_key(key):
            values = split_at_commas(value) if multirun and value != "," else values
        else:
            with _as_settings_error(argument):
                parsed = OverridesParser.create().parse_override(f"{key}={value}")
            if parsed.is_sweep_override() and not multirun:
                raise SettingsError(f"{argument} has several values; add -m to run a job for each")
            values = list(parsed.sweep_string_iterator()) if parsed.is_sweep_override() else values
        axes.append([(key, choice) for choice in values])
    return [list(job) for job in itertools.product(*axes)]


def compose_job(verb: str, overrides: Sequence[Override], config_dir: Path | None) -> dict[str, Any]:
    """Return one job's config: the verb's YAML file and its groups, with the command line's values laid over them."""
    if config_dir and not config_dir.is_dir():
        raise SettingsError(f"--config-dir: {config_dir} is not a folder")
    given = dict(overrides)
    conf = bundled_folder("conf")
    for path in config_dir.glob("*/*.yaml") if config_dir else ():
        if path.parent.name != "case" and (conf / path.parent.name).is_dir():
            read_yaml(path)  # for its limits on a file's size and nesting, which Hydra does not have
    groups = {group for entry in OmegaConf.load(conf / f"{verb}.yaml")["defaults"][1:] for group in entry}  # type: ignore[index]
    if "data" in groups and given.keys() & {"data.path", "case", "system", "checkpoints"}:
        chosen = given.get("data", "file")
        given["data"] = "file" if "data.path" in given and (conf / "data" / f"{chosen}.yaml").exists() else chosen
    texts = {key: parse_text_value(key, value) for key, value in given.items() if is_text_key(key)}
    # Keys that the YAML does not list are let through: each job checks its own, and names the nearest right one.
    for_hydra = [f"{'' if key in groups else '++'}{key}={value}" for key, value in given.items() if key not in texts]
    if config_dir:
        for_hydra.append(f"hydra.searchpath=['file://{config_dir.resolve().as_posix()}']")
    with _as_settings_error("the config"), initialize_config_dir(str(conf), version_base="1.3"):
        config: Any = OmegaConf.to_container(compose(verb, for_hydra), resolve=True, throw_on_missing=True)
    for key, value in texts.items():
        *parents, last = key.split(".", 2)
        node = config
        for parent in parents:
            node[parent] = node[parent] if isinstance(node.get(parent), dict) else {}
            node = node[parent]
        node[last] = value
    if config_dir and (user_case := config_dir / "case" / f"{config.get('case')}.yaml").is_file():
        config["case"] = str(user_case)
    return dict(config)


def config_text(config: Mapping[str, Any]) -> str:
    """Return a config as YAML in which nothing is left for OmegaConf to interpolate."""

    def escaped(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: escaped(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [escaped(item) for item in value]
        return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value

    return OmegaConf.to_yaml(escaped(config))


@contextmanager
def _as_settings_error(subject: str) -> Iterator[None]:
    """Turn the errors of Hydra and YAML into a `SettingsError` about `subject`."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        raise SettingsError(f'{group}: "{name}" is unknown; {suggestion(name, error.options or ())}') from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
        reason = str(error.__cause__ or error).strip().split("\nSee https")[0].split("\n    full_key")[0]
        raise SettingsError(f"cannot read {subject}: {reason}") from None
