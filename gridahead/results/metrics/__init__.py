"""Figures that are computed from schedules, for summaries and reports."""
