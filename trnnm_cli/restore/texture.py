"""Replaces the fill of wide holes with texture, and gives thin gaps grain.

This runs on whole frames after the tiles and the flow. In a clip, a hole's texture is synthesised once and
then carried along the motion, since a new one in each frame would flicker.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from trnnm_cli.core.blocks import Area, Block
from trnnm_cli.core.frames import Array, Frame, Gaps, Mask, SampleFormat
from trnnm_cli.core.morphology import any_channel, contains_square, dilated, over_channels, subsampled
from trnnm_cli.restore.flow_fill import BufferedFrame, HoleFiller, visible_at
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.restore.scaling import Scale
from trnnm_cli.solvers.motion import flow as flows
from trnnm_cli.solvers.smooth import smooth_fill
from trnnm_cli.solvers.texture.grain import missing_grain
from trnnm_cli.solvers.texture.synthesis import synthesise

_RADIUS = 6  # pixels; a wide hole holds a disc of this radius, so it is over 12 pixels wide
_CONTEXT = 96  # pixels round a hole that are copied from, beside the length of its shorter side
_GRAIN_CONTEXT = 32
_BORDER = 4  # pixels round a hole on which carried texture is matched to the frame's brightness
_TRAVEL = 8.0  # pixels of motion after which the last frame becomes the key frame
_DETAIL = 3.0  # pixels; a blur of this width separates a picture's detail from its broad shapes
_NEW_SCENE = 8.0  # times the detail's variance; a key frame that misfits by more shows something else
_ROUNDS = {"fast": 8, "balanced": 20, "best": 60}
_TOO_LITTLE_KNOWN = (
    "a wide hole has too little known around it to copy texture from, so it got a smooth fill; "
    "mark less, or pass --no-texture"
)
_ACROSS_BLOCKS = (
    "a wide hole crosses the blocks in which so large a picture is restored, so it got a smooth fill; "
    "for texture, restore a crop of the picture"
)


def wide_holes(missing: Mask) -> Mask:
    """Returns the parts of a (height, width) mask that are over 12 pixels wide, with their corners."""
    if not contains_square(missing, _RADIUS):
        return np.zeros(missing.shape, bool)
    outside = np.pad(~missing, 1, constant_values=True)
    near = dilated(outside, _RADIUS, (0,)) | dilated(outside, _RADIUS, (1,))
    near |= dilated(outside, round(_RADIUS / math.sqrt(2)))
    return missing & dilated(~near[1:-1, 1:-1], _RADIUS + 3)


class Texturer:
    """Textures the frames of one shot in turn. `departure` is the norm of all changes that it has made."""

    def __init__(
        self,
        options: MethodOptions,
        sample_format: SampleFormat,
        block: Block | None,
        filler: HoleFiller,
        pool: Executor,
        heartbeat: Callable[[], None],
    ) -> None:
        self._options, self._format, self._block = options, sample_format, block
        self._filler, self._pool, self._heartbeat = filler, pool, heartbeat
        self.warnings: dict[str, None] = {}
        self.departure = 0.0
        self._previous: tuple[BufferedFrame, BufferedFrame] | None = None
        """The last frame before and after it was textured, if it has a textured hole."""
        self._key: tuple[BufferedFrame, Array] | None = None
        """The frame that texture is carried from, and the flow to it. Warping the last one would blur."""

    def textured(self, filled: BufferedFrame, gaps: Gaps, is_clip: bool) -> tuple[Frame, tuple[Mask, ...]]:
        """Returns a filled frame with texture, and for each plane the samples that got it, if any did."""
        colours = gaps.missing[0][..., : filled.frame[0].shape[2] - self._format.alpha]
        missing = over_channels(np.logical_and, colours)[..., 0]
        wide = wide_holes(missing)
        has_holes = wide.any() and not (is_clip and filled.unseen is None)
        if not (has_holes or (self._options.texture and missing.any())):
            if not filled.is_lost:
                self._previous = self._key = None
            return filled.frame, ()
        gaps = replace(gaps, excluded=filled.gaps.excluded)
        result = BufferedFrame(tuple(plane.copy() for plane in filled.frame), gaps, None, self._format)
        usable = ~result.any_plane(gaps.excluded, result.whole)
        known = usable & ~result.any_plane(gaps.missing, result.whole)
        changed = np.zeros(result.size, bool)
        if has_holes:
            holes = wide & usable if filled.unseen is None else wide & usable & (filled.unseen > 0)
            changed = self._fill_holes(filled, result, holes, known, usable)
        if self._options.texture and (thin := missing & usable & ~wide).any():
            area = _around(ndimage.find_objects(thin.view(np.uint8))[0], _GRAIN_CONTEXT, result.size)
            scale, samples = _scaled(result, area, usable)
            grain = missing_grain(samples, thin[area], known[area], usable[area])
            self._add(result, area, scale, grain)
            changed[area] |= any_channel(grain != 0)[..., 0]
        if not filled.is_lost:
            self._previous = (filled, result) if (changed & wide).any() else None
        grid = self._format.chroma_grid
        return result.frame, tuple(
            subsampled(changed[..., None], result.size, plane.shape, grid) & own
            for plane, own in zip(result.frame, gaps.missing, strict=True)
        )

    def _fill_holes(
        self, filled: BufferedFrame, result: BufferedFrame, holes: Mask, known: Mask, usable: Mask
    ) -> Mask:
        """Textures the holes of `result` in place, and returns the pixels that it has changed."""
        changed = np.zeros(result.size, bool)
        labels, _ = ndimage.label(dilated(holes, _BORDER))
        boxes = {n: box for n, box in enumerate(ndimage.find_objects(labels), 1) if self._is_ours(box)}
        self._follow_motion(filled, holes)
        fill = partial(self._new_hole, filled, np.where(holes, labels, 0), known, usable)
        for outcome in list(self._pool.map(fill, boxes, boxes.values())):
            if outcome is None:
                self.warnings[_TOO_LITTLE_KNOWN] = None
                continue
            area, hole, scale, change, is_new = outcome
            share = hole if filled.unseen is None else hole * filled.unseen[area]
            self._add(result, area, scale, share[..., None] * change)
            changed[area] |= hole
            self._key = None if is_new else self._key
        return changed

    def _is_ours(self, box: Area) -> bool:
        """Tells whether a hole lies within the block's core. Two blocks would texture it differently."""
        if self._block is None:
            return True
        pairs = list(zip(box, self._block.inner(_BORDER), strict=True))
        if all(core.start <= span.start and span.stop <= core.stop for span, core in pairs):
            return True
        pairs = list(zip(box, self._block.inner(-_BORDER), strict=True))
        if all(span.start < core.stop and core.start < span.stop for span, core in pairs):
            self.warnings[_ACROSS_BLOCKS] = None
        return False

    def _follow_motion(self, filled: BufferedFrame, holes: Mask) -> None:
        """Extends the flow to the key frame by one frame."""
        if self._previous is None:
            self._key = None
            return
        step, cells = self._filler.flow(filled, self._previous[0], -1), holes[:: flows.CELL, :: flows.CELL]
        if self._key and np.abs(self._key[1][cells]).max(initial=0) < _TRAVEL:
            self._key = self._key[0], flows.chain_flows(step, (0, 0), self._key[1])
        else:
            self._key = self._previous[1], step

    def _new_hole(
        self, filled: BufferedFrame, labels: Array, known: Mask, usable: Mask, label: int, box: Area
    ) -> tuple[Area, Mask, Scale, Array, bool] | None:
        """Returns an area, its hole, its scale, the scaled change and whether any of that was synthesised."""
        area = _around(box, _CONTEXT + min(span.stop - span.start for span in box), filled.size)
        hole, (scale, before) = labels[area] == label, _scaled(filled, area, usable)
        after, left = before, hole
        if self._key:
            after, left = _carried(*self._key, area, before, hole, usable[area], scale)
        if left.any():
            rounds = _ROUNDS[self._options.effort or "balanced"]
            made = synthesise(after, left, known[area], usable[area], rounds, self._heartbeat)
            return None if made is None else (area, hole, scale, made - before, True)
        return area, hole, scale, after - before, False

    def _add(self, result: BufferedFrame, area: Area, scale: Scale, change: Array) -> None:
        result.add_to_missing(area, scale.unit * change.astype(np.float64))
        self.departure = math.hypot(self.departure, scale.unit * float(np.linalg.norm(change)))


