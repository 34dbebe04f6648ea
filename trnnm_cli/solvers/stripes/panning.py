"""Compares the lines that see the same point of the scene in different frames of a panning clip."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.motion.shift import global_shift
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
        """Compares the two frames' views of each point. `positions` gives each line's place in the frame."""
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
    """Yields pairs of frames that are shifted across the lines. A wrong pair later gets little weight."""
    count, length, _ = frames.shape
    steps = np.zeros((2, length - 1, int(positions[-1]) + 1), np.float32)
    for first, gap in zip(range(count - 1), cycle(_GAPS)):
        second = min(first + gap, count - 1)
        # Stripes stay in place while the scene moves, but they do not show in differences along the lines.
        steps[..., positions] = np.nan_to_num(np.diff(frames[[first, second]], axis=1))
        along, across = global_shift(*steps)
        if 0 < abs(across) <= _FARTHEST and np.isin(positions + across, positions).any():
            yield Pan(first, second, along, across) if across > 0 else Pan(second, first, -along, -across)
