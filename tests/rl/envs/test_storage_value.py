import datetime as dt

import numpy as np
import pytest
import torch

import gridahead
from gridahead.inputs.checkpoints import Models
from gridahead.training.site_days import SitePast
from gridcore.errors import SettingsError
from rl.envs.consecutive import Sites, ValueTask, lowest_peaks
from rl.envs.environment import interface_for
from rl.envs.storage_value import ValueInterface
from tests.gridahead.training.test_resuming import Epochs
from tests.helpers import AGENT, DAY, generator, grid, load, plant, renewable, storage, weather

EVENING = {"value": 0.2, "periods": [{"from": "16:00", "to": "20:00", "price": 0.6}]}
BRIEF = {"name": "ppo", "days": 3, "batch_days": 4, "updates_per_epoch": 1, "hidden": 8}


def site(series=None, store=None, step="4h", **tariff):
    devices = {
        "grid": grid(EVENING, **{"sell_price": 0.05} | tariff),
        "load": load("load"),
        "pv": renewable("pv"),
        "store": store or storage(40, 10, 0.9),
    }
    return plant(devices, weather() if series is None else series, step=step)


def sites(case, first=DAY, days=3, scales=None, **keys):
    past = SitePast(case, dt.date.fromisoformat(first), days, Models())
    episodes = past.episodes(past.days(past.dates))
    merit_order = interface_for(case, episodes, security=False)
    return Sites(ValueInterface(merit_order.physics, scales or merit_order.scales), episodes, **keys)


@pytest.mark.parametrize(
    ("actions", "short", "spare"),
    [
        ([0, 0, 0, 0], 3, -3),  # the rule
        ([0.8, 0, 0, 0], -12, -12),  # buys 0.3 of 160 kWh in 4 hours
        ([0, 0.45, 0, 0], 2, -3),
        ([0, 0.9, 0, 0], 0, -3),
        ([0, 0, 0.475, 0], 3, -1),
        ([0, 0, 1, 0.7], 8, 8),  # sells down to 0.3
        ([0.6, 0, 1, 1], -4, -4),  # buying comes before selling
    ],
)
def test_the_four_levels_give_the_power_worked_by_hand(actions, short, spare):
    for net, power in ((3, short), (-3, spare)):
        running = sites(site(weather().assign(load=5, pv=5 - net), storage(160, 20)), days=1)
        running.begin(np.zeros(1, dtype=int))
        assert running.advance(np.array([actions])).steps.powers[0] == pytest.approx([net - power, -5, 5 - net, power])


def test_the_peak_action_caps_charging_and_a_store_leaves_its_band_to_hold_it():
    running = sites(site(weather().assign(load=5, pv=0), storage(160, 20), peak_price=10), days=1)
    running.begin(np.zeros(3, dtype=int))
    # An action of 1 is five times the mean demand.
    actions = np.array([[1, 1, 0, 0, peak] for peak in (0, 0.12, 0.4)])
    assert running.advance(actions).steps.powers[:, 0] == pytest.approx([0, 3, 10])
    assert running.advance(actions * [1, 1, 1, 1, 0]).steps.powers[:, 0] == pytest.approx([0, 3, 10])


def test_a_stated_end_soc_holds_on_every_day_and_negative_prices_curtail():
    running = sites(site(store=storage(40, 5, 0.9, end_soc=0.8), sell_price=-0.1))
    powers = running.play(lambda _: np.zeros((1, 4))).powers
    gained = -4 * np.where(powers[..., 3] > 0, powers[..., 3] / 0.9, powers[..., 3] * 0.9).sum(axis=1)
    assert 20 + gained.cumsum() == pytest.approx([32] * 3)
    running = sites(site(weather().assign(load=1), storage(1, 1), sell_price=-0.1))
    record = running.play(lambda _: np.zeros((1, 4)))
    assert record.powers[..., 0].min() == pytest.approx(0, abs=1e-9)
    assert record.used.sum() < 0.5 * record.available.sum()


def test_without_actions_consecutive_days_cost_what_the_rule_does_across_a_months_end():
    case = site(peak_price=2)
    record = sites(case, "2025-01-30", 4).play(lambda _: np.zeros((1, 5)))
    rule = gridahead.backtest(case, day="2025-01-30", days=4, controllers=["rule"]).operations["rule"]
    assert record.cost.ravel() == pytest.approx(rule.happened.costs.sum(axis=1).to_numpy())


