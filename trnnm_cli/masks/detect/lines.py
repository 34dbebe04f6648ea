"""Dead rows and dead columns, which may cross."""

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.masks.detect.bands import CollageError, Rules, dead_bands


def dead_lines(picture: Array, rules: Rules) -> tuple[Mask | None, Mask | None]:
    """The samples of (H, W, C) `picture` in dead rows and those in dead columns; None for none."""
    try:
        return _crossing_lines(picture, rules)
    except CollageError:
        return None, None


def _crossing_lines(picture: Array, rules: Rules) -> tuple[Mask | None, Mask | None]:
    height, width, channels = picture.shape
    # Channel by channel in memory, so that they are quick to paint and to merge.
    rows, columns = (np.zeros((channels, height, width), bool).transpose(1, 2, 0) for _ in range(2))

    # Each search leaves out the lines that cross it, which would break its own into short pieces.
    any_rows, whole_rows = _paint_rows(rows, picture, picture, np.arange(width), rules)
    rest = picture[~whole_rows] if whole_rows.any() else picture
    any_columns, whole_columns = _paint_rows(
        columns.swapaxes(0, 1),
        picture.swapaxes(0, 1),
        rest.swapaxes(0, 1),
        np.flatnonzero(~whole_rows),
        rules,
    )
    if whole_columns.any():
        rest = picture.compress(~whole_columns, axis=1)
        any_rows |= _paint_rows(rows, picture, rest, np.flatnonzero(~whole_columns), rules)[0]
    return rows if any_rows else None, columns if any_columns else None


def _paint_rows(mask: Mask, picture: Array, rest: Array, kept: Array, rules: Rules) -> tuple[bool, Mask]:
    """Sets in `mask` the dead rows of `rest`, which is the `kept` columns of `picture`.

    Returns whether there are any, and which rows are dead from end to end.
    """
    rectangles = {(band.top, band.bottom, band.start, band.stop) for band in dead_bands(rest, rules)}
    whole = np.zeros(len(picture), bool)
    for top, bottom, start, stop in rectangles:
        whole[top:bottom] |= stop - start == len(kept)
        span = slice(kept[start] if start else 0, kept[stop] if stop < len(kept) else None)
        if rules.noise:
            mask[top:bottom, span] = True
            continue
        # Every channel that is flat here is dead, also one whose sides are too plain to prove it.
        for channel in range(picture.shape[2]):
            probes = rest[(top + bottom) // 2, start : stop : max((stop - start) // 64, 1), channel]
            value = probes[len(probes) // 2]
            if np.count_nonzero(probes == value) >= 0.9 * len(probes):
                mask[top:bottom, span, channel] |= picture[top:bottom, span, channel] == value
    return bool(rectangles), whole
