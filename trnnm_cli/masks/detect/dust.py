"""Dust and sparkle on film: small blots that last one frame.

The nearest frames are moved along the motion until they match this one. A blot is a surprise after both,
measured against how well they match round it, and it stands out from its own frame too.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import dilated
from trnnm_cli.masks.detect.model import TOLERANCE, WHITE, Candidate, Scene, edge_contrast, hysteresis
from trnnm_cli.masks.detect.motion import aligned

WIDEST = 32
"""Pixels. Anything larger that comes and goes is taken for part of the scene."""
MARGIN = 4
"""Pixels round a blot that show how well the frames match there."""
REACH = 8
"""Pixels. A small thing that moves on its own is looked for this far off."""
CHANCE = 0.7
"""The surprise that glints and badly followed motion in clean clips stay below."""
IN_COMPANY = 0.64
"""The share of the proof that a blot needs at the level of others that are proven."""
KEPT = 0.8
"""The share of its contrast that such a thing keeps."""
SHARPER = 3
"""The best of so many places fits about this much better than any one place would."""
MOVED = 0.2
"""A blot that both frames show to within this share of its contrast has only moved."""
KIND = "dust spot"

Place = tuple[slice, slice]


def dust(scene: Scene, threshold: float) -> Iterator[Candidate]:
    if len(scene.neighbours) < 2 or min(scene.shape) <= WIDEST:
        return
    moved = np.stack([aligned(frame, scene.grey) for frame in scene.neighbours])
    moved += np.median((scene.grey - moved)[:, ::4, ::4], axis=(1, 2), keepdims=True)  # film flickers
    changes = scene.grey - moved
    # New things come in at the edges.
    is_open = np.pad(~scene.found_pixels[2:-2, 2:-2], 2)
    # Moving a frame block by block may tear a small thing that goes its own way, so it is sought in both.
    moved = np.pad([*moved, *scene.neighbours], ((0, 0), (REACH, REACH), (REACH, REACH)), "edge")
    blots = [
        *_by_change(scene, changes, moved, is_open, threshold),
        *_by_level(scene, changes, moved, is_open, threshold),
    ]
    yield from hysteresis(scene, blots, threshold)


def _by_change(
    scene: Scene, changes: Array, moved: Array, is_open: Mask, threshold: float
) -> Iterator[Candidate]:
    grey, (one, other) = scene.grey, changes
    change = np.where(one * other > 0, np.where(np.abs(one) < np.abs(other), one, other), 0)
    mismatch = np.abs(changes).mean(axis=0)
    floor = TOLERANCE + ndimage.uniform_filter(np.abs(one - other), 2 * MARGIN + 1) / 2
    for sign in 1, -1:
        for near, seed in _parts(sign * change > floor, is_open):
            step, blot = _outlined(seed, sign * grey[near], sign * change[near])
            if step <= 0 or np.count_nonzero(blot) < 2:
                continue
            wider, level = dilated(blot, 1), float(np.median(grey[near][blot]))
            # Dust hides the scene, so what varies within it counts against it too.
            usual = max(
                float(mismatch[near][~wider].mean()), float(np.abs(grey[near][blot] - level).mean()) / 2
            )
            noise_floor = TOLERANCE * (0.4 + 1.5 / blot.sum() ** 0.5)
            if edge_contrast(step, usual, noise_floor) < CHANCE * IN_COMPANY * threshold:
                continue
            novelty = _novelty(grey, moved, near, blot)
            if novelty[1] < MOVED * step:
                continue
            least, most = edge_contrast(np.minimum(step, novelty), usual, noise_floor) / CHANCE
            if most >= IN_COMPANY * threshold:
                yield _suspect(
                    near, blot | (wider & (sign * change[near] > max(step / 5, 2 * usual))), least, level
                )


def _by_level(
    scene: Scene, changes: Array, moved: Array, is_open: Mask, threshold: float
) -> Iterator[Candidate]:
    """Where motion cannot be followed, a blot still shows by the level of proven dust and a sharp edge."""
    grey, levels = scene.grey, np.array([one.value for one in scene.recent if one.kind == KIND], float)
    has_changed = is_open & (np.abs(changes).max(axis=0) > 2 * TOLERANCE)
    for alike in levels[levels < WHITE / 2], levels[levels >= WHITE / 2]:
        if len(alike) < 2:
            continue
        level = float(np.median(alike))
        distance = np.abs(grey - level)
        for near, blot in _parts(distance < 1.25 * TOLERANCE, has_changed):
            wider = dilated(blot, 1)
            step, noise_floor = (
                np.quantile(distance[near][wider & ~blot], 0.1),
                TOLERANCE * (0.4 + 6 / blot.sum() ** 0.5),
            )
            if edge_contrast(step, TOLERANCE / 2, noise_floor) >= CHANCE * IN_COMPANY * threshold:
                novelty = _novelty(grey, moved, near, blot).mean()
                if (
                    edge_contrast(novelty, max(TOLERANCE / 2, MOVED * step / 2), noise_floor)
                    >= CHANCE * IN_COMPANY * threshold
                ):
                    yield _suspect(near, blot, 0, level)


def _parts(mask: Mask, seeds: Mask) -> Iterator[tuple[Place, Mask]]:
    """Each small part of `mask` that holds a seed: its place with a margin, and its shape there."""
    labels, _ = ndimage.label(mask, np.ones((3, 3)))
    places = ndimage.find_objects(labels)
    for label in np.unique(labels[mask & seeds]):
        if all(span.stop - span.start <= WIDEST for span in places[label - 1]):
            rows, columns = (
                slice(max(span.start - MARGIN, 0), min(span.stop + MARGIN, size))
                for span, size in zip(places[label - 1], mask.shape, strict=True)
            )
            yield (rows, columns), labels[rows, columns] == label


def _suspect(near: Place, blot: Mask, score: float, level: float) -> Candidate:
    own, (rows, columns) = Candidate.around(KIND, blot[None], score=float(score)), near
    top, left = rows.start + own.top, columns.start + own.left
    return replace(
        own, top=top, bottom=rows.start + own.bottom, left=left, right=columns.start + own.right, value=level
    )


def _outlined(blot: Mask, grey: Array, change: Array) -> tuple[float, Mask]:
    """A bright blot with all that has its level, and its step from both its rim and the other frames."""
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


def _novelty(grey: Array, moved: Array, near: Place, blot: Mask) -> Array:
    """The step to the most similar thing nearby in each frame, the smaller first.

    Something like a blot may happen to lie nearby in one frame, but a moving thing is in both.
    """
    rows, columns = (slice(span.start, span.stop + 2 * REACH) for span in near)
    shape = dilated(blot, 1)
    places = sliding_window_view(moved[:, rows, columns], shape.shape, axis=(1, 2))[..., shape]
    own, is_blot = grey[near][shape], blot[shape]
    # A thing that moves on its own leaves its surroundings behind, but keeps most of its contrast with them.
    weights = np.where(is_blot, 1 / np.count_nonzero(is_blot), -1 / np.count_nonzero(~is_blot))
    contrast = own @ weights
    faded = np.maximum(KEPT * abs(contrast) - np.sign(contrast) * (places @ weights), 0)
    errors = np.abs(places[..., is_blot] - own[is_blot]).mean(axis=-1) + faded
    return np.sort(SHARPER * errors.reshape(2, 2, -1).min(axis=(0, 2)))
