"""What every opened picture or clip offers, and what the picture and array formats have in common."""

import logging
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from trnnm_cli.core.frames import Array, Frame, Mask, SampleFormat
from trnnm_cli.errors import InputError, TrnnmError
from trnnm_cli.media.colour import measured_range, natural_range, to_rgb8
from trnnm_cli.media.conventions import described
from trnnm_cli.media.formats import FORMATS, Limits, Selection
from trnnm_cli.media.gdal import Grid, Sidecars, declared_invalid
from trnnm_cli.media.metadata import Metadata, to_upright, upright_size
from trnnm_cli.media.palettes import Coding, Palette
from trnnm_cli.media.pipe import Pipe
from trnnm_cli.media.raster import Raster, Scratch

# Without a handler of their own, these libraries' remarks on odd files would go to stderr.
for _library in ("tifffile", "imagecodecs", "PIL"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Written:
    """What became of the samples and metadata in an output."""

    lossy: bool = False
    notes: tuple[str, ...] = ()
    """One sentence for each thing that the format could not hold."""
    sidecars: dict[str, bytes] = field(default_factory=dict)
    """The files that belong beside it, by their roles."""


class Source(ABC):
    """An input whose header has been checked. It keeps no file open between calls."""

    path: Path
    name: str
    """What messages call it."""
    format: str
    sample_format: SampleFormat
    height: int
    """Of the first frame as displayed, like `width`."""
    width: int
    frame_count: int | None
    """Only for progress: an estimate for some videos."""
    is_clip: bool
    grid: Grid | None = None
    has_mask_band = False
    """It marks invalid samples by other means than one nodata value, so its planes are masked arrays."""
    warnings: tuple[str, ...] = ()
    """What was wrong with it, once its frames have been read."""
    has_time_axis = False
    """As in `Axes`, like `times`, `frames_per_run` and the roles."""
    axis_roles: str | None = None
    times: Array | None = None
    frames_per_run: int | None = None
    pipe: Pipe | None = None
    """The pipe that it is streamed from, in which case `frames` can be called only once."""
    is_scientific = False
    """Its format is made for measurements."""

    @property
    def is_photo(self) -> bool:
        """Whether it is an ordinary 8-bit picture or video, and not a measurement."""
        samples = self.sample_format
        is_plain = samples.value_range == (0, 255) and samples.colour != "bands" and samples.nodata is None
        return is_plain and not (self.is_scientific or self.grid or self.has_mask_band)

    @abstractmethod
    def frames(self) -> Iterator[Frame]:
        """Decodes anew: upright, in native byte order and the file's own values. Do not write into them."""

    @cached_property
    def first_frame(self) -> Frame:
        return next(self.frames())

    def check_end(self, *, is_sent: bool) -> None:  # noqa: B027
        """Raises InputError if a pipe's frames ended early. `is_sent` says that the output is a pipe too."""

    def quantise(self, frame: Frame, index: int, format: str) -> Frame:
        """The nearest samples that `format` stores for this source. The source's own never change."""
        return frame

    def as_rgb(self, frame: Frame) -> Array:
        """The frame as (height, width, 3) uint8, for display."""
        return to_rgb8(np.asarray(frame[0]), self.sample_format, *self._display_range)

    @cached_property
    def _display_range(self) -> tuple[float, float]:
        """One range for all frames, so that damaged and restored ones are shown alike."""
        return natural_range(self.sample_format) or measured_range(
            next(self.frames())[0], self.sample_format.nodata
        )

    def durations(self) -> tuple[float, ...] | None:
        """How long each frame of an animation shows, in milliseconds, if the file says."""
        return None


@dataclass(eq=False)
class ArraySource(Source):
    """Frames made in memory, without metadata."""

    make_frames: Callable[[], Iterator[Frame]]
    sample_format: SampleFormat
    height: int
    width: int
    frame_count: int | None = 1
    is_clip: bool = False
    name: str = ""
    path, format = Path(), "array"

    @classmethod
    def of_frame(cls, frame: Frame, sample_format: SampleFormat) -> "ArraySource":
        return cls(lambda: iter([frame]), sample_format, *frame[0].shape[:2])

    def frames(self) -> Iterator[Frame]:
        return self.make_frames()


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
        raise InputError(f"{name} cannot be read ({error}); save it as a plain TIFF instead") from error
    except Exception as error:
        # The NetCDF library's own error numbers are negative.
        if isinstance(error, OSError) and error.strerror and (error.errno or 0) > 0:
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

    sample_format: SampleFormat
    metadata: Metadata
    is_clip: bool
    frame_count: int | None


class ImageFile(Source):
    """A file of one or more pictures, each a single plane."""

    channels: int
    """Of the first frame as it is handed out, like `dtype`."""
    dtype: np.dtype[Any]
    orientation = 1
    coding: Coding | None = None
    uniform = True
    """All frames have one shape and type."""
    channel_pages: list[list[int]] | None = None
    """Where channels are stored as pictures of their own: the numbers of each frame's."""
    own_metadata: tuple[str, ...] = ()
    """Names what the file holds that no other format can."""
    _gdal_metadata: str | None = None

    def __init__(self, path: Path, limits: Limits, name: str, selection: Selection) -> None:
        self.path, self.limits, self.name, self.selection = path, limits, name, selection
        self.sidecars = Sidecars(path)
        self.header_files: dict[str, bytes] = {}
        """The sidecar files, by role, without which a copy cannot be read."""
        with reading(name):
            self.read_header()
            self._heed_sidecars()

    @abstractmethod
    def read_header(self) -> None:
        """Sets the attributes, mostly through `_declare`."""

    @abstractmethod
    def decode(self) -> Iterator[Array]:
        """Each frame as (height, width, channels), before `coding` and `orientation` apply."""

    @abstractmethod
    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        """Writes the file again with other samples, which are upright, and all else as it was."""

    def read_metadata(self) -> Metadata:
        return Metadata(others=self.own_metadata)

    @property
    def has_raster(self) -> bool:
        """Whether `raster` can be used."""
        return False

    def raster(self, scratch: Scratch, copy: Path | None) -> AbstractContextManager[Raster]:
        """Its frames area by area. On leaving, `copy` is the file with what was written, as by `rewrite`."""
        raise NotImplementedError

    def _declare(
        self, shape: tuple[int, int, int], dtype: str, sample_format: SampleFormat, count: int = 1
    ) -> None:
        self.limits.check(self.name, *shape, count)
        self.height, self.width = upright_size(*shape[:2], self.orientation)
        self.channels, self.dtype, self.sample_format = shape[2], np.dtype(dtype), sample_format
        self.frame_count, self.is_clip = count, count > 1
        if isinstance(self.coding, Palette):
            self.sample_format = replace(sample_format, has_colour_table=True)

    def _heed_sidecars(self) -> None:
        self.grid = self.sidecars.grid(self.grid)
        by_band = self.sidecars.nodata_by_band(self.dtype)
        nodata = self.sample_format.nodata
        self._nodata_by_band = by_band and dict.fromkeys(range(self.channels), nodata) | by_band
        self._nodata_colour = self.sidecars.nodata_colour(self._gdal_metadata)
        values = {repr(value) for value in self._nodata_by_band.values()}
        if self.sample_format.has_colour_table and self.coding is None and self.channels == 3:
            self._nodata_by_band = {}  # A TIFF's palette has heeded it.
        elif len(values) == 1 and self.coding is None:
            nodata, self._nodata_by_band = self._nodata_by_band[0], {}
        if self._nodata_by_band or len(self._nodata_colour) == self.channels:
            nodata, self.has_mask_band = None, True
        self.has_mask_band |= "mask" in self.sidecars.files
        has_classes = self.sample_format.has_colour_table or self.sidecars.has_classes
        self.sample_format = replace(self.sample_format, nodata=nodata, has_colour_table=has_classes)
        if attributes := self.sidecars.attributes(self._gdal_metadata):
            self.sample_format = described(self.sample_format, self.dtype, attributes)

    def _invalid(self, stored: Array, index: int) -> Mask:
        """What the file's mask band marks in a frame from `decode`."""
        invalid = declared_invalid(np.asarray(stored), self._nodata_by_band, self._nodata_colour)
        if index == 0 and (marked := self.sidecars.invalid()) is not None:
            if marked.shape[:2] != stored.shape[:2]:
                raise InputError(f"{self.name}.msk is of another size than {self.name}; remove or renew it")
            invalid = invalid | marked
        return np.asarray(invalid | np.ma.getmask(stored))

    @cached_property
    def metadata(self) -> Metadata:
        with reading(self.name):
            return self.read_metadata()

    def lossless_extension(self) -> str:
        return FORMATS[self.format][0]

    def durations(self) -> tuple[float, ...] | None:
        return self.metadata.durations or None

    def decoded(self) -> Iterator[Array]:
        """`decode`, with its failures explained."""
        frames = self.decode()
        while True:
            with reading(self.name):
                stored = next(frames, None)
            if stored is None:
                return
            yield stored

    def frames(self) -> Iterator[Frame]:
        for index, stored in enumerate(self.decoded()):
            yield self.as_frame(stored, index)

    def as_frame(self, stored: Array, index: int) -> Frame:
        """Of what `decode` or a raster gives."""
        with reading(self.name):
            samples = np.asarray(stored) if self.coding is None else self.coding.expand(stored)
            samples = np.ascontiguousarray(to_upright(samples, self.orientation))
            if self.has_mask_band:
                invalid = to_upright(self._invalid(stored, index), self.orientation)
                samples = np.ma.array(samples, mask=np.broadcast_to(invalid, samples.shape))
        return (samples,)

    def quantise(self, frame: Frame, index: int, format: str) -> Frame:
        if self.coding is None or format != self.format:
            return frame
        return (self.coding.quantise(frame[0]),)

    def off_nodata(self, plane: Array) -> Array:
        """Moves the filled samples of a masked plane that would read as empty by a level."""
        samples, by_band, colour = np.asarray(plane), self._nodata_by_band, self._nodata_colour
        if self.coding is not None or not np.ma.isMaskedArray(plane) or not (by_band or colour):
            return plane
        clash = declared_invalid(samples, by_band, colour) & ~np.ma.getmaskarray(plane)
        level = np.maximum(np.abs(samples) * 1e-5, 1e-30) if samples.dtype.kind == "f" else 1
        moved = np.where(samples > 0, samples - level, samples + level)
        return np.ma.array(np.where(clash, moved, samples), mask=np.ma.getmask(plane), dtype=samples.dtype)


def picture_format(channels: int, peak: int, *, lossy: bool = False) -> SampleFormat:
    """For grey or RGB, with alpha if the channels are even in number."""
    return SampleFormat("grey" if channels < 3 else "rgb", channels % 2 == 0, (0, peak), lossy=lossy)
