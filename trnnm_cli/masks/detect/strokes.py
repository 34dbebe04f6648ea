"""Finds thin marks that lie over the scene: creases, hairs, wires and lettering.

The marks of one picture share an ink, which covers the scene with some opacity and is learnt from the
clearest marks. Where the user has pointed, all thin things in that ink are marks. Elsewhere a mark must also
be a long ridge, with a scene that continues from one side of it to the other.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import contains_square, dilated, filtered
from trnnm_cli.masks.detect.model import TOLERANCE, Candidate, Scene
from trnnm_cli.masks.detect.ridges import long_ridges

OPAQUE, FAINT = 0.7, 0.15  # the opacity of a clear mark, and the least that is told from the scene
CHANCE = 1.5  # per pixel of `reach`, the evidence that most of a scene's own lines stay below
LIGHT_ODDS = 10  # Dark lines are mostly the scene's, such as eyebrows, while a crease bares white paper.
INKS = 4  # the number of colours that are tried as the ink
FAINTEST, PLAINEST = 35.0, 110.0
"""In a clip, lettering needs a local contrast between these levels, by how busy the scene beside it is."""
OWN_INK = 0.15  # Lettering holds at least this share of the pixels near it that have its colour.


def strokes(scene: Scene, threshold: float) -> Iterator[Candidate]:
    reach = max(min(scene.shape) // 120, 4)  # half the width of the widest stroke
    found = np.zeros(scene.shape, bool)
    if scene.within is not None:
        area = ndimage.find_objects(dilated(scene.within, 4 * reach).view(np.uint8))[0]
        planes, inside = scene.planes[:, *area], scene.within[area] & ~scene.found_pixels[area]
        changes = [np.abs(other[area] - scene.grey[area]) for other in scene.neighbours]
        found[area] = _lettering(planes, inside, changes, reach, threshold * bool(changes))
    if not (scene.neighbours or found.any()):  # In a clip, the scene's own lines would come and go.
        is_traced = scene.within is not None and not contains_square(scene.within, 4 * reach)
        found = _creases(scene, reach, threshold * CHANCE * reach / (1 + is_traced))
    return Candidate.parts("stroke", found[None])


def _creases(scene: Scene, reach: int, needed: float) -> Mask:
    """Finds the long thin lines of the one ink, light or dark, that has the most evidence."""
    floor = scene.noise_floor + 2.5 * TOLERANCE  # so that the ink is learnt from lines of high contrast
    light, dark = (long_ridges(sign * scene.grey, reach, floor, 2 * needed) for sign in (1, -1))
    light, dark = (part if scene.within is None else part * scene.within for part in (light, dark))
    sign, evidence = (1, light) if LIGHT_ODDS * np.vdot(light, light) > np.vdot(dark, dark) else (-1, dark)
    if not (clearest := evidence > max(0.8 * needed, OPAQUE * evidence.max())).any():
        return clearest
    purest = clearest & (sign * scene.grey >= np.quantile(sign * scene.grey[clearest], 0.8))
    distance, _, opacity = _opacity(scene.planes, np.median(scene.planes[:, purest], axis=1), reach)
    # On a plain background, far fainter marks can be told from the scene than among its own thin things.
    clutter = ndimage.uniform_filter(np.minimum(opacity, 2 * FAINT), 8 * reach + 1)
    least = np.clip(5 * clutter, FAINT, OPAQUE * np.median(opacity[clearest]))
    evidence = long_ridges(-distance, reach, scene.noise_floor, needed, 2 * (opacity - least))
    weak = evidence >= 0.7 * needed
    core = weak & ndimage.binary_propagation(evidence >= 1.25 * needed, mask=dilated(weak, 1))
    core |= dilated(core, 1) & (2 * opacity > filtered(np.maximum, opacity * core, 1))
    return _with_outline(distance, core, 1)


def _lettering(planes: Array, inside: Mask, changes: list[Array], reach: int, threshold: float) -> Mask:
    """Finds everything thin in the ink that stands out most `inside`, and that the scene has least of."""
    stays = np.min(changes, axis=0) < TOLERANCE if changes else True

    def weighed(ink: Array) -> tuple[float, float, Array, Array, Array]:
        distance, contrast, opacity = _opacity(planes, ink, reach)
        weights = np.square(np.where(stays, contrast, contrast / 2)) * (opacity > OPAQUE)
        is_pure = distance < 1.5 * TOLERANCE
        own_share = np.count_nonzero(weights[is_pure & inside]) / (np.count_nonzero(is_pure) + 1)
        return own_share * float(weights[inside].sum()), own_share, weights, opacity, distance

    inks = _likely_inks(planes, inside, reach)
    _, own_share, weights, opacity, distance = max(
        map(weighed, inks), key=lambda one: one[0], default=(0, 0, planes, planes, planes)
    )
    if own_share < OWN_INK:
        return np.zeros_like(inside)
    own, beside = (ndimage.uniform_filter(weights * part, 4 * reach + 1).max() for part in (inside, ~inside))
    # A still picture is taken to have marks, whereas subtitles come and go.
    if own**0.5 < threshold * min(FAINTEST + 3.5 * (beside * (1 - own_share)) ** 0.5, PLAINEST):
        return np.zeros_like(inside)
    core = inside & (weights > 0)
    for change in changes:  # If that frame has the same lettering, whatever changes is the scene.
        usual, large = np.quantile(change[core], (0.5, 0.7))
        if large < TOLERANCE:
            shown = (1 - opacity) * filtered(np.maximum, change, 2)  # through a thin or soft stroke
            inside = inside & (change < 4 * usual + TOLERANCE + shown)
    clutter = np.quantile(np.where(dilated(core, 2), 0, opacity), 0.98)
    faint = inside & (opacity > min(clutter + FAINT, OPAQUE))
    core = faint & ndimage.binary_propagation(core & inside, mask=dilated(faint, reach // 2))
    return _with_outline(distance, core, reach)


def _likely_inks(planes: Array, inside: Mask, reach: int) -> Iterator[Array]:
    """Yields the most frequent colours of the pixels that differ most from their surroundings."""
    detail = np.abs(planes - ndimage.uniform_filter(planes, 4 * reach + 1, axes=(1, 2))).sum(axis=0)[inside]
    clearest = np.argsort(detail)[len(detail) * 9 // 10 :]
    colours = planes[:, inside].T[clearest[:: len(clearest) // 256 + 1]]
    alike = np.abs(colours[:, None] - colours).max(axis=2) < 1.5 * TOLERANCE
    for _ in range(INKS):
        if alike.any():
            members = alike[alike.sum(axis=1).argmax()].copy()
            yield np.median(colours[members], axis=0)
            alike[members] = alike[:, members] = False


def _opacity(planes: Array, ink: Array, reach: int) -> tuple[Array, Array, Array]:
    """Returns each pixel's distance from the ink, its contrast with the scene, and its opacity.

    A morphological closing of the distance removes thin marks, and so estimates the scene's own distance.
    """
    distance = np.sqrt(np.square(planes - ink[:, None, None]).mean(axis=0))
    scene = filtered(np.minimum, filtered(np.maximum, distance, reach), reach)
    return distance, scene - distance, (scene - distance) / (scene + TOLERANCE)


def _with_outline(distance: Array, core: Mask, reach: int) -> Mask:
    """Grows the marks over their soft rim, and over an outline, past which `distance` from the ink falls."""
    if not core.any():
        return core
    count = 2 * reach + 4  # of rings, each half a pixel wide
    rings = np.rint(2 * ndimage.distance_transform_edt(~core)).clip(0, count - 1).astype(np.intp)
    falls, sizes, pairs = np.zeros((3, count))
    for own, plane in (rings, distance), (rings.T, distance.T):
        outward = np.sign(np.diff(own))
        ring, steps = (
            np.minimum(own[:, 1:], own[:, :-1])[outward != 0],
            (np.diff(plane) * outward)[outward != 0],
        )
        for total, weights in (falls, -steps), (sizes, np.abs(steps)), (pairs, None):
            total += np.bincount(ring, weights, count)
    is_edge = falls > np.maximum(0.3 * sizes, pairs * TOLERANCE / 3)
    marks = rings <= max(np.flatnonzero(is_edge[:-2]).max(initial=0) + 1, 2)
    # A pinhole that is unlike the scene shows the other of two inks, which a fill would spread.
    outside = dilated(~dilated(marks, 1), 1)
    sums, weights = ndimage.uniform_filter(np.stack([distance * outside, outside]), 6 * reach, axes=(1, 2))
    is_unlike = np.abs(distance * weights - sums) >= 3 * TOLERANCE * weights
    return np.asarray(marks | ~outside & is_unlike)
