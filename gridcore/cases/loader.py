"""Loads a case file: checks its keys, reads its series and network, converts units, and builds the `Case`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import field_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, HOUR, duration_text
from gridcore.base.settings import ColumnName, Count, Duration, Name, NonNegative, OneOrMore, Settings, Zone, validated
from gridcore.base.units import conversion, intensity_size, parse_unit
from gridcore.cases.case import MEGAWATTS, Case, Weights, table_holding
from gridcore.cases.overlay import Draft
from gridcore.cases.wiring import gas_network, power_network, with_file_devices
from gridcore.devices import DEVICE_TYPES, Account, Device, Grid, Hub, Inverter, Storage, Switches, TapChanger
from gridcore.devices.base import devices_of
from gridcore.errors import CaseError, DataError, listing, suggestion
from gridcore.io.bundled import named_file
from gridcore.networks import Network
from gridcore.networks.gas import GasSettings
from gridcore.networks.settings import NetworkSettings, draw_network, outages_of
from gridcore.profiles.signals import MOST_INTENSITY, Coefficient, Intensity, Price, Ratio, Signal
from gridcore.series import SeriesTable, Source, read_series

#: The newest format of case file that this version reads.
FORMAT = 1


class CaseSettings(Settings):
    """The top-level keys of a case file. docs/case.md describes them."""

    format: Count = FORMAT
    name: Name | None = None
    currency: str = "EUR"
    power_unit: Literal["kW", "MW"] = "kW"
    #: By default, that of the first series, or UTC.
    timezone: Zone | None = None
    #: By default, that of the finest series, but from 15 minutes to an hour.
    step: Duration | None = None
    series: Annotated[tuple[Source, ...], OneOrMore] = ()
    #: By name, each device's keys. Its `type` names the class that checks the others.
    devices: dict[Name, dict[str, Any]] = {}  # noqa: RUF012
    network: NetworkSettings | None = None
    gas_network: GasSettings | None = None
    #: Per unit of energy. By default, ten times the highest price in the case.
    unserved_price: NonNegative | None = None
    #: How long after the end of its interval a reading arrives.
    measurement_delay: Duration = 0 * HOUR
    #: By column, the delay of readings that arrive sooner than that.
    shorter_delays: dict[ColumnName, Duration] = {}  # noqa: RUF012
    weights: Weights = Weights()

    @field_validator("measurement_delay")
    @classmethod
    def _within_two_days(cls, delay: pd.Timedelta) -> pd.Timedelta:
        if delay > 2 * DAY:
            raise ValueError("may be at most 48h")
        return delay

    @field_validator("step")
    @classmethod
    def _divides_a_day(cls, step: pd.Timedelta) -> pd.Timedelta:
        if step < HOUR / 60 or DAY % step:
            raise ValueError(f"{duration_text(step)} must be at least 1min and divide a day")
        return step


def load_case(case: str | Path | Mapping[str, Any], series: Any = None, *, live: bool = False) -> Case:
    """Return a checked case.

    Parameters
    ----------
    case
        A bundled name, a YAML file, or a mapping of the same keys.
    series
        In place of the case's own `series`: a DataFrame, a path, a mapping of `data.*` keys, or a list of those.
    live
        Read the series as `dispatch` does with `now`: unless they state `bad_rows`, such rows are skipped and flagged.
    """
    draft = Draft.of(case)
    try:
        return build_case(draft, series, live=live)
    except CaseError as error:
        if isinstance(case, Mapping):
            raise
        raise CaseError(f"{named_file('case', case).name}: {error}") from None


def build_case(draft: Draft, series: Any = None, *, live: bool = False) -> Case:
    """Return the checked case that a draft describes. `series` and `live` are as in `load_case`."""
    content, folder = draft.content, draft.folder
    if {"buses", "units"} <= content.keys():
        raise CaseError("this describes frequency dynamics; give it as system, not as case")
    if isinstance(content.get("format"), int) and content["format"] > FORMAT:
        raise CaseError(f"format {content['format']} is newer than this version reads ({FORMAT}); upgrade gridahead")
    settings = validated(CaseSettings, content if series is None else {**content, "series": series}, error=CaseError)
    unit_mw = MEGAWATTS[settings.power_unit]
    drawing = draw_network(settings.network, folder, unit_mw) if settings.network else None
    devices = {name: _device(name, keys) for name, keys in with_file_devices(settings.devices, drawing).items()}
    empty = [name for name, store in devices_of(devices, Storage).items() if not store.capacity]
    devices = _without(devices, empty)
    if not devices:
        raise CaseError("devices is required" + (", and a store with capacity 0 is none" if empty else ""))
    devices = _at_hub_buses(_with_their_inverters(devices))
    for kind in (Grid, TapChanger, Switches):
        if len(names := list(devices_of(devices, kind))) > 1:
            raise CaseError(f"a case has at most one {kind.type}, and this one has {listing(names)}")
    series_folder = folder if series is None else Path()
    tables: tuple[SeriesTable, ...] = ()
    for source in settings.series:
        tables += (_read(source, series_folder, settings.timezone, tables, live=live),)
    timezone = settings.timezone or (tables[0].zone if tables else "UTC")
    step = settings.step or min([max(table.step, HOUR / 4) for table in tables] + [HOUR])
    notes = [f"{table.name}: {note}" for table in tables for note in table.notes]
    omitted = {"timezone": timezone, "step": duration_text(step), "power_unit": "kW", "currency": "EUR"}
    notes += [f"assumed {key}: {value}" for key, value in omitted.items() if key not in settings.model_fields_set]
    notes += [f"devices.{name}: left out, since its capacity is 0" for name in empty]
    gains = {
        (name, key): _gain(
            f"devices.{name}.{key}", signal, signal.column, tables, power_unit=settings.power_unit, notes=notes
        )
        for name, device in devices.items()
        for key, signal in device.signals.items()
        if signal.column
    }
    for name, grid in devices_of(devices, Grid).items():
        if column := grid.meter:
            place, signal = f"devices.{name}.meter", Signal(column=column)
            gains[name, "meter"] = _gain(place, signal, column, tables, power_unit=settings.power_unit, notes=notes)
    for name, device in devices.items():
        try:
            devices[name] = device.on_clock(timezone)
            notes += [f"devices.{name}: {note}" for note in devices[name].fit(devices, step)]
        except ValueError as error:
            raise CaseError(f"devices.{name}: {error}") from None
        if not devices_of(devices, Grid):
            notes += [f"devices.{name}: {key} has no effect, since the case has no grid" for key in device.grid_bans]
    network, switching = power_network(settings.network, drawing, devices, unit_mw)
    _check_weights(settings.weights, devices, network)
    if drawing and settings.network:
        notes += [f"{settings.network.file or 'network'}: {note}" for note in drawing.notes]
    case = Case(
        name=settings.name or "case",
        currency=settings.currency,
        power_unit=settings.power_unit,
        timezone=timezone,
        step=step,
        devices=devices,
        network=network,
        tables=tables,
        gains=gains,
        known=frozenset(_known_columns(settings, devices)),
        own_forecasts=_own_forecasts(devices, tables),
        stated_unserved_price=settings.unserved_price,
        measurement_delay=settings.measurement_delay,
        weights=settings.weights,
        notes=tuple(dict.fromkeys(notes)),
        outages=outages_of(settings.network, network, timezone) if settings.network and network else (),
        gas=gas_network(settings.gas_network, devices, unit_mw),
        switching=switching,
        shorter_delays=settings.shorter_delays,
    )
    _check_shorter_delays(case)
    case.balances.check(_checked_values(case))
    _ = case.publication_minutes  # two times for one column are refused now
    idle = [name for group in case.response_groups if not group.loads for name in group.offers]
    notes = [f"devices.{name}: no electric load shares its bus and meter, so it has nothing to cut" for name in idle]
    return replace(case, notes=(*case.notes, *notes)) if idle else case


def _device(name: str, keys: Mapping[str, Any]) -> Device:
    if "." in name or name in ("time", "run"):
        raise CaseError(f'devices: "{name}" cannot be a name; a name has no dot and is not "time" or "run"')
    kind = keys.get("type")
    if not isinstance(kind, str) or kind not in DEVICE_TYPES:
        problem = "type is required" if kind is None else f'type "{kind}" is unknown'
        raise CaseError(f"devices.{name}: {problem}; {suggestion(kind, DEVICE_TYPES)}")
    parameters = {key: value for key, value in keys.items() if key != "type"}
    return validated(DEVICE_TYPES[kind], parameters, f"devices.{name}", CaseError)


def _checked_values(case: Case) -> dict[str, dict[str, Floats]]:
    """Have each device check all values of its `checked` signals, and return those by device and key."""
    found = {}
    for name, device in case.devices.items():
        if keys := [key for key in device.checked if key in device.signals]:
            times, found[name] = case.all_values(name, keys)
            try:
                device.check_values(found[name], times)
            except ValueError as error:
                raise CaseError(f"devices.{name}: {error}") from None
    return found


def _without(devices: Mapping[str, Device], names: Sequence[str]) -> dict[str, Device]:
    """Return the devices without those named, and without any inverter that then has nothing behind it."""
    kept = {name: device for name, device in devices.items() if name not in names}
    for name, inverter in devices_of(devices, Inverter).items():
        members = tuple(member for member in inverter.devices if member not in names)
        kept[name] = inverter.model_copy(update={"devices": members})
        if not members:
            del kept[name]
    return kept


def _with_their_inverters(devices: Mapping[str, Device]) -> dict[str, Device]:
    """Return the devices, of which an inverter and those behind it take the bus and the hub that any of them states."""
    placed = dict(devices)
    for name, inverter in devices_of(devices, Inverter).items():
        group = [name, *(member for member in inverter.devices if member in devices)]
        for key in ("bus", "hub"):
            stated = next(filter(None, (getattr(placed[member], key) for member in group)), None)
            for member in group:
                if stated and getattr(placed[member], key) is None:
                    placed[member] = placed[member].model_copy(update={key: stated})
    return placed


def _at_hub_buses(devices: Mapping[str, Device]) -> dict[str, Device]:
    """Return the devices, of which those in a hub and without a bus take their hub's bus."""
    hubs = devices_of(devices, Hub)
    unmetered = {*devices_of(devices, Grid), *devices_of(devices, Account)}
    placed = dict(devices)
    for name, device in devices.items():
        if device.hub is None:
            continue
        if device.hub not in hubs:
            raise CaseError(f'devices.{name}.hub: there is no hub "{device.hub}"; {suggestion(device.hub, hubs)}')
        if name in unmetered:
            raise CaseError(f"devices.{name}: a {device.type} cannot be behind a hub's meter")
        if not device.bus:
            placed[name] = device.model_copy(update={"bus": hubs[device.hub].bus})
    return placed


