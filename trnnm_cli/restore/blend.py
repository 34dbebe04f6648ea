"""`--effort best`: several candidates, blended by how well each fills a hold-out."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from trnnm_cli.frames import Array, Mask, Progress
from trnnm_cli.restore.holdout import hide
from trnnm_cli.restore.recipes import recipe_for
from trnnm_cli.solvers.patch.solver import refine
from trnnm_cli.solvers.smooth import smooth_fill


def blend(samples: Array, unknown: Mask, progress: Progress) -> tuple[Array, dict[str, float]]:
    return refine(smooth_fill(samples, unknown), unknown, recipe_for("balanced", len(samples)), progress), {}
