"""Fills a tile with the patch method at the chosen effort, and blends candidate fills by a hold-out."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.core.morphology import contains_square
from trnnm_cli.core.options import Progress
from trnnm_cli.restore import tensors
from trnnm_cli.restore.holdout import difficulty, hide
from trnnm_cli.restore.methods import Effort, MethodOptions
from trnnm_cli.restore.scaling import AsinhStretch, Scale
from trnnm_cli.solvers.completion import Solution
from trnnm_cli.solvers.gradients import ROUNDS, fill_by_gradients
from trnnm_cli.solvers.patch.schedule import Schedule
from trnnm_cli.solvers.patch.solver import refine
from trnnm_cli.solvers.smooth import TENSION, smooth_fill

_INTERLACED_SHARE = 0.35  # of the smooth fill in the result, where no two known lines adjoin
_WIDE = 13  # pixels on a side of a wide gap
_SLACK_ITERATIONS = 90  # without tension, a wide gap settles slowly
_NEAR = 5  # pixels on a side of a gap's neighbourhood
_SMALLEST_PATTERN = 64  # pixels on a side
_CLEAR_WIN = 0.7  # times the smooth fill's squared error; on ordinary photos, low rank comes nowhere near it
_TRIAL_SIDE = 256  # pixels; it bounds the cost of the trials on a large tile
_TRIAL_SHARE = 0.3  # of the work
_LEAST_WEIGHT = 0.03  # a smaller one is noise, and not worth running the candidate for
_GLOBAL_WEIGHT = 0.5
FAST = Schedule(group_size=16, radius=4, rounds=3, noise=(0.4, 0.12), cg_iterations=6)
BALANCED = Schedule(
    group_size=24, radius=6, rounds=9, noise=(1.0, 0.075), cg_iterations=7, light_rounds=4, colour_rounds=2
)
THIN = Schedule(group_size=26, radius=5, rounds=5, noise=(0.4, 0.08), cg_iterations=4, light_rounds=2)
CLIP_FAST = Schedule(
    group_size=18,
    radius=3,
    rounds=4,
    noise=(0.5, 0.1),
    cg_iterations=6,
    window_sigma=4.5,
    wide_match=True,
    frames=5,
    frame_stride=3,
)
CLIP_BALANCED = replace(
    CLIP_FAST,
    group_size=24,
    radius=4,
    rounds=8,
    noise=(0.6, 0.07),
    cg_iterations=8,
    colour_rounds=2,
    frame_stride=2,
)
# These are the candidates of `best`. The first of each list is used alone if no hold-out is possible.
FOR_STILLS = ("patch", "patch-ring", "patch-fine", "patch-broad", "gradients", "smooth-slack", "smooth-taut")
FOR_CLIPS = ("patch-5-frames", "patch-3-frames", "patch-9-frames", "smooth")
_TENSIONS = {"smooth": TENSION, "smooth-slack": 0.0, "smooth-taut": 3.0}
_SCHEDULES = {
    "patch": BALANCED,
    "patch-ring": Schedule(
        group_size=64,
        radius=20,
        rounds=6,
        noise=(0.4, 0.13),
        cg_iterations=4,
        unfolding="pixels",
        colour_rounds=0,
        light_rounds=2,
    ),
    "patch-fine": Schedule(
        group_size=16, radius=8, rounds=6, noise=(0.9, 0.18), cg_iterations=7, window_sigma=2.2
    ),
    "patch-broad": replace(
        BALANCED, group_size=32, radius=4, rounds=6, noise=(0.6, 0.07), window_sigma=5.0, light_rounds=2
    ),
    "patch-3-frames": replace(CLIP_BALANCED, group_size=26, frames=3, rounds=6, noise=(0.4, 0.06)),
    "patch-5-frames": replace(
        CLIP_BALANCED, group_size=20, rounds=12, noise=(1.0, 0.07), window_sigma=5.5, frame_stride=1
    ),
    "patch-9-frames": replace(
        CLIP_BALANCED, group_size=36, frames=9, rounds=10, noise=(1.0, 0.1), window_sigma=6.0, frame_stride=3
    ),
}
_STARTS = {"patch-ring": "patch", "tr-logdet": "gradients"}  # the others start from the smooth fill
_ADMM_ITERATIONS = 12


def fill(samples: Array, unknown: Mask, options: MethodOptions, progress: Progress) -> Solution:
    scale = Scale.of(samples, unknown)
    samples = scale.apply(samples, unknown)
    # Where gaps differ, the bands' linear relations matter more than the peaks' shapes.
    stretch = AsinhStretch.of(samples, unknown) if (unknown == unknown[..., :1]).all() else None
    samples = stretch.apply(samples) if stretch else samples
    filled, weights = _fill(samples, unknown, options.effort, progress)
    if len(samples) == 1:
        filled += _slope_correction(samples, unknown)
    if len(samples) == 1 and _is_interlaced(unknown):
        filled += _INTERLACED_SHARE * (smooth_fill(samples, unknown) - filled)
        weights = {name: (1 - _INTERLACED_SHARE) * weight for name, weight in weights.items()}
        weights["smooth"] = _INTERLACED_SHARE
    filled = scale.undo(stretch.undo(filled) if stretch else filled)
    return Solution(filled, weights=weights if options.effort == "best" else {})


def _fill(
    samples: Array, unknown: Mask, effort: Effort | None, progress: Progress
) -> tuple[Array, dict[str, float]]:
    names: tuple[str, ...]
    if effort == "best":
        names = FOR_STILLS if len(samples) == 1 else FOR_CLIPS
    elif effort == "balanced" and _is_grid_pattern(samples, unknown):
        names = ("patch", "gradients")
    else:
        return refine(smooth_fill(samples, unknown), unknown, _schedule(unknown, effort), progress), {}
    return _blend(samples, unknown, names, progress)


def _schedule(unknown: Mask, effort: Effort | None) -> Schedule:
    if len(unknown) > 1:
        return CLIP_FAST if effort == "fast" else CLIP_BALANCED
    if effort == "fast":
        return FAST
    return THIN if _is_thin(unknown) else BALANCED


def _is_thin(unknown: Mask) -> bool:
    """Tells whether most samples near a still's gaps are known, so that groups hardly depend on the fill."""
    if (unknown != unknown[..., :1]).any():
        return False
    pixels = unknown[0, ..., 0]
    return bool(ndimage.uniform_filter(pixels, _NEAR, np.float32)[pixels].mean() < 0.5)


