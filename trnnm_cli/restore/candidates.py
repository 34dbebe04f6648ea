"""The fills that a hold-out chooses among, by the names that a report gives them."""

from dataclasses import replace

from trnnm_cli.frames import Array, Mask, Progress
from trnnm_cli.restore import recipes
from trnnm_cli.restore.settings import Settings
from trnnm_cli.solvers.gradients import ROUNDS, fill_by_gradients
from trnnm_cli.solvers.patch.solver import refine
from trnnm_cli.solvers.smooth import TENSION, smooth_fill

# The first of each is the one to trust where there is no hold-out.
FOR_STILLS = ("patch", "patch-ring", "patch-fine", "patch-broad", "gradients", "smooth-slack", "smooth-taut")
FOR_CLIPS = ("patch-5-frames", "patch-3-frames", "patch-9-frames", "smooth")

_TENSIONS = {"smooth": TENSION, "smooth-slack": 0.0, "smooth-taut": 3.0}
_RECIPES = {
    "patch": recipes.BALANCED,
    "patch-ring": recipes.RING,
    "patch-fine": recipes.FINE,
    "patch-broad": recipes.BROAD,
    "patch-3-frames": recipes.CLIP_LOOSE,
    "patch-5-frames": recipes.CLIP_CLOSE,
    "patch-9-frames": recipes.CLIP_LONG,
}
_STARTS = {"patch-ring": "patch", "trnnm": "gradients"}  # the others start from the smooth fill
_ADMM_STEPS = 8


class Fills:
    """The candidates' results for one tile and mask, each computed once and only when asked for.

    A `trial` runs half the rounds, which is enough to rank them.
    """

    def __init__(self, samples: Array, unknown: Mask, progress: Progress, *, trial: bool) -> None:
        self._samples, self._unknown, self._progress = samples, unknown, progress
        self._haste = 2 if trial else 1
        self._results: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._results:
            self._results[name] = self._run(name)
        return self._results[name]

    def _run(self, name: str) -> Array:
        if name in _TENSIONS:
            return smooth_fill(self._samples, self._unknown, _TENSIONS[name])
        start = self[_STARTS.get(name, "smooth")]
        if name == "gradients":
            return fill_by_gradients(start, self._unknown, ROUNDS // self._haste)
        if name == "trnnm":
            from trnnm_cli.restore.tensors import solve_tile  # its imports would slow the default's start

            settings = Settings("trnnm", max_iter=_ADMM_STEPS // self._haste)
            return solve_tile(start, self._unknown, settings, self._progress).data
        recipe = _RECIPES[name]
        recipe = replace(
            recipe, rounds=recipe.rounds // self._haste, light_rounds=recipe.light_rounds // self._haste
        )
        return refine(start, self._unknown, recipe, self._progress)
