"""Turns `--mask` and its options into the gaps of each frame."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np

from trnnm_cli.core.blocks import Block
from trnnm_cli.core.frames import Frame, Gaps, Mask, PackedMask, SampleFormat
from trnnm_cli.core.iterators import alongside, copies
from trnnm_cli.core.morphology import any_channel, dilated, subsampled
from trnnm_cli.errors import InputError
from trnnm_cli.masks import samples
from trnnm_cli.masks.cuts import shot_numbers
from trnnm_cli.masks.damage_log import FrameDamage, SiteLister
from trnnm_cli.masks.finding import NOTHING, Finding, counted
from trnnm_cli.masks.options import MaskOptions, MaskSpec
from trnnm_cli.masks.simulate import simulated_mask
from trnnm_cli.masks.voids import Perimeter, empty_areas, wide_holes

GivenMask = Callable[[Iterator[Frame], bool], Iterator[Finding]]
"""Takes the frames and whether to invert, and yields what a mask file or an array marks in each."""


@dataclass(frozen=True)
class Context:
    """Where some frames lie in the whole input, and what a survey has learnt about the rest of it."""

    block: Block | None = None
    """The block whose window the frames show. None stands for whole frames."""
    first: int = 0
    """The number of the first frame."""
    declares_gaps: bool = False
    """The input has no-data samples somewhere, so `auto` takes those and does not search."""
    perimeter: Perimeter | None = None
    empty_frames: frozenset[int] = field(default_factory=frozenset)
    """The frames that have no data in any block."""
    outside_scene: Sequence[PackedMask] = ()
    """In a series, what no date observes, for each run of frames."""
    has_times: bool = False
    is_video: bool = False
    """A wholly masked frame is then one that could not be decoded."""
    frames_per_run: int | None = None
    """Each run of so many frames shows another level, and starts a shot."""


class Marked(NamedTuple):
    """One frame with its gaps, its shot's number, and what to report about it."""

    frame: Frame
    gaps: Gaps
    shot: int
    damage: FrameDamage


class _Stated(NamedTuple):
    """A frame with the findings of the masks that need no search."""

    frame: Frame
    findings: dict[MaskSpec, Finding]