def _check_weights(weights: Weights, devices: Mapping[str, Device], network: Network | None) -> None:
    if (weights.losses or weights.loading) and not (network and network.is_radial):
        raise CaseError("weights.losses and weights.loading need a radial network")
    if weights.loading and network and not np.isfinite(network.max_power).any():
        raise CaseError("weights.loading needs lines with a rating; network.max_power gives one to all that have none")
    if weights.peak and not devices_of(devices, Grid):
        raise CaseError("weights.peak is about the import, and the case has no grid")
    if weights.emissions and not any("emission_factor" in device.signals for device in devices.values()):
        raise CaseError("weights.emissions has nothing to weigh; give the grid or a generator an emission_factor")


def _check_shorter_delays(case: Case) -> None:
    for column, delay in case.shorter_delays.items():
        place = f"shorter_delays.{column}"
        _table(place, case.tables, column)
        if column in case.known:
            raise CaseError(f"{place}: that column is known ahead, so it is never late; leave it out")
        if delay > case.measurement_delay:
            raise CaseError(
                f"{place}: {duration_text(delay)} is longer than the measurement_delay of "
                f"{duration_text(case.measurement_delay)}; set that to the longest delay, and list the quicker columns"
            )


def _known_columns(settings: CaseSettings, devices: Mapping[str, Device]) -> Iterator[str]:
    """Yield the columns known ahead: a series' `known` ones, a device's `known_ahead`, and `published` ones."""
    for source in settings.series:
        yield from source.known
    for device in devices.values():
        for key, signal in device.signals.items():
            if signal.column and (key in device.known_ahead or getattr(signal, "published", None) is not None):
                yield signal.column


