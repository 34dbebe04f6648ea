"""Builds the pipeline as a Dask graph, so that a lazy array gives a lazy result.

The array is cut into the same parts as it would be in memory, whatever its own chunks are. The survey's
rounds and the fill of each part are tasks of the graph.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import delayed

from trnnm_cli.core.axes import Axes
from trnnm_cli.core.blocks import Block, partition, spans
from trnnm_cli.core.frames import Array
from trnnm_cli.jobs.array_masks import ArrayMasks, MaskArray
from trnnm_cli.jobs.arrays import Result, array_part, assembled
from trnnm_cli.media.in_memory import ArrayAdapter, aligned_mask, axes_of, labelled_errors, sample_format_of
from trnnm_cli.pipeline.chunks import Part, Task
from trnnm_cli.pipeline.process import Process, chunks_of
from trnnm_cli.pipeline.survey import Survey, survey
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.restore.stripe_options import StripeOptions

PART_BYTES = 500_000_000
"""A part that is larger than this is also divided in time."""
_FRAME_HALO = 20  # frames; it is also the step between windows, so these fall as they do in the whole clip

Spans = list[tuple[slice, slice]]
"""Along one axis, the core and the window of each part."""


def restore_lazily(given: Any, masks: ArrayMasks, letters: str | None, method: MethodOptions) -> Result:
    """Returns a result whose data is lazy, with the chunks and labels of the given array."""
    array = given.data if hasattr(given, "dims") else given
    axes, warnings = axes_of(given, array.shape, letters)
    count, height, width, channels = axes.clip_shape
    blocks = partition(height, width, channels * array.itemsize, masks.options.max_gap)
    sample_format = sample_format_of(given, array.dtype, channels)
    task = Task(
        masks.options,
        replace(method, threads=method.threads or (1 if blocks else None), estimate=False),
        StripeOptions(),
        sample_format,
        (height, width),
        count,
        in_blocks=bool(blocks),
        has_masked_samples=np.ma.isMaskedArray(array._meta) or sample_format.needs_mask,
        has_time_axis=axes.has_time_axis,
        times=axes.times,
        frames_per_run=axes.frames_per_run,
    )
    layout = _Layout(
        task,
        axes,
        _spans(axes, blocks, array.itemsize),
        {t: one.make_opaque for t, one in masks.arrays.items()},
    )
    sides = [aligned_mask(mask, given, axes) for one in masks.arrays.values() for mask in one[:2]]
    windows = [layout.windows(one) for one in (array, *(da.asarray(side, name=False) for side in sides))]
    chunks = tuple(tuple(core.stop - core.start for core, _ in along) for along in layout.spans)
    whole = survey(_Graph(layout, windows), task)
    both = da.map_blocks(layout.restored, *windows, whole=whole, chunks=chunks, meta=array._meta)
    data = da.map_blocks(itemgetter(0), both, meta=array._meta).rechunk(array.chunks)
    errors = da.map_blocks(itemgetter(1), both, meta=np.empty((0,) * array.ndim, np.float32)).rechunk(
        array.chunks
    )
    if method.estimate:
        warnings += ("a lazy array has no estimate; for one, pass a computed part of it",)
    data = given.copy(data=data) if hasattr(given, "dims") else data
    uncertainty = labelled_errors(errors, given) if method.uncertainty else None
    return Result(data, method.method, {}, warnings, uncertainty=uncertainty)


def _spans(axes: Axes, blocks: list[Block], sample_bytes: int) -> list[Spans]:
    count, height, width, channels = axes.clip_shape
    by_letter: dict[str, Spans] = {}
    for axis, letter in enumerate("YX" if blocks else ""):
        by_letter[letter] = list(
            {one.core[axis].start: (one.core[axis], one.window[axis]) for one in blocks}.values()
        )
    pixels = math.prod(span.stop - span.start for span in blocks[0].window) if blocks else height * width
    fitting = PART_BYTES // (pixels * channels * sample_bytes)
    if axes.letters.count("T") == 1 and not axes.frames_per_run and count > fitting:
        by_letter["T"] = [
            (core, slice(max(core.start - _FRAME_HALO, 0), min(core.stop + _FRAME_HALO, count)))
            for core in spans(count, max(fitting // _FRAME_HALO - 2, 1) * _FRAME_HALO)
        ]
    whole = ((slice(0, size), slice(0, size)) for size in axes.shape)
    return [by_letter.get(letter, [span]) for letter, span in zip(axes.letters, whole, strict=True)]


@dataclass(frozen=True)
class _Layout:
    """Knows where each part lies in the array, and turns the computed windows into a `Part`."""

    task: Task
    axes: Axes
    spans: list[Spans]
    masks: dict[str, bool]
    """The text of each mask that is an array, and whether it makes its gaps opaque."""

    def windows(self, array: Any) -> Any:
        """Returns a Dask array with each part's window as one chunk."""
        for axis, along in enumerate(self.spans):
            pieces = (array[(slice(None),) * axis + (window,)].rechunk({axis: -1}) for _, window in along)
            array = da.concatenate(list(pieces), axis)
        return array

    @property
    def places(self) -> list[tuple[int, ...]]:
        """The parts' indices along the array's axes, in the order of time, rows and columns."""
        order = self.axes.order
        return sorted(np.ndindex(*map(len, self.spans)), key=lambda place: [place[axis] for axis in order])

    def part(self, place: tuple[int, ...], window: Array, *sides: Array) -> tuple[ArrayAdapter, Part]:
        letters = self.axes.letters
        held = ArrayAdapter(window, self.axes, self.task.sample_format)
        clips = [held.axes.to_clip(side) for side in sides]
        masks = map(MaskArray, clips[::2], clips[1::2], self.masks.values())
        own = {letter: along[index] for letter, along, index in zip(letters, self.spans, place, strict=True)}
        (rows, row_window), (columns, column_window) = own["Y"], own["X"]
        return held, replace(
            array_part(held, dict(zip(self.masks, masks, strict=True))),
            block=Block((rows, columns), (row_window, column_window), self.task.size)
            if self.task.in_blocks
            else None,
            number=self.places.index(place),
            first=own["T"][1].start if letters.count("T") == 1 else 0,
        )

    def stepped(
        self, step: Callable[..., Any], place: tuple[int, ...], windows: list[Array], *shared: Any
    ) -> Any:
        return step(self.part(place, *windows)[1], *shared)

    def restored(self, *windows: Array, whole: Survey, block_id: tuple[int, ...]) -> Any:
        held, part = self.part(block_id, *windows)
        chunks = Process(self.task, whole).restored(chunks_of(whole.marked(part), part, self.task))
        inner = part.block and replace(part.block, core=part.block.inner())
        data, errors = assembled(
            held, (replace(one, index=one.index - part.first, block=inner) for one in chunks)
        )
        own = (along[index] for along, index in zip(self.spans, block_id, strict=True))
        inside = tuple(slice(core.start - window.start, core.stop - window.start) for core, window in own)
        return data[inside], None if errors is None else held.axes.from_clip(errors)[inside]


