"""Builds a network's input features from a panel of series.

A window holds the inputs of one forecast for one site. One that is issued at row i reads targets before i only, and
known inputs up to the end of its horizon. Its lead k is the row i + k. Windows are cut when they are asked for, so
memory follows the table's size and not the number of windows.
"""

import copy
from typing import NamedTuple

import numpy as np

from forecasting.features.panel import HISTORY, LAG_DAYS, KnownTable, Panel, take
from forecasting.features.schema import DARK
from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import HOUR

#: How many of each site's last readings a window holds.
RECENT = 10
#: The history is averaged into this many bins.
_BINS = 48
#: The hours around a lead over which a known input is averaged.
_KNOWN_SPANS_H = np.array([(-24, -8), (-8, -3), (-3, -1), (-1, 0), (0, 1), (1, 3), (3, 8)])
#: A known input is compared with its values at the same time on this many earlier days.
_FORECAST_LAGS = 7
#: The sine of the sun's elevation above which a working plant has output.
_DAYLIGHT = 0.35
#: How much wider the intervals are where stand-ins take the place of readings.
_WIDER = 2


class Windows(NamedTuple):
    """A batch, each window for one site. Values are standardised by the window's own `centre` and `spread`."""

    #: (windows,): the number of the series that is forecast.
    site: Ints
    #: (windows, channels, bins): about the last day, its gaps, and its differences from earlier days and forecasts.
    history: Floats
    #: (windows, sites, 2 * RECENT): all sites' last readings, latest first, and then their anomalies.
    neighbours: Floats
    #: (windows, features): the features that are the same for every lead.
    present: Floats
    #: (windows, leads, features): earlier days, known inputs, sun and calendar at each step that is forecast.
    ahead: Floats
    #: (windows, leads, features): functions of the lead time alone.
    timing: Floats
    #: (windows, leads, anchors): simple forecasts that the network blends. The last is persistence.
    anchors: Floats
    #: (windows, leads): the scale of the network's correction and of its intervals; 0 while a PV plant is dark.
    correction_scale: Floats
    #: (windows,): a standardised value times `spread`, plus `centre`, is in shares of the peak.
    centre: Floats
    spread: Floats


def cut_windows(panel: Panel, issues: Ints, sites: Ints, leads: Ints, known_until: Ints | None = None) -> Windows:
    """Cut one window for each issue row and site, with `leads` of shape (windows, leads).

    Known inputs count as missing from the rows `known_until` on, which teaches a network to do without them.
    A site with too few readings is shown stand-ins: a network has hardly met such a history, and would forecast a flat
    line from it.
    """
    windows = _WindowBuilder(panel, issues, sites, leads, known_until).windows()
    if not (is_thin := panel.needs_stand_ins(issues, sites)).any():
        return windows
    until = None if known_until is None else known_until[is_thin]
    completed = _WindowBuilder(panel.completed, issues[is_thin], sites[is_thin], leads[is_thin], until).windows()
    completed = completed._replace(correction_scale=_WIDER * completed.correction_scale)
    windows = copy.deepcopy(windows)
    for field, instead in zip(windows, completed, strict=True):
        field[is_thin] = instead
    return windows


