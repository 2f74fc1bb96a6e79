"""The augmented series that a forecaster trains on, and the keys that guard it against overfitting."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridahead
from forecasting.features.augmentation import augmented
from forecasting.features.panel import Panel
from tests.helpers import LONGER, TINY, frame, weather

STORED = Path(__file__).parents[2] / "stored" / "format1"
WEEK = 168
FIRST, STOP = 3 * WEEK, 20 * WEEK


@pytest.fixture(scope="module")
def table():
    """Return 24 weeks across the change to summer time, with a temperature that tells each hour from all others."""
    loads = weather(24 * 7, zone="Europe/Berlin")[["load"]]
    return loads.assign(temperature=np.linspace(0, 20, len(loads)))


@pytest.fixture(scope="module")
def trained_on_loads(table):
    return gridahead.train(table[: 6 * WEEK], known=["temperature"], horizon="6h", **TINY)


def panel_of(layout, table):
    return Panel(layout, table.index, lambda column: table[column].to_numpy())


@pytest.mark.parametrize("seed", range(4))
def test_weeks_move_whole_with_their_inputs_and_stay_in_the_training_period(trained_on_loads, table, seed):
    varied = augmented(panel_of(trained_on_loads.forecaster.layout, table), FIRST, STOP, np.random.default_rng(seed))
    source = table.index.get_indexer(varied.times)
    rows = np.arange(len(table))
    moved = rows[source != rows]
    assert sorted(source) == list(rows)
    assert len(moved) > 4 * WEEK and moved.min() >= FIRST and moved.max() < STOP
    assert ((source - rows) % WEEK == 0).all()
    assert varied.read("temperature") == pytest.approx(table["temperature"].to_numpy()[source])
    assert (varied.day_off == (table.index.day_of_week >= 5)[source]).all()


def test_a_load_drifts_and_now_and_then_shuts_down(trained_on_loads, table):
    is_working = table.index.day_of_week < 5
    panel = panel_of(trained_on_loads.forecaster.layout, table.assign(load=np.where(is_working, 100.0, 1)))
    closed_shares = []
    for seed in range(10):
        varied = augmented(panel, FIRST, STOP, np.random.default_rng(seed))
        load, is_working = varied.read("load"), varied.times.day_of_week < 5
        is_open = load > 10
        gain = np.log(load / np.where(is_open, 100, 1))
        assert 0.05 < gain.std() < 0.25 and np.abs(np.diff(gain)).max() < 0.01
        closed = np.flatnonzero(is_working & ~is_open)
        assert ((closed >= FIRST) & (closed < STOP)).all() and not (is_open & ~is_working).any()
        closed_shares.append(len(closed) / is_working[FIRST:STOP].sum())
    assert 0.05 < np.mean(closed_shares) < 0.3


def test_readings_keep_their_level_beside_an_outside_forecast(trained_on_loads, table):
    layout = trained_on_loads.forecaster.layout
    layout = layout.model_copy(update={"known": (layout.known[0].model_copy(update={"is_forecast": True}),)})
    varied = augmented(panel_of(layout, table), FIRST, STOP, np.random.default_rng(0))
    assert not varied.times.equals(table.index)
    assert varied.read("load") == pytest.approx(table["load"][varied.times].to_numpy())


def test_a_short_history_is_left_as_it_is(trained_on_loads, table):
    panel = panel_of(trained_on_loads.forecaster.layout, table)
    assert augmented(panel, FIRST, FIRST + 4 * WEEK, np.random.default_rng(0)) is panel


def test_only_a_new_network_for_loads_alone_is_augmented_by_default(trained_on_loads):
    assert trained_on_loads.forecaster.settings.augment is True
    assert gridahead.train(weather(), **TINY).forecaster.settings.augment is False
    stored = gridahead.load_model(STORED / "cnn_lstm.ckpt").settings
    assert (stored.for_kinds({"load"}, may_augment=False).augment, stored.input_dropout) == (False, 0)


@pytest.mark.slow
def test_augmentation_changes_the_training_and_reads_nothing_after_it(table):
    def losses(readings, **keys):
        split = {"validation": "2025-03-01", "test": "2025-03-15"}
        options = {"model": TINY["model"] | keys, "trainer": TINY["trainer"], "horizon": "6h", "split": split}
        return gridahead.train(readings[:"2025-03-20"][["load"]], **options).metrics["validation"]["model"]["pinball"]

    later = table.copy()
    later.loc["2025-03-16":] *= 2
    assert losses(table) == losses(later) != losses(table, augment=False)


@pytest.mark.slow
def test_input_dropout_helps_where_many_known_inputs_say_the_same():
    random = np.random.default_rng(0)
    cause = random.normal(size=60).repeat(24)
    known = {f"field{number}": cause + random.normal(size=60).repeat(24) for number in range(12)}
    table = frame(known | {"load": 20 + 2 * cause + 2 * random.normal(size=60).repeat(24)}, start="2025-01-01")
    split, errors = {"validation": "2025-01-25", "test": "2025-01-30"}, {}
    for share in (0, 0.5):
        model = LONGER["model"] | {"history": False, "calibrate": False, "refit": False, "input_dropout": share}
        trainer = LONGER["trainer"] | {"max_epochs": 1}
        result = gridahead.train(table, known=list(known), horizon="24h", split=split, model=model, trainer=trainer)
        errors[share] = result.metrics["test"]["model"]["pinball"]
    assert errors[0.5] < 0.95 * errors[0]
    issued = pd.Timestamp("2025-02-10", tz="UTC")
    first, second = (gridahead.forecast(result, table, issued=issued).table for _ in range(2))
    assert first.equals(second)
