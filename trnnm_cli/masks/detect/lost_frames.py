"""Finds blank frames in the middle of a shot."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from trnnm_cli.core.frames import Array, Frame, SampleFormat
from trnnm_cli.masks.detect.false_positives import is_drawing
from trnnm_cli.masks.samples import colours

FADING = 0.8  # A frame with less than this share of the last one's contrast is fading out.
LONGEST_LOSS = 3  # frames; a longer blank is taken to be deliberate


def with_lost_flags(frames: Iterable[Frame], sample_format: SampleFormat) -> Iterator[tuple[Frame, bool]]:
    """Yields each frame and whether it is lost, which means blank between two frames of the same scene."""
    before: Array | None = None
    blanks: list[Frame] = []
    details = deque([0.0], maxlen=2)
    for frame in frames:
        picture = colours(frame[0], sample_format)
        blank = _is_blank(picture, sample_format)
        if blank and before is not None and len(blanks) < LONGEST_LOSS:
            blanks.append(frame)
            continue
        lost = (
            bool(blanks)
            and not blank
            and before is not None
            and details[-1] >= FADING * details[0]
            and _same_scene(before, picture, colours(blanks[0][0], sample_format))
        )
        yield from ((held, lost) for held in blanks)
        yield frame, False
        details.append(float(_thumbnail(picture).std()))
        before, blanks = None if blank else picture, []
    yield from ((held, False) for held in blanks)


def _thumbnail(picture: Array) -> Array:
    stride = max(min(picture.shape[:2]) // 64, 1)
    thumbnail = picture[::stride, ::stride].astype(float)
    return np.where(np.abs(thumbnail) < 1e100, thumbnail, 0)


def _is_blank(picture: Array, sample_format: SampleFormat) -> bool:
    low, high = sample_format.value_range or (0, 0)
    noise = sample_format.lossy * (high - low) / 32
    if np.ptp(_thumbnail(picture), axis=(0, 1)).max() > noise:
        return False
    return all(float(plane.max()) - float(plane.min()) <= noise for plane in np.moveaxis(picture, 2, 0))


def _same_scene(before: Array, after: Array, blank: Array) -> bool:
    """Tells whether two frames differ by less than their own detail, and are no drawing, which may blink."""
    if not before.shape == after.shape == blank.shape:
        return False
    one, other = _thumbnail(before), _thumbnail(after)
    change = np.abs(one - other).mean()
    detail = np.abs(one - one.mean(axis=(0, 1))).mean()
    return bool(change < 0.8 * detail and not is_drawing(before[..., 0]))
