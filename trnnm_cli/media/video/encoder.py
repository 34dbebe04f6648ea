"""Decides how frames will be stored, and encodes them into a stream that ffmpeg finishes."""

import os
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, cast

import av
import numpy as np
from av.container import InputContainer
from av.filter import Graph
from av.stream import Stream
from av.video.reformatter import ColorRange

from trnnm_cli.core.frames import Frame
from trnnm_cli.errors import UsageError
from trnnm_cli.media.convert import sidecar_labels
from trnnm_cli.media.formats import Encoding
from trnnm_cli.media.metadata import FIELD_NAMES
from trnnm_cli.media.source import ImageFile, Source
from trnnm_cli.media.video.clock import MILLISECOND, Timeline
from trnnm_cli.media.video.display import BT601, BT709, RGB, UNSPECIFIED, DisplayTags, Orientation, one_filter
from trnnm_cli.media.video.planes import PixelFormat
from trnnm_cli.media.video.reader import VideoSource

_MP4 = ("mkv", "mp4", "mov")
_DEFAULTS = {"mkv": "ffv1", "nut": "ffv1", "webm": "vp9", "y4m": "raw"}  # All others get H.264.
_HDR_DEFAULTS = {"mp4": "hevc", "mov": "hevc", "webm": "av1"}  # HDR shows bands at 8 bits.
_STANDARD_DEFINITION = 576  # Players guess the matrix of an untagged video from its height.
# The number of threads is fixed, because the lossy encoders' output and memory depend on it.
_THREADS = 4
_UNBUFFERED = {
    "matroska": {"max_interleave_delta": "1", "flush_packets": "1", "cluster_time_limit": "0"},
    "nut": {"max_interleave_delta": "1", "flush_packets": "1", "write_index": "0"},
}


@dataclass(frozen=True)
class Codec:
    name: str
    encoder: str
    containers: tuple[str, ...]
    options: dict[str, str] = field(default_factory=dict)
    crf_range: range | None = None
    crf: int | None = None
    max_bits: int = 8
    needs_even_size: bool = False
    """Whether the width and height must be even when chroma is subsampled."""

    @property
    def is_lossless(self) -> bool:
        return self.name in ("ffv1", "raw")

    def layout_for(self, source: PixelFormat, height: int, width: int) -> PixelFormat:
        """Keeps the source's pixel format if lossless, and else picks the nearest that players decode."""
        if self.name == "raw":  # Y4M has no RGB, and has alpha and 4:1:1 only at 8 bits.
            steps = [(2, 2), (1, 2), *[(1, 4)] * (source.bits == 8)]
            step = source.chroma_step if source.chroma_step in steps else (1, 1)
            if source.colour == "grey":
                return PixelFormat("grey", 16 if source.bits == 14 else source.bits)
            return PixelFormat("yuv", source.bits, source.alpha and (source.bits, step) == (8, (1, 1)), step)
        if self.is_lossless:
            return source
        if self.name == "prores":
            full = source.alpha or (source.colour != "grey" and not source.is_subsampled)
            return PixelFormat("yuv", 10, source.alpha, (1, 1) if full else (1, 2))
        step = (1, 1) if self.needs_even_size and (height % 2 or width % 2) else (2, 2)
        return PixelFormat("yuv", self.max_bits if source.bits > 8 else 8, False, step)


CODECS = {
    codec.name: codec
    for codec in (
        Codec("ffv1", "ffv1", ("mkv", "mp4", "avi", "nut"), {"g": "1"}),
        Codec("raw", "rawvideo", ("y4m",)),
        Codec("h264", "libx264", (*_MP4, "avi", "nut"), {}, range(52), 18, needs_even_size=True),
        Codec("hevc", "libx265", _MP4, {}, range(52), 20, max_bits=10, needs_even_size=True),
        Codec("vp9", "libvpx-vp9", ("mkv", "mp4", "webm"), {"cpu-used": "3", "row-mt": "1"}, range(64), 22),
        Codec("av1", "libsvtav1", ("mkv", "mp4", "webm"), {}, range(1, 64), 24, max_bits=10),
        Codec("prores", "prores_ks", ("mkv", "mov"), {"vendor": "apl0"}),
        Codec("mpeg4", "mpeg4", ("avi",), {"flags": "+qscale", "qmin": "2", "qmax": "2"}),
    )
}
_ALIASES = {"avc": "h264", "x264": "h264", "h265": "hevc", "x265": "hevc"} | {
    codec.encoder: name for name, codec in CODECS.items()
}


