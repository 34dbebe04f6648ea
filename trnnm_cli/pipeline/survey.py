"""Makes each decision about the whole input once, before anything is filled.

The survey has up to three rounds. In each, every part of the input is measured on its own and the results
are joined, so the same code runs in a loop, as a Dask graph or on a cluster.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from trnnm_cli.core.frames import Array, Frame, Gaps, Mask, PackedMask, SampleFormat, distinct
from trnnm_cli.core.iterators import drained
from trnnm_cli.core.morphology import any_channel
from trnnm_cli.masks.damage_log import FrameDamage
from trnnm_cli.masks.finder import Context, GapFinder, Marked
from trnnm_cli.masks.finding import Finding
from trnnm_cli.masks.samples import no_data
from trnnm_cli.masks.voids import Perimeter, outside_the_scene
from trnnm_cli.pipeline.chunks import Part, Task
from trnnm_cli.restore.blocks import CELL, coarse_fill_of_blocks
from trnnm_cli.restore.classes import Rows, is_class_map, sample_rows
from trnnm_cli.restore.scaling import fill_range
from trnnm_cli.restore.scene import wild_samples
from trnnm_cli.restore.smooth import CoarseFill, cell_means, pooled

if TYPE_CHECKING:
    from trnnm_cli.restore.destriper import Destriper

LOOK_AHEAD = 24
"""A stream is surveyed on at most this many frames."""
_DATES_WITH_LINES = 3  # in which a sensor's lines are sought


class Runner(Protocol):
    """Runs the steps of a survey. Their results may be placeholders for values that are computed later."""

    def each(self, step: Callable[..., Any], *shared: Any) -> Any:
        """Returns the list of `step(part, *shared)` for all parts."""

    def once(self, step: Callable[..., Any], *arguments: Any) -> Any:
        """Returns `step(*arguments)`."""


class _StoredFrame(NamedTuple):
    packed_gaps: Gaps
    shot: int
    damage: FrameDamage


@dataclass(frozen=True)
class Survey:
    """What holds for the whole input."""

    sample_format: SampleFormat
    """The input's, with the bounds on a fill as its `value_range`."""
    classes: bool
    stored: list[list[_StoredFrame]] = field(default_factory=list)
    """The gaps of each part's frames. A stream's are found as it goes, and are not stored."""
    coarse: CoarseFill | None = None
    """The fill of the very wide gaps in a picture that goes in blocks."""
    least: float = 0
    """The least known sample, if that is negative."""
    is_series: bool = False
    """The input has a time axis, and has dates or no-data that differs between frames."""
    stripes: list[Any] | None = None
    """What to destripe in blocks. The destriper studies whole frames by itself."""

    def marked(self, part: Part) -> Iterator[Marked]:
        """Reads a part again, with the gaps that the survey found."""
        for frame, (gaps, shot, damage) in zip(part.frames(), self.stored[part.number], strict=True):
            yield Marked(frame, gaps.map(PackedMask.unpacked), shot, damage)


def survey(runner: Runner, task: Task) -> Any:
    """Returns the `Survey` of an input that can be read several times."""
    contexts, proposals = list[Any](), list[Any]()
    searches = any(spec.searches for spec in task.mask.specs)
    takes_no_data = any(spec.kind in ("auto", "nodata") for spec in task.mask.specs)
    if takes_no_data and _may_have_no_data(task) and (task.in_blocks or task.frame_count != 1):
        contexts = runner.once(partial(_contexts, task), runner.each(partial(_NoData, task)))
    if task.in_blocks and searches:
        proposals = runner.once(_judged, runner.each(partial(_proposals, task), contexts))
    return runner.once(partial(_concluded, task), runner.each(partial(_measured, task), contexts, proposals))


def running_survey(part: Part, task: Task) -> tuple[Survey, Iterator[Marked]] | None:
    """Surveys whole frames from the first few alone, and returns all frames with their gaps.

    Returns None if later frames could change a decision, unless the input is a stream.
    """
    span = task.sample_format.value_range
    if task.in_blocks or not (task.is_stream or (span and span[0] >= 0 and not _may_have_no_data(task))):
        return None
    marked, seen, measures = marked_frames(part, task), [], _Measures(part, task)
    for one in marked:
        seen.append(one)
        measures.add(one, len(seen) - 1)
        if measures.class_rows is None or (task.is_stream and len(seen) == LOOK_AHEAD):
            break
        if len(seen) == LOOK_AHEAD:
            return None
    return Survey(task.sample_format, _are_classes(task, [measures])), chain(drained(seen), marked)


def marked_frames(part: Part, task: Task, context: Context | None = None) -> Iterator[Marked]:
    context = replace(
        context or Context(),
        block=part.block,
        first=part.first,
        has_times=task.times is not None,
        is_video=task.is_stream,
        frames_per_run=task.frames_per_run,
    )
    return GapFinder(task.mask, task.sample_format, part.masks, context).mark(part.frames())


