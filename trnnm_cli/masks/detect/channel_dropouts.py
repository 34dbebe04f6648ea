"""Finds thin lines that lost one colour channel before the picture was compressed.

Colour is stored too coarsely to leave such a line flat in its channel, but brightness stays sharp. A line is
found where the loss of one channel would explain its step in brightness.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from trnnm_cli.core.frames import LUMA_WEIGHTS, Array
from trnnm_cli.masks.detect.model import SAMPLED, WHITE, Candidate, Scene, edge_contrast, runs

FAINTEST = 4  # levels; a smaller step in brightness is ignored
STRONG_SHARE, WEAK_SHARE = 0.65, 0.35
"""A lost channel must explain the first share of a line, or the second once another line shows that loss."""
ROUNDS = 3
# These convert limited-range YUV by BT.601. BT.709 differs by too little to matter here.
_YUV_ZERO = np.array([16, 128, 128], np.float32)
_YUV_TO_RGB = np.array([[1.164, 1.164, 1.164], [0, -0.392, 2.017], [1.596, -0.813, 0]], np.float32)


def channel_dropouts(scene: Scene, threshold: float) -> Iterator[Candidate]:
    if not (scene.is_rgb or scene.chroma is not None) or min(scene.shape) < SAMPLED or not scene.compressed:
        return
    for vertical in False, True:
        samples = _probes(scene, vertical)
        dead = np.zeros(len(samples), bool)
        scores: dict[tuple[int, int], float] = {}
        # Lines that lie close together hide each other, so each round leaves out those found before.
        for _ in range(ROUNDS):
            rest = np.flatnonzero(~dead)
            for loss, score, rows in _losses(samples[rest]):
                scores[loss] = max(score, scores.get(loss, 0))
                dead[rest[rows]] |= scores[loss] >= threshold**0.5
            if not dead.any():
                break
        if dead.any() and np.mean(np.ptp(samples[dead], axis=1).min(axis=1) == 0) > 0.5:
            continue  # the channel is flat, so it was lost after compression, which stuck.py finds
        for top, bottom in runs(dead):
            _, value = max(scores, key=scores.__getitem__)
            line = Candidate("dead line", top, bottom, 0, scene.shape[not vertical], threshold, value=value)
            yield line.transposed() if vertical else line


def _probes(scene: Scene, vertical: bool) -> Array:
    """Returns RGB at evenly spaced places along each line, as (lines, SAMPLED, 3)."""
    planes = [scene.planes.transpose(1, 2, 0)] + ([] if scene.chroma is None else [scene.chroma])
    planes = [plane.swapaxes(0, 1) if vertical else plane for plane in planes]
    height, width, _ = planes[0].shape
    rows, columns = np.arange(height), np.linspace(0, width - 1, SAMPLED).astype(int)
    parts = [plane[:, columns * plane.shape[1] // width] for plane in planes]
    if scene.chroma is None:
        return np.ascontiguousarray(parts[0])
    chroma = scene.levels.planes(parts[1]).take(rows * len(parts[1]) // height, axis=1)
    yuv = np.stack([parts[0][..., 0], *chroma]).reshape(3, -1) - _YUV_ZERO[:, None]
    return np.asarray(yuv.T @ _YUV_TO_RGB).reshape(height, SAMPLED, 3)


def _losses(samples: Array) -> Iterator[tuple[tuple[int, int], float, Array]]:
    """Tests each channel for being stuck at black or white. Yields the best row's score and likely rows."""
    grey = np.tensordot(samples, LUMA_WEIGHTS, 1)
    profile = grey.mean(axis=1)
    rows = np.flatnonzero(np.abs(profile - _background(profile, 3, slice(None))) > FAINTEST)
    if not len(rows):
        return
    step, usual = grey[rows] - _background(grey, 3, rows), _background(samples, 6, rows)
    change = samples[rows] - usual
    inner = (rows > 1) & (rows < len(samples) - 2)
    spread = _spread(grey[rows])
    for channel, value in product(range(3), (0, WHITE)):
        loss = value - usual[..., channel]
        expected = LUMA_WEIGHTS[channel] * loss
        visible = np.abs(expected) > FAINTEST
        count = np.maximum(visible.sum(axis=1), SAMPLED // 2)
        explained = edge_contrast(np.abs(expected), np.abs(step - expected), 1e-6)
        # A wire or a ledge changes all colours alike, and a bar of another colour changes each differently.
        own, one, other = (change[..., (channel + shift) % 3] * np.sign(loss) for shift in range(3))
        cast = own - (one + other) / 2
        has_colour_cast = cast > 0.1 * np.abs(loss)
        fits = has_colour_cast & (np.abs(one - other) < cast / 2) & (explained > 0.48)
        close, near, coloured = (
            (visible & test).sum(axis=1) / count for test in (fits, explained > 1 / 3, has_colour_cast)
        )
        # The other channels are intact, so the line must vary as much as they do.
        is_textured = spread > 0.85 * _spread(grey[rows] - step + expected)
        score = float(close.max(where=inner & is_textured, initial=0)) / STRONG_SHARE
        yield (channel, value), score, rows[(near > WEAK_SHARE) & (coloured > 0.5)]


def _spread(lines: Array) -> Array:
    return np.asarray(np.abs(lines - lines.mean(axis=1, keepdims=True)).mean(axis=1))


def _background(samples: Array, reach: int, rows: Array | slice) -> Array:
    """Returns, for each of `rows`, the median of the rows within `reach` of it."""
    padded = np.pad(samples, [(reach, reach)] + [(0, 0)] * (samples.ndim - 1), "reflect")
    return np.sort(sliding_window_view(padded, 2 * reach + 1, axis=0)[rows])[..., reach]
