"""The fills that a hold-out chooses among, by the names that a report gives them."""

from collections.abc import Callable

from trnnm_cli.frames import Array, Mask, Progress
from trnnm_cli.restore import recipes
from trnnm_cli.restore.settings import Settings
from trnnm_cli.solvers.gradients import fill_by_gradients
from trnnm_cli.solvers.patch.recipe import Recipe
from trnnm_cli.solvers.patch.solver import refine
from trnnm_cli.solvers.smooth import smooth_fill

Step = Callable[[Array, Mask, Progress], Array]


def _patch(recipe: Recipe) -> Step:
    return lambda start, unknown, progress: refine(start, unknown, recipe, progress)


def _paper(start: Array, unknown: Mask, progress: Progress) -> Array:
    from trnnm_cli.restore.tensors import solve_tile  # its imports would slow the default's start

    return solve_tile(start, unknown, Settings("trnnm", max_iter=8), progress).data


# Each with the candidate that it starts from.
_CANDIDATES: dict[str, tuple[str | None, Step]] = {
    "smooth": (None, lambda samples, unknown, _: smooth_fill(samples, unknown)),
    "smooth-slack": (None, lambda samples, unknown, _: smooth_fill(samples, unknown, tension=0)),
    "smooth-taut": (None, lambda samples, unknown, _: smooth_fill(samples, unknown, tension=3)),
    "gradients": ("smooth", lambda start, unknown, _: fill_by_gradients(start, unknown)),
    "trnnm": ("gradients", _paper),
    "patch": ("smooth", _patch(recipes.BALANCED)),
    "patch-fast": ("smooth", _patch(recipes.FAST)),
    "patch-fine": ("smooth", _patch(recipes.FINE)),
    "patch-broad": ("smooth", _patch(recipes.BROAD)),
    "patch-ring": ("patch-broad", _patch(recipes.RING)),
    "patch-3-frames": ("smooth", _patch(recipes.CLIP_LOOSE)),
    "patch-5-frames": ("smooth", _patch(recipes.CLIP_CLOSE)),
    "patch-9-frames": ("smooth", _patch(recipes.CLIP_LONG)),
}
FOR_STILLS = (
    "patch-broad",
    "patch-ring",
    "patch-fine",
    "patch-fast",
    "gradients",
    "smooth-slack",
    "smooth-taut",
)
FOR_CLIPS = ("patch-5-frames", "patch-3-frames", "patch-9-frames", "smooth")
"""The first of each is the one to trust where there is no hold-out."""


class Fills:
    """The candidates' results for one tile and mask, each computed once and only when asked for."""

    def __init__(self, samples: Array, unknown: Mask, heartbeat: Callable[[], None]) -> None:
        self._unknown, self._heartbeat = unknown, heartbeat
        self._results: dict[str | None, Array] = {None: samples}

    def __getitem__(self, name: str | None) -> Array:
        if name is not None and name not in self._results:
            base, step = _CANDIDATES[name]
            self._results[name] = step(self[base], self._unknown, lambda _: self._heartbeat())
        return self._results[name]
