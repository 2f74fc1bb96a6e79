"""Parsing columns of text as numbers, whatever their decimal and thousands marks."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridcore.base.arrays import Bools, Floats
from gridcore.base.units import stated_unit
from gridcore.base.words import MISSING, TRUTH
from gridcore.errors import listing
from gridcore.series.findings import Findings, UndecidedError, counted
from gridcore.series.sheets.cells import AMOUNT
from gridcore.series.sheets.sheet import Column, Sheet

_OTHER = {".": ",", ",": "."}
#: Matches a number such as 1,234, whose mark may be the decimal or the thousands mark.
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_MOST_WORDS = 3


class Numbers(NamedTuple):
    """A column parsed as numbers, with what its cells show about the decimal mark."""

    #: One value for each row of the sheet, or NaN.
    values: Floats
    unit: str | None
    #: The mark that the cells show to be the decimal one.
    decimal: str | None = None
    #: If the cells show none: the ambiguous mark, which was read as a decimal one for now.
    open_mark: str | None = None
    #: The rows that have the ambiguous mark.
    open_rows: Bools | None = None
    #: Whether numbers like 950 stand beside ones like 1,230, which suggests that the mark separates thousands.
    looks_grouped: bool = False


def read_numbers(
    sheet: Sheet, columns: Sequence[Column], rows: Bools, findings: Findings, *, dotted_dates: bool
) -> dict[Column, Numbers]:
    """Return those of the columns that hold numbers, parsed. Rows outside the mask `rows` are NaN.

    `dotted_dates` says that the sheet has dates like 31.01.2024, which casts doubt on a dot as the decimal mark.
    """
    found = {}
    for column in columns:
        if (numbers := _numbers(sheet, column, rows, findings)) is not None:
            found[column] = numbers
    if len(shown := {numbers.decimal for numbers in found.values()} - {None}) == 1:
        findings.decimal = shown.pop()
    for column, numbers in found.items():
        if numbers.open_mark and _decimal_mark(sheet, column, numbers, findings, dotted_dates) != numbers.open_mark:
            numbers.values[numbers.open_rows] = (1000 * numbers.values[numbers.open_rows]).round()
        if (endless := np.isinf(numbers.values)).any():
            findings.note(f'took {counted(endless.sum(), "infinite value")} in "{column.name}" as missing')
        codes = [float(code) for code in findings.source.missing or () if re.fullmatch(r"-?\d+(\.\d*)?", code)]
        numbers.values[endless | np.isin(numbers.values, codes)] = np.nan
    return found


def plain_numbers(column: Column) -> Floats:
    """Return a column of times or counts, which have no thousands marks, as numbers. Other cells are NaN."""
    if not column.is_text:
        return np.array(column.cells, dtype=float)
    texts = pc.replace_substring(column.texts, ",", ".")
    return _floats(texts, _matches(texts, r"^\d+(\.\d*)?([eE][-+]?\d+)?$"))


def _decimal_mark(sheet: Sheet, column: Column, numbers: Numbers, findings: Findings, dotted_dates: bool) -> str:
    """Return the decimal mark of a column whose cells leave it open, or raise an `UndecidedError`."""
    assert numbers.open_mark and numbers.open_rows is not None
    if mark := findings.source.decimal or findings.decimal:
        return mark
    if numbers.looks_grouped:
        findings.note(f'took "{numbers.open_mark}" as the thousands mark')
        return _OTHER[numbers.open_mark]
    is_usual = sheet.separator == ";" if numbers.open_mark == "," else sheet.separator == "," or not dotted_dates
    if not is_usual:
        row = int(numbers.open_rows.argmax())
        raise UndecidedError(
            f'{sheet.place(row)}: "{column.text(row)}" in "{column.name}" may have a decimal or a thousands mark, and '
            "no other number tells; set data.decimal=. or data.decimal=,"
        )
    if sheet.separator != ",":
        findings.note(f"assumed data.decimal={numbers.open_mark}")
    return numbers.open_mark


def _numbers(sheet: Sheet, column: Column, rows: Bools, findings: Findings) -> Numbers | None:
    """Return a column as numbers, or None if it holds something else."""
    if not column.is_text:
        return None if column.kind == "date" else Numbers(np.where(rows, np.array(column.cells), np.nan), column.unit)
    if column.kind in ("date", "clock"):
        return None
    cells = column.cells if rows.all() else pc.if_else(rows, column.cells, "")
    sample = " ".join(cells[:200].to_pylist())
    for mark in ".,":
        # Most columns are plain, and their first cells show the mark.
        is_shown = re.search(rf"(?<![\d.,])0[{mark}]\d|\d[{mark}](\d\d?|\d{{4,}})(?![\d.,e])", sample)
        if is_shown and _OTHER[mark] not in sample and findings.source.decimal in (None, mark):
            with suppress(pa.ArrowInvalid):
                if mark == "," and pc.any(pc.match_substring(cells, ".")).as_py():
                    break
                texts = cells if mark == "." else pc.replace_substring(cells, ",", ".")
                return Numbers(_floats(texts, np.array(pc.not_equal(texts, ""))), column.unit, mark)
    encoded = pc.if_else(rows, column.texts, "").dictionary_encode()
    codes = np.array(encoded.indices)
    distinct = _distinct_numbers(sheet, column, encoded.dictionary, codes, findings)
    if distinct is None:
        return None
    open_rows = None if distinct.open_rows is None else distinct.open_rows[codes]
    return distinct._replace(values=distinct.values[codes], open_rows=open_rows)


def _distinct_numbers(
    sheet: Sheet, column: Column, texts: pa.Array, codes: np.ndarray, findings: Findings
) -> Numbers | None:
    """Parse each of a column's distinct `texts` once. `codes` says which of them each row holds."""

    def reject(faulty: Bools, problem: str, advice: str = "") -> None:
        """Refuse the cells with these texts, or take them as missing."""
        row, total = int(faulty[codes].argmax()), int(counts[~missing].sum())
        fault = f'{sheet.place(row)}: "{column.text(row)}" in "{column.name}" {problem}'
        findings.bad_rows(fault, advice, int(counts[faulty].sum()), total, "taken as missing")
        is_number[faulty] = False

    texts = pc.utf8_normalize(texts, "NFKC")  # full-width digits
    lower = pc.utf8_lower(texts)
    missing = np.array(pc.is_in(lower, pa.array([*MISSING, *(word.lower() for word in findings.source.missing or ())])))
    truth = np.array(pc.index_in(lower, pa.array(list(TRUTH))).fill_null(-1))
    if (truth >= 0).any() and (missing | (truth >= 0)).all():
        return Numbers(np.array([*TRUTH.values(), np.nan])[truth], None)
    signed = pc.replace_substring_regex(texts, r"^\((.*\d.*)\)$|^(.*\d)-$|^–(.*\d)$", r"-\1\2\3")
    parts = pc.extract_regex(signed, AMOUNT)
    digits = pc.binary_join_element_wise(parts.field("sign"), parts.field("digits"), "")
    fits = {mark: _matches(digits, _pattern(mark)) & np.array(parts.is_valid()) & ~missing for mark in ".,"}
    is_number, counts = fits["."] | fits[","], np.bincount(codes, minlength=len(texts))
    other = ~is_number & ~missing
    garbled = other & _matches(texts, r"\d") & ~_matches(texts, "^#")
    if counts[other].sum() > counts[is_number].sum() and (
        not is_number.any() or garbled.any() or other.sum() > _MOST_WORDS
    ):
        return None
    if garbled.any():
        reject(garbled, "is not a number", "correct it, or list it in data.missing=[...]")
    if (other := other & ~garbled).any():
        words = listing(texts.filter(other).to_pylist(), _MOST_WORDS)
        findings.note(f'took {words} in "{column.name}" as missing, {counted(counts[other].sum(), "time")}')

    only = {mark: fits[mark] & ~fits[_OTHER[mark]] for mark in ".,"}
    shown = max(".,", key=lambda mark: counts[only[mark]].sum())
    mark = findings.source.decimal or shown
    if only[_OTHER[mark]].any():
        origin = "data.decimal" if findings.source.decimal else "the other rows"
        reject(only[_OTHER[mark]], f'does not fit the decimal mark "{mark}" of {origin}')
    either, open_mark = is_number & _matches(digits, _EITHER), None
    if either.any() and not only[mark].any() and not findings.source.decimal:
        mark = open_mark = "," if "," in digits[int(either.argmax())].as_py() else "."
    scientific = _matches(digits, "[eE]")
    ungrouped = pc.replace_substring_regex(digits, f"[{_OTHER[mark]}' ]", "")
    values = _floats(pc.replace_substring(pc.if_else(scientific, digits, ungrouped), ",", "."), is_number)

    beside = pc.binary_join_element_wise(parts.field("before"), parts.field("after"), "")
    units = [unit for unit in beside.filter(is_number).unique().to_pylist() if unit]
    if len(units) > 1:
        others = is_number & np.array(pc.is_in(beside, pa.array(units[1:])))
        reject(others, f"has another unit than {units[0]} before it")
        values[others] = np.nan
    unit = (stated_unit(units[0]) if units else None) or column.unit
    if open_mark is None:
        return Numbers(values, unit, mark if only[mark].any() else None)
    grouped = (is_number & _matches(digits, r"^[-+]?[1-9]\d\d$")).any() and (either & _matches(digits, "0$")).any()
    return Numbers(values, unit, None, open_mark, either & _matches(digits, f"[{open_mark}]"), bool(grouped))


def _pattern(decimal: str) -> str:
    """Return a regular expression for the numbers that have this decimal mark."""
    other = _OTHER[decimal]
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"  # also 1,23,456
    return rf"^[-+]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+|\d+(?:[.,]\d+)?[eE][-+]?\d+)$"


def _matches(texts: pa.Array, pattern: str) -> Bools:
    return np.array(pc.match_substring_regex(texts, pattern).fill_null(False))


def _floats(texts: pa.Array, chosen: Bools) -> Floats:
    return np.array((texts if chosen.all() else pc.if_else(chosen, texts, None)).cast(pa.float64()), dtype=float)
