"""From a case's YAML to a checked `Case`."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import field_validator

from gridcore.base.clock import DAY, HOUR, duration_text
from gridcore.base.settings import Count, Duration, Name, NonNegative, OneOrMore, Settings, Zone, validated
from gridcore.base.units import conversion, intensity_size, parse_unit
from gridcore.cases.case import MEGAWATTS, Case, Weights, table_holding
from gridcore.cases.overlay import Draft
from gridcore.cases.wiring import gas_network, power_network, with_file_devices
from gridcore.devices import DEVICE_TYPES, Account, Device, Grid, Hub, Switches, TapChanger
from gridcore.errors import CaseError, DataError, listing, suggestion
from gridcore.io.bundled import named_file
from gridcore.networks import Network
from gridcore.networks.gas import GasSettings
from gridcore.networks.settings import NetworkSettings, draw_network, outages_of
from gridcore.profiles.signals import MOST_INTENSITY, Coefficient, Intensity, Price, Signal
from gridcore.series import SeriesTable, Source, read_series

FORMAT = 1


class CaseSettings(Settings):
    format: Count = FORMAT
    name: Name | None = None
    currency: str = "EUR"
    power_unit: Literal["kW", "MW"] = "kW"
    timezone: Zone | None = None
    step: Duration | None = None
    series: Annotated[tuple[Source, ...], OneOrMore] = ()
    devices: dict[Name, dict[str, Any]] = {}  # noqa: RUF012
    network: NetworkSettings | None = None
    gas_network: GasSettings | None = None
    unserved_price: NonNegative | None = None
    measurement_delay: Duration = 0 * HOUR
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


def load_case(case: str | Path | Mapping[str, Any], series: Any = None) -> Case:
    """Return a checked case.

    Parameters
    ----------
    case
        A bundled name, a YAML file, or a mapping of the same keys.
    series
        In place of the case's own `series`: a DataFrame, a path, a mapping of `data.*` keys, or a list of those.
    """
    draft = Draft.of(case)
    try:
        return build_case(draft, series)
    except CaseError as error:
        if isinstance(case, Mapping):
            raise
        raise CaseError(f"{named_file('case', case).name}: {error}") from None


def build_case(draft: Draft, series: Any = None) -> Case:
    content, folder = draft.content, draft.folder
    if {"buses", "units"} <= content.keys():
        raise CaseError("this describes frequency dynamics; give it as system, not as case")
    if isinstance(content.get("format"), int) and content["format"] > FORMAT:
        raise CaseError(f"format {content['format']} is newer than this version reads ({FORMAT}); upgrade gridahead")
    settings = validated(CaseSettings, content if series is None else {**content, "series": series}, error=CaseError)
    unit_mw = MEGAWATTS[settings.power_unit]
    drawing = draw_network(settings.network, folder, unit_mw) if settings.network else None
    devices = {name: _device(name, keys) for name, keys in with_file_devices(settings.devices, drawing).items()}
    if not devices:
        raise CaseError("devices is required")
    devices = {name: _in_its_hub(name, device, devices) for name, device in devices.items()}
    for kind in (Grid, TapChanger, Switches):
        if len(names := [name for name, device in devices.items() if isinstance(device, kind)]) > 1:
            raise CaseError(f"a case has at most one {kind.type}, and this one has {listing(names)}")
    tables = tuple(_read(source, folder if series is None else Path(), settings.timezone) for source in settings.series)
    timezone = settings.timezone or (tables[0].zone if tables else "UTC")
    step = settings.step or min([max(table.step, HOUR / 4) for table in tables] + [HOUR])
    notes = [f"{table.name}: {note}" for table in tables for note in table.notes]
    omitted = {"timezone": timezone, "step": duration_text(step), "power_unit": "kW", "currency": "EUR"}
    notes += [f"assumed {key}: {value}" for key, value in omitted.items() if key not in settings.model_fields_set]
    gains = {
        (name, key): _gain(f"devices.{name}.{key}", signal, signal.column, tables, settings.power_unit, notes)
        for name, device in devices.items()
        for key, signal in device.signals.items()
        if signal.column
    }
    for name, device in devices.items():
        try:
            notes += [f"devices.{name}: {note}" for note in device.fit(devices, step)]
        except ValueError as error:
            raise CaseError(f"devices.{name}: {error}") from None
    network, switching = power_network(settings.network, drawing, devices, unit_mw)
    _check_weights(settings.weights, devices, network)
    notes += (
        [f"{settings.network.file or 'network'}: {note}" for note in drawing.notes]
        if drawing and settings.network
        else []
    )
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
    )
    case.balances.check()
    return case


def _device(name: str, keys: Mapping[str, Any]) -> Device:
    if "." in name or name in ("time", "run"):
        raise CaseError(f'devices: "{name}" cannot be a name; a name has no dot and is not "time" or "run"')
    kind = keys.get("type")
    if not isinstance(kind, str) or kind not in DEVICE_TYPES:
        problem = "type is required" if kind is None else f'type "{kind}" is unknown'
        raise CaseError(f"devices.{name}: {problem}; {suggestion(kind, DEVICE_TYPES)}")
    parameters = {key: value for key, value in keys.items() if key != "type"}
    return validated(DEVICE_TYPES[kind], parameters, f"devices.{name}", CaseError)


def _in_its_hub(name: str, device: Device, devices: Mapping[str, Device]) -> Device:
    """Return the device at its hub's bus."""
    if device.hub is None:
        return device
    hubs = {other: own for other, own in devices.items() if isinstance(own, Hub)}
    if device.hub not in hubs:
        raise CaseError(f'devices.{name}.hub: there is no hub "{device.hub}"; {suggestion(device.hub, hubs)}')
    if isinstance(device, Grid | Account):
        raise CaseError(f"devices.{name}: a {device.type} cannot be behind a hub's meter")
    return device if device.bus else device.model_copy(update={"bus": hubs[device.hub].bus})


