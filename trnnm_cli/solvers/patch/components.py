"""Splits a picture's channels into principal components, so that each can be filled by itself."""

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.conjugate_gradients import Penalty
from trnnm_cli.solvers.patch.penalties import Noise, member_penalty

FLOOR = 0.002
"""The least roughness that a group is taken to have, as a share of the variance of the detail."""
_STRONG_SHARE = 0.2  # a colour component with this share of the first one's variance counts as strong
_MAX_COMPONENTS = 3  # components that a covariance is taken from, at most
_COLOUR_EMPHASIS = 8.0
_COLOUR_NOISE = 2.5


class Components:
    """The principal components of the detail in (channels, frames, height, width) samples.

    The first `strong` ones hold nearly all detail, so patches are matched on those.
    """

    def __init__(self, samples: Array, known: Mask) -> None:
        variances, axes = np.linalg.eigh(detail_covariance(samples, known))
        variances, self.axes = variances[::-1][:_MAX_COMPONENTS], axes[:, ::-1].astype(np.float32)
        self.values = np.tensordot(self.axes.T, samples, 1)
        self.strong = max(1, int(np.sum(variances > _STRONG_SHARE * variances[0])))
        self.floor = max(FLOOR * float(variances[0]), 1e-10)
        self._emphasis = np.where(np.arange(len(variances)) < self.strong, 1, _COLOUR_EMPHASIS)

    def strong_penalty(self, missing: Mask, groups: Array, share: float, window_sigma: float) -> Penalty:
        noise, emphasis = Noise(share, self.floor), self._emphasis[: self.strong]
        return member_penalty(self.values, missing, groups, noise, emphasis, window_sigma)

    def weak_penalty(self, missing: Mask, groups: Array, share: float, window_sigma: float) -> Penalty:
        noise = Noise(_COLOUR_NOISE * share, self.floor)
        return member_penalty(self.values, missing, groups, noise, self._emphasis, window_sigma)


def detail_covariance(samples: Array, known: Mask) -> Array:
    """Returns the channels' covariance of the differences between known neighbouring pixels.

    `samples` is (channels, frames, height, width) and `known` (frames, height, width). If no two
    neighbours are known, all pixels are used.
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
