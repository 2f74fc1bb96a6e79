"""The footnotes of reports that credit the bundled data."""

from collections.abc import Sequence

from gridcore.cases.case import Case

#: By how the name of a bundled table begins.
_CREDITS = {
    "bundled:rts": "Series: RTS-GMLC, by DOE/NREL/ALLIANCE. They are modelled, not metered.",
    "bundled:aargau": "Series: metered by AEW Energie AG (CC0).",
    "bundled:climate": "The demand for heat and cooling is made up.",
}


def data_credit(table_names: Sequence[str]) -> str:
    """Return the footnote that credits those of these tables that are bundled."""
    return " ".join(text for start, text in _CREDITS.items() if any(name.startswith(start) for name in table_names))


def case_credit(case: Case) -> str:
    """Return the footnote that credits the bundled data, if the case uses any."""
    return data_credit([table.name for table in case.tables])
