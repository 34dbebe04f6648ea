"""The patch method's parameters."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    """One schedule. Sizes are in pixels."""

    members: int = 20
    """Patches in a group: an even number up to 64."""
    radius: int = 6
    """How far to search for them, around the reference or the place that it moved to."""
    stride: int = 8
    """Distance between reference patches; at most their side, or pixels are left out."""
    spread: float = 4.0
    """Standard deviation of the window over which a group's covariance is taken."""
    wide_match: bool = False
    """Match on 12×12 pixels instead of 8×8, which is steadier across gaps."""
    rounds: int = 5
    noise: tuple[float, float] = (0.5, 0.1)
    """σ in the first and last round, as a share of the group's own deviation."""
    steps: int = 8
    """Of conjugate gradients, in each round."""
    colour_rounds: int = 1
    """The last rounds, in which the weaker colour components are solved too."""
    frames: int = 1
    """Neighbouring frames that a group spans."""
    frame_stride: int = 1
    """Each place holds a reference in one of this many frames."""
    own: int = 0
