"""Rows, output names, and putting finished files in place."""
