"""Finds specks in one picture: stuck and hot pixels, alone or in clusters, and the tracks of cosmic rays.

A speck's score is the ratio by which it clears the samples round it, to the detail of the scene there. A lens
gives a star a soft edge and light in all colours, so the score is limited unless a speck is abrupt or of one
colour alone. Once specks are common, weaker ones that resemble them count too.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import dilated
from trnnm_cli.masks.detect.false_positives import is_drawing
from trnnm_cli.masks.detect.model import SAMPLED, TOLERANCE, Candidate, Scene, subsampled
from trnnm_cli.masks.detect.peaks import SOFT, Peaks, peaks, prominence
from trnnm_cli.masks.detect.ridges import long_ridges

LONE, TRACK = 4.4, 45.0
"""A peak is a speck from the first ratio on, and a bright track from the second."""
WEAK_LONE, WEAK_TRACK = 1.3, 9.0
"""These ratios suffice where specks are common, for one that is about as high as the lowest accepted."""
ALIKE = (0.8, 0.8, 0.7, 0.5)
"""A weak speck needs these shares of the height, abruptness, purity and smallness of the accepted ones.

Purity is how far a speck keeps to one colour channel, from 0 for a grey one to 1.
"""
COMMON = 1.5e-4
"""Specks count as common from this share of the pixels on. Highlights in clean photos are rarer."""
SPREAD = 9  # cells of a 4×4 grid over the picture that common specks must occur in
ABRUPT = 0.93  # the share of its height that a stuck cluster drops in one step
FAR = 8  # times TOLERANCE; a scene that is so far from a value does not reach it within two pixels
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
        if tracks.any():
            on_lines = dilated(long_ridges(scene.grey, 3, noise, LONG) >= LONG, 2)
            # Hits fall anywhere, so peaks that keep to long lines are those lines' own.
            are_own = on_lines[(found | tracks).any(axis=0)].mean() - on_lines.mean() > 0.4
            found = found & ~on_lines if are_own else found | tracks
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
    return _are_common(np.flatnonzero(is_lone), inner.shape[1:], 4 * COMMON)


def _are_common(places: Array, shape: tuple[int, ...], share: float = COMMON, cells: int = SPREAD) -> bool:
    """Tells whether specks at flat indices are many and widespread, unlike glints or sky between leaves."""
    rows, columns = np.divmod(np.unique(places % (shape[0] * shape[1])), shape[1])
    own_cells = np.unique(4 * rows // shape[0] * 4 + 4 * columns // shape[1])
    return len(rows) > share * shape[0] * shape[1] and len(own_cells) >= cells


def _hot_pixels(scene: Scene, noise: float, threshold: float) -> Mask:
    """Finds the stuck samples, and the peaks and pits that stand out in brightness or in one colour."""
    is_known = scene.already_found
    planes = np.where(is_known, np.nan, scene.planes) if is_known.any() else scene.planes
    if (found := _stuck(planes)).any():  # They would hide the specks beside them.
        usable = ~(found | is_known)
        sums, counts = ndimage.uniform_filter([scene.planes * usable, usable], 3, axes=(2, 3))
        planes = np.where(found, sums / np.where(counts > 0.5, counts, np.nan), planes)
    own = peaks(planes, noise, scene.levels.quantum)
    tops, ratios = own.pixels[:, 0], own.ratio / threshold
    # In a clip, a cluster that is not there in the next frame is a moving thing, or is found as dust.
    if changes := [np.abs(other.take(tops) - scene.grey.take(tops)) for other in scene.neighbours]:
        ratios *= (own.size == 1) | (4 * np.min(changes, axis=0) < own.height)
    is_taken, is_soft = _accepted(own, ratios, scene), own.is_soft
    # A hot pixel is in one channel, unless JPEG has spread it. Larger specks cover all that they change.
    is_spread = is_soft & bool(is_taken.any() and scene.compressed)
    is_hit = is_taken & ((own.shares > np.where(own.size == 1, 0.4, 0.15)) | is_spread)
    for mask, chosen in zip(found, is_hit, strict=True):
        if (chosen & is_soft).any():
            soft = np.zeros_like(mask)
            soft.put(own.pixels[chosen & is_soft], True)
            mask |= ndimage.binary_dilation(soft)
        mask.put(own.pixels[chosen], True)
    return found


def _accepted(own: Peaks, ratios: Array, scene: Scene) -> Mask:
    """Chooses the peaks that are clearly specks and, if those are common, the weaker ones like them."""
    tops, purity = own.pixels[:, 0], 1 - np.median(own.shares, axis=0)
    blur = np.maximum(ABRUPT - np.maximum(own.abruptness, purity), 0)
    scores = ratios / (1 + 3 * blur * ratios)
    is_taken = scores >= LONE
    soft, fainter = ((own.abruptness < SOFT) & (ratios > share * LONE) for share in (1, 0.7))
    if _are_common(tops[soft], scene.shape):
        # Stars are mostly white, lie on a dark sky, and come with many fainter ones.
        darkest, background = np.quantile(subsampled(scene.grey), (0.01, 0.5))
        is_sky = 6 * (background - darkest) < scene.grey.max() - darkest
        if np.median(purity[soft]) > 0.45 or not (is_sky or fainter.sum() > 3 * soft.sum()):
            is_taken, scores = is_taken | soft, ratios
    if _are_common(tops[is_taken], scene.shape):
        traits = np.stack([own.height, own.abruptness, purity, 1 / own.size], axis=1)
        is_alike = (traits >= np.quantile(traits[is_taken], 0.05, axis=0) * ALIKE).all(axis=1)
        is_taken |= is_alike & (scores >= WEAK_LONE)
    return np.asarray(is_taken)


def _stuck(planes: Array) -> Mask:
    """Finds the samples of the least and greatest value, on backgrounds where most owe it to damage.

    Damage strikes as often on any background, whereas a scene is clipped only where it nears that value.
    """
    found = np.zeros(planes.shape, bool)
    for whole, extreme in product((True, False)[: len(planes)], (np.fmin, np.fmax)):
        value = extreme.reduce(planes, None)
        # Each column is a pixel with all its channels, or else a single sample.
        samples = planes.reshape(len(planes) if whole else 1, -1)
        places = np.flatnonzero((samples == value).all(axis=0) & ~found.reshape(samples.shape)[0])
        groups = (nearness := partial(_nearness, samples, value, planes.shape[2]))(places)
        if not _are_common(places[groups == FAR], planes.shape[1:], COMMON / 2, SPREAD // 3):
            continue
        # A scene's own peaks would have values near this one too.
        nearly = nearness(np.flatnonzero((np.abs(samples - value) < 2 * TOLERANCE).all(axis=0))) == FAR
        anywhere = nearness(np.random.default_rng(0).integers(samples.shape[1], size=SAMPLED**2))
        hits, areas = (np.bincount(part, minlength=FAR + 1) for part in (groups, anywhere))
        is_damage = hits < hits[FAR] * (2 * areas / (areas[FAR] + 1) + 0.1)
        if hits[FAR] > 2 / 3 * np.count_nonzero(nearly):
            found.reshape(samples.shape)[:, places[is_damage[groups]]] = True
    return found


def _nearness(samples: Array, value: float, width: int, places: Array) -> Array:
    """Rates, from 0 to FAR, how far from a value the other samples within two pixels of each place stay."""
    nearest, runs = np.full(len(places), np.inf, np.float32), np.ones((2, len(places)), bool)
    for y, x in product(range(-2, 3), repeat=2):
        if y or x:
            left = np.flatnonzero(nearest >= TOLERANCE)  # The others are rated 0 already.
            distance = np.abs(samples.take(places[left] + y * width + x, 1, mode="clip") - value).max(axis=0)
            nearest[left] = np.minimum(nearest[left], np.where(distance > 0, distance, np.inf))
            if not (y and x):
                runs[int(x == 0), left] &= distance == 0
    # A run of the value along a row or column is part of the scene.
    return np.where(runs.any(axis=0), 0, np.minimum(nearest / TOLERANCE, FAR)).astype(np.intp)


def _tracks(plane: Array, already_found: Mask, noise_floor: float, threshold: float) -> Mask:
    """Grows each cosmic ray's track from its peaks, through similarly bright samples, to its faint rim."""
    found = np.zeros(plane.shape, bool)
    lowest = np.inf
    for attempt in range(ROUNDS):
        height, spread, highest, lift = prominence(plane, already_found | found, noise_floor)
        is_peak = (height >= highest) & ((highest > height / 8) | (attempt > 0))
        ratio = height / (spread + lift) * is_peak
        tops = ratio >= TRACK * threshold
        if attempt == 0 and _are_common(np.flatnonzero(tops), plane.shape):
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
