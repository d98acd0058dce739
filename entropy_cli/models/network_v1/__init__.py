"""The network, version 1: a small U-Net on a frozen, pretrained encoder, stored as an ONNX file.

`model`, `inputs`, `graph` and `seeds` define what a stored network means, so what they compute must never change. The
other modules train it, with PyTorch, and are free to change: the file holds the whole architecture.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING

from entropy_cli.core.errors import UsageError, describe_error
from entropy_cli.core.installing import format_install_command
from entropy_cli.models.network_v1.model import load

if TYPE_CHECKING:
    from entropy_cli.models.training import Trainer

__all__ = ["load", "make_trainer"]

_PACKAGES = ("torch", "onnx", "safetensors", "huggingface_hub")  # of the extra `network`
_INSTALL_CPU_BUILD = "pip install torch --index-url https://download.pytorch.org/whl/cpu"


def make_trainer(weights_path: str | None, remark: Callable[[str], object]) -> Trainer:
    """Return a trainer of networks, or raise `UsageError` if the extra or the pretrained weights cannot be had."""
    for package in _PACKAGES:
        try:
            import_module(package)
        except (ImportError, OSError) as error:  # the latter for a library that does not load
            is_missing = isinstance(error, ModuleNotFoundError)
            state = "is not installed" if is_missing else f"does not load ({describe_error(error)})"
            advice = f"in entthresh's source folder, run {format_install_command('network')}"
            if sys.platform == "linux" and package == "torch":
                advice += f"; without a graphics card, save some gigabytes by first running {_INSTALL_CPU_BUILD}"
            raise UsageError(f"training a network needs {package}, which {state}: {advice}") from None

    from entropy_cli.models.network_v1.trainer import NetworkTrainer
    from entropy_cli.models.network_v1.weights import load_encoder

    return NetworkTrainer(load_encoder(weights_path, remark))
