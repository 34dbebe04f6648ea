"""Specks in one picture: salt and pepper, cosmic rays, and hot and dead pixels.

A speck's height over its surroundings is a surprise after their spread. It is stated here as the plain
ratio, since one sample has to prove itself. Specks hide those next to them, so each round sets aside what
it finds, and the next looks again.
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
"""The ratios that prove a single sample to be a speck, and a bright group of samples."""
COMMON = 2e-4
"""The share of the samples from which specks are common. Highlights in clean photos are rarer."""
SPREAD = 11
"""And of how many sixteenths of the picture each must have one."""
LONE_IN_COMPANY, TRACK_IN_COMPANY = 2.7, 9.0
"""The ratios that will then do, for one at least half as high as the lowest that are proven."""
DENSE = 0.005
"""The share of the samples from which black or white ones are too many to be judged singly."""
RIM = 3.0
"""The ratio that joins a sample to the track beside it."""
LONGEST = 48
"""Pixels. A longer track, if tracks are not common, is a wire or a hair in the scene."""
ROUNDS = 5


def salt_and_pepper(scene: Scene, threshold: float) -> Iterator[Candidate]:
    """Once black or white is proven to be noise, so is every sample of it, except where the scene is too."""
    found = np.zeros(scene.planes.shape, bool)
    for value in _impulse_values(scene.planes, scene.noise_floor, threshold):
        hit = scene.planes == value
        whole = hit.all(axis=0, keepdims=True)
        if np.count_nonzero(whole) * len(hit) > np.count_nonzero(hit) / 2:
            hit = whole
        found |= hit & (ndimage.uniform_filter(hit.astype(np.float32), (1, 5, 5)) < 0.7)
    return _suspects(found & ~scene.already_found)


def cosmic_rays(scene: Scene, threshold: float) -> Iterator[Candidate]:
    if is_drawing(scene.grey):  # whose thin strokes are no tracks
        return iter(())
    pairs = zip(scene.planes, scene.already_found, strict=True)
    return _suspects(
        np.stack([_tracks(plane, already_found, _grain(scene), threshold) for plane, already_found in pairs])
    )


def hot_pixels(scene: Scene, threshold: float) -> Iterator[Candidate]:
    found = np.zeros(scene.planes.shape, bool)
    lowest = np.inf
    for attempt in range(ROUNDS):
        height, ratio = _lone_peaks(
            scene.planes, scene.already_found | found, _grain(scene), scene.levels.quantum
        )
        new = ratio >= LONE * threshold
        if attempt == 0 and _are_common(new.any(axis=0)):
            lowest = np.quantile(height[new], 0.1) / 2
        new |= (ratio >= LONE_IN_COMPANY * threshold) & (height > lowest)
        found |= new
        if lowest == np.inf or np.count_nonzero(new) < 0.01 * np.count_nonzero(found):
            break
    return _suspects(found)


def has_impulse_noise(scene: Scene) -> bool:
    """A quick look at part of the picture, for whether `--mask specks` would find many."""
    strips = np.linspace(0, max(scene.shape[0] - 8, 0), min(scene.shape[0] // 8, 12)).astype(int)
    middle = scene.shape[1] // 2
    part = np.s_[:3, (strips[:, None] + np.arange(8)).ravel(), max(middle - 128, 0) : middle + 128]
    planes, already_found = scene.planes[part], scene.already_found[part]
    if min(planes.shape[1:]) < 8 or len(np.unique(planes[0, ::4, ::4])) < 8 or is_drawing(scene.grey):
        return False
    # Plain array operations, so that `auto` need not compile the kernel.
    inner, around = _with_neighbours(planes)
    low, high = around.min(axis=0), around.max(axis=0)
    is_lone = np.maximum(inner - high, low - inner) > np.maximum(
        LONE / 3 * (high - low + scene.noise_floor), 4 * TOLERANCE
    )
    is_lone &= ~already_found[:, 1:-1, 1:-1] & (np.arange(1, planes.shape[1] - 1) % 8 % 7 > 0)[:, None]
    return _are_common(is_lone) or bool(_impulse_values(planes, scene.noise_floor, 1))


def _grain(scene: Scene) -> float:
    """Compression and clipping leave smooth areas quieter than the sensor was."""
    return max(scene.noise_floor, 3 * scene.levels.quantum)


def _suspects(found: Mask) -> Iterator[Candidate]:
    if found.any():
        yield Candidate.around("specks", found, score=np.inf)


def _are_common(found: Mask) -> bool:
    """Specks fall anywhere, whereas glints and the sky between leaves keep to their part of the scene."""
    *_, rows, columns = np.nonzero(found)
    cells = np.unique(4 * rows // found.shape[-2] * 4 + 4 * columns // found.shape[-1])
    return len(rows) > COMMON * found.size and len(cells) >= SPREAD


def _with_neighbours(planes: Array) -> tuple[Array, Array]:
    around = planes[:, :-2, 1:-1], planes[:, 2:, 1:-1], planes[:, 1:-1, :-2], planes[:, 1:-1, 2:]
    return planes[:, 1:-1, 1:-1], np.stack(around)


def _impulse_values(planes: Array, noise_floor: float, threshold: float) -> list[float]:
    """The least and the greatest value, if far more samples jump to it than to the levels next to it."""
    if min(planes.shape[1:]) < 3:
        return []
    inner, around = _with_neighbours(planes[:3, :512, :1024])
    values = []
    for value in float(planes.min()), float(planes.max()):
        is_far = np.abs(around - value).min(axis=0) > max(LONE * threshold * noise_floor / 2, 3 * TOLERANCE)
        distances = np.abs(inner - value)
        jumps, near = is_far & (distances == 0), is_far & (distances > 0) & (distances < 2 * TOLERANCE)
        if (
            jumps.mean() > DENSE
            and _are_common(jumps)
            and np.count_nonzero(jumps) > 2 * np.count_nonzero(near)
        ):
            values.append(value)
    return values


def _lone_peaks(planes: Array, already_found: Mask, noise_floor: float, quantum: float) -> Array:
    """(2, C, H, W): how far each sample stands out from all its neighbours, and the ratio of that."""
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
        over = np.maximum(alone, (height - apart.second) / 2)  # one of a pair needs twice the proof
        ratio = apart.ratio(over, apart.spread + apart.lift)
        # A speck of the other sign in another channel would show the same difference.
        is_own = detail[channel] * sign > (-detail[others] * sign).max(axis=0)
        peaks[:, channel] = np.where(is_own & (ratio > peaks[1, channel]), [height, ratio], peaks[:, channel])
    return peaks


def _tracks(plane: Array, already_found: Mask, noise_floor: float, threshold: float) -> Mask:
    """Follows each track from its peaks, through what is about as bright, to its faint rim."""
    found = np.zeros(plane.shape, bool)
    lowest = np.inf
    for attempt in range(ROUNDS):
        own = prominence(
            plane, already_found | found, noise_floor, 1 / 3
        )  # where tracks meet, they fill most of the window
        is_peak = (own.height >= own.highest) & ((own.highest > own.height / 8) | (attempt > 0))
        ratio = own.ratio(own.height, own.spread + own.lift) * is_peak
        peaks = ratio >= TRACK * threshold
        if attempt == 0 and _are_common(peaks):
            lowest = np.quantile(own.height[peaks], 0.1) / 2
        peaks |= (ratio >= TRACK_IN_COMPANY * threshold) & (own.height > lowest)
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
