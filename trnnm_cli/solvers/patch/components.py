"""The principal components of a picture's detail, which steer the groups and are solved in turn."""

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.conjugate_gradients import Penalty
from trnnm_cli.solvers.patch.penalties import Noise, member_penalty

FLOOR = 0.002
"""Of the mean variance of detail: the least roughness that a group is taken to have."""
_STRONG = 0.2  # a colour component with this share of the first one's variance steers the groups too
_STEERING = 3  # components that a covariance is taken from, at most
_COLOUR_EMPHASIS = 8.0
_COLOUR_NOISE = 2.5


class Components:
    """Of (channels, frames, height, width) samples. Nearly all detail is in the first `strong` ones."""

    def __init__(self, samples: Array, known: Mask) -> None:
        variances, axes = np.linalg.eigh(detail_covariance(samples, known))
        variances, self.axes = variances[::-1][:_STEERING], axes[:, ::-1].astype(np.float32)
        self.values = np.tensordot(self.axes.T, samples, 1)
        self.strong = max(1, int(np.sum(variances > _STRONG * variances[0])))
        self.floor = max(FLOOR * float(variances[0]), 1e-10)
        self._emphasis = np.where(np.arange(len(variances)) < self.strong, 1, _COLOUR_EMPHASIS)

    def strong_penalty(self, missing: Mask, groups: Array, share: float, window_sigma: float) -> Penalty:
        noise, emphasis = Noise(share, self.floor), self._emphasis[: self.strong]
        return member_penalty(self.values, missing, groups, noise, emphasis, window_sigma)

    def weak_penalty(self, missing: Mask, groups: Array, share: float, window_sigma: float) -> Penalty:
        noise = Noise(_COLOUR_NOISE * share, self.floor)
        return member_penalty(self.values, missing, groups, noise, self._emphasis, window_sigma)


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
