"""The report of a trained generator."""

import math

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from forecasting.generators.evaluation import Judgement, autocorrelation
from gridahead.display.charts import BLUE, GREY, INK, PALETTE, add_line, label, loss_section, panels
from gridahead.display.page import Page, Renderer, Section, Tile
from gridahead.report.credits import data_credit
from gridahead.results.trained_generator import TrainedGenerator
from gridcore.base.clock import HOUR

_COLORS = {"real": INK, "held out": PALETTE[4], "model": BLUE, "copula": PALETTE[1], "resampled": GREY}
_MEASURES = {
    "marginal_distance": "Marginals: Wasserstein distance, % of the peak",
    "ramp_ratio": "Spread of ramps over the real one (1 is right)",
    "worst_ramp_ratio": "The same, for the worst series",
    "autocorrelation_error": "Autocorrelation: mean error",
    "correlation_error": "Correlation between series: mean error",
    "worst_correlation_error": "The same, for the worst pair",
    "discriminative": "Discriminative score (0 cannot be told from real, 0.5 always)",
    "predictive": "Predictive score: error of a model trained on these days, %",
    "novelty": "Distance to the nearest training day (0 is a copy, 1 like real days)",
    "energy": "Energy score",
    "variogram": "Variogram score",
    "crps": "CRPS",
    "coverage_80": "Share within the 80 % interval",
}
_SHOWN_DAYS, _SHOWN_SERIES = 12, 3


def _generator_content(result: TrainedGenerator) -> Page:
    """Return the page that sets a generator's days beside real days and those of its rivals."""
    judgement, layout, name = result.judgement, result.model.layout, result.model.settings.name
    scores = judgement.all_days.loc["model"]
    energy = judgement.paths["energy"]
    tiles = [
        Tile("Energy score", _number(energy["model"]), f"the copula has {_number(energy['copula'])}"),
        Tile("Correlation error", _number(scores["correlation_error"]), "between series, against all days"),
        Tile("Ramps", _number(scores["ramp_ratio"]), "times the real spread"),
        Tile("Novelty", _number(scores["novelty"]), "0 is a copy of a training day"),
    ]
    sections = [
        Section(
            "Paths that follow a forecast",
            "On the test days, in percent of the peak; lower is better. The copula gives what a scheduler gets "
            f"without this checkpoint. Resampled adds the errors of training days to the forecast. {result.details}",
            table=_table(judgement.paths, name),
        ),
        Section("New days", "In percent of the peak, by the hour.", _days_chart(result)),
        Section(
            "New days against all real days",
            "The copula is fitted to the training days, and resampled draws those days themselves.",
            _autocorrelation_chart(judgement, layout.step / HOUR, name),
            _table(judgement.all_days, name),
        ),
        Section(
            "New days against the test days",
            "Where the test period is one season, even real days of other seasons differ from it: resampled shows by "
            "how much.",
            table=_table(judgement.held_out, name),
        ),
        Section("Where the days lie", "t-SNE: days that are alike lie near each other.", _t_sne_chart(judgement, name)),
        Section(
            "Day types",
            "Shares of the days that a Gaussian mixture puts into each type.",
            table=_table(judgement.type_shares, name),
        ),
        loss_section("Loss on the validation period, by epoch", result.losses, result.split),
    ]
    subject = f"{name} · {len(layout.targets)} series"
    return Page(subject, result.headline, tiles, sections, credit=data_credit([result.source_name]))


def _number(value: float) -> str:
    return f"{value:.3f}" if np.isfinite(value) else "–"


def _named(method: str, model: str) -> str:
    """Return a method's label, with the model's name in place of "model"."""
    return model if method == "model" else method


def _table(scores: pd.DataFrame, model: str) -> list[list[str]]:
    header = ["", *(_named(method, model) for method in scores.index)]
    return [header] + [[_MEASURES.get(str(key), str(key)), *map(_number, row)] for key, row in scores.items()]


def _days_chart(result: TrainedGenerator) -> go.Figure:
    """Plot some real days and some generated days of the first few series."""
    layout, days = result.model.layout, result.judgement.days
    names, model = layout.target_names[:_SHOWN_SERIES], result.model.settings.name
    figure = panels([f"{label(name)}, {kind}" for name in names for kind in ("real", model)], [90] * 2 * len(names))
    hours = np.append(np.arange(days["real"].shape[2]) * (layout.step / HOUR), np.nan)
    for site in range(len(names)):
        for row, kind in enumerate(("real", "model"), start=2 * site + 1):
            stride = math.ceil(len(days[kind]) / _SHOWN_DAYS)
            shown = days[kind][::stride, site]
            # A NaN after each day lets one trace draw them as separate lines.
            lines = 100 * np.pad(shown, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
            style = {"line": {"width": 0.8}, "opacity": 0.7, "hoverinfo": "skip"}
            add_line(figure, row, np.tile(hours, len(shown)), lines, _named(kind, model), _COLORS[kind], **style)
        figure.update_yaxes(matches=f"y{2 * site + 1}" if site else "y", row=2 * site + 2)
    return figure


def _autocorrelation_chart(judgement: Judgement, step_h: float, model: str) -> go.Figure:
    figure = panels(["Autocorrelation, mean of the series, by hours apart"], [180])
    for kind in ("real", "model", "copula"):
        lags, values = autocorrelation(judgement.days[kind])
        add_line(figure, 1, lags * step_h, values.mean(axis=0), _named(kind, model), _COLORS[kind])
    return figure


def _t_sne_chart(judgement: Judgement, model: str) -> go.Figure:
    figure = panels([""], [360])
    for kind, places in judgement.places.items():
        marker = {"size": 5, "color": _COLORS[kind], "opacity": 0.6}
        add_line(
            figure, 1, places[:, 0], places[:, 1], _named(kind, model), _COLORS[kind], mode="markers", marker=marker
        )
    figure.update_layout(hovermode=False)
    figure.update_xaxes(visible=False).update_yaxes(visible=False)
    return figure


generator_page = Renderer(_generator_content)
