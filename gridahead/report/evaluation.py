"""The report of `evaluate`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from forecasting.probabilistic.comparison import BASELINES
from gridahead.display.charts import GREY, INK, PALETTE, add_line, fan_chart, label, panels
from gridahead.display.page import Page, Renderer, Section, Tile
from gridahead.report.credits import data_credit
from gridahead.report.forecasts import first_week
from gridahead.results.base import BLANK, column_table, number_column
from gridahead.results.evaluation import Evaluation, p_text, scores_table
from gridcore.base.clock import DAY
from gridcore.series.findings import counted

_DASHES = dict(zip(BASELINES, ("solid", "dash", "dot"), strict=True))
_MEASURES = {"pinball": "Pinball", "mae": "MAE"}


def _evaluation_content(result: Evaluation) -> Page:
    """Return the page with the scores, the errors by lead and by hour, the tests, and some of the forecasts."""
    comparison, best = result.comparison, result.best
    scores, forecast = comparison.overall.loc[best], result.forecasts[best]
    tiles = [
        Tile("Pinball loss", f"{scores['pinball']:.2f} %", f"of the peak, for {best}"),
        Tile("Error", f"{scores['mae']:.2f} %", "mean absolute, of the peak"),
    ]
    if np.isfinite(scores["coverage_80"]):
        tiles.append(Tile("80 % interval", f"{100 * scores['coverage_80']:.0f} %", "of outcomes were inside it"))
    tiles.append(Tile("Period", counted(result.days, "day"), f"from {result.day}"))
    if comparison.separates_lead_from_hour:
        by_lead = "Every lead is scored at every hour of the day, and the hours count equally."
        by_hour = "By the local hour that is forecast. The leads count equally."
    else:
        by_lead = by_hour = (
            "Not every lead was scored at every hour of the day, so this mixes the two. "
            "They come apart with more days, and without the key every."
        )
    sections = [
        Section(
            "Scores",
            f"In percent of each series' training peak, over {counted(len(forecast.issued), 'forecast')}. "
            "A baseline's one value stands for all its quantiles, which costs it in pinball loss. So baselines are "
            "tested by their MAE, and models by their pinball loss.",
            table=scores_table(result),
        ),
        Section("Error by lead time", by_lead, _error_chart(result, "hours_ahead", "hours ahead")),
        Section("Error by time of day", by_hour, _error_chart(result, "hour_of_day", "hour of the day")),
        Section("Lead time and time of day", f"The mean absolute error of {best}, by both.", _heat_map(result)),
        Section(
            "Tests",
            "Diebold-Mariano tests on each day's losses, allowing for the likeness of neighbouring days. A difference "
            "below 0 speaks for the first run, and one whose interval holds 0 is a tie. Each test stands alone, so "
            "one in ten to twenty pairs of equals will seem to differ.",
            table=_tests_table(comparison.tests),
        ),
    ]
    if len(forecast.series) > 1:
        errors = comparison.by_series["mae"].unstack("run")[comparison.overall.index]
        table = [["Series", *errors], *([str(name), *number_column(row, 4)] for name, row in errors.iterrows())]
        sections.append(Section("Error by series", "Mean absolute error, in percent of the peak.", table=table))
    if not comparison.reliability.empty:
        text = "On the diagonal, each quantile lies above the share of outcomes that it names. Zeros are left out."
        sections.append(Section("Reliability", text, _reliability_chart(result)))
    text = f"The first week of {best}. Each day's first forecast is shown, as far as it reaches."
    sections.append(Section("Forecasts", text, fan_chart(_fans(result))))
    subject = f"evaluate · {len(forecast.series)} series, {result.resolved_settings['horizon']} ahead"
    return Page(subject, result.headline, tiles, sections, result.warnings, data_credit([result.readings.name]))


def _colors(result: Evaluation) -> dict[str, str]:
    return {name: PALETTE[number % len(PALETTE)] for number, name in enumerate(result.forecasts)}


def _error_chart(result: Evaluation, level: str, words: str) -> go.Figure:
    figure = panels([f"Mean absolute error, by {words}", f"Pinball loss of the models, by {words}"], [220, 160])
    colors = _colors(result)
    for row, measure in enumerate(("mae", "pinball"), start=1):
        for run, errors in result.comparison.by(level, measure).items():
            if run in colors or measure == "mae":
                style = {"line": {"dash": _DASHES.get(run, "solid")}, "mode": "lines" if len(errors) > 1 else "markers"}
                add_line(figure, row, errors.index.to_numpy(), errors, label(run), colors.get(run, GREY), **style)
    return figure.update_yaxes(rangemode="tozero", ticksuffix=" %")


def _heat_map(result: Evaluation) -> go.Figure:
    errors = result.comparison.by_lead_and_hour.loc[result.best, "mae"].unstack("hours_ahead")
    figure = panels(["Hour of the day, against hours ahead"], [260])
    figure.add_heatmap(
        x=errors.columns.to_numpy(),
        y=errors.index.to_numpy(),
        z=errors.to_numpy(np.float32),
        colorscale="Blues",
        zmin=0,
        colorbar={"ticksuffix": " %", "thickness": 12},
        hovertemplate="%{x} h ahead, at %{y}:00: %{z:.3g} %<extra></extra>",
    )
    return figure.update_layout(hovermode="closest")


def _tests_table(tests: pd.DataFrame) -> list[list[str]]:
    cells = number_column(tests[["difference", "low", "high"]].to_numpy().ravel(), 5)
    ends = zip(cells[1::3], cells[2::3], strict=True)
    return column_table(
        {
            "Run": list(tests["run"]),
            "Against": list(tests["against"]),
            "In": [_MEASURES[measure] for measure in tests["measure"]],
            "Difference": cells[::3],
            "95 % interval": [BLANK if low == BLANK else f"{low} to {high}" for low, high in ends],
            "p": list(map(p_text, tests["p_value"])),
            "Verdict": list(tests["verdict"]),
        }
    )


def _reliability_chart(result: Evaluation) -> go.Figure:
    figure = panels(["Share of outcomes at or below each quantile"], [240])
    add_line(figure, 1, [0, 1], [0, 1], "ideal", INK, line={"dash": "dot", "width": 1})
    for run, color in _colors(result).items():
        shares = result.comparison.reliability[run]
        add_line(figure, 1, shares.index.to_numpy(), shares, label(run), color, mode="lines+markers")
    return figure


def _fans(result: Evaluation) -> dict[str, pd.DataFrame]:
    """Return the fans of the best model's first four series, from the first forecast of each of seven days."""
    forecast = result.forecasts[result.best].at([0.1, 0.5, 0.9])
    issued = forecast.issued
    chosen = ~issued.tz_localize(None).normalize().duplicated() & (issued < issued[0] + 7 * DAY)
    part = replace(
        forecast, issued=issued[chosen], series=forecast.series[:4], quantiles=forecast.quantiles[chosen, :4]
    )
    return first_week(part, result.readings)


evaluation_page = Renderer(_evaluation_content)
