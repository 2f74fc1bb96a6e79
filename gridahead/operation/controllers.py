"""From names and options to the runs of a dispatch or a backtest."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

from gridahead.inputs.checkpoints import Models, compensator_warnings
from gridahead.inputs.keys import use
from gridahead.operation.custom import (
    TARGET,
    CustomSettings,
    OutsideAgent,
    UserController,
    as_variant,
    is_custom,
    run_name,
)
from gridahead.point_in_time.forecasts import Basis
from gridcore.base.settings import Duration, Seed, Settings, validated
from gridcore.cases.case import Case
from gridcore.control.baselines import FollowPlan, Idle, SelfConsumption
from gridcore.control.custom import CustomController
from gridcore.control.interface import Controller
from gridcore.errors import CheckpointError, SettingsError, listing, suggestion
from gridcore.uncertainty.scenarios import Draws, PathCount, Sampling
from optimization.schedulers.chance import (
    ChanceScheduler,
    ChanceSettings,
    ConfidenceSettings,
    ReserveScheduler,
    ReserveSettings,
)
from optimization.schedulers.deterministic import (
    LONGEST_PLAN,
    DeterministicSettings,
    LineMargin,
    Scheduler,
    SchedulerSettings,
)
from optimization.schedulers.heuristic import HeuristicScheduler, HeuristicSettings
from optimization.schedulers.interval import IntervalScheduler, IntervalSettings
from optimization.schedulers.mpc import MpcScheduler, MpcSettings
from optimization.schedulers.robust import RobustScheduler, RobustSettings
from optimization.schedulers.stochastic import StochasticScheduler, StochasticSettings
from optimization.solvers.conic import SolverSettings

if TYPE_CHECKING:
    from rl.agents.agent import Agent


class FollowerSettings(Settings):
    """A controller with no options. `plan` and `rule` take their day-ahead plans from `deterministic`."""

    name: Literal["plan", "rule", "idle", "optimum"]


class AgentControlSettings(Settings):
    """The options of the controller `ppo`, a trained agent that takes its day-ahead plans from `deterministic`.

    `window`, `security` and `line_margin` are for the scheduler that takes a step when the shield rejects an action.
    """

    name: Literal["ppo"]
    #: Whether the agent may run on a case whose prices or sizes are not those of its training.
    transfer: bool = False
    shield: bool = True
    #: Beside the forecast, the shield tries each action on this many scenarios.
    shield_scenarios: PathCount = 50
    window: Duration = DeterministicSettings().window
    security: bool = False
    line_margin: LineMargin = 0.05
    seed: Seed = 0


ControllerSettings = SchedulerSettings | FollowerSettings | AgentControlSettings | CustomSettings

_SETTINGS: dict[str, type[ControllerSettings]] = {
    "deterministic": DeterministicSettings,
    "mpc": MpcSettings,
    "stochastic": StochasticSettings,
    "chance": ChanceSettings,
    "reserve": ReserveSettings,
    "interval": IntervalSettings,
    "robust": RobustSettings,
    "heuristic": HeuristicSettings,
    "ppo": AgentControlSettings,
    "plan": FollowerSettings,
    "rule": FollowerSettings,
    "idle": FollowerSettings,
    "optimum": FollowerSettings,
}
_SCHEDULERS: dict[str, Callable[[Case, Any, SolverSettings], Scheduler]] = {
    "deterministic": Scheduler,
    "mpc": MpcScheduler,
    "stochastic": StochasticScheduler,
    "chance": ChanceScheduler,
    "reserve": ReserveScheduler,
    "interval": IntervalScheduler,
    "robust": RobustScheduler,
    "heuristic": HeuristicScheduler,
}
_BASELINES: dict[str, Callable[[Case], Controller]] = {"plan": FollowPlan, "rule": SelfConsumption, "idle": Idle}
#: The runs that every backtest has. They are also the values of `forecast=`.
ALWAYS_RUN = ("perfect", "naive")
#: The options of a scheduler that have no part in a day-ahead plan.
_INTRADAY = ("window", "follow_meter", "line_margin", "intraday_keep")
#: How delayed readings are treated.
#: The last two are also the names of the runs that a case with a `measurement_delay` adds.
Readings = Literal["as_given", "no_delay", "uncompensated"]

log = logging.getLogger("gridahead")


@dataclass(frozen=True)
class Run:
    """One controller with its options and its source of forecasts, as a backtest compares it with others."""

    controller: ControllerSettings
    #: Where its forecasts come from.
    basis: Basis
    #: The settings of the scheduler whose day-ahead plans the run works from.
    planner: SchedulerSettings
    readings: Readings = "as_given"
    #: Which of a backtest's sets of models it uses. 0 is the backtest's own, and variants may bring others.
    model_set: int = 0
    #: Whether its controller is an agent that decides the value of stored energy.
    values_storage: bool = False

    @property
    def uses_analogs(self) -> bool:
        """Whether recent days, and not yesterday alone, stand in where it has no forecast."""
        return self.controller.name == "mpc" or self.values_storage

    def with_models(self, models: Models) -> "Run":
        """Return the run, knowing what kind of agent these models give it."""
        agent = models.agent if self.controller.name == "ppo" else None
        return replace(self, values_storage=agent is not None and agent.settings.values_storage)

    def with_readings(self, readings: Readings) -> "Run":
        """Return the run with its delayed readings treated otherwise. A user's controller is copied for it."""
        controller = self.controller
        if isinstance(controller, CustomSettings):
            controller = controller.model_copy(update={"user": controller.user.copied(readings)})
        return replace(self, controller=controller, readings=readings)


