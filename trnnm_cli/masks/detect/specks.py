"""Finds specks in one picture: salt and pepper, cosmic rays, and hot and dead pixels.

A sample's score is the ratio of its height above the background to the spread of its neighbourhood. Unlike
`edge_contrast` the ratio is unbounded, since a single sample has to decide. Specks hide those next to them,
so the search runs in rounds, and each round excludes earlier finds.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import dilated
from trnnm_cli.masks.detect.false_positives import is_drawing
from trnnm_cli.masks.detect.model import SAMPLED, TOLERANCE, Candidate, Scene
from trnnm_cli.masks.detect.peaks import prominence

LONE, TRACK = 9.0, 45.0
"""A single sample is a speck from the first ratio on, and a bright group of samples from the second."""
COMMON = 2e-4
"""Specks count as common from this share of the samples on. Highlights in clean photos are rarer."""
SPREAD = 11  # cells of a 4×4 grid over the picture that common specks must occur in
WEAK_LONE, WEAK_TRACK = 2.7, 9.0
"""These ratios suffice where specks are common, for one at least half as high as the lowest accepted."""
DENSE = 0.005
"""Black or white specks beyond this share of the samples are too many to be judged one by one."""
RIM = 3.0  # the ratio from which a sample joins the track beside it
LONGEST = 48  # pixels; unless tracks are common, a longer one is a wire or a hair in the scene
ROUNDS = 5


def salt_and_pepper(scene: Scene, threshold: float) -> Iterator[Candidate]:
    """Finds all black or white samples if that value is noise, except where the scene has it too."""
    found = np.zeros(scene.planes.shape, bool)
    for value in _impulse_values(scene.planes, scene.noise_floor, threshold):
        hit = scene.planes == value
        whole = hit.all(axis=0, keepdims=True)
        if np.count_nonzero(whole) * len(hit) > np.count_nonzero(hit) / 2:
            hit = whole
        found |= hit & (ndimage.uniform_filter(hit.astype(np.float32), (1, 5, 5)) < 0.7)
    return _candidates(found & ~scene.already_found)


def cosmic_rays(scene: Scene, threshold: float) -> Iterator[Candidate]:
    if is_drawing(scene.grey):  # its thin strokes would pass for tracks
        return iter(())
    pairs = zip(scene.planes, scene.already_found, strict=True)
    tracks = [
        _tracks(plane, already_found, _sensor_noise(scene), threshold) for plane, already_found in pairs
    ]
    return _candidates(np.stack(tracks))


def hot_pixels(scene: Scene, threshold: float) -> Iterator[Candidate]:
    found = np.zeros(scene.planes.shape, bool)
    lowest = np.inf
    for attempt in range(ROUNDS):
        height, ratio = _lone_peaks(scene, scene.already_found | found)
        new = ratio >= LONE * threshold
        if attempt == 0 and _are_common(new.any(axis=0)):
            lowest = np.quantile(height[new], 0.1) / 2
        new |= (ratio >= WEAK_LONE * threshold) & (height > lowest)
        found |= new
        if lowest == np.inf or np.count_nonzero(new) < 0.01 * np.count_nonzero(found):
            break
    return _candidates(found)


def has_impulse_noise(scene: Scene) -> bool:
    """Tells, from a quick look at part of the picture, whether `--mask specks` would find many specks."""
    strips = np.linspace(0, max(scene.shape[0] - 8, 0), min(scene.shape[0] // 8, 12)).astype(int)
    middle = scene.shape[1] // 2
    part = np.s_[:3, (strips[:, None] + np.arange(8)).ravel(), max(middle - 128, 0) : middle + 128]
    planes, already_found = scene.planes[part], scene.already_found[part]
    if min(planes.shape[1:]) < 8 or len(np.unique(planes[0, ::4, ::4])) < 8 or is_drawing(scene.grey):
        return False
    # This uses plain array operations, so that `auto` need not compile the kernel.
    inner, around = _with_neighbours(planes)
    low, high = around.min(axis=0), around.max(axis=0)
    is_lone = np.maximum(inner - high, low - inner) > np.maximum(
        LONE / 3 * (high - low + scene.noise_floor), 4 * TOLERANCE
    )
    is_lone &= ~already_found[:, 1:-1, 1:-1] & (np.arange(1, planes.shape[1] - 1) % 8 % 7 > 0)[:, None]
    return _are_common(is_lone) or bool(_impulse_values(planes, scene.noise_floor, 1))


def _sensor_noise(scene: Scene) -> float:
    """Returns a noise floor of at least 3 quanta, as compression and clipping hide the sensor's noise."""
    return max(scene.noise_floor, 3 * scene.levels.quantum)


def _candidates(found: Mask) -> Iterator[Candidate]:
    if found.any():
        yield Candidate.around("specks", found, score=np.inf)


