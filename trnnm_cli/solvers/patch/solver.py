"""Runs the patch method, which improves a first fill in rounds.

Each round groups similar patches, and solves for the missing samples that bring the groups nearest to a low
rank. The noise level σ, below which detail is smoothed away, falls from round to round.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.options import Progress
from trnnm_cli.solvers.motion.first_fill import fill_along_flow
from trnnm_cli.solvers.patch.block import SIDE
from trnnm_cli.solvers.patch.components import FLOOR, Components, detail_covariance
from trnnm_cli.solvers.patch.joint import solve_jointly
from trnnm_cli.solvers.patch.penalties import Noise, member_penalty, pixel_penalty
from trnnm_cli.solvers.patch.schedule import Schedule
from trnnm_cli.solvers.spectra import related_bands

_PAD = SIDE
_TRUST_IN_MOTION = 0.6  # the first fill's share deep in a gap, where the groups drift towards a blur
_MAX_STACKED = 4  # the most channels whose patches are stacked in one group
_STACKED_GROUP_SIZE = 48
_WIDE = 5  # pixels; in narrower gaps the groups learn the local relation better by themselves
_DEEP = 4.0  # pixels from the nearest known sample of its channel, beyond which the joint model is better


def refine(start: Array, missing: Mask, schedule: Schedule, progress: Progress) -> Array:
    """Improves on a first fill of (frames, height, width, channels) float32 samples of about unit size."""
    # A flat channel, such as opaque alpha, has nothing to gain or to tell, but could split the gaps.
    varying = np.array([np.ptp(channel) > 0 for channel in np.moveaxis(start, -1, 0)])
    if not varying.all():
        refined = start.copy()
        if varying.any():
            unknown = np.broadcast_to(missing, start.shape)[..., varying]
            refined[..., varying] = refine(start[..., varying], unknown, schedule, progress)
        return refined
    if len(start) == 1:
        return _refine(start, missing, schedule, progress)
    start = start.copy()
    trust = _TRUST_IN_MOTION * fill_along_flow(start, missing)
    refined = _refine(start, missing, schedule, progress)
    refined += trust * (start - refined)
    return refined


def _refine(start: Array, missing: Mask, schedule: Schedule, progress: Progress) -> Array:
    padding = ((0, 0), (0, 0), _padding(missing, 1), _padding(missing, 2))
    samples, unknown = (
        np.ascontiguousarray(np.pad(np.moveaxis(array, -1, 0), padding, "symmetric"))
        for array in (start, missing)
    )
    related = [slice(None)] if (unknown == unknown[0]).all() else related_bands(samples, unknown)
    damaged = [bands for bands in related if unknown[bands].any()]
    for index, bands in enumerate(damaged):
        part = samples[bands]
        for done, _ in enumerate(_solve_related(part, unknown[bands], schedule), 1):
            progress((index + min(done / schedule.rounds, 1)) / len(damaged))
        samples[bands] = part
    inner = (
        slice(before, size - after) for (before, after), size in zip(padding, samples.shape, strict=True)
    )
    return np.where(missing, np.moveaxis(samples[tuple(inner)], 0, -1), start)


def _padding(missing: Mask, axis: int) -> tuple[int, int]:
    """Returns how far to mirror the picture at each end of an axis: only where a gap is near that edge.

    If the gaps differ between channels, the joint model reads the whole picture, so both ends are mirrored.
    """
    if (missing != missing[..., :1]).any():
        return _PAD, _PAD
    lines = missing.swapaxes(0, axis)
    return _PAD * bool(lines[: 2 * _PAD].any()), _PAD * bool(lines[-2 * _PAD :].any())


def _solve_related(samples: Array, missing: Mask, schedule: Schedule) -> Iterator[None]:
    """Picks the solver for correlated channels. Each solver fills in place and yields after a round."""
    known_elsewhere = missing & ~missing.all(0)  # in another channel
    if not known_elsewhere.any():
        yield from _solve_components(samples, missing[0], schedule)
    elif len(samples) > _MAX_STACKED:
        yield from solve_jointly(samples, missing, schedule.late())
    elif not ndimage.minimum_filter(known_elsewhere, _WIDE, axes=(2, 3)).any():
        yield from _solve_stacked(samples, missing, schedule)
    else:
        yield from solve_jointly(samples, missing, schedule.late())
        joint = samples.copy()
        yield from _solve_stacked(samples, missing, schedule.late())
        depth = ndimage.gaussian_filter(known_elsewhere.astype(np.float32), _DEEP, axes=(2, 3)) ** 4
        samples += depth * (joint - samples)


def _solve_components(samples: Array, missing: Mask, schedule: Schedule) -> Iterator[None]:
    """Fills channels with equal gaps by principal components, the weak ones only in the last rounds."""
    components = Components(samples, ~missing)
    strong, weak = np.split(components.values, [components.strong])
    for iteration, (sizes, share) in enumerate(schedule.each_round()):
        groups = sizes.groups(strong, missing, iteration)
        if schedule.unfolding == "pixels":
            penalty = pixel_penalty(strong[0], missing, groups, Noise(share, components.floor))
            penalty.minimise(strong[0], sizes.cg_iterations)
        else:
            penalty = components.strong_penalty(missing, groups, share, schedule.window_sigma)
            for component in strong:
                penalty.minimise(component, sizes.cg_iterations)
        if len(weak) and iteration >= schedule.rounds - schedule.colour_rounds:
            penalty = components.weak_penalty(missing, groups, share, schedule.window_sigma)
            for component in weak:
                penalty.minimise(component, sizes.cg_iterations)
        yield
    samples[:] = np.tensordot(components.axes, components.values, 1)


def _solve_stacked(samples: Array, missing: Mask, schedule: Schedule) -> Iterator[None]:
    """Fills channels whose gaps differ, with groups that hold the same patches from every channel."""
    anywhere = np.any(missing, 0)
    variances = detail_covariance(samples, np.ones_like(anywhere)).diagonal()
    scales = np.sqrt(variances + 1e-12).reshape(-1, 1, 1, 1)
    levels = samples.mean((1, 2, 3), keepdims=True)
    scaled = ((samples - levels) / scales).astype(np.float32)
    layers = np.arange(len(samples)) * anywhere.size
    for iteration, (sizes, share) in enumerate(schedule.each_round()):
        group_size = min(sizes.group_size, _STACKED_GROUP_SIZE // len(samples) // 2 * 2)
        groups = replace(sizes, group_size=group_size).groups(scaled, anywhere, iteration)
        groups = (groups[:, None] + layers[:, None]).reshape(len(groups), group_size * len(layers))
        penalty = member_penalty(
            scaled, missing, groups, Noise(share, FLOOR), np.ones(1), schedule.window_sigma
        )
        penalty.minimise(scaled, sizes.cg_iterations)
        yield
    samples[:] = scaled * scales + levels
