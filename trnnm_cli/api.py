"""The Python calls on arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trnnm_cli.errors import InputError, UsageError
from trnnm_cli.frames import Array, Gaps, Mask, Progress, Traits
from trnnm_cli.restore.methods import LOCAL_METHODS
from trnnm_cli.restore.restorer import Restorer
from trnnm_cli.restore.settings import Effort, Init, Method, Settings
from trnnm_cli.restore.tensors import solve_tensor


@dataclass(frozen=True, eq=False)
class Result:
    """A restored array, and how it came about."""

    data: Array
    method: str
    details: Mapping[str, Any]
    """The method's settings and statistics, under the names that a report gives them."""
    warnings: tuple[str, ...] = ()
    estimated_rse: float | None = None

    @property
    def iterations(self) -> int | None:
        return self.details.get("iterations")

    @property
    def converged(self) -> bool | None:
        return self.details.get("converged")


def inpaint(
    array: ArrayLike,
    missing: ArrayLike,
    *,
    method: Method = "auto",
    effort: Effort | None = None,
    d: int | None = None,
    shape: Sequence[int] | None = None,
    alpha: Sequence[float] | None = None,
    rho: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Init | None = None,
    rank: int | None = None,
    estimate: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Restores an (H, W) or (H, W, C) picture or a (T, H, W, C) clip, keeping its shape and type.

    `missing` is true where a sample is lost. It is (H, W), (T, H, W) for a clip, or broadcasts to the
    array. The options are those of `trnnm inpaint`; `progress` gets the share done, from any thread.
    """
    settings = Settings(
        method, effort, d, _tuple(shape), _tuple(alpha), rho, tol, max_iter, init, rank, estimate, threads
    )
    original = _numbers(array)
    if original.ndim not in (2, 3, 4):
        raise InputError(
            f"the array has shape {original.shape}; give (H, W), (H, W, C) or (T, H, W, C), "
            "or call complete() for other tensors"
        )
    samples = _as_clip(original).astype(original.dtype.newbyteorder("="), copy=False)
    gaps = _picture_mask(missing, original.shape)
    nowhere = np.zeros((*samples.shape[1:3], 1), bool)
    marked = (
        ((frame,), Gaps((lost,), (~np.isfinite(frame) & ~lost if frame.dtype.kind == "f" else nowhere,)))
        for frame, lost in zip(samples, gaps, strict=True)
    )
    restorer = Restorer(
        settings, Traits(), on_progress=progress and (lambda done: progress(done / len(samples)))
    )
    data = np.empty(samples.shape, original.dtype)
    for index, (plane,) in enumerate(restorer.restore(marked)):
        data[index] = plane
    outcome = restorer.outcome
    details = MappingProxyType(outcome.details)
    return Result(
        data.reshape(original.shape), outcome.method, details, outcome.warnings, outcome.estimated_rse
    )


def complete(
    tensor: ArrayLike,
    missing: ArrayLike,
    *,
    method: Method = "trnnm",
    d: int | None = None,
    shape: Sequence[int] | None = None,
    alpha: Sequence[float] | None = None,
    rho: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Init | None = None,
    rank: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Completes a tensor of any order as it stands, without tiles, and returns floats.

    `missing` is true where an entry is lost, and broadcasts to the tensor.
    """
    if method in (*LOCAL_METHODS, "auto"):
        raise UsageError(f"the {method} method is for pictures and clips; call inpaint() instead")
    settings = Settings(
        method, None, d, _tuple(shape), _tuple(alpha), rho, tol, max_iter, init, rank
    ).resolved()
    values = _numbers(tensor)
    gaps = _broadcast(np.asarray(missing, bool), values.shape, values.shape)
    solution = solve_tensor(values, gaps, settings, progress or (lambda _: None))
    return Result(
        solution.data, method, MappingProxyType(solution.details | solution.statistics), solution.warnings
    )


def _tuple(values: Sequence[Any] | None) -> tuple[Any, ...] | None:
    return None if values is None else tuple(values)


def _numbers(array: ArrayLike) -> Array:
    values = np.asarray(array)
    if values.dtype.kind not in "biuf" or not values.size:
        raise InputError(
            f"the array is {values.dtype} of shape {values.shape}; give real numbers, at least one"
        )
    return values


def _as_clip(array: Array) -> Array:
    return array[None, :, :, None] if array.ndim == 2 else array[None] if array.ndim == 3 else array


def _picture_mask(missing: ArrayLike, shape: tuple[int, ...]) -> Mask:
    """As (T, H, W, 1 or C)."""
    mask = np.asarray(missing, bool)
    per_pixel = len(shape) > 2 and 2 <= mask.ndim < len(shape) and mask.shape[-2:] != shape[-2:]
    if per_pixel or (len(shape) > 2 and mask.shape in (shape[:-1], shape[-3:-1])):
        mask = mask[..., None]
    channels = () if len(shape) == 2 else (1 if mask.shape[-1:] in ((), (1,)) else shape[-1],)
    return _as_clip(_broadcast(mask, shape[: max(len(shape) - 1, 2)] + channels, shape, np.shape(missing)))


def _broadcast(
    mask: Mask, target: tuple[int, ...], shape: tuple[int, ...], given: tuple[int, ...] | None = None
) -> Mask:
    try:
        return np.broadcast_to(mask, target)
    except ValueError:
        raise InputError(
            f"the mask has shape {given or mask.shape} but the array {shape}; give a mask of the same size"
        ) from None