def build_scheduler(case: Case, settings: SchedulerSettings, solver: SolverSettings) -> Scheduler:
    return _SCHEDULERS[settings.name](case, settings, solver)


def build_controller(case: Case, settings: ControllerSettings, solver: SolverSettings, models: Models) -> Controller:
    """Return the controller that the settings name. `models` must hold an agent if that is `ppo`."""
    if isinstance(settings, AgentControlSettings):
        return _agent_controller(case, settings, solver, models)
    if isinstance(settings, CustomSettings):
        name, instance = settings.user.name, settings.user.instance
        if isinstance(instance, OutsideAgent):
            return instance.controller(case, name, _forecast_columns(models))
        return CustomController(case, name, instance, settings.window)
    if isinstance(settings, SchedulerSettings):
        return build_scheduler(case, settings, solver)
    return _BASELINES[settings.name](case)


def _agent_controller(case: Case, settings: AgentControlSettings, solver: SolverSettings, models: Models) -> Controller:
    from rl.agents.controller import AgentController, Shield

    assert models.agent is not None
    agent = AgentController(case, models.agent)
    has_limits = case.network or not case.grid or {"max_import", "max_export"} & case.grid[1].signals.keys()
    if not (settings.shield and has_limits):
        return agent
    options = {key: getattr(settings, key) for key in ("window", "security", "line_margin")}
    fallback = Scheduler(case, validated(DeterministicSettings, options, "controller"), solver)
    sampling = Sampling(count=settings.shield_scenarios, keep=settings.shield_scenarios, seed=settings.seed)
    return Shield(case, agent, fallback, sampling, security=settings.security)


def choose_basis(
    forecast: str | None, has_checkpoints: bool, key: str = "forecast", *, has_scenarios: bool = False
) -> Basis:
    """Return the source of forecasts for a value of `forecast=`. `key` is that option's name in messages."""
    if forecast is None:
        return "trained"
    if forecast not in ALWAYS_RUN:
        raise SettingsError(f'{key}: "{forecast}" is unknown; {suggestion(forecast, ALWAYS_RUN)}')
    if has_checkpoints:
        raise SettingsError(f"forecast={forecast} would leave the checkpoints unused; give one or the other")
    if has_scenarios:
        log.warning("forecast=%s is left unused, since the scenarios are the forecast", forecast)
        return "trained"
    return "perfect" if forecast == "perfect" else "naive"


