"""Measures RSE, PSNR and SSIM one plane at a time, so that a clip of any length fits in memory."""

import math

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask

_WINDOW = 7
_STRIP = 256  # rows at a time, which bounds the float64 copies


class Comparison:
    """Compares restored samples with the truth. Excluded and non-finite samples do not count.

    PSNR and SSIM take their peak from `value_range`.
    SSIM is that of Wang et al. (2004) with uniform 7×7 windows, averaged over channels.
    """

    def __init__(self, value_range: tuple[float, float]) -> None:
        self._low, self._high = value_range
        self._error_norm = self._truth_norm = self._similarity = 0.0
        self._samples = self._windows = 0

    def add(self, restored: Array, truth: Array, excluded: Mask | None = None) -> None:
        """Adds one (height, width, channels) plane to the comparison."""
        valid = np.isfinite(restored) & np.isfinite(truth)
        if excluded is not None:
            valid &= ~excluded
        if not valid.any():
            return
        unit = self._high - self._low or abs(self._high) or 1.0
        for channel in range(truth.shape[-1]):
            for top in range(0, len(truth), _STRIP):
                part = np.s_[top : top + _STRIP + _WINDOW - 1, :, channel]
                ours, theirs = (
                    np.where(valid[part], plane[part], 0).astype(np.float64) / unit
                    for plane in (restored, truth)
                )
                error = unit * np.linalg.norm((ours - theirs)[:_STRIP])
                self._error_norm = math.hypot(self._error_norm, error)
                self._truth_norm = math.hypot(self._truth_norm, unit * np.linalg.norm(theirs[:_STRIP]))
                self._add_windows(ours, theirs, valid[part])
        self._samples += int(np.count_nonzero(valid))

    def _add_windows(self, ours: Array, theirs: Array, valid: Mask) -> None:
        def mean(values: Array) -> Array:
            edge = _WINDOW // 2
            means: Array = ndimage.uniform_filter(values, _WINDOW)[edge:-edge, edge:-edge]
            return means

        our_mean, their_mean = mean(ours), mean(theirs)
        product, squares = our_mean * their_mean, our_mean**2 + their_mean**2
        unbiased = _WINDOW**2 / (_WINDOW**2 - 1)
        covariance = unbiased * (mean(ours * theirs) - product)
        variances = unbiased * (mean(ours**2 + theirs**2) - squares)
        level, contrast = 0.01**2, 0.03**2
        index = (
            (2 * product + level) * (2 * covariance + contrast) / ((squares + level) * (variances + contrast))
        )
        if not valid.all():
            index = index[mean((~valid).astype(np.float64)) < 0.5 / _WINDOW**2]
        self._similarity += float(index.sum())
        self._windows += index.size

    @property
    def rse(self) -> float | None:
        """‖restored − truth‖ / ‖truth‖, in the Frobenius norm."""
        return self._error_norm / self._truth_norm if self._truth_norm else None

    @property
    def psnr(self) -> float | None:
        """Returns the PSNR in dB, or None if there is no error or the range is empty."""
        if not self._error_norm or self._high <= self._low:
            return None
        return 20 * math.log10((self._high - self._low) / self._error_norm * math.sqrt(self._samples))

    @property
    def ssim(self) -> float | None:
        return self._similarity / self._windows if self._windows else None
