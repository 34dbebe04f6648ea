"""The statistical model of a clean picture, which every detector shares.

A scene is continuous. The step from a sample to its neighbour, in space, in time or in the difference
between channels, is about as large as the steps next to it, since a lens blurs and things persist. Damage is
pasted in and knows nothing of the scene, so the steps into it stand out: they have a high `edge_contrast`.
A detector proposes shapes, adds up the contrast along their outlines, and divides by what clean pictures
reach by chance. The result is a candidate's `score`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from trnnm_cli.core.frames import LUMA_WEIGHTS, Array, Mask, SampleFormat
from trnnm_cli.masks.detect.compression import BLOCK, has_jpeg_grid
from trnnm_cli.solvers.compiled import kernel

WHITE = 255
"""Samples are scaled to levels, of which a picture spans about this many."""
TOLERANCE = 12.0
"""Levels: how far JPEG and H.264 at everyday settings move most samples. Smaller steps are hard to see."""
SAMPLED = 64
"""Lines each way from which a picture's statistics are taken."""


def edge_contrast(step: Any, usual: Any, noise_floor: Any) -> Any:
    """From -1 to 1, and 0 for a step of the usual size. Bounded, so that no one place proves anything."""
    return (step - usual) / (step + usual + noise_floor)


compiled_edge_contrast = kernel(edge_contrast)
"""For use within kernels."""


