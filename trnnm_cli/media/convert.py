"""Writes any source in a picture format, and notes what that format cannot hold."""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from trnnm_cli.core.frames import Array, Frame, SampleFormat
from trnnm_cli.errors import UsageError
from trnnm_cli.media.arrays import SCIENCE_LIBRARIES
from trnnm_cli.media.colour import COLOUR_CHANNELS, cmyk_to_srgb, rescale, to_rgb8, unpremultiply
from trnnm_cli.media.formats import ARRAY_FORMATS, IMAGE_FORMATS, WITHOUT_SIDECARS
from trnnm_cli.media.metadata import FIELD_NAMES, Metadata, orientation_in, to_stored
from trnnm_cli.media.source import ArraySource, Content, ImageFile, Source, Written

_KEEP_MEASUREMENTS = "write .tif or .npy, or look at it with --preview"
_PLAUSIBLE_DPI = (0.01, 1e7)


class Conversion:
    """Converts a source's frames to what a format can hold. Raises UsageError if that is impossible."""

    def __init__(self, source: Source, format: str, *, as_stream: bool = False) -> None:
        """Plans the conversion. Video becomes 8-bit RGB. In a stream of pictures, only YUV does."""
        self._source, self.format, self._target = source, format, IMAGE_FORMATS[format]
        self._transforms: list[Callable[[Array], Array]] = []
        self._notes: list[str] = []
        self._lossy = False
        self._sample_format = source.sample_format
        self._from_video = is_video(source) and (not as_stream or source.sample_format.colour == "yuv")
        if isinstance(source, ImageFile):
            self._metadata, self._channels, self._dtype = source.metadata, source.channels, source.dtype
        elif not self._from_video:
            (samples,) = source.first_frame
            self._metadata, self._channels, self._dtype = Metadata(), samples.shape[2], samples.dtype
        else:
            self._start_from_video()
        self._check_frames(not as_stream)
        self._fit_channels()
        self._fit_depth()
        self._fit_colour()
        self._fit_metadata()

    def write(self, frames: Iterable[Frame], path: Path) -> Written:
        if self._from_video and "durations" in self._target.metadata:
            # Reading the durations costs a pass over the video, so only formats that keep them ask.
            self._metadata = Metadata(durations=self._source.durations() or ())
        return self._completed(self._write(self._content(), map(self._convert, frames), path))

    def write_each(self, frames: Iterable[Frame], folder: Path, stream: BinaryIO | None = None) -> Written:
        """Writes the frames as numbered files. With a `stream`, each is moved into it at once."""
        folder.mkdir()
        content, written = replace(self._content(), is_clip=False, frame_count=1), Written()
        for index, frame in enumerate(frames):
            path = folder / f"{index:06}{self._target.extensions[0]}"
            written = self._write(content, iter([self._convert(frame)]), path)
            if stream:
                stream.write(path.read_bytes())
                stream.flush()
                path.unlink()
        if self._metadata.durations:
            self._notes.append("Separate pictures do not keep the frames' timing.")
        return self._completed(written)

    def _write(self, content: Content, frames: Iterator[Array], path: Path) -> Written:
        module = import_module(f"trnnm_cli.media.{self._target.module}")  # Only now is it needed.
        return cast(Written, module.write(content, frames, path))

    def _content(self) -> Content:
        return Content(self._sample_format, self._metadata, self._source.is_clip, self._source.frame_count)

    def _completed(self, written: Written) -> Written:
        return Written(self._lossy or written.lossy, (*self._notes, *written.notes), written.sidecars)

    def _convert(self, frame: Frame) -> Array:
        samples = self._source.as_rgb(frame) if self._from_video else np.asarray(frame[0])
        for transform in self._transforms:
            samples = transform(samples)
        return samples

    def _change(
        self, transform: Callable[[Array], Array], note: str, *, lossy: bool, **sample_format: Any
    ) -> None:
        self._transforms.append(transform)
        self._notes.append(note)
        self._lossy |= lossy
        self._sample_format = replace(self._sample_format, **sample_format)

    def _refuse(self, what: str, remedy: str) -> UsageError:
        return UsageError(f"{self._target.label} cannot hold {what} of {self._source.name}; {remedy}")

    def _start_from_video(self) -> None:
        sample_format = self._sample_format
        is_8_bit = sample_format.value_range == (0, 255)
        self._lossy = sample_format.colour == "yuv" or sample_format.alpha or not is_8_bit
        self._notes += ["The video's frames were converted to 8-bit RGB, without its other tracks and tags."]
        self._sample_format = SampleFormat("rgb", False, (0, 255))
        self._metadata, self._channels, self._dtype = Metadata(), 3, np.dtype(np.uint8)

    def _check_frames(self, is_one_file: bool) -> None:
        source, target = self._source, self._target
        if isinstance(source, ImageFile) and not source.uniform:
            raise UsageError(
                f"the pages of {source.name} differ in size or type; write .tif, which holds them"
            )
        if source.is_clip and source.frame_count != 1 and not target.clips and is_one_file:
            plain = lossless_format(self._sample_format) == "png"
            raise self._refuse("the many frames", f"write {'.png, .mkv, ' * plain}.tif or .npy")
        if max(source.height, source.width) > target.max_side:
            raise self._refuse(f"the {source.width}×{source.height} pixels", "write .tif")

    def _fit_channels(self) -> None:
        sample_format, channels = self._sample_format, self._channels
        if sample_format.colour != "bands" or "bands" in self._target.colours:
            return
        # An array does not say what its channels are, whereas a TIFF says that they are not alpha.
        is_array = self._source.format in (*ARRAY_FORMATS, "array")
        alpha = sample_format.alpha or (is_array and channels in (2, 4))
        if channels - alpha not in (1, 3):
            raise self._refuse(f"the {channels} bands", _KEEP_MEASUREMENTS)
        if alpha and not sample_format.alpha:
            self._notes.append("The last channel was taken for alpha.")
        self._sample_format = replace(sample_format, colour="grey" if channels < 3 else "rgb", alpha=alpha)

    def _fit_depth(self) -> None:
        target, span = self._target, self._sample_format.value_range
        if span is None or span[0] != 0 or span[1] > 65535:
            if self.format != "npy" and self._dtype.itemsize > 8:
                raise self._refuse(f"the {self._dtype.name} samples", "write .npy")
            if target.peaks or self._sample_format.colour not in target.colours:
                raise self._refuse(f"the {self._dtype.name} samples", _KEEP_MEASUREMENTS)
            return
        peak = int(span[1])
        if self._sample_format.premultiplied and self.format not in ARRAY_FORMATS:
            self._change(partial(unpremultiply, peak=peak), "Alpha is no longer premultiplied.", lossy=True)
        kept_as_it_is = self.format in (*ARRAY_FORMATS, "pnm") or (
            self._channels == 1 and peak in {"png": (1, 3, 15), "tiff": (1,)}.get(self.format, ())
        )
        keeps_colour = self._sample_format.colour in (*target.colours, "grey")
        peaks = (target.peaks or (255, 65535)) if keeps_colour else (255,)
        new_peak = next((fitting for fitting in peaks if fitting >= peak), peaks[-1])
        if new_peak != peak and not (kept_as_it_is and self._sample_format.colour in target.colours):
            note = f"Samples were scaled from 0–{peak} to 0–{new_peak} for {target.label}."
            nodata = self._sample_format.nodata
            scaled = {"value_range": (0, new_peak), "nodata": nodata and round(nodata * new_peak / peak)}
            self._change(lambda old: rescale(old, peak, new_peak), note, lossy=new_peak < peak, **scaled)

    def _fit_colour(self) -> None:
        target = self._target
        if self._sample_format.alpha and not target.alpha:
            note = f"{target.label} cannot hold alpha, so it was left out."
            self._change(lambda samples: samples[..., :-1], note, lossy=True, alpha=False)
        sample_format, profile = self._sample_format, self._metadata.icc
        is_grey_alpha = sample_format.colour == "grey" and sample_format.alpha
        if sample_format.colour in target.colours and not (is_grey_alpha and self.format in ("bmp", "dpx")):
            return
        count = COLOUR_CHANNELS[sample_format.colour]
        has_ink_profile = sample_format.colour == "cmyk" and bool(profile)

        def to_rgb(samples: Array) -> Array:
            managed = cmyk_to_srgb(samples[..., :count], profile) if has_ink_profile else None
            rgb = to_rgb8(samples, sample_format, 0, 255) if managed is None else managed
            return np.concatenate([rgb, samples[..., count:]], axis=2) if sample_format.alpha else rgb

        name = {"grey": "Grey", "cmyk": "CMYK", "lab": "Lab", "yuv": "YCbCr"}[sample_format.colour]
        note = f"{name} was converted to RGB for {target.label}{', without its profile' if profile else ''}."
        self._change(to_rgb, note, lossy=sample_format.colour != "grey", colour="rgb", nodata=None)
        self._metadata = replace(self._metadata, icc=b"")

    def _fit_metadata(self) -> None:
        metadata, target = self._metadata, self._target
        if metadata.dpi and not all(_PLAUSIBLE_DPI[0] < dpi < _PLAUSIBLE_DPI[1] for dpi in metadata.dpi):
            metadata = replace(metadata, dpi=None)
        dropped = [name for name in FIELD_NAMES if getattr(metadata, name) and name not in target.metadata]
        lost = [*(FIELD_NAMES[field] for field in dropped), *metadata.others]
        if self._sample_format.nodata is not None and self.format not in ("tiff", "envi", *SCIENCE_LIBRARIES):
            lost.append("the nodata value")
        if self.format in WITHOUT_SIDECARS or self._source.format == "sequence":
            lost += sidecar_labels(self._source)
        if lost:
            self._notes.append(f"Not kept in {target.label}: {', '.join(lost)}.")
        metadata = replace(metadata, **{field: getattr(Metadata(), field) for field in dropped})
        if self.format == "webp":
            metadata = metadata.for_upright_samples()  # Browsers ignore the orientation of a WebP.
        orientation = orientation_in(metadata.exif)
        self._transforms.append(lambda samples: to_stored(samples, orientation))
        if orientation < 5 <= orientation_in(self._metadata.exif) and metadata.dpi:
            metadata = replace(metadata, dpi=(metadata.dpi[1], metadata.dpi[0]))
        self._metadata = metadata


