"""Keeps the frames' timestamps, and repairs them where a recording's clock jumps."""

from array import array
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from statistics import median_low
from typing import Any, Self

import numpy as np
from av.container import InputContainer

DEFAULT_RATE = Fraction(25)
MILLISECOND = Fraction(1, 1000)
LONGEST_LOSS = 2
"""A gap of up to this many seconds counts as lost frames. A longer one is a clock jump, and is closed."""
_ZERO_DELAY = 100  # Browsers show a frame without a delay for this many milliseconds.
_STEADY = 0.7  # the share of equal steps that shows a constant frame rate


class Timeline:
    """Stores the start times read so far, at eight bytes each. Later frames follow at a steady rate."""

    def __init__(self, time_base: Fraction, rate: Fraction) -> None:
        self.time_base, self.rate = time_base, rate
        self._starts = array("q")
        self._last_duration = 0

    @classmethod
    def of_animation(cls, durations: tuple[float, ...] | None) -> Self:
        if not durations:
            return cls(1 / DEFAULT_RATE, DEFAULT_RATE)
        delays = [round(duration) or _ZERO_DELAY for duration in durations]
        timeline = cls(MILLISECOND, Fraction(1000, min(delays)))
        for delay in delays:
            timeline.append(None, delay)
        return timeline

    def __len__(self) -> int:
        return len(self._starts)

    def append(self, start: int | None, duration: int) -> None:
        """Adds a frame, in units of the time base. One without a usable time follows the one before."""
        if self._starts and (start is None or start < self._starts[-1]):
            start = self._starts[-1] + self._last_duration
        self._starts.append(start or 0)
        self._last_duration = duration if duration > 0 else max(1, round(1 / self.rate / self.time_base))

    def holes(self) -> list[int]:
        """Returns the frames that come at least half a frame later than the usual step."""
        steps = [after - before for before, after in pairwise(self._starts)]
        usual = median_low(steps or [0])
        return [index for index, step in enumerate(steps, 1) if step > 1.5 * usual]

    def start(self, index: int) -> Fraction:
        """Returns a frame's start in seconds. One past the last frame gives the end of the clip."""
        if index < len(self):
            return self._starts[index] * self.time_base
        end = self._starts[-1] + self._last_duration if self._starts else 0
        return end * self.time_base + (index - len(self)) / self.rate


@dataclass
class _Segment:
    """Spans the packets of one track between two clock jumps. Times are in seconds."""

    first_packet: int
    position: int
    start: Fraction
    end: Fraction
    shift: Fraction = Fraction(0)


@dataclass
class _Track:
    segments: list[_Segment] = field(default_factory=list)
    steps: "array[int]" = field(default_factory=lambda: array("q"))
    """The differences between successive decoding times, except across jumps."""
    packets: int = 0
    last: int | None = None
    has_losses: bool = False


