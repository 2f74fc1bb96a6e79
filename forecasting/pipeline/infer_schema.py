"""Infers a forecaster's layout from the training period: the series' kinds, scales, clock and known inputs."""

import logging
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from forecasting.features.kinds import kind_of
from forecasting.features.known_inputs import without_wild_values
from forecasting.features.local_clock import local_clock
from forecasting.features.outliers import without_lone_peaks
from forecasting.features.schema import AT_REST, DARK, KnownInput, Layout, Target
from forecasting.features.solar import locate_plant
from forecasting.features.split import Split
from forecasting.features.stand_ins import typical_day
from forecasting.models.settings import ModelSettings
from gridcore.base.clock import DAY, HOUR, time_text, wall_clock_nanoseconds
from gridcore.base.units import rate_factor
from gridcore.base.words import says
from gridcore.errors import DataError, listing
from gridcore.series import SeriesTable, Source
from gridcore.series.findings import counted
from gridcore.series.source import Kind

_HOLIDAY_WORDS = frozenset({"holiday", "holidays", "feiertag", "ferie", "festivo", "feestdag"})
#: By kind, the share of readings at 0 above which a series often rests. PV's nights are known, and need no such care.
_OFTEN_AT_REST = {"load": 0.25, "wind": 0.5}

log = logging.getLogger("gridahead")


def describe_targets(
    table: SeriesTable, source: Source, targets: tuple[str, ...], periods: Split
) -> tuple[tuple[Target, ...], pd.DataFrame]:
    """Return the targets' kinds and scales, and the rates of targets and known inputs in the training period."""
    stop = table.frame.index.searchsorted(periods.validation)
    rates = {name: rate_factor(table.units.get(name), table.step / HOUR) for name in (*targets, *source.known)}
    training = pd.DataFrame({name: table.frame[name].iloc[:stop] * rate for name, rate in rates.items()})
    for name in source.known:
        if name in table.checked:
            tame = without_wild_values(training[name])
            if len(wild := training[name][tame.isna()].dropna()):
                log.warning(
                    '"%s" is %.6g at %s, far from its other values; its scale leaves out %s. Correct %s, or set '
                    "check: false for that series if it is right",
                    *(name, wild.iloc[0], time_text(wild.index[0]), counted(len(wild), "such value"), table.name),
                )
            training[name] = tame
    described = []
    for name in targets:
        values = training[name]
        if values.count() * table.step < 2 * DAY:  # a site that starts late is scaled by all that there is of it
            values = table.frame[name] * rates[name]
        if not values.count():
            raise DataError(
                f'"{name}" has no reading before the test period, which begins {time_text(periods.test)}; leave it '
                "out of data.targets, or set a later split.test"
            )
        usual = without_lone_peaks(values, table.step)
        kind = kind_of(usual, source, table.zone)
        described.append(describe_target(values if kind == "price" else usual, kind, table.step, source.coordinates))
    if source.kind is None:
        for kind in dict.fromkeys(target.kind for target in described):
            log.info("assumed data.kind=%s for %s", kind, listing(t.name for t in described if t.kind == kind))
    return tuple(described), training


