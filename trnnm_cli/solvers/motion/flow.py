"""Measures dense optical flow between frames with holes, and resamples frames along it.

A flow has shape (rows, columns, 2), and says how many pixels each cell of 4×4 moves down and right. From
coarse to fine, each cell's Lucas-Kanade equations are solved together with a robust penalty on differences
between cells (Bruhn, Weickert and Schnörr, 2005). Holes have no equations, so the penalty carries the
flow across them.
"""

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.compiled import kernel

CELL = 4
_COARSEST, _FINEST = 20, 480  # pixels on the longer side; `residual_flow` adds what finer levels would
_BLUR = 0.7  # pixels; it makes steps linear over the distance that a warp has to bridge
_WARPS, _SWEEPS, _RELAXATION = 3, 12, 1.7
_RESIDUAL_STIFFNESS = 800.0
_EDGE = 0.05  # pixels; a larger difference between cells is taken for the edge of a moving thing
_FLOOR = 1e-3  # of the mean squared gradient: the least residual that a cell is taken to have
TAPS = 6
_PHASES = 128
_offsets = np.arange(TAPS) - (TAPS // 2 - 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
_LANCZOS = np.sinc(_offsets) * np.sinc(_offsets / (TAPS // 2))
_LANCZOS = (_LANCZOS / _LANCZOS.sum(1, keepdims=True)).astype(np.float32)


def pyramid(grey: Array, known: Mask, finest: int = _FINEST) -> list[Array]:
    """Returns levels from coarse to fine, each (2, rows, columns): values, and how far they are known."""
    sums: Array = np.stack([grey * known, known], dtype=np.float32)
    levels = [sums]
    while max(sums.shape[1:]) >= 2 * _COARSEST and min(sums.shape[1:]) >= 2 * CELL:
        even = sums[:, : sums.shape[1] // 2 * 2, : sums.shape[2] // 2 * 2]
        rows = even[:, ::2] + even[:, 1::2]
        sums = (rows[:, :, ::2] + rows[:, :, 1::2]) / 4
        levels.append(sums)
    return [_blurred_level(each) for each in levels[::-1] if max(each.shape) <= finest or each is sums]


def _blurred_level(sums: Array) -> Array:
    level: Array = ndimage.gaussian_filter(sums, _BLUR, axes=(1, 2), radius=2)
    level[0] /= np.maximum(level[1], 1e-6)
    level[1] **= 8  # beside a hole, the mean of what is known lies off centre
    return level


def optical_flow(here: list[Array], there: list[Array], size: tuple[int, ...], stiffness: float) -> Array:
    """Measures the flow from one frame to another, given their pyramids and their (height, width).

    A high `stiffness` carries the flow across holes, and a low one follows small moving objects.
    """
    flow = _best_shift(here[0], there[0]).reshape(1, 1, 2) / 2
    for ours, theirs in zip(here, there, strict=True):
        flow = _enlarged(flow, 2, ours.shape[1:])
        _refine_flow(ours, theirs, flow, _WARPS, stiffness)
    return _enlarged(flow, 2 ** round(np.log2(max(size) / max(here[-1].shape[1:]))), size)


def zero_flow(shape: tuple[int, ...]) -> Array:
    """Returns the flow of a picture of this shape in which nothing moves."""
    return np.zeros((*(-(-size // CELL) for size in shape), 2), np.float32)


def _enlarged(flow: Array, factor: int, shape: tuple[int, ...]) -> Array:
    cells = np.indices(zero_flow(shape).shape[:2], np.float32)
    return factor * _flow_at(flow, *(CELL * (cells + 0.5) / factor - 0.5))


def residual_flow(grey: Array, moved: Array, known: Mask) -> Array:
    """Measures the small flow that is left between a picture and another that was warped onto it."""
    flow = zero_flow(grey.shape)
    here, there = (
        _blurred_level(np.stack([each * known, known], dtype=np.float32)) for each in (grey, moved)
    )
    _refine_flow(here, there, flow, _WARPS - 1, _RESIDUAL_STIFFNESS)
    return flow


def chain_flows(flow: Array, corner: tuple[int, int], onward: Array) -> Array:
    """Continues the flow of a box, whose top left pixel is `corner`, along a whole frame's next flow."""
    rows, columns = CELL * (np.indices(flow.shape[:2], np.float32) + 0.5) - 0.5
    longer: Array = flow + _flow_at(
        onward, corner[0] + rows + flow[..., 0], corner[1] + columns + flow[..., 1]
    )
    return longer


def split_flow(flow: Array, share: float) -> list[Array]:
    """Returns the flows from a moment between two frames, `share` of the way along, to each of them."""
    # The flow belongs to the earlier frame's pixels, so it is looked up where each pixel came from.
    between = chain_flows(-share * flow, (0, 0), flow) + share * flow
    return [-share * between, (1 - share) * between]


def destinations(flow: Array, corner: tuple[int, int], shape: tuple[int, ...]) -> Array:
    """Returns the frame's (row, column) to which the flow of a box takes each of the box's pixels."""
    pixels = np.indices(shape, np.float32)
    landed = _flow_at(flow, *pixels)
    for axis in (0, 1):
        landed[..., axis] += pixels[axis] + np.float32(corner[axis])
    return landed


def sample(picture: Array, at: Array, wanted: Mask) -> Array:
    """Interpolates a (height, width, channels) picture at the `wanted` positions; the others get 0."""
    values = np.zeros((*wanted.shape, picture.shape[-1]), np.float32)
    _resample(np.ascontiguousarray(np.moveaxis(picture, -1, 0)), at, wanted, _LANCZOS, values)
    return values


def warp(picture: Array, flow: Array, corner: tuple[int, int], shape: tuple[int, ...]) -> Array:
    """Moves a (height, width, channels) picture back along the flow of a box, and returns that box."""
    return sample(picture, destinations(flow, corner, shape), np.ones(shape, bool))


def _flow_at(flow: Array, rows: Array, columns: Array) -> Array:
    values = np.empty((*rows.shape, 2), np.float32)
    _interpolate(flow, rows.ravel(), columns.ravel(), values.reshape(-1, 2))
    return values


def _best_shift(here: Array, there: Array) -> Array:
    """Tries every shift of up to a quarter of the picture, since gradients reach only a pixel or two."""
    reach = np.array(here.shape[1:]) // 4
    padded = np.pad(there, ((0, 0), (reach[0], reach[0]), (reach[1], reach[1])))
    values, shares = np.lib.stride_tricks.sliding_window_view(padded, here.shape[1:], (1, 2))
    weights = shares * here[1]
    total = weights.sum((2, 3)) + 1e-6
    differences = values - here[0] - (there[0] * there[1]).sum() / (there[1].sum() + 1e-6)
    differences += (here[0] * here[1]).sum() / (here[1].sum() + 1e-6)
    shifts = np.moveaxis(np.indices(total.shape), 0, -1) - reach
    # Among equally good ones, as in a repeating pattern, the shortest wins.
    costs = ((np.abs(differences) * weights).sum((2, 3)) + 1e-6) / total * (1 + 0.05 * np.hypot(*shifts.T).T)
    best: Array = shifts.reshape(-1, 2)[costs.argmin()].astype(np.float32)
    return best


def _refine_flow(here: Array, there: Array, flow: Array, warps: int, stiffness: float) -> None:
    equations, links = np.empty((2, *flow.shape[:2], 6), np.float32)
    moved, pixels = np.empty_like(here), np.indices(here.shape[1:], np.float32)
    for _ in range(warps):
        _warp_level(there, _flow_at(flow, *pixels), moved)
        equations[:] = 0
        _sum_equations(here, moved, equations)
        floor = _FLOOR * (equations[..., 0] + equations[..., 2]).mean() + 1e-12
        equations /= equations[..., 5:] + floor
        _relax(equations * np.float32(CELL**2 / stiffness), flow.copy(), links, flow)


@kernel
def _bilinear(picture: Array, y: float, x: float) -> float:
    y, x = min(max(y, 0), picture.shape[0] - 1), min(max(x, 0), picture.shape[1] - 1)
    top, left = int(y), int(x)
    bottom, right = min(top + 1, picture.shape[0] - 1), min(left + 1, picture.shape[1] - 1)
    upper = picture[top, left] + (x - left) * (picture[top, right] - picture[top, left])
    lower = picture[bottom, left] + (x - left) * (picture[bottom, right] - picture[bottom, left])
    return float(upper + (y - top) * (lower - upper))


@kernel
def _interpolate(flow: Array, rows: Array, columns: Array, out: Array) -> None:
    last_row, last_column, half = np.float32(len(flow) - 1), np.float32(flow.shape[1] - 1), np.float32(0.5)
    for i in range(len(rows)):
        y = min(max((rows[i] + half) / np.float32(CELL) - half, np.float32(0)), last_row)
        x = min(max((columns[i] + half) / np.float32(CELL) - half, np.float32(0)), last_column)
        top, left = np.uint32(y), np.uint32(x)
        bottom, right = np.uint32(min(y + 1, last_row)), np.uint32(min(x + 1, last_column))
        y, x = y - np.float32(top), x - np.float32(left)
        for axis in range(2):
            upper = flow[top, left, axis] + x * (flow[top, right, axis] - flow[top, left, axis])
            lower = flow[bottom, left, axis] + x * (flow[bottom, right, axis] - flow[bottom, left, axis])
            out[i, axis] = upper + y * (lower - upper)


@kernel
def _warp_level(level: Array, motion: Array, moved: Array) -> None:
    values, shares = level[0], level[1]
    height, width = values.shape
    for row in range(height):
        for column in range(width):
            y, x = row + motion[row, column, 0], column + motion[row, column, 1]
            inside = 0 <= y <= height - 1 and 0 <= x <= width - 1
            moved[0, row, column] = _bilinear(values, y, x)
            moved[1, row, column] = _bilinear(shares, y, x) if inside else 0


@kernel
def _sum_equations(here: Array, moved: Array, equations: Array) -> None:
    """Sums each cell's products of the derivatives down, across and in time: yy, yx, xx, yt, xt and tt.

    The cell's mean derivatives are subtracted, so that a change of brightness does not look like motion.
    """
    _, height, width = here.shape
    for row in range(equations.shape[0]):
        for column in range(equations.shape[1]):
            total = sy = sx = st = yy = yx = xx = yt = xt = tt = 0.0
            for y in range(max(row * CELL, 1), min((row + 1) * CELL, height - 1)):
                for x in range(max(column * CELL, 1), min((column + 1) * CELL, width - 1)):
                    weight = here[1, y, x] * moved[1, y, x]
                    dy = (here[0, y + 1, x] - here[0, y - 1, x] + moved[0, y + 1, x] - moved[0, y - 1, x]) / 4
                    dx = (here[0, y, x + 1] - here[0, y, x - 1] + moved[0, y, x + 1] - moved[0, y, x - 1]) / 4
                    dt = moved[0, y, x] - here[0, y, x]
                    total, sy, sx, st = total + weight, sy + weight * dy, sx + weight * dx, st + weight * dt
                    yy, yx, xx = yy + weight * dy * dy, yx + weight * dy * dx, xx + weight * dx * dx
                    yt, xt, tt = yt + weight * dy * dt, xt + weight * dx * dt, tt + weight * dt * dt
            share, cell = 1 / (total + 1), equations[row, column]
            cell[0], cell[1], cell[2] = yy - share * sy * sy, yx - share * sy * sx, xx - share * sx * sx
            cell[3], cell[4] = yt - share * sy * st, xt - share * sx * st
            cell[5] = (tt - share * st * st) * share * CELL**2


@kernel
def _relax(equations: Array, start: Array, links: Array, flow: Array) -> None:
    """Solves by successive over-relaxation. `links` ties each cell to those below and to its right."""
    rows, columns, _ = flow.shape
    for sweep in range(_SWEEPS):
        if sweep % 4 == 0:
            for y in range(rows):
                for x in range(columns):
                    for side in range(2):
                        v, u = min(y + 1 - side, rows - 1), min(x + side, columns - 1)
                        step = (flow[v, u, 0] - flow[y, x, 0]) ** 2 + (flow[v, u, 1] - flow[y, x, 1]) ** 2
                        links[y, x, side] = (v + u > y + x) / np.sqrt(1 + step / _EDGE**2)
        for y in range(rows):
            above, below = max(y - 1, 0), min(y + 1, rows - 1)
            for x in range(columns):
                left, right = max(x - 1, 0), min(x + 1, columns - 1)
                n, s, w, e = (
                    links[above, x, 0] * (y > 0),
                    links[y, x, 0],
                    links[y, left, 1] * (x > 0),
                    links[y, x, 1],
                )
                for i in range(2):
                    own, across = equations[y, x, 2 * i], equations[y, x, 1]
                    pull = (
                        n * flow[above, x, i]
                        + s * flow[below, x, i]
                        + w * flow[y, left, i]
                        + e * flow[y, right, i]
                    )
                    pull += own * start[y, x, i] - across * (flow[y, x, 1 - i] - start[y, x, 1 - i])
                    best = (pull - equations[y, x, 3 + i]) / (own + n + s + w + e + 1e-9)
                    flow[y, x, i] += _RELAXATION * (best - flow[y, x, i])


@kernel
def _resample(layers: Array, at: Array, wanted: Mask, taps: Array, out: Array) -> None:
    channels, height, width = layers.shape
    for row in range(wanted.shape[0]):
        for column in range(wanted.shape[1]):
            if not wanted[row, column]:
                continue
            y, x = at[row, column, 0], at[row, column, 1]
            top, left = int(np.floor(y)), int(np.floor(x))
            down, across = taps[int((y - top) * _PHASES + 0.5)], taps[int((x - left) * _PHASES + 0.5)]
            for channel in range(channels):
                total = np.float32(0)
                for i in range(TAPS):
                    line = layers[channel, min(max(top + i + 1 - TAPS // 2, 0), height - 1)]
                    for j in range(TAPS):
                        total += down[i] * across[j] * line[min(max(left + j + 1 - TAPS // 2, 0), width - 1)]
                out[row, column, channel] = total
