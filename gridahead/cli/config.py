"""Composing a job's config: Hydra's loader, with what gridahead's command line adds to it."""

import copy
import dataclasses
import os
import re
import time
import typing
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.utils import create_config_search_path
from hydra.conf import HydraConf
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from gridahead.cli.overrides import decoded, escaped, for_hydra, is_text_key, key_path, parsed
from gridcore.cases.overlay import FILE, is_whole, merged
from gridcore.errors import SettingsError, suggestion
from gridcore.io.bundled import bundled_folder
from gridcore.io.yaml_file import read_yaml

#: With one of these, `train` does not read its default set.
_OTHER_SOURCES = ("data.path", "case", "system", "checkpoints")
#: Submitit reads the first, and the second names the job of a fleet's site.
_FURTHER_HYDRA_KEYS = ("hydra.sweep.mode", "hydra.job.site")
_MOST_CACHED = 200


class ConfigLoader(ConfigLoaderImpl):
    """Hydra's loader of configs for one command.

    A key needs no + in front, since each job checks its own and names the nearest right one. `case.KEY` changes the
    case that `case` names, and `out` stands for Hydra's output folders.
    """

    def __init__(self, verb: str, config_path: Path | None = None, config_dir: Path | None = None) -> None:
        version.setbase("1.3")
        conf = bundled_folder("conf")
        search_path = create_config_search_path(None)
        # Ahead of Hydra's own configs, so that conf/hydra/env/default.yaml holds for any primary config.
        search_path.prepend("gridahead" if config_path else "main", f"file://{conf}")
        #: The user's folders of configs.
        self.folders = [folder for folder in (config_path, config_dir) if folder]
        for flag, folder in (("--config-path", config_path), ("--config-dir", config_dir)):
            if folder and not folder.is_dir():
                raise SettingsError(f"{flag}: {folder} is not a folder")
            for path in folder.glob("*/*.yaml") if folder else ():
                if path.parent.name != "case" and (conf / path.parent.name).is_dir():
                    read_yaml(path)  # for its limits on a file's size and nesting, which Hydra does not have
        if config_path:
            search_path.prepend("main", f"file://{config_path.resolve()}")
        if config_dir:
            search_path.prepend("command-line", f"file://{config_dir.resolve()}", SearchPathQuery("schema"))
        super().__init__(search_path)
        self._own = read_yaml(conf / f"{verb}.yaml")
        self._fresh_folder = f"runs/{verb}-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}"
        #: The keys that the command sweeps, in Hydra's grammar. They are known once its own config has been composed.
        self.swept: list[str] = []
        self._composed: dict[tuple[str, ...], DictConfig] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_composed": {}}

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        # The sweeper, the check of the keys and the launcher each ask for a job's config, which takes 0.1 s.
        config = self._composed.get(key := tuple(sweep_overrides))
        if config is None or OmegaConf.is_readonly(config.hydra):  # as it is once the job has run
            config = super().load_sweep_config(master_config, sweep_overrides)
            if len(self._composed) < _MOST_CACHED:
                self._composed[key] = config
        return config

    def load_configuration(
        self,
        config_name: str | None,
        overrides: list[str],
        run_mode: RunMode,
        from_shell: bool = True,
        validate_sweep_overrides: bool = True,
    ) -> DictConfig:
        given = [parsed(word) for word in overrides]
        if validate_sweep_overrides:
            check_sweeps(given, multirun=run_mode is RunMode.MULTIRUN)
        listed = self._listed_groups(config_name)
        texts, words = [], []
        for override in given:
            if self._is_applied_here(override):
                texts.append(override)
            else:
                words.append(self._word(override, listed))
        keys = {override.key_or_group for override in given if not override.is_delete()}
        has_default_data = "data" in listed and "data" not in {override.key_or_group for override in given}
        if "data" in listed and keys.intersection(_OTHER_SOURCES):
            is_set = [word for word in words if re.fullmatch(r"data=rts_\w+", word)]
            if has_default_data or ("data.path" in keys and is_set):
                words.append("data=file")
        config = super().load_configuration(config_name, words, run_mode, from_shell, False)
        if has_default_data and config.hydra.runtime.choices.get("data") == "rts_pv" and _raw(config, "case"):
            config = super().load_configuration(config_name, [*words, "data=file"], run_mode, from_shell, False)

        texts = [override for override in texts if not override.is_sweep_override()]
        with open_dict(config):
            self._apply_case(config, [override for override in texts if key_path(override)[0] == "case"])
            for override in texts:
                root, *path = key_path(override)
                if root != "case":
                    config[root] = _with_value(_raw(config, root), path, _value(override))
        self._note_sweeps(config, given)
        self._record(config, given)
        self._place_output(config, keys)
        return config

    def _load_single_config(self, default: Any, repo: Any) -> Any:
        loaded = super()._load_single_config(default, repo)
        if default.config_path == "hydra/config":
            # Hydra writes its folder .hydra before the job, so one that fails would spoil an earlier result.
            OmegaConf.update(loaded.config, "hydra.output_subdir", None)
        return loaded

    def _listed_groups(self, config_name: str | None) -> set[str]:
        """Return the groups in the primary config's list of defaults. That of an earlier run has none."""
        if not self.folders:
            return _groups(self._own) if config_name else set()
        for folder in self.folders:
            if (path := folder / f"{str(config_name).removesuffix('.yaml')}.yaml").is_file():
                content = read_yaml(path)
                has_ours = isinstance(content, Mapping) and any(
                    isinstance(entry, str) and (bundled_folder("conf") / f"{entry.lstrip('/')}.yaml").is_file()
                    for entry in content.get("defaults") or ()
                )
                return _groups(content) | (_groups(self._own) if has_ours else set())
        return _groups(self._own)

    def _is_applied_here(self, override: Override) -> bool:
        """Return whether an override is one that Hydra would take for a group's, or whose names it cannot spell."""
        key = override.key_or_group
        if override.is_hydra_override() or override.package is not None:
            return False
        if key.partition(".")[0] == "case":
            return True
        is_foreign_group = key not in _groups(self._own) and "/" not in key and (bundled_folder("conf") / key).is_dir()
        return not override.is_delete() and (is_text_key(key) or "$" in key or is_foreign_group)

    def _word(self, override: Override, listed: set[str]) -> str:
        """Return an override with the prefix that Hydra wants for it."""
        word, key = str(override.input_line), override.key_or_group
        if override.is_delete() or override.package is not None:
            return word
        if override.is_hydra_override():
            _check_hydra_key(key)
            is_open = re.match(r"hydra\.(callbacks|job\.env_set|sweeper\.(params|sampler))\.", key)
            return f"++{word.lstrip('+')}" if is_open else word
        if key in listed:
            return word.lstrip("+")
        if key in _groups(self._own):
            return f"+{word.lstrip('+')}"
        if any(source.is_group(key) for source in self.get_sources()):
            return word
        return f"++{word.lstrip('+')}"

    def _apply_case(self, config: DictConfig, overrides: Sequence[Override]) -> None:
        """Leave `case` as a name if nothing changes it, and else as the changes, with the name under `file`."""
        stated = _raw(config, "case")
        changes: Any = {}
        if isinstance(stated, Mapping) and (FILE in stated or not is_whole(stated)):
            changes = dict(stated)
            stated = changes.pop(FILE, self._own.get("case"))
        for key in [str(key) for key in config if str(key).startswith("case.")]:
            changes = _with_value(changes, key.split(".")[1:], _raw(config, key))
            del config[key]
        for override in overrides:
            path, value = key_path(override)[1:], None if override.is_delete() else _value(override)
            if path in ([], [FILE]):
                stated = value
            else:
                changes = _with_value(changes, path, value)
        if "base" in changes and all(override.key_or_group != "case" for override in overrides):
            config["case"] = merged(stated, changes)
        elif changes or overrides or "case" in config:
            config["case"] = {FILE: stated, **changes} if changes else stated

    def _note_sweeps(self, config: DictConfig, given: Sequence[Override]) -> None:
        """Bring the sweeps that a config file states into Hydra's grammar, and add all swept keys to `swept`."""
        if stated := _raw(config.hydra.sweeper, "params"):
            words = [for_hydra(f"{key}={value}", multirun=True) for key, value in stated.items()]
            config.hydra.sweeper.params = dict(word.split("=", 1) for word in words)
            given = [*map(parsed, words), *given]
        swept = [override.key_or_group for override in given if override.is_sweep_override()]
        self.swept = list(dict.fromkeys([*self.swept, *swept]))

    def _record(self, config: DictConfig, given: Sequence[Override]) -> None:
        """Let the config hold the overrides as they were given, since sweepers and launchers compose from those."""
        of_task = [override for override in given if not override.is_hydra_override()]
        config.hydra.overrides.task = [override.input_line for override in of_task]
        config.hydra.overrides.hydra = [override.input_line for override in given if override.is_hydra_override()]
        naming = config.hydra.job.config.override_dirname
        readable = [copy.copy(override) for override in of_task]
        for override in readable:
            override.input_line = re.sub(r"\$x\w*", lambda name: escaped(decoded(name[0])), str(override.input_line))
        config.hydra.job.override_dirname = get_overrides_dirname(
            readable, [*naming.exclude_keys, "out"], naming.item_sep, naming.kv_sep
        )

    def _place_output(self, config: DictConfig, keys: set[str]) -> None:
        """Set Hydra's output folders from `out`, unless the command line sets them itself."""
        out = _raw(config, "out")
        parts = Path(str(out)).parts if out else ()
        # The folders from the first one that names a swept key are each job's own, in place of its number.
        roots = "|".join(re.escape(key.partition(".")[0]) for key in ("hydra", *self.swept))
        shared_depth = next(
            (place for place, part in enumerate(parts) if re.search(rf"\$\{{({roots})\b", part)), len(parts)
        )
        for name, folder in (("run", Path(*parts)), ("sweep", Path(*parts[:shared_depth]))):
            node = config.hydra[name]
            if out and f"hydra.{name}.dir" not in keys:
                node.dir = str(folder)
                if name == "sweep" and parts[shared_depth:] and "hydra.sweep.subdir" not in keys:
                    node.subdir = str(Path(*parts[shared_depth:]))
            node.dir = os.path.expanduser(_raw(node, "dir") or self._fresh_folder)  # noqa: PTH111  # never raises


