"""The encoder's pretrained weights: fetching them once, and checking them.

They are ResNet-18 as Wightman, Touvron and Jegou (2021) trained it on ImageNet, from the library timm; Apache 2.0.
"""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress

import huggingface_hub
import safetensors
import safetensors.torch
import torch

from entropy_cli.core.errors import UsageError, describe_error
from entropy_cli.core.options import require
from entropy_cli.models.network_v1.architecture import Encoder

_log = logging.getLogger(__name__)

REPOSITORY = "timm/resnet18.a1_in1k"  # on the Hugging Face hub
_FILE = "model.safetensors"  # a format that holds only numbers
_REVISION = "491b427b45c94c7fb0e78b5474cc919aff584bbf"
SHA256 = "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612"
_ADDRESS = f"https://huggingface.co/{REPOSITORY}/resolve/main/{_FILE}"
_MAX_FILE_BYTES = 256 << 20  # five times the published file
_PROBE_SHAPE = (1, 3, 32, 32)  # of a picture on which the encoder is tried


def load_encoder(path: str | None, remark: Callable[[str], object]) -> Encoder:
    """Return the encoder with the weights in the file at `path`, or else with the hub's; or raise `UsageError`.

    The hub's file must have the pinned hash. A user's file may hold any weights of the same layers, with a `remark`.
    """
    source = path or _fetch_weights(remark)
    try:
        with open(source, "rb") as file:
            content = file.read(_MAX_FILE_BYTES)
    except OSError as error:
        raise UsageError(f"{source}: {describe_error(error)}") from None
    is_published = hashlib.sha256(content).hexdigest() == SHA256
    require(path or is_published, f"{source}: the downloaded weights have the wrong hash; delete them, and try again")
    try:
        encoder = Encoder(safetensors.torch.load(content))
        is_sound = all(features.isfinite().all() for features in encoder(torch.ones(_PROBE_SHAPE)))
    except (safetensors.SafetensorError, KeyError, IndexError, ValueError, RuntimeError) as error:
        _log.debug("%s: %s", source, describe_error(error))
        is_sound = False
    require(is_sound, f"{source} does not hold the weights of a ResNet-18 as safetensors: get {_ADDRESS}")
    if not is_published:
        remark(f"{source} differs from the published weights of {REPOSITORY}, so the network may do worse")
    return encoder


def _fetch_weights(remark: Callable[[str], object]) -> str:
    """Return the path of the weights in the hub's cache on this computer, downloading them if they are not there."""
    with suppress(OSError):
        return huggingface_hub.hf_hub_download(REPOSITORY, _FILE, revision=_REVISION, local_files_only=True)
    remark(
        f"downloading the pretrained weights once: {REPOSITORY} from the Hugging Face hub, 47 MB, licence Apache 2.0"
    )
    verbosity = huggingface_hub.logging.get_verbosity()
    huggingface_hub.logging.set_verbosity_error()  # or it prints two lines for each of its retries
    try:
        return huggingface_hub.hf_hub_download(REPOSITORY, _FILE, revision=_REVISION, token=False)
    except Exception as error:  # its HTTP client has errors of many kinds
        _log.debug("the download failed: %s", describe_error(error))
        cause = describe_error(error) if getattr(error, "errno", None) else "is this computer offline?"
        advice = f"Get {_ADDRESS} in another way, and name it with --weights"
        raise UsageError(f"cannot download the pretrained weights ({cause}). {advice}") from None
    finally:
        huggingface_hub.logging.set_verbosity(verbosity)
