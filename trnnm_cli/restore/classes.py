"""Recognises and fills class maps, whose samples are labels and must not be averaged."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import any_channel
from trnnm_cli.solvers.completion import Solution

Rows = tuple[Array, Mask]
"""Samples as (rows, width, channels), and which of their pixels are known."""

MOST_CLASSES = 32
"""The most values that a map without a colour table is taken to have."""
_COHERENT = 0.4  # Cohen's kappa between neighbours; dithered photos and photon noise stay far below
_GRADED = 0.9  # the share of steps of one level that shows a quantised surface
_NEARBY = 4  # pixels beyond the nearest known one
_SAMPLED = 2**18  # pixels


def sample_rows(plane: Array, unknown: Mask, frames: int, *, has_colour_table: bool) -> Rows | None:
    """Takes rows from one of so many frames for `is_class_map`. Returns None if they have too many values."""
    step = max(min(frames, 4) * plane.shape[0] * plane.shape[1] // _SAMPLED, 1)
    samples, known = plane[::step], ~any_channel(unknown[::step])[..., 0]
    is_few = len(np.unique(samples[..., 0][known])) <= _most_classes(has_colour_table)
    return (samples.copy(), known) if is_few else None


def _most_classes(has_colour_table: bool) -> int:
    return 256 if has_colour_table else MOST_CLASSES


def is_class_map(rows: list[Rows], *, has_colour_table: bool) -> bool:
    """Tells whether the known pixels take few values, which form regions and not a graded surface."""
    rows = [  # An unknown pixel after each row keeps it from being a neighbour of the next.
        (np.pad(samples, ((0, 0), (0, 1), (0, 0))), np.pad(known, ((0, 0), (0, 1))))
        for samples, known in rows
        if samples.shape[2] == rows[0][0].shape[2]
    ]
    step = max(sum(known.size for _, known in rows) // (4 * _SAMPLED), 1)
    samples = np.concatenate([samples[::step].reshape(-1, samples.shape[2]) for samples, _ in rows])
    known = np.concatenate([known[::step].ravel() for _, known in rows])
    most = _most_classes(has_colour_table)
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
