"""The method `auto`: a recipe for objects on an uneven background. Start reading at `steps.py`."""
