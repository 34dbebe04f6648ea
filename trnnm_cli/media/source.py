"""What every opened picture or clip offers, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from trnnm_cli.frames import Array, Frame, Traits
from trnnm_cli.media.colour import measured_range, natural_range, to_rgb8


@dataclass(frozen=True)
class Written:
    """What became of the samples and metadata in an output."""

    lossy: bool = False
    notes: tuple[str, ...] = ()
    """One sentence for each thing that the format could not hold."""


class Source(ABC):
    """An input whose header has been checked. It keeps no file open between calls."""

    path: Path
    name: str
    """What messages call it."""
    format: str
    traits: Traits
    height: int
    """Of the first frame as displayed, like `width`."""
    width: int
    frame_count: int | None
    """Only for progress: an estimate for some videos."""
    is_clip: bool

    @abstractmethod
    def frames(self) -> Iterator[Frame]:
        """Decodes anew: upright, in native byte order and the file's own values. Do not write into them."""

    def snap(self, frame: Frame, index: int, format: str) -> Frame:
        """The nearest samples that `format` stores for this source. The source's own never change."""
        return frame

    def as_rgb(self, frame: Frame) -> Array:
        """The frame as (height, width, 3) uint8, for display."""
        return to_rgb8(frame[0], self.traits, *self._display_range)

    @cached_property
    def _display_range(self) -> tuple[float, float]:
        """One range for all frames, so that damaged and restored ones are shown alike."""
        return natural_range(self.traits) or measured_range(next(self.frames())[0], self.traits.nodata)

    def durations(self) -> tuple[float, ...] | None:
        """How long each frame of an animation shows, in milliseconds, if the file says."""
        return None


class ArraySource(Source):
    """Frames made in memory, without metadata."""

    def __init__(
        self,
        frames: Callable[[], Iterator[Frame]],
        traits: Traits,
        *,
        height: int,
        width: int,
        frame_count: int | None,
        is_clip: bool,
        name: str = "",
    ) -> None:
        self._frames = frames
        self.path, self.name, self.format = Path(name), name, "array"
        self.traits, self.height, self.width = traits, height, width
        self.frame_count, self.is_clip = frame_count, is_clip

    def frames(self) -> Iterator[Frame]:
        return self._frames()
