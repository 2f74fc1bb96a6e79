"""Recognising whether one cell of text holds a date, a time of day, a number, other text or nothing."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

from gridcore.base.words import MISSING, WEEKDAYS, month_number, plain

CellKind = Literal["date", "clock", "number", "text", "empty"]

#: One second in nanoseconds.
SECOND = 1_000_000_000
_WORD = "[A-Za-zÀ-ÿ]{2,10}"
_DATE = "|".join(
    (
        r"\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?[日.]?",
        r"\d\d?[-/.] ?\d\d?(?:[-/.] ?(?:\d{4}|\d\d)?)?",
        r"\d{8}",
        rf"\d\d?(?:\.|st|nd|rd|th)?[-/ ]?{_WORD}\.?(?:[-/, ]*\d{{4}}|[-/ ]\d\d)?",
        rf"{_WORD}\.?[-/ ]+\d\d?(?:st|nd|rd|th)?(?:[-/, ]+\d{{4}})?",
        rf"\d{{4}}[-/ ]{_WORD}[-/ ]\d\d?",
    )
)
_CLOCK = r"(?:\d\d?[AB]?[:h.]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?|\d{6}|\d{4}|\d\d?)(?: ?[AaPp]\.? ?[Mm]\.?)?"
_ZONE = r"Z|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|\(?[A-Z]{3,4}\)?"
#: Matches a timestamp: a date, a time of day or both, and perhaps the rest of a range.
STAMP = (
    rf"^(?P<date>(?:{_WORD}\.?,? +)?(?:{_DATE}))?"
    rf"(?:(?:^|[ T_,:]+| - | at )(?P<clock>{_CLOCK})(?: ?Uhr| ?h)? ?(?P<zone>{_ZONE})?(?: UTC|\[[\w/]+\])?)?"
    r"(?P<rest> *(?:[-–—~/]|to |bis ) *[\dA-Z][^;|\t\x22]{0,45})?$"
)
#: Matches a number with any decimal and thousands marks, and perhaps a unit or a currency beside it.
AMOUNT = (
    r"^(?P<sign>[-+]?)(?P<before>[€$£¥]?) ?(?P<digits>[-+]?(?:\d[\d.,' ]*\d|\d\.?|[.,]\d+)(?:[eE][-+]?\d+)?)"
    r" ?(?P<after>(?:[kKMG]?[Ww]h?|[€$£¥%]|°C|EUR|USD|CHF|ct)(?:/[kM]Wh)?)?$"
)
#: Unicode characters that exports write in place of a plain one, or that are invisible, with their replacements.
LOOKALIKES = {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u2019": "'", "\u200b": "", "\u200e": ""}
_PLAIN = str.maketrans(LOOKALIKES)


class DateFields(NamedTuple):
    """The numbers of a date, as they were written."""

    year: int | None
    month: int
    day: int
    #: Whether month and day are certain. If not, `month` is the first number and `day` the second.
    ordered: bool
    #: Whether dots separate the numbers, as in 31.01.2024.
    dotted: bool = False


def tidy(cell: str) -> str:
    """Return a cell without padding, look-alike characters, or the wrapping that keeps it text in a spreadsheet."""
    text = cell.translate(_PLAIN).strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> CellKind:
    """Return what a cell holds. "clock" is a time of day without a date, and "empty" includes words such as "n/a"."""
    text = tidy(cell).removeprefix("'")
    if text.lower() in MISSING:
        return "empty"
    if len(text) > 120:
        return "text"
    stamp = re.match(STAMP, text)
    dated = bool(stamp and stamp["date"] and date_fields(stamp["date"]))
    if stamp and dated and (stamp["clock"] or len(re.findall(r"\d+", text)) >= 3):
        return "date"
    if re.match(AMOUNT, re.sub(r"^\((.*)\)$|^(.*)-$", r"\1\2", text)):
        return "number"
    if stamp and dated:
        return "date"
    return "clock" if stamp and not stamp["date"] and re.search("[:hMm]", stamp["clock"] or "") else "text"


def date_fields(text: str) -> DateFields | None:
    """Return the numbers of a text that the `date` of `STAMP` matched, or None if its words make no date."""
    digits = re.findall(r"\d+", text)
    words = [word for word in re.findall("[a-z]+", plain(text)) if word not in ("st", "nd", "rd", "th")]
    numbers = [int(number) for number in digits]
    month = month_number(words[-1]) if words and len(digits) < 3 and len(digits[0]) < 8 else None
    if not all(any(day.startswith(word) for day in WEEKDAYS) for word in (words[:-1] if month else words)):
        return None
    if month:
        day, *year = numbers[::-1] if len(digits[0]) == 4 else numbers
        return DateFields(year[0] if year else None, month, day, True)
    if len(digits[0]) == 8:
        return DateFields(numbers[0] // 10000, numbers[0] // 100 % 100, numbers[0] % 100, True)
    if len(digits[0]) == 4 and len(digits) == 3:
        return DateFields(numbers[0], numbers[1], numbers[2], True)
    if len(digits) == 1 or len(digits[0]) > 2 or len(digits[1]) > 2:
        return None
    return DateFields(numbers[2] if len(numbers) == 3 else None, numbers[0], numbers[1], False, "." in text[-8:])


def clock_nanoseconds(text: str) -> int | None:
    """Return the nanoseconds since midnight for a `clock` that `STAMP` matched, or None if it is no valid time."""
    digits = re.findall(r"\d+", text) or ["0"]
    if len(digits[0]) > 2:
        digits = re.findall(r"\d\d", digits[0])
    hour, minute, second = (int(number) for number in (*digits, 0, 0)[:3])
    if half := re.search(r"([ap])\.? ?m", text.lower()):
        if hour > 12 and half[1] == "a":
            return None
        hour = hour % 12 + 12 * (half[1] == "p")
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second > 59 or seconds > 86400:
        return None
    return seconds * SECOND + (round(float(f"0.{digits[3]}") * SECOND) if len(digits) > 3 else 0)