class _WindowBuilder:
    """Computes one batch of windows. Features have the shape (windows, 1 + leads), and are stacked at the end."""

    def __init__(self, panel: Panel, issues: Ints, sites: Ints, leads: Ints, known_until: Ints | None) -> None:
        self.panel, self.leads = panel, leads
        self.issue, self.site = issues[:, None], sites[:, None]
        # The last reading is described like a lead, so that the network can see how unusual it is.
        self.rows = self.issue + np.column_stack([np.full(len(issues), -1), leads])
        self.known_stop = np.minimum(self.issue + panel.layout.horizon_steps, len(panel.values))
        if known_until is not None:
            self.known_stop = np.minimum(self.known_stop, known_until[:, None])
        self.is_pv, self.is_weekly = panel.is_pv[self.site], panel.is_weekly[self.site]
        self.is_wind = ~(self.is_pv | self.is_weekly)
        self.centre, self.spread = self._scale()

    def windows(self) -> Windows:
        panel, issue, site, leads = self.panel, self.issue, self.site, self.leads
        last_row = take(panel.last_row, issue - 1, site)
        age = issue - 1 - last_row
        last = _filled(self._standard(np.where(age < panel.day, take(panel.readings, last_row, site), np.nan)), 0)
        changes = _filled(3 * np.diff(self._standard(take(panel.readings, issue - np.arange(1, RECENT), site))), 0)
        trend = np.column_stack([last, changes[:, :2], np.abs(changes).mean(axis=1)])
        described, simple, correction_scale = self._describe_rows(last)

        # Each simple forecast also comes moved so that it passes through the last reading: PV by a factor.
        moved = simple[:, 1:] - simple[:, :1] + last[..., None]
        if self.is_pv.any():
            factor = ((last[..., None] + 0.05) / (np.maximum(simple[:, :1], 0) + 0.05)).clip(0, 2)
            moved = np.where(self.is_pv[..., None], np.minimum(simple[:, 1:] * factor, 1.3), moved)
        moved = np.where((age < panel.day)[..., None], moved, simple[:, 1:])
        hours = (leads + 1) * np.float32(panel.layout.step / HOUR)
        timing = _stack([*(np.exp(-hours / span) for span in (1, 4, 24)), *(np.exp(-leads / span) for span in (1, 3))])
        history, anomalies = self._history()
        neighbours, nearby = self._neighbours()
        at_every_lead = np.broadcast_to(trend[:, None], (*leads.shape, trend.shape[1]))
        present = [described[:, 0], trend, changes[:, 2:], np.minimum(age / panel.day, 1), anomalies, nearby]
        return Windows(
            site=site[:, 0],
            history=history,
            neighbours=neighbours,
            present=np.concatenate(present, axis=1, dtype=np.float32),
            ahead=np.concatenate([described[:, 1:], moved, at_every_lead, timing], 2, dtype=np.float32),
            timing=timing,
            anchors=np.concatenate([simple[:, 1:], moved, at_every_lead[..., :1]], 2, dtype=np.float32),
            correction_scale=correction_scale[:, 1:].astype(np.float32),
            centre=self.centre[:, 0],
            spread=self.spread[:, 0],
        )

    def _describe_rows(self, last: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's features, its simple forecasts, and the scale of a correction."""
        panel = self.panel
        earlier, first_day = self._earlier_days()
        lags, dark = self._lags(earlier, first_day)
        seen = ~np.isnan(lags[0])
        sun = self._sun(earlier)
        instead = last
        if sun:  # without earlier days, a PV plant follows the sun
            instead = np.where(self.is_pv, np.sqrt(sun[0].clip(0)), last)
        # Earlier days say little about the wind, and would only let a network learn them by heart.
        lags = np.where(seen & ~self.is_wind, self._standard(lags), instead)
        described = [*lags, seen, *sun]
        simple = list(lags[:4])
        for table in panel.known:
            features, forecasts = self._known(table, earlier, lags)
            described += features
            simple += forecasts
        envelope = np.where(seen | bool(sun), np.maximum(lags[3], 0), 1)
        correction_scale = np.where(self.is_pv, np.minimum(envelope + 0.05, 1) * ~dark, 1)
        calendar = panel.calendar[self.rows, self.is_weekly.astype(int)]
        return np.concatenate([_stack(described), calendar], axis=2), _stack(simple), correction_scale

    def _standard(self, values: Floats) -> Floats:
        """Standardise values whose last two axes are (windows, anything)."""
        return ((values - self.centre) / self.spread).clip(-20, 20)

    def _average(self, sums: Floats, counts: Ints, start: Ints, stop: Ints) -> Floats:
        """Return the mean of the rows [start, stop) from running sums and counts, or NaN if all are gaps."""
        count = (take(counts, stop, self.site) - take(counts, start, self.site)).astype(np.float32)
        total = (take(sums, stop, self.site) - take(sums, start, self.site)).astype(np.float32)
        return total / np.where(count > 0, count, np.nan)

    def _scale(self) -> tuple[Floats, Floats]:
        """Return the centre and the spread of each window, in shares of the peak.

        PV is scaled by its recent highest output, wind by its peak, and the rest by the past week's mean and deviation.
        """
        panel, issue, site = self.panel, self.issue, self.site
        mean, square = (
            self._average(sums, panel.counts, issue - 7 * panel.day, issue) for sums in (panel.sums, panel.squares)
        )
        usual = panel.deviation[site]
        deviation = np.where(np.isnan(mean), usual, np.sqrt(np.maximum(square - mean**2, 0) + (0.2 * usual) ** 2))
        highest = np.where(np.isnan(mean), 1, np.maximum(take(panel.highest, issue - 1, site), 0.1))
        centre = np.where(self.is_weekly, _filled(mean, panel.mean[site]), 0)
        spread = np.where(self.is_weekly, 2 * deviation, np.where(self.is_pv, highest, 1))
        return centre.astype(np.float32), spread.astype(np.float32)

    def _earlier_days(self) -> tuple[Ints, Ints]:
        """Return the rows of the same time on the last `LAG_DAYS` days, and how many days back the latest is."""
        panel, rows = self.panel, self.rows
        first_day = np.maximum((rows - self.issue) // panel.day, 0) + 1
        earlier = rows - first_day * panel.day - panel.day * np.arange(LAG_DAYS)[:, None, None]
        if self.is_weekly.any():
            earlier += self.is_weekly * (panel.shift[rows] - panel.shift[earlier])
            earlier[0] -= panel.day * (earlier[0] >= self.issue)
        return earlier, first_day

    def _lags(self, earlier: Ints, first_day: Ints) -> tuple[Floats, Bools]:
        """Return summaries of the same time on earlier days, and where a PV plant is dark."""
        panel, rows, site = self.panel, self.rows, self.site
        values = take(panel.readings, earlier, site)
        brightest = np.fmax.reduce(values)
        # A plant that has been off, or under snow, is not taken to be dark while the sun is up.
        is_dark = brightest <= DARK
        usually_dark = panel.always_dark[panel.step_of_day[rows], site]
        if panel.sun is not None:
            height, is_placed = take(panel.sun, rows, site), panel.is_placed[site]
            is_dark = is_dark & ~(is_placed & (height > _DAYLIGHT))
            usually_dark = np.where(is_placed, height < -0.1, usually_dark)
        dark = np.where(np.isnan(brightest), usually_dark, is_dark)
        if panel.sun is not None:  # scale the earlier days to the sun's height on the day that is forecast
            now, then = (np.maximum(take(panel.sun, when, site), 0) + 0.08 for when in (rows, earlier))
            values = values * (now / then)
        # A load is compared only with days of the same type: working days, or days off.
        alike = values
        if self.is_weekly.any():
            alike = np.where(~self.is_weekly | (panel.day_off[earlier] == panel.day_off[rows]), values, np.nan)
        same_weekday = np.take_along_axis(values, (-first_day % 7 + np.array([0, 7])[:, None, None]), axis=0)
        latest_alike = np.take_along_axis(alike, (~np.isnan(alike)).argmax(axis=0)[None], axis=0)[0]
        count = (~np.isnan(alike)).sum(axis=0)
        ranks = ((count - 1) * np.array([0.2, 0.45, 0.55, 0.8])[:, None, None] + 0.5).astype(int)
        low, below, above, high = np.take_along_axis(np.sort(alike, axis=0), ranks, axis=0)
        smooth = self._average(
            panel.sums, panel.counts, earlier[0] - panel.hour, np.minimum(earlier[0] + panel.hour + 1, self.issue)
        )
        fortnight = _mean(values)
        # The order matters: the first four are anchors, and `_known` reads the highest (3) and the week's mean (5).
        blended = [
            (below + above) / 2,
            latest_alike,
            np.where(self.is_weekly, same_weekday[0], high),
            np.fmax.reduce(values),
        ]
        others = [
            _mean(alike),
            _mean(alike[:7]),
            _mean(values[:3]),
            values[0],
            values[1],
            same_weekday[1],
            smooth,
            low,
            high,
        ]
        summaries = np.array(
            [*blended, *others, np.fmax.reduce(values[:5]), np.fmin.reduce(values[:7])], dtype=np.float32
        )
        return _filled(summaries, fortnight), dark & self.is_pv

    def _sun(self, earlier: Ints) -> list[Floats]:
        """Return features of the sun's height and of its change in a week, or none if no site has coordinates."""
        if self.panel.sun is None:
            return []
        now, then = (take(self.panel.sun, rows, self.site) for rows in (self.rows, earlier[6]))
        return [now.clip(-0.1), np.tanh(8 * now), 10 * (now - then)]

    def _known(self, table: KnownTable, earlier: Ints, lags: Floats) -> tuple[list[Floats], list[Floats]]:
        """Return features of a known input around every row, and the forecasts that it gives."""
        panel, rows, site, stop = self.panel, self.rows, self.site, self.known_stop

        def scaled(values: Floats) -> Floats:
            return self._standard(values) if table.is_forecast else values.clip(-8, 8)

        def at(shift: int) -> Floats:
            return scaled(take(table.values, np.minimum(rows + shift, stop - 1), site))

        given = at(0)
        missing = np.isnan(given) | (rows >= stop)
        now = np.where(missing, lags[0] if table.is_forecast else 0, given)
        if table.sums is None or table.counts is None:
            around = np.array([at(-panel.hour), at(panel.hour)])
        else:
            # The spans after a row begin with the next one.
            spans = np.ceil(np.abs(_KNOWN_SPANS_H) * (HOUR / panel.layout.step)).astype(int) * np.sign(_KNOWN_SPANS_H)
            edges = np.minimum(rows + (spans + (_KNOWN_SPANS_H[:, :1] >= 0)).T[..., None, None], stop)
            around = scaled(self._average(table.sums, table.counts, *edges))
        around = np.where(missing | np.isnan(around), now, around)
        before = np.where(self.is_wind, now, scaled(take(table.values, earlier[:_FORECAST_LAGS], site)))
        usual = _filled(_mean(before), now)
        features = [now, missing, *around, _filled(before[0], now), usual, _filled(before[-1], now)]
        if not table.is_forecast:
            return features, []
        # An outside forecast gets PV's clouds right, a load's changes, and the wind's course but not its timing.
        clearness = ((now + 0.05) / (np.maximum(_filled(np.fmax.reduce(before), now), 0) + 0.05)).clip(0, 1.3)
        smoothed = (now + around[-5:-1].sum(axis=0)) / (1 + len(around[-5:-1]))
        corrected = np.select([self.is_pv, self.is_weekly], [clearness * lags[3], now - usual + lags[5]], smoothed)
        forecasts = [corrected] if table.sums is None else [now, corrected]
        return [*features, clearness * self.is_pv, corrected], forecasts

    def _history(self) -> tuple[Floats, Floats]:
        """Return the last day in bins, and how far the last hours lay from yesterday, last week and any forecast."""
        panel = self.panel
        width = max(panel.day // _BINS, 1)
        edges = self.issue - width * np.arange(_BINS, -1, -1) - np.array([0, panel.day, 7 * panel.day])[:, None, None]
        edges = np.maximum(edges, self.issue - HISTORY // panel.layout.step)
        means = list(self._standard(self._average(panel.sums, panel.counts, edges[..., :-1], edges[..., 1:])))
        for table in panel.known:
            if table.is_forecast and table.sums is not None and table.counts is not None:
                means.append(self._standard(self._average(table.sums, table.counts, edges[0, :, :-1], edges[0, :, 1:])))
        gaps = _filled(means[0] - np.array(means[1:]), 0)
        gaps[:2] *= ~self.is_wind
        history = np.stack([_filled(means[0], 0), np.isnan(means[0]), *gaps], axis=1, dtype=np.float32)
        spans = [max(hours * panel.hour // width, 1) for hours in (1, 4, 24)]
        sizes = np.abs(np.diff(history[:, 0]))
        anomalies = [mean_gap for span in spans for mean_gap in gaps[..., -span:].mean(axis=2)]
        anomalies += [
            *np.abs(gaps).mean(axis=2),
            history[:, 0].mean(axis=1),
            sizes.mean(axis=1),
            sizes[:, -8:].mean(axis=1),
        ]
        return history, 2 * np.column_stack(anomalies)

    def _neighbours(self) -> tuple[Floats, Floats]:
        """Return all sites' last readings and anomalies, and their weighted means over the most similar sites.

        An anomaly is the difference from an outside forecast or, without one, from the day before.
        """
        panel = self.panel
        rows = self.issue - np.arange(1, RECENT + 1)
        recent = panel.readings[rows]
        forecast = next((table.values[rows] for table in panel.known if table.is_forecast), None)
        usual = panel.readings[rows - panel.day] if forecast is None else forecast
        both = np.concatenate([recent - panel.mean, recent - usual], axis=1) / (2 * panel.deviation)
        both = _filled(both, 0).clip(-10, 10)
        nearby = (both @ panel.neighbours[self.site[:, 0], :, None])[..., 0]
        return both.transpose(0, 2, 1), np.column_stack(
            [nearby[:, [0, RECENT]], 3 * (nearby[:, :1] - nearby[:, [1, 3]]), nearby[:, RECENT:].mean(axis=1)]
        )


def _filled(values: Floats, instead: Floats | float) -> Floats:
    return np.where(np.isnan(values), instead, values)


def _stack(features: list[Floats]) -> Floats:
    return np.array(features, dtype=np.float32).transpose(1, 2, 0)


def _mean(values: Floats) -> Floats:
    """Return the mean along the first axis of what is not NaN, or NaN, without numpy's warning."""
    present = ~np.isnan(values)
    if present.all():
        return values.mean(axis=0)
    count = present.sum(axis=0, dtype=np.float32)
    return np.where(present, values, 0).sum(axis=0) / np.where(count > 0, count, np.nan)
