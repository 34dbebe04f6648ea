"""Dead rows and dead columns, which may cross."""

import numpy as np

from trnnm_cli.frames import Array, Mask
from trnnm_cli.masks.detect.bands import Rules, dead_bands


def dead_lines(picture: Array, rules: Rules) -> tuple[Mask | None, Mask | None]:
    """The samples of (H, W, C) `picture` in dead rows and those in dead columns; None for none."""
    rows = _dead_rows(picture, rules)
    columns = _dead_rows_between(picture.swapaxes(0, 1), rules, _whole_lines(rows, picture.shape[0]))
    if columns is None:
        return rows, None
    crossed = _whole_lines(columns, picture.shape[1])
    if crossed.any() and (between := _dead_rows_between(picture, rules, crossed)) is not None:
        rows = between if rows is None else rows | between
    return rows, columns.swapaxes(0, 1)


def _whole_lines(rows: Mask | None, count: int) -> Mask:
    if rows is None:
        return np.zeros(count, bool)
    sparse = rows[:, :: max(rows.shape[1] // 64, 1)]
    return np.asarray((sparse.mean(axis=1) > 0.9).any(axis=1))


def _dead_rows_between(picture: Array, rules: Rules, crossed: Mask) -> Mask | None:
    """Leaves out the `crossed` columns, which would break the rows into pieces too short to find."""
    if not crossed.any():
        return _dead_rows(picture, rules)
    rows = _dead_rows(picture[:, ~crossed], rules)
    return None if rows is None else rows[:, np.maximum(np.cumsum(~crossed) - 1, 0)]


def _dead_rows(picture: Array, rules: Rules) -> Mask | None:
    bands = dead_bands(picture, rules)
    if not bands:
        return None
    mask = np.zeros_like(picture, bool)
    for top, bottom, start, stop in {(band.top, band.bottom, band.start, band.stop) for band in bands}:
        if rules.noise:
            mask[top:bottom, start:stop] = True
            continue
        # Every channel that is flat here is dead, also one whose sides are too plain to prove it.
        for channel in range(picture.shape[2]):
            region = picture[top:bottom, start:stop, channel]
            same = region == region[len(region) // 2, (stop - start) // 2]
            if np.count_nonzero(same) >= 0.9 * same.size:
                mask[top:bottom, start:stop, channel] |= same
    return mask
