"""Several dates of one place: a short clip without motion, whose brightness changes.

Such frames relate as bands do, by gains that vary over the scene, so they are restored as one picture.
"""

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.restore.scaling import Scale
from trnnm_cli.restore.windows import Volume

_LOOKED_AT = 128  # lines, each way
_SHIFT = 4  # pixels that tell motion from a slight error of registration
_BROAD = 21  # of those lines
_RELIT = 0.4  # the broad change between frames over the fine one; video stays well below it
_FEWEST = 100  # pixels that two frames must share


def are_dates(volume: Volume) -> bool:
    """Whether most frames differ from the next in brightness, and fit it best unshifted."""
    unknown = volume.unknown()
    if unknown.all((1, 2)).any() or (unknown == unknown[0]).all():
        return (
            False  # As a band, a lost frame would have nothing to go by; equal gaps leave nothing to learn.
        )
    rows, columns = (
        np.arange(_SHIFT, size - _SHIFT, max(size // _LOOKED_AT, 1)) for size in volume.samples.shape[1:3]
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
            votes.append(unshifted <= min(shifted) and broad > _RELIT * fine)
    return 2 * sum(votes) > len(votes)


def _broad_and_fine(change: Array, where: Mask) -> tuple[float, float]:
    """The median size of a change's local mean, which ignores a moving thing, and the mean of the rest."""
    sums, counts = ndimage.uniform_filter(np.stack([change * where, where]), _BROAD, axes=(1, 2))[:, where]
    return float(np.median(np.abs(sums / counts))), float(np.abs(change[where] - sums / counts).mean())


def as_bands(volume: Volume) -> Volume:
    """A copy as one picture, with each frame's channels in turn."""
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
