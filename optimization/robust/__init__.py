"""Worst cases: uncertainty sets, and column-and-constraint generation."""
