"""Gives a clip's wide gaps and lost frames a first fill from the frames before and after, along the flow.

The smooth fill shows a moving edge twice in such a gap, and patches deep inside it have no known samples
by which to find their true match.
"""

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.solvers.motion import flow as flows
from trnnm_cli.solvers.smooth import smooth_fill

_WIDE = 9  # pixels; patches bridge narrower gaps by themselves
_STIFFNESS = 50.0  # of the flow; low, since it is measured on frames that show the content
_CONTEXT = 16  # pixels around the gaps on which the flow is measured


def fill_along_flow(start: Array, missing: Mask) -> Array:
    """Improves a smooth fill of shape (frames, height, width, channels) in place.

    Returns how deep each pixel lies in a gap that was refilled, from 0 to 1.
    """
    depth = np.zeros((*missing.shape[:3], 1), np.float32)
    if not ndimage.minimum_filter(missing.any((0, 3)), _WIDE, mode="nearest").any():
        return depth
    cores = ndimage.minimum_filter(np.all(missing, -1), (1, _WIDE, _WIDE), mode="nearest")
    for frame in np.flatnonzero(cores.any((1, 2))):
        usable = np.flatnonzero(cores[:, cores[frame]].mean(1) < 0.5)
        sources = [*usable[usable < frame][-1:], *usable[usable > frame][:1]]
        if not sources:
            continue
        wide = ndimage.maximum_filter(cores[[frame, *sources]], _WIDE, axes=(1, 2))
        area = ndimage.find_objects(ndimage.maximum_filter(wide[0], 2 * _CONTEXT).astype(np.int8))[0]
        target, unknown, corner = start[frame][area], missing[frame][area], (area[0].start, area[1].start)
        greys, known = start[[frame, *sources]].mean(-1), ~np.all(unknown, -1)
        own, *others = (flows.pyramid(grey[area], ~gap[area]) for grey, gap in zip(greys, wide, strict=True))
        lags = np.array(sources, np.float32) - np.float32(frame)
        if len(sources) == 2:  # Unlike this frame, both show the gap's content, and so how that moves.
            flow = flows.optical_flow(others[0], others[1], known.shape, _STIFFNESS)
            motions = flows.split_flow(flow, -lags[0] / np.ptp(lags))
        else:
            motions = [flows.optical_flow(own, others[0], known.shape, _STIFFNESS)]
        views = []
        for source, grey, flow in zip(sources, greys[1:], motions, strict=True):
            moved = flows.warp(grey[..., None], flow, corner, known.shape)[..., 0]
            flow += flows.residual_flow(greys[0][area], moved, known)
            views.append(flows.warp(start[source], flow, corner, known.shape))
        view = np.average(views, 0, 1 / np.abs(lags))
        seamless = view + smooth_fill((target - view)[None], unknown[None], tension=1)[0]
        np.copyto(target, seamless, where=wide[0][area][..., None] & unknown)
        ndimage.uniform_filter(cores[frame].astype(np.float32), _WIDE, depth[frame, ..., 0])
    return depth