def name_runs(controllers: Any, variants: Mapping[str, Any] | None) -> tuple[list[str], dict[str, Mapping[str, Any]]]:
    """Return the names in `controllers`, and the variants, among which are then the users' own controllers.

    Such a one is an object with `decide`, or a mapping of a `_target_` and its arguments. Either becomes a variant like
    `{"controller": object}`.
    """
    named: dict[str, Mapping[str, Any]] = {
        name: as_variant(variant, f"variants.{name}") for name, variant in (variants or {}).items()
    }
    is_several = isinstance(controllers, Iterable) and not isinstance(controllers, str) and not is_custom(controllers)
    entries = list(controllers) if is_several else [] if controllers is None else [controllers]
    given_names = [entry for entry in entries if isinstance(entry, str)]
    names = []
    for entry in entries:
        if isinstance(entry, str):
            names.append(entry)
            continue
        if isinstance(entry, Mapping) and TARGET not in entry:
            raise SettingsError(
                f"controllers: a mapping needs a {TARGET}, like {{{TARGET}:my_module.Night}}; "
                "a bundled controller with options of its own goes under variants"
            )
        variant = as_variant(entry, "controllers")
        name = run_name(entry, variant["controller"])
        if name in (*ALWAYS_RUN, *given_names, *named):
            raise SettingsError(f'controllers: two runs are called "{name}"; give your controller another name')
        names.append(name)
        named[name] = variant
    return names, named


def define_runs(
    names: Sequence[str], variants: Mapping[str, Mapping[str, Any]], shared: Mapping[str, Any], basis: Basis
) -> dict[str, Run]:
    """Return a run for each name, which is a controller or a variant. `shared` options reach all that have them."""
    options = sorted({key for kind in _SETTINGS.values() for key in kind.model_fields} - {"name"})
    if unknown := [key for key in shared if key not in options]:
        raise SettingsError(f'controller: unknown key "{unknown[0]}"; {suggestion(unknown[0], options)}')
    if taken := [name for name in variants if name in ALWAYS_RUN]:
        raise SettingsError(f'variants: "{taken[0]}" is the name of a run that is always there; choose another')
    planner_options = _those_of(DeterministicSettings, shared)
    variants = {name: _with_its_controller(variant) for name, variant in name_runs((), variants)[1].items()}
    kinds = [variants.get(name, {}).get("controller", name) for name in names]
    looks_far = any(is_custom(kind) or kind == "mpc" for kind in kinds)
    if looks_far and validated(MpcSettings, _those_of(MpcSettings, shared), "controller").window > LONGEST_PLAN:
        planner_options["window"] = LONGEST_PLAN  # only mpc and users' controllers can look further
    planner = validated(DeterministicSettings, planner_options, "controller")
    runs = {
        "perfect": Run(FollowerSettings(name="plan"), "perfect", planner),
        "naive": Run(planner, "naive", planner),
    }
    for name in names:
        if name in runs:
            continue
        variant = dict(variants.get(name, {}))
        place = f"variants.{name}" if name in variants else "controller"
        kind = variant.pop("controller", name if name in _SETTINGS or name not in variants else "deterministic")
        if not is_custom(kind) and (not isinstance(kind, str) or kind not in _SETTINGS):
            raise SettingsError(f'{place}: "{kind}" is no controller; {suggestion(kind, [*_SETTINGS, *variants])}')
        run_basis = (
            choose_basis(variant.pop("forecast"), False, f"{place}.forecast") if "forecast" in variant else basis
        )
        if is_custom(kind):
            runs[name] = Run(_custom_settings(name, kind, variant, shared, runs.values()), run_basis, planner)
            continue
        settings = validated(_SETTINGS[kind], {**_those_of(_SETTINGS[kind], shared), **variant, "name": kind}, place)
        run_basis = "perfect" if kind == "optimum" else run_basis
        runs[name] = Run(settings, run_basis, settings if isinstance(settings, SchedulerSettings) else planner)
    return runs


