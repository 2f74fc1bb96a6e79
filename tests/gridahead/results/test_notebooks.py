"""What results show in a notebook: their repr, their HTML and their plots."""

import importlib
import inspect
import json
import pickle
import pkgutil
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import pytest

import gridahead
from gridahead.display.page import Page, Section
from gridahead.report.credits import case_credit, data_credit
from gridahead.report.sweep import sweep_page
from gridahead.results.base import Result
from gridahead.results.scenarios import Drawn
from gridahead.results.sweep import Sweep, SweptJob
from gridcore.uncertainty.scenarios import Scenarios
from tests.helpers import DAY, STORED_MODELS, frame, grid, load, plant, storage, train_tiny, twice
from tests.interface import STORED
from tests.test_docs import blocks

FOLDER = STORED / "format1"
MARKUP = "<img src=x onerror=alert(1)>"


def result_classes():
    """Return every class of result, except those within the command line, which never reach a notebook."""
    for module in pkgutil.walk_packages(gridahead.__path__, "gridahead."):
        if not module.name.startswith(("gridahead.cli", "gridahead.__main__")):
            members = vars(importlib.import_module(module.name)).values()
            for kind in filter(inspect.isclass, members):
                if kind.__module__ == module.name and issubclass(kind, Result) and not inspect.isabstract(kind):
                    yield kind


def demo(folder):
    return gridahead.demo(case=plant({"grid": grid(), "house": load("load"), "b": storage()}, twice(load=2)))


def sweep(folder):
    jobs = [SweptJob(number, {"days": number}, folder / str(number), {"cost": 5.0 - number}) for number in (1, 2)]
    return Sweep("backtest", folder, jobs, {"cost": False}, render=sweep_page)


#: By class, a function that makes such a result, given a folder to write into.
EXAMPLES = {
    "Backtest": lambda _: gridahead.backtest(FOLDER / "case.yaml", days=1, controllers=["rule"]),
    "Demo": demo,
    "Dispatch": lambda _: gridahead.dispatch(FOLDER / "case.yaml"),
    "Drawn": lambda _: gridahead.scenarios(FOLDER / "cnn_lstm.ckpt", FOLDER / "series.csv", count=50),
    "Evaluation": lambda _: gridahead.evaluate(FOLDER / "cnn_lstm.ckpt", FOLDER / "series.csv"),
    "Forecasts": lambda _: gridahead.forecast(FOLDER / "cnn_lstm.ckpt", FOLDER / "series.csv"),
    "Inspection": lambda _: gridahead.inspect(FOLDER / "series.csv"),
    "Study": lambda _: gridahead.study("low-carbon-two-stage", size="tiny"),
    "Sweep": sweep,
    "Trained": lambda folder: train_tiny("elm", folder),
    "TrainedAgent": lambda folder: train_tiny("ppo", folder, max_epochs=1),
    "TrainedCompensator": lambda folder: train_tiny("delay_lstm", folder, max_epochs=1),
    "TrainedGenerator": lambda folder: train_tiny("timevae", folder, max_epochs=1),
    "TrainedRegulator": lambda folder: train_tiny("sac", folder, max_epochs=1),
}


def test_every_class_of_result_has_an_example_here():
    assert {kind.__name__ for kind in result_classes()} == set(EXAMPLES)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_a_result_shows_itself_briefly_and_plots_even_after_pickling(name, tmp_path):
    result = EXAMPLES[name](tmp_path)
    html = result._repr_html_()
    result = pickle.loads(pickle.dumps(result))
    assert repr(result) == f"<{name}: {result.headline}>"
    assert result._repr_html_() == html
    assert len(html) < 10_000
    assert "<table>" in html
    assert "<script" not in html
    figure = result.plot()
    assert isinstance(figure, go.Figure)
    assert len(figure.data[0].y) > 0
    if result.report:
        (in_report,) = re.findall(r"const figures = (.*);\n  document", result.files()[result.report])
        assert json.loads(figure.to_json()) in json.loads(in_report)


def test_users_text_stays_text():
    series = twice(**{MARKUP: 2})
    case = plant({MARKUP: load(MARKUP), "grid": grid(), "b": storage()}, series, name=MARKUP, currency=MARKUP)
    drawn = Drawn(Scenarios.equally_likely(series.index, (MARKUP,), np.ones((2, 1, 48))), 2, {("a", "b"): MARKUP})
    for result in (gridahead.dispatch(case, day=DAY), gridahead.inspect(series), drawn):
        html, figure = result._repr_html_(), result.plot().to_plotly_json()
        assert "&lt;img src=x" in html
        assert "&lt;img src=x" in str(figure)
        assert "<img" not in html + str(figure)


