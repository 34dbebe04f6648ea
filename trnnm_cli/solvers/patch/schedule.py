"""Describes the rounds of the patch method: their group sizes, search radii and noise levels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.patch.matching import find_groups, references


@dataclass(frozen=True)
class Schedule:
    """The settings of one run of the patch method. Sizes are in pixels."""

    group_size: int
    """The number of patches in a group, which is even and at most 64."""
    radius: int
    """How far to search around the reference patch, or around the place that it has moved to."""
    rounds: int
    noise: tuple[float, float]
    """σ in the first and the last round, as a share of a group's roughness."""
    cg_iterations: int
    """The steps of conjugate gradients in each round."""
    unfolding: Literal["members", "pixels"] = "members"
    window_sigma: float = 3.5
    """The standard deviation of the window over which the covariance between patches is taken."""
    wide_match: bool = False
    """Whether to match on 12×12 pixels instead of 8×8, which follows motion more steadily."""
    colour_rounds: int = 1
    """The number of final rounds in which the weak colour components are solved too."""
    frames: int = 1
    """The number of frames that share a group evenly. Any remainder comes from the reference's frame."""
    frame_stride: int = 1
    """Each grid position gets a reference patch in one of this many frames."""
    light_rounds: int = 0
    """The number of early rounds with fewer patches and steps, which suffice while σ is large."""

    def each_round(self) -> Iterator[tuple["Schedule", float]]:
        """Yields each round's settings, and its σ as a share of a group's roughness."""
        light = replace(
            self,
            group_size=self.group_size // 3 * 2,
            radius=self.radius - 1,
            cg_iterations=self.cg_iterations * 3 // 4,
        )
        for iteration, share in enumerate(np.geomspace(*self.noise, self.rounds)):
            yield light if iteration < self.light_rounds else self, float(share)

    def late(self) -> "Schedule":
        """Returns this schedule without its light rounds, for a first fill that is already good."""
        noise = np.geomspace(*self.noise, self.rounds)[self.light_rounds :]
        return replace(self, rounds=len(noise), noise=(noise[0], noise[-1]), light_rounds=0)

    def groups(self, samples: Array, missing: Mask, iteration: int) -> Array:
        """Groups the patches of (channels, frames, height, width) samples, on a new grid each round."""
        frame_count, _, width = missing.shape
        frames = min(self.frames, frame_count, self.group_size // 2)
        corners = references(missing, min(self.frame_stride, (frames + 1) // 2), iteration)
        shifts = np.array([-2, 2] if self.wide_match else [0])
        layers = np.arange(len(samples)) * missing.size
        blocks = (layers[:, None, None] + shifts[:, None] * width + shifts).ravel()
        return find_groups(samples, corners, blocks, self.radius, self.group_size, frames)
