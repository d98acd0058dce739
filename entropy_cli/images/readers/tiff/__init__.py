"""TIFF. `reader.py` is the way in."""
