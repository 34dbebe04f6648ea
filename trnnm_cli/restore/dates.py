"""Tells several dates of one place from a film: they do not move, and their brightness changes."""

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask, MaskedFrame
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.restore.scaling import Scale
from trnnm_cli.restore.windows import Volume, windows

_SAMPLED = 128  # rows, and columns, that are sampled
_SHIFT = 4  # pixels; a shift this large is motion rather than a slight error of registration
_BROAD = 21  # sampled lines over which a change in brightness is averaged
_LIGHTING_RATIO = 0.9  # the least ratio of broad to fine change between dates; video of waves reaches 0.6
_MOVED = 0.9  # A shift that leaves less than this share of the change shows motion.
_FEWEST = 100  # pixels that two frames must share


class Timeline:
    """Knows when the frames of a shot were taken. Without `days`, they are taken to be evenly spaced."""

    def __init__(self, days: Array | None) -> None:
        self._days, self._done = days, 0

    def shows_dates(self, head: list[MaskedFrame], options: MethodOptions) -> bool:
        """Tells from its first frames whether the shot is to be filled as a series."""
        has_times = self._days is not None
        if len(head) == 1 or len(head[0][0]) > 1:  # It is a picture, or has subsampled colour.
            return False
        if options.classes or options.row.completes_tensors or not (has_times or options.row.borrows):
            return False
        return are_dates(next(windows(head, len(head), uniform=False)).planes[0], has_times=has_times)

    def next_days(self, count: int, repeated: int) -> Array:
        """Returns the days of the next window, whose first `repeated` frames ended the one before."""
        first, self._done = self._done - repeated, self._done - repeated + count
        if self._days is None:  # Steps this short give no seasons.
            return np.arange(count) / count
        return self._days[first : self._done]


def are_dates(volume: Volume, *, has_times: bool = False) -> bool:
    """Tells whether most frames differ from the next in brightness, and match it best without a shift.

    Frames whose times are known are dates unless they plainly move.
    """
    unknown = volume.unknown()
    # Frames with equal gaps cannot help each other.
    if (unknown == unknown[0]).all():
        return False
    rows, columns = (
        np.arange(_SHIFT, size - _SHIFT, max(size // _SAMPLED, 1)) for size in volume.samples.shape[1:3]
    )
    if not (len(rows) and len(columns)):
        return has_times
    steps = _SHIFT * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]).T[..., None, None]
    samples, gaps = (
        each[:, rows[:, None] + steps[0], columns + steps[1]] for each in (volume.samples, unknown)
    )
    grey, known = Scale.of(samples, gaps).apply(samples, gaps).mean(-1), ~np.any(gaps, -1)
    votes = []
    for frame in range(len(grey) - 1):
        shared = known[frame, 0] & known[frame + 1].all(0)
        if np.count_nonzero(shared) >= _FEWEST:
            here, there = grey[frame, 0], grey[frame + 1]
            gain = here[shared].std() / (there[0][shared].std() or 1)
            unshifted, *shifted = (_broad_and_fine(here - gain * each, shared)[1] for each in there)
            broad, fine = _broad_and_fine(here - there[0], shared)
            votes.append(_MOVED * unshifted <= min(shifted) and (has_times or broad > _LIGHTING_RATIO * fine))
    return 2 * sum(votes) > len(votes) if votes else has_times


def _broad_and_fine(change: Array, where: Mask) -> tuple[float, float]:
    """Measures a change's local mean, by a median that ignores moving objects, and its remaining detail."""
    sums, counts = ndimage.uniform_filter(np.stack([change * where, where]), _BROAD, axes=(1, 2))[:, where]
    return float(np.median(np.abs(sums / counts))), float(np.abs(change[where] - sums / counts).mean())
