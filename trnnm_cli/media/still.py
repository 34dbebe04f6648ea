"""What the picture and array formats have in common. Each has a module with a subclass of `Still`."""

import logging
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from trnnm_cli.errors import InputError, TrnnmError
from trnnm_cli.frames import Array, Frame, Traits
from trnnm_cli.media.codings import Coding
from trnnm_cli.media.metadata import Metadata, to_upright, upright_size
from trnnm_cli.media.options import FORMATS, Limits
from trnnm_cli.media.source import Source, Written

# Without a handler of their own, these libraries' remarks on odd files would go to stderr.
for _library in ("tifffile", "imagecodecs", "PIL"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


class Unsupported(Exception):
    """A valid file of a kind that is not read. The message names the kind."""


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turns whatever a decoder raises on a bad file into one InputError, and hides its warnings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except TrnnmError:
        raise
    except MemoryError as error:
        raise InputError(f"{name} does not fit in memory; crop it, or use a larger machine") from error
    except (Unsupported, NotImplementedError) as error:
        raise InputError(f"{name} cannot be read ({error}); convert it to a plain PNG or TIFF") from error
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read {name}: {error.strerror}; check the path") from error
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{name} is truncated or corrupt ({cause}); get a complete copy") from error


def read_exactly(file: IO[bytes], size: int) -> bytes:
    data = file.read(size)
    if len(data) < size:
        raise ValueError("the file ends early")
    return data


@dataclass(frozen=True)
class Content:
    """Describes the frames of a file that is written anew."""

    traits: Traits
    metadata: Metadata
    is_clip: bool
    frame_count: int | None


class Still(Source):
    """A file of one or more pictures, each a single plane."""

    channels: int
    """Of the first frame as it is handed out, like `dtype`."""
    dtype: np.dtype[Any]
    orientation = 1
    coding: Coding | None = None
    uniform = True
    """All frames have one shape and type."""
    premultiplied = False

    def __init__(self, path: Path, limits: Limits, name: str) -> None:
        self.path, self.limits, self.name = path, limits, name
        with reading(name):
            self._read_header()

    @abstractmethod
    def _read_header(self) -> None:
        """Sets the attributes, mostly through `_declare`."""

    @abstractmethod
    def _decode(self) -> Iterator[Array]:
        """Each frame as (height, width, channels), before `coding` and `orientation` apply."""

    @abstractmethod
    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        """Writes the file again with other samples, which are upright, and all else as it was."""

    def _read_metadata(self) -> Metadata:
        return Metadata()

    def _declare(self, shape: tuple[int, int, int], dtype: str, traits: Traits, count: int = 1) -> None:
        self.limits.check(self.name, *shape, count)
        self.height, self.width = upright_size(*shape[:2], self.orientation)
        self.channels, self.dtype, self.traits = shape[2], np.dtype(dtype), traits
        self.frame_count, self.is_clip = count, count > 1

    @cached_property
    def metadata(self) -> Metadata:
        with reading(self.name):
            return self._read_metadata()

    def lossless_extension(self) -> str:
        return FORMATS[self.format][0]

    def durations(self) -> tuple[float, ...] | None:
        return self.metadata.durations or None

    def decoded(self) -> Iterator[Array]:
        """`_decode`, with its failures explained."""
        frames = self._decode()
        while True:
            with reading(self.name):
                stored = next(frames, None)
            if stored is None:
                return
            yield stored

    def frames(self) -> Iterator[Frame]:
        for stored in self.decoded():
            with reading(self.name):
                stored = stored if self.coding is None else self.coding.expand(stored)
                stored = np.ascontiguousarray(to_upright(stored, self.orientation))
            yield (stored,)

    def snap(self, frame: Frame, index: int, format: str) -> Frame:
        if self.coding is None or format != self.format:
            return frame
        return (self.coding.snap(frame[0]),)


def picture_traits(channels: int, peak: int, *, lossy: bool = False) -> Traits:
    """For grey or RGB, with alpha if the channels are even in number."""
    return Traits("grey" if channels < 3 else "rgb", channels % 2 == 0, (0, peak), lossy=lossy)
