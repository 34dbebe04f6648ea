"""The settings of the whole-tensor methods, checked against a tensor's shape and filled in."""

import math
from dataclasses import dataclass, replace

from trnnm_cli.errors import UsageError
from trnnm_cli.restore.settings import OPTIONS_OF, Settings
from trnnm_cli.solvers.baselines.fbcp import default_cp_rank
from trnnm_cli.solvers.baselines.silrtc_tt import train_weights
from trnnm_cli.solvers.baselines.tr_als import default_ring_rank
from trnnm_cli.solvers.ring.reshaping import Layout, Shape, plain_layout, ring_layout

PAPER_TOL = 1e-5
PAPER_MAX_ITER = 2000
TENSOR_TOL = 1e-5
"""A tensor may be exactly of low rank, and is then worth solving to many digits; a picture never is."""
TENSOR_MAX_ITER = 1000
PICTURE_STOPS = {
    "trnnm": (1e-2, 300),
    "halrtc": (1e-2, 300),
    "silrtc-tt": (1e-2, 300),
    "tsvd": (1e-2, 300),
    "tr-als": (1e-2, 60),
    "fbcp": (3e-3, 250),
}
"""Each method's tolerance and most iterations."""
MAX_RANK = {"tr-als": 32, "fbcp": 300}
"""Memory grows with the fourth power of a ring's rank, and with the square of a CP rank."""


@dataclass(frozen=True)
class Plan:
    """Fields that the method does not use keep their neutral values."""

    method: str
    tensor_shape: Shape
    tol: float
    max_iter: int
    init: str
    rho: float | None
    """None lets the solver choose and adapt it."""
    d: int = 1
    alpha: tuple[float, ...] = ()
    rank: int = 0

    def details(self) -> dict[str, object]:
        """The settings that the method uses, ready for JSON."""
        names = ("tensor_shape", *(name for name in OPTIONS_OF[self.method] if name != "shape"))
        values = {name: getattr(self, name) for name in names}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}


def plan_tile(settings: Settings, samples: Shape) -> tuple[Plan, Layout]:
    """For (frames, height, width, channels) samples."""
    if settings.shape is not None:
        layout = _given_layout(settings.shape, samples)
    else:
        layout = ring_layout(samples) if "shape" in OPTIONS_OF[settings.method] else plain_layout(samples)
    return _plan(settings, layout.modes, *PICTURE_STOPS[settings.method]), layout


def plan_tensor(settings: Settings, shape: Shape) -> Plan:
    modes = settings.shape or shape
    if math.prod(modes) != math.prod(shape):
        raise UsageError(
            f"--shape {_written(modes)} holds {math.prod(modes)} entries, but the {_written(shape)} "
            f"tensor has {math.prod(shape)}; give sizes with that product"
        )
    if len(modes) < 2:
        raise UsageError(f"a tensor needs two or more modes, and this has {len(modes)}; give it a --shape")
    return _plan(settings, modes, TENSOR_TOL, TENSOR_MAX_ITER)


def _given_layout(modes: Shape, samples: Shape) -> Layout:
    """`modes` may hold the samples as they are, or padded as the automatic shape pads them."""
    automatic = ring_layout(samples)
    for padded in (samples, automatic.padded):
        if math.prod(modes) == math.prod(padded):
            return Layout(samples, padded, modes)
    raise UsageError(
        f"--shape {_written(modes)} holds {math.prod(modes)} samples, but each "
        f"{_written(plain_layout(samples).modes)} tile has {math.prod(samples)}; give sizes with that "
        f"product, or leave it out to get {_written(automatic.modes)}"
    )


def _plan(settings: Settings, modes: Shape, tol: float, max_iter: int) -> Plan:
    if settings.rho is not None:
        tol, max_iter = PAPER_TOL, PAPER_MAX_ITER
    plan = Plan(
        method=settings.method,
        tensor_shape=tuple(map(int, modes)),
        tol=float(tol if settings.tol is None else settings.tol),
        max_iter=int(settings.max_iter or max_iter),
        init=settings.init or "smooth",
        rho=None if settings.rho is None else float(settings.rho),
    )
    equal = (1 / len(modes),) * len(modes)
    match settings.method:
        case "trnnm":
            return replace(plan, d=_step_length(settings, modes), alpha=_weights(settings, modes, equal))
        case "halrtc":
            return replace(plan, alpha=_weights(settings, modes, equal))
        case "silrtc-tt":
            return replace(plan, alpha=_weights(settings, modes, train_weights(modes)))
        case "tr-als":
            return replace(plan, rank=_rank(settings, default_ring_rank(modes)))
        case "fbcp":
            return replace(plan, rank=_rank(settings, default_cp_rank(modes)))
    return plan


def _step_length(settings: Settings, modes: Shape) -> int:
    order = len(modes)
    d = int(settings.d or order // 2)
    if d >= order:
        raise UsageError(
            f"--d is {d}, but the tensor {_written(modes)} has only {order} modes; "
            f"give at most {order - 1}, or leave it out to get {order // 2}"
        )
    return d


def _weights(settings: Settings, modes: Shape, default: tuple[float, ...]) -> tuple[float, ...]:
    alpha = settings.alpha or default
    if len(alpha) != len(default):
        raise UsageError(
            f"--alpha has {len(alpha)} weights, but {settings.method} has {len(default)} unfoldings of "
            f"the tensor {_written(modes)}; give one weight for each, or leave it out"
        )
    return tuple(map(float, alpha))


def _rank(settings: Settings, default: int) -> int:
    rank, most = int(settings.rank or default), MAX_RANK[settings.method]
    if rank > most:
        raise UsageError(
            f"--rank {rank} would take {settings.method} too much time and memory; "
            f"give at most {most}, or leave it out to get {default}"
        )
    return rank


def _written(shape: Shape) -> str:
    """As `--shape` takes it."""
    return "x".join(map(str, shape))
