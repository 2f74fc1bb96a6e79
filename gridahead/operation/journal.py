"""The steps of a live plant that are over, and wait for their readings before they enter the history.

The state file holds the journal under `journal`, so that it and the plant's state are replaced together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import pandas as pd
from pydantic import AwareDatetime

from gridcore.base.clock import duration_text, parse_zone
from gridcore.base.settings import Duration, Settings, Share, validated
from gridcore.cases.case import Case
from gridcore.devices import StorageState
from gridcore.devices.state import PlantState, SetPoint, SetPoints, stored_form
from gridcore.errors import StateError
from gridcore.simulation.simulator import Simulator

#: The key of the plant's own state in `Journal.states`.
ACTUAL = "actual"

_StoredSetPoint: Any = stored_form(SetPoint)


class _StoredEntry(Settings):
    orders: dict[str, _StoredSetPoint] | None = None
    soc: dict[str, Share] = {}  # noqa: RUF012


class _StoredJournal(Settings):
    time: AwareDatetime
    step: Duration
    states: dict[str, dict[str, dict[str, Any]]]
    entries: tuple[_StoredEntry, ...]


class Entry(NamedTuple):
    """One step that is over."""

    #: None if the plant had none, as after missed calls.
    setpoints: SetPoints | None
    #: The states of charge that were measured at its end, by the store's name.
    soc: Mapping[str, float]

    def stored(self) -> dict[str, Any]:
        """Return the keys that the state file holds."""
        keys: dict[str, Any] = {"soc": dict(self.soc)}
        if self.setpoints is not None:
            keys["orders"] = {name: given for name, setpoint in self.setpoints.items() if (given := setpoint.stored())}
        return keys


@dataclass(frozen=True, eq=False)
class Journal:
    """The state at the first step that is not yet in the history, and what the plant was told from then on."""

    time: pd.Timestamp
    #: At `time`: the plant's state under `ACTUAL`, and those of the alternatives that it is compared with.
    states: Mapping[str, PlantState]
    entries: Sequence[Entry] = field(default_factory=tuple)

    def end(self, case: Case) -> pd.Timestamp:
        """Return the end of the last entry's step."""
        return self.time + len(self.entries) * case.step

    def extended(self, setpoints: Sequence[SetPoints | None], soc: Mapping[str, float]) -> Self:
        """Return the journal with more steps, and with the states of charge that were measured at its end."""
        entries = [*self.entries, *(Entry(step, {}) for step in setpoints)]
        if not entries:
            return replace(self, states={**self.states, ACTUAL: with_charges(self.states[ACTUAL], soc)})
        return replace(self, entries=[*entries[:-1], entries[-1]._replace(soc={**entries[-1].soc, **soc})])

    def stored(self, case: Case) -> dict[str, Any]:
        """Return the keys that the state file holds."""
        entries = [entry.stored() for entry in self.entries]
        states = {run: {name: state.stored() for name, state in plant.items()} for run, plant in self.states.items()}
        return {"time": self.time.isoformat(), "step": duration_text(case.step), "states": states, "entries": entries}

    @classmethod
    def restored(cls, keys: Mapping[str, Any], case: Case) -> Self:
        """Return a stored journal, or raise a `StateError`. A device that is new starts as the case says."""
        saved = validated(_StoredJournal, keys, "journal", StateError)
        if saved.step != case.step or ACTUAL not in saved.states:
            raise StateError("its journal is not of this case's steps")
        initial = Simulator(case).initial_state()
        states = {
            run: {
                name: state.restored(plant[name], f"journal.states.{run}.{name}") if name in plant else state
                for name, state in initial.items()
            }
            for run, plant in saved.states.items()
        }
        entries = [
            Entry(entry.orders and {name: SetPoint(**dict(keys)) for name, keys in entry.orders.items()}, entry.soc)
            for entry in saved.entries
        ]
        return cls(pd.Timestamp(saved.time).tz_convert(parse_zone(case.timezone)).as_unit("ns"), states, entries)


def with_charges(state: PlantState, soc: Mapping[str, float]) -> PlantState:
    """Return a plant's state with measured states of charge in place of the computed ones."""
    return {
        name: replace(StorageState.of(state, name), soc=soc[name]) if name in soc else computed
        for name, computed in state.items()
    }