def _carried(
    key: BufferedFrame, flow: Array, area: Area, samples: Array, hole: Mask, usable: Mask, scale: Scale
) -> tuple[Array, Mask]:
    """Returns the area with its hole taken from the key frame, and the pixels that it cannot supply."""
    corner, near = (area[0].start, area[1].start), dilated(hole, _BORDER)
    at = flows.destinations(flows.chain_flows(flows.zero_flow(hole.shape), corner, flow), corner, hole.shape)
    excluded = key.any_plane(key.gaps.excluded, key.whole)
    visible = near & usable & visible_at(dilated(excluded, flows.TAPS // 2), at)
    origin = _around(area, math.ceil(np.abs(flow).max()) + flows.TAPS, key.size)
    picture = scale.apply(key.samples(origin), excluded[origin][..., None])
    view = flows.sample(picture, at - np.array([span.start for span in origin], np.float32), visible)
    border, blur = visible & ~hole, partial(ndimage.gaussian_filter, sigma=_DETAIL, axes=(0, 1))
    if not border.any():
        return samples, hole
    misfit = (samples - view)[border].var(0).sum() / ((samples - blur(samples))[border].var(0).sum() + 1e-9)
    if misfit > _NEW_SCENE:
        return samples, hole
    # The light may have changed, so the difference on the border is spread across the hole. The worse the
    # key fits, the more of the broad shapes come from this frame's fill.
    view += smooth_fill((samples - view)[None], ~border[None, ..., None], tension=3.0)[0]
    view += min(misfit, 1) * blur((samples - view) * (hole & visible)[..., None])
    return np.where((hole & visible)[..., None], view, samples), hole & ~visible


def _scaled(frame: BufferedFrame, area: Area, usable: Mask) -> tuple[Scale, Array]:
    samples, excluded = frame.samples(area), ~usable[area][..., None]
    scale = Scale.of(samples, excluded)
    return scale, scale.apply(samples, excluded)


def _around(box: Area, margin: int, size: tuple[int, int]) -> Area:
    return Block.around(box, size, margin).window
