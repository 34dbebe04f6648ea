"""Encodes GIF frames one by one: exactly where the colours allow, and never merging equal frames."""

from collections.abc import Iterable
from typing import IO

import numpy as np
from PIL import GifImagePlugin, Image

from trnnm_cli.frames import Array
from trnnm_cli.media.codings import colour_keys, key_colours
from trnnm_cli.media.metadata import Metadata
from trnnm_cli.media.pillow import image_of

_KEEP, _CLEAR = 1, 2


def write_indexed(
    file: IO[bytes],
    indices: Array,
    palette: Array,
    transparent: int | None,
    duration: float,
    disposal: int = 0,
) -> None:
    image = image_of(indices, "P")
    image.putpalette(palette[:, :3].tobytes().ljust(12, b"\0"))
    settings = {"duration": min(duration, 655_350), "disposal": disposal, "include_color_table": True}
    file.writelines(GifImagePlugin.getdata(image, (0, 0), transparency=transparent, **settings))


def write_frames(
    file: IO[bytes], frames: Iterable[Array], metadata: Metadata, *, keyed: bool = False
) -> bool:
    """Writes RGB or RGBA frames, each with its own palette. Returns whether all are exact.

    With `keyed`, a frame that has room for a transparent entry gets one even if it needs none.
    """
    exact, elapsed = True, 0.0
    shown: Array | None = None
    for index, frame in enumerate(frames):
        keys, has_alpha = colour_keys(frame[..., :3]), frame.shape[2] == 4
        hidden_colour = np.zeros((1, 3), np.uint8)
        if has_alpha:
            skipped = frame[..., 3] < 128
            exact &= not (frame[..., 3] % 255).any()
            hidden_colour = frame[skipped][:1, :3] if skipped.any() else hidden_colour
        else:
            # Leaving out what already shows makes the file smaller, and allows more than 256 colours.
            skipped = np.zeros(keys.shape, bool) if shown is None else keys == shown
            if len(np.unique(keys[~skipped])) > 255:
                skipped[:] = False
        spare = has_alpha or bool(skipped.any())
        palette, painted = _index(keys[~skipped], 256 - spare)
        indices = np.full(keys.shape, len(palette) % 256, np.uint8)
        indices[~skipped] = painted
        shown = keys.copy()
        shown[~skipped] = colour_keys(palette)[painted]
        exact &= np.array_equal(shown, keys)
        start, elapsed = elapsed, elapsed + metadata.duration(index)
        write_indexed(
            file,
            indices,
            np.concatenate([palette, hidden_colour])[:256],
            len(palette) if spare or (keyed and len(palette) < 256) else None,
            round(elapsed, -1) - round(start, -1),
            _CLEAR if has_alpha else _KEEP,
        )
    return exact


def _index(keys: Array, capacity: int) -> tuple[Array, Array]:
    """A palette of at most `capacity` colours, and an index into it for each key."""
    colours, indices = np.unique(keys, return_inverse=True)
    if len(colours) > capacity:
        reduced = image_of(key_colours(keys, 3)[None], "RGB").quantize(capacity, dither=Image.Dither.NONE)
        colours, indices = np.unique(colour_keys(np.asarray(reduced.convert("RGB"))[0]), return_inverse=True)
    # Brightest first: Pillow misreads an animation in which one palette is the rising grey ramp.
    return key_colours(colours[::-1], 3), len(colours) - 1 - indices
