"""Wide holes in a clip, refilled from the frames in which the motion uncovers what they hide.

This works on whole frames after the tiles, since motion carries content far beyond a tile or a window.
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
from trnnm_cli.core.morphology import any_channel, contains_square
from trnnm_cli.restore.scaling import Scale, clip_and_cast
from trnnm_cli.restore.windows import Volume
from trnnm_cli.solvers.compiled import single_threaded_blas
from trnnm_cli.solvers.fusion import RING, Fusion, fuse_lost_frame
from trnnm_cli.solvers.motion import flow as flows

_LASTING, _PASSING = 7, 21  # pixels: the least width of a hole that stays for three frames, and of any other
_LOST = 0.9
_BRIDGED = 4  # lost frames in a row, across which motion is taken to be steady
_BATCH = 8  # frames that are refilled side by side
_REACH = 96  # frames, each way
_HELD_SAMPLES = 100_000_000  # each way; large frames get a shorter reach
_LAGS = (1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64)  # frames that give a view, beside the furthest
_NEAR = 8  # frames each way that the tiles' fill draws on
_RECOVERED = 0.9  # the trust from which a refilled pixel can stand in for a known one


class BufferedFrame:
    """Subsampled planes appear at full size, as further channels."""

    def __init__(self, frame: Frame, gaps: Gaps, holes: Mask | None, sample_format: SampleFormat) -> None:
        self.frame, self.gaps, self.holes, self._format = frame, gaps, holes, sample_format
        self.size = frame[0].shape[:2]
        self.whole = slice(0, self.size[0]), slice(0, self.size[1])
        self.is_lost = is_lost(gaps.missing[0]) and holes is None
        self.recovered: Mask | None = None
        """Where other frames have shown what the holes hid."""
        self.hidden: Mask | None = None
        """Where the frame itself shows nothing; like the flows, it is found when first needed."""
        self.pyramid: list[Array] = []
        self.flows: dict[int, Array] = {}
        """To the next frame (1) and the one before (-1)."""
        self.lock = threading.Lock()

    def samples(self, area: Area) -> Array:
        return np.concatenate([self._part(plane, area) for plane in self.frame], -1)

    def marked(self, masks: tuple[Mask, ...], area: Area) -> Mask:
        """The pixels at which any plane's mask is set."""
        pixels: Mask = np.any([any_channel(self._part(mask, area))[..., 0] for mask in masks], 0)
        return pixels

    def _part(self, plane: Array, area: Area) -> Array:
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

    def change(self, area: Area, changes: Array) -> None:
        """Adds to the missing samples. A subsampled one takes the mean over its pixels."""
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
    """A window's frames one by one."""

    def own(mask: Mask) -> Mask:
        return np.broadcast_to(distinct(mask).copy(), mask.shape) if copy else mask

    for index in range(len(planes[0].samples)):
        frame = tuple(plane.samples[index].copy() if copy else plane.samples[index] for plane in planes)
        gaps = Gaps(
            tuple(own(plane.missing[index]) for plane in planes),
            tuple(own(plane.excluded[index]) for plane in planes),
        )
        yield BufferedFrame(
            frame,
            gaps,
            own(holes[index]) if holes is not None and holes[index].any() else None,
            sample_format,
        )


def is_lost(missing: Mask) -> bool:
    """Whether a frame has too little left to measure motion on."""
    return share_of(missing) >= _LOST


def find_holes(missing: Mask) -> Mask | None:
    """The pixels of a window's (frames, height, width, channels) gaps that the patch groups cannot bridge."""
    if not contains_square(np.broadcast_to(distinct(missing).any((0, 3)), missing.shape[1:3]), _LASTING):
        return None
    pixels = np.ascontiguousarray(any_channel(missing)[..., 0])
    lasting = pixels.copy()
    lasting[1:] &= pixels[:-1]
    lasting[:-1] &= pixels[1:]
    lasting[0], lasting[-1] = pixels[:3].all(0), pixels[-3:].all(0)
    holes = None
    for gaps, width in ((lasting, _LASTING), (pixels, _PASSING)):
        for frame in range(len(pixels)):
            if contains_square(gaps[frame], width) and not is_lost(pixels[frame]):
                holes = np.zeros_like(pixels) if holes is None else holes
                holes[frame] |= _opened(gaps[frame], width)
    if holes is None or not holes.any():
        return None
    for frame in np.flatnonzero(holes.any((1, 2))).tolist():  # with the rims that are too narrow or move on
        holes[frame] = ndimage.maximum_filter(holes[frame], 2 * RING + 1) & _opened(
            pixels[frame], _LASTING, rim=1
        )
    return holes


