"""The sizes of the patch method's rounds, and the groups that a round works on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.patch.matching import find_groups, references


@dataclass(frozen=True)
class Schedule:
    """One schedule. Sizes are in pixels."""

    group_size: int
    """Patches in a group: an even number up to 64."""
    radius: int
    """How far to search for them, around the reference or the place that it moved to."""
    rounds: int
    noise: tuple[float, float]
    """σ in the first and the last round, as a share of a group's roughness."""
    cg_iterations: int
    """Of conjugate gradients, in each round."""
    unfolding: Literal["members", "pixels"] = "members"
    window_sigma: float = 3.5
    """Deviation of the window over which the members' covariance is taken."""
    wide_match: bool = False
    """Match on 12×12 pixels instead of 8×8, which follows motion more steadily."""
    colour_rounds: int = 1
    """The last rounds, in which the weak colour components are solved too."""
    frames: int = 1
    """Neighbouring frames that a group spans. Members that do not divide evenly come from its own."""
    frame_stride: int = 1
    """Each place holds a reference in one of this many frames."""
    light_rounds: int = 0
    """The first rounds, whose large σ lets fewer members and steps do as well."""

    def each_round(self) -> Iterator[tuple["Schedule", float]]:
        """Each round's sizes, and its σ."""
        light = replace(
            self,
            group_size=self.group_size // 3 * 2,
            radius=self.radius - 1,
            cg_iterations=self.cg_iterations * 3 // 4,
        )
        for iteration, share in enumerate(np.geomspace(*self.noise, self.rounds)):
            yield light if iteration < self.light_rounds else self, float(share)

    def late(self) -> "Schedule":
        """Without the light rounds, for a start that is already good."""
        noise = np.geomspace(*self.noise, self.rounds)[self.light_rounds :]
        return replace(self, rounds=len(noise), noise=(noise[0], noise[-1]), light_rounds=0)

    def groups(self, samples: Array, missing: Mask, iteration: int) -> Array:
        """For (channels, frames, height, width) samples. Each `iteration` has other references."""
        frame_count, _, width = missing.shape
        frames = min(self.frames, frame_count, self.group_size // 2)
        corners = references(missing, min(self.frame_stride, (frames + 1) // 2), iteration)
        shifts = np.array([-2, 2] if self.wide_match else [0])
        layers = np.arange(len(samples)) * missing.size
        blocks = (layers[:, None, None] + shifts[:, None] * width + shifts).ravel()
        return find_groups(samples, corners, blocks, self.radius, self.group_size, frames)
