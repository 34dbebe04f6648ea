"""Opens a job's input with its masks and reference, checks them against each other, and drafts outputs."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from trnnm_cli.core.frames import Array, Frame, SampleFormat, is_nodata
from trnnm_cli.errors import InputError, OutputError, UsageError
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.atomic import Draft, scratch_for, temporary_folder, writing
from trnnm_cli.jobs.destinations import (
    Destination,
    check_file_place,
    check_folder_place,
    entries_of,
    identity,
    is_folder,
    record_own_folder,
    stem_of,
)
from trnnm_cli.jobs.job import Options, file_and_array
from trnnm_cli.masks.mask_file import MaskFile
from trnnm_cli.media.arrays import ArrayFile
from trnnm_cli.media.files import check_output, default_extension, open_media, open_pipe, write_media
from trnnm_cli.media.formats import (
    ARRAY_FORMATS,
    IMAGE_FORMATS,
    NAME_SIDECARS,
    STREAMED_FORMATS,
    VIDEO_FORMATS,
    WITHOUT_SIDECARS,
    Encoding,
    Limits,
    Selection,
    data_file,
    format_named,
    is_sidecar,
    sidecar_place,
    sidecars_of,
    usual_extension,
)
from trnnm_cli.media.pipe import Pipe, widen
from trnnm_cli.media.source import Source, Written


def open_source(
    path: Path, limits: Limits, stack: ExitStack, selection: Selection | None = None, *, once: bool = False
) -> Source:
    """Opens a file, a folder or a pipe.

    A piped video that is to be read only `once` is streamed if its container allows. Any other pipe is
    copied to disk, where it stays until `stack` closes.
    """
    name = streams.described(path)
    if streams.is_piped_input(path):
        spool = stack.enter_context(temporary_folder()) / "piped"
        with writing(spool):
            head = stack.enter_context(spool.open("w+b"))
            pipe = Pipe(stack.enter_context(streams.open_to_read(path)), head)
            if once and (video := open_pipe(pipe, spool, limits, name)):
                return video
            pipe.spool()
        path = spool
    return open_media(path, limits, name=name, selection=selection)


def open_masks(options: Options, source: Source, stack: ExitStack) -> dict[str, Source]:
    """By the text that names each."""
    files = {identity(data_file(Path(spec.text))) for spec in options.mask_files}
    if identity(source.path) in files - {None}:
        raise UsageError(f"{source.name} cannot be its own mask; give one like NAME_mask.png, or FILE#NAME")
    return {
        spec.text: _open_side_input(spec.text, "mask", options, source, stack) for spec in options.mask_files
    }


def as_mask_file(mask: Source, source: Source) -> MaskFile:
    """Describes a mask, and rearranges its frames where they are not stored as the input's are."""
    own, pages = mask.sample_format, getattr(source, "channel_pages", None)
    if own.offset or own.scale < 0:  # Only the physical 0 means known.
        return MaskFile(mask.name, partial(_unpacked, mask), SampleFormat(), True, _placement(mask, source))
    if mask.format == "npy" and not mask.is_clip and _is_stack_of_masks(mask, source):
        _check_count(mask.name, mask.height, source)
        return MaskFile(mask.name, partial(_unstacked, mask), replace(own, colour="grey", alpha=False))
    if pages and mask.frame_count == len(pages) * len(pages[0]) and not getattr(mask, "channel_pages", None):
        return MaskFile(mask.name, partial(_stacked, mask, pages), replace(own, colour="bands", alpha=False))
    if (count := _exact_count(mask)) not in (None, 1):
        _check_count(mask.name, count, source)
    return MaskFile(mask.name, mask.frames, own, mask.format in ARRAY_FORMATS, _placement(mask, source))


def _unpacked(mask: Source) -> Iterator[Frame]:
    own = mask.sample_format
    for (plane,) in mask.frames():
        empty = is_nodata(plane, np.nan if own.nodata is None else own.nodata)
        yield ((np.ma.masked_where(empty, plane.astype(float)) + round(own.offset / own.scale)) * own.scale,)


def _unstacked(mask: Source) -> Iterator[Frame]:
    return ((plane[..., None],) for plane in next(mask.frames())[0])


def _stacked(mask: Source, pages: list[list[int]]) -> Iterator[Frame]:
    planes = [plane.max(axis=2, keepdims=True) for (plane, *_) in mask.frames()]
    return ((np.concatenate([planes[page] for page in frame], axis=2),) for frame in pages)


def _placement(side: Source, source: Source) -> Array | None:
    """The affine map from the input's pixels to those of a mask or reference on another map grid."""
    theirs, ours = side.grid, source.grid
    if theirs is None or ours is None or theirs.matches(ours, source.height, source.width):
        return None
    if theirs.epsg and ours.epsg and theirs.epsg != ours.epsg:
        raise InputError(
            f"{side.name} is in EPSG:{theirs.epsg} but {source.name} in EPSG:{ours.epsg}; "
            "put it on the input's grid with gdalwarp"
        )
    return theirs.pixels_of(ours)


def open_reference(options: Options, source: Source, stack: ExitStack) -> Source | None:
    if options.reference is None:
        return None
    reference = _open_side_input(options.reference, "reference", options, source, stack)
    check_size(reference, (reference.height, reference.width), source, (source.height, source.width))
    if _placement(reference, source) is not None:
        raise InputError(
            f"the reference {reference.name} lies on another map grid than {source.name}; "
            "put it on the input's grid with gdalwarp"
        )
    _check_count(reference.name, _exact_count(reference), source)
    return reference


def _exact_count(source: Source) -> int | None:
    """The number of frames, where a header settles it."""
    return None if source.format in VIDEO_FORMATS else source.frame_count