def test_a_plot_is_chosen_by_its_title_and_is_the_callers_to_change():
    first, second = (go.Figure(go.Scatter(y=[value])) for value in (1, 2))
    sections = [Section("Table"), Section("Bill", figure=first), Section("Bill", figure=second)]
    page = Page("site", "", sections=sections)
    assert [page.figure(title).data[0].y for title in (None, "Bill", "Bill (2)")] == [(1,), (1,), (2,)]
    assert replace(page, main_plot="Bill (2)").figure().data[0].y == (2,)
    page.figure().update_layout(height=123)
    assert page.figure().layout.height is None
    for wrong in ("bills", ["Bill"], 0):
        with pytest.raises(gridahead.SettingsError, match=r'there is no plot .*"Bill"'):
            page.figure(wrong)
    with pytest.raises(gridahead.SettingsError, match="site has nothing to plot"):
        replace(page, sections=[]).figure()


def test_a_wide_result_stays_small():
    result = gridahead.inspect(twice(**{f"meter {number}": number for number in range(200)}))
    html = result._repr_html_()
    assert len(html) < 10_000
    assert "The first 20 of 200 rows" in html
    assert "the first 6 of 200 series" in html
    assert len(result.plot().data) == 6


def test_the_plot_of_a_long_series_keeps_its_spikes_and_gaps():
    values = np.random.default_rng(0).uniform(1, 2, 40_000)
    values[[12_345, 23_456, 34_567]] = 9, np.nan, -4
    readings = frame({"load": values}, step="15min")
    (line,) = gridahead.inspect(readings).plot().data
    shown = pd.Series(line.y, pd.to_datetime(line.x, utc=True))
    assert len(shown) < 6000
    assert shown.index.is_monotonic_increasing
    np.testing.assert_allclose(shown[readings.index[[12_345, 23_456, 34_567]]], [9, np.nan, -4])


@pytest.mark.parametrize(
    ("quantiles", "low", "middle", "high"),
    [([0.05, 0.1, 0.5, 0.9], 0.1, 0.5, 0.9), ([0.25, 0.6, 0.99], 0.25, 0.6, 0.99)],
)
def test_the_plot_of_a_forecast_has_the_quantiles_that_it_names(quantiles, low, middle, high):
    result = gridahead.forecast(FOLDER / "elm.ckpt", FOLDER / "series.csv", quantiles=quantiles)
    rows = result.table[result.table["series"] == result.table["series"][0]]
    upper, lower, line = result.plot().data[:3]
    assert (lower.name, line.name) == (f"q{low} to q{high}", f"q{middle}")
    assert list(line.x) == rows["time"].dt.strftime("%Y-%m-%dT%H:%M").tolist()
    for trace, level in ((lower, low), (line, middle), (upper, high)):
        np.testing.assert_allclose(trace.y, rows[f"q{level}"], rtol=1e-6)


def test_the_plot_of_scenarios_follows_their_weights():
    times = pd.date_range(DAY, periods=2, freq="1h", tz="UTC")
    paths = Scenarios(times, ("pv",), np.array([[[1.0, 1]], [[2, 2]], [[6, 6]]]), np.array([0.05, 0.35, 0.6]))
    result = Drawn(paths, 3, {})
    # The interval's top and bottom, the median, and the paths from the likeliest on.
    assert [trace.y[0] for trace in result.plot().data] == [6, 2, 6, 6, 2, 1]
    assert "<td>4.35</td><td>1.00</td><td>6.00</td>" in result._repr_html_()


def test_a_simulated_event_is_a_plain_table_that_plotly_can_plot():
    table = gridahead.simulate("island", [{"size": 200}], duration="10s")
    assert type(table) is pd.DataFrame
    assert [line.name for line in table.plot(backend="plotly").data] == list(table.columns)


def test_the_bundled_series_are_credited_to_their_own_sources():
    assert data_credit(["mine.csv"]) == ""
    assert case_credit(gridahead.load_case("aargau")) == "Series: metered by AEW Energie AG (CC0)."
    assert "DOE/NREL/ALLIANCE" in case_credit(gridahead.load_case("site"))
    assert "DOE/NREL/ALLIANCE" in data_credit([gridahead.inspect("rts_pv").series.name])


@pytest.mark.slow
def test_the_example_in_the_docs_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for _, code in blocks("notebooks.md"):
        exec(code, names)
    assert "battery" in {trace.name for trace in names["plan"].plot().data}
    assert (tmp_path / "peaks.html").is_file()


def test_a_case_has_a_short_repr():
    assert repr(gridahead.load_case("aargau")) == (
        '<Case "aargau": "grid", "site", "roof", "battery", in kW and CHF, at steps of 15min>'
    )
    assert re.fullmatch(r"<Case .{,120} more on 14 buses, .{,40}>", repr(gridahead.load_case("feeder14")))


@pytest.mark.parametrize("name", STORED_MODELS)
def test_a_model_has_a_short_repr(name):
    model = gridahead.load_model(FOLDER / f"{name}.ckpt")
    assert re.fullmatch(rf"<{type(model).__name__}: .{{20,150}}>", repr(model))