def destriper_for(task: Task, threads: int | None = 1, *, classes: bool = False) -> "Destriper | None":
    if (lines := task.stripes.destripe_lines) is None:
        return None
    from trnnm_cli.restore.destriper import Destriper  # which takes a fifth of the start-up

    return Destriper(lines, task.sample_format, task.mask.sensitivity, task.mask.simulated, threads, classes)


def _may_have_no_data(task: Task) -> bool:
    return (
        task.has_masked_samples
        or task.sample_format.value_range is None
        or task.sample_format.nodata is not None
    )


# The first round: where the input has no data.


class _NoData:
    """Where one part has no data."""

    def __init__(self, task: Task, part: Part) -> None:
        self.block, self.is_anywhere, self.differs = part.block, False, False
        self.is_everywhere: dict[int, bool] = {}
        """By the number of each frame."""
        self.first_frames: dict[int, list[PackedMask]] = defaultdict(list)
        """By the number of each run of frames, like `always`."""
        always: dict[int, Mask] = {}
        for index, frame in enumerate(part.frames(), part.first):
            mask, run = no_data(frame[0], task.sample_format), index // (task.frames_per_run or sys.maxsize)
            self.is_anywhere |= mask is not None
            mask = np.zeros((*frame[0].shape[:2], 1), bool) if mask is None else mask
            self.is_everywhere[index] = bool(mask.all())
            if len(self.first_frames[run]) < _DATES_WITH_LINES:
                self.first_frames[run].append(PackedMask(mask))
            if task.has_time_axis:
                self.differs |= bool((mask != always.get(run, mask)).any())
                always[run] = always.get(run, mask) & mask
            elif self.is_anywhere and part.block is None:
                break
        self.always = {run: PackedMask(mask) for run, mask in always.items()}


def _contexts(task: Task, parts: list[_NoData]) -> list[Context]:
    """Returns for each part what all of them show about the input's no-data."""
    context = Context(declares_gaps=any(part.is_anywhere for part in parts))
    # In a clip without dates, a hole that stays in one place is a logo or a fault rather than land.
    if any(part.differs for part in parts) or (context.declares_gaps and task.times is not None):
        return [
            replace(context, outside_scene=_outside_scene([one for one in parts if one.block == part.block]))
            for part in parts
        ]
    if parts[0].block and context.declares_gaps:
        states = [state for part in parts for state in part.is_everywhere.items()]
        empty = {index for index, _ in states} - {index for index, is_empty in states if not is_empty}
        areas = Perimeter.areas(task.size, task.mask.max_gap)
        perimeter = Perimeter.of((_strip(parts, *area) for area in areas), task.mask.max_gap)
        context = replace(context, perimeter=perimeter, empty_frames=frozenset(empty))
    return [context] * len(parts)


def _outside_scene(parts: list[_NoData]) -> list[PackedMask]:
    """Takes the parts that show one place."""
    return [
        PackedMask(
            outside_the_scene(
                reduce(np.logical_and, (part.always[run].unpacked() for part in parts)),
                (mask.unpacked() for mask in parts[0].first_frames[run]),
            )
        )
        for run in parts[0].always
    ]


def _strip(parts: list[_NoData], rows: slice, columns: slice) -> Mask:
    """Pieces together the first frame's no-data in one area of the picture."""
    strip = np.zeros((rows.stop - rows.start, columns.stop - columns.start, 1), bool)
    for part in parts:
        if part.block and 0 in part.is_everywhere and (places := part.block.overlap((rows, columns))):
            strip[places[1]] = any_channel(part.first_frames[0][0].unpacked()[part.block.inner()][places[0]])
    return strip


# The second round, only in blocks: the search for damage.


def _proposals(task: Task, part: Part, contexts: list[Context]) -> dict[tuple[str, int, int], Any]:
    """Returns a block's proposals by the mask's text, the part's first frame and the frame within it."""
    from trnnm_cli.masks.detect.blocks import proposals  # which loads Numba

    assert part.block
    context = contexts[part.number] if contexts else Context()
    specs = {
        spec.text: spec
        for spec in task.mask.specs
        if spec.searches and not (spec.kind == "auto" and context.declares_gaps)
    }
    context = replace(context, block=part.block, first=part.first)
    finder = GapFinder(task.mask, task.sample_format, part.masks, context)
    return {
        (text, part.first, index): proposal
        for text, spec in specs.items()
        for index, proposal in enumerate(proposals(finder.search(spec, part.frames()), part.block))
    }


def _judged(parts: list[dict[tuple[str, int, int], Any]]) -> list[dict[str, list[Any]]]:
    """Returns, for each part and each mask, the proposals of its frames with the verdicts on them."""
    from trnnm_cli.masks.detect.blocks import judged

    results: list[dict[str, list[Any]]] = [defaultdict(list) for _ in parts]
    for key in dict.fromkeys(chain(*parts)):
        numbers = [number for number, part in enumerate(parts) if key in part]
        for number, proposal in zip(numbers, judged([parts[number][key] for number in numbers]), strict=True):
            results[number][key[0]].append(proposal)
    return results