def sidecar_labels(source: Source) -> list[str]:
    """Names the sidecar files and mask band that are lost when a raster becomes an array or a video."""
    files = source.sidecars.files if isinstance(source, ImageFile) else {}
    names = [path.name for role, path in files.items() if "overviews" not in role]
    return names + ["the mask band"] * (source.has_mask_band and "mask" not in files)


def is_video(source: Source) -> bool:
    return not isinstance(source, ImageFile | ArraySource)


def lossless_format(sample_format: SampleFormat) -> str:
    """Returns the most common picture format that holds these samples exactly."""
    plain = sample_format.colour in ("grey", "rgb") and sample_format.nodata is None
    return "png" if plain and sample_format.value_range in ((0, 1), (0, 255), (0, 65535)) else "tiff"


def write_image(source: Source, frames: Iterable[Frame], path: Path, format: str) -> Written:
    if not isinstance(source, ImageFile):
        return Conversion(source, format).write(frames, path)
    first = next(frames := iter(frames))
    if source.metadata.has_thumbnails and not np.array_equal(first[0], next(source.frames())[0]):
        source = copy.copy(source)
        source.metadata = source.metadata.with_thumbnails_of(
            to_stored(source.as_rgb(first), source.orientation)
        )
    planes = (source.off_nodata(frame[0]) for frame in chain([first], frames))
    if source.format == format:  # Only these formats store a mask band themselves.
        written = source.rewrite(planes if format in ("tiff", "sequence") else map(np.asarray, planes), path)
    else:
        written = Conversion(source, format).write(((plane,) for plane in planes), path)
    if format in WITHOUT_SIDECARS or source.format == "sequence":
        return written
    invalid = None
    if source.has_mask_band and ("mask" in source.sidecars.files or format != source.format):
        invalid = np.ma.getmaskarray(next(source.frames())[0])
        invalid = to_stored(invalid & getattr(first[0], "mask", True), source.orientation)
    same_values = format == source.format or not (source.sample_format.has_colour_table or written.lossy)
    sidecars = source.sidecars.for_output(invalid, source.channels, same_values=same_values)
    headers = source.header_files if format == source.format else written.sidecars
    return replace(written, sidecars=sidecars | headers)
