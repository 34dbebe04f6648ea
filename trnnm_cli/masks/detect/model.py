"""Defines what all detectors share: the picture, a candidate for damage, and the measure of an edge.

In a clean picture, the step from a sample to its neighbour in space, in time or between channels is about as
large as the steps next to it, since a lens blurs and objects persist. Damage is independent of the scene, so
the steps into it have a high `edge_contrast`. A detector proposes shapes and sums the contrast along their
outlines. That sum, the evidence, is divided by what clean pictures reach by chance to give a candidate's
`score`. A candidate is accepted if its score reaches the threshold that `--sensitivity` sets.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from trnnm_cli.core.frames import LUMA_WEIGHTS, Array, Mask, SampleFormat
from trnnm_cli.masks.detect.compression import BLOCK, has_jpeg_grid
from trnnm_cli.solvers.compiled import kernel

WHITE = 255
"""Samples are scaled so that a picture spans about 0 to WHITE. The unit of that scale is called a level."""
TOLERANCE = 12.0
"""JPEG and H.264 at everyday settings move most samples by up to this many levels, which is hard to see."""
SAMPLED = 64  # rows, and columns, from which a picture's statistics are taken


def edge_contrast(step: Any, usual: Any, noise_floor: Any) -> Any:
    """Compares a step with the usual one, from -1 to 1. The bound keeps one pixel from deciding a score."""
    return (step - usual) / (step + usual + noise_floor)


compiled_edge_contrast = kernel(edge_contrast)  # for use within kernels


@dataclass(frozen=True)
class Levels:
    """Maps samples of any type to levels, as (sample - zero) / size."""

    zero: float
    size: float
    quantum: float  # the least difference between two samples, in levels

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
        """Tells whether this scale also fits a frame whose own is `other`, so that frames can share it."""
        return 0.5 < other.size / self.size < 2 and abs(other.zero - self.zero) < WHITE * self.size

    def planes(self, picture: Array) -> Array:
        """Converts an (H, W, C) picture to (C, H, W) float32 levels."""
        channels = np.moveaxis(picture, 2, 0)
        if picture.dtype == np.uint8:
            return channels.astype(np.float32, order="C")
        planes = np.empty(channels.shape, np.float32)
        for plane, channel in zip(planes, channels, strict=True):
            plane[:] = np.nan_to_num((channel.astype(float) - self.zero) / self.size).clip(-1e9, 1e9)
        return planes


@dataclass(frozen=True)
class Scene:
    """Holds one picture, in levels, and what the detectors know about it."""

    planes: Array  # (C, H, W) float32 levels
    already_found: Mask
    """Marks the samples of `planes` that are known to be damaged, and are no guide to their neighbours."""
    levels: Levels
    is_rgb: bool = False
    lossy: bool = False
    chroma: Array | None = None
    """Holds a video's subsampled colour as (h, w, 2), if `planes` holds brightness alone."""
    neighbours: tuple[Array, ...] = ()  # in a clip, `grey` of the two nearest frames
    recent: tuple["Candidate", ...] = ()  # the damage that was accepted in recent frames
    within: Mask | None = None  # the (H, W) pixels in which the user says that there is damage

    @classmethod
    def of(cls, picture: Array, sample_format: SampleFormat, levels: Levels | None = None) -> "Scene":
        levels = levels or Levels.of(picture)
        planes = levels.planes(picture)
        is_rgb = len(planes) == 3 and sample_format.colour in ("rgb", "bands")
        lossy = sample_format.lossy or sample_format.colour == "yuv"
        return cls(planes, np.zeros(planes.shape, bool), levels, is_rgb, lossy)

    @property
    def shape(self) -> tuple[int, int]:
        return self.planes.shape[1], self.planes.shape[2]

    @property
    def found_pixels(self) -> Mask:
        """Returns the (H, W) mask of the pixels that are `already_found` in any channel."""
        if not self.already_found.any():  # as in most frames; transposing a mask is slow
            return np.zeros(self.shape, bool)
        return np.ascontiguousarray(reduce(np.logical_or, self.already_found))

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
        """Returns the (H, W) brightness, which compression keeps sharper than colour."""
        return np.asarray(self.brightness(self.planes))

    def brightness(self, channels: Array) -> Any:
        if len(channels) == 1:
            return channels[0]
        weights = LUMA_WEIGHTS if self.is_rgb else np.full(len(channels), 1 / len(channels), np.float32)
        return np.einsum("c,c...->...", weights, channels)

    @cached_property
    def compressed(self) -> bool:
        """Tells whether the picture has been through lossy compression, whatever its file is now."""
        return self.lossy or has_jpeg_grid(self.grey)

    @cached_property
    def noise_floor(self) -> float:
        """Returns the size below which a step is noise: the picture's median step plus its rounding."""
        lines = self.grey[:: len(self.grey) // SAMPLED + 1], self.grey.T[:: self.shape[1] // SAMPLED + 1]
        strides = (part.shape[1] // (4 * SAMPLED + 1) + 1 for part in lines)
        steps = [np.abs(part[:, 1::n] - part[:, :-1:n]) for part, n in zip(lines, strides, strict=True)]
        return min(float(np.median(part)) if part.size else 0 for part in steps) + self.levels.quantum

    @cached_property
    def transposed(self) -> "Scene":
        """Returns the scene with rows and columns swapped. Both scenes share `already_found`."""
        already_found = self.already_found.swapaxes(1, 2)
        planes = _transposed(self.planes)
        return replace(self, planes=planes, already_found=already_found, neighbours=(), within=None)


@dataclass(frozen=True)
class Candidate:
    """Describes a region that may be damaged."""

    kind: str
    """Is a singular noun. A kind that ends in "line" may be a graphic, and is reported as a row or column."""
    top: int
    bottom: int
    left: int
    right: int
    score: float  # accepted from 1 on, at normal sensitivity
    samples: Mask | None = None
    """Marks the damaged samples of the box, and broadcasts to (C, height, width). None stands for all."""
    vertical: bool = False  # a column rather than a row
    value: float | None = None  # the region's level, if it is flat
    exact: bool = False  # whether its samples equal that level exactly
    sign: float = 1  # from -1 for a line that is darker than its sides all along, to 1 for a lighter one
    skip_reason: str | None = None  # why it is not filled, if it is not

    @classmethod
    def around(cls, kind: str, mask: Mask, *, score: float, exact: bool = False) -> "Candidate":
        """Makes a candidate of the samples in a (C, H, W) mask, which must not be empty."""
        rows, columns = (np.flatnonzero(mask.any(axis=axes)) for axes in ((0, 2), (0, 1)))
        candidate = cls(kind, int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1, score)
        return replace(candidate, samples=mask[candidate.box], exact=exact)

    @classmethod
    def parts(cls, kind: str, mask: Mask) -> Iterator["Candidate"]:
        """Makes an accepted candidate of each connected part of a (C, H, W) mask."""
        if not mask.any():
            return
        from scipy import ndimage

        labels, _ = ndimage.label(mask.any(axis=0), np.ones((3, 3)))
        for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
            samples = mask[:, rows, columns] & (labels[rows, columns] == label)
            yield cls(kind, rows.start, rows.stop, columns.start, columns.stop, np.inf, samples)

    @property
    def box(self) -> tuple[slice, slice, slice]:
        """Returns the bounding box as an index into (C, H, W)."""
        return slice(None), slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def surroundings(self) -> tuple[slice, slice]:
        """Returns the bounding box, grown by one pixel on every side, as an index into (H, W)."""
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

    def cropped(self, within: Mask) -> "Candidate | None":
        """Returns the part that lies within an (H, W) mask, if there is one."""
        inside = within[None, *self.box[1:]]
        if inside.all():
            return self
        if not (samples := inside if self.samples is None else inside & self.samples).any():
            return None
        part, y, x = Candidate.around(self.kind, samples, score=self.score), self.top, self.left
        place = {
            "top": y + part.top,
            "bottom": y + part.bottom,
            "left": x + part.left,
            "right": x + part.right,
        }
        return replace(self, samples=part.samples, **place)  # type: ignore[arg-type]

    def paint(self, mask: Mask) -> None:
        mask[self.box] |= True if self.samples is None else self.samples


Detector = Callable[[Scene, float], Iterable[Candidate]]
"""Takes a scene and a threshold, and returns the candidates that reach it or fall just short of it."""


def hysteresis(scene: Scene, candidates: list[Candidate], threshold: float) -> list[Candidate]:
    """Keeps strong candidates, and weak ones whose level matches several recent strong ones of that kind."""
    kinds = {one.kind for one in candidates}
    strong = [one for one in (*scene.recent, *candidates) if one.score >= threshold and one.kind in kinds]
    levels = np.array([one.value for one in strong], float)
    return [
        replace(one, score=max(one.score, threshold))
        for one in candidates
        if one.score >= threshold
        or np.count_nonzero(np.abs(levels - one.value) <= TOLERANCE) >= max(2, len(levels) / 16)
    ]


def subsampled(picture: Array) -> Array:
    """Returns a regular grid of about SAMPLED × SAMPLED pixels of an (H, W, ...) picture."""
    return picture[:: len(picture) // SAMPLED + 1, :: picture.shape[1] // SAMPLED + 1]


def is_extreme(level: Any) -> Any:
    """Tells whether a level is black or white, as most lost samples are. Video's are 20 levels further in."""
    return np.minimum(level, WHITE - level) < 2 * TOLERANCE


def runs(mask: Mask) -> list[tuple[int, int]]:
    """Returns the start and stop of each run of True in a 1-D mask."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _transposed(planes: Array) -> Array:
    transposed = np.empty((len(planes), planes.shape[2], planes.shape[1]), np.float32)
    _transpose(np.ascontiguousarray(planes, np.float32), transposed)
    return transposed


@kernel
def _transpose(planes: Array, transposed: Array) -> None:
    """Transposes strip by strip, which stays in the cache and is several times faster than NumPy."""
    channels, height, width = planes.shape
    for channel in range(channels):
        for top in range(0, height, 16):
            strip = planes[channel, top : top + 16]
            for x in range(width):
                column = transposed[channel, x, top : top + 16]
                for y in range(len(strip)):
                    column[y] = strip[y, x]
