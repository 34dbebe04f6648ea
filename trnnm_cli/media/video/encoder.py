"""Encodes frames into a stream that holds only the video track."""

import os
from collections import deque
from fractions import Fraction
from typing import Any, cast

import av
from av.filter import Graph

from trnnm_cli.errors import UsageError
from trnnm_cli.frames import Frame
from trnnm_cli.media.video.look import one_filter
from trnnm_cli.media.video.plan import Plan

# Fixed, because the lossy encoders' output and memory depend on it.
_THREADS = 4


def carrier(plan: Plan) -> str:
    """The container of that stream. It goes through a pipe, and must keep the output's time base."""
    if plan.format in ("mkv", "webm"):
        return "matroska"
    return "mov" if plan.format == "mov" else "mp4"


def check_encoder(plan: Plan) -> None:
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
    """The stream's clock starts at zero, on the first frame."""

    def __init__(self, plan: Plan, sink: Any) -> None:
        self._plan = plan
        is_mp4 = carrier(plan) != "matroska"
        options = {"movflags": "empty_moov+delay_moov+frag_every_frame"} if is_mp4 else {}
        self._container = av.open(sink, "w", carrier(plan), container_options=options)
        self._stream = cast(av.VideoStream, self._container.add_stream(plan.codec.encoder))
        _configure(self._stream.codec_context, plan)
        self._stream.time_base = plan.time_base
        self._stream.set_display_matrix(plan.look.display_matrix)
        self._field_marker: Graph | None = None
        self._clock = 0
        self._durations: deque[int] = deque()
        self.timing_error = Fraction(0)
        """The most seconds by which a frame had to move, to fall on a tick of the time base."""

    def encode(self, frame: Frame, start: Fraction, end: Fraction) -> None:
        time_base = self._plan.time_base
        picture = self._plan.picture(frame)
        if first_field := self._plan.look.first_field:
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

    def flush(self) -> None:
        self._send(None)

    def close(self) -> None:
        self._container.close()

    def _send(self, picture: av.VideoFrame | None) -> None:
        for packet in self._stream.encode(picture):
            packet.duration = self._durations.popleft()
            self._container.mux(packet)


def _configure(context: av.VideoCodecContext, plan: Plan) -> None:
    look = plan.look
    context.width, context.height, context.pix_fmt = plan.width, plan.height, plan.layout.name
    context.time_base, context.framerate = plan.time_base, plan.timeline.rate
    context.colorspace, context.color_range = look.colour_matrix, look.colour_range
    context.color_primaries, context.color_trc = look.primaries, look.transfer
    context.sample_aspect_ratio = look.pixel_aspect or Fraction(0)
    context.thread_count, context.bit_rate = _THREADS, 0
    # Without B-frames packets leave in display order, so every container gets each one's exact duration.
    options = {"bf": "0", **plan.codec.options}
    if plan.crf is not None:
        options["crf"] = str(plan.crf)
    if plan.chroma_siting:
        options["chroma_sample_location"] = plan.chroma_siting
    if look.field_order:
        options["field_order"] = look.field_order
    if look.first_field and plan.codec.name in ("h264", "prores"):
        options["flags"] = "+ildct"
    if plan.codec.name == "ffv1":
        options["level"] = "3" if _splits_cleanly(plan) else "1"
    if plan.codec.name == "hevc":
        settings = {
            "log-level": "none",
            "master-display": look.mastering_display,
            "max-cll": look.light_level,
        }
        options["x265-params"] = ":".join(f"{key}={value}" for key, value in settings.items() if value)
    if plan.codec.name == "av1":
        os.environ.setdefault("SVT_LOG", "0")  # The only way to keep this encoder off stderr.
    context.options = options


def _splits_cleanly(plan: Plan) -> bool:
    """FFV1 version 3 works on slices in parallel, but refuses some sizes and loses chroma at others."""
    sides = zip((plan.height, plan.width), plan.layout.chroma_step, strict=True)
    return all(side >= 16 and step <= 2 and side % step == 0 for side, step in sides)
