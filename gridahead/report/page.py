"""A report's HTML in one call, for what has no `Page`."""

from typing import Any

from gridahead.display.page import Page, Section, Tile
from gridahead.report.credits import case_credit, data_credit

__all__ = ["Section", "Tile", "case_credit", "data_credit", "render"]


def render(*content: Any, **more: Any) -> str:
    """Return the HTML of the `Page` with this content."""
    return Page(*content, **more).html()
