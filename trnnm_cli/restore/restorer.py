"""Fills the gaps in a stream of frames, window by window and tile by tile."""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from trnnm_cli.core.blocks import Block
from trnnm_cli.core.frames import Array, Frame, Gaps, Mask, MaskedFrame, SampleFormat, distinct
from trnnm_cli.core.iterators import alongside, drained
from trnnm_cli.core.morphology import contains_square
from trnnm_cli.core.options import Progress
from trnnm_cli.errors import UsageError
from trnnm_cli.restore import tensors
from trnnm_cli.restore.blocks import prepared
from trnnm_cli.restore.dates import Timeline
from trnnm_cli.restore.estimate import Estimate, EstimatedError
from trnnm_cli.restore.flow_fill import BufferedFrame, HoleFiller, buffered_frames, find_holes
from trnnm_cli.restore.methods import MethodOptions, Tiling
from trnnm_cli.restore.series import MOST_DATES, WINDOW_SAMPLES, fill_series
from trnnm_cli.restore.smooth import CoarseFill, without_fringes
from trnnm_cli.restore.texture import Texturer
from trnnm_cli.restore.tiles import fill_tiles, tiles
from trnnm_cli.restore.uncertainty import final_errors
from trnnm_cli.restore.windows import OVERLAP, Volume, Window, cross_fade, windows
from trnnm_cli.solvers.compiled import single_threaded_blas
from trnnm_cli.solvers.completion import Solution

_WINDOW_BYTES = 200_000_000  # larger frames get shorter windows
_DEEP_HOLE = 64  # pixels on a side
_NOTHING_KNOWN = (
    "a channel, or a long run of frames, has no known sample to restore from and was left as it is; "
    "use a mask that spares some of it"
)
_EXTRAPOLATED = (
    "empty dates before the first observation or after the last were extrapolated, and may be far off; "
    "--frames leaves them out"
)


class Restored(NamedTuple):
    """A frame with its gaps filled."""

    frame: Frame
    unfilled: tuple[Mask, ...]
    """For each plane, the samples that were excluded or that nothing could be restored from."""
    textured: tuple[Mask, ...] = ()
    """For each plane, the samples that got texture or grain. It is empty if the frame got none."""
    error: Array | None = None
    """The first plane's standard errors in physical units. Only those of filled samples have a meaning."""