class RecordingClock:
    """Finds where the clock of a broadcast or tape recording jumps, in one pass over its packets.

    The video track is joined at each jump, and the other tracks shift with the video recorded with them.
    """

    def __init__(self, container: InputContainer, video: int) -> None:
        self._tracks = {stream.index: _Track() for stream in container.streams}
        self._video, self.has_key_frames = video, False
        for packet in container.demux():
            if packet.size and (track := self._tracks.get(packet.stream.index)):
                self.has_key_frames |= packet.stream.index == video and packet.is_keyframe
                track.has_losses |= packet.is_corrupt
                if packet.dts is not None:
                    self._add(track, packet)
                track.packets += 1
        picture = self._tracks[video]
        for before, segment in pairwise(picture.segments):
            segment.shift = before.end + before.shift - segment.start
        for track in self._tracks.values():
            for segment in track.segments if track is not picture and picture.segments else ():
                segment.shift = min(picture.segments, key=lambda other: _distance(segment, other)).shift
        self.jumps = [
            float(one.start + one.shift - picture.segments[0].start) for one in picture.segments[1:]
        ]
        """The time of each jump, in seconds into the repaired clip."""
        step = int(np.median(picture.steps or [0]))
        is_steady = np.mean(np.abs(np.subtract(picture.steps or [0], step)) <= step // 10) >= _STEADY
        self.step = step if is_steady else 0
        """The interval between video packets, in the track's time base; 0 if the rate varies."""

    def shift(self, packet: Any, number: int) -> Fraction:
        """Returns the seconds to add to the timestamps of the video packet with this number."""
        segments = self._tracks[self._video].segments
        index = bisect_right(segments, number, key=lambda segment: segment.first_packet) - 1
        return segments[max(index, 0)].shift if segments else Fraction(0)

    def shift_near(self, start: Fraction, now: Fraction) -> Fraction:
        """Returns the shift for another track's packet: the video's that brings it nearest to `now`."""
        shifts = (segment.shift for segment in self._tracks[self._video].segments)
        return min(shifts, key=lambda shift: abs(start + shift - now), default=Fraction(0))

    def ffmpeg_options(self) -> Iterator[str]:
        """Yields the options that make the ffmpeg program apply the same shifts as it reads."""
        for stream, track in self._tracks.items():
            ends = [*(segment.first_packet - 1 for segment in track.segments[1:]), track.packets]
            terms = "".join(
                f"+between(N\\,{segment.first_packet}\\,{end})*{float(segment.shift):.6f}/TB"
                for segment, end in zip(track.segments, ends, strict=False)
                if segment.shift
            )
            if terms:
                yield from (f"-bsf:{stream}", f"setts=pts=PTS{terms}:dts=DTS{terms}")

    def has_losses(self, stream: int) -> bool:
        return stream in self._tracks and self._tracks[stream].has_losses

    def _add(self, track: _Track, packet: Any) -> None:
        unit, duration = packet.time_base, packet.duration or 0
        start = (packet.dts if packet.pts is None else packet.pts) * unit
        step = None if track.last is None else packet.dts - track.last
        track.last = packet.dts
        # A few packets at a join may overlap, and a slow clip may have long steps throughout.
        if step is None or not -2 * duration <= step <= max(LONGEST_LOSS / unit, 2 * duration):
            track.segments.append(_Segment(track.packets, packet.pos or 0, start, start))
        else:
            track.steps.append(step)
            track.has_losses |= packet.stream.type == "audio" and step > 1.5 * duration > 0
        segment = track.segments[-1]
        segment.start, segment.end = min(segment.start, start), max(segment.end, start + duration * unit)


class RunningClock(RecordingClock):
    """Joins a piped recording at each jump as it comes. The frame rate is taken from its first packets."""

    def __init__(self, head: InputContainer, video: int) -> None:
        super().__init__(head, video)
        self._tracks, self.jumps = {video: _Track()}, []

    def shift(self, packet: Any, number: int) -> Fraction:
        track = self._tracks[self._video]
        track.has_losses |= packet.is_corrupt
        segments, count = track.segments, len(track.segments)
        if packet.dts is not None:
            self._add(track, packet)
        if len(segments) > count > 0:
            segments[-1].shift = segments[-2].end + segments[-2].shift - segments[-1].start
            self.jumps.append(float(segments[-1].start + segments[-1].shift - segments[0].start))
        return segments[-1].shift if segments else Fraction(0)


def shift_packet(packet: Any, seconds: Fraction) -> None:
    if ticks := round(seconds / packet.time_base):
        packet.pts, packet.dts = (None if time is None else time + ticks for time in (packet.pts, packet.dts))


def _distance(sound: _Segment, picture: _Segment) -> tuple[bool, int]:
    """Ranks a video segment for a sound segment: by whether their times overlap, then by file position."""
    apart = sound.start > picture.end + LONGEST_LOSS or sound.end < picture.start - LONGEST_LOSS
    return apart, abs(sound.position - picture.position)
