"""The way into this layer: a stream of frames with gaps in, a stream of restored frames out."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial

import numpy as np

from trnnm_cli.errors import InputError
from trnnm_cli.frames import Frame, Progress, Traits
from trnnm_cli.restore.cpus import usable_cpus
from trnnm_cli.restore.estimate import Estimate
from trnnm_cli.restore.methods import details_for, tiling_for
from trnnm_cli.restore.settings import Settings
from trnnm_cli.restore.tally import Outcome, Tally
from trnnm_cli.restore.threads import Mapper, single_threaded_blas
from trnnm_cli.restore.tiles import Tiling, tiles
from trnnm_cli.restore.volume import restore_volume
from trnnm_cli.restore.windows import OVERLAP, Marked, Volume, Window, cross_fade, windows
from trnnm_cli.solvers.compiled import when_compiling

_WINDOW_BYTES = 200_000_000  # larger frames get shorter windows
_COMPILING = "Compiling the solver for this processor. This takes a few seconds, the first time only."
_BLIND = (
    "a channel, or a long run of frames, has no known sample to restore from and was left as it is; "
    "use a mask that spares some of it"
)


class Restorer:
    """`on_progress` gets the number of frames done, as a fraction, and may be called from any thread."""

    def __init__(
        self,
        settings: Settings,
        traits: Traits,
        *,
        on_progress: Callable[[float], None] | None = None,
        on_notice: Callable[[str], None] | None = None,
    ) -> None:
        self._settings, self._traits = settings.resolved(), traits
        self._on_progress = on_progress or (lambda _: None)
        self._on_notice = on_notice or (lambda _: None)
        self._tally = Tally()
        self._estimate = Estimate(self._settings, traits.value_range)
        self._frames_done = 0
        self._stopped = False

    def restore(self, marked: Iterable[Marked]) -> Iterator[Frame]:
        """The same frames with their missing samples filled. Frames of one shape in a row form a clip."""
        pool = ThreadPoolExecutor(self._settings.threads or usable_cpus())
        try:
            with when_compiling(lambda: self._on_notice(_COMPILING)):
                for _, clip in itertools.groupby(marked, lambda item: [(p.shape, p.dtype) for p in item[0]]):
                    yield from self._restore_clip(clip, pool.map)
        finally:
            self._stopped = True
            pool.shutdown(cancel_futures=True)
        if self._tally.unfilled == self._tally.samples:
            raise InputError(
                "every sample is missing, so there is nothing to restore from; "
                "check the input and the mask (--invert-mask flips a mask file)"
            )

    @property
    def outcome(self) -> Outcome:
        tally = self._tally
        rse, note = self._estimate.result() if self._settings.estimate else (None, "skipped by --no-estimate")
        return Outcome(
            method=self._settings.method,
            filled=tally.filled,
            unfilled=tally.unfilled,
            estimated_rse=rse,
            estimate_note=note,
            details=tally.details(),
            warnings=tuple(tally.warnings),
        )

    def _restore_clip(self, clip: Iterator[Marked], map_: Mapper) -> Iterator[Frame]:
        head = list(itertools.islice(clip, 2))
        first, is_clip = head[0][0], len(head) > 1
        tilings = [tiling_for(self._settings, plane.shape[0], plane.shape[1], is_clip) for plane in first]
        fitting = _WINDOW_BYTES // sum(plane.nbytes for plane in first)
        length = max(min(tilings[0].frames, fitting), 2 * OVERLAP)
        carried: list[Volume] = []
        for window in windows(itertools.chain(head, clip), length, uniform=tilings[0].margin is None):
            planes = self._restore_window(window, carried, tilings, map_)
            carried = [] if window.is_last else [plane[-OVERLAP:].copy() for plane in planes]
            planes = [plane[: None if window.is_last else -OVERLAP] for plane in planes]
            self._tally.add_frames(planes)
            # Copies, so that a frame that someone still holds does not keep its whole window alive.
            frames = zip(*(plane.samples for plane in planes), strict=True)
            yield from (tuple(map(np.copy, frame)) for frame in frames) if is_clip else frames
            del window, planes, frames

    def _restore_window(
        self, window: Window, carried: list[Volume], tilings: list[Tiling], map_: Mapper
    ) -> list[Volume]:
        """The planes from their first frame that was not handed out yet."""
        count, height, width, _ = window.planes[0].samples.shape
        if not self._tally.settings:  # a --d or --shape that does not fit fails here, before any solve
            tile = window.planes[0].samples[next(tiles(height, width, tilings[0])).box]
            self._tally.settings = details_for(self._settings, tile.shape)

        sizes = np.cumsum([0, *(plane.samples.size for plane in window.planes)])
        marks = self._frames_done + (count - window.repeated) * sizes / sizes[-1]
        self._frames_done += count - window.repeated
        restored = []
        with single_threaded_blas():
            for index, (plane, tiling) in enumerate(zip(window.planes, tilings, strict=True)):
                earlier = carried[index] if carried else None
                progress = partial(self._advance, float(marks[index]), float(marks[index + 1]))
                plane = self._restore_plane(plane, earlier, tiling, window.repeated, map_, progress)
                plane = plane[max(window.repeated - OVERLAP, 0) :]
                if earlier:
                    cross_fade(earlier, plane, self._traits.nodata)
                restored.append(plane)
                progress(1.0)
        return restored

    def _restore_plane(
        self,
        plane: Volume,
        earlier: Volume | None,
        tiling: Tiling,
        repeated: int,
        map_: Mapper,
        progress: Progress,
    ) -> Volume:
        """Returns the plane with masks that say what was filled and what was not."""
        unknown = plane.unknown()
        blind = np.array([unknown[..., channel].all() for channel in range(unknown.shape[-1])])
        solvable = Volume(plane.samples, plane.missing & ~blind, plane.void | blind) if blind.any() else plane
        restore_volume(solvable, self._settings, self._traits, tiling, map_, self._tally, progress)
        if self._settings.estimate:
            self._estimate.add(solvable, tiling, repeated, map_)
        if not blind.any():
            return plane
        # Where a whole window is lost, the last frame before it is held, if there is one.
        lost = plane.missing & blind
        if earlier:
            np.copyto(plane.samples, earlier.samples[-1], where=lost & ~earlier.void[-1])
            lost = lost & earlier.void[-1]
        if lost.any():
            self._tally.warnings[_BLIND] = None
        return Volume(plane.samples, plane.missing & ~lost, plane.void | lost)

    def _advance(self, begin: float, end: float, share: float) -> None:
        if self._stopped:  # ends the tiles that are still running after an error or an interrupt
            raise CancelledError
        self._on_progress(begin + share * (end - begin))
