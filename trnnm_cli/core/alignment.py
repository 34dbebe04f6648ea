"""Lays a mask or a reference over an input, by the names and coordinates of their dimensions."""

import numpy as np

from trnnm_cli.core.axes import Axes, Dimension
from trnnm_cli.core.frames import Array
from trnnm_cli.errors import InputError

Alignment = dict[int, tuple[int, Array]]
"""For each axis of the input that the other array has too: that array's axis, and the index of each step."""

_SAME_PLACE = 0.1  # steps


def alignment(theirs: Axes, ours: Axes, name: str) -> Alignment | None:
    """Pairs the axes by name, or else by kind. Returns None if some of `theirs` cannot be paired."""
    found: Alignment = {}
    names = [one.name for one in ours.dimensions]
    for axis, dimension in enumerate(theirs.dimensions):
        if theirs.shape[axis] == 1:
            continue
        alike = [own for own, text in enumerate(names) if text and text == dimension.name] or [
            own for own in range(len(names)) if ours.letters[own] == theirs.letters[axis]
        ]
        if (own := next((own for own in alike if own not in found), None)) is None:
            return None
        indices = _indices(dimension, ours.dimensions[own], name)
        if indices is None and theirs.shape[axis] != ours.shape[own]:
            return None
        found[own] = axis, np.arange(ours.shape[own]) if indices is None else indices
    return dict(sorted(found.items())) or None


def _indices(theirs: Dimension, ours: Dimension, name: str) -> Array | None:
    """Finds each of our coordinates among theirs. Returns None if the coordinates say nothing."""
    have, want = theirs.coordinates, ours.coordinates
    if have is None or want is None or len(np.unique(have)) < len(have) or np.array_equal(have, want):
        return None
    if {have.dtype.kind, want.dtype.kind} <= set("iuf"):
        have, want = have.astype(float), want.astype(float)
        slack = _SAME_PLACE * np.diff(np.sort(have)).min()
        if "lon" in ours.name.lower():  # Longitudes may run from 0 or from -180.
            want = (want - have.min() + slack) % 360 + have.min() - slack
        order = np.argsort(have)
        indices = order[np.searchsorted(have[order], want - slack).clip(max=len(have) - 1)]
        is_found = np.abs(have[indices] - want) <= slack
    else:
        equal = want.astype(str)[:, None] == have.astype(str)
        indices, is_found = equal.argmax(1), equal.any(1)
    if not is_found.all():
        raise InputError(
            f"{name} lacks {np.count_nonzero(~is_found)} of the input's {len(want)} values of {ours.name}; "
            "give it the input's coordinates, or none"
        )
    return np.asarray(indices)
