"""Refills wide holes in a clip from other frames, in which the motion uncovers what the holes hide.

This runs on whole frames after the tiles are filled, since motion carries content far beyond one tile.
"""

import itertools
import math
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from functools import partial

import numpy as np
from scipy import ndimage

from trnnm_cli.core.blocks import Area
from trnnm_cli.core.frames import Array, Frame, Gaps, Mask, SampleFormat, distinct, share_of
from trnnm_cli.core.morphology import any_channel, contains_square, dilated
from trnnm_cli.restore.scaling import Scale, clip_and_cast
from trnnm_cli.restore.windows import Volume
from trnnm_cli.solvers.compiled import single_threaded_blas
from trnnm_cli.solvers.fusion import RING, Fusion, fuse_lost_frame
from trnnm_cli.solvers.motion import flow as flows

_LASTING_WIDTH = 7  # pixels: the least width of a hole that stays for three frames
_BRIEF_WIDTH = 21  # pixels: the least width of any other hole
_LOST_SHARE = 0.9  # the missing share from which a frame counts as lost
_MAX_LOST_RUN = 4  # lost frames in a row, at most, across which motion is taken to be steady
_STIFFNESS = 2000.0  # of the flow; high, since it must be carried across the holes
_BATCH = 8  # frames that are refilled side by side
_REACH = 96  # frames that are searched before and after a hole
_HELD_SAMPLES = 100_000_000  # in memory in each direction, which shortens the reach for large frames
_LAGS = (1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64)  # distances of the frames used, with the furthest
_NEAR = 8  # frames each way that the tiles' fill draws on
_RECOVERED = 0.9  # the trust from which a refilled pixel can stand in for a known one


