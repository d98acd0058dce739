"""Summaries of the tables that `measure` wrote, by file, well or dose. `analysis.py` shows the steps at a glance."""
