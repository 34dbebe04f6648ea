"""Runs the paper's method, or one that it compares against, on a tile or on a bare tensor."""

import math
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
from trnnm_cli.solvers.ring.reshaping import Layout
from trnnm_cli.solvers.ring.unfolding import unfold

MAX_LEVEL = 30.0
"""In spreads of the data. A mean further from 0 would drown the detail, and is brought in to this."""
FADED = 0.6
"""A fill with less than this share of the smooth fill's level shows as dark stripes."""


@dataclass(frozen=True)
class TileSolution:
    data: Array
    iterations: int
    converged: bool
    warnings: tuple[str, ...]
    details: dict[str, object]
    """As from `tensor_details`; FBCP adds `found_rank`."""

    @property
    def statistics(self) -> dict[str, int]:
        rank = self.details.get("found_rank")
        found = {"found_rank": rank} if isinstance(rank, int) else {}
        return {"iterations": self.iterations, "converged": self.converged} | found


def tensor_details(settings: Settings, shape: tuple[int, int, int, int]) -> dict[str, object]:
    """Every setting for (frames, height, width, channels) tiles. Raises UsageError if one cannot fit."""
    return plan_tile(settings, shape)[0].details()


def solve_tile(start: Array, missing: Mask, settings: Settings, progress: Progress) -> TileSolution:
    """Completes (frames, height, width, channels) floats whose missing samples hold the smooth fill."""
    plan, layout = plan_tile(settings, start.shape)
    missing = np.broadcast_to(missing, start.shape)
    solution = _solve(start, missing, layout, plan, progress)
    if solution.warnings or not _has_faded(solution.data[missing], start[missing]):
        return solution
    cause = "the gaps line up in the tensor and fade towards 0"
    return replace(solution, warnings=(_mask_warning(cause, plan),))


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
    # The entries travel as one column of one channel.
    column = (1, start.size, 1, 1)
    layout = Layout(column, column, plan.tensor_shape)
    solution = _solve(
        start.reshape(column, order="F"), missing.reshape(column, order="F"), layout, plan, progress
    )
    return replace(solution, data=solution.data.reshape(start.shape, order="F"))


def _solve(start: Array, missing: Mask, layout: Layout, plan: Plan, progress: Progress) -> TileSolution:
    if missing.all() or not missing.any():
        return TileSolution(start.copy(), 0, True, (), plan.details())
    means, spread = _means_and_spread(start, missing)
    offsets = means - means.clip(-MAX_LEVEL * spread, MAX_LEVEL * spread)
    if plan.rho is not None:
        offsets = np.zeros_like(means)
    unit = spread or float(np.abs(means - offsets).max())
    if not unit:
        return TileSolution(_merged(start, means, missing), 0, True, (), plan.details())

    scaled = (start - offsets) / unit
    if plan.init == "zero":
        scaled[missing] = 0
    gaps = layout.to_tensor(missing)
    result = _run(
        Problem(layout.to_tensor(scaled), gaps, plan.tol, plan.max_iter, _rising(progress)), plan, unit
    )
    completed = layout.to_samples(result.tensor).astype(np.float64)

    warnings = _stop_warnings(result, plan)
    if any(unfold(gaps, k, 1).all(axis=1).any() for k in range(gaps.ndim)):
        warnings += (_mask_warning("the mask empties whole slices of the tensor", plan),)
    details = plan.details() | ({} if result.rank is None else {"found_rank": result.rank})
    data = _merged(start, completed * unit + offsets, missing)
    return TileSolution(data, result.iterations, result.converged, warnings, details)


def _means_and_spread(start: Array, missing: Mask) -> tuple[Array, float]:
    """Each channel's mean, and the root mean square distance from them, over the known samples."""
    peak = float(np.abs(start).max(where=~missing, initial=0)) or 1.0
    means = np.zeros(start.shape[-1])
    squares = 0.0
    for channel in range(len(means)):
        known = start[..., channel][~missing[..., channel]].astype(np.float64)
        if known.size and known.min() == known.max():
            means[channel] = known[0]
        elif known.size:
            known /= peak  # so that no square overflows or vanishes
            means[channel] = known.mean() * peak
            squares += known.var() * known.size
    return means, math.sqrt(squares / np.count_nonzero(~missing)) * peak


def _merged(start: Array, completed: Array, missing: Mask) -> Array:
    limits = np.finfo(start.dtype)
    merged = start.copy()
    np.copyto(merged, completed.clip(limits.min, limits.max), where=missing)
    return merged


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


def _has_faded(fill: Array, smooth: Array) -> bool:
    """Values that lie on both sides of 0 have no level to lose."""
    level, smooth_level, size = (np.sum(values / fill.size) for values in (fill, smooth, np.abs(smooth)))
    return bool(abs(smooth_level) > FADED * size and level / smooth_level < FADED)


def _mask_warning(cause: str, plan: Plan) -> str:
    remedy = "another --shape" if "shape" in OPTIONS_OF[plan.method] else "--method trnnm"
    return f"{cause}, which {plan.method} cannot recover from; use --method patch, or {remedy}"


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
