"""Makes a large frame small by leaving out rows and columns.

Averaging would fade a one-pixel line, and give values that the file does not hold. So each run of lines is
shown by the one that stands out most: the samples stay true, and the page knows where each came from.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from trnnm_cli.core.frames import Array, Frame, Gaps, Mask
from trnnm_cli.core.morphology import any_channel
from trnnm_cli.media.colour import row_blocks
from trnnm_cli.pipeline.chunks import Chunk

PROBES = 2048
"""About this many samples along a line decide how much it stands out."""
REACHES = (1, 4)
"""A line is compared with those this far away. The nearest alone cannot tell a double line from its rim."""


def step_for(height: int, width: int, most_pixels: float, longest_side: int) -> int:
    """Returns the least step between kept rows and columns at which a frame fits these limits."""
    step = math.ceil(max(height, width) / longest_side)
    while math.ceil(height / step) * math.ceil(width / step) > max(most_pixels, 1):
        step += 1
    return step


def kept_lines(plane: Array, missing: Mask, step: int) -> tuple[Array, Array]:
    """Returns the numbers of the rows and of the columns to keep. `missing` is (height, width)."""
    if step == 1:
        return np.arange(missing.shape[0]), np.arange(missing.shape[1])
    rows, columns = (_most_salient(lines, step) for lines in _salience(plane, missing))
    return rows, columns


class Mosaic:
    """Gathers a thinned copy of the most damaged frame of a raster that comes in blocks."""

    def __init__(self, masked: Iterable[Chunk], size: tuple[int, int], step: int, channels: Array) -> None:
        """A first pass over the `masked` chunks chooses the frame, and its rows and columns."""
        salience = defaultdict[int, list[Array]](lambda: [np.zeros(length) for length in size])
        counts = Counter[int]()
        for chunk in masked:
            missing = any_channel(chunk.gaps.missing[0])[..., 0]
            counts[chunk.index] += int(np.count_nonzero(missing))
            for axis, own in enumerate(_salience(np.asarray(chunk.original[0]), missing)):
                salience[chunk.index][axis][chunk.area[axis]] += own * missing.shape[1 - axis]
        ((self.index, count),) = counts.most_common(1)
        self.step, self.channels, self.share = step, channels, count / math.prod(size)
        self.rows, self.columns = (_most_salient(lines, step) for lines in salience[self.index])
        self._pieces: dict[int, list[Chunk]] = defaultdict(list)

    def add(self, chunk: Chunk) -> None:
        if chunk.index != self.index:
            return
        rows, columns = (
            lines[(lines >= span.start) & (lines < span.stop)] - span.start
            for lines, span in zip((self.rows, self.columns), chunk.area, strict=True)
        )

        def thinned(plane: Array) -> Array:
            plane = np.asarray(plane)[np.ix_(rows, columns)]
            return np.asarray(plane.take(self.channels, axis=2, mode="clip"))

        piece = chunk.map(thinned)
        nothing = (np.zeros_like(piece.gaps.missing[0]),)  # for a mask that only some blocks have
        gaps = replace(piece.gaps, protected=piece.gaps.protected or nothing)
        self._pieces[chunk.area[0].start].append(
            replace(piece, gaps=gaps, textured=piece.textured or nothing)
        )

    @property
    def chunk(self) -> Chunk:
        """The thinned frame, once all blocks have been added."""

        def joined(planes_of: Callable[[Chunk], Frame]) -> Frame:
            rows = [[plane for one in row for plane in planes_of(one)] for row in self._pieces.values()]
            return (np.vstack([np.hstack(row) for row in rows]),) if rows[0] else ()

        missing, excluded, protected = (
            joined(attrgetter(f"gaps.{name}")) for name in ("missing", "excluded", "protected")
        )
        names = ("original", "frame", "restored", "textured", "truth")
        states: dict[str, Any] = {name: joined(attrgetter(name)) for name in names}
        errors = joined(lambda one: () if one.error is None else (one.error,))
        states["error"] = errors[0] if errors else None
        return Chunk(self.index, 0, None, gaps=Gaps(missing, excluded, protected), **states)


def _most_salient(salience: Array, step: int) -> Array:
    runs = np.pad(salience, (0, -len(salience) % step), constant_values=-1).reshape(-1, step)
    return np.asarray(np.arange(0, len(salience), step) + runs.argmax(axis=1))


def _salience(plane: Array, missing: Mask) -> tuple[Array, Array]:
    """Measures how much each row, and each column, stands out from its neighbours."""
    return _row_salience(plane, missing), _row_salience(plane.swapaxes(0, 1), missing.T)


def _row_salience(plane: Array, missing: Mask) -> Array:
    height, width, _ = plane.shape
    stride = width // PROBES + 1
    plane, missing = plane[:, ::stride], missing[:, ::stride]
    sample = plane[:: height // PROBES + 1, :: plane.shape[1] // 64 + 1].astype(np.float64)
    finite = sample[np.isfinite(sample)]
    spread = (np.ptp(np.percentile(finite, [10, 90])) if finite.size else 0) or 1
    salience, margin = np.zeros(height), max(REACHES)
    mirrored = np.pad(np.arange(height), margin, mode="reflect")
    for block in row_blocks(plane):
        rows = np.arange(height)[block]
        pairs = [(mirrored[rows + margin - reach], mirrored[rows + margin + reach]) for reach in REACHES]
        with np.errstate(all="ignore"):
            own = plane[rows].astype(np.float32)
            jumps = [np.abs(2 * own - plane[above] - plane[below]).max(axis=2) for above, below in pairs]
            jump = np.mean(jumps, axis=0) / np.float32(2 * spread)
            # On a log scale, so that one bright star does not outweigh a whole line.
            jump = np.where(np.isfinite(own).all(axis=2), np.nan_to_num(np.log1p(jump), posinf=0), 1)
        salience[rows] = (jump + missing[rows]).mean(axis=1)
    return salience
