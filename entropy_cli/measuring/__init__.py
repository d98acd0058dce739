"""Turning masks into labelled objects, in frames or volumes, and measuring and outlining those objects."""
