"""A module for each command, with its help and with how it shows its results."""