def check_sweeps(overrides: Sequence[Override], *, multirun: bool) -> None:
    """Refuse a sweep without -m, and one over a key of Hydra's own."""
    for override in overrides:
        if override.is_sweep_override() and override.is_hydra_override():
            raise SettingsError(f"{override.input_line}: Hydra's own keys cannot be swept")
        if override.is_sweep_override() and not multirun:
            typed = f"{'.'.join(key_path(override))}={override.get_value_string()}"
            raise SettingsError(f"{typed} has several values; add -m to run a job for each")


def plain(config: DictConfig, *only: str) -> dict[str, Any]:
    """Return a job's keys, or `only` some, as plain values with interpolations resolved. `out` is left to Hydra."""
    with as_settings_error():
        keys: Any = {key: config[key] for key in config if key not in ("hydra", "out") and (key in only or not only)}
        return {
            str(key): OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
            if OmegaConf.is_config(value)
            else value
            for key, value in keys.items()
        }


def compose_job(verb: str, overrides: Sequence[tuple[str, str]], config_dir: Path | None) -> dict[str, Any]:
    """Return the keys that a verb would run with, given pairs of a key and its value as they are typed."""
    words = [for_hydra(f"{key}={value}", multirun=False) for key, value in overrides]
    with as_settings_error():
        return plain(ConfigLoader(verb, config_dir=config_dir).load_configuration(verb, words, RunMode.RUN))


