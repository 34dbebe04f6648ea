"""Recognises and fills class maps, whose samples are labels and must not be averaged."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.restore.windows import Volume
from trnnm_cli.solvers.completion import Solution

MOST_CLASSES = 32  # values that a map without a colour table may have
_COHERENT = 0.4  # Cohen's kappa between neighbours; dithered photos and photon noise stay far below
_GRADED = 0.9  # the share of steps of one level that shows a quantised surface
_NEARBY = 4  # pixels beyond the nearest known one
_SAMPLED = 2**18  # pixels


def is_class_map(volume: Volume, *, has_colour_table: bool) -> bool:
    """Tells whether the known pixels take few values, which form regions rather than a graded surface."""
    frames, height, width, _ = volume.samples.shape
    rows = np.s_[:: max(frames // 4, 1), :: max(min(frames, 4) * height * width // _SAMPLED, 1)]
    samples, known = volume.samples[rows], np.all(~volume.unknown()[rows], -1)
    most = 256 if has_colour_table else MOST_CLASSES
    if len(np.unique(samples[..., 0][known])) > most:
        return False
    values, labels = _labelled(samples, known)
    pairs = known[..., 1:] & known[..., :-1]
    left, right = labels[..., :-1][pairs], labels[..., 1:][pairs]
    if len(values) > most or np.array_equal(left, right):
        return False
    by_chance = np.square(np.bincount(labels[known]) / np.count_nonzero(known)).sum()
    if np.mean(left == right) - by_chance < _COHERENT * (1 - by_chance):
        return False
    steps = np.abs(values[left].astype(float) - values[right])[left != right].max(-1)
    return has_colour_table or bool(np.count_nonzero(steps == 1) <= _GRADED * len(steps))


def fill_classes(samples: Array, unknown: Mask, fill: Callable[[Array, Mask], Solution]) -> Solution:
    """Fills each class's signed distance to its boundary, which is smooth where the labels are not.

    A pixel then takes, of the classes that occur near it, the one that it lies deepest in.
    """
    pixels = np.any(unknown, -1)
    if pixels.all():  # No pixel is whole, so each channel is a map of its own.
        parts = [fill_classes(samples[..., [c]], unknown[..., [c]], fill) for c in range(unknown.shape[-1])]
        return replace(parts[0], data=np.concatenate([part.data for part in parts], -1))
    values, labels = _labelled(samples, ~pixels)
    distances = np.stack(
        [ndimage.distance_transform_edt(labels != label).astype(np.float32) for label in range(len(values))],
        -1,
    )
    nearby = distances[pixels] <= distances[pixels].min(-1, keepdims=True) + _NEARBY
    candidates = np.flatnonzero(nearby.any(0))
    outside = distances[..., candidates]
    inside = np.where(distances > 0, distances, np.inf).min(-1, keepdims=True)
    solution = fill(np.tanh(np.where(outside > 0, -outside, inside) / _NEARBY), pixels[..., None])
    labels[pixels] = candidates[np.where(nearby[:, candidates], solution.data[pixels], -np.inf).argmax(-1)]
    return replace(solution, data=values[labels])


def _labelled(samples: Array, known: Mask) -> tuple[Array, Array]:
    """Returns the distinct known pixels as (classes, channels), and each pixel's index in them, or -1."""
    pixels = np.ascontiguousarray(samples[known])
    _, first, indices = np.unique(pixels.view(f"V{pixels.itemsize * pixels.shape[1]}")[:, 0], True, True)
    labels = np.full(known.shape, -1)
    labels[known] = indices
    return pixels[first], labels
