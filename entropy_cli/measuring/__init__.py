"""Numbered objects: labelling, splitting, volumes, and their properties."""
