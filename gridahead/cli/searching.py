"""A search with Optuna, for the sweeper plugin of that name."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.utils import instantiate

from gridahead.cli.config import config_text, plain
from gridahead.cli.jobs import say
from gridahead.cli.overrides import key_path, parsed
from gridcore.base.settings import Count, OneOrMore, Settings, validated
from gridcore.errors import SettingsError
from gridcore.io.writing import write_files

log = logging.getLogger("gridahead")


class SearchSettings(Settings):
    """The `hydra.sweeper.*` keys of a search."""

    n_trials: Count = 20
    #: How many trials the launcher gets at once.
    n_jobs: Count = 1
    #: One for each objective, or one for all.
    direction: Annotated[tuple[Literal["minimize", "maximize"], ...], OneOrMore] = ("minimize",)
    #: The `_target_` and the arguments of one of Optuna's samplers.
    sampler: dict[str, Any]
    #: A database's URL. A search goes on from the trials that it holds under `study_name`.
    storage: str | None = None
    study_name: str = "gridahead"
    #: Sweeps by key, beside those of the command line.
    params: dict[str, str] = {}  # noqa: RUF012


def search(sweeper: Any, keys: Mapping[str, Any], arguments: Sequence[str]) -> None:
    """Run the trials through the sweeper's launcher, and write the best to `optimization_results.yaml`."""
    try:
        import optuna
    except ImportError:
        raise SettingsError("hydra/sweeper=optuna needs Optuna; run pip install optuna") from None
    settings = validated(SearchSettings, keys, "hydra.sweeper")
    parser = OverridesParser.create(sweeper.hydra_context.config_loader)
    words = [*(f"{key}={value}" for key, value in settings.params.items()), *arguments]
    overrides = {".".join(key_path(override)): override for override in parser.parse_overrides(words)}
    space = {
        name: _distribution(name, override) for name, override in overrides.items() if override.is_sweep_override()
    }
    if not space:
        raise SettingsError("a search needs a key to vary, like model.learning_rate=interval(0.001,0.02)")
    names = plain(sweeper.config, "objective").get("objective")
    count = len(names) if isinstance(names, list) and names else 1
    if len(settings.direction) not in (1, count):
        raise SettingsError(f"hydra.sweeper.direction: give one for each objective, of which there are {count}")

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = instantiate(settings.sampler)
    directions = settings.direction * (count // len(settings.direction))
    try:
        study = optuna.create_study(
            storage=settings.storage,
            study_name=settings.study_name,
            sampler=sampler,
            directions=directions,
            load_if_exists=True,
        )
    except Exception as error:  # each database's driver has errors of its own
        raise SettingsError(f"hydra.sweeper.storage: {str(error).splitlines()[0]}") from None
    if tuple(direction.name.lower() for direction in study.directions) != directions:
        raise SettingsError("hydra.sweeper.direction differs from the stored search's; set another study_name")
    if earlier := len(study.trials):
        log.info("going on from %s stored trials", earlier)
        sampler.reseed_rng()  # or its first draws would repeat theirs
    folders = {}
    for done in range(0, settings.n_trials, settings.n_jobs):
        trials = [study.ask(space) for _ in range(min(settings.n_jobs, settings.n_trials - done))]
        batch = [[_word(override, trial.params.get(name)) for name, override in overrides.items()] for trial in trials]
        for trial, ended in zip(trials, sweeper.launcher.launch(batch, trials[0].number), strict=True):
            if ended.return_value is None:
                raise SettingsError("a search of this verb needs objective, a figure of its summary.json")
            values = ended.return_value if isinstance(ended.return_value, list) else [ended.return_value]
            folders[trial.number] = ended.working_dir
            if any(map(math.isnan, values)):
                study.tell(trial, state=optuna.trial.TrialState.FAIL)
            else:
                study.tell(trial, values)
    _report(study.best_trials, folders, Path(sweeper.config.hydra.sweep.dir))


def _distribution(name: str, override: Override) -> Any:
    """Return what Optuna draws a key from. A range leaves out its end, as in any other sweep."""
    from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

    sweep: Any = override.value()
    try:
        if override.is_interval_sweep():
            kind = IntDistribution if isinstance(sweep.start, int) else FloatDistribution
            return kind(sweep.start, sweep.end, log="log" in sweep.tags)
        if override.is_range_sweep() and (values := list(sweep.range())):
            kind = IntDistribution if all(isinstance(value, int) for value in values) else FloatDistribution
            return kind(min(values), max(values), step=abs(sweep.step))
        return CategoricalDistribution(list(override.sweep_string_iterator()))
    except ValueError as error:
        raise SettingsError(f"{name}: {error}") from None


def _word(override: Override, drawn: Any) -> str:
    return str(override.input_line) if drawn is None else f"{override.get_key_element()}={drawn}"


def _report(trials: Sequence[Any], folders: Mapping[int, str], out: Path) -> None:
    """Print and write the best trial, or with several objectives those that no other beats in all."""
    if not trials:
        return
    best = [
        {"params": {name: parsed(f"key={text}").value() for name, text in trial.params.items()}, "values": trial.values}
        for trial in trials
    ]
    results: dict[str, Any] = {"solutions": best}
    if len(trials[0].values) == 1:
        trials, results = trials[:1], {"best_params": best[0]["params"], "best_value": trials[0].value}
    write_files(out, {"optimization_results.yaml": config_text({"name": "optuna", **results})})
    for trial in trials:
        values = ", ".join(f"{value:g}" for value in trial.values)
        keys = " ".join(f"{name}={value}" for name, value in trial.params.items())
        place = f", in {folders[trial.number]}" if trial.number in folders else ""
        say(f"Best: {values} with {keys}{place}")
