"""The report of a trained forecaster."""

import math

import pandas as pd
import plotly.graph_objects as go

from forecasting.probabilistic.scores import Scores
from gridahead.display.charts import BLUE, GREY, PALETTE, add_line, fan_chart, loss_section, panels
from gridahead.display.page import Page, Renderer, Section, Tile
from gridahead.report.credits import data_credit
from gridahead.results.trained_forecaster import Trained
from gridcore.base.clock import DAY, duration_text
from gridcore.series import SeriesTable
from gridcore.uncertainty.forecast import Forecast

_COLORS = {"model": BLUE, "yesterday": GREY, "persistence": PALETTE[1]}


def _training_content(result: Trained) -> Page:
    """Return the page with a forecaster's errors and reliability in the test period, and its training."""
    training, layout = result.training, result.forecaster.layout
    scores, split = training.test_scores, training.split
    tiles = [Tile("Error", f"{scores.overall.loc['model', 'mae']:.2f} %", "mean absolute, of the peak")]
    tiles += [
        Tile(f"Skill over {baseline}", f"{100 * skill:.0f} %", "of its error is removed")
        for baseline, skill in scores.skill["mae"].dropna().items()
    ]
    if math.isfinite(scores.coverage):
        tiles.append(Tile("80 % interval", f"{100 * scores.coverage:.0f} %", "of outcomes were inside it"))
    sections = [
        Section(
            "Forecasts",
            "The first week of the test period, each forecast shown until the next one is issued.",
            fan_chart(first_week(training.test_forecast, result.series)),
        ),
        Section(
            "Error by lead time", "Mean absolute error, in percent of each series' training peak.", _lead_chart(scores)
        ),
        Section(
            "Error by series",
            "Mean absolute error, in percent of the peak.",
            table=_with_skill(scores.by_series, "Series"),
        ),
        Section(
            "Reliability",
            "On the diagonal, each quantile lies above the share of outcomes that it names. Steps with no output are "
            "left out.",
            _reliability_chart(scores) if scores.reliability.notna().any() else None,
        ),
        Section(
            "Scores",
            "In percent of the peak. A baseline's one value stands for all its quantiles.",
            table=_with_skill(scores.overall.T.rename({"pinball": "Pinball", "mae": "MAE", "rmse": "RMSE"}), "Measure"),
        ),
        loss_section("Pinball loss on the validation period, by epoch", training.losses, split),
    ]
    horizon = duration_text(layout.horizon_steps * layout.step)
    subject = f"{result.forecaster.settings.name} · {len(layout.targets)} series, {horizon} ahead"
    return Page(subject, result.headline, tiles, sections, result.warnings, data_credit([result.series.name]))


def _with_skill(errors: pd.DataFrame, corner: str) -> list[list[str]]:
    """Return a table of each method's errors (columns), with the skill over the better baseline."""
    baseline = errors.drop(columns="model").min(axis=1)
    skill = 100 * (1 - errors["model"] / baseline.where(baseline > 0))
    cells = errors.map("{:.3f}".format, na_action="ignore").assign(
        skill=skill.map("{:.0f} %".format, na_action="ignore")
    )
    rows = [[str(name), *row] for name, row in cells.fillna("–").iterrows()]
    return [[corner, *map(str.capitalize, errors.columns), "Skill over the better"], *rows]


def _reliability_chart(scores: Scores) -> go.Figure:
    figure = panels(["Share of outcomes at or below each quantile"], [240])
    add_line(figure, 1, [0, 1], [0, 1], "ideal", GREY, line={"dash": "dot"})
    add_line(figure, 1, scores.reliability.index.to_numpy(), scores.reliability, "model", BLUE, mode="lines+markers")
    return figure


def _lead_chart(scores: Scores) -> go.Figure:
    figure = panels(["By hours ahead"], [220])
    for method, errors in scores.by_lead.items():
        add_line(figure, 1, errors.index.to_numpy(), errors, str(method), _COLORS[str(method)])
    return figure


def first_week(forecast: Forecast, table: SeriesTable) -> dict[str, pd.DataFrame]:
    """Return the fans of the first four series over the first week, with the latest forecast for each step."""
    issues = int((forecast.issued < forecast.issued[0] + 7 * DAY).sum())
    part = Forecast(
        forecast.issued[:issues], forecast.step, forecast.series[:4], forecast.levels, forecast.quantiles[:issues, :4]
    )
    columns = {"q0.1": "low", "q0.5": "median", "q0.9": "high"}
    fans = {}
    for name, rows in part.at([0.1, 0.5, 0.9]).table().groupby("series", sort=False):
        latest = rows.drop_duplicates("time", keep="last").set_index("time").rename(columns=columns)
        unit = f", {table.units[name]}" if name in table.units else ""
        fans[f"{name}{unit}"] = latest.assign(actual=table.frame[name])
    return fans


training_page = Renderer(_training_content)