def _are_common(found: Mask) -> bool:
    """Tells whether specks are many and widespread. Glints, or sky between leaves, keep to one region."""
    *_, rows, columns = np.nonzero(found)
    cells = np.unique(4 * rows // found.shape[-2] * 4 + 4 * columns // found.shape[-1])
    return len(rows) > COMMON * found.size and len(cells) >= SPREAD


def _with_neighbours(planes: Array) -> tuple[Array, Array]:
    around = planes[:, :-2, 1:-1], planes[:, 2:, 1:-1], planes[:, 1:-1, :-2], planes[:, 1:-1, 2:]
    return planes[:, 1:-1, 1:-1], np.stack(around)


def _impulse_values(planes: Array, noise_floor: float, threshold: float) -> list[float]:
    """Returns the least and greatest value, each if far more isolated samples have it than levels near it."""
    if min(planes.shape[1:]) < 3:
        return []
    inner, around = _with_neighbours(planes[:3, :512, :1024])
    values = []
    for value in float(planes.min()), float(planes.max()):
        is_far = np.abs(around - value).min(axis=0) > max(LONE * threshold * noise_floor / 2, 3 * TOLERANCE)
        distances = np.abs(inner - value)
        jumps, near = is_far & (distances == 0), is_far & (distances > 0) & (distances < 2 * TOLERANCE)
        if jumps.mean() > DENSE and _are_common(jumps) and jumps.sum() > 2 * near.sum():
            values.append(value)
    return values


def _lone_peaks(scene: Scene, already_found: Mask) -> Array:
    """Returns (2, C, H, W): each sample's height, and the ratio by which it exceeds all its neighbours."""
    planes, noise_floor, quantum = scene.planes, _sensor_noise(scene), scene.levels.quantum
    peaks = np.zeros((2, *planes.shape), np.float32)
    detail = planes - ndimage.uniform_filter(planes, (1, 3, 3)) if len(planes) > 2 else planes
    for channel, plane in enumerate(planes):
        own = prominence(plane, already_found[channel], noise_floor, 0.5)
        height = np.abs(own.height)
        peaks[:, channel] = height, own.ratio(height - own.highest, own.spread + own.lift)
        if len(planes) < 3 or plane.shape[1] < 2:
            continue
        # The scene's detail is much the same in all channels, so it cancels in their difference.
        others = [(channel + shift) % len(planes) for shift in (-1, 1)]
        difference = plane - planes[others].mean(axis=0)
        steps = np.abs(np.diff(difference[:: len(plane) // SAMPLED + 1]))
        apart = prominence(difference, already_found[channel], float(np.median(steps)) + 2 * quantum, 0.5)
        height, sign = np.abs(apart.height), np.sign(apart.height)
        alone = np.minimum(height - apart.highest / 2, 4 * (height - apart.highest))
        over = np.maximum(alone, (height - apart.second) / 2)  # one of a pair needs twice the ratio
        ratio = apart.ratio(over, apart.spread + apart.lift)
        # A speck of the other sign in another channel would show the same difference.
        is_own = detail[channel] * sign > (-detail[others] * sign).max(axis=0)
        peaks[:, channel] = np.where(is_own & (ratio > peaks[1, channel]), [height, ratio], peaks[:, channel])
    return peaks


def _tracks(plane: Array, already_found: Mask, noise_floor: float, threshold: float) -> Mask:
    """Grows each cosmic ray's track from its peaks, through similarly bright samples, to its faint rim."""
    found = np.zeros(plane.shape, bool)
    lowest = np.inf
    for attempt in range(ROUNDS):
        # The background is a low quantile, since tracks fill most of the window where they meet.
        own = prominence(plane, already_found | found, noise_floor, 1 / 3)
        is_peak = (own.height >= own.highest) & ((own.highest > own.height / 8) | (attempt > 0))
        ratio = own.ratio(own.height, own.spread + own.lift) * is_peak
        peaks = ratio >= TRACK * threshold
        if attempt == 0 and _are_common(peaks):
            lowest = np.quantile(own.height[peaks], 0.1) / 2
        peaks |= (ratio >= WEAK_TRACK * threshold) & (own.height > lowest)
        if attempt and lowest == np.inf:
            peaks &= dilated(found, 2)
        if not peaks.any():
            break
        is_raised = own.height > RIM * own.spread
        is_bright = is_raised & (own.height > np.median(own.height[peaks]) / 8)
        labels, count = ndimage.label(peaks | is_bright, np.ones((3, 3)))
        is_track = np.bincount(labels[peaks], minlength=count + 1) > 0
        if lowest == np.inf:
            sizes = [max(y.stop - y.start, x.stop - x.start) for y, x in ndimage.find_objects(labels)]
            is_track[1:] &= np.array(sizes) <= LONGEST
        found |= is_track[labels] | (dilated(is_track[labels], 1) & is_raised)
    return found
