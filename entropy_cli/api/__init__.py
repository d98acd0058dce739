"""The Python library, which runs the commands' pipeline on arrays or files. Import its names from `entropy_cli`."""

from entropy_cli.api.results import Result
from entropy_cli.api.thresholds import compare, quantize, read_settings, threshold

__all__ = ["Result", "compare", "quantize", "read_settings", "threshold"]
