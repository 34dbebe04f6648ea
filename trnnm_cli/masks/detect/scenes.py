"""From a stream of frames to scenes that know their neighbours in time."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from trnnm_cli.core.frames import Array, Frame, SampleFormat
from trnnm_cli.masks.detect.lost_frames import with_lost_flags
from trnnm_cli.masks.detect.model import Levels, Scene, subsampled
from trnnm_cli.masks.samples import colours, no_data

REACH = 2
"""Frames each way in which neighbours are sought."""
REPEAT = 0.4
"""A frame repeats another if they differ by less than this share of what it and the next do."""


def with_scenes(frames: Iterable[Frame], sample_format: SampleFormat) -> Iterator[tuple[Frame, bool, Scene]]:
    """Each frame, whether it is lost, and its scene."""
    earlier: deque[Scene] = deque(maxlen=REACH)
    waiting: deque[tuple[Frame, bool, Scene]] = deque()

    def first() -> tuple[Frame, bool, Scene]:
        frame, lost, scene = waiting.popleft()
        neighbours = _neighbours(
            scene, [*reversed(earlier)], [other for _, is_lost, other in waiting if not is_lost]
        )
        earlier.extend([] if lost else [scene])
        return frame, lost, replace(scene, neighbours=neighbours)

    levels: Levels | None = None
    for frame, lost in with_lost_flags(frames, sample_format):
        picture = colours(frame[0], sample_format)
        with np.errstate(over="ignore", invalid="ignore"):  # fill values such as -3.4e38
            own = Levels.of(picture)
            levels = levels if levels and levels.suits(own) else own
            scene = Scene.of(picture, sample_format, levels)
        if (empty := no_data(frame[0], sample_format)) is not None:
            scene.already_found[:] = np.moveaxis(empty, 2, 0)[: len(scene.planes)]
        waiting.append((frame, lost, replace(scene, chroma=frame[1] if len(frame) > 1 else None)))
        if len(waiting) > REACH:
            yield first()
    while waiting:
        yield first()


def _neighbours(scene: Scene, earlier: list[Scene], later: list[Scene]) -> tuple[Array, ...]:
    """The nearest frame each way that does not repeat this one, as film on video does. At an end, any two."""
    ways = [
        [other.grey for other in way if (other.shape, other.levels) == (scene.shape, scene.levels)]
        for way in (earlier, later)
    ]
    if not all(ways):
        return tuple(ways[0] + ways[1])
    changes = [float(np.abs(subsampled(way[0]) - subsampled(scene.grey)).mean()) for way in ways]
    return tuple(
        way[-1 if change < REPEAT * max(changes) else 0] for way, change in zip(ways, changes, strict=True)
    )
