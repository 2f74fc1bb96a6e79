import datetime as dt

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import gridahead
from gridahead.inputs.checkpoints import Models, match_models
from gridahead.training.episodes import Past
from gridcore.cases.loader import load_case
from gridcore.errors import CaseError
from gridcore.networks import INTACT
from gridcore.simulation.physics import Physics
from rl.agents.controller import AgentController
from rl.envs.description import describe
from rl.envs.environment import Plants, draw_outages
from rl.envs.gym import BatchedEnv, DispatchEnv, Task
from rl.envs.observations import Interface
from tests.helpers import DAY, generator, grid, load, make_case, one_line, renewable, ring, storage, weather

MARKET = grid(0.3, sell_price=0.1, peak_price=1, max_import=9, imbalance={"short_price": 0.6, "long_price": 0.05})
SITE = {"grid": MARKET, "load": load("load", shed_cost=3), "pv": renewable("pv"), "store": storage(max_power=None)}
CASES = {
    "site": lambda folder: make_case(folder, SITE | {"unit": generator(None, 0.5)}, weather(), step="2h"),
    "feeder": lambda folder: make_case(
        folder,
        {name: keys | {"bus": 1 + (name != "grid")} for name, keys in SITE.items()},
        weather(),
        step="2h",
        network=one_line(300, 100, min_voltage=0.96),
    ),
    "ring": ring,
}


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*not having a spec")
@pytest.mark.parametrize("name", CASES)
def test_gymnasium_accepts_it_and_any_action_is_within_the_limits(tmp_path, name):
    case = CASES[name](tmp_path)
    check_env(gridahead.environment(case, day=DAY, days=2, outages=0.5))
    env = gridahead.environment(case, day=DAY, days=2, batch=40)
    env.reset()
    random, plants = np.random.default_rng(0), env.plants
    while not plants.has_ended:
        actions = random.uniform(-1, 1, (40, *env.action_space.shape))
        setpoints, offers = env.task.interface.setpoints(plants.observation, actions), plants.observation.offers
        for kind in {"generator", "storage"} & setpoints.keys():
            span = env.task.interface.steering.kinds[kind]
            assert (offers.lowest[:, span] - 1e-9 <= setpoints[kind].power).all()
            assert (setpoints[kind].power <= offers.highest[:, span] + 1e-9).all()
        done = plants.advance(actions).steps
        assert done.powers.sum(axis=1) == pytest.approx(done.flow.losses if done.flow else 0, abs=1e-6)


def test_with_a_right_forecast_the_set_points_balance_and_the_day_ends_charged(tmp_path):
    series = weather().assign(said=lambda table: table["load"])
    devices = {
        "load": load({"column": "load", "forecast": "said"}),
        "store": storage(10, 2, 0.9),
        "a": generator(12, 0.1, ramp_per_hour=20),
        "b": generator(20, 0.12),
    }
    env = gridahead.environment(make_case(tmp_path, devices, series), day=DAY, days=2, batch=30)
    env.reset()
    random, plants = np.random.default_rng(0), env.plants
    while not plants.has_ended:
        actions = random.uniform(-1, 1, (30, 4)) * [1, 1, 1, 0]  # the last one asks for a surplus
        setpoints = env.task.interface.setpoints(plants.observation, actions)
        done = plants.advance(actions).steps
        assert done.powers[:, 1:] == pytest.approx(
            np.hstack([setpoints["storage"].power, setpoints["generator"].power])
        )
    assert done.state["storage"].soc.min() == pytest.approx(0.5)


@pytest.mark.slow
def test_both_forms_agree_with_the_backtest(agent, tmp_path):
    tripped = {"line": "3-2", "from": f"{DAY}T10:00", "to": f"{DAY}T16:00"}
    case = ring(tmp_path, outages=[tripped])
    keys = {"day": DAY, "days": 1, "checkpoints": [agent], "controller": {"name": "ppo", "shield": False}}
    happened = gridahead.backtest(case, **keys).operations["ppo"]
    assert happened.happened.violations

    trained, past = match_models(case, [agent]).agent, Past(case, dt.date.fromisoformat(DAY), 1, Models())
    days, outages = past.days(past.dates), case.outages_in(happened.happened.table.index)[None]
    interface = Interface(Physics(case), trained.scales, security=False)
    task = Task(interface, past.episodes(days), outages=0, violation_cost=1)
    single, batched = DispatchEnv(task), BatchedEnv(task, 3)
    single.plants.begin(np.zeros(1, dtype=int), outages)
    batched.plants.begin(np.zeros(3, dtype=int), outages.repeat(3, axis=0))
    infos = [
        (
            single.step(trained.actor.act(single.plants.observation.features)[0])[-1],
            batched.step(trained.actor.act(batched.plants.observation.features))[-1][2],
        )
        for _ in range(12)
    ]
    costs = happened.happened.costs.sum(axis=1).to_numpy() + np.eye(12)[-1] * happened.closing_cost
    for form_infos in zip(*infos, strict=True):
        assert [info["cost"] for info in form_infos] == pytest.approx(costs, rel=1e-4, abs=1e-5)
        assert sum(info["violation"] for info in form_infos) == len(happened.happened.violations)
    assert past.operated(days, AgentController(case, trained), outages).cost[0] == pytest.approx(costs)


