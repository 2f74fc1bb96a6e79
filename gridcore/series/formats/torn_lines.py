"""Lines that a logger has left unfinished, as in a power cut, and that would spoil the parsing of all others."""

import json
import re

from gridcore.series.findings import Findings


def without_torn_lines(name: str, text: str, findings: Findings) -> str:
    """Return delimited text or JSON Lines with its torn lines left blank, so that the others keep their numbers.

    A line is torn if it has null bytes, if it is a dated row with an open quotation mark, or if it is no JSON among
    lines that are.
    """
    if "\0" not in text and '"' not in text:
        return text
    lines = text.split("\n")
    if _is_record(lines[0]):
        torn = [number for number, line in enumerate(lines) if line.strip() and not _is_record(line)]
    else:
        torn = [number for number, line in enumerate(lines) if "\0" in line or _has_open_quote(line)]
    # Where most lines look torn, the file is of another kind, which its own reader reads or refuses.
    if not torn or 2 * len(torn) >= len(lines):
        return text
    findings.bad_rows(f"{name}, line {torn[0] + 1}: the line is cut off or damaged", "", len(torn), len(lines))
    for number in torn:
        lines[number] = ""
    return "\n".join(lines)


def _has_open_quote(line: str) -> bool:
    return line.count('"') % 2 == 1 and re.match(r'"?\d+[-./\d]\d', line) is not None


def _is_record(line: str) -> bool:
    """Return whether a line is a JSON object on its own."""
    try:
        return line.startswith("{") and isinstance(json.loads(line.strip().removesuffix(",")), dict)
    except (ValueError, RecursionError):
        return False
