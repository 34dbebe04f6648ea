"""From `--mask` and its options to the gaps of each frame."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from trnnm_cli.core.blocks import Area
from trnnm_cli.core.frames import Frame, Gaps, Mask, MaskedFrame, SampleFormat, share_of
from trnnm_cli.core.morphology import any_channel, dilated, subsampled, upsampled
from trnnm_cli.errors import InputError
from trnnm_cli.masks import samples
from trnnm_cli.masks.damage_log import DamageLog
from trnnm_cli.masks.finding import NOTHING, TOO_WIDE, Finding, FindingSummary, counted, sites_in
from trnnm_cli.masks.mask_file import MaskFile, read_masks
from trnnm_cli.masks.options import MaskOptions, MaskSpec
from trnnm_cli.masks.simulate import simulated_mask
from trnnm_cli.masks.voids import WIDEST_GAP, empty_areas, wide_holes

SUSPICIOUS_SHARE = 0.9


class GapFinder:
    """Marks a stream of frames. `found`, `damage` and `warnings` are set when the stream ends."""

    def __init__(
        self,
        options: MaskOptions,
        sample_format: SampleFormat,
        mask_files: Mapping[str, MaskFile] | None = None,
        *,
        expects_gaps: bool = True,
    ) -> None:
        """`mask_files` has the opened file for each mask that names one."""
        self._options, self._sample_format, self._mask_files = (
            options.resolved(),
            sample_format,
            mask_files or {},
        )
        self._expects_gaps = expects_gaps
        self.found: str | None = None
        self.damage: list[dict[str, Any]] = []
        self.warnings: list[str] = []
        self._log = DamageLog()
        self._summary = FindingSummary(
            hint_at_fringes=sample_format.colour in ("rgb", "yuv") and not self._options.fringes
        )
        self._missing_shares: list[float] = []
        self._frame_count, self._has_wide_holes, self._has_specks = 0, False, False
        for spec in (*options.marking, *options.protecting):
            if spec.kind == "alpha" and not sample_format.alpha:
                raise InputError(f"{spec.flag} alpha needs an input with transparency; try auto or value:0")

    def mark(self, frames: Iterable[Frame]) -> Iterator[MaskedFrame]:
        """Yields each frame with its gaps. Raises InputError if a mask does not fit the frames."""
        yield from self._marks(frames)
        self.conclude()

    def _marks(self, frames: Iterable[Frame]) -> Iterator[MaskedFrame]:
        options = self._options
        specs, chosen = [*options.marking, *options.protecting], options.frame_ranges()
        copies = _copies(frames, len(specs) + 1)
        streams = [self._findings(spec, copy) for spec, copy in zip(specs, copies[1:], strict=True)]
        for index, (*findings, frame) in enumerate(zip(*streams, copies[0], strict=True)):
            is_chosen = any(first <= index <= last for first, last in chosen)
            marking = findings[: len(options.marking)] if is_chosen else []
            if (
                is_chosen
                and not options.simulated
                and np.ma.is_masked(frame[0])
                and np.ma.getmask(frame[0]).all()
            ):
                marking = [Finding(~NOTHING, {"lost frames": 0}, kind="lost frame")]
            protected = _union(finding.holes for finding in findings[len(options.marking) :])
            self._summary.add(_joined(marking))
            marked, too_wide = self._marked(frame, marking, protected)
            self._has_wide_holes |= bool(too_wide.any())
            self._has_specks |= any(finding.has_specks for finding in marking)
            self._note(index, marking, marked[1], too_wide)
            if is_chosen:
                self._missing_shares.append(share_of(marked[1].missing[0]))
            self._frame_count = index + 1
            yield marked

    def conclude(self) -> None:
        self.found, self.damage = self._summary.sentence(), self._log.entries()
        if self.found and self._has_wide_holes:
            self.found = f"{self.found[:-1]}; {self._left_alone()}."
        self._check_frames(self._frame_count)
        self.warnings += self._warnings(float(np.mean(self._missing_shares or [0])), self._has_wide_holes)
        self.warnings += self._log.warnings()
        if self._has_specks and all(spec.kind != "specks" for spec in self._options.marking):
            self.warnings.append(
                "there seem to be hot pixels or impulse noise, which --add-mask specks repairs"
            )

    def _note(self, index: int, findings: list[Finding], gaps: Gaps, too_wide: Mask) -> None:
        size = gaps.missing[0].shape[:2]
        missing = gaps.missing[0]
        for finding in findings:
            if len(gaps.missing) > 1 and finding.holes.shape[2] > 1:  # chroma may be missing on its own
                missing = missing | upsampled(
                    any_channel(gaps.missing[1]), size, self._sample_format.chroma_grid
                )
            sites = finding.sites
            if finding.kind and not self._log.is_full:
                holes = np.broadcast_to(any_channel(_without(finding.holes, too_wide)), (*size, 1))
                sites = sites_in(finding.kind, holes)
            self._log.add(index, sites, missing)
        self._log.add(index, sites_in("no data", too_wide, TOO_WIDE), missing)

    def _findings(self, spec: MaskSpec, frames: Iterator[Frame]) -> Iterator[Finding]:
        invert = self._options.invert_mask and spec.flag == "--mask"
        if spec.kind == "file":
            yield from map(
                Finding, read_masks(self._mask_files[spec.text], frames, self.warnings, invert=invert)
            )
        elif spec.kind in ("auto", "specks"):
            from trnnm_cli.masks.detect.search import searched  # which loads numba

            frames, originals = _copies(frames, 2)
            options = replace(self._options, mask=spec.text)
            search = searched(map(_unmasked, frames), self._sample_format, options)
            for (_, finding), frame in zip(search, originals, strict=True):
                has_mask_band = spec.kind == "auto" and np.ma.is_masked(frame[0])
                yield self._find(MaskSpec("nodata"), frame, 0) if has_mask_band else finding
        else:
            for index, frame in enumerate(frames):
                finding = self._find(spec, frame, index)
                yield replace(finding, holes=~finding.holes) if invert else finding

    def _find(self, spec: MaskSpec, frame: Frame, index: int) -> Finding:
        height, width, _ = frame[0].shape
        if spec.kind == "nodata":
            return samples.declared_gaps(frame[0], self._sample_format) or Finding(NOTHING)
        if spec.simulated:
            return Finding(simulated_mask(self._options, height, width, index))
        if spec.kind in ("rows", "columns", "box"):
            return Finding(placed_mask(spec, (height, width), np.s_[:, :]))
        if spec.kind == "value":
            tolerance = self._options.tolerance or 0
            holes = samples.pixels_of_value(_unmasked(frame), spec.values(), self._sample_format, tolerance)
            return Finding(holes, counted("matching pixel", holes))
        holes = samples.transparent(np.asarray(frame[0]))
        return Finding(holes, counted("transparent pixel", holes), make_opaque=True)

    def _marked(self, frame: Frame, findings: list[Finding], protected: Mask) -> tuple[MaskedFrame, Mask]:
        """The frame with its gaps, and the holes that were too wide to fill."""
        empty = samples.no_data(frame[0], self._sample_format)
        frame = _unmasked(frame)
        wide = [self._too_wide(finding.holes, frame, finding) for finding in findings]
        parts = [
            _without(dilated(_without(finding.holes, too_wide), self._options.dilate), too_wide)
            for finding, too_wide in zip(findings, wide, strict=True)
        ]
        missing = _without(_union(parts), protected)
        excluded = too_wide = _without(_without(_union(wide), missing), protected)
        if not self._options.fringes:  # which mends the rims of gaps instead
            unusable = _union(finding.unusable for finding in findings)
            excluded = _union([excluded, _without(_without(unusable, missing), protected)])
        if empty is not None:
            if self._options.simulated:  # there is no truth to compare with
                missing = missing & ~empty
            excluded = _union([excluded, _without(empty, missing)])
        transparent = _union(
            part for part, finding in zip(parts, findings, strict=True) if finding.make_opaque
        )
        frame, missing = self._made_opaque(frame, missing, _without(transparent, protected))
        gaps = Gaps(
            _by_plane(missing, frame, self._sample_format), _by_plane(excluded, frame, self._sample_format)
        )
        if self._options.fringes:
            gaps = self._with_fringes(gaps, _joined(findings))
        if protected.any():  # Also the chroma that a protected pixel shares with a missing one.
            kept = _by_plane(protected, frame, self._sample_format)
            gaps = replace(gaps, missing=tuple(map(_without, gaps.missing, kept)), protected=kept)
        return (frame, gaps), too_wide

    def _too_wide(self, holes: Mask, frame: Frame, finding: Finding) -> Mask:
        max_gap = self._options.max_gap
        if not (max_gap or finding.empty) or not holes.any():
            return NOTHING
        holes = np.broadcast_to(holes, (*frame[0].shape[:2], holes.shape[2]))
        if finding.empty and (max_gap or not holes.all()):  # a lost frame is filled from its neighbours
            return empty_areas(holes, max_gap)
        return wide_holes(holes, max_gap) if max_gap else NOTHING

    def _made_opaque(self, frame: Frame, missing: Mask, transparent: Mask) -> tuple[Frame, Mask]:
        if not transparent.any():
            return frame, missing
        plane = frame[0].copy()
        alpha = plane.shape[2] - 1
        opaque = (
            self._sample_format.value_range[1]
            if self._sample_format.value_range
            else np.nanmax(plane[..., alpha], initial=1)
        )
        missing = np.broadcast_to(missing, (*plane.shape[:2], _channel_count(frame))).copy()
        filled = missing[..., alpha] & any_channel(transparent)[..., 0]
        plane[..., alpha][filled] = opaque
        missing[..., alpha] &= ~filled
        return (plane, *frame[1:]), missing

    def _with_fringes(self, gaps: Gaps, finding: Finding) -> Gaps:
        if len(gaps.missing) > 1:
            return replace(gaps, missing=(gaps.missing[0], dilated(gaps.missing[1], 1) & ~gaps.excluded[1]))
        is_rgb = self._sample_format.colour == "rgb"
        return replace(gaps, has_fringes=is_rgb and finding.inexact and not gaps.excluded[0].any())

    def _left_alone(self) -> str:
        place = f", the largest within {self._log.widest()}" if self._log.widest() else ""
        if self._options.max_gap:
            return f"holes wider than {self._options.max_gap} pixels are left alone{place}"
        return (
            f"an empty border and holes wider than {WIDEST_GAP} pixels are left alone (see --max-gap){place}"
        )

    def _check_frames(self, count: int) -> None:
        if self._options.frames is None:
            return
        firsts, lasts = zip(*self._options.frame_ranges(), strict=True)
        has = f"the input has {count} frame{'s' * (count != 1)}"
        if min(firsts) >= count:
            raise InputError(f"--frames begins at {min(firsts)}, but {has}; count them from 0 to {count - 1}")
        if max(lasts) >= count:
            self.warnings.append(f"--frames goes on to {max(lasts)}, but {has}, counted from 0")

    def _warnings(self, missing_share: float, left_alone: bool) -> list[str]:
        options = self._options
        if missing_share > SUSPICIOUS_SHARE and options.kind not in ("auto", "stripes", "pixels"):
            remedy = "leave out" if options.invert_mask else "add"
            return [
                f"the mask marks {missing_share:.1%} of the samples as missing; "
                f"if it marks the ones to keep, {remedy} --invert-mask"
            ]
        if missing_share > 0:
            return []
        if left_alone:
            return [f"nothing was filled: {self._left_alone()}"]
        if options.kind in ("auto", "nodata") and not self._expects_gaps:
            return []
        if options.kind == "auto":
            return [
                f"found no {'sure ' * bool(self.damage)}gaps, so the samples are unchanged; "
                "name them with --mask rows:10-12, columns:7, value:0, alpha or a mask file"
            ]
        if options.kind == "specks":
            return ["found no specks, so the samples are unchanged; --sensitivity high asks for less proof"]
        if options.kind == "value" and self._sample_format.colour == "yuv":
            return ["no pixel has that value; video is matched as Y or Y,U,V, where black is usually 16"]
        if options.kind == "nodata":
            return ["found no nodata or NaN samples, so nothing changes; try --mask auto or value:0"]
        return ["the mask marks nothing as missing, so the samples are unchanged"]


def placed_mask(spec: MaskSpec, size: tuple[int, int], area: Area) -> Mask:
    """What `rows:`, `columns:` or `box:` marks in an area of a picture."""
    if spec.kind == "rows":
        return _listed_lines(spec, size[0])[area[0], None, None]
    if spec.kind == "columns":
        return _listed_lines(spec, size[1])[None, area[1], None]
    rows, columns = _box(spec, *size)
    return rows[area[0], None, None] & columns[area[1], None]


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


def _copies(frames: Iterable[Frame], count: int) -> list[Iterator[Frame]]:
    """itertools.tee, which would hold on to dozens of frames."""
    source = iter(frames)
    queues: list[deque[Frame]] = [deque() for _ in range(count)]

    def copy(own: deque[Frame]) -> Iterator[Frame]:
        while True:
            if not own:
                if (frame := next(source, None)) is None:
                    return
                for queue in queues:
                    queue.append(frame)
            yield own.popleft()

    return [copy(queue) for queue in queues]


def _unmasked(frame: Frame) -> Frame:
    return tuple(map(np.asarray, frame))


def _joined(findings: list[Finding]) -> Finding:
    """What several masks found in one frame, for the summary."""
    if len(findings) == 1:
        return findings[0]
    counts = {noun: count for finding in findings for noun, count in finding.counts.items()}
    holes = _union(finding.holes for finding in findings)
    return Finding(holes, counts, inexact=any(finding.inexact for finding in findings))


def _union(masks: Iterable[Mask]) -> Mask:
    return reduce(np.logical_or, [mask for mask in masks if mask.any()] or [NOTHING])


def _without(mask: Mask, other: Mask) -> Mask:
    return mask & ~other if other.any() else mask


def _channel_count(frame: Frame) -> int:
    return sum(plane.shape[2] for plane in frame)


def _by_plane(mask: Mask, frame: Frame, sample_format: SampleFormat) -> tuple[Mask, ...]:
    masks = []
    start = 0
    for plane in frame:
        part = mask if mask.shape[2] == 1 else mask[..., start : start + plane.shape[2]]
        part = subsampled(part, frame[0].shape, plane.shape, sample_format.chroma_grid)
        masks.append(np.broadcast_to(part, (*plane.shape[:2], part.shape[2])))
        start += plane.shape[2]
    return tuple(masks)
