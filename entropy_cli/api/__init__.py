"""The library. Its public names are those of `entropy_cli`."""

from entropy_cli.api.results import Result
from entropy_cli.api.thresholds import compare, quantize, read_settings, threshold

__all__ = ["Result", "compare", "quantize", "read_settings", "threshold"]