def describe_layout(
    table: SeriesTable,
    source: Source,
    targets: tuple[str, ...],
    periods: Split,
    horizon: pd.Timedelta,
    model: ModelSettings,
) -> Layout:
    """Return the layout of a new forecaster for these targets, and for the known inputs that `source` names."""
    known = tuple(dict.fromkeys(source.known))
    described, training = describe_targets(table, source, targets, periods)
    clock = table.zone
    loads = [target.name for target in described if target.kind in ("load", "price")]
    if loads and table.zone == "UTC" and source.timezone is None:
        clock = local_clock(training[loads[:10]], table.step)
        reason = "the readings show no other" if clock == "UTC" else "the readings keep one like it"
        log.info("weekdays and hours are counted on the clock of %s, as %s; data.timezone sets that", clock, reason)
    recent = training.iloc[-(365 * DAY // table.step) :][list(targets)]
    return Layout(
        targets=described,
        known=describe_known(training, targets, known),
        units={name: table.units[name] for name in training if name in table.units},
        zone=table.zone,
        step_s=table.step.total_seconds(),
        origin=table.start.value,
        horizon_steps=horizon // table.step,
        history=model.history,
        clock=clock,
        holidays=source.holidays,
        holiday_columns=tuple(c for c in known if says(c, _HOLIDAY_WORDS) and training[c].dropna().isin([0, 1]).all()),
        has_seasons=periods.validation - periods.start > 330 * DAY,
        neighbours=neighbour_weights(recent if model.other_sites else recent[:0], table.step),
        typical_days=tuple(typical_day(recent[target.name], target, table.step, clock) for target in described),
    )


def describe_target(
    values: pd.Series, kind: Kind, step: pd.Timedelta, coordinates: tuple[float, float] | None
) -> Target:
    """Return a series' statistics in the training period. A missing PV location is inferred."""
    peak = float(values.abs().max()) or 1.0
    step_of_day = wall_clock_nanoseconds(values.index.tz_convert("UTC")) % DAY.value // step.value
    dark = values.groupby(step_of_day).max() <= DARK * peak
    return Target(
        name=str(values.name),
        kind=kind,
        peak=peak,
        mean=float(values.mean()),
        deviation=max(float(values.std(ddof=0)), 1e-3 * peak),
        never_negative=kind in ("pv", "wind") or (kind == "load" and bool(values.min() >= 0)),
        dark_steps=tuple(dark.index[dark].tolist()) if kind == "pv" else (),
        coordinates=(coordinates or locate_plant(values, step)) if kind == "pv" else None,
        often_rests=bool((values.dropna().abs() <= AT_REST * peak).mean() > _OFTEN_AT_REST.get(kind, 1)),
    )


def neighbour_weights(targets: pd.DataFrame, step: pd.Timedelta) -> tuple[tuple[float, ...], ...]:
    """Return weights (sites, sites) that grow with the correlation of two sites' changes from day to day.

    A row adds up to 1, or to 0 for a site that no other resembles. The diagonal is 0.
    """
    changes = targets.diff(max(DAY // step, 1)).fillna(0).to_numpy()
    changes = changes / np.maximum(np.linalg.norm(changes, axis=0), 1e-12)
    weights = np.maximum(changes.T @ changes, 0) ** 4 * (1 - np.eye(changes.shape[1]))
    weights[weights < 0.2**4] = 0
    return tuple(map(tuple, (weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-12)).round(4).tolist()))


def describe_known(training: pd.DataFrame, targets: Sequence[str], known: Sequence[str]) -> tuple[KnownInput, ...]:
    """Return the known inputs with their scales, and a wind speed for each pair of wind components.

    An input counts as a forecast of its targets if, taken unchanged, it explains over 20 % of their variance.
    """
    inputs = []
    for columns in pair_with_sites(targets, known):
        pairs = [
            (training[target], training[column]) for target, column in zip(targets, columns, strict=True) if column
        ]
        pairs = [(actual, given) for actual, given in pairs if given.count()]
        if not pairs:
            raise DataError(f'known input "{next(filter(None, columns))}" has no value in the training period')
        pairs = [(actual, given) for actual, given in pairs if actual.count() > 1] or pairs
        # A site that starts late takes the scales of the others.
        samples = [training[c] if c and training[c].count() else pairs[0][1] for c in columns]
        # The share of the variance that the column explains if it is taken as the forecast, unchanged.
        explained = [1 - ((actual - given) ** 2).mean() / (actual.var() or np.inf) for actual, given in pairs]
        varies = all(actual.var() > 0 for actual, _ in pairs)
        inputs.append(
            KnownInput(
                columns=columns,
                mean=tuple(float(sample.mean()) for sample in samples),
                deviation=tuple(float(sample.std(ddof=0)) or 1.0 for sample in samples),
                is_forecast=bool(varies and np.median(explained) > 0.2),
            )
        )
    for east in list(inputs):  # the wind's speed says more than its components, which are named u and v
        north = tuple(re.sub(r"(?i)(?<![a-z])u(?![a-z])", lambda u: chr(ord(u[0]) + 1), name) for name in east.columns)
        if north != east.columns and any(other.columns == north for other in inputs):
            speeds = [
                np.hypot(training[u], training[v]) if u else pd.Series([0.0])
                for u, v in zip(east.columns, north, strict=True)
            ]
            mean = tuple(float(speed.mean()) for speed in speeds)
            deviation = tuple(float(speed.std(ddof=0)) or 1.0 for speed in speeds)
            inputs.append(
                KnownInput(columns=east.columns, across=north, mean=mean, deviation=deviation, is_forecast=False)
            )
    return tuple(inputs)


def pair_with_sites(targets: Sequence[str], known: Sequence[str]) -> list[tuple[str, ...]]:
    """Group known columns into inputs, each with one column per target.

    A column belongs to the site whose name it holds: `roof_ahead` to `roof`, or `wind_speed_2` to `power_2`.
    Columns that differ only in that name form one input. The others serve every site.
    """
    words = [re.findall(r"[^\W_]+", target) for target in targets]
    common = set.intersection(*map(set, words))
    marks = [(target, site) for site, target in enumerate(targets)]
    distinct = [[word for word in target_words if word not in common] for target_words in words]
    if all(len(site_words) == 1 for site_words in distinct):
        marks += [(site_words[0], site) for site, site_words in enumerate(distinct)]
    marks.sort(key=lambda mark: -len(mark[0]))

    families: dict[str, dict[int, str]] = {}
    shared = []
    for column in known:
        for mark, site in marks:
            pattern, found = re.subn(rf"(?<![^\W_]){re.escape(mark)}(?![^\W_])(?!.*{re.escape(mark)})", "*", column)
            if found and site not in families.setdefault(pattern, {}):
                families[pattern][site] = column
                break
        else:
            shared.append(column)
    by_site = [_by_site(family, len(targets)) for family in families.values()]
    return by_site + [(column,) * len(targets) for column in shared]


def _by_site(family: Mapping[int, str], sites: int) -> tuple[str, ...]:
    return tuple(family.get(site, "") for site in range(sites))
