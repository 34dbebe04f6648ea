"""Runs the paper's method, or one that it compares against, on a tile or on a bare tensor."""

from dataclasses import dataclass, replace

import numpy as np

from trnnm_cli.errors import InputError
from trnnm_cli.frames import Array, Mask, Progress
from trnnm_cli.restore.settings import OPTIONS_OF, Settings
from trnnm_cli.restore.tensor_plan import Plan, plan_tensor, plan_tile
from trnnm_cli.solvers.admm import minimise, minimise_as_printed
from trnnm_cli.solvers.baselines.fbcp import fbcp
from trnnm_cli.solvers.baselines.silrtc_tt import silrtc_tt
from trnnm_cli.solvers.baselines.tr_als import tr_als
from trnnm_cli.solvers.baselines.tsvd import tubal_terms
from trnnm_cli.solvers.completion import Completion, Problem
from trnnm_cli.solvers.ring.norm import ring_terms
from trnnm_cli.solvers.ring.unfolding import unfold

MAX_LEVEL = 10.0
"""In spreads of the data. A mean further from 0 would drown the detail, and is brought in to this."""
SINGLE_PRECISION_TOL = 1e-3
"""Tighter tolerances need double precision."""


@dataclass(frozen=True)
class TileSolution:
    data: Array
    iterations: int
    converged: bool
    warnings: tuple[str, ...]
    details: dict[str, object]
    """As from `tensor_details`; FBCP adds `found_rank`."""


def tensor_details(settings: Settings, shape: tuple[int, int, int, int]) -> dict[str, object]:
    """Every setting for (frames, height, width, channels) tiles. Raises UsageError if one cannot fit."""
    return plan_tile(settings, shape)[0].details()


def solve_tile(start: Array, missing: Mask, settings: Settings, progress: Progress) -> TileSolution:
    """Completes (frames, height, width, channels) floats whose missing samples hold the smooth fill."""
    plan, layout = plan_tile(settings, start.shape)
    solution = _solve(layout.to_tensor(start), layout.to_tensor(missing), plan, progress)
    return replace(solution, data=_merged(start, layout.to_samples(solution.data), missing))


def solve_tensor(tensor: Array, missing: Mask, settings: Settings, progress: Progress) -> TileSolution:
    """Completes a tensor of any order. No mode is taken to be smooth, so the start is the known mean."""
    plan = plan_tensor(settings, tensor.shape)
    missing = np.broadcast_to(missing, tensor.shape)
    known = tensor[~missing].astype(np.float64)
    if not known.size:
        raise InputError("every entry of the tensor is missing; the mask must be False where it is known")
    if not np.isfinite(known).all():
        raise InputError("the tensor has NaN or infinite entries outside the mask; mark them as missing")
    start = np.full(tensor.shape, np.sum(known / known.size), np.result_type(tensor.dtype, np.float32))
    start[~missing] = known
    arrays = (np.asfortranarray(array).reshape(plan.tensor_shape, order="F") for array in (start, missing))
    solution = _solve(next(arrays), next(arrays), plan, progress)
    return replace(solution, data=_merged(start, solution.data.reshape(start.shape, order="F"), missing))


def _merged(start: Array, completed: Array, missing: Mask) -> Array:
    limits = np.finfo(start.dtype)
    merged = start.copy()
    np.copyto(merged, completed.clip(limits.min, limits.max), where=missing)
    return merged


def _solve(start: Array, missing: Mask, plan: Plan, progress: Progress) -> TileSolution:
    known = start[~missing].astype(np.float64)
    if known.size in (0, start.size):
        return TileSolution(start, 0, True, (), plan.details())
    if known.min() == known.max() and (plan.rho is None or known[0] == 0):
        return TileSolution(np.full_like(start, known[0]), 0, True, (), plan.details())

    offset, unit = _units(known)
    if plan.rho is not None:
        offset = 0.0
    scaled = start.astype(np.float64)
    if plan.init == "zero":
        scaled[missing] = offset
    scaled = (scaled - offset) / unit
    if plan.rho is None and plan.tol >= SINGLE_PRECISION_TOL:
        scaled = scaled.astype(np.float32)
    result = _run(Problem(scaled, missing, plan.tol, plan.max_iter, _rising(progress)), plan, unit)

    details = plan.details() | ({} if result.rank is None else {"found_rank": result.rank})
    warnings = _slice_warnings(missing, plan) + _stop_warnings(result, plan)
    data = result.tensor.astype(np.float64) * unit + offset
    return TileSolution(data, result.iterations, result.converged, warnings, details)


def _units(known: Array) -> tuple[float, float]:
    """The offset and the unit that give the known values a spread of 1 and a moderate mean."""
    peak = float(np.abs(known).max())
    shrunk = known / peak  # so that no square overflows or vanishes
    mean, spread = float(shrunk.mean()), float(shrunk.std()) or 1.0
    level = min(max(mean, -MAX_LEVEL * spread), MAX_LEVEL * spread)
    return (mean - level) * peak, spread * peak


def _run(problem: Problem, plan: Plan, unit: float) -> Completion:
    match plan.method:
        case "silrtc-tt":
            return silrtc_tt(problem, plan.alpha)
        case "tr-als":
            return tr_als(problem, plan.rank)
        case "fbcp":
            return fbcp(problem, plan.rank)
        case "tsvd":
            terms = tubal_terms(plan.tensor_shape)
        case _:  # HaLRTC's norm is the ring's with d = 1
            terms = ring_terms(plan.d, plan.alpha)
    if plan.rho is None:
        return minimise(problem, terms)
    return minimise_as_printed(problem, terms, plan.rho * unit)


def _rising(progress: Progress) -> Progress:
    """Residuals may go up for a while; a progress bar should not go back."""
    best = 0.0

    def report(share: float) -> None:
        nonlocal best
        best = max(best, share)
        progress(best)

    return report


def _slice_warnings(missing: Mask, plan: Plan) -> tuple[str, ...]:
    if not any(unfold(missing, k, 1).all(axis=1).any() for k in range(missing.ndim)):
        return ()
    remedy = "another --shape" if "shape" in OPTIONS_OF[plan.method] else "--method trnnm"
    return (
        f"the mask empties whole slices of the tensor, which {plan.method} cannot recover; "
        f"use --method patch, or {remedy}",
    )


def _stop_warnings(result: Completion, plan: Plan) -> tuple[str, ...]:
    if result.converged:
        return ()
    if result.iterations < plan.max_iter:
        return (
            f"{plan.method} met --tol far from the optimum, because --rho {plan.rho:g} does not suit "
            "these values; leave --rho out, or lower --tol",
        )
    remedy = "raise --max-iter or --tol" + ("" if plan.rho is None else ", or leave --rho out")
    return (f"{plan.method} had not converged at iteration {plan.max_iter}; {remedy}",)
