"""The patch method's parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Recipe:
    """One schedule. Sizes are in pixels."""

    members: int
    """Patches in a group: an even number up to 64."""
    radius: int
    """How far to search for them, around the reference or the place that it moved to."""
    rounds: int
    noise: tuple[float, float]
    """σ in the first and the last round, as a share of a group's roughness."""
    steps: int
    """Of conjugate gradients, in each round."""
    unfolding: Literal["members", "pixels"] = "members"
    spread: float = 3.5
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

    def schedule(self) -> Iterator[tuple["Recipe", float]]:
        """Each round's sizes, and its σ."""
        light = replace(
            self, members=self.members // 3 * 2, radius=self.radius - 1, steps=self.steps * 3 // 4
        )
        for turn, share in enumerate(np.geomspace(*self.noise, self.rounds)):
            yield light if turn < self.light_rounds else self, float(share)
