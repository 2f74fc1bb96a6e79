import pickle

import numpy as np
import pytest
import torch

import gridahead
from gridahead import policy
from gridahead.operation import policy as scalings
from gridcore.errors import SettingsError
from tests.helpers import DAY, grid, load, plant, renewable, ring, storage, weather


@pytest.fixture(autouse=True)
def no_earlier_environments(monkeypatch):
    monkeypatch.setattr(scalings, "_made", [])


def site(price=0.3, seed=0, **more):
    market = grid(price, sell_price=0.1, imbalance={"short_price": 0.6, "long_price": 0.0})
    devices = {"grid": market, "house": load("load"), "roof": renewable("pv"), "battery": storage(30, 4, 0.9)}
    return plant(devices | more, weather(20, "4h", seed), step="4h")


def fixed_function(env, seen):
    """Return a function in which every feature counts, and that adds what it is shown to a list."""
    weights = np.random.default_rng(0).normal(0, 0.1, (*env.action_space.shape, *env.observation_space.shape))

    def act(observation):
        seen.append(observation)
        return np.tanh(weights @ observation)

    return act


def first_days_cost(env, act):
    (observation, _), ended, cost = env.reset(options={"day": 0}), False, 0.0
    while not ended:
        observation, _, ended, _, info = env.step(act(observation))
        cost += info["cost"]
    return cost


def operated(case, controller, day=DAY):
    return gridahead.backtest(case, day=day, days=1, controllers=[controller])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["site", "network"])
def test_a_function_sees_and_costs_in_a_backtest_what_it_does_in_the_environment(kind, tmp_path):
    case, trained, tested = site() if kind == "site" else ring(tmp_path, step="4h"), [], []
    env = gridahead.environment(case, day=DAY, days=4)  # so its scales are not those of the backtest's one day
    cost = first_days_cost(env, fixed_function(env, trained))
    result = operated(case, policy(fixed_function(env, tested)))
    assert {(seen.shape, seen.dtype) for seen in tested} == {(env.observation_space.shape, np.dtype("float32"))}
    assert np.array(tested) == pytest.approx(np.array(trained), abs=1e-4)
    assert result.rows.loc["policy", "cost"] == pytest.approx(cost, rel=1e-4)
    assert cost != pytest.approx(first_days_cost(env, lambda _: np.zeros(env.action_space.shape)), rel=1e-3)
    assert "in_sample" in result.flags


@pytest.mark.slow
def test_a_saved_stable_baselines_model_brings_its_own_scaling(tmp_path, monkeypatch):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    case = site()
    env = gridahead.environment(case, day=DAY, days=4)
    model = PPO("MlpPolicy", env, n_steps=12, batch_size=12, learning_rate=0.01, seed=0, device="cpu").learn(24)
    cost = first_days_cost(env, lambda observation: model.predict(observation, deterministic=True)[0])
    model.save(tmp_path / "model.zip")
    monkeypatch.setattr(scalings, "_made", [])
    many = gridahead.environment(case, day="2025-01-05", days=1, batch=2)
    result = operated(case, policy(PPO.load(tmp_path / "model.zip", device="cpu").predict, "sb3"))
    assert result.rows.loc["sb3", "cost"] == pytest.approx(cost, rel=1e-6)
    assert pickle.loads(pickle.dumps(result)).rows.equals(result.rows)
    with pytest.raises(SettingsError, match="trained behind VecNormalize"):
        policy(PPO("MlpPolicy", VecNormalize(many), device="cpu").predict)


@pytest.mark.slow
def test_an_action_may_be_a_tensor_a_tuple_or_a_pair_with_a_state():
    gridahead.environment(site(), day="2025-01-10", days=1)
    answers = {
        "array": np.array([0.0, 0.25]),
        "tuple": (0, 0.25),
        "pair": (np.array([0.0, 0.25]), None),
        "tensor": torch.tensor([[0.0, 0.25]], requires_grad=True),
        "other": [0.0, -0.25],
    }
    controllers = [policy(lambda _, answer=answer: answer, name) for name, answer in answers.items()]
    result = gridahead.backtest(site(), day=DAY, days=1, controllers=controllers)
    *same, other = result.rows.loc[list(answers), "cost"]
    assert len(set(same)) == 1 and other != same[0]
    assert result.flags == ("no_forecaster",)


@pytest.mark.parametrize("answer", [np.array([0.0, np.nan]), np.zeros(3), None])
def test_a_wrong_action_is_named_with_its_time(answer):
    gridahead.environment(site(), day=DAY, days=1)
    with pytest.raises(SettingsError, match=r'at 2025-01-15 00:00.*"policy" returned .* array of 2 finite numbers'):
        operated(site(), policy(lambda _: answer))


def test_the_environment_is_never_guessed_in_silence():
    def rest(_):
        return [0, 0]

    with pytest.raises(SettingsError, match="none has been made here"):
        policy(rest)
    env = gridahead.environment(site(), day="2025-01-05", days=1)
    gridahead.environment(site(seed=1), day="2025-01-05", days=1)
    assert "environment_assumed" in operated(site(), policy(rest)).flags
    gridahead.environment(site(), day="2025-01-08", days=1)
    with pytest.raises(SettingsError, match=r"any of 2 environments.*2025-01-08.*environment=env"):
        operated(site(), policy(rest))
    with pytest.raises(SettingsError, match='the agent\'s case has no "devices.second"'):
        operated(site(second=storage()), policy(rest, environment=env))
    with pytest.raises(SettingsError, match="environment must come from gridahead.environment"):
        policy(rest, environment=site())
    moved = operated(site(0.31), policy(rest, environment=env))
    assert "environment_assumed" not in moved.flags
    assert any("devices.grid.buy_price.value is 0.31 here, and was 0.3" in text for text in moved.warnings)
