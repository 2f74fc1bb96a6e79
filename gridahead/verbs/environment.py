"""`environment`: the days of a case as an environment for reinforcement learning."""

from gridahead.inputs.checkpoints import Checkpoints, Trust
from gridahead.inputs.loading import CaseLike, open_case
from gridahead.operation.policy import Scaling, remember
from gridahead.training.agent import usable_models
from gridahead.training.episodes import Past
from gridcore.base.clock import Moment, parse_day
from gridcore.base.settings import Count, NonNegative, Seed, Settings, Share, validated
from gridcore.errors import DataError
from rl.agents.settings import AgentSettings
from rl.envs.environment import interface_for
from rl.envs.gym import BatchedEnv, DispatchEnv, Task


class _EnvironmentSettings(Settings):
    days: Count
    batch: Count | None = None
    outages: Share
    violation_cost: NonNegative
    seed: Seed


def environment(
    case: CaseLike,
    *,
    day: Moment,
    days: int = 7,
    checkpoints: Checkpoints = (),
    trust: Trust = (),
    batch: int | None = None,
    outages: float = 0.0,
    violation_cost: float = AgentSettings().violation_cost,
    seed: int = 0,
) -> DispatchEnv | BatchedEnv:
    """Return a Gymnasium environment whose episodes are days of a case. `policy` backtests what it has trained.

    Parameters
    ----------
    day, days
        The first day and their number. Days with a change of the clock or with long gaps are left out.
    checkpoints
        Forecasters, and generators that add made days.
    trust
        The classes of your own networks that the checkpoints may import, like "my_networks.Small".
    batch
        Return Stable-Baselines3's `VecEnv` instead, which steps so many days at once.
    outages
        The share of episodes in which a line trips.
    violation_cost
        What a step with a violation counts as, in multiples of a mean step's cost.
    """
    keys = {"days": days, "batch": batch, "outages": outages, "violation_cost": violation_cost, "seed": seed}
    settings = validated(_EnvironmentSettings, keys)
    case = open_case(case)
    past = Past(case, first := parse_day(day, case.timezone), settings.days, usable_models(case, checkpoints, trust))
    if not (real := past.days(past.dates)):
        raise DataError(
            f"none of the {settings.days} days from {first} has 24 hours of readings, and readings before it"
        )
    episodes = past.episodes([*real, *past.generated(real, AgentSettings().generated, settings.seed)])
    task = Task(
        interface_for(case, episodes, security=False),
        episodes,
        outages=settings.outages,
        violation_cost=settings.violation_cost,
    )
    scaling = Scaling.of(case, first, settings.days, task.interface.scales, past.provider.forecast_columns)
    remember(scaling, task.observation_space)
    return DispatchEnv(task) if settings.batch is None else BatchedEnv(task, settings.batch, settings.seed)
