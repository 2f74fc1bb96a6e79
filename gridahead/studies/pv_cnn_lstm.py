"""Does a CNN-LSTM over many PV sites forecast better than a CNN or an LSTM alone?

After Dai et al. (2023), doi:10.3389/fenrg.2023.1204032.
"""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from forecasting.features.correlation import anomalies, lagged_correlations, partial_autocorrelation
from gridahead.display.charts import BLUE, GREY, PALETTE, add_line, label, panels
from gridahead.display.page import Section, Tile
from gridahead.report.credits import data_credit
from gridahead.results.trained_forecaster import Trained
from gridahead.studies import Conclusions
from gridahead.verbs.train import train
from gridcore.base.arrays import Floats
from gridcore.base.clock import HOUR
from gridcore.base.settings import Count, Seed, Settings, validated
from gridcore.errors import SettingsError

#: The paper's errors on 17 irradiance sensors, one second ahead.
_PAPER_RMSE = {"cnn": 9.02, "lstm": 9.67, "cnn_lstm": 7.30}
_LAGS = 12

log = logging.getLogger("gridahead")


class _Study(Settings):
    """The keys of `conf/study/pv-cnn-lstm.yaml` that are not passed on to `train`."""

    seed: Seed
    seeds: Count
    runs: dict[str, dict[str, Any]]
    model: dict[str, Any]


def _forecaster(**keys: Any) -> Trained:
    if not isinstance(trained := train(**keys), Trained):
        raise SettingsError("runs: this study compares forecasters")
    return trained


def run(*, seed: int, seeds: int, runs: Mapping[str, Any], model: Mapping[str, Any], **shared: Any) -> Conclusions:
    """Train each of `runs` with several seeds and compare their test errors. `shared` goes to `train` as it is."""
    settings = validated(_Study, {"seed": seed, "seeds": seeds, "runs": runs, "model": model})
    rows = []
    for name, changes in settings.runs.items():
        scores = []
        for run_seed in range(settings.seed, settings.seed + settings.seeds):
            log.info("training %s with seed %s", name, run_seed)
            trained = _forecaster(model=settings.model | changes, seed=run_seed, **shared)
            scores.append(trained.training.test_scores.overall)
        weights = sum(weight.numel() for weight in trained.forecaster.network.parameters())
        rows.append(_row(name, [score.loc["model"] for score in scores]) | {"weights": weights})
    rows.append(_row("persistence", [scores[0].loc["persistence"]]) | {"weights": 0})

    rmse = {row["run"]: row["rmse"] for row in rows}
    ours = {rival: 100 * (rmse["cnn_lstm"] / rmse[rival] - 1) for rival in ("cnn", "lstm", "one_site", "persistence")}
    paper = {rival: 100 * (_PAPER_RMSE["cnn_lstm"] / _PAPER_RMSE[rival] - 1) for rival in ("cnn", "lstm")}
    tiles = [
        Tile(f"RMSE against {rival}", f"{change:+.1f} %", f"the paper: {paper[rival]:+.1f} %" if rival in paper else "")
        for rival, change in ours.items()
    ]
    table = [["Run", "RMSE", "Lowest", "Highest", "MAE", "Pinball", "Weights"]] + [
        [
            str(row["run"]),
            *(f"{row[key]:.3f}" for key in ("rmse", "rmse_lowest", "rmse_highest", "mae", "pinball")),
            f"{row['weights']:,}",
        ]
        for row in rows
    ]
    text = (
        f"On the test period, {shared['horizon']} ahead, in percent of the peak. Each is the mean of {settings.seeds} "
        "seeds with the same number of batches. As in the paper, the networks see the last ten readings of all sites; "
        "one_site sees only its own, and features has the default model's inputs. The paper forecasts one second "
        "ahead, and shuffles its windows before it splits them."
    )
    by_lag, sections = _correlations(trained)
    headline = f"The CNN-LSTM's RMSE is {_words(ours['cnn'])} the CNN's and {_words(ours['lstm'])} the LSTM's"
    more = {"rmse_change_percent": ours, "paper_rmse_change_percent": paper, "correlation_by_lag": by_lag}
    return Conclusions(
        headline,
        rows,
        tiles,
        [Section("Errors", text, table=table), *sections],
        more,
        data_credit([trained.series.name]),
    )


def _row(name: str, scores: list[pd.Series]) -> dict[str, Any]:
    table = pd.DataFrame(scores)
    return {
        "run": name,
        **table.mean().to_dict(),
        "rmse_lowest": table["rmse"].min(),
        "rmse_highest": table["rmse"].max(),
    }


def _words(change: float) -> str:
    return f"{abs(change):.1f} % {'below' if change <= 0 else 'above'}"


def _correlations(trained: Trained) -> tuple[dict[str, list[float]], list[Section]]:
    """Return the sites' correlations by lag in the training period, and the report's sections on them."""
    series, names = trained.series, list(trained.forecaster.layout.target_names)
    training = series.frame.loc[series.frame.index < trained.training.split.validation, names]
    found = lagged_correlations(anomalies(training, series.step), _LAGS)
    autocorrelation = np.einsum("lss->l", found) / len(names)
    is_other = ~np.eye(len(names), dtype=bool)
    curves: dict[str, Floats] = {
        "own past": autocorrelation,
        "own past, partial": partial_autocorrelation(autocorrelation),
    }
    if len(names) > 1:
        curves["closest other site"] = np.where(is_other, found, -1).max(axis=2).mean(axis=1)
        curves["all other sites"] = found[:, is_other].mean(axis=1)
    by_lag = panels(["Correlation by hours of lag"], [240])
    for (name, curve), color in zip(curves.items(), (BLUE, GREY, *PALETTE[1:]), strict=False):
        add_line(by_lag, 1, np.arange(_LAGS + 1) * (series.step / HOUR), curve, name, color, mode="lines+markers")
    pairs = panels(["Each site (rows) with each site one step before (columns)"], [480])
    labels = [label(name) for name in names]
    pairs.add_trace(go.Heatmap(z=found[1].round(3), x=labels, y=labels, zmin=0, zmax=1, colorscale="Blues"))
    pairs.update_layout(hovermode="closest", xaxis_type="category", yaxis_type="category", yaxis_autorange="reversed")
    text = "On the training period, of each reading less its usual value at that time of day; the mean over the sites."
    sections = [Section("Correlation by lag", text, by_lag), Section("Which sites inform each other", figure=pairs)]
    return {name: curve.tolist() for name, curve in curves.items()}, sections
