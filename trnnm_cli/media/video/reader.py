"""Reads a video's frames one at a time, in their own pixel format."""

import math
import re
import threading
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any, cast

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition
from av.video.reformatter import ColorRange

from trnnm_cli.core.frames import Array, Frame, SampleFormat
from trnnm_cli.errors import InputError
from trnnm_cli.media.formats import Limits
from trnnm_cli.media.pipe import Pipe
from trnnm_cli.media.source import Source, reading
from trnnm_cli.media.video.clock import DEFAULT_RATE, RecordingClock, RunningClock, Timeline, shift_packet
from trnnm_cli.media.video.containers import (
    BROADCAST_CONTAINERS,
    PIPE_OPTIONS,
    RECORDINGS,
    STREAMED_CONTAINERS,
    ContainerInfo,
    PipeEnding,
    open_container,
    probe,
    probe_pictures,
)
from trnnm_cli.media.video.display import DisplayTags
from trnnm_cli.media.video.planes import PixelFormat

MAX_FRAME_PIXELS = 8192 * 8192
# Frames may be larger than their header says, but the decoder will not allocate beyond this or twice that.
_UNDECLARED_PIXELS = 4096 * 4096
_DECLARES_LENGTH = ("asf", "flv", "mxf")
_LENGTH_SLACK = 0.25  # seconds by which the sound may outlast the picture
_TIMED_FRAMES = 8
_LISTED = 12


def open_video(
    path: Path, limits: Limits, name: str | None = None, pipe: Pipe | None = None
) -> "VideoSource | None":
    """Opens a video or a stream of pictures, or returns None if the file is neither.

    With a `pipe`, the file holds only its start, and a container that needs seeking also gives None.
    """
    name = name or str(path)
    with reading(name), path.open("rb") as file:
        head = file.read(2)
        file.seek(0)
        structure = probe(file) or probe_pictures(pipe.rewound() if pipe else file_url(path), head)
    if structure is None:
        return None
    if pipe and structure.demuxer not in STREAMED_CONTAINERS and structure.format != "image2pipe":
        return None
    if not (pipe or structure.is_whole):
        raise _damaged(name)
    return VideoSource(path, structure, limits, name, pipe)


def file_url(path: Path) -> str:
    """Returns a file: URL, which FFmpeg cannot take for a network address, option or pattern.

    Naming the demuxer as well keeps FFmpeg from reading the file as a playlist.
    """
    return f"file:{path.absolute()}"


def is_cover(stream: av.stream.Stream) -> bool:
    return bool(stream.disposition & Disposition.attached_pic)


