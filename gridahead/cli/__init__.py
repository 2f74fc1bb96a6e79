"""The command line."""

from gridahead.cli.app import main, run

__all__ = ["main", "run"]
