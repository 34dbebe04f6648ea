"""The patch method: group, weigh, solve, and again with a smaller σ."""

from collections.abc import Iterator

import numpy as np

from trnnm_cli.frames import Array, Mask, Progress
from trnnm_cli.solvers.motion import follow_motion
from trnnm_cli.solvers.patch.block import SIDE
from trnnm_cli.solvers.patch.by_members import member_penalty
from trnnm_cli.solvers.patch.by_pixels import pixel_penalty
from trnnm_cli.solvers.patch.channels import borrow_detail, detail_covariance, detail_variances
from trnnm_cli.solvers.patch.matching import find_groups, references
from trnnm_cli.solvers.patch.recipe import Recipe
from trnnm_cli.solvers.patch.statistics import Noise

_PAD = SIDE
_FLOOR = 0.002  # of the mean variance of detail: the least roughness that a group is taken to have
_STRONG = 0.2  # a colour component with this share of the first one's variance steers the groups too
_STEERING = 3  # components that a covariance is taken from, at most
_COLOUR_EMPHASIS = 8.0
_COLOUR_NOISE = 2.5
_TRUST_IN_MOTION = 0.6  # deep in a hole no known sample holds the groups, and they drift towards a blur
_BUNDLE = 4  # channels solved as one, at most
_BUNDLE_MEMBERS = 48


def refine(start: Array, missing: Mask, recipe: Recipe, progress: Progress) -> Array:
    """Improves on a first fill of (frames, height, width, channels) float32 samples of about unit size."""
    # A flat channel, such as opaque alpha, has nothing to gain or to tell, but could split the gaps.
    varying = np.array([np.ptp(channel) > 0 for channel in np.moveaxis(start, -1, 0)])
    if not varying.all():
        refined = start.copy()
        if varying.any():
            gaps = np.broadcast_to(missing, start.shape)[..., varying]
            refined[..., varying] = refine(start[..., varying], gaps, recipe, progress)
        return refined
    if len(start) == 1:
        return _refine(start, missing, recipe, progress)
    start = start.copy()
    trust = _TRUST_IN_MOTION * follow_motion(start, missing)
    refined = _refine(start, missing, recipe, progress)
    refined += trust * (start - refined)
    return refined


def _refine(start: Array, missing: Mask, recipe: Recipe, progress: Progress) -> Array:
    padding = ((0, 0), (0, 0), (_PAD, _PAD), (_PAD, _PAD))
    samples, gaps = (
        np.ascontiguousarray(np.pad(np.moveaxis(array, -1, 0), padding, "symmetric"))
        for array in (start, missing)
    )
    if (gaps == gaps[0]).all():
        parts = [_solve_components(samples, gaps[0], recipe)]
    else:
        count = -(-len(samples) // _BUNDLE)
        bundles = zip(np.array_split(samples, count), np.array_split(gaps, count), strict=True)
        parts = [_solve_bundle(bundle, holes, recipe) for bundle, holes in bundles if holes.any()]
    rounds = (None for part in parts for _ in part)
    for done, _ in enumerate(rounds, 1):
        progress(done / (len(parts) * recipe.rounds))
    return np.where(missing, np.moveaxis(samples[:, :, _PAD:-_PAD, _PAD:-_PAD], 0, -1), start)


def _solve_components(samples: Array, missing: Mask, recipe: Recipe) -> Iterator[None]:
    """Where all channels share their gaps, principal components can be solved one by one.

    Nearly all detail is in the first, so the weak ones join only for the last rounds.
    """
    variances, axes = np.linalg.eigh(detail_covariance(samples, ~missing))
    variances, axes = variances[::-1], axes[:, ::-1].astype(np.float32)
    components = np.tensordot(axes.T, samples, 1)
    steering = variances[:_STEERING]
    strong = max(1, int(np.sum(steering > _STRONG * steering[0])))
    floor = max(_FLOOR * float(variances[0]), 1e-10)
    emphasis = np.where(np.arange(len(steering)) < strong, 1, _COLOUR_EMPHASIS)
    for turn, (sizes, share) in enumerate(recipe.schedule()):
        groups = _groups(components[:strong], missing, sizes, sizes.members, turn)
        noise = Noise(share, floor)
        if recipe.unfolding == "pixels":
            pixel_penalty(components[0], missing, groups, noise).lower(components[0], sizes.steps)
        else:
            penalty = member_penalty(components, missing, groups, noise, emphasis[:strong], recipe.spread)
            for component in components[:strong]:
                penalty.lower(component, sizes.steps)
        if len(components) > strong and turn >= recipe.rounds - recipe.colour_rounds:
            noise = Noise(_COLOUR_NOISE * share, floor)
            penalty = member_penalty(components, missing, groups, noise, emphasis, recipe.spread)
            for component in components[strong:]:
                penalty.lower(component, sizes.steps)
        yield
    samples[:] = np.tensordot(axes, components, 1)


def _solve_bundle(samples: Array, missing: Mask, recipe: Recipe) -> Iterator[None]:
    """Where gaps differ between channels, a group holds its patches from each, so they inform one another."""
    borrow_detail(samples, missing)
    anywhere = np.any(missing, 0)
    scales = np.sqrt(detail_variances(samples)).reshape(-1, 1, 1, 1)
    levels = samples.mean((1, 2, 3), keepdims=True)
    scaled = ((samples - levels) / scales).astype(np.float32)
    layers = np.arange(len(samples)) * anywhere.size
    for turn, (sizes, share) in enumerate(recipe.schedule()):
        members = min(sizes.members, _BUNDLE_MEMBERS // len(samples) // 2 * 2)
        groups = _groups(scaled, anywhere, sizes, members, turn)
        groups = (groups[:, None] + layers[:, None]).reshape(len(groups), members * len(layers))
        penalty = member_penalty(scaled, missing, groups, Noise(share, _FLOOR), np.ones(1), recipe.spread)
        penalty.lower(scaled, sizes.steps)
        yield
    samples[:] = scaled * scales + levels


def _groups(samples: Array, missing: Mask, recipe: Recipe, members: int, turn: int) -> Array:
    frame_count, _, width = missing.shape
    frames = min(recipe.frames, frame_count, members // 2)
    corners = references(missing, min(recipe.frame_stride, (frames + 1) // 2), turn)
    shifts = np.array([-2, 2] if recipe.wide_match else [0])
    layers = np.arange(len(samples)) * missing.size
    blocks = (layers[:, None, None] + shifts[:, None] * width + shifts).ravel()
    return find_groups(samples, corners, blocks, recipe.radius, members, frames)
