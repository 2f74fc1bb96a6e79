"""Errors that a user can mend. The command line prints them without a traceback and exits with status 2."""

from collections.abc import Iterable
from difflib import get_close_matches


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


def listing(names: Iterable[object], most: int = 12) -> str:
    """Return the names quoted and joined by commas for a message. Those after the first `most` are only counted."""
    quoted = [f'"{name}"' for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def suggestion(name: object, choices: Iterable[object]) -> str:
    """Return the end of a message about an unknown name: the closest valid name, or else a list of the choices."""
    by_lowercase = {str(choice).lower(): choice for choice in choices}
    if nearest := get_close_matches(str(name).lower(), by_lowercase, n=1):
        return f'did you mean "{by_lowercase[nearest[0]]}"?'
    return f"the choices are {listing(by_lowercase.values())}" if by_lowercase else "there are none to choose from"
