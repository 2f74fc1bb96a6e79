import gymnasium
import numpy as np
import pytest
import torch

import gridahead
from gridcore.dynamics import draw_events, load_system, simulate
from gridcore.errors import CaseError, CheckpointError
from gridcore.io.bundled import bundled_folder
from gridcore.io.yaml_file import read_yaml
from rl.frequency.classical import linear_quadratic, proportional_integral, tuned
from rl.frequency.environment import FrequencyScales, RegulatorInterface, score
from rl.frequency.replay import PriorityReplay, chances

ISLAND = read_yaml(bundled_folder("conf") / "system" / "island.yaml")
BRIEF = ISLAND | {"events": {"duration": "6s", "size": [-50, 50]}}


def test_replay_favours_the_unusually_high_and_the_unusually_low():
    assert chances(np.array([0.0, 1, 5]), 1, floor=0) == pytest.approx(np.array([4, 1, 9]) / 14)
    assert chances(np.array([0.0, 1, 5]), 0) == pytest.approx([1 / 3] * 3)
    assert chances(np.full(4, 2.0), 1) == pytest.approx([0.25] * 4)
    assert chances(np.append(np.linspace(0, 1, 999), 1e6), 1).max() < 0.1


def test_replay_learns_the_errors_from_the_critic_and_weighs_its_loss():
    class Critic(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.value = torch.nn.Parameter(torch.zeros(1))

        def forward(self, observations, actions):
            return (self.value + 0 * observations,)

    space, critic, rewards = gymnasium.spaces.Box(-9, 9, (1,)), Critic(), np.array([0.0, 1, 5])
    replay = PriorityReplay(3, space, space, "cpu", n_envs=3, power=1)
    replay.watch(critic)
    replay.add(np.zeros((3, 1)), np.zeros((3, 1)), np.zeros((3, 1)), rewards, np.zeros(3), [{}] * 3)
    for _ in range(26):
        batch, critic.value.grad = replay.sample(20_000), None
        (0.5 * torch.nn.functional.mse_loss(critic(batch.observations, batch.actions)[0], batch.rewards)).backward()
    assert replay.errors == pytest.approx(rewards, rel=1e-5)
    shares = chances(rewards, 1)
    assert batch.rewards.mean().item() == pytest.approx(shares @ rewards, rel=0.02)
    assert -critic.value.grad.item() == pytest.approx(np.average(rewards, weights=np.sqrt(shares)), rel=0.02)


def test_setpoints_add_up_to_the_total_and_the_plant_keeps_its_limits():
    system, random = load_system(BRIEF), np.random.default_rng(0)
    interface = RegulatorInterface(FrequencyScales.of(system), 50, 2)
    assert interface.setpoints(np.tile([0.0, 1.0], (50, 1)), np.tile([10.0, 30.0], (50, 1)))[0] == pytest.approx(
        [22, 118]
    )
    trace = simulate(
        system,
        draw_events(system, 50, random),
        control=lambda run: interface.setpoints(random.uniform(-1, 1, (50, 2)), run.setpoints),
    )
    assert np.abs(trace.powers[..., 0]).max() == pytest.approx(75, rel=0.02)
    assert (np.abs(trace.powers) <= [75, 600]).all()


@pytest.mark.parametrize("rival", [proportional_integral, linear_quadratic])
def test_a_tuned_rival_restores_the_frequency(rival):
    system = load_system(BRIEF)
    tuning, test = (draw_events(system, 8, np.random.default_rng(seed)) for seed in (0, 1))
    make = tuned(system, tuning, rival, 8)
    assert (
        score(system, test, make(8)).deviation.mean()
        < 0.15 * score(system, test, lambda run: run.setpoints).deviation.mean()
    )


@pytest.mark.slow
def test_sac_learns_and_its_checkpoint_runs_the_system(tmp_path, monkeypatch):
    monkeypatch.setattr("gridahead.training.frequency._TUNING_GENERATIONS", 2)
    model = {"name": "sac", "updates_per_epoch": 500, "batch_size": 64, "hidden": 32}
    result = gridahead.train(system=BRIEF, model=model, trainer={"max_epochs": 2, "enable_progress_bar": False})
    assert result.test.loc["sac", "deviation_mhz"] < 0.4 * result.test.loc["none", "deviation_mhz"]
    result.save(tmp_path)
    loaded, kept = (gridahead.simulate(BRIEF, [{"size": 30}], checkpoints=[source]) for source in (tmp_path, result))
    assert loaded.equals(kept)
    assert loaded[["diesel.power", "battery.power"]].iloc[-20:].mean().sum() == pytest.approx(30, abs=3)
    with pytest.raises(CheckpointError, match="secondary.period is 100ms here, and was 200ms"):
        gridahead.simulate(BRIEF | {"secondary": ISLAND["secondary"] | {"period": "100ms"}}, checkpoints=[tmp_path])
    with pytest.raises(CheckpointError, match="holds a frequency controller"):
        gridahead.dispatch("site", checkpoints=[tmp_path])
    with pytest.raises(CaseError, match="has no secondary"):
        gridahead.train(system="pv_feeder", model="sac")


def test_the_study_says_when_a_classical_controller_wins():
    result = gridahead.study("sac-frequency-control", size="tiny", system=BRIEF)
    assert result.rows.index.tolist() == ["priority_sac", "sac", "td3", "pi", "lqr"]
    assert "the classical" in result.headline