def _table(place: str, tables: tuple[SeriesTable, ...], column: str) -> SeriesTable:
    """Return the table that has a column. `place` is the key of the case file that an error should name."""
    try:
        return table_holding(tables, column)
    except CaseError as error:
        raise CaseError(f"{place}: {error}") from None


def _read(
    source: Source, folder: Path, zone: str | None, earlier: tuple[SeriesTable, ...], *, live: bool
) -> SeriesTable:
    if live and source.bad_rows is None:
        source = source.model_copy(update={"bad_rows": "skip"})
    try:
        return read_series(source, folder=folder, default_zone=zone, others=earlier)
    except DataError as error:
        if "data." not in str(error):
            raise
        raise DataError(f"{error}. In a case, data.KEY is written as series: {{path: FILE, KEY: VALUE}}") from None


def _gain(
    place: str, signal: Signal, column: str, tables: tuple[SeriesTable, ...], power_unit: str, notes: list[str]
) -> float:
    """Return the factor from a column's rates to a signal in the case's units, and add any assumption to `notes`."""
    unit = _table(place, tables, column).units.get(column)
    if isinstance(signal, Intensity):
        return signal.gain * _intensity_factor(place, signal, column, table_holding(tables, column), notes)
    if isinstance(signal, Ratio):
        return signal.gain * _ratio_factor(place, signal, column, unit, notes)
    if isinstance(signal, Coefficient):
        return signal.gain
    is_price = isinstance(signal, Price)
    factor = conversion(unit, f"$/{power_unit}h" if is_price else power_unit)
    wanted = f"a price per {power_unit}h" if is_price else power_unit
    if factor is None and parse_unit(unit) is None and "scale" in signal.model_fields_set:
        notes.append(f'{place}: assumed that scale turns "{column}" from {unit} into {wanted}')
        return signal.gain
    if factor is None:
        raise CaseError(
            f'{place}: column "{column}" is in {unit}, which cannot be turned into {wanted}; '
            "state its unit under the series' units key"
        )
    if unit is None:
        notes.append(f'assumed that "{column}" is {"" if is_price else "in "}{wanted}')
    elif unit != power_unit:
        notes.append(f'converted "{column}" from {unit} to {wanted}')
    if is_price and factor != 1 and math.isclose(signal.scale, factor):
        notes.append(f"{place}: scale {signal.scale:g} is that same conversion, so it is applied once")
        return signal.gain
    return signal.gain * factor


