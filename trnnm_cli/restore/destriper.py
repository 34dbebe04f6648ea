"""`--destripe`: a stream of frames with gaps in, the same with their lines evened out."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import ndimage

from trnnm_cli.core.frames import Array, Frame, Mask, MaskedFrame, SampleFormat
from trnnm_cli.restore.scaling import clip_and_cast
from trnnm_cli.restore.stripe_options import StripeOptions
from trnnm_cli.solvers.compiled import single_threaded_blas
from trnnm_cli.solvers.stripes.bands import find_patterns
from trnnm_cli.solvers.stripes.lines import Pattern
from trnnm_cli.solvers.stripes.streaks import has_streaks, without_streaks

Item = TypeVar("Item")

_WINDOW_FRAMES, _WINDOW_SAMPLES = 32, 100_000_000  # larger frames get shorter windows
_FRAMES_USED = 16  # of a window, for its pattern
_PROBES = 3  # frames of a window that show whether each has stripes of its own
_NOTABLE = 0.3  # of what a clip's pattern takes away: stripes that are left must be so strong to count
_BACKGROUND = 0.75  # of a band: a value that covers so much is a plain background, and not clipped


class Destriper:
    """Evens out one picture or clip. Once `even_out` has run out, the attributes say what was done."""

    def __init__(
        self, options: StripeOptions, sample_format: SampleFormat, *, simulated: bool = False
    ) -> None:
        """Samples that a `simulated` mask marks still hold the scene, and are evened out with the rest."""
        self._simulated = simulated
        lines = options.resolved().destripe_lines
        self._directions: list[str] = [lines] if lines in ("rows", "columns") else ["columns", "rows"]
        self._sample_format = sample_format
        self.corrected = 0
        """The known samples that changed."""
        self._total_change = self._largest_change = 0.0
        self._kinds: dict[str, None] = {}  # a set that keeps its order

    @property
    def details(self) -> dict[str, Any]:
        """Under the report's keys. The changes are in the samples' own units."""
        return {
            "uneven": ", ".join(self._kinds) if self.corrected else None,
            "corrected": self.corrected,
            "mean_correction": self._total_change / max(self.corrected, 1),
            "largest_correction": self._largest_change,
        }

    def even_out(self, marked: Iterable[MaskedFrame]) -> Iterator[MaskedFrame]:
        """Frames of one shape in a row form a clip. The frames that come in are not written to."""
        for layout, clip in itertools.groupby(marked, lambda item: [(p.shape, p.dtype) for p in item[0]]):
            size = sum(int(np.prod(shape)) for shape, _ in layout)
            length = int(np.clip(_WINDOW_SAMPLES // size, _PROBES, _WINDOW_FRAMES))
            sensors = [_Sensor(self._directions) for _ in layout]
            while window := list(itertools.islice(clip, length)):
                for index, sensor in enumerate(sensors):
                    used = (self._usable(one, index) for one in _spaced(window, _FRAMES_USED))
                    with single_threaded_blas:
                        sensor.study(np.stack(list(used)))
                while window:
                    one = window.pop(0)
                    yield self._corrected(one, sensors), one[1]

    def _usable(self, marked: MaskedFrame, index: int) -> Array:
        """A plane as floats, with NaN for what is neither used nor corrected."""
        frame, gaps = marked
        plane = frame[index]
        samples = plane.astype(np.result_type(plane.dtype, np.float32))
        unknown = gaps.excluded[index] if self._simulated else gaps.excluded[index] | gaps.missing[index]
        samples[~np.isfinite(samples) | unknown] = np.nan
        if index == 0 and self._sample_format.alpha:
            samples[..., -1] = np.nan
        for band in np.moveaxis(samples, 2, 0):
            band[_clipped(band)] = np.nan
        return samples

    def _corrected(self, marked: MaskedFrame, sensors: list["_Sensor"]) -> Frame:
        planes = list(marked[0])
        for index, (plane, sensor) in enumerate(zip(marked[0], sensors, strict=True)):
            if sensor.is_even or plane.dtype.kind == "b":
                continue
            before = self._usable(marked, index)
            with single_threaded_blas:
                after, kinds = sensor.corrected(before)
            moved = np.isfinite(after) & (after != before)
            if marked[1].protected:
                moved &= ~marked[1].protected[index]
            old = plane[moved]
            values = after[moved] if (old < 0).any() else np.maximum(after[moved], 0)  # counts stay counts
            new = clip_and_cast(
                values, plane.dtype, self._sample_format.value_range, self._sample_format.nodata
            )
            planes[index] = plane.copy()
            planes[index][moved] = new
            changes = np.abs(np.subtract(new, old, dtype=before.dtype))
            self.corrected += int(np.count_nonzero(changes))
            self._largest_change = max(self._largest_change, float(changes.max(initial=0)))
            self._total_change += float(changes.sum(dtype=float))
            self._kinds |= dict.fromkeys(kinds)
        return tuple(planes)


@dataclass(frozen=True)
class _Stripes:
    """The pattern of one band in one direction."""

    band: int
    direction: str
    pattern: Pattern

    @property
    def kind(self) -> str:
        if self.pattern.period:
            return f"{self.direction} that repeat every {self.pattern.period}"
        return f"{'a few ' if self.pattern.is_sparse else ''}uneven {self.direction}"

    def are_streaks(self, samples: Array) -> bool:
        """Long streaks pass for offsets, but are removed better as what they are."""
        picture = _as_columns(samples, self.direction)[0, ..., self.band]
        return not (self.pattern.period or self.pattern.is_sparse) and has_streaks(picture, fading=True)


class _Sensor:
    """What is known of one plane's stripes. Samples are (frames, height, width, bands), with NaN."""

    def __init__(self, directions: list[str]) -> None:
        self._directions = directions
        self._fixed: list[_Stripes] = []
        self._varies = self._studied = False

    @property
    def is_even(self) -> bool:
        return not (self._fixed or self._varies)

    def study(self, samples: Array) -> None:
        """Prepares for the frames that these were drawn from.

        The pattern is kept for as long as it fits, since every new estimate would show as a flicker.
        """
        if len(samples) == 1:  # a still, or a last frame that goes on as those before it
            self._varies |= not self._studied
            return
        self._studied = True
        rest = _without(samples, self._fixed)
        if found := self._patterns(rest):
            if not self._fixed:
                self._fixed = found
            elif _mean_size(_without(rest, found) - rest) > _NOTABLE * _mean_size(rest - samples):
                self._fixed = self._patterns(samples)
            rest = _without(samples, self._fixed)
        least = _NOTABLE * _mean_size(rest - samples)
        probes = _spaced(list(rest), _PROBES)
        votes = sum(_mean_size(self._alone(frame)[0] - frame) > least for frame in probes)
        self._varies = votes > len(probes) / 2

    def corrected(self, frame: Array) -> tuple[Array, list[str]]:
        """One frame, and the kinds of stripe that it had."""
        frame = _without(frame[None], self._fixed)[0]
        frame, kinds = self._alone(frame) if self._varies else (frame, [])
        return frame, [stripes.kind for stripes in self._fixed] + kinds

    def _alone(self, frame: Array) -> tuple[Array, list[str]]:
        """Corrects a frame on its own evidence."""
        if frame.shape[2] > 1 and _is_grey(frame):
            grey, kinds = self._alone(frame[..., :1])
            return np.broadcast_to(grey, frame.shape), kinds
        samples = frame[None]
        found = [stripes for stripes in self._patterns(samples) if not stripes.are_streaks(samples)]
        samples, kinds = _without(samples, found).copy(), [stripes.kind for stripes in found]
        for direction, band in itertools.product(self._directions, range(frame.shape[2])):
            picture = _as_columns(samples, direction)[0, ..., band]
            # Rounding leaves a faint copy of a pattern, which is not worth a search.
            had_pattern = any((one.direction, one.band) == (direction, band) for one in found)
            least = _NOTABLE * _mean_size(samples[0, ..., band] - frame[..., band]) if had_pattern else 0.0
            if has_streaks(picture, least):
                picture[:] = without_streaks(picture)
                kinds.append(f"streaks along the {direction}")
        return samples[0], kinds

    def _patterns(self, samples: Array) -> list[_Stripes]:
        found: list[_Stripes] = []
        for direction in self._directions:
            lines = _as_columns(_without(samples, found), direction)
            patterns = find_patterns(np.where(_blank(lines), np.nan, lines))
            found += [_Stripes(band, direction, pattern) for band, pattern in enumerate(patterns) if pattern]
        return found


