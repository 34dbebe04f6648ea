"""Merges what several frames show of one hole into one fill.

A view is another frame warped onto this one, and the ring is the known border of the hole. Views count for
more where they agree with each other and with the ring.
"""

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.smooth import smooth_fill

RING = 12
"""The width in pixels of the known border on which a view is checked."""
_ENOUGH_VIEWS = 3  # views of a pixel from each direction in time; more remove little further noise
_MIN_RING_PIXELS = 48  # known pixels to check a view on
_MIN_VARIANCE = 1e-7  # the least variance of a view, for samples near ±1
_MISFIT_FACTOR = 3.5  # views fit the ring, which their motion was measured on, better than they fit the hole
_SEAM_SHARE = 0.5  # the share of the misfit on the ring that is carried into the hole; the rest is noise
_SCATTER_RADIUS = 5  # pixels over which the views' disagreement is averaged
_TENSION = 3.0  # a tension at which the smooth fill does not overshoot
_STEPS = 8  # at each scale of that fill, which settles quickly under such tension
_LEAST_GAIN = 0.05  # the share of the wanted pixels that a view must show to be worth aligning


class Fusion:
    """Accumulates the views of a (height, width, channels) box, whose hole already has a fill."""

    def __init__(self, filled: Array, known: Mask, hole: Mask) -> None:
        self.filled, self._hole = filled, hole
        self.ring: Mask = known & ndimage.maximum_filter(hole, 2 * RING + 1)
        self._depth = ndimage.distance_transform_cdt(hole).astype(np.float32)
        self._reach = int(self._depth.max()) + RING
        self._contrast = self._variance(filled, self.ring)[1]  # about the error of a fill that knows nothing
        self._detail = np.minimum(self._interpolation_error(), self._contrast)
        self._views = np.zeros(hole.shape, np.int32)
        self._weights, self._squares = np.zeros((2, *hole.shape))
        self._sums = np.zeros(filled.shape)

    def switch_direction(self) -> None:
        """Restarts the count of views, before the frames in the other direction of time are added."""
        self._views[:] = 0

    def wanted(self) -> Mask:
        """Returns the hole's pixels that need more views."""
        wanted: Mask = self._hole & (self._views < _ENOUGH_VIEWS)
        return wanted

    def can_use(self, visible: Mask) -> bool:
        """Tells whether a view shows enough wanted pixels, and enough of the ring to be checked on."""
        wanted = self.wanted()
        is_useful = np.count_nonzero(visible & wanted) > _LEAST_GAIN * np.count_nonzero(wanted)
        return bool(is_useful and np.count_nonzero(visible & self.ring) >= _MIN_RING_PIXELS)

    def add(self, view: Array, visible: Mask) -> bool:
        """Adds a view, weighted by its fit on the ring, and returns whether it resembles this frame."""
        offset, variance = self._variance(self.filled - view, visible & self.ring)
        view = (view + offset).astype(np.float64)
        weights = visible / variance.astype(np.float64)
        self._views += visible
        self._weights += weights
        self._sums += weights[..., None] * view
        self._squares += weights * _mean_square(view)
        return bool((variance < self._contrast)[visible & self._hole].any())

    def result(self, missing_share: Array) -> tuple[Array, Array, float]:
        """Returns the change to the fill, each pixel's trust in the views, and the expected squared error.

        `missing_share` is the share of nearby frames that lack each pixel. Where it is low, the fill is good.
        """
        seen = self._weights > 0
        checked, shown = seen & self.ring, seen & self._hole
        weights = np.where(seen, self._weights, 1)
        view = self._sums / weights[..., None]
        scatter = _local_mean(
            (self._squares / weights - np.square(view).mean(-1)).clip(0), shown, _SCATTER_RADIUS
        )
        misfit = ((self.filled - view) * seen[..., None]).astype(np.float32)
        ring_variance = self._variance(misfit, checked)[1]
        contrast = self._contrast * missing_share + _MIN_VARIANCE
        # Where the other frames lack most of the ring too, their views are guesses themselves.
        support = min(2 * (1 - missing_share[checked]).sum() / max(np.count_nonzero(checked), 1), 1) ** 3
        detail = self._detail * missing_share + _MIN_VARIANCE
        trust = support * shown / (1 + np.square(_MISFIT_FACTOR * (ring_variance + scatter) / detail))
        change = _SEAM_SHARE * _extend_smoothly(misfit, ~checked) - misfit

        # The error is the views' where they are trusted and the fill's where not, plus their difference.
        errors = trust * (ring_variance + scatter / 2 + (1 - trust) * np.square(change).mean(-1))
        errors += np.square(1 - trust) * contrast * self._depth / (self._depth + RING / 2)
        change = _extend_smoothly(trust[..., None] * change, self._hole & ~shown)
        return change, trust, float(errors[self._hole].sum()) * change.shape[-1]

    def _interpolation_error(self) -> Array:
        """Estimates the squared error of cubic interpolation across the hole, from the detail in the ring."""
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
        return _local_mean(errors, measured, self._reach) if measured.any() else self._contrast

    def _variance(self, values: Array, where: Mask) -> tuple[Array, Array]:
        """Returns the channels' means over the pixels `where`, and the local variance about those means."""
        mean = (
            values.reshape(where.size, -1).compress(where.ravel(), 0).mean(0)
            if where.any()
            else np.zeros(values.shape[-1], np.float32)
        )
        return mean, _local_mean(_mean_square(values - mean), where, self._reach) + _MIN_VARIANCE


def fuse_lost_frame(filled: Array, views: Array, visible: Mask, nearness: Array) -> Array:
    """Returns the change to a lost frame's fill. The views before and after count where they agree."""
    weights = visible * nearness.reshape(2, 1, 1)
    seen = np.any(visible, 0)
    view = np.einsum("vyx,vyxc->yxc", weights / (weights.sum(0) + ~seen), views)
    change = (view - filled) * seen[..., None]
    scatter = _local_mean(np.square(views[0] - views[1]).mean(-1), np.all(visible, 0), RING) + _MIN_VARIANCE
    gain = np.square(_local_mean(np.square(change).mean(-1), seen, RING) / scatter)
    trusted: Array = (gain / (1 + gain))[..., None] * change
    return trusted


def _mean_square(values: Array) -> Array:
    """Averages the squares over the channels, far quicker than `mean` does on so short an axis."""
    return np.asarray(np.square(values) @ np.full(values.shape[-1], 1 / values.shape[-1], values.dtype))


def _local_mean(values: Array, where: Mask, reach: int) -> Array:
    """Averages the values `where` under a triangular window. Far from any, it gives their overall mean."""
    sums = np.stack([values * where, where], dtype=np.float32)
    overall = sums[0].sum() / max(sums[1].sum(), 1)
    for _ in range(2):
        sums = ndimage.uniform_filter(sums, reach | 1, mode="constant", axes=(1, 2))
    mean: Array = (sums[0].clip(0) + 1e-3 * overall) / (sums[1] + 1e-3)
    return mean


def _extend_smoothly(values: Array, into: Mask) -> Array:
    filled: Array = smooth_fill(values[None], into[None, ..., None], _TENSION, _STEPS)[0]
    return filled
