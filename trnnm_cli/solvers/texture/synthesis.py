"""Fills a hole with patches from the rest of the picture, from coarse to fine.

Matching and voting alternate (Wexler et al., 2007), and two further channels that measure roughness keep
smooth patches from winning everywhere (Newson et al., 2017). A fill of least expected error is the guide
near the hole's border, where it knows most.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import sliding
from trnnm_cli.solvers.patch.block import SIDE
from trnnm_cli.solvers.smooth import smooth_fill
from trnnm_cli.solvers.texture.patchmatch import add_votes, improve_matches

_FEWEST_SOURCES = 32
_AMPLE_SOURCES = 500  # fewer force whole objects into the hole, which only a very deep one is worth
_PIXELS_PER_SOURCE = 20  # of the hole, at most; fewer known patches would repeat too plainly
_COARSEST_DEPTH = 6  # pixels; a patch then reaches from the border to the middle of the hole
_ROUGHNESS_WEIGHT, _ROUGHNESS_BLUR = 2.3, 2.0
_HOLE_WEIGHT = 0.2  # of a pixel in the hole when patches are compared, beside 1 for a known one
_ADAPTATION = 0.5  # the share of a difference in mean colour that is corrected rather than counted
_VOTE_DECAY = 1.3  # with each pixel of depth, so that the border leads
_GUIDE_SHARE, _GUIDE_DEPTH, _GUIDE_BLUR = 0.8, 10.0, 3.0  # the last two in pixels
_SEAM_SHARE, _SEAM_DEPTH = 0.7, 1.5
_offsets = np.indices((SIDE, SIDE)).reshape(2, -1) - (SIDE - 1) / 2
_WIDE, _NARROW = (np.exp(-np.square(_offsets / sigma).sum(0) / 2).astype(np.float32) for sigma in (10, 0.7))


def synthesise(
    guide: Array, hole: Mask, known: Mask, usable: Mask, rounds: int, heartbeat: Callable[[], None]
) -> Array | None:
    """Returns the (height, width, channels) `guide` with a new hole, or None if too little is known.

    Only `known` pixels are copied, and those that are not `usable` are ignored. The coarsest level gets
    so many `rounds` of matching and voting, and the costlier ones fewer.
    """
    if min(hole.shape) < SIDE or _sources(known).sum() < _FEWEST_SOURCES + hole.sum() / _PIXELS_PER_SOURCE:
        return None
    levels = _pyramid(np.moveaxis(guide, -1, 0), hole, known, usable)
    for number, level in enumerate(levels):
        if number:
            level.start_from(levels[number - 1])
        else:
            level.start()
        for _ in range(max(rounds // (number + 1), 2)):
            heartbeat()
            level.improve(is_guided=number > 0)
    return np.moveaxis(levels[-1].finished(), 0, -1)


def _pyramid(colours: Array, hole: Mask, known: Mask, usable: Mask) -> list["_Level"]:
    """Returns the levels from coarse to fine."""
    picture = np.ascontiguousarray([*colours, *(_roughness(colours, known, axis) for axis in (0, 1))])
    levels, shares = [_Level(picture, hole, known, usable, 1)], np.array([hole, known, usable], np.float32)
    while levels[0].depth.max() > _COARSEST_DEPTH and min(picture.shape[1:]) > 2 * SIDE:
        picture, shares = _halved(picture * shares[2]), _halved(shares)
        picture /= np.maximum(shares[2], 1e-6)
        hole, known = shares[0] > 0.25, shares[1] >= 0.75
        needed = _FEWEST_SOURCES if levels[0].depth.max() > 2 * _COARSEST_DEPTH else _AMPLE_SOURCES
        if _sources(known).sum() < needed or not hole.any():
            break
        levels.insert(0, _Level(picture, hole, known, shares[2] > 0, 2 ** len(levels)))
    return levels


def _roughness(colours: Array, known: Mask, axis: int) -> Array:
    """Returns the local mean of the steps between known pixels along one axis."""
    steps = np.sqrt(np.square(np.roll(colours, 1, axis + 1) - colours).sum(0))
    pairs = known & np.roll(known, 1, axis)
    pairs.swapaxes(0, axis)[0] = False
    sums, counts = _blurred(np.array([steps * pairs, pairs], np.float32), _ROUGHNESS_BLUR)
    return np.asarray(_ROUGHNESS_WEIGHT * sums / (counts + 1e-6))


def _halved(planes: Array) -> Array:
    even = np.pad(planes, [(0, 0), *((0, size % 2) for size in planes.shape[1:])], "edge")
    rows = even[:, ::2] + even[:, 1::2]
    return np.asarray((rows[..., ::2] + rows[..., 1::2]) / 4)


def _blurred(planes: Array, sigma: float) -> Array:
    return np.asarray(ndimage.gaussian_filter(planes, sigma, axes=(1, 2), truncate=2.5))


def _over_patches(operation: np.ufunc, mask: Mask) -> Mask:
    return sliding(operation, sliding(operation, mask, SIDE, 0), SIDE, 1)


def _sources(known: Mask) -> Mask:
    """Marks the top left pixel of each wholly known patch."""
    return np.pad(_over_patches(np.logical_and, known), (0, SIDE - 1))


class _Level:
    """The hole at one size, where a pixel is `step` pixels of the original wide."""

    def __init__(self, guide: Array, hole: Mask, known: Mask, usable: Mask, step: int) -> None:
        self.hole, self._step, self._guide, self._width = hole, step, guide, hole.shape[1]
        self._box = tuple(slice(max(at.min() - 1, 0), at.max() + 2) for at in np.nonzero(hole))
        self.depth = np.zeros(hole.shape, np.float32)
        self.depth[self._box] = ndimage.distance_transform_edt(hole[self._box])
        self._reach = max(100 / step, 3 * float(self.depth.max()))
        self._is_source, self._usable = _sources(known).ravel(), (usable | hole).astype(np.float32).ravel()
        self._weights = np.where(hole, np.float32(_HOLE_WEIGHT), usable).ravel()
        self._adaptation = np.array([_ADAPTATION] * (len(guide) - 2) + [0, 0], np.float32)

        # At full size, every second patch gives as good a result.
        rows, columns = (np.r_[0 : size - SIDE : 1 + (step == 1), size - SIDE] for size in hole.shape)
        down, across = np.nonzero(_over_patches(np.logical_or, hole)[np.ix_(rows, columns)])
        self._corners = rows[down], columns[across]
        self._patches = rows[down] * self._width + columns[across]
        numbers = np.zeros((len(rows) + 1, len(columns) + 1), np.intp)  # The first stands in for absent ones.
        numbers[down, across] = np.arange(len(down))
        steps = (0, -1), (-1, 0), (0, 1), (1, 0)
        self._neighbours = np.stack([numbers[down + dy, across + dx] for dy, dx in steps], 1)
        middles = self.depth[rows[down] + SIDE // 2, columns[across] + SIDE // 2]
        self._leads = _VOTE_DECAY ** -np.minimum(middles, 30)
        self._random, self._picture = np.random.default_rng(0), guide.copy()
        self._matches = self._random.choice(np.flatnonzero(self._is_source), len(down))
        self._costs = np.zeros(len(down))

    def start(self) -> None:
        """Starts from the guide, with the roughness of the hole's border."""
        roughness = np.moveaxis(self._picture[-2:], 0, -1)[None]
        roughness[:] = smooth_fill(roughness, self.hole[None, ..., None], tension=3.0)

    def start_from(self, coarser: "_Level") -> None:
        """Starts from the doubled offsets of the level at half the size."""
        last, width = np.subtract(coarser.hole.shape, SIDE)[:, None], coarser._width
        rows, columns = (np.array(self._corners) // 2 - SIDE // 4).clip(0, last)  # with the same middle
        parents = coarser._patches.searchsorted(rows * width + columns).clip(max=len(coarser._patches) - 1)
        down, right = np.subtract(divmod(coarser._matches, width), coarser._corners)[:, parents]
        doubled = (self._patches + 2 * (down * self._width + right)).clip(0, self.hole.size - 1)
        self._matches = np.where(self._is_source[doubled], doubled, self._matches)
        self._costs = np.where(self._is_source[doubled], coarser._costs[parents], 100 * coarser._costs.max())
        rows, columns = np.nonzero(self.hole)
        self._picture[:, rows, columns] = coarser._picture[:, rows // 2, columns // 2]
        self._vote(_WIDE)

    def improve(self, *, is_guided: bool) -> None:
        if is_guided:
            self._follow_guide()
        improve_matches(
            self._picture.reshape(len(self._picture), -1),
            self._weights,
            self._is_source,
            self._width,
            self._patches,
            self._neighbours,
            self._adaptation,
            self._reach,
            int(self._random.integers(2**62)),
            self._matches,
            self._costs,
        )
        self._vote(_WIDE)

    def finished(self) -> Array:
        """Returns the colours after a narrow vote, which keeps the grain, joined smoothly to the border."""
        self._vote(_NARROW)
        self._follow_guide()
        share = _SEAM_SHARE * np.exp((1 - self.depth[self.hole]) / _SEAM_DEPTH)
        self._picture[:, self.hole] += share * (self._guide[:, self.hole] - self._picture[:, self.hole])
        return self._picture[:-2]

    def _follow_guide(self) -> None:
        """Moves the broad shapes near the hole's border towards the guide's."""
        colours, guide = self._picture[:-2, *self._box], self._guide[:-2, *self._box]
        share = _GUIDE_SHARE * np.exp(-self.depth[self._box] * self._step / _GUIDE_DEPTH)
        colours += share * self.hole[self._box] * _blurred(guide - colours, _GUIDE_BLUR / self._step)

    def _vote(self, window: Array) -> None:
        """Sets the hole to the mean of the matches that cover it, in which good ones count for more."""
        badness = (self._costs / (2 * np.percentile(self._costs, 75) + 1e-12)).clip(0, 20)
        votes = (np.exp(-badness) * self._leads).astype(np.float32)
        flat, patches = self._picture.reshape(len(self._picture), -1), self._patches
        sums = np.zeros((len(flat) + 1, self.hole.size), np.float32)
        add_votes(
            flat, self._width, patches, self._matches, votes, window, self._usable, self._adaptation, sums
        )
        sums = sums.reshape(-1, *self.hole.shape)[:, *self._box]
        np.divide(sums[:-1], sums[-1], out=self._picture[:, *self._box], where=self.hole[self._box])
