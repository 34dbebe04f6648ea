"""Finds the known samples that show no scene, so that no fill leans on them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from trnnm_cli.core.frames import Array, Frame, Gaps, Mask, MaskedFrame, SampleFormat
from trnnm_cli.core.morphology import any_channel, merged, over_channels, subsampled
from trnnm_cli.restore.scaling import Scale

_FLAG_VALUES = 4  # A detector or a program has no more codes than this at one end of the range.
_FLAG_LEAP, _OUTLIER_LEAP = 3, 100  # in ranges of the scene; a sharp star rises by more than the first
_BLACK, _BAR_NOISE = 1 / 8, 1 / 32  # of the greatest value
_THIN_BAR = 8  # lines; fewer may be the soft, dark rim of analogue video
_BAR_REACH = 8  # pixels from which a bar would darken a fill


def scene_only(
    frame: Frame, gaps: Gaps, sample_format: SampleFormat, *, may_have_bars: bool
) -> tuple[Frame, Gaps, Any]:
    """Returns the frame with all that is not scene excluded, and one of its wild values or None."""
    plane, example = frame[0], None
    if plane.itemsize > 1 and sample_format.colour != "yuv" and not sample_format.alpha:
        gaps = _excluding(gaps, wild := wild_samples(plane, gaps.missing[0] | gaps.excluded[0]))
        example = plane[np.broadcast_to(wild, plane.shape)][0] if wild.any() else None
    if sample_format.alpha and not sample_format.premultiplied and not plane[..., -1].all():
        gaps = _excluding(gaps, _hidden_colour(plane, gaps.missing[0] | gaps.excluded[0]))
    if may_have_bars and plane.dtype.kind == "u" and sample_format.colour in ("grey", "rgb", "yuv"):
        frame, gaps = _without_bars(frame, gaps, sample_format)
    return frame, gaps, example


def _excluding(gaps: Gaps, mask: Mask) -> Gaps:
    return replace(gaps, excluded=(gaps.excluded[0] | mask, *gaps.excluded[1:])) if mask.any() else gaps


def wild_samples(plane: Array, unknown: Mask) -> Mask:
    """Marks flags and undeclared fill values: the values that a wide leap parts from all of the scene's."""
    wild, known = np.zeros(plane.shape, bool), np.broadcast_to(~unknown, plane.shape)
    sparse, extremes = np.s_[:: len(plane) // 100 + 1, :: plane.shape[1] // 100 + 1], Scale.of(plane, unknown)
    for band, limits in enumerate(zip(extremes.low, extremes.high, strict=True)):
        some = np.unique(plane[sparse][..., band][known[sparse][..., band]]) / np.float64(2 * _OUTLIER_LEAP)
        if len(some) > 16 * _FLAG_VALUES:  # Sorting is slow, and most pictures leave no room for a leap.
            (low, high), (least, most) = np.percentile(some, [10, 90]), np.divide(limits, 2 * _OUTLIER_LEAP)
            if max(low - least, most - high) < _FLAG_LEAP * (high - low):
                continue
        samples = plane[..., band][known[..., band]]
        ascending = np.unique(samples, return_counts=True)
        for values, counts in ascending, map(np.flip, ascending):
            # The range grows from the middle half of the distinct values, where a flag counts only once.
            quarter, levels = len(values) // 4, values / np.float64(2 * _OUTLIER_LEAP)
            ends = np.arange(len(values) - quarter, len(values))
            leaps, spans = (abs(levels[ends - 1] - levels[other]) for other in (ends, [quarter] * quarter))
            are_rare = counts[ends][::-1].cumsum()[::-1] < counts.sum() / 100
            are_flags = (leaps > _FLAG_LEAP * spans) & (len(values) - ends <= _FLAG_VALUES)
            for first in ends[are_flags | (leaps > _OUTLIER_LEAP * spans) & are_rare][:1]:
                wild[..., band] |= known[..., band] & np.isin(plane[..., band], values[first:])
    return merged(wild) if wild.any() else wild[..., :1]


def _hidden_colour(plane: Array, unknown: Mask) -> Mask:
    """Marks the colour of fully transparent pixels, unless all are. Their alpha stays known."""
    clear = (plane[..., -1:] == 0) & ~unknown[..., -1:]
    is_colour = np.arange(plane.shape[2]) < plane.shape[2] - 1
    return np.asarray(clear & ~unknown & is_colour & (~clear & ~unknown[..., -1:]).any())


def _without_bars(frame: Frame, gaps: Gaps, sample_format: SampleFormat) -> MaskedFrame:
    """Excludes the letterbox bars that a gap touches, and paints their own gaps in their colour."""
    for bar in _bars(frame[0], gaps, sample_format):
        states = []
        for plane, holes, left in zip(frame, gaps.missing, gaps.excluded, strict=True):
            own = subsampled(bar, frame[0].shape, plane.shape, sample_format.chroma_grid)
            if not len(known := plane[(own & ~holes & ~left).all(axis=2)]):
                return frame, gaps
            colour = np.median(known[:: len(known) // 999 + 1], axis=0).astype(plane.dtype)
            states.append((np.where(own & holes, colour, plane), holes & ~own, left | own))
        frame, missing, excluded = zip(*states, strict=True)
        gaps = replace(gaps, missing=missing, excluded=excluded)
    return frame, gaps


def _bars(plane: Array, gaps: Gaps, sample_format: SampleFormat) -> Iterator[Mask]:
    """Yields the bars near a gap. Where lost lines hide a bar's edge, the opposite bar must tell it."""
    for axis in 0, 1:
        lines, holes, left = (one.swapaxes(0, axis) for one in (plane, gaps.missing[0], gaps.excluded[0]))
        some = np.s_[:, :: lines.shape[1] // 64 + 1, : 3 if sample_format.colour == "rgb" else 1]
        light, known = over_channels(np.maximum, lines[some]), ~any_channel(holes[some] | left[some])
        peak = (sample_format.value_range or (0, 0))[1]
        sides = {step: _bar_depths(light[::step, :, 0], known[::step, :, 0], peak) for step in (1, -1)}
        for step, depths in sides.items():
            depths = depths & sides[-step] if len(depths) > 1 else depths
            for depth in depths if len(depths) == 1 else ():
                if depth >= _THIN_BAR and holes[::step][depth - _THIN_BAR : depth + _BAR_REACH].any():
                    yield np.expand_dims((np.arange(len(lines)) < depth)[::step], (1 - axis, 2))


def _bar_depths(lines: Array, known: Mask, peak: float) -> set[int]:
    """Returns how many of the first lines may be a bar: black, and ending at a sharp, straight edge."""
    seen = np.flatnonzero(known[: len(known) // 2].any(1))
    if not len(seen) or (black := lines[seen[0]][known[seen[0]]].mean()) > _BLACK * peak:
        return set()
    light = lines[seen] - black
    spread = np.abs(light).mean(1, where=known[seen])
    count = int(np.argmax(spread > _BAR_NOISE * peak))
    is_sharp = count and np.percentile(light[count][known[seen[count]]], 25) > 4 * spread[:count].max()
    return set(range(seen[count - 1] + 1, seen[count] + 1)) if is_sharp else set()
