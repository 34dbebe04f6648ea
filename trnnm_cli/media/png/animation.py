"""Composes the partial frames of an APNG, and finds the partial frames for changed pictures."""

import numpy as np

from trnnm_cli.frames import Array
from trnnm_cli.media.codings import Coding
from trnnm_cli.media.png.chunks import Control

_DISPOSE_TO_CLEAR, _DISPOSE_TO_PREVIOUS = 1, 2


class Canvas:
    """What a viewer holds between frames, as stored values. `clear` is a pixel that shows nothing."""

    def __init__(self, height: int, width: int, clear: Array, coding: Coding | None, *, alpha: bool) -> None:
        self._clear, self._coding, self._alpha = clear, coding, alpha
        self._pixels = np.tile(clear, (height, width, 1))
        self._blank = True

    def draw(self, values: Array, control: Control) -> Array:
        """The picture that this frame shows. The canvas is then ready for the next."""
        shown = self._shown(values, control)
        if control.dispose != _DISPOSE_TO_PREVIOUS:
            box = control.box
            self._pixels[box] = self._clear if control.dispose == _DISPOSE_TO_CLEAR else shown[box]
        self._blank = False
        return shown

    def amend(self, values: Array, control: Control, wanted: Array) -> tuple[Array, Control]:
        """Draws and returns the frame that shows `wanted` and is most like the given one."""
        wrong = (self._shown(values, control) != wanted).any(axis=2)
        if wrong.any():
            whole = np.tile(self._clear, (*wrong.shape, 1))
            whole[control.box] = values
            whole[wrong] = wanted[wrong]
            wrong[control.box] = True
            rows, columns = (np.flatnonzero(wrong.any(axis=axis)).tolist() for axis in (1, 0))
            height, width = rows[-1] + 1 - rows[0], columns[-1] + 1 - columns[0]
            control = control._replace(top=rows[0], left=columns[0], height=height, width=width)
            values = whole[control.box]
            if not np.array_equal(self._shown(values, control), wanted):
                values, control = wanted[control.box], control._replace(blend=0)
        self.draw(values, control)
        return values, control

    def _shown(self, values: Array, control: Control) -> Array:
        shown = self._pixels.copy()
        blends = control.blend and self._alpha and not self._blank
        shown[control.box] = self._over(values, shown[control.box]) if blends else values
        return shown

    def _over(self, top: Array, under: Array) -> Array:
        if self._coding is not None:
            return np.where(self._coding.expand(top)[..., -1:] > 0, top, under)
        peak = np.iinfo(top.dtype).max
        top_share = top[..., -1:] / peak
        under_share = under[..., -1:] / peak * (1 - top_share)
        alpha = top_share + under_share
        mixed = (top * top_share + under * under_share) / np.where(alpha > 0, alpha, 1)
        mixed[..., -1:] = alpha * peak
        return np.where(top_share > 0, np.rint(mixed).astype(top.dtype), under)
