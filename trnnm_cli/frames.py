"""The data that passes between the layers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Mask = NDArray[np.bool_]

Frame = tuple[Array, ...]
"""One picture, upright as displayed, as planes of (height, width, channels).

There is one plane, except in video with subsampled chroma: there the first plane holds luma (and
alpha, last) at full size and the second holds both chroma channels at their own, smaller size.
"""

Progress = Callable[[float], None]
"""Called with the share of the work that is done, from 0 to 1."""


@dataclass(frozen=True)
class Traits:
    """What a file's samples mean."""

    colour: Literal["grey", "rgb", "yuv", "cmyk", "lab", "bands"] = "bands"
    alpha: bool = False
    """The last channel of the first plane is opacity."""
    value_range: tuple[float, float] | None = None
    """The least and greatest value that the file can store; None for floating point."""
    nodata: float | None = None
    lossy: bool = False
    """The samples went through lossy compression, so dead lines are no longer exact."""
    chroma_offset: tuple[int, int] = (0, 0)
    """The rows and columns by which the first chroma sample overhangs the picture. A size that the
    subsampling does not divide leaves a partial sample, which comes first if the frame is flipped."""


@dataclass(frozen=True)
class Gaps:
    """The state of one frame's samples, as one mask for each plane.

    Each mask is (height, width, 1) or has its plane's shape. A sample in neither is known.
    """

    missing: tuple[Mask, ...]
    """To be filled."""
    void: tuple[Mask, ...]
    """To be left alone: neither filled nor used."""