def _opened(gaps: Mask, width: int, rim: int = 0) -> Mask:
    """The gaps' pixels that lie in a wholly missing square, or within `rim` pixels of one."""
    opened: Mask = gaps & ndimage.maximum_filter(ndimage.minimum_filter(gaps, width), width + 2 * rim)
    return opened


class HoleFiller:
    """For one clip. Once `refill` has run out, `error` is the norm of the error to expect in its holes."""

    def __init__(self, pool: Executor) -> None:
        self._pool = pool
        self._scale = Scale(np.zeros(1), np.zeros(1))
        self._squared_error = 0.0

    @property
    def error(self) -> float:
        return self._scale.unit * math.sqrt(self._squared_error)

    def refill(self, shots: Iterable[BufferedFrame]) -> Iterator[Frame]:
        """Holds frames back only while there are holes."""
        source, reach = iter(shots), 0
        past: deque[BufferedFrame] = deque(maxlen=_NEAR)
        ahead: deque[BufferedFrame] = deque()
        while shot := ahead.popleft() if ahead else next(source, None):
            batch = [shot]
            if shot.holes is not None or (shot.is_lost and past and not past[-1].is_lost):
                if not reach:
                    reach = int(np.clip(_HELD_SAMPLES // shot.samples(shot.whole).size, _NEAR, _REACH))
                    past = deque(past, maxlen=reach)
                    self._scale = Scale.of(
                        shot.samples(shot.whole), shot.marked(shot.gaps.excluded, shot.whole)[..., None]
                    )
                ahead.extend(itertools.islice(source, max(reach + _BATCH - 1 - len(ahead), 0)))
                batch += [ahead.popleft() for _ in range(min(_BATCH - 1, len(ahead)))]
                while ahead and batch[-1].is_lost:  # it needs the next frame refilled
                    batch.append(ahead.popleft())
                with single_threaded_blas:
                    self._refill_batch(batch, [each for each in (*past, *batch, *ahead) if not each.is_lost])
                    self._bridge([*itertools.islice(reversed(past), 1), *batch])
            past.extend(batch)
            yield from (each.frame for each in batch)

    def _refill_batch(self, batch: list[BufferedFrame], held: list[BufferedFrame]) -> None:
        """Nothing changes until all are done, so the result does not depend on the threads."""
        holed = [shot for shot in batch if shot.holes is not None]
        results = list(self._pool.map(partial(self._refills, held), holed))
        for shot, refills in zip(holed, results, strict=True):
            shot.recovered = np.zeros(shot.size, bool)
            for area, change, trust, squared_error in refills:
                shot.change(area, self._scale.unit * change.astype(np.float64))
                shot.recovered[area] |= trust > _RECOVERED
                self._squared_error += squared_error

    def _bridge(self, shots: list[BufferedFrame]) -> None:
        """Refills short runs of lost frames from the frames on either side, moved to meet."""
        kept = [index for index, shot in enumerate(shots) if not shot.is_lost]
        for first, last in itertools.pairwise(kept):
            if not 1 < last - first <= _BRIDGED + 1:
                continue
            ends = shots[first], shots[last]
            flow = self._flow(*ends, 1)
            for index in range(first + 1, last):
                shot, share = shots[index], (index - first) / (last - first)
                if not is_lost(_opened(any_channel(shot.gaps.missing[0])[..., 0], _PASSING)):
                    continue  # Its few known samples are spread all over, and the tiles make more of them.
                places = [
                    flows.destinations(part, (0, 0), shot.size) for part in flows.split_flow(flow, share)
                ]
                visible = np.stack(
                    [
                        _visible(end.marked(end.gaps.excluded, end.whole), at)
                        for end, at in zip(ends, places, strict=True)
                    ]
                )
                if visible.all(0).any():
                    views = np.stack(list(map(self._view, ends, places, visible)))
                    change = fuse_lost_frame(
                        self._scaled(shot, shot.whole), views, visible, np.array([1 - share, share])
                    )
                    shot.change(shot.whole, self._scale.unit * change.astype(np.float64))

    def _refills(
        self, held: list[BufferedFrame], shot: BufferedFrame
    ) -> list[tuple[Area, Array, Array, float]]:
        """For each hole, its area and what `Fusion.result` gives."""
        assert shot.holes is not None
        index, refills = held.index(shot), []
        labels, _ = ndimage.label(ndimage.maximum_filter(shot.holes, 2 * RING + 1))
        for label, area in enumerate(ndimage.find_objects(labels), 1):
            known = ~shot.marked(shot.gaps.missing + shot.gaps.excluded, area)
            fusion = Fusion(self._scaled(shot, area), known, shot.holes[area] & (labels[area] == label))
            for step in (-1, 1):
                fusion.switch_direction()
                self._gather(held[index::step], step, area, fusion)
            near = held[max(index - _NEAR, 0) : index + _NEAR + 1]
            lasting = np.mean([any_channel(each.gaps.missing[0][area])[..., 0] for each in near], 0)
            refills.append((area, *fusion.result(lasting)))
        return refills

    def _gather(self, way: list[BufferedFrame], step: int, area: Area, fusion: Fusion) -> None:
        """Follows the area from the first shot through the others, and takes the views that show more."""
        corner, shape = (area[0].start, area[1].start), fusion.ring.shape
        flow = flows.zero_flow(shape)
        for lag, (last, shot) in enumerate(itertools.pairwise(way), 1):
            flow = flows.chain_flows(flow, corner, self._flow(last, shot, step))
            if lag not in _LAGS and shot is not way[-1]:
                continue
            hidden = self._prepared(shot)
            if shot is way[-1] and shot.recovered is not None:  # it passes on what earlier frames showed
                hidden = hidden & ~shot.recovered
            at = flows.destinations(flow, corner, shape)
            visible = _visible(hidden, at)
            if not fusion.can_use(visible):
                continue
            # Small errors add up along the way, so the view is aligned anew on the known samples.
            checked = visible & fusion.ring
            flow += flows.residual_flow(
                _grey(fusion.filled), self._view(shot, at, checked, grey=True)[..., 0], checked
            )
            at = flows.destinations(flow, corner, shape)
            visible = _visible(hidden, at)
            if (
                not visible.any()
                or not fusion.add(self._view(shot, at, visible), visible)
                or not fusion.wanted().any()
            ):
                return

    def _flow(self, shot: BufferedFrame, neighbour: BufferedFrame, step: int) -> Array:
        for each in (shot, neighbour):
            self._prepared(each)
        with shot.lock:
            if step not in shot.flows:
                shot.flows[step] = flows.optical_flow(shot.pyramid, neighbour.pyramid, shot.size, flows.STIFF)
        return shot.flows[step]

    def _prepared(self, shot: BufferedFrame) -> Mask:
        """Gives the shot its pyramid, and returns where it shows nothing."""
        with shot.lock:
            if shot.hidden is None:
                gaps = _opened(any_channel(shot.gaps.missing[0])[..., 0], _LASTING, rim=1)
                shot.hidden = gaps | ndimage.maximum_filter(
                    shot.marked(shot.gaps.excluded, shot.whole), _LASTING
                )
                shot.pyramid = flows.pyramid(_grey(self._scaled(shot, shot.whole)), ~shot.hidden)
        return shot.hidden

    def _view(self, shot: BufferedFrame, at: Array, wanted: Mask, *, grey: bool = False) -> Array:
        rows, columns = (
            slice(max(int(line.min()) - flows.TAPS, 0), min(int(line.max()) + flows.TAPS, size))
            for line, size in zip(at[wanted].T, shot.size, strict=True)
        )
        picture = self._scaled(shot, (rows, columns))
        corner = np.array([rows.start, columns.start], np.float32)
        return flows.sample(_grey(picture)[..., None] if grey else picture, at - corner, wanted)

    def _scaled(self, shot: BufferedFrame, area: Area) -> Array:
        return self._scale.apply(shot.samples(area), shot.marked(shot.gaps.excluded, area)[..., None])


def _grey(samples: Array) -> Array:
    grey: Array = samples @ np.full(samples.shape[-1], 1 / samples.shape[-1], np.float32)
    return grey


def _visible(hidden: Mask, at: Array) -> Mask:
    rows, columns = np.rint(at[..., 0]).astype(int), np.rint(at[..., 1]).astype(int)
    inside = (rows >= 0) & (rows < hidden.shape[0]) & (columns >= 0) & (columns < hidden.shape[1])
    visible: Mask = inside & ~hidden[rows * inside, columns * inside]
    return visible