def choose_codec(format: str, encoding: Encoding, *, hdr: bool) -> Codec:
    default = (_DEFAULTS | _HDR_DEFAULTS if hdr else _DEFAULTS).get(format, "h264")
    word = default if encoding.codec is None else encoding.codec.lower().replace(".", "")
    codec = CODECS.get(_ALIASES.get(word, word))
    suitable = [name for name, other in CODECS.items() if format in other.containers]
    if codec is None or codec.name not in suitable:
        raise UsageError(
            f"--codec {encoding.codec!r} cannot be written to .{format}; choose from {', '.join(suitable)}"
        )
    if encoding.crf is None:
        return codec
    if codec.crf_range is None:
        rated = ", ".join(name for name in suitable if CODECS[name].crf_range)
        raise UsageError(
            f"--crf does not apply to {codec.name}; leave it out, or give --codec with one of {rated}"
        )
    if encoding.crf not in codec.crf_range:
        raise UsageError(
            f"--crf {encoding.crf} is out of range for {codec.name}; "
            f"give {codec.crf_range[0]} (best) to {codec.crf_range[-1]} (smallest)"
        )
    return replace(codec, crf=encoding.crf)


@dataclass(frozen=True)
class EncodingPlan:
    format: str
    codec: Codec
    timeline: Timeline
    height: int
    """The height as stored, before any rotation. The same holds for `width`."""
    width: int
    source_layout: PixelFormat
    source_display: DisplayTags
    layout: PixelFormat
    display: DisplayTags
    gain: float
    """The factor that stretches the samples to the full range of the video's bit depth."""
    notes: tuple[str, ...]
    chroma_siting: str | None = None
    shared_container: str | None = None
    """The container in which the other tracks of a pipe travel to ffmpeg together with the video."""

    @property
    def time_base(self) -> Fraction:
        if self.format == "avi":
            return 1 / self.timeline.rate
        return MILLISECOND if self.format in ("mkv", "webm") else self.timeline.time_base

    @property
    def pipe_container(self) -> str:
        """The container in which the video is piped to ffmpeg. It must keep the output's time base."""
        own = {"mkv": "matroska", "webm": "matroska", "mov": "mov", "nut": "nut"}
        return self.shared_container or own.get(self.format, "mp4")

    @property
    def start(self) -> Fraction:
        """The time of the first frame, in seconds. It is known once that frame has been read."""
        return round(self.timeline.start(0) / self.time_base) * self.time_base

    def picture(self, frame: Frame) -> av.VideoFrame:
        """Converts an upright frame to the orientation and pixel format that the encoder takes."""
        frame = self.display.orientation.stored(frame)
        if self.gain != 1:
            frame = (np.rint(frame[0] * self.gain),)
        if len(frame) == 2 and not self.source_layout.is_subsampled:
            frame = _full_chroma(frame)
        if frame[0].shape[2] == 2 and self.source_layout.colour == "rgb":
            frame = (frame[0][..., [0, 0, 0, 1]],)
        picture = self.source_layout.pack(frame)
        if self.layout != self.source_layout or self.display.colour_range != self.source_display.colour_range:
            picture = self.source_display.convert(picture, self.layout.name, self.display)
        picture.colorspace, picture.color_range = self.display.colour_matrix, self.display.colour_range
        picture.color_primaries, picture.color_trc = self.display.primaries, self.display.transfer
        return picture


def make_plan(source: Source, format: str, encoding: Encoding) -> EncodingPlan:
    notes: list[str] = []
    if isinstance(source, VideoSource):
        native, display, timeline, gain = source.layout, source.display, source.timeline, 1.0
    else:
        native, gain = _layout_of_pictures(source, notes)
        display = DisplayTags(RGB if native.colour == "rgb" else UNSPECIFIED, ColorRange.JPEG)
        timeline = Timeline.of_animation(source.durations())
    codec = choose_codec(format, encoding, hdr=display.is_hdr)
    if format in ("avi", "nut", "y4m") and display.orientation != Orientation():
        native, display = _turned_upright(native, display)
        notes.append(f"{format.upper()} cannot hold a rotation, so the frames are stored upright")
    if native.name == "ya16le":
        native = replace(native, colour="rgb")
        notes.append(
            "video cannot hold 16-bit grey with alpha, so the grey is stored in three equal channels"
        )
    height, width = display.orientation.stored(source.first_frame)[0].shape[:2]
    layout = codec.layout_for(native, height, width)
    if layout != native:
        notes.append(f"the video is stored as {layout}, not {native}; FFV1 in .mkv keeps it as it is")
    if codec.needs_even_size and not layout.is_subsampled:
        notes.append(
            f"the codec needs 4:4:4 for the odd size {width}×{height}, which some players refuse; "
            f"--codec {'mpeg4' if format == 'avi' else 'prores' if format == 'mov' else 'vp9'} does not"
        )
    return EncodingPlan(
        format=format,
        codec=codec,
        timeline=timeline,
        height=height,
        width=width,
        source_layout=native,
        source_display=display,
        layout=layout,
        display=display if layout.colour == native.colour else _as_yuv(display, height),
        gain=gain,
        notes=tuple(notes),
    )


