"""Blending forecasters. The tests with a pretrained member are in `test_chronos.py`."""

import numpy as np
import pytest

import gridahead
from forecasting.models.ensemble import blend_weights
from forecasting.models.settings import model_settings
from forecasting.probabilistic.quantiles import KNOT_SCORES
from gridahead.training.forecaster import model_keys
from gridcore.errors import SettingsError
from tests.helpers import TINY, weather

ELM = {"name": "elm", "hidden": 3, "samples": 100}
NETWORK = {"name": "cnn_lstm", **TINY["model"]}


def test_the_weights_cancel_opposite_biases_and_follow_each_series(trained):
    layout = gridahead.load_model(trained).layout
    random, sites = np.random.default_rng(0), np.arange(200) % 2
    actual = random.normal(size=(200, layout.horizon_steps))
    actual[::7, ::3] = np.nan
    # Biases of +1 and -3 cancel at weights of 3/4 and 1/4. The second series has them the other way round.
    biases = np.array([[1, -3], [-3, 1]])[:, sites]
    quantiles = np.broadcast_to(biases[..., None, None] + KNOT_SCORES, (2, *actual.shape, len(KNOT_SCORES)))
    weights = blend_weights(layout, quantiles, actual, sites).numpy()
    assert weights.sum(axis=2) == pytest.approx(1, abs=1e-6)
    assert weights[..., 0].mean(axis=1) == pytest.approx([0.75, 0.25], abs=0.02)
    assert (blend_weights(layout, quantiles, actual * np.nan, sites) == 0.5).all()
    assert (blend_weights(layout, quantiles[:, :0], actual[:0], sites[:0]) == 0.5).all()


@pytest.mark.slow
def test_a_blend_is_the_weighted_mean_of_its_members_trained_alone_and_blind_to_the_test_period():
    def train(model, data):
        keys = {
            "horizon": "24h",
            "trainer": TINY["trainer"],
            "split": {"validation": "2025-01-20", "test": "2025-01-27"},
        }
        return gridahead.train(data, model=model | {"calibrate": False}, **keys)

    data, keys = weather(30)[["load"]], {"name": "ensemble", "members": [NETWORK, ELM]}
    blended = train(keys, data)
    medians = [train(member, data).table["q0.5"].to_numpy().reshape(-1, 24) for member in (NETWORK, ELM)]
    weights = blended.forecaster.network.weights[0].numpy()
    expected = weights[:, 0] * medians[0] + weights[:, 1] * medians[1]
    np.testing.assert_allclose(blended.table["q0.5"], expected.ravel(), rtol=1e-4)
    data.loc["2025-01-27":] *= 1.5
    assert train(keys, data).forecaster.to_bytes() == blended.forecaster.to_bytes()


def test_members_are_names_presets_or_keys():
    members = model_settings(model_keys({"name": "ensemble", "members": ["cnn_lstm_paper", ELM, "lstm"]})).members
    assert (members[0].inputs, members[1].hidden, members[2].filters) == ("raw", 3, ())
    assert [member.name for member in model_settings(model_keys("ensemble")).members] == ["cnn_lstm", "chronos"]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (["elm"], "must list 2 to 8"),
        ("elm", "must list 2 to 8"),
        (["elm", "timegan"], 'model.members.1: "timegan" cannot be a member'),
        (["elm", "ensemble"], '"ensemble" cannot be a member'),
        (["elm", "chronso"], "chronos"),
        (["elm", {"hidden": 3}], "needs a name"),
        (["elm", {"_target_": "my.Net"}], "a network of your own"),
        (["elm", {"name": "elm", "hiden": 3}], 'model.members.1: unknown key "hiden"'),
        (["elm", {"name": "elm", "calibrate": False}], "only the blend is calibrated"),
        (["chronos", {"name": "elm", "history": False}], "all or none"),
    ],
)
def test_bad_members_are_refused(members, message):
    with pytest.raises(SettingsError, match=message):
        gridahead.train(weather(20), model={"name": "ensemble", "members": members})


def test_checkpoints_are_not_members(trained):
    with pytest.raises(SettingsError, match="takes no checkpoints.*model.members"):
        gridahead.train(weather(20), model="ensemble", checkpoints=trained)
