"""Can generators and stores follow the net load as renewables grow, and do a few typical days tell what a year does?

After Ai et al. (2024), doi:10.3389/fenrg.2024.1359233.
"""

import datetime as dt
import logging
from itertools import cycle, product
from typing import Any

import numpy as np

from forecasting.scenarios.days import on_the_clock
from forecasting.scenarios.typical_days import Method, TypicalDays, typical_days
from gridahead.display.charts import PALETTE, add_line, panels
from gridahead.display.page import Section, Tile
from gridahead.inputs.loading import open_case
from gridahead.point_in_time.timeline import Timeline
from gridahead.report.credits import case_credit
from gridahead.studies import Conclusions
from gridahead.studies.tables import table_of
from gridcore.base.arrays import Floats
from gridcore.base.clock import HOUR, parse_zone
from gridcore.base.settings import Count, Duration, NonNegative, Seed, Settings, Share, validated
from gridcore.cases.case import Case
from gridcore.devices import Generator, Storage
from gridcore.errors import CaseError, DataError
from optimization.planning.flexibility import FlexibleResources, electric_stores

#: Pairing the clusters of more renewables than this gives too many days, so they are added up first.
_MOST_PAIRED = 3

log = logging.getLogger("gridahead")


class _Study(Settings):
    """The keys of `conf/study/flexibility-assessment.yaml`."""

    case: Any
    days: Count
    methods: tuple[Method, ...]
    typical: Count | None = None
    renewable_shares: tuple[Share, ...]
    storage_shares: tuple[NonNegative, ...]
    storage_time: Duration
    reserve: NonNegative
    seed: Seed


