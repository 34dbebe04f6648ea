"""Fills the gaps in a stream of frames, window by window and tile by tile."""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from trnnm_cli.core.blocks import Block
from trnnm_cli.core.frames import Frame, Gaps, Mask, MaskedFrame, SampleFormat, distinct
from trnnm_cli.core.iterators import alongside
from trnnm_cli.core.options import Progress
from trnnm_cli.errors import UsageError
from trnnm_cli.restore import tensors
from trnnm_cli.restore.blocks import prepared
from trnnm_cli.restore.dates import are_dates, as_bands, as_frames
from trnnm_cli.restore.estimate import Estimate
from trnnm_cli.restore.flow_fill import BufferedFrame, HoleFiller, buffered_frames, find_holes
from trnnm_cli.restore.methods import MethodOptions, Tiling
from trnnm_cli.restore.smooth import CoarseFill, without_fringes
from trnnm_cli.restore.texture import Texturer
from trnnm_cli.restore.tiles import fill_tiles, tiles
from trnnm_cli.restore.windows import OVERLAP, Volume, Window, cross_fade, windows
from trnnm_cli.solvers.compiled import single_threaded_blas
from trnnm_cli.solvers.completion import Solution

_WINDOW_BYTES = 200_000_000  # larger frames get shorter windows
_NOTHING_KNOWN = (
    "a channel, or a long run of frames, has no known sample to restore from and was left as it is; "
    "use a mask that spares some of it"
)


class Restored(NamedTuple):
    """A frame with its gaps filled."""

    frame: Frame
    unfilled: tuple[Mask, ...]
    """For each plane, the samples that were excluded or that nothing could be restored from."""
    textured: tuple[Mask, ...] = ()
    """For each plane, the samples that got texture or grain. It is empty if the frame got none."""
    untextured: Frame = ()
    """The frame as it was before that, with the fill of least expected error."""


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
        self._estimate = Estimate(self.options)
        self._textures = textures_by_default if options.texture is None else options.texture
        if options.classes and options.texture:
            self.warnings["a class map gets no texture; if this is a picture, pass --no-classes"] = None
        self._textures &= not options.classes
        self._frames_done = 0
        self._stopped = False

    def restore(
        self, shot: Iterable[MaskedFrame], block: Block | None = None, coarse: CoarseFill | None = None
    ) -> Generator[Restored, None, None]:
        """Fills the missing samples of one picture or shot. Frames of different shapes are filled apart.

        For the window of a `block`, `coarse` is the whole picture's fill of very wide gaps.
        """
        self._stopped, self._pool = False, ThreadPoolExecutor(self.options.threads)
        try:
            for _, clip in itertools.groupby(shot, lambda item: [(p.shape, p.dtype) for p in item[0]]):
                yield from self._restore_clip(clip, block, coarse)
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

    def estimated_rse(self) -> tuple[float | None, str | None]:
        """Returns the estimated RSE, or the reason why there is none."""
        if self.options.classes:
            return None, "the labels of a class map have no RSE"
        return self._estimate.result() if self.options.estimate else (None, "skipped by --no-estimate")

    def _restore_clip(
        self, clip: Iterator[MaskedFrame], block: Block | None, coarse: CoarseFill | None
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
        cut = windows(itertools.chain(head, clip), length, uniform=tilings[0].margin is None)
        filler = HoleFiller(self._pool)
        texturer = Texturer(self.options, self._sample_format, block, filler, self._pool, self._check_running)
        for buffered, filled in alongside(self._restore_windows(cut, tilings), filler.refill):
            gaps = given.popleft()
            frame, textured = texturer.textured(buffered, gaps, is_clip) if self._textures else (filled, ())
            self.warnings |= texturer.warnings
            yield Restored(frame, buffered.gaps.excluded, textured, filled if textured else ())
        self._estimate.add_texture(texturer.departure)
        self._estimate.add_error(filler.error)

    def _restore_windows(self, cut: Iterator[Window], tilings: list[Tiling]) -> Iterator[BufferedFrame]:
        carried: list[Volume] = []
        for window in cut:
            is_clip = len(window.planes[0].samples) > 1
            uses_frames = is_clip and self.options.row.borrows and not self.options.classes
            if (
                uses_frames
                and window.is_last
                and not carried
                and len(tilings) == 1
                and are_dates(window.planes[0])
            ):
                planes = [self._restore_dates(window.planes[0])]
            else:
                if uses_frames or (is_clip and self._textures):
                    window = replace(window, holes=find_holes(window.planes[0].missing))
                planes = self._restore_window(window, carried, tilings)
            carried = [] if window.is_last else [plane[-OVERLAP:].copy() for plane in planes]
            planes = [plane[: None if window.is_last else -OVERLAP] for plane in planes]
            # Copies, so that a frame that someone still holds does not keep its whole window alive.
            yield from buffered_frames(planes, window.holes, self._sample_format, copy=is_clip)
            del window, planes

    def _restore_dates(self, plane: Volume) -> Volume:
        count, height, width, _ = plane.samples.shape
        window = Window([as_bands(plane)], repeated=0, is_last=True)
        progress = partial(self._advance, self._frames_done, self._frames_done + count)
        self._frames_done += count
        with single_threaded_blas:
            tiling = self.options.tiling(height, width, is_clip=False)
            bands = self._restore_plane(window.planes[0], None, self.options, tiling, window, progress)
        return replace(plane, samples=as_frames(bands.samples, count))

    def _options_for(self, window: Window, index: int, tiling: Tiling) -> MethodOptions:
        """A --shape describes the first plane. Subsampled chroma takes --alpha and --d if they fit it."""
        options = self.options
        if not options.row.completes_tensors:
            # Subsampled chroma holds so little of the error that `fast` costs 0.02 dB at most.
            return replace(options, effort="fast") if index and options.effort == "balanced" else options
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
        for solution, filled in fill_tiles(solvable, options, self._sample_format, tiling, pool, progress):
            self._record(solution, filled)
        if options.estimate and not options.classes:
            self._estimate.add(
                solvable,
                options,
                self._sample_format.value_range,
                tiling,
                window.repeated,
                pool,
                window.holes,
            )
        if not unseen.any():
            return plane
        # Where a whole window is missing, the last frame before it is held, if there is one.
        left = plane.missing & unseen
        if earlier:
            np.copyto(plane.samples, earlier.samples[-1], where=left & ~earlier.excluded[-1])
            left = left & earlier.excluded[-1]
        if left.any():
            self.warnings[_NOTHING_KNOWN] = None
        return Volume(plane.samples, plane.missing & ~left, plane.excluded | left)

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