def _custom_settings(
    name: str, instance: object, options: Mapping[str, Any], shared: Mapping[str, Any], earlier: Iterable[Run]
) -> CustomSettings:
    """Return the settings of a user's controller. An object that an earlier run has already is copied."""
    if unknown := [key for key in options if key not in ("window", "name")]:
        raise SettingsError(
            f'variants.{name}: unknown key "{unknown[0]}"; beside a controller of your own, a variant takes window, '
            "checkpoints, forecast, retrain and train"
        )
    users = [run.controller.user for run in earlier if isinstance(run.controller, CustomSettings)]
    first = next((user for user in users if user.instance is instance), None)
    user = first.copied(name) if first else UserController(name, instance)
    keys = {"user": user, "window": options.get("window", shared.get("window"))}
    return validated(CustomSettings, keys, f"variants.{name}")


def _with_its_controller(variant: Mapping[str, Any]) -> dict[str, Any]:
    """Return a variant's keys. Its `name` chooses the controller, as in `controller.name`, unless `controller` does."""
    name = variant.get("name")
    return {"controller": name, **variant} if isinstance(name, str) and name in _SETTINGS else dict(variant)


def use_options(runs: Collection[Run], case: Case, models: Models, *, replans: bool = True) -> None:
    """Count the `controller.*` keys that any of the runs reads as used. Without `replans`, a day is planned whole."""
    names = listing(dict.fromkeys(run.controller.name for run in runs))
    use(but={"controller": f"it is no option of {names}", "seed": f"nothing in {names} is drawn at random"})
    for run in runs:
        # Of the controllers that carry out a plan, only an agent's shield solves anything.
        solves_steps = replans and run.controller == run.planner
        for settings in dict.fromkeys([run.planner, run.controller]):
            idle = _idle_options(settings, case, models)
            if isinstance(settings, SchedulerSettings) and not solves_steps:
                idle |= dict.fromkeys(_INTRADAY, "it shapes replanning within a day, which this run has none of")
            if replans and settings is run.planner:  # it also says how far ahead any controller gives orders
                idle.pop("window", None)
            keys = [key for key in type(settings).model_fields if key not in ("name", "user")]
            seed = ["seed"] if "seed" in keys and "seed" not in idle else []
            use(*seed, *(f"controller.{key}" for key in keys), but={f"controller.{k}": v for k, v in idle.items()})


def _idle_options(settings: ControllerSettings, case: Case, models: Models) -> dict[str, str]:
    """Return the options that the case, the models or other options leave without a part, each with the reason."""
    idle = {} if models.generators else {"source": "there is no generator among the checkpoints"}
    if case.network is None or case.network.is_radial:
        idle["security"] = "the case has no meshed network"
    if case.network is None:
        idle["line_margin"] = "the case has no network"
    if isinstance(settings, AgentControlSettings) and not settings.shield:
        idle |= dict.fromkeys(["shield_scenarios", "window", "line_margin", "seed"], "the shield is off")
    if isinstance(settings, CustomSettings) and isinstance(settings.user.instance, OutsideAgent):
        idle["window"] = "a policy sees as far as in its environment"
    if isinstance(settings, MpcSettings):
        idle["follow_meter"] = "mpc always follows the meter, within a band"
    if isinstance(settings, IntervalSettings) and settings.width is not None:
        idle["coverage"] = "width sets the intervals"
    if isinstance(settings, StochasticSettings) and not settings.cvar_weight:
        idle["cvar_level"] = "cvar_weight is 0"
    if isinstance(settings, RobustSettings) and settings.set != "budget":
        idle["budget"] = "it is a key of set=budget"
    if isinstance(settings, RobustSettings) and not case.distributions:
        idle |= dict.fromkeys(Draws.model_fields, "robust draws paths only for columns with a distribution")
    return idle