class GapFinder:
    """Marks the gaps in a picture or clip, or in one block of it."""

    def __init__(
        self,
        options: MaskOptions,
        sample_format: SampleFormat,
        given: Mapping[str, GivenMask] | None = None,
        context: Context | None = None,
    ) -> None:
        """`given` has a reader for each mask that is a file or an array, or that was searched for already."""
        self._options, self._sample_format = options.resolved(destripes=True), sample_format
        self._given, self._context = given or {}, context or Context()
        self._boxes: dict[tuple[MaskSpec, int, int], Mask] = {}
        self._lister = SiteLister(sample_format, self._context.block)
        for spec in options.specs:
            if spec.kind == "alpha" and not sample_format.alpha:
                raise InputError(f"{spec.flag} alpha needs an input with transparency; try auto or value:0")

    def mark(self, frames: Iterable[Frame]) -> Iterator[Marked]:
        """Yields each frame with its gaps. Raises InputError if a mask does not fit the frames.

        The masks that need no search come first. The cuts are then found on the samples that those leave,
        and each shot is searched on its own.
        """
        specs = list(dict.fromkeys(self._options.specs))
        searching = [spec for spec in specs if self._must_search(spec)]
        stated = self._stated(frames, [spec for spec in specs if spec not in searching])
        index = self._context.first
        for shot, numbered in groupby(alongside(stated, self._shot_numbers), lambda pair: pair[1]):
            items, *others = copies((item for item, _ in numbered), len(searching) + 1)
            searches = [self._searched(spec, copy) for spec, copy in zip(searching, others, strict=True)]
            for *found, (frame, findings) in zip(*searches, items, strict=True):
                gaps, damage = self._combined(
                    index, frame, findings | dict(zip(searching, found, strict=True))
                )
                yield Marked(frame, gaps, shot, damage)
                index += 1

    def search(self, spec: MaskSpec, frames: Iterable[Frame]) -> Iterator[Finding]:
        """Yields what one mask's search finds in the frames of a block, which count as one shot."""
        limits = [limit for limit in self._options.limiting if not limit.searches]
        return self._searched(spec, self._stated(frames, limits))

    def _must_search(self, spec: MaskSpec) -> bool:
        is_declared = spec.kind == "auto" and self._context.declares_gaps
        return spec.searches and not is_declared and spec.text not in self._given

    def _stated(self, frames: Iterable[Frame], specs: list[MaskSpec]) -> Iterator[_Stated]:
        own, *others = copies(frames, len(specs) + 1)
        streams = [self._findings(spec, copy) for spec, copy in zip(specs, others, strict=True)]
        for *findings, frame in zip(*streams, own, strict=True):
            yield _Stated(frame, dict(zip(specs, findings, strict=True)))

    def _shot_numbers(self, stated: Iterator[_Stated]) -> Iterator[int]:
        if run := self._context.frames_per_run:
            return (index // run for index, _ in enumerate(stated))
        # A series has no cuts. Each block would find other ones, and frames so large are no film.
        if self._context.block or self._context.has_times or self._context.outside_scene:
            return (0 for _ in stated)
        marking = self._options.marking
        pairs = (
            (frame, _union(finding.holes for spec, finding in findings.items() if spec in marking))
            for frame, findings in stated
        )
        return shot_numbers(pairs, self._sample_format)

    def _searched(self, spec: MaskSpec, stated: Iterator[_Stated]) -> Iterator[Finding]:
        from trnnm_cli.masks.detect.search import searched  # which loads Numba

        # A search that is given to --within too is not limited, and what it fills need not be searched again.
        filled = {one.text for one in self._options.marking if one.searches}
        limits = [text for text in self._options.within if text not in filled]
        within = () if spec.text in self._options.within else tuple(limits)
        options = replace(self._options, mask=spec.text, within=within)

        def search(items: Iterator[_Stated]) -> Iterator[Finding]:
            frames = ((_unmasked(item.frame), _within(item, options.limiting)) for item in items)
            return searched(frames, self._sample_format, options)

        for (frame, _), finding in alongside(stated, search):
            has_mask_band = spec.kind == "auto" and np.ma.is_masked(frame[0])
            yield self._find(spec, frame, 0) if has_mask_band else finding

    def _findings(self, spec: MaskSpec, frames: Iterator[Frame]) -> Iterator[Finding]:
        invert = self._options.invert_mask and spec.flag == "--mask"
        if spec.text in self._given:
            yield from self._given[spec.text](frames, invert)
            return
        for index, frame in enumerate(frames, self._context.first):
            finding = self._find(spec, frame, index)
            yield replace(finding, holes=~finding.holes) if invert else finding

    def _find(self, spec: MaskSpec, frame: Frame, index: int) -> Finding:
        block = self._context.block
        height, width = block.size if block else frame[0].shape[:2]
        rows, columns = block.window if block else np.s_[:, :]
        if spec.kind in ("nodata", "auto"):
            return samples.declared_gaps(frame[0], self._sample_format) or Finding(NOTHING)
        if spec.simulated:
            lost = (_last_simulated_mask if block else simulated_mask)(self._options, height, width, index)
            return Finding(np.broadcast_to(lost, (height, width, 1))[rows, columns] if block else lost)
        if spec.kind == "rows":
            return Finding(_listed_lines(spec, height)[rows, None, None])
        if spec.kind == "columns":
            return Finding(_listed_lines(spec, width)[None, columns, None])
        if spec.kind == "box":
            if (spec, height, width) not in self._boxes:  # All frames share one array.
                down, across = _box(spec, height, width)
                self._boxes[spec, height, width] = down[rows, None, None] & across[columns, None]
            return Finding(self._boxes[spec, height, width])
        if spec.kind == "value":
            tolerance = self._options.tolerance or 0
            holes = samples.pixels_of_value(_unmasked(frame), spec.values(), self._sample_format, tolerance)
            return Finding(holes, counted("matching pixel", holes))
        holes = samples.transparent(np.asarray(frame[0]))
        return Finding(holes, counted("transparent pixel", holes), make_opaque=True)

    def _combined(self, index: int, frame: Frame, found: dict[MaskSpec, Finding]) -> tuple[Gaps, FrameDamage]:
        """Combines what all masks found in a frame, and applies the options that grow or limit them."""
        options, sample_format = self._options, self._sample_format
        findings = [found[spec] for spec in options.marking] if options.applies_to(index) else []
        if findings and self._context.is_video and not options.simulated and np.ma.getmask(frame[0]).all():
            findings = [Finding(~NOTHING, {"lost frames": 0}, kind="lost frame")]
        protected = _union(found[spec].holes for spec in options.protecting)
        outside = ~_union(found[spec].holes for spec in options.limiting) if options.within else NOTHING
        spared = _union([protected, outside])

        wide = [self._too_wide(finding, frame, index) for finding in findings]
        parts = [
            _without(dilated(_without(finding.holes, too_wide), options.dilate), too_wide)
            for finding, too_wide in zip(findings, wide, strict=True)
        ]
        missing = _without(_union(parts), spared)
        excluded = too_wide = _without(_without(_union(wide), missing), spared)
        if not options.fringes:  # which mends the rims of gaps instead
            unusable = _union(finding.unusable for finding in findings)
            excluded = _union([excluded, _without(_without(unusable, missing), protected)])
        if (empty := samples.no_data(frame[0], sample_format)) is not None:
            if options.simulated:  # There is no truth to compare with.
                missing = missing & ~empty
            excluded = _union([excluded, _without(empty, missing)])

        by_plane = partial(_by_plane, frame=frame, sample_format=sample_format)
        gaps = Gaps(by_plane(missing), by_plane(excluded))
        clear = _union(part for part, finding in zip(parts, findings, strict=True) if finding.make_opaque)
        if clear.any():
            gaps = _with_transparent(gaps, clear, frame)
        if options.fringes:
            gaps = self._with_fringes(gaps, any(finding.inexact for finding in findings))
        if protected.any():  # Also the chroma that a protected pixel shares with a missing one.
            kept = by_plane(protected)
            gaps = replace(gaps, missing=tuple(map(_without, gaps.missing, kept)), protected=kept)
        return gaps, self._lister.damage(findings, gaps, too_wide, outside)

    def _too_wide(self, finding: Finding, frame: Frame, index: int) -> Mask:
        """Returns the holes that are left alone: those wider than --max-gap, and an empty border."""
        max_gap, holes, context = self._options.max_gap, finding.holes, self._context
        if context.outside_scene and finding.kind == "no data":
            outside = context.outside_scene[index // (context.frames_per_run or sys.maxsize)].unpacked()
            return outside | wide_holes(holes & ~outside, max_gap) if max_gap else outside
        if context.block and finding.kind == "lost frame":  # Only the block's window is blank.
            return holes
        if not (max_gap or finding.empty) or not holes.any():
            return NOTHING
        holes = np.broadcast_to(holes, (*frame[0].shape[:2], holes.shape[2]))
        is_lost = index in context.empty_frames if context.block else holes.all()
        if finding.empty and (max_gap or not is_lost):  # A lost frame is filled from its neighbours.
            border = context.perimeter.within(context.block) if context.perimeter and context.block else None
            return empty_areas(holes, max_gap, border)
        return wide_holes(holes, max_gap) if max_gap else NOTHING

    def _with_fringes(self, gaps: Gaps, inexact: bool) -> Gaps:
        if len(gaps.missing) > 1:
            return replace(gaps, missing=(gaps.missing[0], dilated(gaps.missing[1], 1) & ~gaps.excluded[1]))
        is_rgb = self._sample_format.colour == "rgb"
        return replace(gaps, has_fringes=is_rgb and inexact and not gaps.excluded[0].any())


_last_simulated_mask = lru_cache(1)(simulated_mask)  # All blocks of a picture cut theirs from one draw.


def _within(stated: _Stated, limits: list[MaskSpec]) -> Mask | None:
    """Returns the (H, W) pixels that --within marks, unless it is absent or needs a search itself."""
    if not limits or any(spec.searches for spec in limits):
        return None
    pixels = any_channel(_union(stated.findings[spec].holes for spec in limits))
    return np.broadcast_to(pixels[..., 0], stated.frame[0].shape[:2])


def _with_transparent(gaps: Gaps, clear: Mask, frame: Frame) -> Gaps:
    """Takes the alpha of transparent gaps out of the missing samples, since it is set and not filled."""
    missing = np.broadcast_to(gaps.missing[0], frame[0].shape).copy()
    transparent = missing[..., -1:] & any_channel(clear)
    missing[..., -1:] &= ~transparent
    return replace(gaps, missing=(missing, *gaps.missing[1:]), transparent=transparent)


def _listed_lines(spec: MaskSpec, size: int) -> Mask:
    lines = np.zeros(size, bool)
    for first, last in spec.lines():
        if last >= size:
            raise InputError(
                f"{spec.flag} names {spec.kind[:-1]} {last}, but the input has {size} {spec.kind}; "
                f"count them from 0 to {size - 1}"
            )
        lines[first : last + 1] = True
    return lines


def _box(spec: MaskSpec, height: int, width: int) -> tuple[Mask, Mask]:
    """Its rows and columns, as far as they lie in the picture."""
    left, top, across, down = spec.box()
    if left >= width or top >= height:
        raise InputError(
            f"{spec.flag} {spec.text} lies outside the input, which is {width}×{height}; "
            "give its left, top, width and height in pixels"
        )
    rows, columns = np.zeros(height, bool), np.zeros(width, bool)
    rows[top : top + down] = columns[left : left + across] = True
    return rows, columns


def _unmasked(frame: Frame) -> Frame:
    return tuple(map(np.asarray, frame))


def _union(masks: Iterable[Mask]) -> Mask:
    return reduce(np.logical_or, [mask for mask in masks if mask.any()] or [NOTHING])


def _without(mask: Mask, other: Mask) -> Mask:
    return mask & ~other if other.any() else mask


def _by_plane(mask: Mask, frame: Frame, sample_format: SampleFormat) -> tuple[Mask, ...]:
    masks = []
    start = 0
    for plane in frame:
        part = mask if mask.shape[2] == 1 else mask[..., start : start + plane.shape[2]]
        part = subsampled(part, frame[0].shape, plane.shape, sample_format.chroma_grid)
        masks.append(np.broadcast_to(part, (*plane.shape[:2], part.shape[2])))
        start += plane.shape[2]
    return tuple(masks)
