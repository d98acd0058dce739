"""The one path from an input to its results, for the library and the commands alike. Start at `steps.py`."""
