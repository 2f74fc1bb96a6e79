"""Errors that a user can mend. The command line prints them without a traceback and exits with status 2."""

from collections.abc import Iterable
from difflib import SequenceMatcher, get_close_matches

_MOST_LISTED = 12


class GridaheadError(Exception):
    """Base of every error that is meant to be read by a user."""


class SettingsError(GridaheadError):
    """An option is unknown or impossible."""


class DataError(GridaheadError):
    """A series cannot be read, or does not hold what the job needs."""


class CaseError(GridaheadError):
    """A case does not describe a possible plant."""


class CheckpointError(GridaheadError):
    """A checkpoint is damaged, or does not fit its inputs."""


class StateError(GridaheadError):
    """A state file is damaged, or belongs to another case or time."""


class InfeasibleError(GridaheadError):
    """No schedule meets every limit."""


class SolverError(GridaheadError):
    """The solver stopped without a usable answer."""


def listing(names: Iterable[object], most: int = _MOST_LISTED) -> str:
    """Return the names quoted and joined by commas for a message. Those after the first `most` are only counted."""
    quoted = [f'"{name}"' for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def suggestion(name: object, choices: Iterable[object]) -> str:
    """Return the end of a message about an unknown name: the closest valid name, or else a list of the choices."""
    by_lowercase = {str(choice).lower(): choice for choice in choices}
    typed = str(name).lower()
    short_for = [choice for choice in by_lowercase if len(typed) > 1 and typed in _short_forms(choice)]
    if nearest := short_for or get_close_matches(typed, by_lowercase, n=1):
        return f'did you mean "{by_lowercase[nearest[0]]}"?'
    if not by_lowercase:
        return "there are none to choose from"
    order = list(by_lowercase)
    if len(order) > _MOST_LISTED:  # only the first are shown
        order.sort(key=lambda choice: -SequenceMatcher(None, typed[:100], choice).ratio())
    return f"the choices are {listing(by_lowercase[choice] for choice in order)}"


def _short_forms(key: str) -> tuple[str, str]:
    """Return what people type for a key like model.learning_rate: its last name, and that name's initials."""
    last = key.rpartition(".")[2]
    return last, "".join(word[:1] for word in last.split("_"))
