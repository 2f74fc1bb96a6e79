"""Which of the keys that a run was given it has used. Each of the others gets a warning that names it.

A verb is wrapped in `tracks_keys`, and calls `use` with the keys that have a part in what it is about to do. A key
counts as unused until then, so a new one cannot be ignored in silence.
"""

import functools
import inspect
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

from gridcore.io.bundled import PREFIX, bundled_names
from gridcore.io.yaml_file import read_yaml

P = ParamSpec("P")
R = TypeVar("R")

#: Arguments that hold further keys, and what a single name stands for in their place.
_GROUPS = {"data": "path", "model": "name", "controller": "name", "trainer": "", "split": "", "variants": ""}
#: What the command line sets unasked, beyond the arguments' own defaults.
_UNASKED = {"trainer.accelerator": "auto", "model.name": "cnn_lstm", "controller.name": "deterministic"}

log = logging.getLogger("gridahead")


class Keys:
    """The dotted keys that were given, and have not been used so far."""

    def __init__(self, given: Iterable[str]) -> None:
        self._reasons = dict.fromkeys(given, "nothing in this run reads it")

    def use(self, *keys: str, but: Mapping[str, str] | None = None) -> None:
        """Count `keys` and all within them as used, but for those that `but` gives a reason for, like "it has no day".

        An empty reason is none.
        """
        for given in list(self._reasons):
            if reason := next((text for key, text in (but or {}).items() if text and _is_within(given, key)), None):
                self._reasons[given] = reason
            elif any(_is_within(given, key) for key in keys):
                del self._reasons[given]

    def warn(self) -> None:
        """Log a warning for each reason, with the keys that it leaves unused."""
        # The further processes of a distributed training would only repeat the first.
        for reason in dict.fromkeys(self._reasons.values()) if os.environ.get("LOCAL_RANK", "0") == "0" else ():
            names = [key for key, text in self._reasons.items() if text == reason]
            log.warning("%s %s no effect: %s", ", ".join(names), "has" if len(names) == 1 else "have", reason)
        self._reasons = {}


#: The keys of the verb that the user called, and how many verbs deep the run is within it.
_current: ContextVar[tuple[Keys, int] | None] = ContextVar("keys", default=None)


def tracks_keys(verb: Callable[P, R]) -> Callable[P, R]:
    """Wrap a verb, so that it warns of each argument that differs from its default and is not used.

    A verb that another one calls uses that one's keys of the same names, and warns of nothing itself.
    """
    signature = inspect.signature(verb)

    @functools.wraps(verb)
    def tracked(*arguments: P.args, **keywords: P.kwargs) -> R:
        keys, depth = _current.get() or (Keys(_given(signature, signature.bind(*arguments, **keywords).arguments)), 0)
        token = _current.set((keys, depth + 1))
        try:
            result = verb(*arguments, **keywords)
            warn_of_unused()
            return result
        finally:
            _current.reset(token)

    return tracked


def use(*keys: str, but: Mapping[str, str] | None = None) -> None:
    """Count keys of the running verb as used. The arguments are those of `Keys.use`."""
    if current := _current.get():
        current[0].use(*keys, but=but)


def warn_of_unused() -> None:
    """Warn of the unused keys now, ahead of long work, and not when the verb returns."""
    if (current := _current.get()) and current[1] == 1:
        current[0].warn()


def _given(signature: inspect.Signature, arguments: Mapping[str, Any]) -> Iterator[str]:
    for name, value in arguments.items():
        parameter = signature.parameters[name]
        if parameter.kind is parameter.VAR_KEYWORD:
            for key, item in value.items():
                yield from _leaves(f"data.{key}" if "data" in arguments else key, item, 0)
        elif name in ("targets", "known", "kind"):
            yield from _leaves(f"data.{name}", value, 0)
        elif not (isinstance(value, str | int | float) and value == parameter.default):
            value = _beyond_its_set(value) if name == "data" and isinstance(value, Mapping) else value
            is_short = _GROUPS.get(name) and not isinstance(value, Mapping)
            depth = 2 if name == "variants" else int(name in _GROUPS)
            yield from _leaves(name, {_GROUPS[name]: value} if is_short else value, depth)


def _beyond_its_set(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `data.*` keys without those that came with a bundled set, other than its path."""
    is_bundled = isinstance(data.get("path"), str) and data["path"].startswith(PREFIX)
    sets = [read_yaml(path) for path in bundled_names("data").values()] if is_bundled else []
    return {
        key: value
        for key, value in data.items()
        if key == "path" or not (isinstance(value, str | list) and any(value == keys.get(key) for keys in sets))
    }


def _leaves(key: str, value: Any, depth: int) -> Iterator[str]:
    if depth and isinstance(value, Mapping) and (value or "." not in key):
        for name, item in value.items():
            yield from _leaves(f"{key}.{name}", item, depth - 1)
    elif value is None or (isinstance(value, list | tuple | dict) and not value and not key.startswith("variants.")):
        return
    elif not (isinstance(value, str) and value == _UNASKED.get(key)):
        yield key


def _is_within(given: str, key: str) -> bool:
    return given == key or given.startswith((f"{key}.", f"{key}/"))
