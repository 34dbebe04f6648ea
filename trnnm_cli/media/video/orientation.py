"""The turns and mirrorings between a frame as it is stored and as it is displayed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from trnnm_cli.frames import Array, Frame


@dataclass(frozen=True)
class Orientation:
    """Steps from stored to displayed, in this order."""

    transpose: bool = False
    flip_rows: bool = False
    flip_columns: bool = False

    @classmethod
    def of(cls, matrix: tuple[int, ...] | None) -> Self:
        """From a display matrix, which sends (x, y) to (ax + cy, bx + dy), at the nearest right angle."""
        if matrix is None:
            return cls()
        a, b, _, c, d = matrix[:5]
        return cls(True, b < 0, c < 0) if abs(b) > abs(a) else cls(False, d < 0, a < 0)

    def upright(self, frame: Frame) -> Frame:
        return tuple(np.ascontiguousarray(self._flip(self._transpose(plane))) for plane in frame)

    def stored(self, frame: Frame) -> Frame:
        return tuple(self._transpose(self._flip(plane)) for plane in frame)

    def chroma_offset(self, size: tuple[int, int], step: tuple[int, int]) -> tuple[int, int]:
        """`Traits.chroma_offset` for a stored size and subsampling."""
        rows, columns = (-size[0] % step[0], -size[1] % step[1])[:: -1 if self.transpose else 1]
        return rows * self.flip_rows, columns * self.flip_columns

    def _transpose(self, plane: Array) -> Array:
        return plane.swapaxes(0, 1) if self.transpose else plane

    def _flip(self, plane: Array) -> Array:
        return plane[:: -1 if self.flip_rows else 1, :: -1 if self.flip_columns else 1]