def _layout_of_pictures(source: Source, notes: list[str]) -> tuple[PixelFormat, float]:
    samples, sample_format = source.first_frame[0], source.sample_format
    remedy = "write .tif or .npy instead"
    if isinstance(source, ImageFile) and not source.uniform:
        raise UsageError(f"the pages of {source.name} differ in size or depth, as frames cannot; write .tif")
    if samples.dtype not in (np.uint8, np.uint16):
        raise UsageError(f"video cannot hold the {samples.dtype} samples of {source.name}; {remedy}")
    channels = samples.shape[2]
    if sample_format.colour not in ("grey", "rgb", "bands") or channels - sample_format.alpha not in (1, 3):
        raise UsageError(f"video holds grey or RGB, not the {channels} channels of {source.name}; {remedy}")
    top = int(sample_format.value_range[1]) if sample_format.value_range else np.iinfo(samples.dtype).max
    depths = (8, 16) if sample_format.alpha else (8, 10, 12, 14, 16)
    bits = next(depth for depth in depths if top < 2**depth)
    if top != 2**bits - 1:
        notes.append(f"samples are stretched from 0–{top} to the video's 0–{2**bits - 1}")
    if isinstance(source, ImageFile) and (lost := _picture_metadata(source)):
        notes.append(f"not kept in video: {', '.join(lost)}")
    return PixelFormat("grey" if channels < 3 else "rgb", bits, sample_format.alpha), (2**bits - 1) / top


def _picture_metadata(source: ImageFile) -> list[str]:
    """Names the metadata of a picture file that a video cannot hold."""
    metadata = source.metadata
    names = [name for field, name in FIELD_NAMES.items() if field != "durations" and getattr(metadata, field)]
    nodata = [] if source.sample_format.nodata is None else ["the nodata value"]
    return [*names, *metadata.others, *sidecar_labels(source), *nodata]


def _turned_upright(layout: PixelFormat, display: DisplayTags) -> tuple[PixelFormat, DisplayTags]:
    if display.orientation.transpose:
        display = replace(display, pixel_aspect=1 / display.pixel_aspect if display.pixel_aspect else None)
        if layout.chroma_step[0] != layout.chroma_step[1]:
            layout = replace(layout, chroma_step=(1, 1))
    return layout, replace(display, display_matrix=None, field_order=None)


