"""Completes a tensor by SiLRTC-TT, which lowers the ranks of a tensor train.

Bengua, Phien, Tuan and Do, "Efficient tensor completion for color image and video recovery: low-rank tensor
train".

It minimises Σ α_k ‖M_k‖* + (f α_k / 2) ‖X[k] − M_k‖², where the first k modes index the rows of
X[k], by turns: M_k is X[k] shrunk by 1/f, and X the α-weighted mean of the M_k where missing.
The paper leaves f to be tuned. Here it rises in stages, and the steps have momentum.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from trnnm_cli.solvers.completion import Problem, Solution, relative, squared_norm
from trnnm_cli.solvers.ring.trnnm_accelerated import threshold_unfolding

FIRST_THRESHOLD = 0.1  # 1/f in the first stage, as a share of the norm of a tensor of ones
STAGE_FACTOR = 4.0
STAGE_SETTLED = 0.005
"""A stage ends when a step is this small beside what the shrinkage takes away."""


def defaults(shape: tuple[int, ...]) -> dict[str, Any]:
    """Returns the paper's α, which is proportional to the shorter side of each unfolding."""
    sides = [min(math.prod(shape[:k]), math.prod(shape[k:])) for k in range(1, len(shape))]
    return {"alpha": tuple(side / sum(sides) for side in sides)}


def solve(problem: Problem, alpha: Sequence[float]) -> Solution:
    x = ahead = problem.start
    missing_share = float(problem.missing.mean())
    reached, threshold = 1.0, FIRST_THRESHOLD
    run = 0
    for iteration in range(1, problem.max_iter + 1):
        pull = -ahead
        for k, weight in enumerate(alpha):
            pull += weight / sum(alpha) * threshold_unfolding(ahead, threshold * x.size**0.5, k, k + 1)
        step = pull * problem.missing
        previous, x = x, ahead + step
        stage_over = relative(squared_norm(step), squared_norm(pull) * missing_share) <= STAGE_SETTLED
        if stage_over:
            reached, threshold = threshold, threshold / STAGE_FACTOR
        if problem.has_converged(iteration, reached):
            return Solution(x, iteration, True)
        # Momentum starts anew in each stage, and whenever it leads uphill.
        run = 0 if stage_over or np.sum(step * (x - previous)) < 0 else run + 1
        ahead = x + run / (run + 3) * (x - previous)
    return Solution(x, problem.max_iter, False)
