"""The result of the pipeline for a method on a channel: its solution, its mask and its warnings.

The commands' rows, images and reports, and the library's `Result`, are all made from a `ChannelResult`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from entropy_cli.core.errors import RowWarning, make_unused_option_warning
from entropy_cli.core.planes import Array, Plane, Strip, is_above_threshold
from entropy_cli.core.records import lazy, record
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.filters.colour import DENSITY_PER_UNIT
from entropy_cli.images.model import Page
from entropy_cli.methods.base import Contrast
from entropy_cli.methods.result_warnings import find_mask_warnings
from entropy_cli.methods.solution import STATUSES_WITH_IMAGE, Solution
from entropy_cli.pipeline.fits import Fit

_MIN_STAIN_DENSITY = 0.1  # the optical density of the faintest stain, which absorbs a fifth of the light
_MAX_STAIN_DENSITY = 1.5  # above this optical density a pixel is nearly black: it absorbs all but 3% of the light
_MIN_UNSTAINED_FRACTION = 0.01  # a faint mask gets the warning `unstained` only if it covers more of the image
_MAX_BLACK_FRACTION = 0.1  # if more of a stain's mask is nearly black, it gets the warning `black`

_POOLED_OUTLINES_WARNING = RowWarning(
    "unused",
    "with this method, --scope only decides which objects are kept, since their outlines follow each frame's own edges;"
    " to cut all frames at one level, use -m li --flatten",
)


@dataclass
class _MaskCounts:
    """Pixel counts that are kept while a mask is read, so that its object fraction costs no second pass."""

    rows: int = 0  # how many rows have been counted, from the top
    object_pixels: int = 0
    valid_pixels: int = 0


@record
class ChannelResult:
    """A method's result on a single channel of a single frame: its thresholds, and a lazy mask."""

    fit: Fit
    settings: Settings
    solution: Solution
    is_pooled: bool  # whether the solution was found for many frames together
    mask: Plane | None  # after the clean-up, and true for the objects; None if the input is a histogram
    _counts: _MaskCounts = field(default_factory=_MaskCounts, repr=False)

    @property
    def can_render(self) -> bool:
        """Whether an output image can be made: the status is "ok" or "flat", and not "none" or "error"."""
        return self.solution.status in STATUSES_WITH_IMAGE

    @property
    def has_given_up(self) -> bool:
        """Whether the method stopped before seeking a threshold, as on a blank page, and gave a warning of why."""
        return bool(self.fit.known_solution and self.solution.warnings)

    @property
    def is_photograph(self) -> bool:
        """Whether the method warns that the image is a photograph, and not a page of text."""
        return isinstance(self.fit.method_output, Contrast) and "picture" in dict(self.fit.method_output.warnings)

    @property
    def is_written_black(self) -> bool:
        """Whether the objects are 0 in the output image, as ink on paper is, and not 255."""
        return self.fit.method.draws_black and not self.settings.invert and self.can_render

    @property
    def is_in_image_units(self) -> bool:
        """Whether the thresholds are values of the image itself, and not of a filtered image."""
        return self.fit.searched_values is self.fit.channel.values

    @property
    def is_plain_cut(self) -> bool:
        """Whether the result is just the unfiltered image cut at its thresholds, with no clean-up or second test."""
        return self.mask is None or (self.is_in_image_units and not (self.settings.cleans_up or self.solution.second))

    @property
    def splitting_planes(self) -> list[Plane]:
        """The planes that `--split` needs beside the mask: the filtered image for seams, or a model's seed planes."""
        if not self.settings.splits or self.settings.split_method == "shape":
            return []
        image = self.fit.image.values.plane
        return [image] if image and self.settings.split_method == "seams" else self.fit.channel.seed_planes

    @property
    def processing_note(self) -> str:
        """A note for the user of how the image was filtered or flattened, by the options or the method; or ""."""
        return join_notes(
            self.fit.image.note, self.fit.method_output.note if isinstance(self.fit.method_output, Contrast) else ""
        )

    @lazy
    def frame_warnings(self) -> list[RowWarning]:
        """The warnings that may differ among the frames of a stack, except those about the area of the mask."""
        warnings = [*self.solution.warnings, *self.fit.channel.find_warnings()]
        if isinstance(self.fit.method_output, Contrast):
            warnings += self.fit.method_output.warnings
            if self.fit.method_output.doubts and self.solution.status == "ok":
                warnings += self.fit.method_output.doubts(self.solution.thresholds[0], self.settings.factor)
        if self.fit.channel.is_stain:
            warnings = [warning for warning in warnings if warning.word != "polarity" or self.settings.invert]
            warnings += self._find_stain_warnings()
        if self.settings.steers and self.fit.known_solution and self.solution.thresholds:
            warnings.append(make_unused_option_warning("moving the threshold", "the image has only two values"))
        return warnings

    def _find_stain_warnings(self) -> Iterator[RowWarning]:
        """Yield a warning if the mask of a stain seems to show noise or unscanned black, reading it only if need be."""
        settings, channel, means = self.settings, self.fit.channel, self.solution.means
        if settings.quantizes or settings.invert or settings.labels or not self.can_render:
            return
        if not (self.is_plain_cut and not self.is_pooled and means and _is_clearly_stained(means[-1])):
            assert channel.values.plane and self.mask
            yield from _inspect_stain_mask(channel.name, channel.values.plane, self.mask)

    def list_warnings(
        self, object_fraction: float | None, stack_warnings: Sequence[RowWarning] | None = None
    ) -> list[RowWarning]:
        """Return all the result's warnings: the frame's, and those about the area of the mask and unused options.

        `object_fraction` is the mask's fraction of the valid pixels, or None if there is no mask. If this result stands
        for a stack, pass the stack's fraction, and its frames' warnings as `stack_warnings`.
        """
        settings, chosen = self.settings, self.fit.method
        warnings = list(self.frame_warnings if stack_warnings is None else stack_warnings)
        if object_fraction is not None and self.solution.status == "ok" and not self.has_given_up:
            # Cells may well cover most of a dish, and if the polarity is wrong, their seeds tell.
            is_bright = bool(settings.model or settings.seeds) or self.fit.channel.is_stain
            warnings += find_mask_warnings(object_fraction, chosen.method, settings, is_bright)
        if self.is_pooled and settings.scope != "frame" and self.fit.scale and not chosen.draws_black:
            warnings.append(_POOLED_OUTLINES_WARNING)
        if settings.methods:  # among all the methods, some are bound to ignore an option
            warnings += (
                make_unused_option_warning(flag, f"{chosen.method.name} does not use it")
                for flag in chosen.list_unused_options(settings)
            )
        if settings.model and settings.invert and not settings.labels:
            advice = "a model's objects are bright, whatever they were in the image, so this mask is their background"
            warnings.append(RowWarning("polarity", f"{advice}; leave out --invert"))
        if settings.split_scale and settings.model and settings.split_method == "model":
            seeds = " and ".join(settings.model.seed_planes)
            warnings.append(
                make_unused_option_warning(
                    "--split-scale", f"the model's {seeds} split the objects, unless --split-by is given"
                )
            )
        if settings.quantizes and settings.invert and not settings.flattens:
            warnings.append(
                make_unused_option_warning("--invert", "classes have no dark or bright side without --flatten")
            )
        return warnings

    def _read_and_count_strips(self) -> Iterator[Strip]:
        """Yield the mask's strips with False at masked pixels, and count its object and valid pixels on the way."""
        assert self.mask
        counts, top = self._counts, 0
        for strip in self.mask.strips():
            objects = strip.values if strip.valid is None else strip.values & strip.valid
            if top == counts.rows:  # the mask may be read several times, but each row counts once
                counts.rows += len(objects)
                counts.object_pixels += int(np.count_nonzero(objects))
                counts.valid_pixels += objects.size if strip.valid is None else int(np.count_nonzero(strip.valid))
            top += len(objects)
            yield Strip(objects, strip.valid)

    def _render_rows(self) -> Iterator[Array]:
        """Yield the output image as uint8 blocks (rows, width) of 0 and 255, with 0 at masked pixels."""
        for strip in self._read_and_count_strips():
            is_white = Strip(~strip.values, strip.valid).filled(False) if self.is_written_black else strip.values
            yield np.negative(is_white.view(np.uint8))  # 1 wraps round to 255

    def render_mask_page(self) -> Page:
        """Return the mask as a page for an image writer, with the values 0 and 255, or 0 and 1 under `--bilevel`."""
        frame, bilevel = self.fit.channel.frame, self.settings.bilevel
        assert frame
        blocks = ((rows & 1 if bilevel else rows)[..., None] for rows in self._render_rows())
        return Page(
            frame.shape,
            1,
            np.dtype(np.uint8),
            blocks,
            frame.metadata,
            1 if bilevel else None,
            coverage=self.fit.channel.make_coverage_reader(),
        )

    def compute_foreground(self, object_fraction: float | None) -> float | None:
        """Return the `foreground` column, the fraction of the valid pixels that is written as 255; None without a mask.

        That is `object_fraction` itself, unless the objects are written black.
        """
        if object_fraction is None or not self.is_written_black:
            return object_fraction
        valid_pixels = self.fit.image.values.summary.total
        return (valid_pixels - round(object_fraction * valid_pixels)) / max(1, valid_pixels)

    def compute_object_fraction(self) -> float | None:
        """Return the fraction of the valid pixels that are objects; None if the method quantizes or has failed.

        The mask is read only if that has not happened yet, and the counts of the classes cannot tell.
        """
        if self.settings.quantizes or not self.can_render:
            return None
        if self.mask is None or self._counts.rows < self.mask.shape[0]:
            if self.is_plain_cut and (self.fit.image.values.summary.histogram or not self.is_pooled or not self.mask):
                return self._compute_fraction_from_counts()
            for _ in self._read_and_count_strips():
                pass
        return self._counts.object_pixels / max(1, self._counts.valid_pixels)

    def _compute_fraction_from_counts(self) -> float:
        """Return the fraction of the valid pixels on the objects' side of the threshold, without reading the mask.

        It comes from the histogram or the classes' counts, so it holds only if the mask had no clean-up.
        """
        summary = self.fit.image.values.summary
        if histogram := summary.histogram:
            upper_pixels = histogram.whole_counts[
                is_above_threshold(histogram.levels, self.solution.get_mask_threshold(summary.limits))
            ].sum()
        else:
            upper_pixels = self.solution.counts[-1] if summary.total else 0
        return int(summary.total - upper_pixels if self.settings.invert else upper_pixels) / max(1, summary.total)