class BufferedFrame:
    """A filled frame with its masks and cached motion. Subsampled planes are read as full-size channels."""

    def __init__(self, frame: Frame, gaps: Gaps, holes: Mask | None, sample_format: SampleFormat) -> None:
        self.frame, self.gaps, self.holes, self._format = frame, gaps, holes, sample_format
        self.size = frame[0].shape[:2]
        self.whole = slice(0, self.size[0]), slice(0, self.size[1])
        self.is_lost = is_lost(gaps.missing[0]) and holes is None
        self.recovered: Mask | None = None
        """The pixels of the holes that other frames have refilled reliably."""
        self.unseen: Array | None = None
        """From 0 to 1, how surely no other frame shows each pixel of the holes."""
        self.hidden: Mask | None = None
        """The pixels that are of no use to other frames. Like the flows, they are found on demand."""
        self.pyramid: list[Array] = []
        self.flows: dict[int, Array] = {}
        """The flows to the next frame (key 1) and to the previous one (key -1)."""
        self.lock = threading.Lock()
        self.errors: Array | None = None
        """The first plane's standard errors, if they were asked for."""

    def samples(self, area: Area) -> Array:
        planes = (np.moveaxis(self._upsampled(plane, area), -1, 0) for plane in self.frame)
        return np.stack([*itertools.chain(*planes)], -1)  # quicker than joining along the short axis

    def any_plane(self, masks: tuple[Mask, ...], area: Area) -> Mask:
        """Returns the area's pixels at which the mask of any plane is set."""
        pixels = np.zeros(self.frame[0][area].shape[:2], bool)
        for mask in masks:
            if distinct(mask).any():
                pixels |= any_channel(self._upsampled(mask, area))[..., 0]
        return pixels

    def _upsampled(self, plane: Array, area: Area) -> Array:
        if plane.shape[:2] == self.size:
            return plane[area]
        rows, columns = self._indices(plane, area)
        return plane.take(rows, 0).take(columns, 1)

    def _indices(self, plane: Array, area: Area) -> list[Array]:
        steps = (round(full / own) for full, own in zip(self.size, plane.shape, strict=False))
        return [
            np.minimum(np.arange(span.start, span.stop) // step, own - 1)
            for span, step, own in zip(area, steps, plane.shape, strict=False)
        ]

    def add_to_missing(self, area: Area, changes: Array) -> None:
        """Adds full-size changes to the area's missing samples. A subsampled plane gets their local mean."""
        parts = np.split(changes, np.cumsum([plane.shape[-1] for plane in self.frame[:-1]]), -1)
        for plane, missing, part in zip(self.frame, self.gaps.missing, parts, strict=True):
            rows, columns = self._indices(plane, area)
            for axis, indices in enumerate((rows, columns)):
                _, firsts, counts = np.unique(indices, return_index=True, return_counts=True)
                part = np.add.reduceat(part, firsts, axis) / counts.reshape(-1, *[1] * (2 - axis))
            own = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            where = missing[own] & (part != 0)
            values = plane[own][where] + part[where]
            plane[own][where] = clip_and_cast(
                values, plane.dtype, self._format.value_range, self._format.nodata
            )


def buffered_frames(
    planes: list[Volume], holes: Mask | None, sample_format: SampleFormat, *, copy: bool
) -> Iterator[BufferedFrame]:
    """Yields a window's frames one by one. With `copy`, they do not keep the window's arrays alive."""

    def own(masks: Mask, index: int) -> Mask:
        mask, differs = masks[index], masks.strides[0]  # Frames can share a mask that is the same in all.
        return np.broadcast_to(distinct(mask).copy(), mask.shape) if copy and differs else mask

    for index in range(len(planes[0].samples)):
        frame = tuple(plane.samples[index].copy() if copy else plane.samples[index] for plane in planes)
        gaps = Gaps(
            tuple(own(plane.missing, index) for plane in planes),
            tuple(own(plane.excluded, index) for plane in planes),
        )
        buffered = BufferedFrame(
            frame,
            gaps,
            own(holes, index) if holes is not None and holes[index].any() else None,
            sample_format,
        )
        buffered.errors = None if planes[0].errors is None else planes[0].errors[index].copy()
        yield buffered


def is_lost(missing: Mask) -> bool:
    """Tells whether a frame has too few known samples to measure motion on."""
    return share_of(missing) >= _LOST_SHARE


def find_holes(missing: Mask) -> Mask | None:
    """Finds the gaps in a (frames, height, width, channels) mask that are too wide for the patch method.

    Returns a (frames, height, width) mask, or None if there are none.
    """
    if len(distinct(missing)) < len(missing):  # All frames have the same gaps.
        shared = find_holes(missing[:1])
        return None if shared is None else np.broadcast_to(shared, missing.shape[:3])
    if not contains_square(
        np.broadcast_to(distinct(missing).any((0, 3)), missing.shape[1:3]), _LASTING_WIDTH
    ):
        return None
    pixels = np.ascontiguousarray(any_channel(missing)[..., 0])
    lasting = pixels.copy()
    lasting[1:] &= pixels[:-1]
    lasting[:-1] &= pixels[1:]
    lasting[0], lasting[-1] = pixels[:3].all(0), pixels[-3:].all(0)
    holes = None
    for gaps, width in ((lasting, _LASTING_WIDTH), (pixels, _BRIEF_WIDTH)):
        for frame in range(len(pixels)):
            if contains_square(gaps[frame], width) and not is_lost(pixels[frame]):
                holes = np.zeros_like(pixels) if holes is None else holes
                holes[frame] |= _opened(gaps[frame], width)
    if holes is None or not holes.any():
        return None
    for frame in np.flatnonzero(holes.any((1, 2))).tolist():  # adds each hole's narrow or moving edges
        holes[frame] = dilated(holes[frame], RING) & _opened(pixels[frame], _LASTING_WIDTH, rim=1)
    return holes


def _opened(gaps: Mask, width: int, rim: int = 0) -> Mask:
    """Returns the missing pixels that lie in a wholly missing square, or within `rim` pixels of one."""
    return gaps & dilated(~dilated(~gaps, width // 2), width // 2 + rim)


class HoleFiller:
    """Refills the holes of one clip. After `refill`, `error` is the estimated norm of the error in them."""

    def __init__(self, pool: Executor) -> None:
        self._pool = pool
        self._scale = Scale(np.zeros(1), np.zeros(1))
        self._squared_error = 0.0

    @property
    def error(self) -> float:
        return self._scale.unit * math.sqrt(self._squared_error)

    def refill(self, frames: Iterable[BufferedFrame]) -> Iterator[Frame]:
        """Yields the frames in order with their holes refilled. It reads ahead only where there are holes."""
        source, reach = iter(frames), 0
        past: deque[BufferedFrame] = deque(maxlen=_NEAR)
        ahead: deque[BufferedFrame] = deque()
        while frame := ahead.popleft() if ahead else next(source, None):
            batch = [frame]
            if frame.holes is not None or (frame.is_lost and past and not past[-1].is_lost):
                if not reach:
                    reach = int(np.clip(_HELD_SAMPLES // frame.samples(frame.whole).size, _NEAR, _REACH))
                    past = deque(past, maxlen=reach)
                    self._scale = Scale.of(
                        frame.samples(frame.whole),
                        frame.any_plane(frame.gaps.excluded, frame.whole)[..., None],
                    )
                ahead.extend(itertools.islice(source, max(reach + _BATCH - 1 - len(ahead), 0)))
                batch += [ahead.popleft() for _ in range(min(_BATCH - 1, len(ahead)))]
                while ahead and batch[-1].is_lost:  # it needs the next frame refilled
                    batch.append(ahead.popleft())
                with single_threaded_blas:
                    self._refill_batch(batch, [each for each in (*past, *batch, *ahead) if not each.is_lost])
                    self._interpolate_lost([*itertools.islice(reversed(past), 1), *batch])
            past.extend(batch)
            yield from (each.frame for each in batch)

    def _refill_batch(self, batch: list[BufferedFrame], held: list[BufferedFrame]) -> None:
        """Computes every refill before it applies any, so the result does not depend on the threads."""
        holed = [frame for frame in batch if frame.holes is not None]
        results = list(self._pool.map(partial(self._fuse_holes, held), holed))
        for frame, refills in zip(holed, results, strict=True):
            frame.recovered, frame.unseen = np.zeros(frame.size, bool), np.zeros(frame.size, np.float16)
            for area, unseen, change, trust, squared_error in refills:
                frame.add_to_missing(area, self._scale.unit * change.astype(np.float64))
                frame.recovered[area] |= trust > _RECOVERED
                frame.unseen[area] += unseen
                self._squared_error += squared_error
                if frame.errors is not None and frame.holes is not None and squared_error:
                    # The views know the size of a hole's error better than its shape does.
                    errors, hole = frame.errors[area], frame.holes[area]
                    share = errors.shape[2] / change.shape[2]
                    errors[hole] *= (
                        self._scale.unit
                        * math.sqrt(share * squared_error)
                        / (np.linalg.norm(errors[hole]) or 1)
                    )

    def _interpolate_lost(self, frames: list[BufferedFrame]) -> None:
        """Refills short runs of lost frames by warping the frames on either side towards them."""
        kept = [index for index, frame in enumerate(frames) if not frame.is_lost]
        for first, last in itertools.pairwise(kept):
            if not 1 < last - first <= _MAX_LOST_RUN + 1:
                continue
            ends = frames[first], frames[last]
            flow = self.flow(*ends, 1)
            for index in range(first + 1, last):
                frame, share = frames[index], (index - first) / (last - first)
                if not is_lost(_opened(any_channel(frame.gaps.missing[0])[..., 0], _BRIEF_WIDTH)):
                    continue  # Its few known samples are spread all over, which suits the tiles better.
                places = [
                    flows.destinations(part, (0, 0), frame.size) for part in flows.split_flow(flow, share)
                ]
                visible = np.stack(
                    [
                        visible_at(end.any_plane(end.gaps.excluded, end.whole), at)
                        for end, at in zip(ends, places, strict=True)
                    ]
                )
                if visible.all(0).any():
                    views = np.stack(list(map(self._view, ends, places, visible)))
                    change = fuse_lost_frame(
                        self._scaled(frame, frame.whole), views, visible, np.array([1 - share, share])
                    )
                    frame.add_to_missing(frame.whole, self._scale.unit * change.astype(np.float64))

    def _fuse_holes(
        self, held: list[BufferedFrame], frame: BufferedFrame
    ) -> list[tuple[Area, Array, Array, Array, float]]:
        """Returns the area and `unseen` of each hole, followed by what `Fusion.result` gives for it."""
        assert frame.holes is not None
        index, refills = held.index(frame), []
        labels, _ = ndimage.label(dilated(frame.holes, RING))
        for label, area in enumerate(ndimage.find_objects(labels), 1):
            known = ~frame.any_plane(frame.gaps.missing + frame.gaps.excluded, area)
            hole = frame.holes[area] & (labels[area] == label)
            fusion = Fusion(self._scaled(frame, area), known, hole)
            for step in (-1, 1):
                fusion.switch_direction()
                self._collect_views(held[index::step], step, area, fusion)
            near = held[max(index - _NEAR, 0) : index + _NEAR + 1]
            lasting = np.mean([any_channel(each.gaps.missing[0][area])[..., 0] for each in near], 0)
            change, trust, squared_error = fusion.result(lasting)
            # The tiles have drawn on the near frames, so one that shows a pixel counts too.
            unseen = hole * (2 * (1 - trust) * lasting**4 - 1).clip(0)
            refills.append((area, unseen, change, trust, squared_error))
        return refills

    def _collect_views(self, frames: list[BufferedFrame], step: int, area: Area, fusion: Fusion) -> None:
        """Tracks the area from the first frame through the others, and adds their views of it to `fusion`."""
        corner, shape = (area[0].start, area[1].start), fusion.ring.shape
        flow = flows.zero_flow(shape)
        for lag, (last, frame) in enumerate(itertools.pairwise(frames), 1):
            flow = flows.chain_flows(flow, corner, self.flow(last, frame, step))
            if lag not in _LAGS and frame is not frames[-1]:
                continue
            hidden = self._prepare(frame)
            if frame is frames[-1] and frame.recovered is not None:  # it passes on what earlier frames showed
                hidden = hidden & ~frame.recovered
            at = flows.destinations(flow, corner, shape)
            visible = visible_at(hidden, at)
            if not fusion.can_use(visible):
                continue
            # Small errors add up from frame to frame, so the view is aligned anew on the known samples.
            checked = visible & fusion.ring
            flow += flows.residual_flow(
                _grey(fusion.filled), self._view(frame, at, checked, grey=True)[..., 0], checked
            )
            at = flows.destinations(flow, corner, shape)
            visible = visible_at(hidden, at)
            if (
                not visible.any()
                or not fusion.add(self._view(frame, at, visible), visible)
                or not fusion.wanted().any()
            ):
                return

    def flow(self, frame: BufferedFrame, neighbour: BufferedFrame, step: int) -> Array:
        """Returns the flow to the next frame (step 1) or the previous one (step -1), measured only once."""
        for each in (frame, neighbour):
            self._prepare(each)
        with frame.lock:
            if step not in frame.flows:
                frame.flows[step] = flows.optical_flow(
                    frame.pyramid, neighbour.pyramid, frame.size, _STIFFNESS
                )
        return frame.flows[step]

    def _prepare(self, frame: BufferedFrame) -> Mask:
        """Builds the frame's pyramid on the first call, and returns its `hidden` mask."""
        with frame.lock:
            if frame.hidden is None:
                gaps = _opened(any_channel(frame.gaps.missing[0])[..., 0], _LASTING_WIDTH, rim=1)
                frame.hidden = gaps | dilated(
                    frame.any_plane(frame.gaps.excluded, frame.whole), _LASTING_WIDTH // 2
                )
                frame.pyramid = flows.pyramid(_grey(self._scaled(frame, frame.whole)), ~frame.hidden)
        return frame.hidden

    def _view(self, frame: BufferedFrame, at: Array, wanted: Mask, *, grey: bool = False) -> Array:
        """Interpolates the frame's scaled samples at the `wanted` positions."""
        rows, columns = (
            slice(max(int(line.min()) - flows.TAPS, 0), min(int(line.max()) + flows.TAPS, size))
            for line, size in zip((at[..., 0][wanted], at[..., 1][wanted]), frame.size, strict=True)
        )
        picture = self._scaled(frame, (rows, columns))
        corner = np.array([rows.start, columns.start], np.float32)
        return flows.sample(_grey(picture)[..., None] if grey else picture, at - corner, wanted)

    def _scaled(self, frame: BufferedFrame, area: Area) -> Array:
        return self._scale.apply(frame.samples(area), frame.any_plane(frame.gaps.excluded, area)[..., None])


def _grey(samples: Array) -> Array:
    grey: Array = samples @ np.full(samples.shape[-1], 1 / samples.shape[-1], np.float32)
    return grey


def visible_at(hidden: Mask, at: Array) -> Mask:
    """Tells which positions lie inside the frame and on a pixel that is not hidden."""
    rows, columns = np.rint(at[..., 0]).astype(int), np.rint(at[..., 1]).astype(int)
    inside = (rows >= 0) & (rows < hidden.shape[0]) & (columns >= 0) & (columns < hidden.shape[1])
    visible: Mask = inside & ~hidden[rows * inside, columns * inside]
    return visible