class VideoSource(Source):
    """Reads the main video track of a file, or once that of a pipe, whose start is then the file."""

    def __init__(
        self, path: Path, structure: ContainerInfo, limits: Limits, name: str, pipe: Pipe | None = None
    ) -> None:
        self.path, self.name, self.format, self._limits = path, name, structure.format, limits
        self.demuxer, self.pipe = structure.demuxer, pipe
        self.timeline, self._timeline_lock = Timeline(1 / DEFAULT_RATE, DEFAULT_RATE), threading.Lock()
        self._is_timed = self._undecoded = False
        self._ending = PipeEnding(self.demuxer)
        self._failure: InputError | None = None
        self._other_packets: deque[tuple[int, int, av.Packet[Any]]] | None = None
        self.read_header()
        with self.container(pipe and pipe.rewound()) as container:
            stream = self._stream(container)
            rate = stream.guessed_rate or stream.average_rate or DEFAULT_RATE
            self.timeline = Timeline(stream.time_base or 1 / rate, rate)
            self.frame_count = _estimate_count(container, stream, rate)
            with closing(self._decode(container, None if pipe else self.clock)) as pictures:
                first = next(pictures, None)
                if first is None:
                    raise self._damage()
                self.display = DisplayTags.of(stream, first)
                self.is_clip = pipe is not None or next(pictures, None) is not None
            self.layout = self._layout(first)
            self._stored_size = first.height, first.width
            self.sample_format = SampleFormat(
                self.layout.colour,
                self.layout.alpha,
                (0, 2**self.layout.bits - 1),
                lossy=stream.codec_context.codec.lossy,
                chroma_grid=self.display.orientation.chroma_grid(
                    self._stored_size, self.layout.chroma_step, interlaced=bool(self.display.first_field)
                ),
            )
        self._check_size(first.height, first.width)
        self._pixel_format = first.format.name
        self.first_frame = self.display.orientation.upright(self.layout.unpack(first))
        self.height, self.width = self._stored_size[:: -1 if self.display.orientation.transpose else 1]

    def frames(self) -> Iterator[Frame]:
        """Yields upright frames. A lost frame repeats the one before it, with every sample masked."""
        try:
            yield from self._frames()
        except InputError as error:
            if not self.pipe:
                raise
            self._failure = error  # The frames before it are still repaired and sent.

    def check_end(self, *, is_sent: bool) -> None:
        if self._failure:
            raise self._failure
        # A recording may stop anywhere, which is no reason to throw a file away.
        if self._ending.is_broken and (is_sent or self.demuxer not in RECORDINGS):
            raise self._damage()

    def keep_other_packets(self) -> None:
        """Makes `frames` keep the packets of the other tracks for `other_packets`."""
        self._other_packets = deque()

    def other_packets(self, frames: float) -> "Iterator[tuple[int, av.Packet[Any]]]":
        """Hands over the kept packets that came with the first `frames` frames, each with its track."""
        while self._other_packets and self._other_packets[0][0] <= frames:
            frame, track, packet = self._other_packets.popleft()
            if self.clock and packet.pts is not None:
                start = packet.pts * packet.time_base
                shift_packet(packet, self.clock.shift_near(start, self.timeline.start(frame)))
            yield track, packet

    def _frames(self) -> Iterator[Frame]:
        lost: list[int] = []
        corrupt: list[int] = []
        clock, pipe = self.clock, self.pipe and self.pipe.stream(self._ending.add)
        with self.container(pipe) as container:
            pictures = self._with_lost_frames(self._decode(container, clock))
            for index, (picture, start, is_lost) in enumerate(pictures):
                self._check_unchanged(picture, index)
                with self._timeline_lock:
                    if index == len(self.timeline):
                        self.timeline.append(start, picture.duration)
                luma, *chroma = self.display.orientation.upright(self.layout.unpack(picture))
                if is_lost or picture.is_corrupt:
                    (lost if is_lost else corrupt).append(index)
                yield (np.ma.array(luma, mask=True) if is_lost else luma, *chroma)
            self.warnings = tuple(self._losses(lost, corrupt, container))
        self._is_timed = True

    @cached_property
    def clock(self) -> RecordingClock | None:
        if self.demuxer not in BROADCAST_CONTAINERS:
            return None
        with self.container() as container:
            return (RunningClock if self.pipe else RecordingClock)(container, self.stream_index)

    def _with_lost_frames(
        self, pictures: Iterator[av.VideoFrame]
    ) -> Iterator[tuple[av.VideoFrame, int | None, bool]]:
        """Yields each picture, its start, and whether it stands in for a frame lost from a recording."""
        if not (self.clock and self.clock.step):
            yield from ((picture, picture.pts, False) for picture in pictures)
            return
        head = list(islice(pictures, _TIMED_FRAMES))
        starts = [picture.pts for picture in head if picture.pts is not None]
        step = max(self.clock.step, int(min(np.diff(starts), default=0)))  # A packet may hold a single field.
        before, last = None, 0
        for picture in chain(head, pictures):
            start = last + step if picture.pts is None else picture.pts
            if before is not None:
                if (count := round((start - last) / step)) < 1:
                    continue  # An earlier picture already covers this time.
                for lost in range(1, count if start - last > before.duration else 1):
                    yield before, last + (start - last) * lost // count, True
            yield picture, start, False
            before, last = picture, start

    def _losses(self, lost: list[int], corrupt: list[int], container: InputContainer) -> Iterator[str]:
        if lost:
            yield f"the recording has lost {_frames(lost)}; neighbouring frames take their place"
        if corrupt:
            yield (
                f"the decoder found {_frames(corrupt)} corrupt and covered that up, which may show until "
                "the next key frame; to repair more, name the place with --add-mask and --frames"
            )
        has_losses = self._undecoded or self._ending.is_broken
        has_losses |= self.clock is not None and self.clock.has_losses(self.stream_index)
        if has_losses and not (lost or corrupt):
            yield "the recording has lost packets of the picture, or is cut short in one"
        if self.clock and self.clock.jumps:
            times = ", ".join(f"{seconds:.2f}" for seconds in self.clock.jumps[:_LISTED])
            yield f"the recording's clock jumps at {times} s; picture and sound were joined up there"
        # These demuxers skip what they cannot parse, and leave only a hole in the timing.
        if (self.pipe or self.demuxer in (*_DECLARES_LENGTH, "nut")) and (holes := self.timeline.holes()):
            yield f"frames are absent before {_frames(holes)}; the file is corrupt there, or its rate varies"
        if self.demuxer in _DECLARES_LENGTH:
            declared = (container.duration or 0) / av.time_base
            present = float(self.timeline.start(len(self.timeline)))
            period = 1 / float(self.timeline.rate)  # All tracks of an MXF file are equally long.
            if present < declared - (period / 2 if self.demuxer == "mxf" else max(_LENGTH_SLACK, 2 * period)):
                yield f"the picture ends after {present:.1f} of the {declared:.1f} s that the file declares"

    def as_rgb(self, frame: Frame) -> Array:
        picture = self.layout.pack(self.display.orientation.stored(frame))
        rgb = self.display.convert(picture, "rgb24", DisplayTags(colour_range=ColorRange.JPEG))
        return self.display.orientation.upright((rgb.to_ndarray(),))[0]

    def durations(self) -> tuple[float, ...]:
        """Returns each frame's duration in milliseconds. This may take a pass over the whole file."""
        if not self._is_timed:
            deque(self.frames(), maxlen=0)
        starts = map(self.timeline.start, range(len(self.timeline) + 1))
        return tuple(float(end - start) * 1000 for start, end in pairwise(starts))

    def has_container(self, format: str) -> bool:
        """Tells whether the file's own container is `format`."""
        return format == self.demuxer or (format == self.format and self.demuxer in ("matroska", "mov"))

    def as_input(self) -> list[str]:
        """Returns the options that make the ffmpeg program read this file."""
        options = ["-f", self.demuxer, *(self.clock.ffmpeg_options() if self.clock else ())]
        return [*options, "-i", file_url(self.path)]

    def container(self, pipe: Pipe | None = None) -> AbstractContextManager[InputContainer]:
        """Opens `pipe`, or else the file. Of a pipe that holds only the start, with the tracks and tags."""
        return self._open(pipe, max_pixels=self._max_pixels)

    @contextmanager
    def _open(self, pipe: Pipe | None, **options: object) -> Iterator[InputContainer]:
        options |= PIPE_OPTIONS if self.pipe else {}
        try:
            with open_container(pipe or file_url(self.path), self.demuxer, **options) as container:
                yield container
        except av.FFmpegError as error:
            raise self._damage() from error

    def _damage(self) -> InputError:
        if not self.pipe:
            return _damaged(self.name)
        count = len(self.timeline)
        return InputError(
            f"{self.name} broke off or is damaged after {count:,} frame{'s' * (count != 1)}; "
            "check the program that sends it"
        )

    def read_header(self) -> None:
        # No decoder is allowed yet, since PyAV would decode a few frames before their size is checked.
        with self._open(self.pipe and self.pipe.rewound(), codec_whitelist="none") as container:
            tracks = [stream for stream in container.streams.video if not is_cover(stream)]
            if not tracks:
                raise InputError(f"{self.name} has no video track; give a picture or a video")
            stream = next((track for track in tracks if track.disposition & Disposition.default), tracks[0])
            if stream.codec_context is None:
                raise InputError(f"{self.name} uses a video codec that cannot be decoded; convert it first")
            self.stream_index = stream.index
            height, width = stream.codec_context.height, stream.codec_context.width
            self._check_size(height, width)
            self._max_pixels = min(max(2 * height * width, _UNDECLARED_PIXELS), 2**31 - 1)
            size = self.path.stat().st_size
            if self.demuxer == "mov" and any(entry.pos + entry.size > size for entry in stream.index_entries):
                raise _damaged(self.name)

    def _check_size(self, height: int, width: int) -> None:
        """Refuses huge frames. The limit is lower than for pictures, as many frames are held at once."""
        limit = int(MAX_FRAME_PIXELS * self._limits.scale)
        if height * width > limit:
            raise InputError(
                f"{self.name} declares frames of {width}×{height}, over the limit of {limit:,} pixels; "
                f"if that is right, pass --limit-scale {math.ceil(height * width / MAX_FRAME_PIXELS)}"
            )

    def _stream(self, container: InputContainer) -> av.VideoStream:
        return next(stream for stream in container.streams.video if stream.index == self.stream_index)

    def _layout(self, first: av.VideoFrame) -> PixelFormat:
        layout = PixelFormat.of(first.format)
        if layout is None:
            raise InputError(
                f"{self.name} has the pixel format {first.format.name}, which is not supported; "
                "convert it to RGB or YUV of up to 16 bits"
            )
        if first.format.has_palette and layout.unpack(first)[0][..., -1].min() == 255:
            return replace(layout, alpha=False)
        return layout

    def _decode(
        self, container: InputContainer, clock: RecordingClock | None
    ) -> Generator[av.VideoFrame, None, None]:
        stream = self._stream(container)
        decoder = _decoder(stream)
        decoder.options = {"max_pixels": str(self._max_pixels)}
        # A recording starts anywhere, also between key frames.
        awaits_key = bool(clock and clock.has_key_frames)
        slots: deque[int | None] = deque()
        count = end = 0
        for packet in container.demux(stream) if self._other_packets is None else container.demux():
            if packet.stream.index != stream.index:
                if packet.size and self._other_packets is not None:
                    self._other_packets.append((len(self.timeline), packet.stream.index, packet))
                continue
            if packet.size:
                if self._ending.cuts_through(packet):
                    continue  # The decoder would make up the rest of it.
                if clock:
                    shift_packet(packet, clock.shift(packet, count))
                count, end = count + 1, (packet.pos or 0) + packet.size
                if self.demuxer == "avi":
                    slots.append(packet.dts)
            elif packet.dts is not None:
                continue  # A dropped frame, which the decoder would take for the end.
            if awaits_key := awaits_key and not packet.is_keyframe:
                continue
            try:
                pictures = decoder.decode(packet)
            except av.FFmpegError:
                if self.demuxer not in RECORDINGS:
                    raise
                self._undecoded, pictures = True, []
            for picture in pictures:
                # AVI stores no display times: its frames fill the packets' slots in turn.
                picture.pts = slots.popleft() if slots else picture.best_effort_timestamp
                yield picture
        if self.demuxer == "yuv4mpegpipe" and end != (self._ending.size if self.pipe else container.size):
            raise self._damage()
        # The demuxers skip what they cannot parse, but an index tells how much there should have been.
        if self.demuxer in ("avi", "mov") and count < sum(entry.size > 0 for entry in stream.index_entries):
            raise _damaged(self.name)

    def _check_unchanged(self, picture: av.VideoFrame, index: int) -> None:
        height, width = self._stored_size
        before = f"{width}×{height} {self._pixel_format}"
        now = f"{picture.width}×{picture.height} {picture.format.name}"
        if now != before:
            raise InputError(
                f"{self.name} changes from {before} to {now} at frame {index}; "
                "split it there and restore the parts one by one"
            )


