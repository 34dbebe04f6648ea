"""Measures restored frames against the truth, one frame at a time."""

from trnnm_cli.errors import InputError
from trnnm_cli.frames import Array, Frame, Mask
from trnnm_cli.jobs.files.reading import check_size
from trnnm_cli.masks.shapes import any_channel
from trnnm_cli.media.colour import usable
from trnnm_cli.media.source import Source
from trnnm_cli.metrics import Comparison

CONVERTIBLE = ("grey", "rgb", "yuv", "cmyk", "lab")


class Scorer:
    """Compares on the files' own samples where their layouts agree, and otherwise in 8-bit RGB."""

    def __init__(self, source: Source, truth: Source) -> None:
        self._source, self._truth = source, truth
        self._in_rgb = truth is not source and self._needs_rgb()
        self.comparison = Comparison((0, 255) if self._in_rgb else source.traits.value_range)

    def add(self, restored: Frame, truth: Frame, void: tuple[Mask, ...]) -> None:
        check_size(self._truth.name, truth[0].shape[:2], self._source.name, restored[0].shape[:2])
        if self._in_rgb:
            unknown = any_channel(void[0]) | any_channel(self._unknown(truth[0]))
            self.comparison.add(self._source.as_rgb(restored), self._truth.as_rgb(truth), unknown)
            return
        if _layout(restored) != _layout(truth):
            raise self._channel_error(restored, truth)
        for plane, true_plane, void_plane in zip(restored, truth, void, strict=True):
            self.comparison.add(plane, self._rescaled(true_plane), void_plane | self._unknown(true_plane))

    def _needs_rgb(self) -> bool:
        frame, truth = next(self._source.frames()), next(self._truth.frames())
        models = {self._source.traits.colour, self._truth.traits.colour}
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
        return ~usable(truth, self._truth.traits.nodata)

    def _rescaled(self, truth: Array) -> Array:
        """A picture of another depth, in the input's units. A bare array has no depth to go by."""
        theirs, ours = self._truth.traits.value_range, self._source.traits.value_range
        if (
            theirs is None
            or ours is None
            or theirs == ours
            or "npy" in (self._truth.format, self._source.format)
        ):
            return truth
        return (truth - float(theirs[0])) * ((ours[1] - ours[0]) / (theirs[1] - theirs[0])) + ours[0]


def _layout(frame: Frame) -> list[tuple[int, ...]]:
    return [plane.shape for plane in frame]
