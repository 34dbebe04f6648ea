"""Finds a similar known patch for each patch of a hole, and lets the matches vote on the hole's pixels.

The search is PatchMatch (Barnes et al., 2009). A picture is (channels, height × width), and a patch is the
flat index of its top left pixel.
"""

import numpy as np

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.compiled import kernel
from trnnm_cli.solvers.patch.block import full, gather, scatter, take, total

_RADIUS = 64  # pixels within which random candidates are drawn
_NEIGHBOURS = 4
_DRAWS = 8  # one round the patch itself, and the others round its best match at radii that halve


@kernel
def improve_matches(
    picture: Array,
    weights: Array,
    is_source: Mask,
    width: int,
    patches: Array,
    neighbours: Array,
    adaptation: Array,
    reach: float,
    seed: int,
    matches: Array,
    costs: Array,
) -> None:
    """Sweeps forth and back, and tries the neighbours' offsets and random ones for each of the `patches`.

    A cost is the weighted mean squared difference, less each channel's `adaptation` times the squared mean
    difference. It doubles at an offset of `reach` pixels, since texture nearby is likelier to continue.
    """
    state, count = np.uint64(seed), len(patches)
    for step in range(2 * count):
        index = step if step < count else 2 * count - 1 - step
        patch, best, least = patches[index], matches[index], np.inf
        weight = gather(weights, patch, width)
        weight = weight * full(np.float32(1) / total(weight))
        for trial in range(-1 - _NEIGHBOURS, _DRAWS):
            if trial < -_NEIGHBOURS:
                candidate = best
            elif trial < 0:
                other = neighbours[index, trial]
                candidate = matches[other] + patch - patches[other]
            else:
                state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)  # Knuth's
                radius, bits = _RADIUS >> max(trial - 1, 0), np.int64(state >> np.uint64(32))
                down = ((bits >> 16) * (2 * radius + 1) >> 16) - radius
                right = ((bits & 0xFFFF) * (2 * radius + 1) >> 16) - radius
                candidate = (best if trial else patch) + down * width + right
            is_repeat = candidate == best and least < np.inf
            if is_repeat or not (0 <= candidate < len(is_source) and is_source[candidate]):
                continue
            rows, columns = candidate // width - patch // width, candidate % width - patch % width
            penalty, cost = 1 + np.sqrt(rows**2 + columns**2) / reach, 1e-12
            for channel in range(len(picture)):
                plane = picture[channel]
                difference = gather(plane, patch, width) - gather(plane, candidate, width)
                weighted = weight * difference
                cost += total(weighted * difference) - adaptation[channel] * total(weighted) ** 2
                if cost * penalty >= least:
                    break
            if cost * penalty < least:
                best, least = candidate, cost * penalty
        matches[index], costs[index] = best, least


@kernel
def add_votes(
    picture: Array,
    width: int,
    patches: Array,
    matches: Array,
    votes: Array,
    window: Array,
    usable: Array,
    adaptation: Array,
    sums: Array,
) -> None:
    """Adds each match to `sums` at its patch, weighted by its vote and the `window`. The last row sums those.

    A match's mean first moves towards its patch's by the channel's `adaptation` (Darabi et al., 2012).
    """
    for index in range(len(patches)):
        patch = patches[index]
        weight, counted = take(window, 0) * full(votes[index]), gather(usable, patch, width)
        scatter(sums[len(picture)], patch, width, weight)
        for channel in range(len(picture)):
            source = gather(picture[channel], matches[index], width)
            excess = total(counted * (source - gather(picture[channel], patch, width)))
            source = source - full(adaptation[channel] * excess / total(counted))
            scatter(sums[channel], patch, width, weight * source)
