"""Training several decoders side by side on one frozen encoder.

Most of a step's time goes to the encoder. So each crop is encoded once, for every decoder that may see its image.
Each task runs on one thread, with random numbers that depend only on the step, so the result never depends on `--jobs`.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from entropy_cli.core.errors import describe_error
from entropy_cli.core.records import record
from entropy_cli.core.threads import run_tasks
from entropy_cli.models.network_v1.architecture import Decoder, Encoder
from entropy_cli.models.network_v1.crops import CropSource

_log = logging.getLogger(__name__)

STEPS = 650  # as many as two cores manage in about a minute
_CROPS_PER_STEP = 12  # with three folds, each decoder gets two thirds of them
_LEARNING_RATE = 0.008  # at its peak
_WARM_UP = 0.15  # the fraction of the steps in which it rises; it then falls to zero as a cosine
_WEIGHT_DECAY = 0.02
_DEPTH_LOSS_WEIGHT = 2  # much more drowns out the objects, if they are rare
_BACKGROUND_DEPTH_WEIGHT = 0.1  # against an object's pixel

WEIGHTS = 0  # the label plane that says how much each pixel counts; 0 where it is unlabelled


@record
class Member:
    """What one decoder of the ensemble is trained on."""

    images: frozenset[int]  # the indices of those that it may see
    targets: Sequence[int]  # the label planes that it learns: the objects, and perhaps their relative depths
    priors: Sequence[float]  # the mean of each


class _Batch(NamedTuple):
    """Crops, with what the encoder makes of them. Each tensor is (crop, plane, y, x)."""

    pixels: Tensor
    labels: Tensor
    features: list[Tensor]


def train_decoders(
    encoder: Encoder,
    sources: Mapping[int, CropSource],
    members: Sequence[Member],
    report_progress: Callable[[float], None],
) -> list[Decoder]:
    """Return a trained and frozen decoder for each member, on the CPU. The same call gives the same weights there."""
    device, groups = _choose_device(), _group_images(members)
    _log.debug("training %d decoders for %d steps on %s", len(members), STEPS, device)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        decoders = [Decoder(sources[groups[0][0]].channel_count, encoder.widths, member.priors) for member in members]
    torch.nn.ModuleList([encoder, *decoders]).to(device, memory_format=torch.channels_last)
    optimisers = [torch.optim.AdamW(each.parameters(), weight_decay=_WEIGHT_DECAY, foreach=True) for each in decoders]

    def encode_crops(step: int, group: Sequence[int]) -> _Batch:
        """Cut a step's crops from one group of images, and run the encoder on them."""
        rng = np.random.default_rng([step, group[0]])
        crops = [sources[index].cut_crop(rng) for index in rng.choice(group, _CROPS_PER_STEP // len(groups))]
        arrays = map(np.stack, zip(*crops, strict=True))
        pixels, labels = (torch.from_numpy(array).to(device).permute(0, 3, 1, 2) for array in arrays)
        return _Batch(pixels, labels, encoder(pixels))

    def update_decoder(step: int, number: int, batches: Sequence[_Batch]) -> None:
        """Take one step of the optimiser for a decoder, on the batches of the groups that it may see."""
        member, optimiser = members[number], optimisers[number]
        batch = _join_batches([each for group, each in zip(groups, batches, strict=True) if group[0] in member.images])
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * _compute_schedule((step + 1) / (STEPS + 1))
        optimiser.zero_grad()
        with torch.enable_grad():  # whatever the calling program has set
            logits = decoders[number](batch.pixels, batch.features)
            compute_loss(logits, batch.labels[:, member.targets], batch.labels[:, WEIGHTS]).backward()
        optimiser.step()

    with _keep_torch_threads():
        batches = run_tasks(_run_on_one_thread, [partial(encode_crops, 0, group) for group in groups])
        for step in range(STEPS):  # the next step's crops are encoded while this step's are learned from
            tasks: list[Callable[[], Any]] = [partial(encode_crops, step + 1, group) for group in groups]
            tasks += (partial(update_decoder, step, number, batches) for number in range(len(members)))
            batches = run_tasks(_run_on_one_thread, tasks)[: len(groups)]
            report_progress((step + 1) / STEPS)
        return [decoder.cpu().freeze() for decoder in decoders]


def compute_loss(logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """Return cross entropy plus Dice loss for the objects, plus cross entropy for any relative depths.

    `logits` and `targets` are (crop, output, y, x). `weights` is (crop, y, x), and pixels of weight 0 count nowhere.
    """

    def measure_cross_entropy(output: int, by: Tensor) -> Tensor:
        """Return the weighted mean of one output's binary cross entropy."""
        total = binary_cross_entropy_with_logits(logits[:, output], targets[:, output], by, reduction="sum")
        return total / (by.sum() + 1)

    objects, found = targets[:, 0], weights * logits[:, 0].sigmoid()
    dice = (2 * (found * objects).sum() + 1) / (found.sum() + (weights * objects).sum() + 1)
    loss = measure_cross_entropy(0, weights) + 1 - dice
    if logits.shape[1] > 1:
        loss = loss + _DEPTH_LOSS_WEIGHT * measure_cross_entropy(1, weights * (_BACKGROUND_DEPTH_WEIGHT + objects))
    return loss


def _compute_schedule(progress: float) -> float:
    """Return the learning rate as a fraction of its peak, when this fraction of the steps is done."""
    if progress < _WARM_UP:
        return progress / _WARM_UP
    return (1 + math.cos(math.pi * (progress - _WARM_UP) / (1 - _WARM_UP))) / 2


def _group_images(members: Sequence[Member]) -> list[list[int]]:
    """Return the indices of the images, in groups that are seen by the same members."""
    groups: dict[tuple[bool, ...], list[int]] = {}
    for index in sorted(set().union(*(member.images for member in members))):
        groups.setdefault(tuple(index in member.images for member in members), []).append(index)
    return list(groups.values())


def _join_batches(batches: Sequence[_Batch]) -> _Batch:
    """Return the crops of several batches as one."""
    pixels, labels, features = zip(*batches, strict=True)
    return _Batch(torch.cat(pixels), torch.cat(labels), list(map(torch.cat, zip(*features, strict=True))))


def _choose_device() -> str:
    """Return "cuda" if there is an NVIDIA card that this PyTorch can use, and otherwise "cpu"."""
    try:
        if torch.cuda.is_available():
            torch.conv2d(*torch.ones(2, 1, 1, 3, 3, device="cuda")).item()  # an old or a full card fails only now
            return "cuda"
    except RuntimeError as error:
        _log.debug("the graphics card cannot be used: %s", describe_error(error))
    return "cpu"


def _run_on_one_thread(task: Callable[[], Any]) -> Any:
    """Return a task's result, with PyTorch kept to the calling thread. Its sums depend on the number of threads."""
    if torch.get_num_threads() != 1:  # setting it clears caches
        torch.set_num_threads(1)
    return task()


@contextmanager
def _keep_torch_threads() -> Iterator[None]:
    """Give PyTorch its number of threads back after the block, for a program that uses it too."""
    count = torch.get_num_threads()
    try:
        yield
    finally:
        torch.set_num_threads(count)
