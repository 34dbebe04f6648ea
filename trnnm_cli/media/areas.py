"""Reads any picture area by area, for rasters that go in blocks."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from trnnm_cli.core.blocks import Area
from trnnm_cli.core.frames import Array, Frame
from trnnm_cli.media.raster import MappedArray, Scratch
from trnnm_cli.media.source import ImageFile, Source


class Spool:
    """Keeps frames of one plane in scratch files, where they are written and read by area."""

    def __init__(self, scratch: Scratch, size: tuple[int, int]) -> None:
        self._scratch, self.size = scratch, size
        self._samples: dict[int, MappedArray] = {}
        self._masks: dict[int, MappedArray] = {}

    @classmethod
    def of(cls, frames: Iterable[Frame], scratch: Scratch) -> "Spool":
        spool = cls(scratch, (0, 0))
        for index, (plane, *_) in enumerate(frames):
            spool.size = plane.shape[0], plane.shape[1]
            spool.write(index, np.s_[:, :], plane)
        return spool

    def __len__(self) -> int:
        return len(self._samples)

    def write(self, index: int, area: Area, plane: Array) -> None:
        self._put(self._samples, index, area, np.asarray(plane))
        if np.ma.isMaskedArray(plane):
            self._put(self._masks, index, area, np.ma.getmaskarray(plane))

    def _put(self, arrays: dict[int, MappedArray], index: int, area: Area, values: Array) -> None:
        if index not in arrays:
            arrays[index] = self._scratch((*self.size, values.shape[2]), values.dtype)
        arrays[index][area] = values

    def read(self, index: int, area: Area) -> Frame:
        plane = self._samples[index][area]
        return (np.ma.array(plane, mask=self._masks[index][area]) if index in self._masks else plane,)

    def frames(self) -> Iterator[Frame]:
        """Yields whole frames that are mapped from disk, so that the system can page them in and out."""
        for index in range(len(self)):
            plane = self._samples[index].mapped()
            yield (np.ma.array(plane, mask=self._masks[index].mapped()) if index in self._masks else plane,)


class Areas:
    """Reads the areas of a source: from its own file where the format allows, and else from a spool."""

    def __init__(self, source: Source, scratch: Scratch, stack: ExitStack, copy: Path | None = None) -> None:
        """With a `copy`, what is written to `raster` goes into that copy of the file when `stack` closes."""
        self._file = source if isinstance(source, ImageFile) and source.has_raster else None
        self.raster = stack.enter_context(self._file.raster(scratch, copy)) if self._file else None
        self._spool = Spool.of(() if self._file else source.frames(), scratch)

    def read(self, index: int, area: Area) -> Frame:
        if self._file and self.raster:
            return self._file.as_frame(self.raster.read(index, area), index)
        return self._spool.read(index, area)
