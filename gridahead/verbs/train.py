"""`train`: a model of any kind, and its scores on data that it has not seen."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from forecasting.delay.settings import NAME as DELAY_LSTM
from forecasting.delay.settings import TRAINER_DEFAULTS, DelaySettings
from forecasting.features.split import SplitSettings
from forecasting.generators.settings import NAMES as GENERATORS
from forecasting.generators.settings import GeneratorSettings
from forecasting.models.settings import ChronosSettings, CnnLstmSettings, ModelSettings, members_of, model_settings
from forecasting.pipeline.train import train_forecaster
from forecasting.probabilistic.quantiles import Levels
from forecasting.training.loop import trainer_options
from gridahead.inputs.checkpoints import Checkpoints, Trust, load_checkpoints, use_trust
from gridahead.inputs.keys import tracks_keys, use, warn_of_unused
from gridahead.inputs.loading import (
    LEARNING_KEYS,
    CaseLike,
    DataLike,
    as_source,
    open_case,
    unused_in_reading,
)
from gridahead.report.forecasts import training_page
from gridahead.results.trained_forecaster import Trained
from gridahead.results.trained_generator import TrainedGenerator
from gridahead.training.components import with_components
from gridahead.training.forecaster import forecaster_recipe, model_keys, open_series
from gridahead.training.generator import train_generator
from gridcore.base.clock import DAY
from gridcore.base.settings import Duration, Seed, Settings, validated
from gridcore.dynamics.system import SystemLike, load_system
from gridcore.errors import SettingsError
from gridcore.io.bundled import PREFIX
from gridcore.series import Source
from gridcore.series.recording import Recording, read_recording
from gridcore.series.screening import screened
from rl.agents.settings import NAMES as AGENTS
from rl.agents.settings import AgentSettings
from rl.frequency.settings import NAMES as REGULATORS
from rl.frequency.settings import RegulatorSettings

if TYPE_CHECKING:
    from gridahead.results.trained_agent import TrainedAgent
    from gridahead.results.trained_compensator import TrainedCompensator
    from gridahead.results.trained_regulator import TrainedRegulator

_BUNDLED_SPLIT = {"validation": "2020-10-01", "test": "2020-11-01"}
_AARGAU_SPLIT = {"validation": "2019-09-01", "test": "2019-10-01"}
log = logging.getLogger("gridahead")


class _TrainSettings(Settings):
    horizon: Duration | None = None
    delay: Duration | None = None
    split: SplitSettings = SplitSettings()
    quantiles: Levels | None = None
    seed: Seed
    resume: bool | None = None


@tracks_keys
def train(
    data: DataLike | None = None,
    *,
    case: CaseLike | None = None,
    system: SystemLike | None = None,
    delay: str | None = None,
    targets: Sequence[str] = (),
    known: Sequence[str] = (),
    kind: str | None = None,
    horizon: str | None = None,
    quantiles: Sequence[float] | int | None = None,
    split: Mapping[str, Any] | None = None,
    model: str | Mapping[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    checkpoints: Checkpoints = (),
    trust: Trust = (),
    seed: int = 0,
    out: str | Path | None = None,
    resume: bool | None = None,
) -> "Trained | TrainedGenerator | TrainedAgent | TrainedCompensator | TrainedRegulator":
    """Train a forecaster, a generator, an agent, a compensator or a frequency controller, and score it on unseen data.

    Parameters
    ----------
    data
        A bundled set, a path, a DataFrame, or a mapping of the `data.*` keys.
    case
        In place of `data`: learn all the uncertain columns of a case. An agent learns to run it.
    system
        For `delay_lstm` and `sac`: a bundled name, a YAML file or a mapping. By default `pv_feeder` and `island`.
    delay
        For `delay_lstm` on `data` or a `case`: the longest that it is to bridge. By default the case's.
    targets, known, kind
        The `data.*` keys of these names.
    horizon
        How far ahead a forecaster looks, 48h by default.
    quantiles
        The levels, or how many evenly spaced ones. By default 0.1 to 0.9.
    split
        `validation` and `test`, the dates on which those periods begin, and `every`.
    model
        A name, or a mapping of its `name` and options. By default `cnn_lstm`. With `_target_`, a class or its name,
        it is a forecaster with your own network. `chronos` adapts the pretrained Chronos-2, and `ensemble` blends its
        `members`.
    trainer
        `patience`, and arguments of Lightning's `Trainer`. Loggers, callbacks and a profiler may be objects, names, or
        mappings with a `_target_`.
    checkpoints
        One forecaster to fine-tune. It keeps its columns, horizon and layers. For a generator, the forecasters whose
        forecasts its paths are to follow. For an agent, the forecasters that it sees and a generator of more days.
    trust
        The classes of your own networks that the checkpoints may import, like "my_networks.Small".
    out
        A folder for the logs, and for the progress from which an interrupted training goes on, and so does a
        finished one with a larger `max_epochs`.
    resume
        True insists on going on from that progress, and False ignores it.
    """
    source = as_source(data, targets=targets, known=known, kind=kind)
    options = {
        "horizon": horizon,
        "split": split,
        "quantiles": quantiles,
        "delay": delay,
        "seed": seed,
        "resume": resume,
    }
    settings = validated(_TrainSettings, options)
    folder = None if out is None else Path(out).expanduser()
    if settings.resume and folder is None:
        raise SettingsError("resume needs out, the folder of the interrupted training")
    keys = model_keys(model)
    name = keys.get("name", "cnn_lstm")
    given = {"case": case, "system": system, "checkpoints": checkpoints or None, **options, "split": split or None}
    given |= {"data": None if source.frame is None and source == as_source(None) else source}
    taken = ("seed", "resume", *_keys_of(name, delay, case))
    refused = [key for key, value in given.items() if value is not None and key not in taken]
    if name in AGENTS and (case is None or "data" in refused):
        raise SettingsError(f"{name} learns to run a case, and takes its series from there; set case, not data")
    # The command line gives a bundled set unless it is told otherwise.
    if refused := [key for key in refused if key != "data" or not source.is_bundled]:
        if name != DELAY_LSTM:
            raise SettingsError(f"{name} takes no {refused[0]}")
        hint = "; for a recording, set delay, like delay=80ms" if "data" in refused else ""
        raise SettingsError(f"{name} takes no {refused[0]} here{hint}")
    checkpoints = load_checkpoints(checkpoints, trust)
    trainer = with_components(trainer or {}, folder)
    if settings.resume and trainer.get("fast_dev_run"):
        raise SettingsError("trainer.fast_dev_run starts from the beginning, so it takes no resume")
    if folder and (folder / "model.ckpt").exists():
        log.warning("%s holds a finished model, which this one will replace; set another out to keep it", folder)
    use_trust(checkpoints)
    _use_keys(keys, _keys_of(name, delay, case), source, has_case=case is not None, has_checkpoints=bool(checkpoints))
    if name in (*AGENTS, *REGULATORS):
        return _train_by_reinforcement(
            keys, settings, case=case, system=system, checkpoints=checkpoints, trainer=trainer, folder=folder
        )
    if name == DELAY_LSTM:
        return _train_compensator(
            keys, settings, source=source, case=case, system=system, trainer=trainer, folder=folder
        )
    if name in GENERATORS:
        if settings.quantiles or settings.horizon not in (None, DAY):
            raise SettingsError(f"{keys['name']} makes paths of whole days, so it takes no quantiles and no horizon")
        generator_settings = validated(GeneratorSettings, keys, "model")
        table, source, plant = open_series(source, case, None)
        return train_generator(
            table,
            source,
            plant,
            generator_settings,
            split=_periods(settings.split, source.path),
            checkpoints=checkpoints,
            trainer=trainer,
            seed=settings.seed,
            folder=folder,
            resume=settings.resume,
        )
    table, source, recipe = forecaster_recipe(
        source,
        case,
        keys,
        checkpoints=checkpoints,
        horizon=settings.horizon,
        levels=settings.quantiles,
        trainer=trainer,
        seed=settings.seed,
    )
    if recipe.start:
        kept = recipe.model.name
        use("model.name", but={"model.name": "" if name == kept else f"the checkpoint is a {kept}"})
        warn_of_unused()
    recipe = replace(recipe, split=_periods(settings.split, source.path), folder=folder, resume=settings.resume)
    training = train_forecaster(table, source, recipe)
    return Trained(training, training.series, render=training_page)


def _keys_of(name: str, delay: str | None, case: CaseLike | None) -> tuple[str, ...]:
    """Return the arguments of `train` that the model of this name takes, besides those that all take."""
    if name in REGULATORS or (name == DELAY_LSTM and delay is None and case is None):
        return ("system",)
    if name == DELAY_LSTM:
        return "data", "case", "delay", "split"
    if name in AGENTS:
        return "case", "split", "checkpoints"
    return "data", "case", "split", "checkpoints", "horizon", "quantiles"


def _use_keys(
    keys: Mapping[str, Any], taken: Sequence[str], source: Source, *, has_case: bool, has_checkpoints: bool
) -> None:
    """Count the keys as used that have a part in training the model of these `keys`. `taken` are from `_keys_of`."""
    name = keys.get("name", "cnn_lstm")
    is_forecaster = name not in (*AGENTS, *REGULATORS, *GENERATORS, DELAY_LSTM)
    is_tuned = is_forecaster and has_checkpoints
    unused = {
        **unused_in_reading(source),
        "split.every": "" if is_forecaster else "it spaces the tests of a forecaster",
        "data.holidays": "a generator has no calendar of holidays" if name in GENERATORS else "",
        "trainer": "elm is fitted by a linear program" if name == "elm" and not is_tuned else "",
        "resume": "elm is fitted by a linear program" if name == "elm" and not is_tuned else "",
        "model.name": "the checkpoint settles that" if is_tuned else "",
    }
    if name in ("chronos", "ensemble") and not is_tuned:
        unused |= _unused_by(model_settings(keys))
    if "data" not in taken:
        # The command line gives its default set unasked.
        use("data", but={"data": "" if source == as_source("rts_pv") else f"{name} reads no series here"})
    elif is_tuned or name == DELAY_LSTM:
        reason = "the checkpoint settles that" if is_tuned else f"{name} reads only the columns of data.targets"
        unused |= dict.fromkeys(["data.kind", "data.holidays", "data.coordinates"], reason)
        if source.kind == "price":  # which the reader spares its checks
            del unused["data.kind"]
    if has_case:
        reading = [key for key in (f"data.{key}" for key in Source.model_fields) if key not in LEARNING_KEYS]
        unused |= dict.fromkeys(reading, "a case says how its series are read; set case.series.KEY, or case.step")
    use(*taken, "model", "trainer", "seed", "out", "resume", but=unused)
    if not is_tuned:
        warn_of_unused()


def _unused_by(model: ModelSettings) -> dict[str, str]:
    """Return why keys have no part in training this pretrained model or ensemble."""
    members = members_of(model)
    if any(isinstance(member, CnnLstmSettings) for member in members):
        return {}
    unused = {"resume": f"this {model.name} keeps no progress"}
    if not any(isinstance(member, ChronosSettings) and member.finetune for member in members):
        unused |= dict.fromkeys(["trainer", "model.samples", "model.learning_rate"], "no layer is trained")
    return unused


def _train_by_reinforcement(
    keys: Mapping[str, Any],
    settings: _TrainSettings,
    *,
    case: CaseLike | None,
    system: SystemLike | None,
    checkpoints: Checkpoints,
    trainer: Mapping[str, Any],
    folder: Path | None,
) -> "TrainedAgent | TrainedRegulator":
    """Train a dispatch agent if there is a case, and else a frequency controller for the system."""
    from gridahead.training.agent import train_agent
    from gridahead.training.frequency import train_regulator

    common: dict[str, Any] = {"trainer": trainer, "seed": settings.seed, "folder": folder, "resume": settings.resume}
    if case is None:
        return train_regulator(load_system(system or "island"), validated(RegulatorSettings, keys, "model"), **common)
    agent_settings = validated(AgentSettings, keys, "model")
    plant = open_case(case)
    split = _periods(
        settings.split, next((table.name for table in plant.tables if table.name.startswith(PREFIX)), None)
    )
    return train_agent(plant, agent_settings, split=split, checkpoints=checkpoints, **common)


def _train_compensator(
    keys: Mapping[str, Any],
    settings: _TrainSettings,
    *,
    source: Source,
    case: CaseLike | None,
    system: SystemLike | None,
    trainer: Mapping[str, Any],
    folder: Path | None,
) -> "TrainedCompensator":
    """Train a delay compensator on a recording or a case's series, or else on simulated events of the system."""
    from gridahead.training.compensator import compensate_recording, compensate_system

    delay_settings = validated(DelaySettings, keys, "model")
    options = trainer_options(trainer, TRAINER_DEFAULTS)
    if case is None and settings.delay is None:
        return compensate_system(
            load_system(system or "pv_feeder"), delay_settings, options, settings.seed, folder, settings.resume
        )
    delay = settings.delay
    if case is None:
        recording = read_recording(source)
        for note in recording.notes:
            log.info("%s: %s", recording.name, note)
    else:
        table, source, plant = open_series(source, case, None)
        table = screened(table, source.targets, None)
        for warning in table.warnings.values():
            log.warning("%s", warning)
        recording = Recording.of(table, source.targets)
        delay = plant.measurement_delay if plant and delay is None else delay
    if not delay:
        raise SettingsError("delay must be above 0; set it, like delay=30min, or give the case a measurement_delay")
    return compensate_recording(
        recording,
        delay,
        _periods(settings.split, source.path),
        delay_settings,
        options,
        settings.seed,
        folder,
        settings.resume,
    )


def _periods(split: SplitSettings, path: str | None) -> SplitSettings:
    """Return the split. Bundled data have fixed dates for it, unless the user gives one."""
    is_open = split.validation is None and split.test is None
    if not (is_open and path and path.startswith(PREFIX)):
        return split
    return split.model_copy(update=_AARGAU_SPLIT if path.startswith(f"{PREFIX}aargau") else _BUNDLED_SPLIT)
