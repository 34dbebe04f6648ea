"""Several fills, blended by how well each restores a hold-out."""

import numpy as np
from scipy.optimize import nnls

from trnnm_cli.frames import Array, Mask, Progress
from trnnm_cli.restore.candidates import FOR_STILLS, Fills
from trnnm_cli.restore.holdout import difficulty, hide

_TRIAL_SIDE = 256  # pixels; it bounds the cost of the trials on a large tile
_TRIAL_SHARE = 0.3  # of the work
_LEAST_WEIGHT = 0.03  # a smaller one is noise, and not worth running the candidate for
_GLOBAL_WEIGHT = 0.5


def blend(
    samples: Array, unknown: Mask, names: tuple[str, ...], progress: Progress
) -> tuple[Array, dict[str, float]]:
    """The blend of these candidates, and their weights. Without a hold-out it is the first alone."""
    share = 0.0

    def heartbeat(_: float) -> None:
        progress(share)

    hidden = hide(unknown, unknown)
    weights = {names[0]: 1.0} if hidden is None else _weigh(samples, unknown, hidden, names, heartbeat)
    fills, result = Fills(samples, unknown, heartbeat, trial=False), np.zeros_like(samples)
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
    trial = Fills(samples, widened, progress, trial=True)
    where = np.broadcast_to(hidden, samples.shape)
    # Hidden gaps that merged with real ones are harder than the real ones, and must not dominate.
    fairness = np.broadcast_to(difficulty(widened), samples.shape)[where] ** -0.5

    def fit(names: tuple[str, ...]) -> dict[str, float]:
        return _fit({name: (trial[name][where] - samples[where]) * fairness for name in names})

    weights = fit(names)
    if names != FOR_STILLS:
        return weights
    # The paper's model is slow, and of use only where low rank over the whole tile proves itself.
    return fit((*names, "trnnm")) if weights["gradients"] > _GLOBAL_WEIGHT else weights | {"trnnm": 0.0}


def _fit(errors: dict[str, Array]) -> dict[str, float]:
    """The non-negative weights, summing to 1, whose blend has the least squared error."""
    matrix = np.stack(list(errors.values())).astype(np.float64)
    gram = matrix @ matrix.T
    gram = gram / (gram.diagonal().min() or gram.max() or 1) + 1e-6 * np.eye(len(gram))
    levels, axes = np.linalg.eigh(gram)
    root = np.sqrt(levels.clip(0))[:, None] * axes.T
    # The last row asks for a sum of 1. It sets only the scale of the solution, not its direction.
    weights = nnls(np.vstack([root, np.ones(len(root))]), np.append(np.zeros(len(root)), 1))[0]
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0
    return dict(zip(errors, (weights / weights.sum()).tolist(), strict=True))
