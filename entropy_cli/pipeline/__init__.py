"""The steps from an input to its results, which the library and the commands both use. Start reading at `steps.py`."""
