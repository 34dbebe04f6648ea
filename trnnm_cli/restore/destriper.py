"""Evens out the stripes in a stream of frames with gaps, and keeps count of what it changes."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, islice
from typing import Any

import numpy as np

from trnnm_cli.core.blocks import Area, Block
from trnnm_cli.core.frames import Array, Frame, Gaps, SampleFormat
from trnnm_cli.restore.scaling import clip_and_cast
from trnnm_cli.restore.stripe_model import Stripes, Strips, clipped, find_stripes, joined, strips_of
from trnnm_cli.restore.stripe_options import Lines
from trnnm_cli.solvers.compiled import single_threaded_blas
from trnnm_cli.solvers.stripes.lines import Pattern
from trnnm_cli.solvers.stripes.streaks import Map

Item = tuple[Frame, Gaps, Block | None]

_WHOLE: Area = np.s_[:, :]
_WINDOW_FRAMES, _WINDOW_SAMPLES = 32, 100_000_000  # Larger frames get shorter windows.
_SCENE = "what --destripe removed looks like the scene's own lines; check it, and keep them with --protect"


@dataclass
class Destriper:
    """Evens out one input. Once `even_out` has run out, `details` and `warnings` say what was done."""

    lines: Lines
    sample_format: SampleFormat
    sensitivity: str | None = None
    simulated: bool = False  # What a simulated mask marks still holds the scene, and is evened out too.
    threads: int | None = 1
    classes: bool = False

    def __post_init__(self) -> None:
        self._corrected, self._total_change, self._largest_change, self._heavy_change = 0, 0.0, 0.0, 0.0
        self._kinds: dict[str, bool] = {}  # whether each is doubtful

    @property
    def details(self) -> dict[str, Any]:
        """Returns the report's keys. The changes are in the samples' own units."""
        return {
            "uneven": ", ".join(self._kinds) if self._corrected else None,
            "corrected": self._corrected,
            "mean_correction": self._total_change / max(self._corrected, 1),
            "largest_correction": self._largest_change,
        }

    @property
    def warnings(self) -> list[str]:
        if self.classes:
            return ["this looks like a class map, so it was not destriped; if it is none, give --no-classes"]
        if not self._corrected:
            remedy = "; --destripe-lines with rows, columns or an angle forces it" * (self.lines == "auto")
            return [f"found no stripes, so nothing was evened out{remedy}"]
        is_scene = self._heavy_change > self._total_change / 2 or all(self._kinds.values())
        return [_SCENE] * is_scene

    def strips(self, frame: Frame, gaps: Gaps, block: Block) -> Strips:
        """Takes what `survey` needs from one frame of a block."""
        return strips_of(self._usable(frame, gaps)[:, *block.inner()], block)

    def survey(self, pieces: list[tuple[Block, list[Strips]]]) -> list[Stripes]:
        return self._study(joined(pieces), 0, [])

    def _usable(self, frame: Frame, gaps: Gaps, index: int = 0) -> Array:
        """Returns a plane as one frame of floats, with NaN for what is neither used nor corrected."""
        plane = frame[index]
        samples = np.array(plane, np.result_type(plane.dtype, np.float32))
        unknown = gaps.excluded[index] | (gaps.missing[index] & (not self.simulated))
        samples[~np.isfinite(samples) | unknown | (plane.dtype.kind == "b")] = np.nan
        return samples[None, ..., :-1] if index == 0 and self.sample_format.alpha else samples[None]

    def _study(
        self, strips: Strips, index: int, old: list[Stripes], *, may_vary: bool = False
    ) -> list[Stripes]:
        """Finds the stripes of a plane. A given direction forces only the first, so colours stay."""
        forced = self.lines != "auto" and index == 0
        with single_threaded_blas:
            found = find_stripes(strips, self.lines, self.sensitivity, old, forced=forced)
        if may_vary and found is not old and not all(isinstance(one.model, Pattern) for one in found):
            alone = self._study({lines: frames[:1] for lines, frames in strips.items()}, index, [])
            if alone and all(one.is_dense for one in alone):
                return [replace(one, varies=True) for one in alone]
        return found

    def even_out(self, marked: Iterable[Item], surveyed: list[Stripes] | None = None) -> Iterator[Frame]:
        """Yields corrected copies of whole frames, or of blocks of an input whose stripes are `surveyed`."""
        with ThreadPoolExecutor(self.threads) as pool:
            for shapes, clip in groupby(marked, lambda item: [plane.shape for plane in item[0]]):
                length = np.clip(_WINDOW_SAMPLES // sum(map(np.prod, shapes)), 3, _WINDOW_FRAMES)
                found = [surveyed or [] for _ in shapes]
                while window := list(islice(clip, length)):
                    for index in range(len(shapes)) if surveyed is None and not self.classes else ():
                        spaced = (self._usable(*one[:2], index) for one in window[:: -(-len(window) // 16)])
                        strips = strips_of(np.vstack(list(spaced)))
                        found[index] = self._study(strips, index, found[index], may_vary=len(window) > 1)
                    self._kinds |= {one.kind: one.is_doubtful for own in found for one in own}
                    # The threads share a picture's tiles, or a clip's frames.
                    outer, inner = (map, pool.map) if len(window) == 1 else (pool.map, map)
                    results = outer(partial(self._without, found, inner), window)
                    for (old, _, block), new in zip(window, results, strict=True):
                        self._count(old, new, block.inner() if block else _WHOLE)
                        yield new

    def _without(self, found: list[list[Stripes]], each: Map, item: Item) -> Frame:
        (*planes,), gaps, block = item
        for index, own in ((index, own) for index, own in enumerate(found) if own):
            after = (before := self._usable(item[0], gaps, index)).copy()
            with np.errstate(over="ignore", invalid="ignore"):
                for stripes in self._study(strips_of(before), index, []) if own[0].varies else own:
                    stripes.remove(after, block.window if block else _WHOLE, each)
            moved = (np.isfinite(after) & (after != before) & ~clipped(before))[0]
            if gaps.protected:
                moved &= ~gaps.protected[index][..., : moved.shape[2]]
            values = after[0] if (before < 0).any() else np.maximum(after[0], 0)  # Counts stay counts.
            planes[index], stored = planes[index].copy(), self.sample_format
            planes[index][..., : moved.shape[2]][moved] = clip_and_cast(
                values[moved], planes[index].dtype, stored.value_range, stored.nodata
            )
        return tuple(planes)

    def _count(self, old: Frame, new: Frame, core: Area) -> None:
        for before, after in ((a[core], b[core]) for a, b in zip(old, new, strict=True) if a is not b):
            moved = (before != after) & np.isfinite(before)
            if (changes := np.abs(after[moved].astype(float) - before[moved])).size:
                self._corrected += changes.size
                self._largest_change = max(self._largest_change, float(changes.max()))
                self._total_change += float(changes.sum())
                # A spectral trace or a chart's rules are few, and stand out more than all that remains.
                low, high = np.quantile(after[np.isfinite(after)][::7].astype(float), (0.05, 0.95))
                if min(after.shape[:2]) / 2 < (heavy := changes[changes > high - low]).size < after.size / 5:
                    self._heavy_change += float(heavy.sum())
