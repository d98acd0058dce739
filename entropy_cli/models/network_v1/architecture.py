"""The layers, in PyTorch: a frozen encoder, small decoders that are trained, and the two together as they are stored.

Tensors are (batch, channel, y, x), with sides that are multiples of 16. `export.py` must know each kind of layer.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval, fuse_conv_bn_weights

_DECODER_WIDTHS = (16, 32, 48, 64)  # features at 1/2, 1/4, 1/8 and 1/16 of the size
_BATCH_NORM_EPSILON = 1e-5  # with which the encoder was trained


def _load_convolution(weights: Mapping[str, Tensor], name: str, norm_name: str, stride: int = 1) -> nn.Conv2d:
    """Return a published convolution, with the batch normalisation after it folded into its weights."""
    mean, variance, gain, offset = (
        weights[f"{norm_name}.{part}"].float() for part in ("running_mean", "running_var", "weight", "bias")
    )
    kernels = weights[f"{name}.weight"].float()
    outputs, inputs, side, _ = kernels.shape
    layer = nn.utils.skip_init(nn.Conv2d, inputs, outputs, side, stride, side // 2)
    layer.weight, layer.bias = fuse_conv_bn_weights(kernels, None, mean, variance, _BATCH_NORM_EPSILON, gain, offset)
    return layer


class _ResidualBlock(nn.Module):
    """ResNet's basic block (He and others 2016), from the published weights whose names begin with `name`."""

    def __init__(self, weights: Mapping[str, Tensor], name: str, stride: int) -> None:
        super().__init__()
        self.main = nn.Sequential(
            _load_convolution(weights, f"{name}.conv1", f"{name}.bn1", stride),
            nn.ReLU(inplace=True),
            _load_convolution(weights, f"{name}.conv2", f"{name}.bn2"),
        )
        projection = f"{name}.downsample.0", f"{name}.downsample.1"
        self.shortcut = _load_convolution(weights, *projection, stride) if stride > 1 else nn.Identity()
        self.relu = nn.ReLU(inplace=True)

    def forward(self, features: Tensor) -> Tensor:
        """Return the block's features."""
        return self.relu(self.main(features) + self.shortcut(features))


class Encoder(nn.Module):
    """ResNet-18 without its last stage, frozen. `widths` has the number of features at each of its four levels."""

    def __init__(self, weights: Mapping[str, Tensor]) -> None:
        super().__init__()
        stem = nn.Sequential(_load_convolution(weights, "conv1", "bn1", 2), nn.ReLU(inplace=True))
        first, second, third = (
            [_ResidualBlock(weights, f"layer{number}.0", stride), _ResidualBlock(weights, f"layer{number}.1", 1)]
            for number, stride in ((1, 1), (2, 2), (3, 2))
        )
        stages = [nn.MaxPool2d(3, 2, 1), *first], second, third
        self.levels = nn.ModuleList([stem, *(nn.Sequential(*stage) for stage in stages)])
        self.widths = [len(weights[f"{name}.bias"]) for name in ("bn1", "layer1.1.bn2", "layer2.1.bn2", "layer3.1.bn2")]
        self.requires_grad_(False)

    def forward(self, pixels: Tensor) -> list[Tensor]:
        """Return the features at 1/2, 1/4, 1/8 and 1/16 of the pixels' size."""
        features = [pixels]
        for level in self.levels:
            features.append(level(features[-1]))
        return features[1:]

    def adapt_to_channels(self, mixing: Tensor) -> Encoder:
        """Return a copy that reads other channels. `mixing` (3, channel) makes red, green and blue of them."""
        adapted = copy.deepcopy(self)
        stem = adapted.levels[0][0]
        stem.weight = nn.Parameter(torch.einsum("ocyx,cn->onyx", stem.weight, mixing), requires_grad=False)
        stem.in_channels = mixing.shape[1]
        return adapted


def _make_convolution(inputs: int, outputs: int, side: int, stride: int = 1) -> nn.Sequential:
    """Return an untrained convolution, followed by batch normalisation."""
    return nn.Sequential(nn.Conv2d(inputs, outputs, side, stride, side // 2, bias=False), nn.BatchNorm2d(outputs))


class Decoder(nn.Module):
    """The rising half of a U-Net (Ronneberger and others 2015), from the encoder's features to logits.

    It works at half the size, and then predicts four pixels from each; layers at full size would double its time.
    `priors` has each output's mean, from which it starts; otherwise rare objects cost it many steps.
    """

    def __init__(self, channels: int, encoder_widths: Sequence[int], priors: Sequence[float]) -> None:
        super().__init__()
        widths, finest = _DECODER_WIDTHS, _DECODER_WIDTHS[0]
        self.details = _make_convolution(channels, finest, 5, 2)  # of every channel, also those that the encoder lacks
        self.skips = nn.ModuleList(_make_convolution(*pair, 1) for pair in zip(encoder_widths, widths, strict=True))
        self.rises = nn.ModuleList(
            nn.Sequential(nn.ReLU(), nn.Conv2d(coarse, fine, 1), nn.Upsample(scale_factor=2, mode="bilinear"))
            for fine, coarse in pairwise(widths)
        )
        self.merges = nn.ModuleList(_make_convolution(width, width, 3) for width in widths[:-1])
        last = nn.ConvTranspose2d(finest, len(priors), 2, 2)
        last.bias.data = torch.tensor([math.log(prior / (1 - prior)) for prior in priors])
        self.head = nn.Sequential(nn.ReLU(), _make_convolution(finest, finest, 3), nn.ReLU(), last)

    def forward(self, pixels: Tensor, features: Sequence[Tensor]) -> Tensor:
        """Return the logits of each output, at the pixels' size."""
        skips = [skip(features[level]) for level, skip in enumerate(self.skips)]
        skips[0] = skips[0] + self.details(pixels)
        merged = skips.pop()
        for level in reversed(range(len(skips))):
            merged = self.merges[level](skips[level] + self.rises[level](merged))
        return self.head(merged)

    def freeze(self) -> Decoder:
        """Return a copy for prediction, with each batch normalisation folded into the convolution before it."""
        frozen = copy.deepcopy(self).eval()
        for pair in list(frozen.modules()):
            if isinstance(pair, nn.Sequential) and isinstance(pair[-1], nn.BatchNorm2d):
                pair[0], pair[1] = fuse_conv_bn_eval(*pair), nn.Identity()
        return frozen.requires_grad_(False)


class Ensemble(nn.Module):
    """An encoder with one or more frozen decoders, whose probabilities are averaged."""

    def __init__(self, encoder: Encoder, decoders: Sequence[Decoder], output_count: int) -> None:
        super().__init__()
        self.encoder, self.decoders, self.sigmoid = encoder, nn.ModuleList(decoders), nn.Sigmoid()
        self.divide = nn.utils.skip_init(nn.Conv2d, output_count, output_count, 1, bias=False)  # as any OpenCV can
        self.divide.weight.data = torch.eye(output_count)[..., None, None] / len(decoders)

    def forward(self, pixels: Tensor) -> Tensor:
        """Return the mean probability of each output, at the pixels' size."""
        features = self.encoder(pixels)
        first, *others = (self.sigmoid(decoder(pixels, features)) for decoder in self.decoders)
        return self.divide(sum(others, first))
