"""The command `quantize`, which reduces each image to a few shades."""

from __future__ import annotations

from collections.abc import Sequence

from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.tasks.quantize import QuantizeTask
from entropy_cli.cli.display import Display
from entropy_cli.cli.options import declare_batch_command
from entropy_cli.core.settings import FILTERS, PIXELS, Settings

# The options that -h shows, with their short texts.
_ESSENTIALS = {
    "method": "otsu, kapur, li, quweider (the default), ...",
    "levels": "The number of shades; by default 8.",
    "prior": "Let the method choose; a higher P gives fewer shades.",
    "color": "rgb (the default), hsv or gray.",
    "channel": "Only this channel: a number from 0, or a name.",
    "scope": "The same shades for each frame, file or batch.",
    "values": "Fill with mean (default), labels, spread or cells.",
    "indexed": "Write a small palette PNG.",
    "scores": "Add PSNR and SSIM to each row.",
    "output": "A folder (default entthresh-out), or an image's name.",
    "format": "png, tiff, pdf, ...",
}
# The texts for --help of the options that mean something else in this command.
_HELPS = {
    "invert": "With --flatten or --flatten-scale: the objects are darker than the background.",
    "channel": "Quantize only this channel: give its number, counted from 0, or its name in the file. For colour "
    "images there are also luma (brightness), r, g, b, alpha, stains such as dab, and others.",
    "scope": "Find one set of thresholds for each frame (the default), for each file, or for the whole batch.",
}
# The headings that come first in --help, with the options that are moved under them.
_HEADINGS = {
    "Choosing the shades": ("method", "levels", "prior", "scope", "values", "settings"),
    PIXELS: (),
    FILTERS: ("blur", "flatten", "flatten_scale", "invert"),
}
_HINT = "for photographs, -m otsu keeps far more detail than the default method"


@declare_batch_command("quantize", "quweider", _ESSENTIALS, _HELPS, _HEADINGS, _HINT)
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Reduce each image to a few shades, with the best possible thresholds.

    \b
      entthresh quantize -m otsu -n 8 photo.jpg      closest to the original
      entthresh quantize -m otsu -n 4 --values cells --indexed photo.jpg
      entthresh quantize -m kapur -n 3 --scores img.png
    """
    return Display(options).run(QuantizeTask, inputs, settings)
