"""Which solver restores a tile, and how each wants its tiles."""

from dataclasses import dataclass, field

import numpy as np

from trnnm_cli.frames import Array, Mask, Progress
from trnnm_cli.restore.patching import patch_tile
from trnnm_cli.restore.scaling import Scale
from trnnm_cli.restore.settings import Settings
from trnnm_cli.restore.tiles import Tiling
from trnnm_cli.solvers.smooth import smooth_fill

LOCAL_METHODS = ("patch", "smooth")
"""These look only near a gap. The others model a whole tile as one tensor."""


@dataclass(frozen=True)
class Restored:
    """One tile's result, as float64 in the file's units."""

    data: Array
    statistics: dict[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    weights: dict[str, float] = field(default_factory=dict)


def tiling_for(settings: Settings, height: int, width: int, is_clip: bool) -> Tiling:
    if settings.method in LOCAL_METHODS:
        if is_clip:
            return Tiling(side=192, overlap=16, frames=24, margin=16, even_from=96)
        return Tiling(side=400, overlap=16, margin=96 if settings.effort == "best" else 24, even_from=400)
    # A picture of the paper's sizes stays whole; a larger one is cut to about those.
    whole, side = (192 * 192, 160) if is_clip else (512 * 512, 256)
    return Tiling(side=max(height, width, side) if height * width <= whole else side, overlap=24, frames=32)


def details_for(settings: Settings, tile_shape: tuple[int, ...]) -> dict[str, object]:
    """The settings in full, for a report. Raises UsageError if one does not fit such a tile."""
    if settings.method in LOCAL_METHODS:
        return {"effort": settings.effort} if settings.effort else {}

    from trnnm_cli.restore.tensors import tensor_details

    frames, height, width, channels = tile_shape
    return tensor_details(settings, (frames, height, width, channels)) | {"iterations": 0, "converged": True}


def restore_tile(samples: Array, unknown: Mask, settings: Settings, progress: Progress) -> Restored:
    """Fills the `unknown` ones of (frames, height, width, channels) samples, without reading them."""
    scale = Scale.of(samples, unknown)
    scaled = scale.apply(samples, unknown)
    if settings.effort:
        data, weights = patch_tile(scaled, unknown, settings.effort, progress)
        return Restored(scale.undo(data), weights=weights if settings.effort == "best" else {})
    start = smooth_fill(scaled, unknown)
    if settings.method == "smooth":
        return Restored(scale.undo(start))

    from trnnm_cli.restore.tensors import solve_tile  # its imports would slow the default's start

    solution = solve_tile(np.where(unknown, scale.undo(start), samples), unknown, settings, progress)
    return Restored(solution.data, solution.statistics, solution.warnings)
