"""Pictures that are read and repaired area by area, and the arrays on disk that this takes."""

import errno
import math
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from trnnm_cli.core.blocks import Area, spans
from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.media.palettes import differs

Key = tuple[slice, ...] | slice
_MAPPED_BYTES = 32_000_000


class Raster(ABC):
    notes: tuple[str, ...] = ()
    """As in `Written`, like `lossy`, once it is closed."""
    lossy = False

    @abstractmethod
    def read(self, frame: int, area: Area) -> Array:
        """As `decode` would give it. What was written makes no difference."""

    @abstractmethod
    def write(self, frame: int, area: Area, samples: Array) -> None:
        """Each area at most once. What is masked is still invalid."""


class MappedArray:
    """An array that lies plainly in a file. It is mapped for each access alone, so that memory stays free."""

    def __init__(
        self,
        path: Path,
        dtype: np.dtype[Any],
        offset: int,
        shape: tuple[int, ...],
        order: Any = "C",
        axes: tuple[int, ...] | None = None,
    ) -> None:
        """`shape` is as stored, and `axes` the order in which they are handed out."""
        self._path, self._layout = path, {"dtype": dtype, "offset": offset, "shape": shape, "order": order}
        self._axes = axes or tuple(range(len(shape)))
        self.shape, self.dtype = tuple(shape[axis] for axis in self._axes), np.dtype(dtype.name)
        if offset + math.prod(shape) * dtype.itemsize > path.stat().st_size:
            raise ValueError("the file ends early")

    def __getitem__(self, key: Key) -> Array:
        area = self.mapped()[key]
        values = np.empty(area.shape, self.dtype)
        for part in _compact_parts(area):
            values[part] = self.mapped()[key][part]
        return values

    def put(self, key: Key, values: Array | float, where: Array | bool = True) -> None:
        """Touches only the pages that change, which keeps a sparse file small."""
        area = self.mapped()[key]
        for part in _compact_parts(area):
            new, chosen = (np.broadcast_to(each, area.shape)[part] for each in (values, where))
            np.copyto(self.mapped("r+")[key][part], new, "unsafe", True if where is True else chosen)

    __setitem__ = put

    def mapped(self, mode: Any = "r") -> Array:
        return np.memmap(self._path, mode=mode, **self._layout).transpose(self._axes)


def _compact_parts(area: Array) -> Iterator[tuple[slice, ...]]:
    """The system may map all of the file between an area's rows, so a tall one is taken in parts."""
    steps = [max(_MAPPED_BYTES // (abs(stride) or 1), 1) for stride in area.strides]
    return product(*map(spans, area.shape, steps))


class Scratch:
    """Hands out arrays of zeros in a folder that someone else removes."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._count, self._promised = folder, 0, 0
        self._free = shutil.disk_usage(folder).free

    def __call__(self, shape: tuple[int, ...], dtype: Any) -> MappedArray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        self._count, self._promised = self._count + 1, self._promised + size
        if self._promised > self._free:  # A write to a mapped file cannot fail but by a crash.
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        with (path := self.folder / f"{id(self)}.{self._count}").open("xb") as file:
            file.truncate(size)
        return MappedArray(path, np.dtype(dtype), 0, shape)


class CopyOnWriteArray:
    """A (height, width, channels) array on disk, whose changes are kept apart from it."""

    def __init__(self, old: MappedArray, scratch: Scratch) -> None:
        self.old, self.shape, self.dtype = old, old.shape, old.dtype
        self.changed, self._new = scratch((*old.shape[:2], 1), bool), scratch(old.shape, old.dtype)

    def __getitem__(self, key: Key) -> Array:
        asked, *rest = key if isinstance(key, tuple) else [key]
        values, changed = self.old[key], self.changed[asked, *rest[:1]]
        if len(rows := np.flatnonzero(changed.any(axis=(1, 2)))):
            first, part = asked.start or 0, slice(rows[0], rows[-1] + 1)
            new = self._new[slice(first + part.start, first + part.stop), *rest]
            np.copyto(values[part], new, where=changed[part])
        return values

    def __setitem__(self, area: Area, values: Array) -> None:
        changed = changed_pixels(values, self.old[area])
        self.changed.put(area, changed, changed)
        self._new.put(area, values, changed)


def changed_pixels(new: Array, old: Array) -> Mask:
    """Marks the changed pixels, as (height, width, 1). On few channels this is far quicker than `any`."""
    changed = differs(new, old)
    pixels = np.zeros((*changed.shape[:2], 1), bool)
    pixels.ravel()[np.flatnonzero(changed) // changed.shape[2]] = True
    return pixels