def test_the_lowest_peak_is_just_below_the_one_worked_by_hand():
    # 8 hours of 30 kW, and 40 kWh to shave them with.
    series = weather().assign(pv=0, load=lambda table: np.where(table.index.hour // 8 == 1, 30, 2))
    running = sites(site(series, storage(40, 20), peak_price=10))
    assert lowest_peaks(running.interface.physics, running.episodes) == pytest.approx([24.75] * 3, abs=0.25)


def test_rewards_add_up_to_the_difference_in_the_bills():
    running = sites(site(peak_price=10), days=4)
    task = ValueTask(running.interface, running.episodes, violation_cost=0)
    rewards, bills = [], []
    for actions in ([0, 0, 0, 0, 1], [0.7, 0.9, 0, 0, 0.3]):
        record = running.play(lambda _, actions=actions: np.array([actions]))
        bills.append(record.cost.sum() - record.stored.sum())
        running.begin(np.zeros(1, dtype=int))
        rewards.append(sum(task.advance(running, np.array([actions]))[0] for _ in range(24)))
    assert abs(bills[0] - bills[1]) > 1
    assert (rewards[0] - rewards[1]) * 0.2 * task.step_cost == pytest.approx(bills[1] - bills[0])


def test_the_forecast_of_a_day_has_none_of_its_readings():
    changed = weather()
    changed.loc[DAY:] *= 0.5
    usual, other = (sites(site(series), days=2).episodes.lookahead.summary for series in (weather(), changed))
    assert (usual[0] == other[0]).all()
    assert (usual[1] != other[1]).any()


@pytest.mark.slow
def test_an_agent_does_in_a_backtest_and_a_live_call_what_it_did_in_training(tmp_path):
    case = site(peak_price=2, sell_price=-0.05)
    gridahead.train(case=case, model=BRIEF, **AGENT).save(tmp_path)
    content = torch.load(tmp_path / "model.ckpt", weights_only=True)
    random = torch.Generator().manual_seed(0)
    for kind in ("storage_value", "peak"):
        content["weights"][f"heads.{kind}.last"].normal_(0.3, 0.3, generator=random)
    torch.save(content, tmp_path / "model.ckpt")
    agent, keys = gridahead.load_model(tmp_path), {"checkpoints": [tmp_path]}
    actor = agent.actor

    record = sites(case, "2025-01-30", 4, agent.scales, closes=True).play(actor.act)
    result = gridahead.backtest(case, day="2025-01-30", days=4, controllers=["ppo", "rule"], **keys)
    assert result.operations["ppo"].happened.table["store"].to_numpy() == pytest.approx(record.powers[..., 3].ravel())
    assert result.rows.loc["ppo", "cost"] == pytest.approx(record.cost.sum())
    assert result.rows.loc["ppo", "cost"] != pytest.approx(result.rows.loc["rule", "cost"])

    running = sites(case, "2025-02-01", 1, agent.scales)
    running.begin(np.zeros(1, dtype=int))
    band = running.interface.bands(running.observation, actor.act(running.observation.features), is_last_day=False)
    live = gridahead.dispatch(case, now="2025-02-01T00:00", controller={"name": "ppo", "window": "12h"}, **keys)
    assert len(live.table) == 3
    assert (live.setpoints[0]["store"].min_power, live.setpoints[0]["store"].max_power) == pytest.approx(np.ravel(band))
    assert len(gridahead.dispatch(case, day="2025-02-06", controller="ppo", **keys).table) == 6


@pytest.mark.slow
def test_ppo_learns_to_buy_before_the_dear_hours():
    case = site(weather().assign(pv=0))
    result = gridahead.train(
        case=case, model={"name": "ppo", "days": 8}, split=AGENT["split"], trainer=AGENT["trainer"] | {"max_epochs": 3}
    )
    costs = gridahead.backtest(case, day="2025-02-05", days=5, controllers=["ppo", "rule"], checkpoints=[result]).rows[
        "cost"
    ]
    assert (costs["rule"] - costs["ppo"]) / (costs["rule"] - costs["optimum"]) > 0.7
    assert "less than the self-consumption rule" in result.headline


@pytest.mark.slow
def test_such_a_training_is_resumed_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr("rl.envs.consecutive._EPISODE_DAYS", 2)  # so that each epoch cuts an episode off
    model = BRIEF | {"updates_per_epoch": 3}

    def train(epochs, **keys):
        return gridahead.train(
            case=site(peak_price=2), model=model, split=AGENT["split"], trainer=AGENT["trainer"] | epochs, **keys
        )

    whole = train({"max_epochs": 2})
    with pytest.raises(KeyboardInterrupt):
        train({"max_epochs": 2, "callbacks": [Epochs(interrupted=1)]}, out=tmp_path)
    assert train({"max_epochs": 2}, out=tmp_path, resume=True).metrics == whole.metrics


@pytest.mark.parametrize(
    ("devices", "keys", "message"),
    [
        ({"unit": generator()}, {}, 'has "unit", of type generator'),
        ({"load": load("load", shed_cost=1)}, {}, 'has "load", with a shed_cost'),
        ({"grid": grid(imbalance={"short_price": 1, "long_price": 0})}, {}, "has imbalance prices"),
        ({}, {"warm_start_days": 2}, "model.warm_start_days is a key of actions=merit_order"),
    ],
)
def test_what_the_value_of_stored_energy_does_not_settle_is_refused(devices, keys, message):
    case = plant({"grid": grid(), "load": load("load"), "store": storage()} | devices, weather())
    with pytest.raises(SettingsError, match=message):
        gridahead.train(case=case, model=BRIEF | {"actions": "storage_value"} | keys, **AGENT)


@pytest.mark.slow
def test_a_key_of_the_merit_order_still_gets_one():
    result = gridahead.train(case=site(), model=BRIEF | {"warm_start_days": 1}, **AGENT)
    assert result.model.settings.actions == "merit_order"
    assert "warm start" in result.metrics["validation"]
