"""Finds specks in one picture: stuck and hot pixels, alone or in clusters, and the tracks of cosmic rays.

A speck's score is the ratio by which it clears a ring of samples round it, to the spread of that ring. A lens
gives a star a soft edge and light in all colours, so a speck must be abrupt or of one colour alone.
Once specks are common, weaker ones of the same height or value count too.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import dilated, filtered
from trnnm_cli.masks.detect.false_positives import is_drawing
from trnnm_cli.masks.detect.model import TOLERANCE, Candidate, Scene, subsampled
from trnnm_cli.masks.detect.peaks import RADIUS, Peaks, peaks, prominence
from trnnm_cli.masks.detect.ridges import long_ridges

LONE, TRACK = 8.0, 45.0
"""A peak is a speck from the first ratio on, and a bright track from the second."""
WEAK_LONE, WEAK_TRACK = 2.0, 9.0
"""These ratios suffice where specks are common, for one at least half as high as the lowest accepted."""
COMMON = 1.5e-4
"""Specks count as common from this share of the pixels on. Highlights in clean photos are rarer."""
SPREAD = 9  # cells of a 4×4 grid over the picture that common specks must occur in
FAINTEST = 4.0  # times the noise; lower peaks are not measured
ABRUPT = 0.85  # the share of its height that a stuck cluster drops in one step
RIM = 3.0  # the ratio from which a sample joins the track beside it
LONG = 48.0  # pixels; a longer line is a wire or a diffraction ring, and no track
ROUNDS = 5
KIND = "specks"


def specks(scene: Scene, threshold: float) -> Iterator[Candidate]:
    noise = max(scene.noise_floor, 3 * scene.levels.quantum)  # compression and clipping hide the sensor's
    found = _hot_pixels(scene, noise, threshold)
    # A drawing's strokes would pass for tracks. In film and video, a track is found as dust.
    if not (is_drawing(scene.grey) or (scene.neighbours and scene.levels.size == 1)):
        pairs = zip(scene.planes, scene.already_found | found, strict=True)
        tracks = np.stack([_tracks(plane, known, noise, threshold) for plane, known in pairs])
        found |= tracks
        if tracks.any():
            on_lines = dilated(long_ridges(scene.grey, RADIUS, noise, LONG) >= LONG, 2)
            if (
                on_lines[found.any(axis=0)].mean() - on_lines.mean() > 0.5
            ):  # Hits fall anywhere, so these are the lines' own.
                found &= ~on_lines
    if (found := found & ~scene.already_found).any():
        yield Candidate.around(KIND, found, score=np.inf)


def share_of_light(scene: Scene, holes: Mask) -> float:
    """Returns the share of the picture's light that the holes have beyond what their area accounts for."""
    light = np.maximum(scene.grey + scene.levels.zero / scene.levels.size, 0)
    return float(light[holes].sum() / (light.sum() or 1) - holes.mean())


