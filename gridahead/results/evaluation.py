"""The result of `evaluate`: the scores of forecasters and baselines, and which differences are more than chance."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from forecasting.probabilistic.comparison import BASELINES, Comparison
from gridahead.display.page import Page, Renderer
from gridahead.results.base import (
    BLANK,
    Files,
    Result,
    column_table,
    json_numbers,
    number_column,
    percent_column,
    text_table,
)
from gridcore.base.arrays import Floats
from gridcore.base.clock import duration_text
from gridcore.io.writing import csv_parts, csv_text, json_text
from gridcore.series import SeriesTable
from gridcore.series.findings import counted
from gridcore.uncertainty.forecast import Forecast

_IN_WORDS = {"yesterday": "yesterday's values", "last_week": "last week's values", "persistence": "persistence"}


@dataclass(frozen=True, eq=False)
class Evaluation(Result):
    """Forecasters and baselines, scored on the same issues and leads. Errors are in percent of the `peaks`."""

    comparison: Comparison
    #: By model.
    forecasts: Mapping[str, Forecast]
    #: `actual` and each baseline's values, of shape (issues, series, steps). `actual` is NaN where nothing is scored.
    outcomes: Mapping[str, Floats]
    #: The scored series on the models' steps. Suspect readings are gaps.
    readings: SeriesTable
    #: The first day, and their number.
    day: dt.date
    days: int
    #: The quantile levels over which the pinball loss is the mean.
    levels: tuple[float, ...]
    #: By series, its highest peak in any model's training period, in the unit of the data.
    peaks: Mapping[str, float]
    #: Short codes of the warnings, for programs to test.
    flags: tuple[str, ...]
    warnings: tuple[str, ...]
    render: Renderer = field(kw_only=True)

    @property
    def rows(self) -> pd.DataFrame:
        """By model and baseline: `pinball`, `mae`, `rmse` and `coverage_80`. The best model comes first."""
        return self.comparison.overall.copy()

    @property
    def tests(self) -> pd.DataFrame:
        """The rows of `tests.csv`: the Diebold-Mariano tests. A `difference` below 0 speaks for `run`."""
        return self.comparison.tests.copy()

    @property
    def table(self) -> pd.DataFrame:
        """The rows of `evaluation.csv`: each model's forecasts, beside what happened and what the baselines said."""
        return pd.concat(self._tables(), ignore_index=True)

    def _tables(self) -> Iterator[pd.DataFrame]:
        beside = {key: self.outcomes[key].ravel() for key in ("actual", *BASELINES)}
        for name, forecast in self.forecasts.items():
            done = 0
            for part in forecast.tables():
                part.insert(0, "run", name)
                yield part.assign(**{key: values[done : done + len(part)] for key, values in beside.items()})
                done += len(part)

    @property
    def best(self) -> str:
        """The model with the lowest pinball loss."""
        return str(self.comparison.overall.index[0])

    @property
    def headline(self) -> str:
        rows, verdicts = self.comparison.overall, _against_best(self)["verdict"]
        baseline = rows.index[len(self.forecasts)]
        period = f"On {counted(self.days, 'day' if 'in_sample' in self.flags else 'unseen day')}"
        error = _error_against(rows.loc[self.best, "mae"], rows.loc[baseline, "mae"], _IN_WORDS[baseline])
        error += {"tie": ", which is a tie", "too few days": ", on too few days for a test"}.get(verdicts[baseline], "")
        rivals = list(rows.index[1 : len(self.forecasts)])
        if not rivals:
            return f"{period} the error of {self.best} is {error}"
        if tied := [name for name in rivals if verdicts[name] == "tie"]:
            return f"{period} {_joined([self.best, *tied])} tie in pinball loss; the error of {self.best} is {error}"
        lead = _error_against(rows.loc[self.best, "pinball"], rows.loc[rivals[0], "pinball"], rivals[0])
        return f"{period} the pinball loss of {self.best} is {lead}; its error is {error}"

    @property
    def details(self) -> str:
        return f"{text_table(scores_table(self))}\nErrors are in percent of the peak. Baselines are tested by MAE."

    @property
    def resolved_settings(self) -> dict[str, Any]:
        forecast = self.forecasts[self.best]
        horizon = duration_text(forecast.quantiles.shape[2] * forecast.step)
        return {"day": self.day.isoformat(), "days": self.days, "horizon": horizon, "quantiles": list(self.levels)}

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`. The scores at its top are the best model's."""
        rows, tests = self.comparison.overall, self.comparison.tests
        words, numbers = tests.select_dtypes(exclude="number"), tests.select_dtypes("number")
        return {
            "best": self.best,
            **json_numbers(rows.loc[self.best]),
            "unit": "percent of each series' training peak",
            "peaks": dict(self.peaks),
            **self.resolved_settings,
            "issues": len(self.forecasts[self.best].issued),
            "rows": [{"run": run, **json_numbers(row)} for run, row in rows.iterrows()],
            "tests": [{**words.loc[number], **json_numbers(row)} for number, row in numbers.iterrows()],
            "flags": list(self.flags),
            "warnings": list(self.warnings),
        }

    def _page(self) -> Page:
        return self.render.page(self)

    def files(self) -> Files:
        return {
            "scores.csv": csv_text(self.comparison.overall.reset_index()),
            "tests.csv": csv_text(self.comparison.tests),
            "errors.csv": csv_text(self.comparison.by_lead_and_hour.reset_index()),
            "evaluation.csv": csv_parts(self._tables()),
            "summary.json": json_text(self.summary),
            "report.html": self.render(self),
        }


def scores_table(result: Evaluation) -> list[list[str]]:
    """Return the table of the scores, with how each run stands against the best model."""
    rows, tests = result.comparison.overall, _against_best(result)
    # The tests are from the side of the best model, and this table is from the side of each row.
    verdicts = tests["verdict"].replace({"better": "worse", "worse": "better"})
    return column_table(
        {
            "Run": list(rows.index),
            "Pinball": number_column(rows["pinball"], 4),
            "MAE": number_column(rows["mae"], 4),
            "RMSE": number_column(rows["rmse"], 4),
            "In 80 % interval": percent_column(rows["coverage_80"]),
            f"Against {result.best}": [BLANK, *verdicts[rows.index[1:]]],
            "p": [BLANK, *map(p_text, tests["p_value"][rows.index[1:]])],
        }
    )


def _against_best(result: Evaluation) -> pd.DataFrame:
    """Return each other run's test against the best model: a model's in pinball loss, and a baseline's in MAE."""
    tests = result.comparison.tests
    is_main = tests["against"].isin(BASELINES) | (tests["measure"] == "pinball")
    return tests[is_main & (tests["run"] == result.best)].set_index("against")


def p_text(p_value: float) -> str:
    """Format a p-value for a table."""
    return BLANK if pd.isna(p_value) else "< 0.001" if p_value < 0.001 else f"{p_value:.3f}"


def _error_against(error: float, other: float, name: str) -> str:
    """Return words like "12 % below that of persistence"."""
    if not other > 0:
        return f"{error:.2f} % of the peak, and that of {name} is 0"
    change = abs(100 * (error / other - 1))
    return f"{change:,.{0 if change >= 10 else 1}f} % {'below' if error <= other else 'above'} that of {name}"


def _joined(names: Sequence[str]) -> str:
    if len(names) > 4:
        return f"{names[0]} and {len(names) - 1} other models"
    return f"{', '.join(names[:-1])} and {names[-1]}"