@dataclass(frozen=True)
class Levels:
    """The scale on which the samples of a picture are compared, whatever their type."""

    zero: float
    size: float
    quantum: float
    """The least difference between samples, in levels."""

    @classmethod
    def of(cls, picture: Array) -> "Levels":
        if picture.dtype == np.uint8:
            return cls(0, 1, 1)
        sample = subsampled(picture).astype(float).ravel()
        values, counts = np.unique(sample[np.abs(sample) < 1e300], return_counts=True)
        if len(values) < 2:
            return cls(0, 1, 1)
        # A fill value may lie far off, and must not count for more than any other value.
        common = np.repeat(values, np.minimum(counts, 4 * len(sample) // len(values)))
        inner = common[(common > values[0]) & (common < values[-1])] if len(values) > 3 else values
        low, high = np.percentile(inner, (0.5, 99.5), method="nearest")
        size = float(high - low or values[-1] - values[0]) / WHITE
        return cls(float(low), size, min(float(np.diff(values).min()) / size, WHITE))

    def suits(self, other: "Levels") -> bool:
        """Whether a frame on the other scale can be measured on this one, like its neighbours."""
        return 0.5 < other.size / self.size < 2 and abs(other.zero - self.zero) < WHITE * self.size

    def planes(self, picture: Array) -> Array:
        """(C, H, W) float32 levels."""
        channels = np.moveaxis(picture, 2, 0)
        if picture.dtype == np.uint8:
            return channels.astype(np.float32, order="C")
        planes = np.empty(channels.shape, np.float32)
        for plane, channel in zip(planes, channels, strict=True):
            plane[:] = np.nan_to_num((channel.astype(float) - self.zero) / self.size).clip(-1e9, 1e9)
        return planes


@dataclass(frozen=True)
class Scene:
    """One picture as the detectors see it."""

    planes: Array
    """(C, H, W) float32 levels."""
    already_found: Mask
    """Like `planes`: samples that are already accounted for, and say nothing about their neighbours."""
    levels: Levels
    is_rgb: bool = False
    lossy: bool = False
    chroma: Array | None = None
    """(h, w, 2): the samples of a video's subsampled colour, if the planes hold brightness alone."""
    neighbours: tuple[Array, ...] = ()
    """In a clip, `grey` of the two nearest frames."""
    recent: tuple["Candidate", ...] = ()
    """What recent frames have proven."""

    @classmethod
    def of(cls, picture: Array, sample_format: SampleFormat, levels: Levels | None = None) -> "Scene":
        levels = levels or Levels.of(picture)
        planes = levels.planes(picture)
        is_rgb = len(planes) == 3 and sample_format.colour in ("rgb", "bands")
        return cls(
            planes,
            np.zeros(planes.shape, bool),
            levels,
            is_rgb,
            sample_format.lossy or sample_format.colour == "yuv",
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.planes.shape[1], self.planes.shape[2]

    @property
    def found_pixels(self) -> Mask:
        """(H, W): the pixels that are set aside in any channel."""
        if not self.already_found.any():  # as in most frames; turning a mask is slow
            return np.zeros(self.shape, bool)
        return np.ascontiguousarray(
            self.already_found[0] if len(self.already_found) == 1 else self.already_found.any(axis=0)
        )

    def pixels_of(self, candidates: Iterable["Candidate"]) -> Mask:
        return np.asarray(self.mask_of(candidates).any(axis=0))

    def is_crossed_by(self, line: "Candidate") -> bool:
        return line.length == self.shape[not line.vertical]

    def is_margin(self, line: "Candidate") -> bool:
        near, far = (line.left, line.right) if line.vertical else (line.top, line.bottom)
        return near == 0 or far == self.shape[line.vertical]

    def mask_of(self, candidates: Iterable["Candidate"]) -> Mask:
        mask = np.zeros(self.planes.shape, bool)
        for candidate in candidates:
            candidate.paint(mask)
        return mask

    @cached_property
    def grey(self) -> Array:
        """(H, W) brightness, which compression keeps sharper than colour."""
        return np.asarray(self.brightness(self.planes))

    def brightness(self, channels: Array) -> Any:
        if len(channels) == 1:
            return channels[0]
        weights = LUMA_WEIGHTS if self.is_rgb else np.full(len(channels), 1 / len(channels), np.float32)
        return np.einsum("c,c...->...", weights, channels)

    @cached_property
    def compressed(self) -> bool:
        """Whether the picture has been through lossy compression, whatever its file is now."""
        return self.lossy or has_jpeg_grid(self.grey)

    @cached_property
    def noise_floor(self) -> float:
        """Steps below this mean little: the picture's median step, and its rounding."""
        lines = self.grey[:: len(self.grey) // SAMPLED + 1], self.grey.T[:: self.shape[1] // SAMPLED + 1]
        strides = (part.shape[1] // (4 * SAMPLED + 1) + 1 for part in lines)
        steps = [np.abs(part[:, 1::n] - part[:, :-1:n]) for part, n in zip(lines, strides, strict=True)]
        return min(float(np.median(part)) if part.size else 0 for part in steps) + self.levels.quantum

    @cached_property
    def transposed(self) -> "Scene":
        """The same with columns for rows. `already_found` is shared."""
        return replace(
            self,
            planes=_transposed(self.planes),
            already_found=self.already_found.swapaxes(1, 2),
            neighbours=(),
        )


@dataclass(frozen=True)
class Candidate:
    """Something that may be damage."""

    kind: str
    """A singular noun. One that ends in "line" may be meant, and is shown as a row or a column."""
    top: int
    bottom: int
    left: int
    right: int
    score: float
    """1 or more is proof enough at normal sensitivity."""
    samples: Mask | None = None
    """Which samples of the box it takes; broadcasts to (C, height, width). None for all."""
    vertical: bool = False
    """It is a column, not a row."""
    value: float | None = None
    """The level that it holds, if it has one."""
    exact: bool = False
    """Its samples hold exactly that level."""
    skip_reason: str | None = None
    """Why it is left alone, if it is."""

    @classmethod
    def around(cls, kind: str, mask: Mask, *, score: float, exact: bool = False) -> "Candidate":
        """For the samples of a (C, H, W) mask that is not empty."""
        rows, columns = (np.flatnonzero(mask.any(axis=axes)) for axes in ((0, 2), (0, 1)))
        candidate = cls(kind, int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1, score)
        return replace(candidate, samples=mask[candidate.box], exact=exact)

    @property
    def box(self) -> tuple[slice, slice, slice]:
        """Its place in (C, H, W)."""
        return slice(None), slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def surroundings(self) -> tuple[slice, slice]:
        """Its place in (H, W), and one pixel more on every side."""
        return slice(max(self.top - 1, 0), self.bottom + 1), slice(max(self.left - 1, 0), self.right + 1)

    @property
    def thickness(self) -> int:
        return self.right - self.left if self.vertical else self.bottom - self.top

    @property
    def length(self) -> int:
        return self.bottom - self.top if self.vertical else self.right - self.left

    @property
    def is_block(self) -> bool:
        return self.thickness % BLOCK == self.length % BLOCK == 0

    def touches(self, other: "Candidate") -> bool:
        rows = self.top <= other.bottom and other.top <= self.bottom
        return rows and self.left <= other.right and other.left <= self.right

    def contains(self, other: "Candidate") -> bool:
        rows = self.top <= other.top and other.bottom <= self.bottom
        return rows and self.left <= other.left and other.right <= self.right

    def transposed(self) -> "Candidate":
        samples = None if self.samples is None else self.samples.swapaxes(1, 2)
        place = {"top": self.left, "bottom": self.right, "left": self.top, "right": self.bottom}
        return replace(self, samples=samples, vertical=not self.vertical, **place)  # type: ignore[arg-type]

    def paint(self, mask: Mask) -> None:
        mask[self.box] |= True if self.samples is None else self.samples


Detector = Callable[[Scene, float], Iterable[Candidate]]
"""From a scene and the proof that is asked for, to the damage and what falls just short of it."""


def hysteresis(scene: Scene, candidates: list[Candidate], threshold: float) -> list[Candidate]:
    """The proven ones of a kind in a clip, and the others that have the level of several proven of late."""
    levels = np.array(
        [
            one.value
            for one in (*scene.recent, *candidates)
            if one.score >= threshold and candidates and one.kind == candidates[0].kind
        ],
        float,
    )
    return [
        replace(one, score=max(one.score, threshold))
        for one in candidates
        if one.score >= threshold
        or np.count_nonzero(np.abs(levels - one.value) <= TOLERANCE) >= max(2, len(levels) / 16)
    ]


def subsampled(picture: Array) -> Array:
    """About SAMPLED × SAMPLED pixels of (H, W, ...) `picture`."""
    return picture[:: len(picture) // SAMPLED + 1, :: picture.shape[1] // SAMPLED + 1]


def is_extreme(level: Any) -> Any:
    """Whether it is black or white, as most lost samples are. Those of video lie 20 levels short."""
    return np.minimum(level, WHITE - level) < 2 * TOLERANCE


def runs(mask: Mask) -> list[tuple[int, int]]:
    """Start and stop of each run of set samples in a 1-D mask."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _transposed(planes: Array) -> Array:
    transposed = np.empty((len(planes), planes.shape[2], planes.shape[1]), np.float32)
    _transpose(np.ascontiguousarray(planes, np.float32), transposed)
    return transposed


@kernel
def _transpose(planes: Array, transposed: Array) -> None:
    """Strip by strip, which stays in the cache and is several times faster than numpy."""
    channels, height, width = planes.shape
    for channel in range(channels):
        for top in range(0, height, 16):
            strip = planes[channel, top : top + 16]
            for x in range(width):
                column = transposed[channel, x, top : top + 16]
                for y in range(len(strip)):
                    column[y] = strip[y, x]
