"""Statistics of pixels, from which methods find thresholds. They add up across strips, frames and files.

A first pass finds the range of the values (`summary.py`), which decides the levels (`grid.py`). A second pass
(`gather.py`) collects whatever else the methods need. They then get it as `Levels` (`levels.py`).
"""
