"""The way into this layer: a stream of frames with gaps in, a stream of restored frames out."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
from threadpoolctl import ThreadpoolController

from trnnm_cli.errors import InputError
from trnnm_cli.frames import Frame, Traits
from trnnm_cli.restore.cpus import usable_cpus
from trnnm_cli.restore.estimate import Estimate, Mapper
from trnnm_cli.restore.methods import LOCAL_METHODS, tiling_for
from trnnm_cli.restore.settings import Settings
from trnnm_cli.restore.tally import Outcome, Tally
from trnnm_cli.restore.tiles import Tiling, tiles
from trnnm_cli.restore.volume import restore_volume
from trnnm_cli.restore.windows import OVERLAP, Marked, Volume, cross_fade, part, volumes, windows
from trnnm_cli.solvers.compiled import when_compiling

_WINDOW_BYTES = 200_000_000  # larger frames get shorter windows
_COMPILING = "Compiling the solver for this processor. This takes a few seconds, the first time only."
_BLIND = (
    "a channel, or a long run of frames, has no known sample at all and was left as it is; "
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
        if self._tally.filled + self._tally.unfilled == self._tally.samples and not self._tally.filled:
            raise InputError(
                "every sample is missing, so there is nothing to restore from; "
                "check the mask, and try --invert-mask if it marks what is known"
            )

    @property
    def outcome(self) -> Outcome:
        tally = self._tally
        rse, note = self._estimate.result() if self._settings.estimate else (None, "skipped by --no-estimate")
        return Outcome(
            method=self._settings.method,
            missing_rate=tally.filled / max(tally.samples, 1),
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
        tilings = [tiling_for(self._settings, *plane.shape[:2], is_clip) for plane in first]  # type: ignore[call-arg]
        fitting = _WINDOW_BYTES // sum(plane.nbytes for plane in first)
        length = max(min(tilings[0].frames, fitting), 2 * OVERLAP)
        carried: list[Volume] = []
        for window, repeated, is_last in windows(
            itertools.chain(head, clip), length, tilings[0].margin is None
        ):
            planes = volumes(window)
            del window
            self._describe(planes[0], tilings[0])
            joined = max(repeated - OVERLAP, 0)
            self._restore_window(planes, carried, tilings, repeated, map_)
            for earlier, plane in zip(carried, planes, strict=False):
                cross_fade(earlier, part(plane, slice(joined, None)), self._traits.nodata)
            finished = [part(plane, slice(joined, None if is_last else -OVERLAP)) for plane in planes]
            carried = [part(plane, slice(-OVERLAP, None), np.copy) for plane in planes] if not is_last else []
            for plane in finished:
                self._tally.add_frames(plane)
            # Copies, so that a frame that someone still holds does not keep its whole window alive.
            for frame in zip(*(plane.samples for plane in finished), strict=True):
                yield tuple(map(np.copy, frame)) if is_clip else frame
            del planes, finished, plane, frame

    def _restore_window(
        self, planes: list[Volume], carried: list[Volume], tilings: list[Tiling], repeated: int, map_: Mapper
    ) -> None:
        fresh = len(planes[0].samples) - repeated
        bounds = np.cumsum([0, *(plane.samples.size for plane in planes)])
        bounds = self._frames_done + fresh * bounds / bounds[-1]
        # Tiles are the unit of parallel work; threads inside BLAS would only fight them.
        with ThreadpoolController().limit(limits=1):
            for index, (plane, tiling) in enumerate(zip(planes, tilings, strict=True)):

                def progress(
                    share: float, span: tuple[float, ...] = tuple(bounds[index : index + 2])
                ) -> None:
                    if self._stopped:
                        raise CancelledError
                    self._on_progress(float(np.interp(share, (0, 1), span)))

                self._give_up_on_blind_channels(plane, carried[index] if carried else None, repeated)
                restore_volume(plane, self._settings, self._traits, tiling, map_, self._tally, progress)
                if self._settings.estimate:
                    self._estimate.add(plane, tiling, slice(repeated, None), map_)
                progress(1.0)
        self._frames_done += fresh

    def _give_up_on_blind_channels(self, plane: Volume, earlier: Volume | None, repeated: int) -> None:
        """Where a window knows nothing of a channel, the window before has to stand in, if there is one."""
        channels = max(plane.missing.shape[-1], plane.void.shape[-1])
        if not plane.missing.any():
            return
        unknown = plane.missing | plane.void if plane.void.any() else plane.missing
        blind = np.array([unknown[..., c % unknown.shape[-1]].all() for c in range(channels)])
        if not blind.any():
            return
        self._tally.warnings[_BLIND] = None
        plane.missing, plane.void = plane.missing & ~blind, plane.void | blind

    def _describe(self, plane: Volume, tiling: Tiling) -> None:
        """Notes the settings in full. A --d or --shape that does not fit fails here, before any solve."""
        if self._tally.settings:
            return
        if self._settings.method in LOCAL_METHODS:
            self._tally.settings = {"effort": self._settings.effort} if self._settings.effort else {}
            return
        from trnnm_cli.restore.tensors import tensor_details

        frames, height, width, channels = plane.samples[
            next(tiles(*plane.samples.shape[1:3], tiling)).box
        ].shape  # type: ignore[call-arg]
        untouched = {"iterations": 0, "converged": True}
        self._tally.settings = tensor_details(self._settings, (frames, height, width, channels)) | untouched
