"""Decides how a source's frames will be stored."""

from dataclasses import dataclass, replace
from fractions import Fraction

import av
import numpy as np
from av.video.reformatter import ColorRange

from trnnm_cli.errors import UsageError
from trnnm_cli.frames import Frame
from trnnm_cli.media.metadata import FIELD_NAMES
from trnnm_cli.media.options import Encoding
from trnnm_cli.media.source import Source
from trnnm_cli.media.still import Still
from trnnm_cli.media.video.codecs import Codec, choose_codec
from trnnm_cli.media.video.look import BT601, BT709, RGB, UNSPECIFIED, Look
from trnnm_cli.media.video.orientation import Orientation
from trnnm_cli.media.video.planes import Layout
from trnnm_cli.media.video.reader import VideoSource
from trnnm_cli.media.video.timeline import MILLISECOND, Timeline

_STANDARD_DEFINITION = 576  # Players guess the matrix of an untagged video from its height.


@dataclass(frozen=True)
class Plan:
    format: str
    codec: Codec
    crf: int | None
    timeline: Timeline
    height: int
    """As stored, like `width`."""
    width: int
    source_layout: Layout
    source_look: Look
    layout: Layout
    look: Look
    gain: float
    """Stretches samples whose greatest value is not that of a bit depth."""
    notes: tuple[str, ...]
    chroma_siting: str | None = None

    @property
    def time_base(self) -> Fraction:
        if self.format == "avi":
            return 1 / self.timeline.rate
        return MILLISECOND if self.format in ("mkv", "webm") else self.timeline.time_base

    def picture(self, frame: Frame) -> av.VideoFrame:
        """An upright frame, ready for the encoder."""
        frame = self.look.orientation.stored(frame)
        if self.gain != 1:
            frame = (np.rint(frame[0] * self.gain),)
        if len(frame) == 2 and not self.source_layout.is_subsampled:
            frame = _full_chroma(frame)
        if frame[0].shape[2] == 2 and self.source_layout.colour == "rgb":
            frame = (frame[0][..., [0, 0, 0, 1]],)
        picture = self.source_layout.pack(frame)
        if self.layout != self.source_layout or self.look.colour_range != self.source_look.colour_range:
            picture = self.source_look.convert(picture, self.layout.name, self.look)
        picture.colorspace, picture.color_range = self.look.colour_matrix, self.look.colour_range
        picture.color_primaries, picture.color_trc = self.look.primaries, self.look.transfer
        return picture


def make_plan(source: Source, first: Frame, format: str, encoding: Encoding) -> Plan:
    notes: list[str] = []
    if isinstance(source, VideoSource):
        native, look, timeline, gain = source.layout, source.look, source.timeline, 1.0
    else:
        native, gain = _layout_of_pictures(source, first, notes)
        look = Look(RGB if native.colour == "rgb" else UNSPECIFIED, ColorRange.JPEG)
        timeline = Timeline.of_animation(source.durations())
    codec = choose_codec(format, encoding, hdr=look.is_hdr)
    if format == "avi" and look.orientation != Orientation():
        native, look = _turned_upright(native, look)
        notes.append("AVI cannot hold a rotation, so the frames are stored upright")
    if native.name == "ya16le":
        native = replace(native, colour="rgb")
        notes.append(
            "video cannot hold 16-bit grey with alpha, so the grey is stored in three equal channels"
        )
    height, width = look.orientation.stored(first)[0].shape[:2]
    layout = codec.layout_for(native, height, width)
    if layout != native:
        notes.append(f"the video is stored as {layout}, not {native}; FFV1 in .mkv keeps it as it is")
    if codec.needs_even_size and not layout.is_subsampled:
        notes.append(
            f"the codec needs 4:4:4 for the odd size {width}×{height}, which some players refuse; "
            f"--codec {'mpeg4' if format == 'avi' else 'prores' if format == 'mov' else 'vp9'} does not"
        )
    return Plan(
        format=format,
        codec=codec,
        crf=codec.default_crf if encoding.crf is None else encoding.crf,
        timeline=timeline,
        height=height,
        width=width,
        source_layout=native,
        source_look=look,
        layout=layout,
        look=look if layout.colour == native.colour else _as_yuv(look, height),
        gain=gain,
        notes=tuple(notes),
    )


def _layout_of_pictures(source: Source, first: Frame, notes: list[str]) -> tuple[Layout, float]:
    samples, traits = first[0], source.traits
    remedy = "write .tif or .npy instead"
    if isinstance(source, Still) and not source.uniform:
        raise UsageError(f"the pages of {source.name} differ in size or depth, as frames cannot; write .tif")
    if samples.dtype not in (np.uint8, np.uint16):
        raise UsageError(f"video cannot hold the {samples.dtype} samples of {source.name}; {remedy}")
    channels = samples.shape[2]
    if traits.colour not in ("grey", "rgb", "bands") or channels - traits.alpha not in (1, 3):
        raise UsageError(f"video holds grey or RGB, not the {channels} channels of {source.name}; {remedy}")
    top = int(traits.value_range[1]) if traits.value_range else np.iinfo(samples.dtype).max
    depths = (8, 16) if traits.alpha else (8, 10, 12, 14, 16)
    bits = next(depth for depth in depths if top < 2**depth)
    if top != 2**bits - 1:
        notes.append(f"samples are stretched from 0–{top} to the video's 0–{2**bits - 1}")
    if isinstance(source, Still) and (lost := _picture_metadata(source)):
        notes.append(f"not kept in video: {', '.join(lost)}")
    return Layout("grey" if channels < 3 else "rgb", bits, traits.alpha), (2**bits - 1) / top


def _picture_metadata(source: Still) -> list[str]:
    metadata = source.metadata
    names = [name for field, name in FIELD_NAMES.items() if field != "durations" and getattr(metadata, field)]
    return [*names, *metadata.others, *(["the nodata value"] if source.traits.nodata is not None else [])]


def _turned_upright(layout: Layout, look: Look) -> tuple[Layout, Look]:
    if look.orientation.transpose:
        look = replace(look, pixel_aspect=1 / look.pixel_aspect if look.pixel_aspect else None)
        if layout.chroma_step[0] != layout.chroma_step[1]:
            layout = replace(layout, chroma_step=(1, 1))
    return layout, replace(look, display_matrix=None, field_order=None)


def _full_chroma(frame: Frame) -> Frame:
    luma, chroma = frame
    for axis in (0, 1):
        chroma = chroma.take(np.arange(luma.shape[axis]) * chroma.shape[axis] // luma.shape[axis], axis)
    return (np.concatenate([luma[..., :1], chroma, luma[..., 1:]], axis=-1),)


def _as_yuv(look: Look, height: int) -> Look:
    matrix = BT709 if height > _STANDARD_DEFINITION else BT601
    return replace(look, colour_matrix=matrix, colour_range=ColorRange.MPEG)
