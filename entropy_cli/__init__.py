"""Binarize and quantize images by entropy criteria."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"
__all__ = [
    "EntthreshError",
    "Histogram",
    "Measurement",
    "Result",
    "Summary",
    "Tuning",
    "compare",
    "conditional_entropy",
    "exponential_entropy",
    "fuzzy_entropy",
    "measure",
    "quantize",
    "read_settings",
    "second_order_entropy",
    "shannon_entropy",
    "summarize",
    "threshold",
    "tune",
]
# Where those names are. The modules are imported in turn, until one has the name.
_MODULES = (
    "core.errors",
    "stats.histogram",
    "api",
    "api.entropies",
    "api.measurement",
    "api.tuning",
    "summarizing.summary",
)

if TYPE_CHECKING:
    from entropy_cli.api import Result, compare, quantize, read_settings, threshold
    from entropy_cli.api.entropies import (
        conditional_entropy,
        exponential_entropy,
        fuzzy_entropy,
        second_order_entropy,
        shannon_entropy,
    )
    from entropy_cli.api.measurement import Measurement, measure
    from entropy_cli.api.tuning import Tuning, tune
    from entropy_cli.core.errors import EntthreshError
    from entropy_cli.stats.histogram import Histogram
    from entropy_cli.summarizing.summary import Summary, summarize


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command can set NumPy's thread count before NumPy loads.
    if name not in __all__:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    modules = (import_module(f"{__name__}.{module}") for module in _MODULES)
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
