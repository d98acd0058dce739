"""What the pipeline gives. Rows, library results, images and reports are views of it.

Signs that a mask of a stain shows something else: the noise of a bare slide, or what was never scanned.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from entropy_cli.core.errors import RowWarning, unused
from entropy_cli.core.planes import Array, Plane, Strip, above
from entropy_cli.core.records import lazy, record
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.filters.colour import DENSITY_PER_UNIT
from entropy_cli.images.model import Page
from entropy_cli.methods.base import Contrast
from entropy_cli.methods.doubts import mask_warnings
from entropy_cli.methods.solution import DRAWABLE, Solution
from entropy_cli.pipeline.fits import Fit

_FAINTEST, _DENSEST = 0.1, 1.5  # optical densities: a fifth of the light is absorbed, and all but 3%
_NOTABLE = 0.01  # of the image
_MOST_BLACK = 0.1  # of the mask


def is_plainly_stain(mean: float) -> bool:
    """Whether a mask's mean alone tells that, which spares a pass over a whole slide."""
    return _FAINTEST < mean * DENSITY_PER_UNIT < _DENSEST / 2


def stain_warnings(name: str, stain: Plane, mask: Plane) -> Iterator[RowWarning]:
    pixels = marked = black = 0
    total = 0.0
    for amounts, objects in zip(stain.strips(), mask.strips(), strict=True):
        densities = amounts.values[objects.filled(False)] * DENSITY_PER_UNIT
        pixels += amounts.select(amounts.values).size
        marked, total = marked + len(densities), total + float(densities.sum())
        black += int(np.count_nonzero(densities > _DENSEST))
    if marked > _NOTABLE * pixels and total < _FAINTEST * marked:
        cure = f"--clamp {_FAINTEST / DENSITY_PER_UNIT:.3f}: leaves such a slide empty"
        yield RowWarning(
            "unstained", f"no {name} stain stands out from the noise, which is all that the mask shows; {cure}"
        )
    elif black > _MOST_BLACK * marked:
        cure = "if that area was not scanned, leave it out with --mask"
        yield RowWarning("black", f"{black / marked:.0%} of the mask is nearly black, and may be no stain; {cure}")


_OWN_OUTLINES = RowWarning(
    "unused",
    "--scope only decides which objects are kept, since their outlines follow each frame's own edges;"
    " to cut all frames at one level, use -m li --flatten",
)


@dataclass
class _MaskCount:
    """Kept while a mask is drawn, so that the objects' share costs no second pass."""

    rows: int = 0
    objects: int = 0
    valid: int = 0


