"""Recognises a time series of one place: a short clip without motion, whose brightness changes.

Such frames relate as bands do, by gains that vary over the scene, so they are restored as one picture.
"""

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.restore.scaling import Scale
from trnnm_cli.restore.windows import Volume

_SAMPLED = 128  # rows, and columns, that are sampled
_SHIFT = 4  # pixels; a shift this large is motion rather than a slight error of registration
_BROAD = 21  # sampled lines over which a change in brightness is averaged
_LIGHTING_RATIO = 0.4  # the least ratio of broad to fine change between dates; video stays well below it
_FEWEST = 100  # pixels that two frames must share


def are_dates(volume: Volume) -> bool:
    """Tells whether most frames differ from the next in brightness, and match it best without a shift."""
    unknown = volume.unknown()
    # A wholly lost frame cannot be filled as a band, and frames with equal gaps cannot help each other.
    if unknown.all((1, 2)).any() or (unknown == unknown[0]).all():
        return False
    rows, columns = (
        np.arange(_SHIFT, size - _SHIFT, max(size // _SAMPLED, 1)) for size in volume.samples.shape[1:3]
    )
    if not (len(rows) and len(columns)):
        return False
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
            votes.append(unshifted <= min(shifted) and broad > _LIGHTING_RATIO * fine)
    return 2 * sum(votes) > len(votes)


def _broad_and_fine(change: Array, where: Mask) -> tuple[float, float]:
    """Measures a change's local mean, by a median that ignores moving objects, and its remaining detail."""
    sums, counts = ndimage.uniform_filter(np.stack([change * where, where]), _BROAD, axes=(1, 2))[:, where]
    return float(np.median(np.abs(sums / counts))), float(np.abs(change[where] - sums / counts).mean())


def as_bands(volume: Volume) -> Volume:
    """Returns a copy as one picture, whose bands are each frame's channels in turn."""
    _, height, width, _ = shape = volume.samples.shape
    arrays = (volume.samples, volume.missing, volume.excluded)
    return Volume(
        *(
            np.moveaxis(np.broadcast_to(array, shape), 0, 2).copy().reshape(1, height, width, -1)
            for array in arrays
        )
    )


def as_frames(bands: Array, count: int) -> Array:
    return np.moveaxis(bands.reshape(*bands.shape[1:3], count, -1), 2, 0)