def _full_chroma(frame: Frame) -> Frame:
    luma, chroma = frame
    for axis in (0, 1):
        chroma = chroma.take(np.arange(luma.shape[axis]) * chroma.shape[axis] // luma.shape[axis], axis)
    return (np.concatenate([luma[..., :1], chroma, luma[..., 1:]], axis=-1),)


def _as_yuv(display: DisplayTags, height: int) -> DisplayTags:
    matrix = BT709 if height > _STANDARD_DEFINITION else BT601
    return replace(display, colour_matrix=matrix, colour_range=ColorRange.MPEG)


def check_encoder(plan: EncodingPlan) -> None:
    """Opens the encoder once, since only it knows which sizes and rates it takes."""
    context = cast(av.VideoCodecContext, av.CodecContext.create(plan.codec.encoder, "w"))
    _configure(context, plan)
    try:
        context.open()
    except av.FFmpegError as error:
        remedy = "write .npy or .tif" if plan.codec.is_lossless else "write .mkv without --codec"
        raise UsageError(
            f"{plan.codec.name} cannot encode {plan.width}×{plan.height} frames of {plan.layout} "
            f"at {float(plan.timeline.rate):g} a second; {remedy} instead"
        ) from error


class Encoder:
    """Encodes frames into a stream for ffmpeg, beside any tracks that `add_track` adds."""

    def __init__(self, plan: EncodingPlan, sink: Any, start: Fraction) -> None:
        """`start` is the time of the first frame, in seconds."""
        self._plan = plan
        options = _UNBUFFERED.get(plan.pipe_container, {"movflags": "empty_moov+delay_moov+frag_every_frame"})
        self._container = av.open(sink, "w", plan.pipe_container, container_options=options)
        self._stream = cast(av.VideoStream, self._container.add_stream(plan.codec.encoder))
        _configure(self._stream.codec_context, plan)
        self._stream.time_base = plan.time_base
        self._stream.set_display_matrix(plan.display.display_matrix)
        self._field_marker: Graph | None = None
        self._clock = round(start / plan.time_base)
        self._copies: dict[int, Stream] = {}
        self.refused_packets = 0
        self._durations: deque[int] = deque()
        self.timing_error = Fraction(0)
        """The most seconds by which a frame had to move, to fall on a tick of the time base."""

    def encode(self, frame: Frame, start: Fraction, end: Fraction) -> None:
        time_base = self._plan.time_base
        picture = self._plan.picture(frame)
        if first_field := self._plan.display.first_field:
            # Codecs take the field order from each frame, where only a filter can set it.
            self._field_marker = self._field_marker or one_filter(picture, "setfield", first_field)
            self._field_marker.vpush(picture)
            picture = self._field_marker.vpull()
        picture.pts, picture.time_base = self._clock, time_base
        duration = picture.duration = max(1, round(end / time_base) - self._clock)
        self.timing_error = max(self.timing_error, abs(self._clock * time_base - start))
        self._clock += duration
        self._durations.append(duration)
        self._send(picture)

    def add_track(self, source: InputContainer, index: int) -> None:
        track = source.streams[index]
        copy = self._copies[index] = self._container.add_stream_from_template(track, opaque=True)
        if track.codec_context.name == "aac" and not track.codec_context.extradata:
            # The profile, rate and channels move from each packet's ADTS header to the track's header.
            adts = int.from_bytes(bytes(next(source.demux(track)))[2:4])
            settings = ((adts >> 14) + 1) << 11 | (adts >> 10 & 15) << 7 | (adts >> 6 & 7) << 3
            copy.codec_context.extradata = settings.to_bytes(2)

    def copy(self, packets: "Iterable[tuple[int, av.Packet[Any]]]") -> None:
        """Passes on the packets of the added tracks. Each comes with its track's index in the source."""
        for track, packet in packets:
            if track in self._copies:
                packet.stream = self._copies[track]
                try:
                    self._container.mux(packet)
                except av.FFmpegError:  # Its time is missing, or overlaps that of the packet before.
                    self.refused_packets += 1

    def flush(self) -> None:
        self._send(None)

    def close(self) -> None:
        self._container.close()

    def _send(self, picture: av.VideoFrame | None) -> None:
        for packet in self._stream.encode(picture):
            packet.duration = self._durations.popleft()
            self._container.mux(packet)


def _configure(context: av.VideoCodecContext, plan: EncodingPlan) -> None:
    display = plan.display
    context.width, context.height, context.pix_fmt = plan.width, plan.height, plan.layout.name
    context.time_base, context.framerate = plan.time_base, plan.timeline.rate
    context.colorspace, context.color_range = display.colour_matrix, display.colour_range
    context.color_primaries, context.color_trc = display.primaries, display.transfer
    context.sample_aspect_ratio = display.pixel_aspect or Fraction(0)
    context.thread_count, context.bit_rate = _THREADS, 0
    # Without B-frames packets leave in display order, so every container gets each one's exact duration.
    options = {"bf": "0", **plan.codec.options}
    if plan.codec.crf is not None:
        options["crf"] = str(plan.codec.crf)
    if plan.chroma_siting:
        options["chroma_sample_location"] = plan.chroma_siting
    if display.field_order:
        options["field_order"] = display.field_order
    if display.first_field and plan.codec.name in ("h264", "prores"):
        options["flags"] = "+ildct"
    if plan.codec.name == "ffv1":
        options["level"] = "3" if _splits_cleanly(plan) else "1"
    if plan.codec.name == "hevc":
        settings = {
            "log-level": "none",
            "master-display": display.mastering_display,
            "max-cll": display.light_level,
        }
        options["x265-params"] = ":".join(f"{key}={value}" for key, value in settings.items() if value)
    if plan.codec.name == "av1":
        os.environ.setdefault("SVT_LOG", "0")  # The only way to keep this encoder off stderr.
    context.options = options


def _splits_cleanly(plan: EncodingPlan) -> bool:
    """Tells whether the size suits FFV1 version 3, which is parallel but fails or loses chroma at some."""
    sides = zip((plan.height, plan.width), plan.layout.chroma_step, strict=True)
    return all(side >= 16 and step <= 2 and side % step == 0 for side, step in sides)
