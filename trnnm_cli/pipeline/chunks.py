"""Defines what the pipeline is given, and the chunks that pass through it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from trnnm_cli.core.blocks import Area, Block
from trnnm_cli.core.frames import Array, Frame, Gaps, Mask, SampleFormat
from trnnm_cli.masks.finder import GivenMask
from trnnm_cli.masks.options import MaskOptions
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.restore.stripe_options import StripeOptions


@dataclass(frozen=True)
class Task:
    """What is to be done, and what is known about the input before it is read."""

    mask: MaskOptions
    method: MethodOptions
    stripes: StripeOptions
    sample_format: SampleFormat
    size: tuple[int, int]
    frame_count: int | None
    """For a video this is an estimate."""
    in_blocks: bool = False
    has_masked_samples: bool = False
    is_stream: bool = False
    """The input is costly or impossible to read twice, so decisions are made from its first frames."""
    has_time_axis: bool = False
    """As in `Axes`, like `times` and `frames_per_run`."""
    times: Array | None = None
    frames_per_run: int | None = None
    is_photo: bool = False
    """It is an ordinary 8-bit picture or video, and not a measurement."""

    @property
    def textures_by_default(self) -> bool:
        """Whether wide holes get texture unasked: in a photo, where the user has said what is to go."""
        is_marked = any(spec.kind not in ("auto", "nodata") for spec in self.mask.marking)
        return self.is_photo and is_marked and not self.mask.simulated and self.method.method == "patch"


@dataclass(frozen=True)
class Part:
    """A region of the input that is processed on its own: all of it, or one block of every frame."""

    frames: Callable[[], Iterator[Frame]]
    masks: Mapping[str, GivenMask] = field(default_factory=dict)
    """The mask files or arrays, by the text that names each in the options."""
    block: Block | None = None
    number: int = 0
    first: int = 0
    """The number of its first frame. Only a very long lazy clip is also divided in time."""


@dataclass(frozen=True)
class Chunk:
    """One frame, or one block of a frame, in each of the states that it has reached."""

    index: int
    shot: int
    block: Block | None
    original: Frame
    """As it was read."""
    frame: Frame
    """As it goes into the fill: opaque, destriped, and with any simulated damage."""
    gaps: Gaps
    restored: Frame = ()
    unfilled: tuple[Mask, ...] = ()
    textured: tuple[Mask, ...] = ()
    """For each plane, the filled samples that got texture or grain. It is empty if none did."""
    truth: Frame = ()
    """The undamaged samples, if there are any to compare with. No solver sees them."""
    error: Array | None = None
    """The first plane's standard errors in physical units: 0 where known, and NaN where left alone."""

    @property
    def area(self) -> Area:
        """Where it lies in the picture, once it is cropped to its block's core."""
        return self.block.core if self.block else (slice(None), slice(None))

    def map(self, change: Callable[[Mask], Mask]) -> "Chunk":
        """Returns the chunk with `change` applied to each of its planes and masks, such as a crop."""
        names = ("original", "frame", "restored", "unfilled", "textured", "truth")
        planes = {name: tuple(map(change, getattr(self, name))) for name in names}
        error = None if self.error is None else change(self.error)
        return replace(self, gaps=self.gaps.map(change), error=error, **planes)  # type: ignore[arg-type]

    def core(self) -> "Chunk":
        """Crops the window of a block to its core."""
        if self.block is None:
            return self
        inner = self.block.inner()
        return self.map(lambda plane: plane[inner])
