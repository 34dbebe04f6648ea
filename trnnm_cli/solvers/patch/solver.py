"""The patch method: group, weigh, solve, and again with a smaller σ."""

from collections.abc import Iterator

import numpy as np

from trnnm_cli.frames import Array, Mask, Progress
from trnnm_cli.solvers.patch.block import LANES, SIDE
from trnnm_cli.solvers.patch.channels import borrow_detail, detail_covariance
from trnnm_cli.solvers.patch.matching import find_groups, references
from trnnm_cli.solvers.patch.penalty import GroupPenalty
from trnnm_cli.solvers.patch.recipe import Recipe
from trnnm_cli.solvers.patch.weights import weigh

_PAD = SIDE
_FLOOR = 0.002  # of the mean variance of detail: the least that a group is taken to have
_STRONG = 0.2  # a colour component with this share of the first one's variance steers the groups too
_STEERING = 3  # components that a covariance is taken from, at most
_COLOUR_EMPHASIS = 8.0
_COLOUR_NOISE = 2.5
_BUNDLE = 4  # channels solved as one, at most
_BUNDLE_MEMBERS = 48


def refine(start: Array, missing: Mask, recipe: Recipe, progress: Progress) -> Array:
    """Improves on a first fill of (frames, height, width, channels) float32 samples of about unit size."""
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
    strong = max(1, np.count_nonzero(steering > _STRONG * steering[0]))
    floor = _floor(variances[0])
    emphasis = np.where(np.arange(len(steering)) < strong, 1, _COLOUR_EMPHASIS)
    for turn, noise in enumerate(np.geomspace(*recipe.noise, recipe.rounds)):
        groups = _groups(components[:strong], missing, recipe, recipe.members, turn)
        weights = weigh(components, groups, emphasis[:strong], recipe.spread, noise, floor)
        penalty = GroupPenalty(groups, weights, missing)
        for component in components[:strong]:
            penalty.lower(component, recipe.steps)
        if len(components) > strong and turn >= recipe.rounds - recipe.colour_rounds:
            weights = weigh(components, groups, emphasis, recipe.spread, _COLOUR_NOISE * noise, floor)
            penalty = GroupPenalty(groups, weights, missing)
            for component in components[strong:]:
                penalty.lower(component, recipe.steps)
        yield
    samples[:] = np.tensordot(axes, components, 1)


def _solve_bundle(samples: Array, missing: Mask, recipe: Recipe) -> Iterator[None]:
    """Where gaps differ between channels, a group holds its patches from each, so they inform one another."""
    borrow_detail(samples, missing)
    anywhere = missing.any(0)
    scales = np.sqrt(detail_covariance(samples, ~anywhere).diagonal() + 1e-12).reshape(-1, 1, 1, 1)
    levels = samples.mean((1, 2, 3), keepdims=True)
    scaled = ((samples - levels) / scales).astype(np.float32)
    members = min(recipe.members, min(_BUNDLE_MEMBERS, LANES) // len(samples) // 2 * 2)
    layers = np.arange(len(samples)) * anywhere.size
    for turn, noise in enumerate(np.geomspace(*recipe.noise, recipe.rounds)):
        groups = _groups(scaled, anywhere, recipe, members, turn)
        groups = (groups[:, None] + layers[:, None]).reshape(len(groups), members * len(layers))
        weights = weigh(scaled, groups, np.ones(1), recipe.spread, noise, _floor(1.0))
        GroupPenalty(groups, weights, missing).lower(scaled, recipe.steps)
        yield
    samples[:] = scaled * scales + levels


def _groups(samples: Array, missing: Mask, recipe: Recipe, members: int, turn: int) -> Array:
    frame_count, _, width = missing.shape
    frames = min(recipe.frames, frame_count, members // 2)
    corners = references(missing, recipe.stride, min(recipe.frame_stride, (frames + 1) // 2), turn)
    shifts = np.array([-2, 2] if recipe.wide_match else [0])
    layers = np.arange(len(samples)) * missing.size
    blocks = (layers[:, None, None] + shifts[:, None] * width + shifts).ravel()
    return find_groups(samples, corners, blocks, recipe.radius, members, frames, recipe.own)


def _floor(variance: float) -> float:
    return max(_FLOOR * float(variance), 1e-10)
