"""The journal in a state file: what a plant was told and what was read in each of its recent steps.

From it the state is computed again when a reading comes late or is corrected, and a history gets its rows. States and
set-points stay in the form in which the file holds them, since most are never looked at again.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Annotated, Any, Self

import pandas as pd
from pydantic import AwareDatetime, Field

from gridcore.base.settings import Number, Settings

#: Some devices' states or set-points: by the device's name, the keys that the state file holds.
StoredKeys = dict[str, dict[str, Any]]


class Entry(Settings):
    """One step that is over."""

    #: The set-points. None if the plant had none, as after missed calls.
    orders: StoredKeys | None = None
    #: By column, the reading or, where there is none, what stands in for it.
    readings: dict[str, Number] = {}  # noqa: RUF012
    estimates: dict[str, Number] = {}  # noqa: RUF012
    #: The grid's import that followed, in the power unit.
    imported: Number = 0.0
    #: The import that the grid's `meter` has for it, which then counts in place of that.
    metered: Number | None = None
    #: What was put in place of the computed state at the step's end, such as a measured charge.
    given: StoredKeys = {}  # noqa: RUF012


class Page(Settings):
    """Some consecutive steps, and the state from which they can be simulated."""

    time: AwareDatetime
    devices: StoredKeys
    entries: Annotated[tuple[Entry, ...], Field(min_length=1)]
    #: Whether the case has changed since.
    outdated: bool = False

    def end(self, step: pd.Timedelta) -> pd.Timestamp:
        """Return the end of the last step."""
        return pd.Timestamp(self.time) + len(self.entries) * step


class Bookmark(Settings):
    """The first step that a history lacks."""

    time: AwareDatetime
    #: At `time`, the states of the plant and of the alternatives that the history compares it with.
    states: dict[str, StoredKeys]


class Journal(Settings):
    """The pages are in the order of time. There may be a gap between two, after a long pause."""

    pages: tuple[Page, ...] = ()
    #: The state that the pages lead to. Where the file's own `devices` differ, they were edited by hand.
    devices: StoredKeys = {}  # noqa: RUF012
    history: Bookmark | None = None

    def entries(
        self, start: pd.Timestamp, stop: pd.Timestamp, step: pd.Timedelta
    ) -> Iterator[tuple[pd.Timestamp, Entry]]:
        """Yield the steps that begin in [start, stop), each with its time."""
        for page in self.pages:
            first = pd.Timestamp(page.time)
            for index in range(max((start - first) // step, 0), min((stop - first) // step, len(page.entries))):
                yield first + index * step, page.entries[index]

    def with_given(self, given: Mapping[str, Mapping[str, Any]]) -> Self:
        """Return the journal with keys of devices' states that replace the computed ones at its end."""
        if not (self.pages and given):
            return self
        *earlier, last = self.pages[-1].entries
        merged = last.given | {name: {**last.given.get(name, {}), **keys} for name, keys in given.items()}
        page = self.pages[-1].model_copy(update={"entries": (*earlier, last.model_copy(update={"given": merged}))})
        return self.model_copy(update={"pages": (*self.pages[:-1], page)})

    def outdated(self, gone: Collection[str]) -> Self:
        """Return the journal as one of an earlier case, without what it has of the devices that are `gone`."""

        def kept(keys: StoredKeys) -> StoredKeys:
            return {name: values for name, values in keys.items() if name not in gone}

        pages = []
        for page in self.pages:
            entries = tuple(
                entry.model_copy(update={"orders": entry.orders and kept(entry.orders), "given": kept(entry.given)})
                for entry in page.entries
            )
            pages.append(page.model_copy(update={"devices": kept(page.devices), "entries": entries, "outdated": True}))
        return self.model_copy(update={"pages": tuple(pages)})
