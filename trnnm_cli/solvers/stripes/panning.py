"""In a panning clip, different lines see the same point of the scene, so they can be compared directly."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle

import numpy as np
from scipy import fft

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.stripes.differences import Differences, in_blocks

_GAPS = (1, 3, 7)  # frames between the two of a pair, in turn, so that slow and fast pans both serve
_FARTHEST = 64  # lines; the equations' cost grows with its square


@dataclass(frozen=True)
class Pan:
    """What frame `first` shows at (y, x), frame `second` shows at (y + along, x + across)."""

    first: int
    second: int
    along: int
    across: int

    def differences(self, samples: Array, scene: Array, positions: Array) -> Differences:
        """`positions` says where in the frame each of these lines lies."""
        _, left, right = np.intersect1d(positions + self.across, positions, return_indices=True)
        rows = np.arange(max(-self.along, 0), samples.shape[1] - max(self.along, 0))

        def both(frames: Array) -> tuple[Array, Array]:
            return frames[self.first, rows][None, :, left], frames[self.second, rows + self.along][
                None, :, right
            ]

        (seen, seen_again), (guess, guess_again) = both(samples), both(scene)
        rest = guess_again - guess
        known = rest[~np.isnan(rest)]
        # A change of exposure looks like a ramp across the lines. A ramp may be as big as the stripes.
        flicker = np.median(known) if known.size else 0
        if flicker and abs(flicker) * len(positions) / self.across < np.nanstd(seen - guess):
            flicker = 0
        return in_blocks(((-1, left), (1, right)), seen_again - seen - flicker, rest - flicker, guess)


def pans(frames: Array, positions: Array) -> Iterator[Pan]:
    """Pairs of frames that are shifted across the lines. A wrong one fits badly, and gets little weight."""
    count, length, _ = frames.shape
    shape = (length - 1, int(positions[-1]) + 1)

    def spectrum(frame: Array) -> Array:
        steps = np.zeros(shape, np.float32)
        steps[:, positions] = np.nan_to_num(np.diff(frame, axis=0))  # offsets do not show in these
        return np.asarray(fft.rfft2(steps))

    for first, gap in zip(range(count - 1), cycle(_GAPS)):
        second = min(first + gap, count - 1)
        cross = spectrum(frames[second]) * spectrum(frames[first]).conj()
        peak = np.unravel_index(fft.irfft2(cross / np.sqrt(np.abs(cross) + 1e-9), shape).argmax(), shape)
        along, across = (
            int((at + size // 2) % size - size // 2) for at, size in zip(peak, shape, strict=True)
        )
        if 0 < abs(across) <= _FARTHEST and np.isin(positions + across, positions).any():
            yield Pan(first, second, along, across) if across > 0 else Pan(second, first, -along, -across)
