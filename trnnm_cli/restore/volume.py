"""Restores one plane of one window, tile by tile on several threads."""

import numpy as np

from trnnm_cli.frames import Progress, Traits
from trnnm_cli.restore.anchors import find_anchors
from trnnm_cli.restore.methods import Restored, restore_tile
from trnnm_cli.restore.settings import Settings
from trnnm_cli.restore.tally import Tally
from trnnm_cli.restore.threads import Mapper
from trnnm_cli.restore.tiles import Box, Tiling, around, tiles
from trnnm_cli.restore.values import stored
from trnnm_cli.restore.windows import Volume


def restore_volume(
    volume: Volume,
    settings: Settings,
    traits: Traits,
    tiling: Tiling,
    map_: Mapper,
    tally: Tally,
    progress: Progress,
) -> None:
    """Fills the missing samples in place.

    Threads only read known samples, and results are blended in the order of the tiles, so the outcome
    does not depend on how many threads there are.
    """
    _, height, width, _ = volume.samples.shape
    damaged = [tile for tile in tiles(height, width, tiling) if volume.missing[tile.box].any()]
    if not damaged:
        return
    unknown = volume.unknown()
    anchors = find_anchors(volume, unknown)
    done = np.zeros(len(damaged))

    def solve(index: int) -> tuple[Box, Restored]:
        def advance(share: float) -> None:
            done[index] = share
            progress(float(done.mean()))

        box = damaged[index].box
        samples, gaps = volume.samples[box], unknown[box]
        if anchors:
            samples = np.where(gaps, 0, samples).astype(np.float64)
            gaps = anchors.place(samples, gaps, box)
        crop = around(volume.missing[box], tiling.margin)
        if gaps[crop].all((0, 1, 2)).any():  # all that is known lies further off
            crop = around(gaps, None)
        samples, gaps = samples[crop], gaps[crop]
        restored = restore_tile(samples, gaps, settings, advance) if gaps.any() else Restored(samples)
        advance(1.0)
        return crop, restored

    for tile, (crop, restored) in zip(damaged, map_(solve, range(len(damaged))), strict=True):
        target, missing = volume.samples[tile.box][crop], volume.missing[tile.box][crop]
        where = np.broadcast_to(missing, target.shape)
        values = restored.data[where]
        share = np.broadcast_to(tile.share()[crop[1:]], target.shape)[where]
        overlap = share < 1 - 1e-9  # elsewhere the target still holds the damage, which must not be read
        values[overlap] = share[overlap] * values[overlap] + (1 - share[overlap]) * target[where][overlap]
        target[where] = stored(values, target.dtype, traits.value_range, traits.nodata)
        tally.add_tile(restored, len(values))