def _check_weights(weights: Weights, devices: Mapping[str, Device], network: Network | None) -> None:
    if (weights.losses or weights.loading) and not (network and network.is_radial):
        raise CaseError("weights.losses and weights.loading need a radial network")
    if weights.loading and network and not np.isfinite(network.max_power).any():
        raise CaseError("weights.loading needs lines with a rating; network.max_power gives one to all that have none")
    if weights.peak and not any(isinstance(own, Grid) for own in devices.values()):
        raise CaseError("weights.peak is about the import, and the case has no grid")
    if weights.emissions and not any("emission_factor" in own.signals for own in devices.values()):
        raise CaseError("weights.emissions has nothing to weigh; give the grid or a generator an emission_factor")


def _known_columns(settings: CaseSettings, devices: Mapping[str, Device]) -> Iterator[str]:
    for source in settings.series:
        yield from source.known
    for device in devices.values():
        yield from filter(None, (own.column for key, own in device.signals.items() if key in device.known_ahead))


def _table(place: str, tables: tuple[SeriesTable, ...], column: str) -> SeriesTable:
    try:
        return table_holding(tables, column)
    except CaseError as error:
        raise CaseError(f"{place}: {error}") from None


def _read(source: Source, folder: Path, zone: str | None) -> SeriesTable:
    try:
        return read_series(source, folder=folder, default_zone=zone)
    except DataError as error:
        if "data." not in str(error):
            raise
        raise DataError(f"{error}. In a case, data.KEY is written as series: {{path: FILE, KEY: VALUE}}") from None


def _gain(
    place: str, signal: Signal, column: str, tables: tuple[SeriesTable, ...], power_unit: str, notes: list[str]
) -> float:
    unit = _table(place, tables, column).units.get(column)
    if isinstance(signal, Intensity):
        return signal.gain * _intensity_factor(place, signal, column, table_holding(tables, column), notes)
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


def _intensity_factor(place: str, signal: Intensity, column: str, table: SeriesTable, notes: list[str]) -> float:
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
    found: dict[str, tuple[str, float]] = {}
    for name, device in devices.items():
        for key, signal in device.signals.items():
            if signal.column is None or signal.forecast is None:
                continue
            place = f"devices.{name}.{key}.forecast"
            if found.get(signal.column, [signal.forecast])[0] != signal.forecast:
                raise CaseError(f'{place}: "{signal.column}" already has the forecast "{found[signal.column][0]}"')
            given, actual = (_table(place, tables, column) for column in (signal.forecast, signal.column))
            factor = given.factor_to(signal.forecast, actual.units.get(signal.column), actual.step)
            if factor is None:
                raise CaseError(f'{place}: "{signal.forecast}" and "{signal.column}" measure different things')
            found[signal.column] = signal.forecast, factor
    return found
