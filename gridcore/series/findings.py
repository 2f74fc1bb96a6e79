"""The state that all stages of the reader share: the user's options, what it has inferred, and its notes."""

from dataclasses import dataclass, field

from gridcore.errors import DataError
from gridcore.series.source import Source


class UndecidedError(DataError):
    """A file's order of day and month, or its decimal mark, is ambiguous. Another file of a glob may settle it."""


@dataclass
class Findings:
    """What the reader knows and has assumed while it reads the files of one source."""

    #: The user's options, which take precedence over what is inferred.
    source: Source
    #: The zone of the case or the checkpoint that the series is read for.
    default_zone: str | None = None
    #: Whether dates have the day first, once some file has shown it.
    dayfirst: bool | None = None
    #: The decimal mark, once some file has shown it.
    decimal: str | None = None
    #: What was assumed, repaired or left out. The keys serve as an ordered set.
    notes: dict[str, None] = field(default_factory=dict)

    def note(self, text: str) -> None:
        self.notes[text] = None

    @property
    def zone(self) -> str | None:
        """The time zone that the user states, or else the default one."""
        return self.source.timezone or self.default_zone


def counted(count: int, noun: str) -> str:
    """Return a count with its noun for a message, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
