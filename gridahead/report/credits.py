"""The footnotes of reports that credit the bundled data."""

from collections.abc import Sequence

from gridcore.cases.case import Case


def data_credit(table_names: Sequence[str]) -> str:
    """Return the footnote that credits the bundled data, if one of these tables is bundled."""
    bundled = any(name.startswith("bundled:") for name in table_names)
    return "Series: RTS-GMLC, by DOE/NREL/ALLIANCE. They are modelled, not metered." if bundled else ""


def case_credit(case: Case) -> str:
    """Return the footnote that credits the bundled data, if the case uses any."""
    return data_credit([table.name for table in case.tables])
