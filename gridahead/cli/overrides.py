"""From the words of a command line to Hydra's grammar.

That grammar rejects many paths, names and dates, and would interpolate others. They are quoted here, so that users
need not.
"""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from gridcore.errors import SettingsError

#: The keys of output folders, which are the only texts that are interpolated.
_FOLDERS = {"out", "hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir"}
_TEXTS = {"case", "system", "day", "issued", "now", "state", "scenarios", "split.validation", "split.test"}
_TEXTS |= {"launcher.address", "time", "history", "hydra.sweeper.storage", *_FOLDERS}
_READING = ("path", "timezone", "decimal", "encoding", "sheet")
_TEXTS |= {f"{group}.{key}" for group in ("data", "forecast") for key in _READING}
_TEXTS |= {"data.time", "forecast", "forecast.model"}
_LISTS = {"checkpoints", "controllers", "data.targets", "data.known", "data.totals", "data.missing", "data.holidays"}
_LISTS |= {"objective"}
_MAPPINGS = {"data.units"}
#: Texts that may also be lists of them.
_ONE_OR_MORE = {"case", "forecast", "forecast.path"}
#: Below this, a backtest has keys that are read like those of a verb.
_NESTED = re.compile(r"(variants\.[^.]+\.)?(train\.)?")
#: What follows these is one name, whatever dots it has.
_NAMED = ("data.units.", "soc.")
_CLOSERS = {"[": "]", "(": ")", "{": "}"}
_SWEEP = re.compile(r"(choice|range|interval|glob|sort|shuffle|tag|int|float)\(.*\)")
_PLAIN_NAME = re.compile(r"[A-Za-z_][\w-]*|0|[1-9]\d*", re.ASCII)


def for_hydra(word: str, *, multirun: bool) -> str:
    """Return a word like key=value or ~key in Hydra's grammar. Commas in a text make a sweep only under `multirun`."""
    head, equals, text = word.partition("=")
    key = head.lstrip("+~")
    prefix = head.removesuffix(key)
    if not key or not (equals or prefix == "~"):
        raise SettingsError(f'"{word}" is not of the form key=value; put quotes around a value with spaces')
    head = prefix + _hydra_key(key)
    if not equals:
        return _checked(head, word)
    if multirun and _SWEEP.fullmatch(text):
        return _checked(f"{head}={text}", word)
    choices = split_at_commas(text) if multirun and text != "," else [text]
    has_mapping = _innermost(key) in ("controllers", "forecast") and re.search(r"\{\w+:", text)
    if is_text_key(key) and not has_mapping:
        values = [parse_text_value(key, choice) for choice in choices]
        return f"{head}={','.join(hydra_value(value if key in _FOLDERS else escaped(value)) for value in values)}"
    if key.startswith("case."):
        return f"{head}={','.join(map(_case_value, choices))}"
    return _checked(f"{head}={text}", word)


@cache
def parsed(word: str) -> Override:
    """Return a word of Hydra's grammar, parsed."""
    return OverridesParser.create().parse_override(word)


def key_path(override: Override) -> list[str]:
    """Return the names in an override's key, as the user typed them."""
    return [decoded(name) for name in override.key_or_group.split(".")]


def decoded(value: Any) -> Any:
    """Return a name, or a mapping's names, as they were before they were made fit for Hydra's grammar."""
    if isinstance(value, Mapping):
        return {decoded(key): item for key, item in value.items()}
    is_encoded = isinstance(value, str) and re.fullmatch(r"\$x([0-9a-f]{2})*", value)
    return bytes.fromhex(value[2:]).decode(errors="surrogateescape") if is_encoded else value


def escaped(value: Any) -> Any:
    """Return a value in whose texts nothing is left for OmegaConf to interpolate."""
    if isinstance(value, Mapping):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [escaped(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def hydra_value(value: Any) -> str:
    """Return None, a text, or a list or a mapping of texts in Hydra's grammar."""
    if value is None:
        return "null"
    if isinstance(value, list):
        return f"[{','.join(map(hydra_value, value))}]"
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{_encoded(name)}:{hydra_value(item)}" for name, item in value.items()) + "}"
    # Quotes are spared where they can be, since `hydra.job.override_dirname` makes a folder's name of them.
    is_plain = re.fullmatch(r"[A-Za-z][\w./-]*|\d{4}-\d\d-\d\d", value, re.ASCII)
    if is_plain and value.lower() not in ("null", "true", "false", "inf", "nan"):
        return str(value)
    return QuotedString(value, Quote.single).with_quotes()


def _hydra_key(key: str) -> str:
    """Return a key in which names with spaces or accents, such as a device's, are spelt in hexadecimal."""
    if start := next((start for start in _NAMED if key.startswith(start)), None):
        name = key.removeprefix(start)
        return start + (name if _PLAIN_NAME.fullmatch(name) else _encoded(name))
    if not key.startswith(("case.", "variants.")):
        return key
    return ".".join(name if _PLAIN_NAME.fullmatch(name) else _encoded(name) for name in key.split("."))


def _encoded(name: str) -> str:
    return "$x" + name.encode(errors="surrogateescape").hex()


def _case_value(text: str) -> str:
    """Return the value of a case's key. It is a name or a path where it is nothing that Hydra's grammar has."""
    has_literal_dollar = re.search(r"\$\{(?!case\.)", text)
    try:
        if not has_literal_dollar and not parsed(f"key={text}").is_sweep_override():
            return text
    except HydraException:
        pass
    if re.fullmatch(r"[-+.\de]+(,[-+.\de]+)+", text) or _SWEEP.fullmatch(text):
        return text  # a sweep without -m, which is refused as such
    is_list = text.startswith("[") and text.endswith("]")
    if is_list:
        return f"[{','.join(map(_case_value, split_at_commas(text[1:-1])))}]"
    return hydra_value(escaped(_unquoted(text)))


def _checked(translated: str, word: str) -> str:
    try:
        parsed(translated)
    except HydraException as error:
        raise SettingsError(f"cannot read {word}: {str(error).strip() or 'Hydra has no such key or value'}") from None
    return translated


def is_text_key(key: str) -> bool:
    """Return whether a key's value is a user's own words: a path, a name or a date."""
    return _innermost(key) in _TEXTS | _LISTS | _MAPPINGS or key.startswith(_NAMED)


def _innermost(key: str) -> str:
    """Return a key without the variant or the `train` that it belongs to."""
    return _NESTED.sub("", key, count=1)


def parse_text_value(key: str, text: str) -> Any:
    """Return the value of such a key: None, a string, a list of strings or a mapping of them."""
    if text == "null":
        return None
    key, is_list = _innermost(key), text.startswith("[") and text.endswith("]")
    is_named = key == "checkpoints" and re.fullmatch(r"\{[^{}:]+:.*\}", text)  # unlike a fleet's {site}/model.ckpt
    if is_named:
        named = [item.partition(":") for item in split_at_commas(text[1:-1]) if item]
        paths = {_unquoted(name.strip()): _unquoted(path.strip()) for name, _, path in named}
        if len(paths) < len(named) or not all(paths.values()):
            raise SettingsError(f'checkpoints: give each path in "{text}" a name of its own, like {{old:A,new:B}}')
        return paths
    if key in _LISTS or (key in _ONE_OR_MORE and is_list):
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