class _Graph:
    """Runs the survey's steps as Dask tasks."""

    def __init__(self, layout: _Layout, windows: list[Any]) -> None:
        self._layout, self._windows = layout, windows

    def each(self, step: Callable[..., Any], *shared: Any) -> list[Any]:
        layout, places = self._layout, self._layout.places
        if len(places) == 1 or _is_on_a_cluster(self._windows):
            grids = [one.to_delayed(optimize_graph=False) for one in self._windows]
            windows = [[grid[place] for grid in grids] for place in places]
        else:  # Each round reads the parts anew. Dask would hold them all in memory until the fill.
            read = delayed([partial(_computed, self._windows)], traverse=False)[0]  # It is sent only once.
            windows = [read(place) for place in places]
        return [
            delayed(partial(layout.stepped, step, place))(own, *shared)
            for place, own in zip(places, windows, strict=True)
        ]

    def once(self, step: Callable[..., Any], *arguments: Any) -> Any:
        return delayed(step)(*arguments)


def _computed(arrays: list[Any], place: tuple[int, ...]) -> list[Array]:
    return [array.blocks[place].compute(scheduler="synchronous") for array in arrays]


def _is_on_a_cluster(arrays: list[Any]) -> bool:
    """Tells whether some chunks are in the memory of a cluster's workers already."""
    return "distributed" in sys.modules and bool(sys.modules["distributed"].futures_of(arrays))