def test_an_agent_sees_neither_later_readings_nor_a_trip_before_it_happens(tmp_path):
    def observed(series, outages):
        series.to_csv(tmp_path / "series.csv")
        env = gridahead.environment(load_case(tmp_path / "case.yaml"), day=DAY, days=1)
        plants = Plants(reference.task.interface, env.task.episodes)
        plants.begin(np.zeros(1, dtype=int), outages[None])
        seen = []
        while not plants.has_ended:
            seen.append(plants.observation.features[0])
            plants.advance(np.zeros((1, *env.action_space.shape)))
        return np.array(seen)

    reference, intact = gridahead.environment(ring(tmp_path), day=DAY, days=1), np.full(12, INTACT)
    changed, usual = weather(), observed(weather(), intact)
    changed.loc[f"{DAY} 12:00" :] *= 0.5
    for other in (observed(changed, intact), observed(weather(), np.where(np.arange(12) < 6, INTACT, 1))):
        assert (other != usual).any(axis=1).argmax() in (7, 8)


def test_a_flow_with_no_solution_is_counted_and_fined(tmp_path):
    series = weather()
    series.loc[f"{DAY} 12:00" : f"{DAY} 13:00", "load"] = 500
    devices = {"grid": grid(bus=1), "load": load("load", bus=2), "store": storage(bus=2)}
    series.to_csv(tmp_path / "rig.csv")
    source = {"path": str(tmp_path / "rig.csv"), "check": False}  # the load of 500 is meant
    case = {"series": source, "step": "2h", "timezone": "UTC", "devices": devices, "network": one_line(300)}
    env = gridahead.environment(case, day=DAY, days=1)
    env.reset(seed=0)
    features, rewards, _, _, infos = zip(*(env.step(np.zeros(1)) for _ in range(12)), strict=True)
    assert [info["flow_failed"] for info in infos] == [step == 6 for step in range(12)]
    assert np.isfinite(features).all()
    assert rewards[6] < -10 < min(rewards[:6] + rewards[7:])


def test_only_outages_that_leave_the_network_whole_are_drawn():
    case = load_case("rts73")
    drawn = draw_outages(case, 4000, 96, 0.5, np.random.default_rng(0))
    assert (drawn != INTACT).any(axis=1).mean() == pytest.approx(0.5, abs=0.03)
    spared = set(case.network.branches) - {case.network.branches[branch] for branch in set(drawn.ravel()) - {INTACT}}
    assert spared == {"207-208", "307-308"}


def test_a_case_with_nothing_to_steer_is_refused(tmp_path):
    with pytest.raises(CaseError, match="no generator, renewable, store"):
        gridahead.environment(make_case(tmp_path, {"grid": grid(), "load": load("load")}, weather()), day=DAY)


@pytest.mark.filterwarnings("error:Pydantic")
def test_an_agent_is_billed_from_the_meters_peak_and_for_the_standing_charge(tmp_path):
    tariff = grid(0.2, demand_charges={"price": 10}, standing_charge=3, meter="meter")
    case = make_case(
        tmp_path,
        {"grid": tariff, "load": load(5), "pv": renewable(0)},
        weather().assign(meter=lambda table: 2 + 2 * (table.index.hour < 2)),
        step="2h",
    )
    env = gridahead.environment(case, day=DAY, days=1)
    env.reset(seed=0)
    costs = [env.step(np.zeros(1))[-1]["cost"] for _ in range(12)]
    assert sum(costs) == pytest.approx(24 * 5 * 0.2 + 10 * (5 - 4) + 3)
    assert describe(case)["devices.grid"]["demand_charges.0.period"] == "month"


@pytest.mark.parametrize(
    "keys",
    [
        {"netting": "1h"},
        {"tiers": {"period": "day", "steps": {"above": 1, "surcharge": 1}}},
        {"demand_charges": {"price": 1, "days": "mon-fri"}},
    ],
)
def test_a_tariff_that_an_agent_cannot_see_is_refused_by_name(tmp_path, keys):
    devices = {"grid": grid(**keys), "load": load("load"), "store": storage()}
    with pytest.raises(CaseError, match=f'cannot steer "grid", which has {next(iter(keys))}'):
        gridahead.environment(make_case(tmp_path, devices, weather()), day=DAY)


@pytest.mark.parametrize(
    ("device", "reason"),
    [
        (storage(standing_loss=0.01), "has standing_loss"),
        (storage(charge_from_grid=False), "has charge_from_grid: false"),
        (storage(discharge_to_grid=False), "has discharge_to_grid: false"),
        (storage(min_soc={"value": 0.1}), "has a min_soc that changes with time"),
        (storage(max_charge_power="pv"), "has a max_charge_power that changes with time"),
        ({"type": "inverter", "devices": "store", "max_power": 5}, "is of type inverter"),
        ({"type": "carbon", "price": 50}, "is of type carbon"),
    ],
)
def test_a_device_that_no_agent_can_steer_is_refused_by_name(tmp_path, device, reason):
    devices = {"grid": grid(emission_factor=0.4), "load": load("load"), "store": storage(), "odd": device}
    with pytest.raises(CaseError, match=f'cannot steer "odd", which {reason}'):
        gridahead.environment(make_case(tmp_path, devices, weather()), day=DAY)


@pytest.mark.slow
def test_an_agent_keeps_to_each_directions_limit_and_curtails_a_plant_that_costs_more_than_it_earns(tmp_path):
    devices = {
        "grid": grid(0.2, sell_price=0.05),
        "load": load(1),
        "pv": renewable("pv", energy_cost=0.1),
        "store": storage(100, 10, end_soc=0, max_charge_power=2, max_discharge_power=0.5),
    }
    environment = gridahead.environment(make_case(tmp_path, devices, weather()), day=DAY, days=1, batch=2)
    environment.reset()
    plants = environment.plants
    powers = plants.play(lambda seen: np.tile([0.0, 1.0 if plants.step % 2 else -1.0], (len(plants.days), 1))).powers[0]
    assert powers[:, 3].tolist() == pytest.approx([-2, 0.5] * 12)
    assert powers[12, :3].tolist() == pytest.approx([0, -1, 3], abs=1e-6)