def use_variants(variants: Mapping[str, Mapping[str, Any]], names: Collection[str]) -> None:
    """Count the keys of the variants among `names` as used."""
    for name, variant in variants.items():
        is_label = "name" in variant and _with_its_controller(variant).get("controller") != variant["name"]
        reasons = {
            f"variants.{name}": "" if name in names else f'"{name}" is not among the controllers',
            f"variants.{name}.name": f'the run is called "{name}", and controller chooses what it runs' * is_label,
        }
        use(f"variants.{name}", but=reasons)


def check_models(runs: Collection[Run], models: Models, case: Case) -> dict[str, str]:
    """Check the loaded models against the runs, and return the text of each warning by its flag.

    A missing agent raises a `SettingsError`, and a model that no run uses is logged.
    """
    warnings = compensator_warnings(models, case)
    for settings in (run.controller for run in runs):
        if isinstance(settings, CustomSettings) and isinstance(settings.user.instance, OutsideAgent):
            settings.user.instance.check(case, settings.user.name)
    if models.generators and not any(
        isinstance(run.controller, StochasticSettings | ConfidenceSettings | MpcSettings) for run in runs
    ):
        log.info("the generator is left unused; controller=stochastic takes its scenarios")
    if not any(isinstance(run.controller, AgentControlSettings) for run in runs):
        if models.agent:
            log.info("the agent is left unused; controller=ppo takes it")
        return warnings
    if models.agent is None:
        raise SettingsError("controller=ppo needs an agent among the checkpoints; train model=ppo case=... makes one")
    transfers = all(run.controller.transfer for run in runs if isinstance(run.controller, AgentControlSettings))
    warnings |= _transfer_warnings(models.agent, case, is_allowed=transfers)
    forecast = _forecast_columns(models)
    if lacking := [column for column in models.agent.forecast if column in case.uncertain and column not in forecast]:
        text = f"the agent was trained with a forecaster for {listing(lacking, 3)}, and expects smaller errors"
        warnings["agent_mismatch"] = f"{text}; give the same checkpoints"
    return warnings


def _forecast_columns(models: Models) -> set[str]:
    return {column for forecaster in models.forecasters for column in forecaster.layout.target_names}


def _transfer_warnings(agent: "Agent", case: Case, *, is_allowed: bool) -> dict[str, str]:
    """Return a warning by its flag if a case is not the agent's, or raise a `CheckpointError` if it may not run."""
    from rl.envs.description import LISTED_DIFFERENCES, differences, summarised

    if not (found := differences(agent.plant, case)):
        return {}
    refusal = f'the checkpoint is an agent for another case, "{agent.case_name}": {summarised(found)}. '
    if found[0].is_structural:
        raise CheckpointError(
            f"{refusal}Train one for this case; controller.transfer=true allows only other prices and sizes"
        )
    if not is_allowed:
        raise CheckpointError(f"{refusal}Train one for this case, or set controller.transfer=true to run it as it is")
    listed = summarised(found, LISTED_DIFFERENCES)
    return {"agent_transferred": f'the agent was trained for another case, "{agent.case_name}": {listed}'}


def split_controller(
    controller: str | Mapping[str, Any] | None, seed: int, default: str = "deterministic"
) -> tuple[str, dict[str, Any]]:
    """Return the name and the options of `controller=`, which is a name or a mapping with a `name`."""
    if controller is not None and (is_custom(controller) or not isinstance(controller, str | Mapping)):
        raise SettingsError(
            "controller: must be a bundled controller's name or options. A controller of your own runs only in "
            f"backtest, as controllers=[Night()] or controllers=[{{{TARGET}:my_module.Night}}]"
        )
    options = {"name": controller} if isinstance(controller, str) else dict(controller or {})
    return options.pop("name", default), {"seed": seed} | options


def _those_of(kind: type[Settings], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that a class of settings has."""
    return {key: value for key, value in options.items() if key in kind.model_fields}
