"""Several fills, blended by how well each restores a hold-out."""

import numpy as np
from scipy.optimize import nnls

from trnnm_cli.frames import Array, Mask, Progress
from trnnm_cli.restore.candidates import FOR_STILLS, Fills
from trnnm_cli.restore.holdout import difficulty, hide

_LEAST_WEIGHT = 0.03  # a smaller one is noise, and not worth running the candidate for
_GLOBAL_WEIGHT = 0.5


def blend(
    samples: Array, unknown: Mask, names: tuple[str, ...], progress: Progress
) -> tuple[Array, dict[str, float]]:
    """The blend of these candidates, and their weights. Without a hold-out it is the first alone."""
    share = 0.0

    def heartbeat(_: float) -> None:
        progress(share)

    weights = dict.fromkeys(names, 0.0) | {names[0]: 1.0}
    hidden = hide(unknown, unknown)
    if hidden is not None:
        trial = Fills(samples, unknown | hidden, heartbeat, trial=True)
        where = np.broadcast_to(hidden, samples.shape)
        # Hidden gaps that merged with real ones are harder than the real ones, and must not dominate.
        fairness = np.broadcast_to(difficulty(unknown | hidden), samples.shape)[where] ** -0.5

        def error(name: str) -> Array:
            result: Array = (trial[name][where] - samples[where]) * fairness
            return result

        errors = {}
        for name in names:
            errors[name] = error(name)
            share += 0.5 / len(names)
        weights = _fit(errors)
        # The paper's model is slow, and of use only where low rank over the whole tile proves itself.
        if names == FOR_STILLS:
            is_global = weights["gradients"] > _GLOBAL_WEIGHT
            weights = _fit(errors | {"trnnm": error("trnnm")}) if is_global else weights | {"trnnm": 0.0}

    fills, result = Fills(samples, unknown, heartbeat, trial=False), np.zeros_like(samples)
    for name, weight in weights.items():
        if weight:
            result += weight * fills[name]
        share += 0.5 / len(weights)
    return result, weights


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