def run(**keys: Any) -> Conclusions:
    """Assess the case as given and over a sweep of renewables and storage, on all days and on typical ones."""
    settings = validated(_Study, keys)
    case = open_case(settings.case)
    year = _whole_days(case, settings.days)
    unit_capacity = sum(generator.max_power for generator in case.devices_of(Generator).values())
    renewable_capacity = float(year[:, 1:].max(axis=(0, 2)).sum())
    capacity = unit_capacity + renewable_capacity
    peak_load = float(np.abs(year[:, 0]).max())
    if not 0 < unit_capacity < np.inf or not renewable_capacity > 0:
        raise CaseError("this study needs renewables, and generators that each have a max_power")
    if year.shape[1] > 1 + _MOST_PAIRED:
        year = np.stack([year[:, 0], year[:, 1:].sum(axis=1)], axis=1)
    views = {"whole year": TypicalDays(year, np.full(len(year), 1 / len(year)))}
    views |= {method: typical_days(year, method, settings.typical, settings.seed) for method in settings.methods}

    def assess(name: str, resources: FlexibleResources, renewable_scale: float) -> list[dict[str, Any]]:
        """Return a row of indices for the whole year, and one for each kind of typical days."""
        log.info("assessing: %s", name)
        rows = []
        for view, typical in views.items():
            net_loads = typical.days[:, 0] - renewable_scale * typical.days[:, 1:].sum(axis=1)
            indices = resources.follow(net_loads, settings.reserve).indices(typical.weights, case.step_h)
            rows.append({"run": f"{name}: {view}", "view": view, "days": len(typical.days), **indices})
        return rows

    given = assess("as given", FlexibleResources(case, peak_load), 1.0)
    swept = []
    template = next(
        iter(electric_stores(case).values()), Storage(capacity=1, charge_efficiency=0.95, discharge_efficiency=0.95)
    )
    for share, storage in product(settings.renewable_shares, settings.storage_shares):
        power = storage * share * capacity
        store = template.model_copy(
            update={"max_power": power, "capacity": power * (settings.storage_time / HOUR), "max_apparent_power": None}
        )
        resources = FlexibleResources(
            case, peak_load, (1 - share) * capacity / unit_capacity, {".": store} if power else {}
        )
        rows = assess(f"{share:.0%} renewable, {storage:.0%} storage", resources, share * capacity / renewable_capacity)
        swept += [row | {"renewable_share": share, "storage_share": storage} for row in rows]
    unit = case.power_unit
    titles = {
        "peak_shortage": f"Peak shortage, {unit}",
        "ramp_shortage": f"Ramp shortage, {unit}",
        "probability": "Probability",
        "energy_short": f"Short, {unit}h a day",
    }
    columns = (
        {"days": "Days|d"}
        | {key: title + ("|.1%" if key == "probability" else "|,.2f") for key, title in titles.items()}
        | {"energy_surplus": "Left over|,.2f"}
    )
    figure = panels(list(titles.values()), [110] * len(titles))
    for (storage, color), (view, dash) in product(
        zip(settings.storage_shares, cycle(PALETTE), strict=False), zip(views, ("solid", "dot"), strict=False)
    ):
        curve = [row for row in swept if (row["storage_share"], row["view"]) == (storage, view)]
        for panel, key in enumerate(titles, start=1):
            add_line(
                figure,
                panel,
                100 * np.array(settings.renewable_shares),
                [row[key] for row in curve],
                f"{storage:.0%} storage",
                color,
                line={"dash": dash},
            )
    figure.update_xaxes(title="Renewables, % of the capacity", row=len(titles)).update_layout(margin_b=90)

    def energies(view: str) -> Floats:
        return np.array([(row["energy_short"], row["energy_surplus"]) for row in given + swept if row["view"] == view])

    misses = {
        view: float(np.abs(energies(view) - energies("whole year")).sum() / (energies("whole year").sum() or 1))
        for view in settings.methods
    }
    sections = [
        Section(
            "The case as given",
            "Units run all day, and each day is dispatched on one bus for the least energy that is short or left "
            "over. paired is the paper's: each renewable is clustered alone. The others cluster whole days, and "
            "medoids keeps real ones. Means smooth away the very ramps and extremes that fall short. The first two "
            "indices are means over the steps that fall short.",
            table=table_of([row | {"run": row["view"]} for row in given], columns, "Days by"),
        ),
        Section(
            "Over renewables and storage",
            "The whole year is drawn through, and the first kind of typical days dotted. As in the paper, the "
            "capacity stays the same, so units retire as renewables grow, and much of the shortage is missing "
            "capacity. Storage is a share of the renewables. The paper's indices rise to 10.19 MW, 7.86 MW and 60.42 "
            "%, on series that are not given.",
            figure,
        ),
    ]
    tiles = [
        Tile(view, f"{100 * miss:.0f} %", "off the year's energies, over the sweep") for view, miss in misses.items()
    ]
    headline = (
        f"Over {len(year)} days, the fleet falls short or has too much in {given[0]['probability']:.1%} of the steps"
    )
    return Conclusions(headline, given + swept, tiles, sections, {"typical_day_errors": misses}, case_credit(case))


def _whole_days(case: Case, most: int) -> Floats:
    """Return the powers on those of the last `most` days that have all their readings.

    The shape is (days, 1 + renewables, steps): the total load comes first, and then each renewable.
    """
    if not case.columns:
        raise CaseError("this study needs a case with series")
    starts, ends = zip(*(case.table_of(column).span(column) for column in case.columns), strict=True)
    first, last = (moment.tz_convert(parse_zone(case.timezone)).date() for moment in (max(starts), min(ends)))
    count = max(min((last - first).days, most), 1)
    timeline = Timeline(case, last - dt.timedelta(count), count)
    values = case.with_columns(timeline.fixed, timeline.rates).values
    signs = {name: device.load_sign for name, device in case.devices.items() if device.load_sign and device.is_electric}
    load = sum((values[name]["power"] for name, sign in signs.items() if sign > 0), np.zeros(timeline.stop))
    series = np.array([load, *(values[name]["power"] for name, sign in signs.items() if sign < 0)])
    rows = (slice(*timeline.day_rows(day)) for day in timeline.days)
    days = [
        on_the_clock(series[:, day_rows], timeline.times[day_rows], case.step)
        for day_rows in rows
        if not np.isnan(series[:, day_rows]).any()
    ]
    if len(days) < 16:
        raise DataError(f"only {len(days)} days have all their readings, and typical days need 16")
    return np.array(days)