def _is_clearly_stained(mean: float) -> bool:
    """Return whether the mean amount of stain within a mask is neither as faint as noise nor nearly black.

    If so, the slide's pixels need not be read again to check the mask.
    """
    return _MIN_STAIN_DENSITY < mean * DENSITY_PER_UNIT < _MAX_STAIN_DENSITY / 2


def _inspect_stain_mask(stain_name: str, stain: Plane, mask: Plane) -> Iterator[RowWarning]:
    """Read a stain's plane and its mask, and yield a warning if the mask seems to show something other than stain.

    It is `unstained` if the mask is as faint as the noise of a bare slide, and `black` if much of it is nearly black,
    as areas that were never scanned are.
    """
    valid_pixels = object_pixels = black_pixels = 0
    density_sum = 0.0
    for amounts, objects in zip(stain.strips(), mask.strips(), strict=True):
        densities = amounts.values[objects.filled(False)] * DENSITY_PER_UNIT
        valid_pixels += amounts.select(amounts.values).size
        object_pixels += len(densities)
        density_sum += float(densities.sum())
        black_pixels += int(np.count_nonzero(densities > _MAX_STAIN_DENSITY))
    if object_pixels > _MIN_UNSTAINED_FRACTION * valid_pixels and density_sum < _MIN_STAIN_DENSITY * object_pixels:
        advice = f"--clamp {_MIN_STAIN_DENSITY / DENSITY_PER_UNIT:.3f}: gives such a slide an empty mask"
        yield RowWarning(
            "unstained", f"no {stain_name} stain stands out from the noise, so the mask shows only noise; {advice}"
        )
    elif black_pixels > _MAX_BLACK_FRACTION * object_pixels:
        advice = "if that area was not scanned, leave it out with --mask"
        black_fraction = black_pixels / object_pixels
        yield RowWarning("black", f"{black_fraction:.0%} of the mask is nearly black, and may not be stain; {advice}")
