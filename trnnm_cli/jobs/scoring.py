"""Scores the restored chunks against a reference, or against the input if the damage was simulated."""

import math

import numpy as np

from trnnm_cli.core.frames import Array, Frame, Mask
from trnnm_cli.core.metrics import Comparison
from trnnm_cli.core.morphology import any_channel
from trnnm_cli.errors import InputError
from trnnm_cli.jobs.file_run import FileRun
from trnnm_cli.jobs.media_io import check_size
from trnnm_cli.media.colour import usable
from trnnm_cli.media.formats import ARRAY_FORMATS
from trnnm_cli.pipeline.chunks import Chunk

CONVERTIBLE = ("grey", "rgb", "yuv", "cmyk", "lab")


class Scorer:
    """Compares on the files' physical values where their layouts agree, and otherwise in 8-bit RGB."""

    def __init__(self, run: FileRun) -> None:
        self._run, self._source, self._truth = run, run.source, run.truth or run.source
        self._comparison: Comparison | None = None
        self._in_rgb = False
        self._is_packed = self._source.sample_format.is_packed or self._truth.sample_format.is_packed

    @property
    def scores(self) -> dict[str, float | None]:
        """All are None without a truth."""
        return {name: getattr(self._comparison, name, None) for name in ("rse", "psnr", "ssim")}

    def add(self, chunk: Chunk) -> None:
        restored, truth = chunk.restored, chunk.truth
        if not truth:
            return
        check_size(self._truth, truth[0].shape[:2], self._source, restored[0].shape[:2])
        if self._comparison is None:
            self._in_rgb = self._needs_rgb(restored, truth)
            span = None if self._is_packed else self._source.sample_format.value_range
            span = (0, 255) if self._in_rgb else span
            self._comparison = Comparison(span or self._true_range())
        if self._in_rgb:
            unknown = any_channel(chunk.gaps.excluded[0]) | any_channel(self._unknown(truth[0]))
            self._comparison.add(self._source.as_rgb(restored), self._truth.as_rgb(truth), unknown)
            return
        if _layout(restored) != _layout(truth):
            raise self._channel_error(restored, truth)
        for plane, true_plane, excluded in zip(restored, truth, chunk.gaps.excluded, strict=True):
            self._comparison.add(
                self._source.sample_format.physical(plane),
                self._rescaled(np.asarray(true_plane)),
                excluded | self._unknown(true_plane),
            )

    def _true_range(self) -> tuple[float, float]:
        """Floating point has no fixed peak. This pass finds one that is the same for every frame."""
        low, high = math.inf, -math.inf
        for plane, *_ in self._run.truth_frames():
            if (values := self._truth.sample_format.physical(np.asarray(plane)[~self._unknown(plane)])).size:
                low, high = min(low, float(values.min())), max(high, float(values.max()))
        return low, high

    def _needs_rgb(self, frame: Frame, truth: Frame) -> bool:
        models = {self._source.sample_format.colour, self._truth.sample_format.colour}
        if _layout(frame) == _layout(truth) and (len(models) == 1 or "bands" in models):
            return False
        if not models <= set(CONVERTIBLE):
            raise self._channel_error(frame, truth)
        return True

    def _channel_error(self, frame: Frame, truth: Frame) -> InputError:
        has, needs = (sum(plane.shape[2] for plane in planes) for planes in (truth, frame))
        return InputError(
            f"the reference {self._truth.name} has {has} channels that do not match the {needs} of "
            f"{self._source.name}; give one with the same channels"
        )

    def _unknown(self, truth: Array) -> Mask:
        return ~usable(np.asarray(truth), self._truth.sample_format.nodata) | np.ma.getmask(truth)

    def _rescaled(self, truth: Array) -> Array:
        """Converts a picture of another depth to the input's units. A bare array has no depth to go by."""
        theirs, ours = self._truth.sample_format.value_range, self._source.sample_format.value_range
        has_array = self._truth.format in ARRAY_FORMATS or self._source.format in ARRAY_FORMATS
        if self._is_packed or has_array or theirs is None or ours is None or theirs == ours:
            return self._truth.sample_format.physical(truth)
        return (truth - float(theirs[0])) * ((ours[1] - ours[0]) / (theirs[1] - theirs[0])) + ours[0]


def _layout(frame: Frame) -> list[tuple[int, ...]]:
    return [plane.shape for plane in frame]
