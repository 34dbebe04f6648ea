"""Several frames' views of one hole, each checked on the known samples around it, merged into one fill."""

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.smooth import smooth_fill

RING = 12
"""Pixels around a hole on which a view is checked."""
_ENOUGH = 3  # views of a pixel from each direction in time; more remove little further noise
_FEWEST = 48  # known pixels to check a view on
_FLOOR = 1e-7  # the least variance of a view, for samples near ±1
_CAUTION = 3.5  # views fit the ring, which their motion was measured on, better than they fit the hole
_SEAM = 0.5  # of the misfit on the ring is carried into the hole; the rest is noise
_SPOT = 5  # pixels over which details stay alike
_MEMBRANE = 3.0  # a tension at which the smooth fill does not overshoot


class Fusion:
    """For a (height, width, channels) box of a frame, whose hole has a fill already."""

    def __init__(self, filled: Array, known: Mask, hole: Mask) -> None:
        self.filled, self._hole = filled, hole
        self.ring: Mask = known & ndimage.maximum_filter(hole, 2 * RING + 1)
        self._depth = ndimage.distance_transform_cdt(hole).astype(np.float32)
        self._reach = int(self._depth.max()) + RING
        self._contrast = self._variance(filled, self.ring)[1]  # about the error of a fill that knows nothing
        self._detail = np.minimum(self._lost_detail(), self._contrast)
        self._views = np.zeros(hole.shape, np.int32)
        self._weights, self._squares = np.zeros((2, *hole.shape))
        self._sums = np.zeros(filled.shape)

    def switch_direction(self) -> None:
        """Begins the other direction in time."""
        self._views[:] = 0

    def wanted(self) -> Mask:
        wanted: Mask = self._hole & (self._views < _ENOUGH)
        return wanted

    def can_use(self, visible: Mask) -> bool:
        return bool((visible & self.wanted()).any() and np.count_nonzero(visible & self.ring) >= _FEWEST)

    def add(self, view: Array, visible: Mask) -> bool:
        """Returns whether the view resembles this frame at all."""
        offset, variance = self._variance(self.filled - view, visible & self.ring)
        view = (view + offset).astype(np.float64)
        weights = visible / variance.astype(np.float64)
        self._views += visible
        self._weights += weights
        self._sums += weights[..., None] * view
        self._squares += weights * np.square(view).mean(-1)
        return bool((variance < self._contrast)[visible & self._hole].any())

    def result(self, lasting: Array) -> tuple[Array, Array, float]:
        """What to add to the fill, each pixel's trust in the views, and the squared error to expect.

        `lasting` is the share of nearby frames that lack each pixel. The less it is, the better the fill was.
        """
        seen = self._weights > 0
        checked, shown = seen & self.ring, seen & self._hole
        weights = np.where(seen, self._weights, 1)
        view = self._sums / weights[..., None]
        scatter = _nearby((self._squares / weights - np.square(view).mean(-1)).clip(0), shown, _SPOT)
        misfit = ((self.filled - view) * seen[..., None]).astype(np.float32)
        unfit = self._variance(misfit, checked)[1]
        contrast = self._contrast * lasting + _FLOOR
        # Where the other frames lack most of the ring too, their views are guesses themselves.
        support = min(2 * (1 - lasting[checked]).sum() / max(np.count_nonzero(checked), 1), 1) ** 3
        detail = self._detail * lasting + _FLOOR
        trust = support * shown / (1 + np.square(_CAUTION * (unfit + scatter) / detail))
        change = _SEAM * _spread(misfit, ~checked) - misfit

        # The views' error where they are trusted, the fill's where not, and their difference in between.
        errors = trust * (unfit + scatter / 2 + (1 - trust) * np.square(change).mean(-1))
        errors += np.square(1 - trust) * contrast * self._depth / (self._depth + RING / 2)
        change = _spread(trust[..., None] * change, self._hole & ~shown)
        return change, trust, float(errors[self._hole].sum()) * change.shape[-1]

    def _lost_detail(self) -> Array:
        """The squared error of a cubic across a gap as deep as the hole. Smooth content survives any fill."""
        depth = int(self._depth.max())
        step = min(depth, RING // 2)  # A longer one would leave the box. The error grows as the square.
        errors, measured = np.zeros(self.ring.shape, np.float32), np.zeros_like(self.ring)
        for axis in 0, 1:
            lines, inner = self.filled.swapaxes(0, axis), slice(2 * step, -2 * step)
            for _ in range(4):
                lines = lines[step:] - lines[:-step]
            own = errors.swapaxes(0, axis)[inner]
            own[:] = np.maximum(own, np.square(lines / 6 * (depth / step) ** 2).mean(-1))
            measured.swapaxes(0, axis)[inner] = True
        measured &= self.ring
        return _nearby(errors, measured, self._reach) if measured.any() else self._contrast

    def _variance(self, values: Array, where: Mask) -> tuple[Array, Array]:
        """The channels' means over the pixels `where`, and the variance about them near each pixel."""
        mean = values[where].mean(0) if where.any() else np.zeros(values.shape[-1], np.float32)
        return mean, _nearby(np.square(values - mean).mean(-1), where, self._reach) + _FLOOR


def fuse_lost_frame(filled: Array, views: Array, visible: Mask, nearness: Array) -> Array:
    """What to add to a lost frame's fill, from views before and after, which check only each other."""
    weights = visible * nearness.reshape(2, 1, 1)
    seen = np.any(visible, 0)
    view = np.einsum("vyx,vyxc->yxc", weights / (weights.sum(0) + ~seen), views)
    change = (view - filled) * seen[..., None]
    scatter = _nearby(np.square(views[0] - views[1]).mean(-1), np.all(visible, 0), RING) + _FLOOR
    gain = np.square(_nearby(np.square(change).mean(-1), seen, RING) / scatter)
    trusted: Array = (gain / (1 + gain))[..., None] * change
    return trusted


def _nearby(values: Array, where: Mask, reach: int) -> Array:
    """The mean of the values `where`, under a tent of this radius; where it has none, the mean of all."""
    sums = np.stack([values * where, where], dtype=np.float32)
    overall = sums[0].sum() / max(sums[1].sum(), 1)
    for _ in range(2):
        sums = ndimage.uniform_filter(sums, reach | 1, mode="constant", axes=(1, 2))
    mean: Array = (sums[0].clip(0) + 1e-3 * overall) / (sums[1] + 1e-3)
    return mean


def _spread(values: Array, into: Mask) -> Array:
    filled: Array = smooth_fill(values[None], into[None, ..., None], _MEMBRANE)[0]
    return filled