class Restorer:
    """Restores the shots or blocks of one input in turn, and adds up what the report says about them.

    The fills keep within the `value_range` of `sample_format`. `progress` may be called from any thread.
    Without a `frame_count` it stays at 0. Unless the options decide on texture, wide holes get it if
    `textures_by_default`.
    """

    def __init__(
        self,
        options: MethodOptions,
        sample_format: SampleFormat,
        progress: Progress = lambda _: None,
        frame_count: int | None = None,
        textures_by_default: bool = False,
    ) -> None:
        from loky import cpu_count

        self.options = replace(options.resolved(), threads=options.threads or cpu_count())
        self._sample_format, self._progress, self._frame_count = sample_format, progress, frame_count
        self.warnings: dict[str, None] = {}  # a set that keeps its order
        self._details: dict[str, Any] = {"effort": self.options.effort} if self.options.effort else {}
        self._weights: defaultdict[str, float] = defaultdict(float)
        self._misfit_norm, self._solved = 0.0, 0
        self._estimate = Estimate(self.options, sample_format)
        self._textures = textures_by_default if options.texture is None else options.texture
        if options.classes and options.texture:
            self.warnings["a class map gets no texture; if this is a picture, pass --no-classes"] = None
        if options.classes and options.uncertainty:
            self.warnings["labels have no units, so their uncertainty only tells where borders are near"] = (
                None
            )
        self._textures &= not options.classes
        self._frames_done = 0
        self._stopped = False

    def restore(
        self,
        shot: Iterable[MaskedFrame],
        block: Block | None = None,
        coarse: CoarseFill | None = None,
        timeline: Timeline | None = None,
    ) -> Generator[Restored, None, None]:
        """Fills the missing samples of one picture or shot. Frames of different shapes are filled apart.

        For the window of a `block`, `coarse` is the whole picture's fill of very wide gaps. Only frames that
        have a `timeline` can be taken for the dates of a series.
        """
        if self.options.uncertainty:  # Dask fills the parts in any order, and must get the same errors.
            self._estimate.start()
        self._stopped, self._pool = False, ThreadPoolExecutor(self.options.threads)
        try:
            for _, clip in itertools.groupby(shot, lambda item: [(p.shape, p.dtype) for p in item[0]]):
                yield from self._restore_clip(clip, block, coarse, timeline)
        finally:
            self._stopped = True
            self._pool.shutdown(cancel_futures=True)

    @property
    def details(self) -> dict[str, Any]:
        """The method's settings and statistics, under the report's keys."""
        total = sum(self._weights.values())
        weights = {name: round(weight / total, 4) for name, weight in self._weights.items()}
        classes = {"classes": True} if self.options.classes else {}
        return self._details | classes | ({"weights": weights} if weights else {})

    @property
    def misfit(self) -> float:
        """The root mean square by which the tiles' models missed the known samples."""
        return self._misfit_norm / math.sqrt(self._solved or 1)

    def estimated_error(self, filled: int) -> EstimatedError:
        if self.options.classes:
            return EstimatedError(note="the labels of a class map have no RSE")
        return (
            self._estimate.result(filled)
            if self.options.estimate
            else EstimatedError(note="skipped by --no-estimate")
        )

    def _restore_clip(
        self,
        clip: Iterator[MaskedFrame],
        block: Block | None,
        coarse: CoarseFill | None,
        timeline: Timeline | None,
    ) -> Iterator[Restored]:
        given: deque[Gaps] = deque()  # Texture must not take a block's coarse fill for known samples.

        def ready(marked: MaskedFrame) -> MaskedFrame:
            given.append(marked[1])
            frame, gaps = prepared(marked, block, coarse, self._sample_format) if block else marked
            return without_fringes(frame, gaps, self._sample_format), gaps

        clip = map(ready, clip)
        head = list(itertools.islice(clip, 2))
        first, is_clip = head[0][0], len(head) > 1
        tilings = [self.options.tiling(*plane.shape[:2], is_clip=is_clip) for plane in first]
        fitting = _WINDOW_BYTES // sum(plane.nbytes for plane in first)
        length = max(min(tilings[0].frames, fitting), 2 * OVERLAP)
        head += itertools.islice(clip, length - 2)
        self._timeline = timeline if timeline and timeline.shows_dates(head, self.options) else None
        if self._timeline:
            length = int(np.clip(WINDOW_SAMPLES // first[0].size, 3 * OVERLAP, MOST_DATES))
        if self._timeline and self.options.texture:
            self.warnings["the frames are the dates of a series, so wide holes got no texture"] = None
        cut = windows(itertools.chain(drained(head), clip), length, uniform=tilings[0].margin is None)
        filler = HoleFiller(self._pool)
        texturer = Texturer(self.options, self._sample_format, block, filler, self._pool, self._check_running)
        # Dates have no motion to follow.
        refill = partial(map, attrgetter("frame")) if self._timeline else filler.refill
        for buffered, filled in alongside(self._restore_windows(cut, tilings), refill):
            gaps = given.popleft()
            frame, textured = texturer.textured(buffered, gaps, is_clip) if self._textures else (filled, ())
            self.warnings |= texturer.warnings
            errors = buffered.errors
            if errors is not None:
                errors = final_errors(
                    errors, gaps.missing[0], buffered.gaps, frame[0], filled[0], self._sample_format.scale
                )
            yield Restored(frame, buffered.gaps.excluded, textured, errors)
        self._estimate.add_texture(texturer.departure)
        self._estimate.add_error(filler.error)

    def _restore_windows(self, cut: Iterator[Window], tilings: list[Tiling]) -> Iterator[BufferedFrame]:
        carried: list[Volume] = []
        for window in cut:
            is_clip = len(window.planes[0].samples) > 1
            uses_frames = (self.options.row.borrows and not self.options.classes) or self._textures
            if is_clip and uses_frames and not self._timeline:
                window = replace(window, holes=find_holes(window.planes[0].missing))
            planes = self._restore_window(window, carried, tilings)
            carried = [] if window.is_last else [plane[-OVERLAP:].copy() for plane in planes]
            planes = [plane[: None if window.is_last else -OVERLAP] for plane in planes]
            # Copies, so that a frame that someone still holds does not keep its whole window alive.
            yield from buffered_frames(planes, window.holes, self._sample_format, copy=is_clip)
            del window, planes

    def _options_for(self, window: Window, index: int, tiling: Tiling) -> MethodOptions:
        """A --shape describes the first plane. Subsampled chroma takes --alpha and --d if they fit it."""
        options = self.options
        if not options.row.completes_tensors:
            # Subsampled chroma holds so little of the error that `fast` costs 0.02 dB at most.
            # Patches cannot see far into a deep hole either, which is left to the motion and the texture.
            is_deep = window.holes is not None and contains_square(np.all(window.holes, 0), _DEEP_HOLE)
            is_cheap = options.effort == "balanced" and (index or is_deep)
            return replace(options, effort="fast") if is_cheap else options
        samples = window.planes[index].samples
        tile = samples[next(tiles(samples.shape[1], samples.shape[2], tiling)).box].shape
        if index == 0:
            settings = tensors.tile_settings(options, tile)  # What does not fit fails here, before any solve.
            self._details = self._details or settings | {"iterations": 0, "converged": True}
            return options
        for options in (replace(self.options, shape=None), replace(self.options, shape=None, alpha=None)):
            with suppress(UsageError):
                tensors.tile_settings(options, tile)
                return options
        return replace(options, d=None)

    def _restore_window(self, window: Window, carried: list[Volume], tilings: list[Tiling]) -> list[Volume]:
        """Restores a window, and returns its planes from the first frame that is not handed out yet."""
        count = len(window.planes[0].samples)
        sizes = np.cumsum([0, *(plane.samples.size for plane in window.planes)])
        marks = self._frames_done + (count - window.repeated) * sizes / sizes[-1]
        self._frames_done += count - window.repeated
        restored = []
        with single_threaded_blas:
            for index, (plane, tiling) in enumerate(zip(window.planes, tilings, strict=True)):
                earlier = carried[index] if carried else None
                progress = partial(self._advance, float(marks[index]), float(marks[index + 1]))
                options = self._options_for(window, index, tiling)
                plane = self._restore_plane(plane, earlier, options, tiling, window, progress)
                plane = plane[max(window.repeated - OVERLAP, 0) :]
                if earlier and not options.classes:
                    cross_fade(earlier, plane, self._sample_format.nodata)
                restored.append(plane)
                progress(1.0)
        return restored

    def _restore_plane(
        self,
        plane: Volume,
        earlier: Volume | None,
        options: MethodOptions,
        tiling: Tiling,
        window: Window,
        progress: Progress,
    ) -> Volume:
        """Returns the plane with masks that say what was filled and what was not."""
        unknown = plane.unknown()
        unseen = np.array([distinct(channel).all() for channel in np.moveaxis(unknown, -1, 0)])
        solvable = (
            Volume(plane.samples, plane.missing & ~unseen, plane.excluded | unseen) if unseen.any() else plane
        )
        pool = options.cluster.waiters if options.cluster else self._pool
        wants_errors = options.uncertainty and plane is window.planes[0]
        if self._timeline:
            errors = self._fill_dates(solvable, self._timeline, window, progress)
        else:
            for solution, filled in fill_tiles(
                solvable, options, self._sample_format, tiling, pool, progress
            ):
                self._record(solution, filled)
            if (options.estimate or wants_errors) and not options.classes:
                self._estimate.add(solvable, options, tiling, window.repeated, pool, window.holes)
            errors = self._estimate.standard_errors(solvable) if wants_errors else None
        plane = replace(plane, errors=errors)
        if not unseen.any():
            return plane
        # Where a whole window is missing, the last frame before it is held, if there is one.
        left = plane.missing & unseen
        if earlier:
            np.copyto(plane.samples, earlier.samples[-1], where=left & ~earlier.excluded[-1])
            left = left & earlier.excluded[-1]
        if left.any():
            self.warnings[_NOTHING_KNOWN] = None
        return replace(plane, missing=plane.missing & ~left, excluded=plane.excluded | left)

    def _fill_dates(
        self, volume: Volume, timeline: Timeline, window: Window, progress: Progress
    ) -> Array | None:
        count = len(volume.samples)
        days = timeline.next_days(count, window.repeated)
        errors = fill_series(volume, days, self.options, self._sample_format, self._pool, progress)
        self._estimate.add_norm(volume[window.repeated :])
        self._estimate.add_error((errors.norm or 0) * math.sqrt(1 - window.repeated / count))
        observed = days[~volume.unknown().all((1, 2, 3))]
        filled = days[distinct(volume.missing).any((1, 2, 3)) & np.ones(count, bool)]
        if len(observed) and ((filled < observed.min()) | (filled > observed.max())).any():
            self.warnings[_EXTRAPOLATED] = None
        self._details["series"] = True
        return errors.standard

    def _record(self, tile: Solution, filled: int) -> None:
        self.warnings |= dict.fromkeys(tile.warnings)
        self._misfit_norm = math.hypot(self._misfit_norm, tile.misfit * math.sqrt(filled))
        self._solved += filled
        for name, weight in tile.weights.items():
            self._weights[name] += weight * filled
        # The worst tile speaks for all: most iterations, and converged only if each did.
        for name, value in tile.statistics.items():
            worst = min if name == "converged" else max
            self._details[name] = worst(value, self._details.get(name, value))

    def _check_running(self) -> None:
        if self._stopped:  # ends the threads that are still running after an error or an interrupt
            raise CancelledError

    def _advance(self, begin: float, end: float, share: float) -> None:
        self._check_running()
        done = begin + share * (end - begin)
        self._progress(min(done / self._frame_count, 1.0) if self._frame_count else 0.0)