def has_impulse_noise(scene: Scene) -> bool:
    """Tells, from a quick look at part of the picture, whether `--mask specks` would find many specks."""
    strips = np.linspace(0, max(scene.shape[0] - 8, 0), min(scene.shape[0] // 8, 12)).astype(int)
    middle = scene.shape[1] // 2
    part = np.s_[:3, (strips[:, None] + np.arange(8)).ravel(), max(middle - 128, 0) : middle + 128]
    planes, already_found = scene.planes[part], scene.already_found[part]
    if min(planes.shape[1:]) < 8 or len(np.unique(planes[0, ::4, ::4])) < 8 or is_drawing(scene.grey):
        return False
    # This uses plain array operations, so that `auto` need not compile the kernel.
    inner = planes[:, 1:-1, 1:-1]
    around = np.stack([planes[:, :-2, 1:-1], planes[:, 2:, 1:-1], planes[:, 1:-1, :-2], planes[:, 1:-1, 2:]])
    low, high = around.min(axis=0), around.max(axis=0)
    least = np.maximum(3 * (high - low + scene.noise_floor), 4 * TOLERANCE)
    is_lone = (np.maximum(inner - high, low - inner) > least) & ~already_found[:, 1:-1, 1:-1]
    is_lone &= (np.arange(1, planes.shape[1] - 1) % 8 % 7 > 0)[:, None]
    _, rows, columns = np.nonzero(is_lone)
    return _are_common(rows, columns, inner.shape[1:], 4 * COMMON)


def _are_common(rows: Array, columns: Array, shape: tuple[int, ...], share: float = COMMON) -> bool:
    """Tells whether specks are many and widespread. Glints, or sky between leaves, keep to one region."""
    cells = np.unique(4 * rows // shape[0] * 4 + 4 * columns // shape[1])
    return len(np.unique(rows * shape[1] + columns)) > share * shape[0] * shape[1] and len(cells) >= SPREAD


def _hot_pixels(scene: Scene, noise: float, threshold: float) -> Mask:
    planes = (
        np.where(scene.already_found, np.nan, scene.planes) if scene.already_found.any() else scene.planes
    )
    abrupt, scored = [], []
    for channel, plane in enumerate(planes):
        own = peaks(plane, FAINTEST * noise * threshold)
        abrupt.append(own.select((own.clearance > 3 * TOLERANCE) & (own.abruptness > ABRUPT)))
        blur = np.maximum(ABRUPT - own.abruptness, 0) * np.abs(own.height)
        scored.append((channel, plane, own, own.clearance / (own.spread + noise + blur)))
        if len(planes) > 2 and plane.shape[1] > 1:
            # The scene's detail is much the same in all channels, so it cancels in their difference.
            colour = plane - (planes[channel - 1] + planes[(channel + 1) % len(planes)]) / 2
            steps = np.nan_to_num(subsampled(colour[:, 1:]) - subsampled(colour[:, :-1]))
            floor = float(np.median(np.abs(steps))) + 2 * scene.levels.quantum
            apart = peaks(colour, max(FAINTEST * floor, 2 * TOLERANCE) * threshold)
            ours, lower, upper = (
                (planes[at][apart.y, apart.x] - apart.around(planes[at])) / apart.height
                for at in (channel, channel - 1, (channel + 1) % len(planes))
            )
            ratio = apart.clearance / (apart.spread + floor)
            is_own = (np.abs(lower - upper) < 1) & (ours > 0.4)  # and no echo of a speck in another channel
            # Coloured stars come with many white ones. JPEG spreads a hot pixel over the channels too.
            white, coloured = (
                np.count_nonzero(own.clearance > LONE * noise),
                np.count_nonzero(is_own & (ratio > LONE)),
            )
            is_own &= (ours < (1.3 if white > 12 * coloured else 2)) | (apart.abruptness > ABRUPT)
            scored.append((channel, colour, apart, is_own * ratio))
    found = _stuck(planes, Peaks.joined(abrupt))
    strong = Peaks.joined(one.select(ratio >= LONE * threshold) for *_, one, ratio in scored)
    lowest, softest = np.inf, 1
    if _are_common(strong.y, strong.x, scene.shape):
        lowest, softest = np.quantile([np.abs(strong.height), strong.abruptness], 0.1, axis=1) * (0.6, 0.9)
    for channel, plane, one, ratio in scored:
        is_alike = (np.abs(one.height) > lowest) & (one.abruptness > softest)
        taken = one.select(ratio >= np.where(is_alike, WEAK_LONE, LONE) * threshold)
        # In a clip, a cluster that is not there in the next frame is a moving thing, or is found as dust.
        changes = [
            np.abs(other[taken.y, taken.x] - scene.grey[taken.y, taken.x]) for other in scene.neighbours
        ]
        stays = 4 * np.min(changes, axis=0) < np.abs(taken.height) if changes else True
        taken.select((taken.radius == 1) | stays).paint(plane, found[channel], ABRUPT)
    is_smeared = len(planes) > 1 and found.any() and scene.compressed
    return found | found.any(axis=0) if is_smeared else found


def _stuck(planes: Array, abrupt: Peaks) -> Mask:
    """Finds the samples of the least and greatest value, if far more peaks have it than levels near it."""
    found = np.zeros(planes.shape, bool)
    values = sorted({abrupt.value.min(), abrupt.value.max()}) if len(abrupt.value) else []
    values = [
        one
        for one in values
        if np.mean(abrupt.value[np.abs(abrupt.value - one) < 2 * TOLERANCE] == one) > 2 / 3
    ]
    stuck = abrupt.select(np.isin(abrupt.value, values))
    for value in values if _are_common(stuck.y, stuck.x, planes.shape[1:]) else []:
        hit, near = planes == value, np.abs(planes - value) < TOLERANCE
        if (whole := hit.all(axis=0, keepdims=True))[0, stuck.y, stuck.x][stuck.value == value].mean() > 0.5:
            hit, near = whole, near.all(axis=0, keepdims=True)
        else:  # One channel alone is often clipped.
            hit &= (
                np.abs(ndimage.uniform_filter(np.nan_to_num(planes), 5, axes=(1, 2)) - value) > 2 * TOLERANCE
            )
        for axis in 1, 2:  # Where the scene is clipped, the value runs on for longer than a cluster.
            hit &= ~filtered(np.maximum, filtered(np.minimum, near, 2 * RADIUS, (axis,)), 2 * RADIUS, (axis,))
        found |= hit
    return found


def _tracks(plane: Array, already_found: Mask, noise_floor: float, threshold: float) -> Mask:
    """Grows each cosmic ray's track from its peaks, through similarly bright samples, to its faint rim."""
    found = np.zeros(plane.shape, bool)
    lowest = np.inf
    for attempt in range(ROUNDS):
        height, spread, highest, lift = prominence(plane, already_found | found, noise_floor)
        is_peak = (height >= highest) & ((highest > height / 8) | (attempt > 0))
        ratio = height / (spread + lift) * is_peak
        tops = ratio >= TRACK * threshold
        rows, columns = np.nonzero(tops)
        if attempt == 0 and _are_common(rows, columns, plane.shape):
            lowest = np.quantile(height[tops], 0.1) / 2
        tops |= (ratio >= WEAK_TRACK * threshold) & (height > lowest)
        if attempt and lowest == np.inf:
            tops &= dilated(found, 2)
        if not tops.any():
            break
        is_raised = height > RIM * spread
        is_bright = is_raised & (height > np.median(height[tops]) / 8)
        tracks = ndimage.binary_propagation(tops, np.ones((3, 3)), tops | is_bright)
        for one in Candidate.parts(KIND, tracks[None]) if lowest == np.inf else ():
            tracks[one.box[1:]] &= max(one.length, one.thickness) <= LONG  # or it is an edge in the scene
        found |= tracks | (dilated(tracks, 1) & is_raised)
    return found
