"""Completes a tensor by HaLRTC, which minimises the nuclear norms of the mode unfoldings.

Liu, Musialski, Wonka and Ye, "Tensor completion for estimating missing values in visual data". Its objective
is the tensor-ring nuclear norm with d = 1.
"""

from collections.abc import Sequence
from typing import Any

from trnnm_cli.solvers.completion import Problem, Solution
from trnnm_cli.solvers.ring import trnnm_accelerated


def defaults(shape: tuple[int, ...]) -> dict[str, Any]:
    return {"alpha": (1 / len(shape),) * len(shape)}


def solve(problem: Problem, alpha: Sequence[float], rho: float | None) -> Solution:
    return trnnm_accelerated.solve(problem, 1, alpha, rho)