def _ratio_factor(place: str, signal: Ratio, column: str, unit: str | None, notes: list[str]) -> float:
    """Return the factor that turns a column into a plain ratio."""
    if unit == "%":
        notes.append(f'converted "{column}" from % to a share')
        return 1.0 if math.isclose(signal.scale, 0.01) else 0.01
    if unit is not None and "scale" not in signal.model_fields_set:
        raise CaseError(
            f'{place}: column "{column}" is in {unit}, and this key has no unit; give a scale that converts it'
        )
    return 1.0


def _intensity_factor(place: str, signal: Intensity, column: str, table: SeriesTable, notes: list[str]) -> float:
    """Return the factor that turns a column of emission factors into kg per kWh."""
    unit = table.units.get(column)
    if (factor := intensity_size(unit) if unit else 1.0) is None:
        raise CaseError(
            f'{place}: column "{column}" is in {unit}; state its unit, like g/kWh, under the series\' units'
        )
    if (highest := factor * signal.gain * table.frame[column].max()) > MOST_INTENSITY:
        raise CaseError(
            f'{place}: "{column}" would reach {highest:.4g} kg per kWh; state its unit, like g/kWh, under the '
            "series' units"
        )
    notes.append(f'converted "{column}" from {unit} to kg/kWh' if unit else f'assumed that "{column}" is in kg/kWh')
    return factor


def _own_forecasts(devices: Mapping[str, Device], tables: tuple[SeriesTable, ...]) -> dict[str, tuple[str, float]]:
    """Return `Case.own_forecasts`, from the signals' `forecast` keys."""
    found: dict[str, tuple[str, float]] = {}
    for name, device in devices.items():
        for key, signal in device.signals.items():
            if signal.column is None or signal.forecast is None:
                continue
            place = f"devices.{name}.{key}.forecast"
            if signal.column in found and found[signal.column][0] != signal.forecast:
                raise CaseError(f'{place}: "{signal.column}" already has the forecast "{found[signal.column][0]}"')
            given, actual = (_table(place, tables, column) for column in (signal.forecast, signal.column))
            factor = given.factor_to(signal.forecast, actual.units.get(signal.column), actual.step)
            if factor is None:
                raise CaseError(f'{place}: "{signal.forecast}" and "{signal.column}" measure different things')
            found[signal.column] = signal.forecast, factor
    return found
