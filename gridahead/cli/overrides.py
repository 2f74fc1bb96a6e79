"""Command-line values that are users' own words: paths, names and dates.

Hydra's grammar rejects many of them and would interpolate others, so they never pass through it.
"""

from typing import Any

from gridcore.errors import SettingsError

_TEXTS = {"out", "case", "system", "day", "issued", "now", "state", "scenarios", "split.validation", "split.test"}
_TEXTS |= {"launcher.address", "time", "history"}
_TEXTS |= {f"data.{key}" for key in ("path", "timezone", "decimal", "encoding", "time", "sheet")}
_LISTS = {"checkpoints", "controllers", "data.targets", "data.known", "data.totals", "data.missing", "data.holidays"}
_MAPPINGS = {"data.units"}
_CLOSERS = {"[": "]", "(": ")", "{": "}"}


def is_text_key(key: str) -> bool:
    """Return whether a key's value is read here, and not by Hydra."""
    return key in _TEXTS | _LISTS | _MAPPINGS or key.startswith(("data.units.", "soc."))


def parse_text_value(key: str, text: str) -> Any:
    """Return the value of such a key: None, a string, a list of strings or a mapping of them."""
    if text == "null":
        return None
    is_list = text.startswith("[") and text.endswith("]")
    if key in _LISTS or (key == "case" and is_list):
        return [_unquoted(item) for item in split_at_commas(text[1:-1]) if item] if is_list else [_unquoted(text)]
    if key not in _MAPPINGS:
        return _unquoted(text)
    pairs = [item.rpartition(":") for item in split_at_commas(text[1:-1]) if item]
    if text[:1] + text[-1:] != "{}" or not all(name and unit for name, _, unit in pairs):
        raise SettingsError(f'{key}: "{text}" is not a mapping; write it like {key}={{COLUMN:kWh}}')
    return {_unquoted(name.strip()): _unquoted(unit.strip()) for name, _, unit in pairs}


def split_at_commas(text: str) -> list[str]:
    """Split at the commas that are outside brackets and outside a quoted name."""
    items = [""]
    closers: list[str] = []
    quote = ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"" and items[-1].strip()[-1:] in ("", "[", "{", ","):
            quote = character
        elif character in _CLOSERS:
            closers.append(_CLOSERS[character])
        elif closers and character == closers[-1]:
            closers.pop()
        elif character == "," and not closers:
            items.append("")
            continue
        items[-1] += character
    return [item.strip() for item in items]


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text
