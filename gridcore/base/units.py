"""Units of power, energy and price, and the factors between them."""

import re
from dataclasses import dataclass
from typing import Literal

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_HUNDREDTHS = {"ct", "c", "cent", "cents", "¢", "p", "pence", "rp", "øre", "öre", "ore", "fen", "eurct", "€ct"}
_KNOWN_CURRENCY = r"[€$£¥¤元]|[A-Z]{1,2}\$|(?i:euro?|usd|chf|gbp|aud|cad|nok|sek|dkk|pln|czk|cny|yuan|kr|zł)"
_CURRENCY = rf"{_KNOWN_CURRENCY}|[A-Z]{{3}}"
_OTHER_UNITS = r"%|°[CF]?|deg ?[CF]?|[km]?[VA]|Hz|Ohm|h?Pa|m/s|km/h|m[3³]|(?i:[km]?va(?:rh?|h)?|k?wh?/m\^?[2²])"
_KILOGRAMS = {"g": 1e-3, "kg": 1.0, "t": 1e3, "lb": 0.45359237}
_INTENSITY = r"(?i)(g|kg|t|lb)s? ?(?:CO[2₂] ?-?(?:eq?)?)? ?/ ?([km])Wh"
_PRICE_WORDS = r"(?i)price|preis|prix|precio|prezzo|prijs|tariff?|cost|(?<![a-z])per.$"


@dataclass(frozen=True)
class MeasurementUnit:
    """A unit of power, energy or price. `size` is one such unit in W, in Wh or in currency per Wh."""

    dimension: Literal["power", "energy", "price"]
    size: float


def parse_unit(text: str | None) -> MeasurementUnit | None:
    """Return the unit that a text such as "kWh" or "EUR/MWh" names, or None if it is no power, energy or price."""
    text = re.sub(r"(?i)(?<=wh)/\d+min$", "", re.sub(r"(?i)(?<=w)h/h$", "", (text or "").replace(" ", "")))
    money, slash, amount = text.rpartition("/")
    match = re.fullmatch(r"([kmg]?)w(h?)", amount.lower())
    if not match:
        return None
    size = 1e-3 if amount.startswith("mW") else _PREFIXES[match[1]]
    if not slash:
        return MeasurementUnit("energy" if match[2] else "power", size)
    if match[2] and money.lower().rstrip(".") in _HUNDREDTHS:
        return MeasurementUnit("price", 0.01 / size)
    return MeasurementUnit("price", 1 / size) if match[2] and re.fullmatch(_CURRENCY, money) else None


def intensity_size(text: str | None) -> float | None:
    """Return the size in kg per kWh of a unit of carbon intensity such as gCO2eq/kWh, or None for other texts."""
    match = re.fullmatch(_INTENSITY, text or "")
    return match and _KILOGRAMS[match[1].lower()] * 1e3 / _PREFIXES[match[2].lower()]


def stated_unit(cell: str) -> str | None:
    """Return the unit if a cell holds nothing but a unit, such as "kW" or "[kW]", and otherwise None."""
    text = re.sub(r"^\[(.*)\]$|^\((.*)\)$", r"\1\2", cell.strip()).strip().removeprefix("in ")
    text = re.sub(r" (?:per|pro|je) ", "/", text)
    return text if parse_unit(text) or intensity_size(text) or re.fullmatch(_OTHER_UNITS, text) else None


def unit_in_name(name: str) -> str | None:
    """Return the unit in a name such as "Load [MW] - FI", "pv_kw" or "price_eur_per_mwh"."""
    bracketed = (stated_unit(inner) for inner in reversed(re.findall(r"[\[(]([^\[\]()]*)[\])]", name)))
    unit = next(filter(None, bracketed), None)
    before = name
    if unit is None:
        # A lone W may be a phase or a direction, so it counts only at the end. A number before a unit is a rating.
        matches = re.finditer(
            r"(?<![^\W_])(?:[kKmMgG][wW][hH]?|[wW][hH]|(?<=[ _/])[wW]$)(?![^\W_]|/(?!\d+ ?min))", name
        )
        match = next(
            (m for m in reversed(list(matches)) if not re.search(r"(?<![\w.])[\d.,]+ $", name[: m.start()])), None
        )
        if match is None:
            return None
        prefix, _, hours = match[0].lower().partition("w")
        unit, before = f"{prefix if prefix == 'k' else prefix.upper()}W{hours}", name[: match.start()]
        if re.match(r"(?i)[ _](?:per[ _])?m[2²]", name[match.end() :]):
            return f"{unit}/m2"
    parsed = parse_unit(unit)
    if parsed is None or parsed.dimension != "energy":
        return unit
    money = re.sub(r"(?i)(?:[ _/-]|per|pro|je)*$", "", before)
    last = re.split(r"[ _(\[]", money)[-1]
    if re.fullmatch(_KNOWN_CURRENCY, last) or (last.lower() in _HUNDREDTHS and (len(last) > 1 or before[-1] == "/")):
        return f"{last}/{unit}"
    return f"¤/{unit}" if re.search(_PRICE_WORDS, before) else unit


def is_price(name: str, unit: str | None) -> bool:
    """Return whether a column holds a price, by its unit or, if that is no power, energy or price, by its name."""
    parsed = parse_unit(unit)
    return parsed.dimension == "price" if parsed else bool(re.search(_PRICE_WORDS, name))


def rate_factor(unit: str | None, step_h: float) -> float:
    """Return the factor that turns a reading into a rate, which is its mean over a step of `step_h` hours.

    It is `1 / step_h` for an energy, which becomes a power, and 1 for any other unit.
    """
    parsed = parse_unit(unit)
    return 1 / step_h if parsed and parsed.dimension == "energy" else 1.0


def conversion(unit: str | None, target: str | None) -> float | None:
    """Return the factor that converts rates from `unit` to `target`, or None if they measure different things.

    An energy unit counts as the power of the same prefix, since `rate_factor` has turned its readings into powers. If
    either unit is missing, the factor is 1.
    """
    if unit is None or target is None or unit == target:
        return 1.0
    have, want = parse_unit(unit), parse_unit(target)
    if have is None or want is None or (have.dimension == "price") != (want.dimension == "price"):
        return None
    return have.size / want.size