@record
class ChannelResult:
    """One method's result on one channel of one frame."""

    fit: Fit
    settings: Settings
    solution: Solution
    pooled: bool
    mask: Plane | None  # true for the objects; a histogram has none
    _count: _MaskCount = field(default_factory=_MaskCount, repr=False)

    @property
    def is_drawable(self) -> bool:
        return self.solution.status in DRAWABLE

    @property
    def is_given_up(self) -> bool:
        """Whether a pixel method looked no further, as on a blank page, and has said why."""
        return bool(self.fit.answer and self.solution.warnings)

    @property
    def is_picture(self) -> bool:
        """Whether the method warns that this is a photograph, and no page."""
        return isinstance(self.fit.drawing, Contrast) and "picture" in dict(self.fit.drawing.warnings)

    @property
    def is_written_black(self) -> bool:
        """Whether its objects are the 0 of the image that is written, and not the 255."""
        return self.fit.method.draws_black and not self.settings.invert and self.is_drawable

    @property
    def in_image_units(self) -> bool:
        """Whether its thresholds are values of the image itself, not of a filtered one."""
        return self.fit.searched is self.fit.channel.sample

    @property
    def is_plain_cut(self) -> bool:
        """Whether it is the image cut at its thresholds, and nothing more."""
        return self.mask is None or (self.in_image_units and not (self.settings.cleans_up or self.solution.second))

    @property
    def splitting_planes(self) -> list[Plane]:
        """What `--split` looks at beside the mask: the filtered image for seams, or a model's planes for its seeds."""
        if not self.settings.splits or self.settings.split_method == "shape":
            return []
        image = self.fit.image.sample.plane
        return [image] if image and self.settings.split_method == "seams" else self.fit.channel.seed_planes

    @property
    def details(self) -> str:
        """What the filters and a recipe did."""
        return join_notes(self.fit.image.note, self.fit.drawing.note if isinstance(self.fit.drawing, Contrast) else "")

    @lazy
    def frame_warnings(self) -> list[RowWarning]:
        """Those that may differ among the frames of a stack, but for those on the size of the mask."""
        found = [*self.solution.warnings, *self.fit.channel.doubts()]
        if isinstance(self.fit.drawing, Contrast):
            found += self.fit.drawing.warnings
            if self.fit.drawing.doubts and self.solution.status == "ok":
                found += self.fit.drawing.doubts(self.solution.thresholds[0], self.settings.factor)
        if self.fit.channel.is_stain:
            found = [warning for warning in found if warning.word != "polarity" or self.settings.invert]
            found += self._stain_warnings()
        if self.settings.steers and self.fit.answer and self.solution.thresholds:
            found.append(unused("moving the threshold", "the image has only two values"))
        return found

    def _stain_warnings(self) -> Iterator[RowWarning]:
        settings, channel, means = self.settings, self.fit.channel, self.solution.means
        if settings.quantizes or settings.invert or settings.labels or not self.is_drawable:
            return
        if not (self.is_plain_cut and not self.pooled and means and is_plainly_stain(means[-1])):
            assert channel.sample.plane and self.mask
            yield from stain_warnings(channel.name, channel.sample.plane, self.mask)

    def warnings(self, object_share: float | None, of_stack: Sequence[RowWarning] | None = None) -> list[RowWarning]:
        """Where this result speaks for a stack, the share is the stack's, and so are the frames' warnings."""
        settings, chosen = self.settings, self.fit.method
        found = list(self.frame_warnings if of_stack is None else of_stack)
        if object_share is not None and self.solution.status == "ok" and not self.is_given_up:
            is_bright = bool(settings.model) or self.fit.channel.is_stain
            found += mask_warnings(object_share, chosen.method, settings, is_bright)
        if self.pooled and settings.scope != "frame" and self.fit.scale and not chosen.draws_black:
            found.append(_OWN_OUTLINES)
        if settings.methods:  # among all the methods, some are bound to ignore an option
            found += (unused(flag, f"{chosen.method.name} does not use it") for flag in chosen.unused_options(settings))
        if settings.split_scale and settings.model and settings.split_method == "model":
            seeds = " and ".join(settings.model.seed_planes)
            found.append(unused("--split-scale", f"the model's {seeds} part the objects, unless --split-by is given"))
        if settings.quantizes and settings.invert and not settings.flattens:
            found.append(unused("--invert", "classes have no dark or bright side without --flatten"))
        return found

    def _counted_strips(self) -> Iterator[Strip]:
        """Of the mask, with false for the pixels that are left out."""
        assert self.mask
        count, top = self._count, 0
        for strip in self.mask.strips():
            objects = strip.values if strip.valid is None else strip.values & strip.valid
            if top == count.rows:
                count.rows += len(objects)
                count.objects += int(np.count_nonzero(objects))
                count.valid += objects.size if strip.valid is None else int(np.count_nonzero(strip.valid))
            top += len(objects)
            yield Strip(objects, strip.valid)

    def _written_rows(self) -> Iterator[Array]:
        """The mask as 0 and 255, with 0 for the pixels that are left out."""
        for strip in self._counted_strips():
            is_white = Strip(~strip.values, strip.valid).filled(False) if self.is_written_black else strip.values
            yield np.negative(is_white.view(np.uint8))

    def mask_page(self) -> Page:
        frame, bilevel = self.fit.channel.frame, self.settings.bilevel
        assert frame
        blocks = ((rows & 1 if bilevel else rows)[..., None] for rows in self._written_rows())
        return Page(
            frame.shape,
            1,
            np.dtype(np.uint8),
            blocks,
            frame.metadata,
            1 if bilevel else None,
            coverage=self.fit.channel.coverage(),
        )

    def foreground(self, object_share: float | None) -> float | None:
        """The column of that name: the share of the valid pixels that is written as 255."""
        if object_share is None or not self.is_written_black:
            return object_share
        pixels = self.fit.image.sample.summary.total
        return (pixels - round(object_share * pixels)) / max(1, pixels)

    def object_share(self) -> float | None:
        """The share of the valid pixels that is in the mask, if there is one."""
        if self.settings.quantizes or not self.is_drawable:
            return None
        if self.mask is None or self._count.rows < self.mask.shape[0]:
            if self.is_plain_cut and (self.fit.image.sample.summary.histogram or not self.pooled or not self.mask):
                return self._share_from_counts()
            for _ in self._counted_strips():
                pass
        return self._count.objects / max(1, self._count.valid)

    def _share_from_counts(self) -> float:
        summary = self.fit.image.sample.summary
        if histogram := summary.histogram:
            upper = histogram.whole_counts[above(histogram.levels, self.solution.dividing_value(summary.limits))].sum()
        else:
            upper = self.solution.counts[-1] if summary.total else 0
        return int(summary.total - upper if self.settings.invert else upper) / max(1, summary.total)
