"""From names and options to the runs of a dispatch or a backtest."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from gridahead.inputs.checkpoints import Models, compensator_warnings
from gridahead.inputs.keys import use
from gridahead.point_in_time.forecasts import Basis
from gridcore.base.settings import Duration, Seed, Settings, validated
from gridcore.cases.case import Case
from gridcore.control.baselines import FollowPlan, Idle, SelfConsumption
from gridcore.control.interface import Controller
from gridcore.errors import SettingsError, listing, suggestion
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


class FollowerSettings(Settings):
    """A controller with no options. `plan` and `rule` take their day-ahead plans from `deterministic`."""

    name: Literal["plan", "rule", "idle", "optimum"]


class AgentControlSettings(Settings):
    """The options of the controller `ppo`, a trained agent that takes its day-ahead plans from `deterministic`.

    `window`, `security` and `line_margin` are for the scheduler that takes a step when the shield rejects an action.
    """

    name: Literal["ppo"]
    shield: bool = True
    #: Beside the forecast, the shield tries each action on this many scenarios.
    shield_scenarios: PathCount = 50
    window: Duration = DeterministicSettings().window
    security: bool = False
    line_margin: LineMargin = 0.05
    seed: Seed = 0


ControllerSettings = SchedulerSettings | FollowerSettings | AgentControlSettings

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

    @property
    def uses_analogs(self) -> bool:
        """Whether recent days, and not yesterday alone, stand in where it has no forecast."""
        return self.controller.name == "mpc"


def build_scheduler(case: Case, settings: SchedulerSettings, solver: SolverSettings) -> Scheduler:
    return _SCHEDULERS[settings.name](case, settings, solver)


def build_controller(case: Case, settings: ControllerSettings, solver: SolverSettings, models: Models) -> Controller:
    """Return the controller that the settings name. `models` must hold an agent if that is `ppo`."""
    if isinstance(settings, AgentControlSettings):
        return _agent_controller(case, settings, solver, models)
    if isinstance(settings, SchedulerSettings):
        return build_scheduler(case, settings, solver)
    return _BASELINES[settings.name](case)


def _agent_controller(case: Case, settings: AgentControlSettings, solver: SolverSettings, models: Models) -> Controller:
    from rl.agents.controller import AgentController, Shield

    assert models.agent is not None
    agent = AgentController(case, models.agent)
    if not settings.shield:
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
    variants = {name: _with_its_controller(variant) for name, variant in variants.items()}
    has_mpc = any(variants.get(name, {}).get("controller", name) == "mpc" for name in names)
    if has_mpc and validated(MpcSettings, _those_of(MpcSettings, shared), "controller").window > LONGEST_PLAN:
        planner_options["window"] = LONGEST_PLAN  # only mpc can look further
    planner = validated(DeterministicSettings, planner_options, "controller")
    runs = {
        "perfect": Run(FollowerSettings(name="plan"), "perfect", planner),
        "naive": Run(planner, "naive", planner),
    }
    for name in names:
        if name in ALWAYS_RUN:
            continue
        variant = dict(variants.get(name, {}))
        place = f"variants.{name}" if name in variants else "controller"
        kind = variant.pop("controller", name if name in _SETTINGS or name not in variants else "deterministic")
        if not isinstance(kind, str) or kind not in _SETTINGS:
            raise SettingsError(f'{place}: "{kind}" is no controller; {suggestion(kind, [*_SETTINGS, *variants])}')
        run_basis = (
            choose_basis(variant.pop("forecast"), False, f"{place}.forecast") if "forecast" in variant else basis
        )
        settings = validated(_SETTINGS[kind], {**_those_of(_SETTINGS[kind], shared), **variant, "name": kind}, place)
        run_basis = "perfect" if kind == "optimum" else run_basis
        runs[name] = Run(settings, run_basis, settings if isinstance(settings, SchedulerSettings) else planner)
    return runs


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
            keys = [key for key in type(settings).model_fields if key != "name"]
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
    forecast = {column for forecaster in models.forecasters for column in forecaster.layout.target_names}
    if lacking := [column for column in models.agent.forecast if column in case.uncertain and column not in forecast]:
        text = f"the agent was trained with a forecaster for {listing(lacking, 3)}, and expects smaller errors"
        warnings["agent_mismatch"] = f"{text}; give the same checkpoints"
    return warnings


def split_controller(
    controller: str | Mapping[str, Any] | None, seed: int, default: str = "deterministic"
) -> tuple[str, dict[str, Any]]:
    """Return the name and the options of `controller=`, which is a name or a mapping with a `name`."""
    options = {"name": controller} if isinstance(controller, str) else dict(controller or {})
    return options.pop("name", default), {"seed": seed} | options


def _those_of(kind: type[Settings], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that a class of settings has."""
    return {key: value for key, value in options.items() if key in kind.model_fields}
