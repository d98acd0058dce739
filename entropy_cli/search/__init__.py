"""Exact searches for the best cut and the best partition. They know no method by name."""