def config_text(config: Mapping[str, Any]) -> str:
    """Return a config as YAML in which nothing is left for OmegaConf to interpolate."""
    return OmegaConf.to_yaml(escaped(config))


@contextmanager
def as_settings_error() -> Iterator[None]:
    """Turn the errors of Hydra, OmegaConf and YAML into a short `SettingsError`."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if not group:
            raise SettingsError(f'--config-name: there is no config "{name}"; --config-path names its folder') from None
        plugin = {"joblib": "hydra-joblib-launcher", "submitit": "hydra-submitit-launcher"}.get(name.partition("_")[0])
        hint = f"run pip install {plugin}" if plugin else suggestion(name, error.options or ())
        raise SettingsError(f'{group}: "{name}" is unknown; {hint}') from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
        reason = str(error.__cause__ or error).strip().split("\nSee https")[0].split("\n    full_key")[0]
        raise SettingsError(f"cannot read the config: {reason}") from None


def _check_hydra_key(key: str) -> None:
    """Refuse a key that Hydra does not have, even with a + in front."""
    kind: Any = HydraConf
    place, *names = key.split(".")
    for name in names:
        if not dataclasses.is_dataclass(kind) or key in _FURTHER_HYDRA_KEYS:
            return
        fields = typing.get_type_hints(kind)
        if name not in fields:
            raise SettingsError(f'{place}: unknown key "{name}"; {suggestion(name, fields)}')
        place, kind = f"{place}.{name}", fields[name]


def _groups(content: Any) -> set[str]:
    """Return the groups in a config file's list of defaults."""
    defaults = content.get("defaults") if isinstance(content, Mapping) else None
    return {group for entry in defaults or () if isinstance(entry, Mapping) for group in entry}


def _raw(node: DictConfig, key: str) -> Any:
    """Return a key's value with its interpolations as they are written, or None if there is no such key."""
    child = node._get_node(key, validate_access=False)
    if OmegaConf.is_config(child):
        return OmegaConf.to_container(child)
    return None if child is None else child._value()


def _value(override: Override) -> Any:
    value = override.value()
    return decoded(value) if isinstance(value, Mapping) else value


def _with_value(node: Any, path: Sequence[str], value: Any) -> Any:
    """Return a mapping with the value set at the end of a path of names."""
    if not path:
        return value
    if isinstance(node, list) and path[0].isdigit() and (place := int(path[0])) < len(node):
        return [*node[:place], _with_value(node[place], path[1:], value), *node[place + 1 :]]
    node = node if isinstance(node, Mapping) else {}
    return {**node, path[0]: _with_value(node.get(path[0]), path[1:], value)}
