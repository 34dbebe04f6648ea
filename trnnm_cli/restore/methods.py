"""The table of methods, and their options. Cheap to import."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self

from trnnm_cli.core.options import (
    COMMON,
    METHOD,
    TENSOR,
    WORK,
    Cluster,
    check_values,
    flag,
    listed,
    option,
    positive,
    whole,
)
from trnnm_cli.errors import UsageError

Effort = Literal["fast", "balanced", "best"]
Init = Literal["smooth", "zero"]


@dataclass(frozen=True)
class Tiling:
    """How a method wants its input cut up. Sizes are in pixels."""

    side: int
    overlap: int
    frames: int = 1
    """The length of a window of frames."""
    margin: int | None = None
    """If set, a tile shrinks to its gaps and this much around them; if not, all have one shape."""
    even_from: int | None = None
    """A picture with a side over this gets an even number of tiles, which leaves no second core idle."""
    whole_up_to: int = 0
    """A picture with no more pixels than a square of this side is not cut."""


# Each for a picture and for a clip.
NEAR_GAPS = Tiling(400, 16, margin=24, even_from=400), Tiling(192, 16, frames=24, margin=16, even_from=96)
PAPER_SIZES = Tiling(256, 24, frames=32, whole_up_to=512), Tiling(160, 24, frames=32, whole_up_to=192)


@dataclass(frozen=True)
class Method:
    summary: str
    module: str
    """One in `restore` has `fill(samples, unknown, options, progress)`, for a tile. One in `solvers`
    completes a tensor, with `defaults(shape)` and `solve(problem, **options)`: see `restore.tensors`."""
    options: dict[str, Any]
    """Those that it takes, with their defaults for pictures. None is left to the module."""
    tilings: tuple[Tiling, Tiling] = PAPER_SIZES
    max_rank: int = 0
    colour_weight: float | None = None
    """What its authors give the colour mode, beside 1 for each of the others."""
    borrows: bool = False
    """Whether it takes what a gap hides from other channels and other frames."""

    @property
    def completes_tensors(self) -> bool:
        """Whether it models a whole tile as one tensor. The others look only near a gap."""
        return self.module.startswith("solvers.")


_NORMS = {"tol": 1e-2, "max_iter": 300, "init": "smooth"}
_FACTORS = {"rank": None, "init": "smooth"}
_RING = {"shape": None, **_FACTORS}
_BASELINE = "for comparison"
METHODS = {
    "trnnm": Method(
        "the paper's",
        "solvers.ring.trnnm_accelerated",
        dict.fromkeys(("d", "shape", "alpha", "rho")) | _NORMS,
    ),
    "tr-logdet": Method(
        "the same without dark lines", "solvers.ring.tr_logdet", {"d": None, "shape": None} | _NORMS
    ),
    "halrtc": Method(
        _BASELINE, "solvers.baselines.halrtc", {"alpha": None, "rho": None} | _NORMS, colour_weight=1e-3
    ),
    "silrtc-tt": Method(_BASELINE, "solvers.baselines.silrtc_tt", {"shape": None, "alpha": None} | _NORMS),
    "tsvd": Method(_BASELINE, "solvers.baselines.tsvd", {"rho": None} | _NORMS),
    # Memory grows with the fourth power of a ring's rank, and with the square of a CP rank.
    "tr-als": Method(
        _BASELINE, "solvers.baselines.tr_als", _RING | {"tol": 1e-2, "max_iter": 60}, max_rank=32
    ),
    "trlrf": Method(
        _BASELINE, "solvers.baselines.trlrf", _RING | {"tol": 1e-3, "max_iter": 500}, max_rank=32
    ),
    "tr-wopt": Method(
        _BASELINE, "solvers.baselines.tr_wopt", _RING | {"tol": 2e-2, "max_iter": 500}, max_rank=32
    ),
    "fbcp": Method(
        _BASELINE, "solvers.baselines.fbcp", _FACTORS | {"tol": 3e-3, "max_iter": 250}, max_rank=300
    ),
    "smooth": Method("the quickest", "restore.smooth", {}, NEAR_GAPS),
    "patch": Method("the best repair", "restore.patch", {"effort": "balanced"}, NEAR_GAPS, borrows=True),
}
"""In the order in which `compare` shows them."""

_BEST_MARGIN = 96  # its candidates include models of the whole tile


def _described() -> str:
    by_summary: dict[str, list[str]] = {}
    for name, row in METHODS.items():
        by_summary.setdefault(row.summary, []).append(f"[bold]{name}[/]")
    return "; ".join(f"{', '.join(names)}: {summary}" for summary, names in by_summary.items()) + "."


@dataclass(frozen=True)
class MethodOptions:
    """How to restore. None stands for the method's own default."""

    method: str = option(
        METHOD,
        "NAME",
        _described(),
        default="auto",
        absent="auto, which is trnnm if one of its options is given, else patch",
        choices=("auto", *METHODS),
        parse=str.lower,
    )
    effort: Effort | None = option(COMMON, "LEVEL", "Choose fast, balanced or best.", absent="balanced")
    d: int | None = option(
        TENSOR,
        "N",
        "Modes in the rows of each unfolding.",
        absent="half the tensor's order",
        requires=whole(1),
    )
    shape: tuple[int, ...] | None = option(
        TENSOR,
        "SIZES",
        "Reshape to this tensor, such as 16x16x16x16x3.",
        absent="automatic",
        requires=(lambda sizes: len(sizes) > 1 and min(sizes) > 0, "two or more sizes of 1 or more"),
        parse=partial(listed, convert=int, flag="--shape", like="16x16x16x16x3", separators=r"[,\sxX×]"),
    )
    alpha: tuple[float, ...] | None = option(
        TENSOR,
        "LIST",
        "A weight for each unfolding, such as 1,1,2,1.",
        absent="equal",
        requires=(
            lambda weights: any(weights) and all(0 <= weight < math.inf for weight in weights),
            "weights of 0 or more, not all 0",
        ),
        parse=partial(listed, convert=float, flag="--alpha", like="1,1,2,1"),
    )
    rho: float | None = option(
        TENSOR,
        "X",
        "ADMM penalty; the paper has 1e-5 for 0-255.",
        absent="automatic",
        requires=positive("1e-5"),
    )
    tol: float | None = option(
        TENSOR,
        "X",
        "Relative tolerance for stopping.",
        absent="by method",
        requires=(lambda tol: 0 <= tol < math.inf, "a number of 0 or more, such as 1e-5"),
    )
    max_iter: int | None = option(
        TENSOR, "N", "Stop after this many iterations.", absent="by method", requires=whole(1)
    )
    init: Init | None = option(TENSOR, "START", "What the gaps start from: smooth or zero.", absent="smooth")
    rank: int | None = option(
        TENSOR, "N", "A ring's rank, or where fbcp starts.", absent="by method", requires=whole(1)
    )
    classes: bool | None = option(
        METHOD,
        None,
        "Treat the values as labels, as in a land-cover map, and fill with nearby ones.",
        absent="for files with a colour table or few values",
    )
    texture: bool | None = option(
        METHOD,
        None,
        "Copy texture and grain from elsewhere in the picture, or fill smoothly.",
        absent="texture in wide holes that you mark in 8-bit photos and video",
    )
    estimate: bool = option(METHOD, None, "Skip the estimate of the error.", default=True)
    threads: int | None = option(
        WORK, "N", "Threads in each job.", absent="the CPUs, shared out", requires=whole(1)
    )
    uncertainty: bool = False
    """Whether each sample's standard error is wanted."""
    as_published: bool = False
    """Whether the defaults are the authors' start and weights. Only `compare` sets it."""
    cluster: Cluster | None = None
    """Where the tiles are filled, if not in this process."""

    @property
    def row(self) -> Method:
        return METHODS[self.method]

    def resolved(self) -> "MethodOptions":
        """These options with `auto` decided. Raises UsageError if they do not go together."""
        if self.method not in ("auto", *METHODS):
            raise UsageError(f"unknown --method {self.method!r}; choose from auto, {', '.join(METHODS)}")
        check_values(self)
        given = {name: value for name in SOLVER_OPTIONS if (value := getattr(self, name)) is not None}
        method = self.method
        if method == "auto":
            method = "trnnm" if given.keys() & METHODS["trnnm"].options.keys() else "patch"
        for name in given:
            if name not in METHODS[method].options:
                users = " or ".join(other for other, row in METHODS.items() if name in row.options)
                raise UsageError(
                    f"{flag(name)} is not an option of the {method} method; "
                    f"leave it out, or use --method {users}"
                )
        lists: dict[str, Any] = {
            name: tuple(value) for name, value in given.items() if name in ("shape", "alpha")
        }
        return replace(
            self, method=method, effort=self.effort or METHODS[method].options.get("effort"), **lists
        )

    def shared_by(self, tiles: int) -> Self:
        """With the threads that each of so many tiles may use."""
        return replace(self, threads=max((self.threads or 1) // max(tiles, 1), 1))

    def tiling(self, height: int, width: int, *, is_clip: bool) -> Tiling:
        tiling = self.row.tilings[is_clip]
        if height * width <= tiling.whole_up_to**2:
            return replace(tiling, side=max(height, width, tiling.side))
        return replace(tiling, margin=_BEST_MARGIN) if self.effort == "best" and not is_clip else tiling


SOLVER_OPTIONS = tuple(dict.fromkeys(name for row in METHODS.values() for name in row.options))