def _slope_correction(samples: Array, unknown: Mask) -> Array | float:
    """Returns a correction for a still's wide gaps, where patch groups keep the smooth fill's broad shape.

    The smooth fill's tension suits photos, but terrain and similar surfaces continue along their slope. A
    hold-out decides how far to move towards the fill without tension.
    """
    pixels, incomplete = np.all(unknown, -1, keepdims=True), np.any(unknown, -1, keepdims=True)
    if not contains_square(pixels[0, ..., 0], _WIDE) or (hidden := hide(pixels, incomplete)) is None:
        return 0.0

    def change(values: Array, gaps: Mask) -> tuple[Array, Array]:
        taut = smooth_fill(values, gaps)
        return taut, smooth_fill(values, gaps, 0, _SLACK_ITERATIONS) - taut

    grey = samples.mean(-1, keepdims=True)
    taut, slack = change(grey, incomplete | hidden)
    share = min(
        float((grey - taut)[hidden] @ slack[hidden]) / (float(slack[hidden] @ slack[hidden]) + 1e-12), 1
    )
    return share * change(samples, pixels)[1] * pixels if share > _LEAST_WEIGHT else 0.0


def _is_interlaced(unknown: Mask) -> bool:
    """Tells whether no two known lines adjoin.

    Nothing then shows how neighbouring lines relate, so a group's covariance only echoes the fill, and no
    hold-out can have gaps like the real ones.
    """
    known = ~unknown
    adjoining = (known[:, 1:] & known[:, :-1], known[:, :, 1:] & known[:, :, :-1])
    return not all(pairs.any() for pairs in adjoining)


def _is_grid_pattern(samples: Array, unknown: Mask) -> bool:
    """Tells whether one quick round of low rank on the whole tile's gradients clearly wins a hold-out."""
    if len(samples) > 1 or min(samples.shape[1:3]) < _SMALLEST_PATTERN:
        return False
    pixels = np.any(unknown, -1, keepdims=True)
    in_whole_lines = pixels.all(1, keepdims=True) | pixels.all(2, keepdims=True)
    if 2 * np.count_nonzero(in_whole_lines) > np.count_nonzero(pixels):
        return False  # low rank on gradients needs a known part of each line
    hidden = hide(pixels, pixels)
    if hidden is None:
        return False
    grey = samples.mean(-1, keepdims=True)
    start = smooth_fill(grey, pixels | hidden)
    smooth, low_rank = (
        np.square(fill - grey)[hidden].sum()
        for fill in (start, fill_by_gradients(start, pixels | hidden, rounds=1))
    )
    return bool(low_rank < _CLEAR_WIN * smooth)


