"""Finds ridges, which are thin light lines, by summing their edge contrast along the best paths."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.core.morphology import dilated, filtered
from trnnm_cli.masks.detect.model import Candidate, Scene, compiled_edge_contrast
from trnnm_cli.solvers.compiled import kernel

SCENE_RIDGE = 0.35  # the edge contrast that a scene's own thin lines typically have
SCRATCH_RIDGE = 0.08  # the edge contrast that even a faint scratch exceeds on average
SCRATCH_CHANCE = 0.15  # per row of the frame, the evidence that most upright things in a scene stay below
SCRATCH_BEND = 2.0  # the evidence that a scratch loses by moving one pixel sideways
KIND = "scratch"


def scratches(scene: Scene, threshold: float) -> Iterator[Candidate]:
    """Finds the light and dark upright lines that run through much of a frame of film."""
    height, width = scene.shape
    if not scene.neighbours or (scene.within is not None and scene.within.any(axis=1).mean() < 0.5):
        return
    chance, side = SCRATCH_CHANCE * max(height, 64), max(height // 360, 2)
    for sign in 1, -1:
        needed = np.full(width, threshold * chance, np.float32)
        for one in scene.recent:  # A scratch lasts, so half the evidence suffices where one has been.
            if (one.kind, one.value) == (KIND, sign):
                needed[max(one.left - side, 0) : one.right + side] = threshold * chance / 2
        gains = _ridge_contrast(sign * scene.grey, (side, side + 1), scene.noise_floor) - SCRATCH_RIDGE
        evidence = _path_evidence(gains, SCRATCH_BEND, np.inf)
        if (is_strong := evidence >= needed).any():
            crest = is_strong & (evidence >= filtered(np.maximum, evidence, 2 * side, (1,)) - 0.01)
            for one in Candidate.parts(KIND, dilated(crest, side - 1, (1,))[None]):
                if 3 * (one.bottom - one.top) > height:
                    yield replace(one, value=sign, score=float(evidence[one.box[1:]].max()) / chance)


def long_ridges(
    plane: Array, reach: int, noise_floor: float, limit: float, most: Array | None = None
) -> Array:
    """Returns the evidence for a ridge of any course through each sample, up to 2 `reach` - 1 pixels wide.

    Each sample adds no more than `most`, and a path carries no more than `limit` from either direction.
    """
    sides, evidence = tuple(np.geomspace(2, reach, 3).round().astype(int)), []
    for turn in np.asarray, np.transpose:
        gains = _ridge_contrast(turn(plane), sides, noise_floor) - SCENE_RIDGE
        gains = gains if most is None else np.minimum(gains, turn(most))
        evidence.append(turn(_path_evidence(gains, 0, limit) * (gains > 0)))
    return np.asarray(np.maximum(*evidence))


def _ridge_contrast(plane: Array, sides: tuple[int, ...], noise_floor: float) -> Array:
    """Compares each sample's height above its left and right side with the steps of the scene there.

    The result runs from -1 to 1, and is the best over the distances in `sides`.
    """
    best, margin = np.full(plane.shape, -1, np.float32), max(sides) + 1
    padded = np.pad(np.ascontiguousarray(plane, np.float32), ((0, 0), (margin, margin)), "edge")
    for side in sides:
        _raise_to_ridges(padded, margin - side - 1, int(side), np.float32(noise_floor), best)
    return best


@kernel
def _raise_to_ridges(padded: Array, start: int, side: int, noise_floor: np.float32, best: Array) -> None:
    for y in range(len(best)):
        row, out = padded[y, start:], best[y]
        left, own, right, beyond = row[1:], row[side + 1 :], row[2 * side + 1 :], row[2 * side + 2 :]
        for x in range(len(out)):
            height = max(own[x] - max(left[x], right[x]), np.float32(0))
            usual = (
                abs(left[x] - right[x]) + abs(left[x] - row[x]) + abs(right[x] - beyond[x])
            ) / np.float32(3)
            out[x] = max(out[x], compiled_edge_contrast(height, usual, noise_floor))


def _path_evidence(gains: Array, bend: float, limit: float) -> Array:
    """Returns, for each sample, the greatest sum of `gains` along a path that runs down through it.

    A path may move one pixel sideways in each row, at the cost of `bend`. The `limit` on what it carries
    keeps a strong line from vouching for everything near it.
    """
    gains = np.ascontiguousarray(gains, np.float32)
    totals = gains.copy()
    _add_paths(gains, np.float32(bend), np.float32(limit), totals)
    return totals


@kernel
def _add_paths(gains: Array, bend: np.float32, limit: np.float32, totals: Array) -> None:
    height, width = gains.shape
    for upward in range(2):
        before, after = np.zeros(width + 2, np.float32), np.zeros(width + 2, np.float32)
        for step in range(height):
            y = height - 1 - step if upward else step
            row, total = gains[y], totals[y]
            for x in range(width):
                carried = max(before[x + 1], max(before[x], before[x + 2]) - bend)
                total[x] += carried
                after[x + 1] = min(max(carried + row[x], np.float32(0)), limit)
            before, after = after, before
