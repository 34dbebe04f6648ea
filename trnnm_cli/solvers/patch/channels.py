"""What the channels of a picture share."""

import numpy as np
from scipy import ndimage

from trnnm_cli.frames import Array, Mask
from trnnm_cli.solvers.smooth import fill_channel

_WIDE = 5  # pixels; in narrower gaps the groups learn the local relation better by themselves
_SWEEPS = 2
_RIDGE = 1e-3


def detail_covariance(samples: Array, known: Mask) -> Array:
    """The channels' covariance over steps between neighbouring pixels, both known where there are such.

    `samples` is (channels, frames, height, width) and `known` (frames, height, width).
    """
    channels = len(samples)
    covariance, count = np.zeros((channels, channels)), 0
    for ahead, behind in ((np.s_[..., 1:, :], np.s_[..., :-1, :]), (np.s_[..., 1:], np.s_[..., :-1])):
        valid = known[ahead] & known[behind]
        detail = ((samples[ahead] - samples[behind]) * valid).reshape(channels, -1)
        covariance += detail @ detail.T
        count += int(valid.sum())
    if count == 0 and not known.all():
        return detail_covariance(samples, np.ones_like(known))
    return covariance / max(count, 1)


def detail_variances(samples: Array) -> Array:
    """Of each channel, filled samples included; never 0."""
    return detail_covariance(samples, np.ones(samples.shape[1:], bool)).diagonal() + 1e-12


def borrow_detail(samples: Array, missing: Mask) -> None:
    """Refills each channel's wide gaps in place with the detail that the other channels predict there."""
    square = (1, 1, _WIDE, _WIDE)
    wide = ndimage.maximum_filter(ndimage.minimum_filter(missing, square), square)
    if not wide.any():
        return
    known = np.all(~missing, 0)
    covariance = detail_covariance(samples, known)
    # A fit to few pixels would find slopes that are not there.
    ridge = _RIDGE + 4 * len(samples) / (np.count_nonzero(known) or known.size)
    precision = np.linalg.inv(covariance + np.diag(ridge * detail_variances(samples)))
    slopes = (np.eye(len(samples)) - precision / precision.diagonal()[:, None]).astype(np.float32)
    for _ in range(_SWEEPS):
        for channel, gaps, refilled, slope in zip(samples, missing, wide, slopes, strict=True):
            if refilled.any():
                predicted = np.tensordot(slope, samples, 1)
                np.copyto(channel, predicted + fill_channel(channel - predicted, gaps), where=refilled)