def check_size(truth: Source, size: tuple[int, ...], source: Source, input_size: tuple[int, ...]) -> None:
    if size != input_size:
        raise InputError(
            f"the reference {truth.name} is {size[1]}×{size[0]} but {source.name} is "
            f"{input_size[1]}×{input_size[0]}; give one of the same size"
        )


def count_error(name: str, count: int, input_name: str, input_count: int) -> InputError:
    frames = "1 frame" if count == 1 else f"{count} frames"
    return InputError(f"{name} has {frames} but {input_name} has {input_count}; give one for each frame")


def _open_side_input(text: str, role: str, options: Options, source: Source, stack: ExitStack) -> Source:
    path, name = file_and_array(text)
    unpaired = is_folder(path) and not source.is_clip and source.format != "sequence"
    if unpaired or identity(path) is None:
        raise InputError(
            f"{path if unpaired else path.parent} has no {role} for {source.name}; "
            f"add one named {stem_of(Path(source.name))}.png, or with another extension"
        )
    selection = replace(options.selection, variable=name or options.selection.variable, is_lenient=True)
    side = open_source(path, options.limits, stack, replace(selection, needs_variable=bool(name)))
    if name and side.format not in set(ARRAY_FORMATS) - {"npy", "envi"}:
        raise UsageError(f"{side.name} has no named arrays; leave out #{name}")
    if isinstance(side, ArrayFile) and isinstance(source, ArrayFile):
        side.align_to(source.axes)
    return side


def _is_stack_of_masks(mask: Source, source: Source) -> bool:
    """Whether an array that was read as (H, W, C) is meant as (T, H, W)."""
    shape, size = next(mask.frames())[0].shape, (source.height, source.width)
    return shape[1:] == size and (shape[:2] != size or (source.is_clip and shape[0] == source.frame_count))


def _check_count(name: str, count: int | None, source: Source) -> None:
    input_count = _exact_count(source)
    if count is not None and input_count is not None and count != input_count:
        raise count_error(name, count, source.name, input_count)


class Output:
    """A picture or clip on its way to its destination.

    Making one checks that it can be written. Its draft lasts until `stack` closes.
    """

    def __init__(
        self, destination: Destination, source: Source | None, encoding: Encoding, stack: ExitStack
    ) -> None:
        """`source` is None for a picture that is yet to be drawn."""
        default = default_extension(source) if source else ".png"
        path, self.format = destination.settled(default)
        self._encoding = encoding
        self._is_sent = streams.is_stream(path) and self.format in STREAMED_FORMATS
        self._sidecars: list[Draft] = []
        if source:
            check_output(source, self.format, encoding)
        destination.prepare()
        if source and self.format == "sequence":
            check_folder_place(path)
        else:
            check_file_place(path)
        if self.format == "envi":
            header = sidecar_place(path, "header")
            if (owner := data_file(header)) not in (path, header):
                raise OutputError(f"cannot write {path}: {header} belongs to {owner}; choose another name")
        # One format may have several extensions with a meaning of their own, as .pgm and .ppm do.
        fitting = (text for text in (path.suffix.lower(), default) if format_named(text) == self.format)
        extension = next(fitting, usual_extension(self.format))
        scratch = stack.enter_context(scratch_for(destination.path, path))
        self.draft = Draft(scratch / f"draft{extension}", path)

    def write(self, source: Source, frames: Iterable[Frame]) -> Written:
        with writing(self.draft.destination), ExitStack() as stack:
            stream = None
            if self._is_sent:
                stream = stack.enter_context(streams.open_to_write(self.draft.destination))
                widen(stream)
            if source.pipe:
                stack.callback(source.pipe.stop)
            written = write_media(source, frames, self.draft.path, self.format, self._encoding, stream)
            source.check_end(is_sent=self._is_sent)
            if self.format == "sequence":
                record_own_folder(self.draft.path)
            return self.with_sidecars(written)

    def with_sidecars(self, written: Written) -> Written:
        """Drafts the files that go beside what was written."""
        return replace(written, notes=(*written.notes, *self._draft_sidecars(written.sidecars)))

    @property
    def drafts(self) -> list[Draft]:
        """To be published in this order, once it is written."""
        return [] if self._is_sent else [*self._sidecars, self.draft]

    def _draft_sidecars(self, contents: dict[str, bytes]) -> list[str]:
        """Also removes an earlier output's, which GDAL would read. Returns notes on what cannot be done."""
        path = self.draft.destination
        if streams.is_stream(path):
            note = "The files beside the input, such as its georeferencing, cannot go through a pipe."
            return [note] if contents else []
        if self.format not in IMAGE_FORMATS or self.format in WITHOUT_SIDECARS:
            return []
        wanted = {sidecar_place(path, role): content for role, content in contents.items()}
        there = {place: role for role, place in sidecars_of(path)}
        notes = []
        for number, place in enumerate(wanted | there):
            content = wanted.get(place)
            if place in there and place.read_bytes() == contents.get(there[place]):
                continue
            if place in there and there[place] not in NAME_SIDECARS and not _owns_stem(path):
                notes.append(
                    f"{place} may belong to another file and was left, but GDAL will read it with the output."
                )
                continue
            draft = Draft(self.draft.path.with_name(f"sidecar{number}"), place, removes=content is None)
            draft.path.write_bytes(content or b"")
            self._sidecars.append(draft)
        return notes


def _owns_stem(output: Path) -> bool:
    """Whether the files that are named after the stem belong to an earlier output, and to nothing else."""
    sharers = [one for one in entries_of(output.parent) if one.stem == output.stem and not is_sidecar(one)]
    return [one.name for one in sharers] == [output.name]
