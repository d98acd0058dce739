"""A module per command, with that command's display."""
