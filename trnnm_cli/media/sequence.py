"""Reads and writes a folder of pictures as the frames of one clip."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from trnnm_cli.core.frames import Array, Frame
from trnnm_cli.errors import InputError
from trnnm_cli.media.convert import write_image
from trnnm_cli.media.formats import (
    IMAGE_FORMATS,
    IMAGEIO_EXTENSIONS,
    format_named,
    is_sidecar,
    natural_order,
    sidecar_place,
)
from trnnm_cli.media.metadata import Metadata
from trnnm_cli.media.registry import open_image, sniff
from trnnm_cli.media.source import ImageFile, Written

_DATE_FORMS = (
    (r"[-_.]?(\d\d)[-_.]?(\d\d)", "%Y %m %d"),
    (r"[-_.]?(\d\d\d)(?!\d)", "%Y %j"),
    (r"[-_.]?(\d\d)(?!\d)", "%Y %m"),
)


class Sequence(ImageFile):
    """Holds only the frames' paths, so that memory does not grow with their number."""

    format = "sequence"

    def read_header(self) -> None:
        self.paths = sorted(filter(_is_frame, self.path.iterdir()), key=natural_order)
        if not self.paths:
            raise InputError(f"{self.name} holds no pictures; give a folder of frames")
        first, lossy = self._open(0), False
        self.has_time_axis, self.times = True, _days_in_names(self.paths)
        for index in range(len(self.paths)):
            frame = self._open(index)
            if frame.is_clip:
                raise InputError(f"{frame.name} is a clip itself; move it out of the folder of frames")
            if _layout(frame) != _layout(first):
                raise InputError(
                    f"{frame.name} is {_layout(frame)}, but {first.name} is {_layout(first)}; "
                    "the frames of a clip must be alike"
                )
            lossy |= frame.sample_format.lossy
            if frame.grid and first.grid and not frame.grid.matches(first.grid, first.height, first.width):
                self.has_time_axis, self.times = False, None  # They show different places.
            self.has_mask_band |= frame.has_mask_band
        shape = (first.height, first.width, first.channels)
        self._declare(shape, first.dtype.name, replace(first.sample_format, lossy=lossy), len(self.paths))
        self.first_picture, self.grid = first, first.grid

    def _open(self, index: int) -> ImageFile:
        path = self.paths[index]
        name = str(Path(self.name, path.name))
        return open_image(sniff(path, name), path, self.limits, name, self.selection)

    def read_metadata(self) -> Metadata:
        first = self.first_picture.metadata
        per_frame = first.exif or first.xmp or first.text or first.photoshop
        others = (*first.others, *(["each frame's EXIF, XMP and text"] if per_frame else []))
        others += ("the files beside the frames",) * bool(self.first_picture.sidecars.files)
        return Metadata(icc=first.icc, dpi=first.dpi, others=others)

    def decode(self) -> Iterator[Array]:
        for index in range(len(self.paths)):
            for (samples,) in self._open(index).frames():
                yield samples

    def lossless_extension(self) -> str:
        return ""

    def quantise(self, frame: Frame, index: int, format: str) -> Frame:
        if format != self.format:
            return frame
        source = self._open(index)
        return source.quantise(frame, 0, source.format)

    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        path.mkdir()
        taken = {frame.name.casefold() for frame in self.paths}
        notes: dict[str, None] = {}
        for index, samples in enumerate(frames):
            source = self._open(index)
            extension, target = source.lossless_extension(), path / source.path.name
            format = format_named(extension)
            assert format is not None
            if format != source.format:
                target = target.with_suffix(extension)
                while target.name.casefold() in taken:
                    target = target.with_name(target.name + extension)
                taken.add(target.name.casefold())
                old = source.path.suffix
                notes[f"The {old} frames became {extension} files, which keep the samples exact."] = None
            written = write_image(source, [(samples,)], target, format)
            notes |= dict.fromkeys(written.notes)
            for role, content in written.sidecars.items():
                sidecar_place(target, role).write_bytes(content)
        return Written(notes=tuple(notes))


def _days_in_names(paths: list[Path]) -> Array | None:
    """Reads the first date in each file's name, such as 2020-03-01, 20200301, 2020-03 or A2020061."""
    for pattern, layout in _DATE_FORMS:
        matches = [re.search(rf"(?<!\d)((?:19|20)\d\d){pattern}", path.name) for path in paths]
        with suppress(ValueError):  # Such digits need not be a date.
            days = [
                datetime.strptime(" ".join(match.groups()), layout).toordinal() for match in matches if match
            ]
            if len(days) == len(paths) and len(set(days)) > 1:
                return np.array(days, float)
    return None


def _is_frame(path: Path) -> bool:
    """Recognises a picture by content or by name, so that a broken frame is an error and not a gap."""
    if path.name.startswith(".") or path.is_dir() or is_sidecar(path):
        return False
    named = format_named(path.suffix)
    if named in IMAGE_FORMATS.keys() - {"envi"} or path.suffix.lower() in IMAGEIO_EXTENSIONS:
        return True
    try:
        return sniff(path, path.name) is not None
    except InputError:
        return False


def _layout(frame: ImageFile) -> str:
    span = frame.sample_format.value_range
    values = frame.dtype.name if span is None else f"{span[0]} to {span[1]}"
    return f"{frame.width}×{frame.height} with {frame.channels} channels of {values}"