def _settled(proposals: list[Any], frames: Iterator[Frame], invert: bool) -> Iterator[Finding]:
    return (proposal.settled() for proposal, _ in zip(proposals, frames, strict=True))


# The last round: the gaps, and statistics of the samples that they leave.


class _Measures:
    """What one part contributes to the survey."""

    def __init__(self, part: Part, task: Task) -> None:
        self.block, self._task = part.block, task
        self.stored: list[_StoredFrame] = []
        self.least, self.most = math.inf, -math.inf
        self.cell_means: Array | None = None
        self.has_wide_gaps = self.is_series = False
        self.strips: list[Any] = []
        # The tensor methods are run for what they do themselves.
        is_open = task.method.classes is None and not task.method.row.completes_tensors
        self.class_rows: list[Rows] | None = [] if is_open and not task.sample_format.lossy else None
        """Rows from a few frames, for as long as the input may be a class map."""

    def add(self, marked: Marked, index: int) -> None:
        task, core = self._task, self.block.inner() if self.block else np.s_[:, :]
        plane, missing = np.asarray(marked.frame[0])[core], marked.gaps.missing[0][core]
        unknown = missing | excluded if distinct(excluded := marked.gaps.excluded[0][core]).any() else missing
        if plane.itemsize > 1 and not task.is_stream and missing.any():
            unknown = unknown | wild_samples(plane, unknown)
        if plane.dtype.kind in "if":
            self.least = min(self.least, float(plane.min(where=~unknown, initial=0)))
            self.most = max(self.most, float(plane.max(where=~unknown, initial=0)))
        if self.block and task.frame_count == 1:  # In a clip, other frames may show what a gap hides.
            # Where all is known, a few samples give a cell's mean.
            step = 1 if distinct(unknown).any() else 4
            self.cell_means = cell_means(plane[::step, ::step], unknown[::step, ::step], CELL // step)
            if (is_empty := np.isnan(self.cell_means)).any():
                self.has_wide_gaps = bool((is_empty & pooled(missing, np.logical_or, bool, CELL)).any())
        count = LOOK_AHEAD if task.is_stream else task.frame_count or 1
        if self.block and index % -(-count // 4) == 0 and (destriper := destriper_for(task)):
            self.strips.append(destriper.strips(marked.frame, marked.gaps, self.block))
        if len(marked.frame) > 1:
            self.class_rows = None
        elif self.class_rows is not None and index % max(count // 4, 1) == 0:
            rows = sample_rows(plane, unknown, count, has_colour_table=task.sample_format.has_colour_table)
            self.class_rows = None if rows is None else [*self.class_rows, rows]


def _measured(
    task: Task, part: Part, contexts: list[Context], proposals: list[dict[str, list[Any]]]
) -> _Measures:
    found = proposals[part.number] if proposals else {}
    part = replace(
        part, masks={**part.masks, **{text: partial(_settled, own) for text, own in found.items()}}
    )
    measures, context = _Measures(part, task), contexts[part.number] if contexts else Context()
    measures.is_series = bool(context.outside_scene)
    for index, marked in enumerate(marked_frames(part, task, context), part.first):
        measures.add(marked, index)
        measures.stored.append(_StoredFrame(marked.gaps.map(PackedMask), marked.shot, marked.damage))
    return measures


def _concluded(task: Task, parts: list[_Measures]) -> Survey:
    sample_format, classes = task.sample_format, _are_classes(task, parts)
    least, most = min(part.least for part in parts), max(part.most for part in parts)
    if least <= most:
        sample_format = replace(sample_format, value_range=fill_range(least, most, sample_format.value_range))
    coarse = None
    if not (classes or sample_format.period) and any(part.has_wide_gaps for part in parts):
        coarse = coarse_fill_of_blocks(
            [(part.block, part.cell_means) for part in parts if part.block and part.cell_means is not None]
        )
    stored, stripes = [part.stored for part in parts], None
    if task.in_blocks and not classes and (destriper := destriper_for(task)):
        stripes = destriper.survey([(part.block, part.strips) for part in parts if part.block])
    return Survey(sample_format, classes, stored, coarse, min(least, 0), parts[0].is_series, stripes)


def _are_classes(task: Task, parts: list[_Measures]) -> bool:
    if task.method.classes is not None:
        return task.method.classes
    if task.sample_format.declares_classes and not task.method.row.completes_tensors:
        return True
    rows = [one for part in parts for one in part.class_rows or ()]
    if not rows or any(part.class_rows is None for part in parts):
        return False
    return is_class_map(rows, has_colour_table=task.sample_format.has_colour_table)
