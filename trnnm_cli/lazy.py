"""Dask arrays: each chunk is restored with a halo, when and where it is asked for."""

from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import delayed

from trnnm_cli.core.axes import Axes
from trnnm_cli.core.blocks import HALO, Block
from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.labelled import ArrayAdapter, aligned_mask, axes_of, nodata_of
from trnnm_cli.masks.block_finder import BlockFinder
from trnnm_cli.masks.options import MaskOptions
from trnnm_cli.masks.voids import Perimeter
from trnnm_cli.restore.block_restorer import BlockRestorer
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.restore.windows import OVERLAP


def inpaint_lazily(
    given: Any, missing: Any, letters: str | None, options: MethodOptions
) -> tuple[Any, tuple[str, ...]]:
    """A lazy array with the same chunks and labels, and warnings. `missing` is booleans or MaskOptions."""
    array = given.data if hasattr(given, "dims") else given
    axes, warnings = axes_of(given, array.shape, letters)
    depths = {"Y": HALO, "X": HALO, "T": 2 * OVERLAP * (axes.letters.count("T") == 1), "C": 0}
    # Bands belong together. So do the frames, if several axes count them.
    chunks = [
        da.overlap.ensure_minimum_chunksize(min(depths[letter], size), own) if depths[letter] else (size,)
        for letter, size, own in zip(axes.letters, array.shape, array.chunks, strict=True)
    ]
    depth = {axis: depths[letter] * (len(chunks[axis]) > 1) for axis, letter in enumerate(axes.letters)}
    source, nodata, perimeter, masks = array.rechunk(chunks), nodata_of(given), None, []
    if isinstance(missing, MaskOptions):
        first = tuple(slice(1) if letter == "T" else slice(None) for letter in axes.letters)
        strips = [array[axes.within(first, area)] for area in Perimeter.areas(axes.clip_shape[1:3])]
        perimeter = delayed(_perimeter)(strips, axes.letters, nodata)
    else:
        mask = aligned_mask(missing, given, axes)
        own = [
            sizes if full == size else (1,)
            for sizes, full, size in zip(chunks, array.shape, mask.shape, strict=True)
        ]
        masks, missing = [da.asarray(mask, name=False).rechunk(own)], None
    result = da.map_blocks(
        _restore_chunk,
        *(da.overlap.overlap(one, depth, "none", allow_rechunk=False) for one in (source, *masks)),
        axes=axes,
        cores=source.chunks,
        depth=depth,
        nodata=nodata,
        mask_options=missing,
        perimeter=perimeter,
        options=options,
        chunks=source.chunks,
        meta=array._meta,
    ).rechunk(array.chunks)
    return given.copy(data=result) if hasattr(given, "dims") else result, warnings


def _perimeter(strips: list[Array], letters: str, nodata: float | None) -> Perimeter:
    return Perimeter.of((ArrayAdapter(strip, letters, nodata).empty(0) for strip in strips), None)


def _restore_chunk(
    window: Array,
    mask: Mask | None = None,
    *,
    axes: Axes,
    cores: tuple[tuple[int, ...], ...],
    depth: dict[int, int],
    nodata: float | None,
    mask_options: MaskOptions | None,
    perimeter: Perimeter | None,
    options: MethodOptions,
    block_id: tuple[int, ...],
) -> Any:
    starts = [sum(sizes[:index]) for sizes, index in zip(cores, block_id, strict=True)]
    core = [
        slice(start, start + sizes[index])
        for start, sizes, index in zip(starts, cores, block_id, strict=True)
    ]
    block = Block.around((core[axes.letters.index("Y")], core[axes.letters.index("X")]), axes.clip_shape[1:3])
    held = ArrayAdapter(window, axes.letters, nodata)
    if mask_options and perimeter:
        marked = BlockFinder(mask_options, held.sample_format, perimeter).mark_block(held.frames(), block)
    else:
        marked = held.marked(held.mask_as_clip(mask))
    clip, filled = held.clip.copy(), np.zeros(held.clip.shape, bool)
    restorer = BlockRestorer(options, held.sample_format)
    for index, ((_, gaps), (plane,)) in enumerate(restorer.restore_block(marked, block)):
        clip[index][block.inner()], filled[index][block.inner()] = plane, gaps.missing[0]
    inner = (
        slice(skip := min(depth[axis], span.start), skip + span.stop - span.start)
        for axis, span in enumerate(core)
    )
    return held.like_given(clip, filled)[tuple(inner)]
