"""Finds dust and sparkle on film: small blots that last one frame.

The two nearest frames are motion-compensated to match this one. A blot differs from both of them by much more
than its surroundings do, and it also stands out within its own frame.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import dilated
from trnnm_cli.masks.detect.model import TOLERANCE, WHITE, Candidate, Scene, edge_contrast, hysteresis
from trnnm_cli.solvers.motion.flow import optical_flow, pyramid, warp

WIDEST = 32  # pixels; anything larger that comes and goes is taken for part of the scene
MARGIN = 4  # pixels round a blot that show how well the frames match there
REACH = 8  # pixels within which a small object that moves on its own is looked for
CHANCE = 0.7  # the edge contrast that glints and badly followed motion in clean clips stay below
WEAK_SHARE = 0.64
"""A blot needs only this share of the threshold if accepted blots have the same level."""
KEPT_CONTRAST = 0.8  # the share of its contrast that a small moving object keeps in the next frame
SEARCH_GAIN = 3
"""The best of all searched positions fits about this many times better than any one position would."""
MOVED = 0.2
"""A blot that both frames match to within this share of its contrast is a moving object."""
STIFFNESS = 1000.0  # of the flow; a more flexible one bends the other frames to imitate a blot
KIND = "dust spot"

Place = tuple[slice, slice]


def dust(scene: Scene, threshold: float) -> Iterator[Candidate]:
    if len(scene.neighbours) < 2 or min(scene.shape) <= WIDEST:
        return
    known, finest = np.ones(scene.shape, bool), min(max(scene.shape) // 2, 640)  # finer flow only costs time
    own, *others = (pyramid(grey, known, finest) for grey in (scene.grey, *scene.neighbours))
    flows = (optical_flow(own, other, scene.shape, STIFFNESS) for other in others)
    pairs = zip(scene.neighbours, flows, strict=True)
    moved = np.stack([warp(grey[..., None], flow, (0, 0), scene.shape)[..., 0] for grey, flow in pairs])
    moved += np.median((scene.grey - moved)[:, ::4, ::4], axis=(1, 2), keepdims=True)  # film flickers
    changes = scene.grey - moved
    # The edges are left out, since new objects enter the picture there.
    searched = np.pad(~scene.found_pixels[2:-2, 2:-2], 2)
    # Warping may tear a small object that moves on its own, so the unmoved frames are searched too.
    moved = np.pad([*moved, *scene.neighbours], ((0, 0), (REACH, REACH), (REACH, REACH)), "edge")
    blots = [
        *_by_change(scene, changes, moved, searched, threshold),
        *_by_level(scene, changes, moved, searched, threshold),
    ]
    yield from hysteresis(scene, blots, threshold)


def _by_change(
    scene: Scene, changes: Array, moved: Array, searched: Mask, threshold: float
) -> Iterator[Candidate]:
    grey, (one, other) = scene.grey, changes
    change = np.where(one * other > 0, np.where(np.abs(one) < np.abs(other), one, other), 0)
    mismatch = np.abs(changes).mean(axis=0)
    floor = TOLERANCE + ndimage.uniform_filter(np.abs(one - other), 2 * MARGIN + 1) / 2
    for sign in 1, -1:
        for near, seed in _parts(sign * change > floor, searched):
            step, blot = _grown(seed, sign * grey[near], sign * change[near])
            if step <= 0 or np.count_nonzero(blot) < 2:
                continue
            wider, level = dilated(blot, 1), float(np.median(grey[near][blot]))
            # Dust hides the scene, so variation within a blot lowers its score too.
            variation = float(np.abs(grey[near][blot] - level).mean())
            usual = max(float(mismatch[near][~wider].mean()), variation / 2)
            noise_floor = TOLERANCE * (0.4 + 1.5 / blot.sum() ** 0.5)
            if edge_contrast(step, usual, noise_floor) < CHANCE * WEAK_SHARE * threshold:
                continue
            unmatched = _match_errors(grey, moved, near, blot)
            if unmatched[1] < MOVED * step:
                continue
            least, most = edge_contrast(np.minimum(step, unmatched), usual, noise_floor) / CHANCE
            if most >= WEAK_SHARE * threshold:
                rim = wider & (sign * change[near] > max(step / 5, 2 * usual))
                yield _candidate(near, blot | rim, least, level)


def _by_level(
    scene: Scene, changes: Array, moved: Array, searched: Mask, threshold: float
) -> Iterator[Candidate]:
    """Finds sharp-edged blots with the level of recent dust, even where motion cannot be followed."""
    grey, levels = scene.grey, np.array([one.value for one in scene.recent if one.kind == KIND], float)
    weak = CHANCE * WEAK_SHARE * threshold
    has_changed = searched & (np.abs(changes).max(axis=0) > 2 * TOLERANCE)
    for alike in levels[levels < WHITE / 2], levels[levels >= WHITE / 2]:
        if len(alike) < 2:
            continue
        level = float(np.median(alike))
        distance = np.abs(grey - level)
        for near, blot in _parts(distance < 1.25 * TOLERANCE, has_changed):
            wider = dilated(blot, 1)
            step = np.quantile(distance[near][wider & ~blot], 0.1)
            noise_floor = TOLERANCE * (0.4 + 6 / blot.sum() ** 0.5)
            if edge_contrast(step, TOLERANCE / 2, noise_floor) >= weak:
                unmatched = _match_errors(grey, moved, near, blot).mean()
                if edge_contrast(unmatched, max(TOLERANCE / 2, MOVED * step / 2), noise_floor) >= weak:
                    yield _candidate(near, blot, 0, level)


def _parts(mask: Mask, seeds: Mask) -> Iterator[tuple[Place, Mask]]:
    """Yields each small connected part of `mask` that holds a seed, as a box with a margin and a mask."""
    labels, _ = ndimage.label(mask, np.ones((3, 3)))
    places = ndimage.find_objects(labels)
    for label in np.unique(labels[mask & seeds]):
        if all(span.stop - span.start <= WIDEST for span in places[label - 1]):
            rows, columns = (
                slice(max(span.start - MARGIN, 0), min(span.stop + MARGIN, size))
                for span, size in zip(places[label - 1], mask.shape, strict=True)
            )
            yield (rows, columns), labels[rows, columns] == label


def _candidate(near: Place, blot: Mask, score: float, level: float) -> Candidate:
    own, (rows, columns) = Candidate.around(KIND, blot[None], score=float(score)), near
    y, x = rows.start, columns.start
    return replace(
        own, top=y + own.top, bottom=y + own.bottom, left=x + own.left, right=x + own.right, value=level
    )


def _grown(blot: Mask, grey: Array, change: Array) -> tuple[float, Mask]:
    """Grows a bright blot over pixels of its level, and measures its step from its rim and other frames."""
    height = float(change[blot].max())
    if height < 1.5 * TOLERANCE:
        return 0, blot
    level = float(np.median(grey[blot & (change > height / 2)]))
    for _ in range(3):
        blot = blot | (dilated(blot, 1) & (change > TOLERANCE / 2) & (grey > level - 1.5 * TOLERANCE))
    rim = dilated(blot, 2) & ~dilated(blot, 1)
    if not rim.any():
        return 0, blot
    return min(float(change[blot].mean()), 1.5 * (level - float(np.median(grey[rim])))), blot


def _match_errors(grey: Array, moved: Array, near: Place, blot: Mask) -> Array:
    """Returns the blot's difference from its best match nearby in each frame, the smaller first.

    Something like a blot may happen to lie nearby in one frame, but a moving object is in both.
    """
    rows, columns = (slice(span.start, span.stop + 2 * REACH) for span in near)
    shape = dilated(blot, 1)
    places = sliding_window_view(moved[:, rows, columns], shape.shape, axis=(1, 2))[..., shape]
    own, is_blot = grey[near][shape], blot[shape]
    # An object that moves on its own gets new surroundings, but keeps most of its contrast with them.
    weights = np.where(is_blot, 1 / np.count_nonzero(is_blot), -1 / np.count_nonzero(~is_blot))
    contrast = own @ weights
    faded = np.maximum(KEPT_CONTRAST * abs(contrast) - np.sign(contrast) * (places @ weights), 0)
    errors = np.abs(places[..., is_blot] - own[is_blot]).mean(axis=-1) + faded
    return np.sort(SEARCH_GAIN * errors.reshape(2, 2, -1).min(axis=(0, 2)))