def _without(samples: Array, found: list[_Stripes]) -> Array:
    if found:
        samples = samples.copy()
    for stripes in found:
        lines = _as_columns(samples, stripes.direction)[..., stripes.band]
        np.copyto(lines, stripes.pattern.removed_from(lines), where=~_blank(lines))
    return samples


def _as_columns(samples: Array, direction: str) -> Array:
    return samples.swapaxes(1, 2) if direction == "rows" else samples


def _blank(lines: Array) -> Mask:
    """Where all the lines hold one value, as in the bars of a letterbox, which no sensor has seen."""
    blank: Mask = np.fmin.reduce(lines, axis=2, keepdims=True) == np.fmax.reduce(lines, axis=2, keepdims=True)
    return blank


def _clipped(band: Array) -> Mask:
    """Flat areas of the least or the greatest value, which hide their stripes."""
    extreme = (band == np.fmin.reduce(band, axis=None)) | (band == np.fmax.reduce(band, axis=None))
    if not 9 <= np.count_nonzero(extreme) < _BACKGROUND * band.size:
        return np.zeros(band.shape, bool)
    return np.asarray(ndimage.grey_opening(extreme, (3, 3)))


def _is_grey(frame: Array) -> bool:
    return all(np.array_equal(frame[..., 0], band, equal_nan=True) for band in np.moveaxis(frame, 2, 0)[1:])


def _mean_size(change: Array) -> float:
    """The mean size of the known values."""
    return float(np.nansum(np.abs(change), dtype=float) / max(np.count_nonzero(~np.isnan(change)), 1))


def _spaced(items: list[Item], count: int) -> list[Item]:
    return [
        items[index] for index in np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)
    ]
