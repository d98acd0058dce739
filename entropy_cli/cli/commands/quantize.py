"""The command `quantize`, which reduces each image to a few shades."""

from __future__ import annotations

from collections.abc import Sequence

from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.tasks.quantize import QuantizeTask
from entropy_cli.cli.display import Display
from entropy_cli.cli.options import declare_batch_command
from entropy_cli.core.settings import Settings

# The options that -h shows, with their short texts.
_ESSENTIALS = {
    "method": "otsu, kapur, li, quweider (the default), ...",
    "levels": "The number of shades; by default 8.",
    "prior": "Or let the method choose: a higher P gives fewer.",
    "color": "rgb (the default), hsv or gray.",
    "channel": "Only this one: a number from 0, or a name.",
    "scope": "The same shades for each frame, file or batch.",
    "values": "Paint as mean (the default), labels, spread or cells.",
    "indexed": "Write a small palette PNG.",
    "scores": "Add PSNR and SSIM to each row.",
    "output": "A folder (entthresh-out), or an image's name.",
    "format": "png, tiff, pdf, ...",
}
# The texts for --help of the options that mean something else in this command.
_HELPS = {
    "invert": "With --flatten: the objects are darker than the background.",
    "channel": "Only this channel: its number from 0, or its own name; or luma, r, g, b, alpha, a stain, and so on.",
    "scope": "One set of thresholds for each frame (the default), for each stack, or for all inputs together.",
}


@declare_batch_command(
    "quantize", "quweider", _ESSENTIALS, _HELPS, hint="for photographs, -m otsu keeps far more than the default does"
)
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Reduce each image to a few shades, with the best possible thresholds.

    \b
      entthresh quantize -m otsu -n 8 photo.jpg      closest to the original
      entthresh quantize -m otsu -n 4 --values cells --indexed photo.jpg
      entthresh quantize -m kapur -n 3 --scores img.png
    """
    return Display(options).run(QuantizeTask, inputs, settings)
