"""The state that all stages of the reader share: the user's options, what it has inferred, and its notes."""

from dataclasses import dataclass, field

from gridcore.errors import DataError
from gridcore.series.source import Source

_MOST_FAULTS = 5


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
    #: What was done about bad rows, if `data.bad_rows` is skip. The keys serve as an ordered set.
    skipped: dict[str, None] = field(default_factory=dict)

    def note(self, text: str) -> None:
        self.notes[text] = None

    @property
    def skips_bad_rows(self) -> bool:
        return self.source.bad_rows == "skip"

    def bad_rows(self, fault: str, advice: str, count: int, total: int, remedy: str = "left out") -> None:
        """Raise a `DataError` for `count` bad rows among `total`, unless the caller is to skip them.

        `fault` says where the first one is and what is wrong with it. If half of the rows are bad, it is the file's
        form that was misunderstood, and that is always an error.
        """
        if not self.skips_bad_rows or 2 * count >= total:
            raise DataError(f"{fault}; {advice}" if advice else fault)
        others = f", as in {counted(count - 1, 'more row')}" if count > 1 else ""
        self.skipped[f"{fault}{others}; {remedy}"] = None

    def warnings(self, name: str) -> dict[tuple[str, str], str]:
        """Return any warning about the bad rows of the series `name`, keyed by its flag and that name."""
        texts = list(self.skipped)
        more = f". And {len(texts) - _MOST_FAULTS} more" if len(texts) > _MOST_FAULTS else ""
        return {("bad_rows", name): ". ".join(texts[:_MOST_FAULTS]) + more} if texts else {}

    @property
    def zone(self) -> str | None:
        """The time zone that the user states, or else the default one."""
        return self.source.timezone or self.default_zone


def counted(count: int, noun: str) -> str:
    """Return a count with its noun for a message, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