def _decoder(stream: av.VideoStream) -> av.VideoCodecContext:
    # WebM keeps opacity beside the frames, where only libvpx looks for it.
    library = {"vp8": "libvpx", "vp9": "libvpx-vp9"}.get(stream.codec_context.name)
    if library and any(key.lower() == "alpha_mode" for key in stream.metadata):
        return cast(av.VideoCodecContext, av.CodecContext.create(library, "r"))
    return stream.codec_context


def _estimate_count(container: InputContainer, stream: av.VideoStream, rate: Fraction) -> int | None:
    if stream.frames:  # The index leaves out dropped frames, and marks those that an edit list hides.
        return sum(not entry.is_discard for entry in stream.index_entries) or stream.frames
    # Matroska has the track's own length in a tag; the stream's is that of the longest track.
    if match := re.fullmatch(r"(\d{1,6}):(\d\d):(\d\d\.\d+)", stream.metadata.get("DURATION", "")):
        seconds = int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3])
        seconds -= (stream.start_time or 0) * (stream.time_base or 0)
    else:
        seconds = (container.duration or 0) / av.time_base
    return max(0, round(seconds * rate)) or None


def _frames(numbers: list[int]) -> str:
    """Formats frame numbers as --frames takes them, such as "frames 3,10-12"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    listed = ",".join(f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs[:_LISTED])
    rest = sum(map(len, runs[_LISTED:]))
    return f"frame{'s' * (len(numbers) > 1)} {listed}" + (f" and {rest} more" if rest else "")


def _damaged(name: str) -> InputError:
    return InputError(
        f"{name} is truncated or damaged; get a complete copy, "
        "or rescue what is left with `ffmpeg -i FILE rescued.mkv`"
    )