def _blend(
    samples: Array, unknown: Mask, names: tuple[str, ...], progress: Progress
) -> tuple[Array, dict[str, float]]:
    """Returns the blend of the named candidates and their weights. Without a hold-out, the first is used."""
    share = 0.0

    def heartbeat(_: float) -> None:
        progress(share)

    hidden = hide(unknown, unknown)
    weights = {names[0]: 1.0} if hidden is None else _weigh(samples, unknown, hidden, names, heartbeat)
    fills, result = _Candidates(samples, unknown, heartbeat, trial=False), np.zeros_like(samples)
    for done, (name, weight) in enumerate(weights.items()):
        share = _TRIAL_SHARE + (1 - _TRIAL_SHARE) * done / len(weights)
        if weight:
            result += weight * fills[name]
    return result, weights


def _weigh(
    samples: Array, unknown: Mask, hidden: Mask, names: tuple[str, ...], progress: Progress
) -> dict[str, float]:
    places = np.argwhere(hidden)
    central = places[np.square(places - places.mean(0)).sum(1).argmin()]
    top, left = (
        max(min(middle - _TRIAL_SIDE // 2, size - _TRIAL_SIDE), 0)
        for middle, size in zip(central[1:3], samples.shape[1:3], strict=True)
    )
    crop = np.s_[:, top : top + _TRIAL_SIDE, left : left + _TRIAL_SIDE]
    samples, hidden, widened = samples[crop], hidden[crop], (unknown | hidden)[crop]
    trial = _Candidates(samples, widened, progress, trial=True)
    where = np.broadcast_to(hidden, samples.shape)
    # Hidden gaps that merged with real ones are harder than the real ones, and must not dominate.
    fairness = np.broadcast_to(difficulty(widened), samples.shape)[where] ** -0.5

    def fit(names: tuple[str, ...]) -> dict[str, float]:
        return _fit({name: (trial[name][where] - samples[where]) * fairness for name in names})

    weights = fit(names)
    if names != FOR_STILLS:
        return weights
    # tr-logdet is slow, so it is tried only where low rank over the whole tile has done well.
    if weights["gradients"] > _GLOBAL_WEIGHT:
        return fit((*names, "tr-logdet"))
    return weights | {"tr-logdet": 0.0}


def _fit(errors: dict[str, Array]) -> dict[str, float]:
    """Returns the non-negative weights, summing to 1, whose blend has the least squared error."""
    from scipy.optimize import nnls  # slow to import, and seldom needed

    matrix = np.stack(list(errors.values())).astype(np.float64)
    gram = matrix @ matrix.T
    gram = gram / (gram.diagonal().min() or gram.max() or 1) + 1e-6 * np.eye(len(gram))
    levels, axes = np.linalg.eigh(gram)
    root = np.sqrt(levels.clip(0))[:, None] * axes.T
    # The last row asks for a sum of 1. It sets only the scale of the solution, not its direction.
    weights = nnls(np.vstack([root, np.ones(len(root))]), np.append(np.zeros(len(root)), 1))[0]
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0
    return dict(zip(errors, (weights / weights.sum()).tolist(), strict=True))


class _Candidates(dict[str, Array]):
    """Computes each candidate's fill of one tile on demand, and keeps it.

    A `trial` runs half the rounds, which is enough to rank them.
    """

    def __init__(self, samples: Array, unknown: Mask, progress: Progress, *, trial: bool) -> None:
        self._samples, self._unknown, self._progress = samples, unknown, progress
        self._round_divisor = 2 if trial else 1

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, self._run(name))

    def _run(self, name: str) -> Array:
        if name in _TENSIONS:
            return smooth_fill(self._samples, self._unknown, _TENSIONS[name])
        start = self[_STARTS.get(name, "smooth")]
        if name == "gradients":
            return fill_by_gradients(start, self._unknown, ROUNDS // self._round_divisor)
        if name == "tr-logdet":
            options = MethodOptions(name, max_iter=_ADMM_ITERATIONS // self._round_divisor)
            solution = tensors.fill(start, self._unknown, options, self._progress, start="given")
            return solution.data.astype(np.float32)
        schedule = _SCHEDULES[name]
        rounds, light = (count // self._round_divisor for count in (schedule.rounds, schedule.light_rounds))
        schedule = replace(schedule, rounds=rounds, light_rounds=light)
        return refine(start, self._unknown, schedule, self._progress)
