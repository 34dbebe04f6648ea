"""Reads and writes GIF."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np
from PIL.GifImagePlugin import GifImageFile

from trnnm_cli.frames import Array, Frame
from trnnm_cli.media.codings import Palette, colour_keys, key_colours
from trnnm_cli.media.gif import blocks
from trnnm_cli.media.gif.frames import write_frames, write_indexed
from trnnm_cli.media.metadata import Metadata, comment_text
from trnnm_cli.media.pillow import samples_of
from trnnm_cli.media.source import Written
from trnnm_cli.media.still import Content, Still, picture_traits

_SIGNATURE = b"GIF89a"
_LZW_RATIO = 2731
_CROWDED_PALETTE = 192
_INEXACT = "GIF holds 256 colours a frame and no partial transparency, so colours changed; .png keeps them."


@dataclass(frozen=True)
class _FrameColours:
    own: Array
    """The keys of the colours that the frame shows."""
    allowed: Array
    """The keys of those that restored pixels may take."""


class Gif(Still):
    """A still is handed out through its palette, an animation as the pictures that a viewer composes."""

    format = "gif"

    def _read_header(self) -> None:
        with self.path.open("rb") as file:
            self._outline = outline = blocks.read_outline(file)
            count = len(outline.durations)
            self.limits.check(self.name, outline.height, outline.width, 4, count)
            self.limits.check_backing(
                self.name, outline.height * outline.width * 4, file.tell() * _LZW_RATIO * 4
            )
            file.seek(0)
            image = GifImageFile(file)
            ramp = np.repeat(np.arange(256), 3)
            colours = np.array(image.getpalette() or ramp, np.uint8).reshape(-1, 3)
            self._transparent: int | None = image.info.get("transparency")
        if self._transparent is not None:
            colours = np.pad(colours, ((0, max(0, self._transparent + 1 - len(colours))), (0, 0)))
            colours = np.column_stack(
                [colours, np.uint8(255) * (np.arange(len(colours)) != self._transparent)]
            )
        self._palette = Palette(colours)
        channels = colours.shape[1]
        if count == 1:
            self.coding = self._palette
        elif channels == 4 and all(picture[..., 3].all() for picture in self._composed("RGBA")):
            channels = 3  # Transparency only marks what stays from the frame before.
        self._declare((outline.height, outline.width, channels), "u1", picture_traits(channels, 255), count)

    def _read_metadata(self) -> Metadata:
        outline, known = self._outline, (blocks.COMMENT, blocks.LOOP, blocks.XMP, blocks.ICC)
        repeats = [int.from_bytes(loop[1:3], "little") for loop in outline.payloads(blocks.LOOP)]
        return Metadata(
            icc=b"".join(outline.payloads(blocks.ICC)[:1]),
            xmp=b"".join(outline.payloads(blocks.XMP)[:1]),
            text=comment_text(b"\n".join(outline.payloads(blocks.COMMENT))),
            durations=tuple(outline.durations) if self.is_clip else (),
            plays=(repeats[0] and repeats[0] + 1) if repeats else 1,
            others=()
            if all(found.startswith(known) for found in outline.extensions)
            else ("private extensions",),
        )

    def _composed(self, mode: str | None) -> Iterator[Array]:
        with self.path.open("rb") as file:
            image = GifImageFile(file)
            for index in range(len(self._outline.durations)):
                image.seek(index)
                if image.size != (self._outline.width, self._outline.height):
                    raise ValueError("a frame lies outside the picture")
                yield samples_of(image.convert(mode) if mode else image)

    def _decode(self) -> Iterator[Array]:
        for picture in self._composed("RGBA"[: self.channels] if self.is_clip else None):
            if self.is_clip and self.traits.alpha:
                # A frame has one transparent entry, so what is hidden must have one colour.
                picture[picture[..., 3] == 0] = self._palette.colours[self._transparent]
            yield picture

    @cached_property
    def _colours(self) -> list[_FrameColours]:
        every, before = [], None
        spare = colour_keys(self._palette.colours[:, : self.channels])
        hidden = spare[[self._transparent or 0]] if self.traits.alpha else spare[:0]
        for (picture,) in self.frames():
            keys = colour_keys(picture)
            own, counts = np.unique(keys, return_counts=True)
            needed, room = np.union1d(own, hidden), 256
            if len(needed) > room and before is not None:
                # Only what changes is painted. Room stays for pixels that the frame before had restored.
                needed, room = np.union1d(keys[keys != before], hidden), _CROWDED_PALETTE
            wanted = dict.fromkeys(chain(needed.tolist(), own[np.argsort(-counts)].tolist(), spare.tolist()))
            every.append(
                _FrameColours(np.union1d(own, hidden), np.array(list(wanted)[: max(room, len(needed))]))
            )
            before = keys
        return every

    def lossless_extension(self) -> str:
        """Frames that build up more than 256 colours may not fit in a GIF once they are changed."""
        return ".png" if self.is_clip and any(len(colours.own) > 256 for colours in self._colours) else ".gif"

    def snap(self, frame: Frame, index: int, format: str) -> Frame:
        if not self.is_clip or format != self.format:
            return super().snap(frame, index, format)
        colours, snapped = self._colours[index], frame[0].copy()
        new = ~np.isin(colour_keys(snapped), colours.own)
        if new.any():
            snapped[new] = Palette(key_colours(colours.allowed, self.channels)).snap(snapped[new][:, None])[
                :, 0
            ]
        return (snapped,)

    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        exact, outline = True, self._outline
        size = struct.pack("<HH", outline.width, outline.height)
        with path.open("wb") as file:
            file.writelines([_SIGNATURE, size, outline.screen[4:], *outline.extensions])
            if self.is_clip:
                snapped = (self.snap((frame,), index, self.format)[0] for index, frame in enumerate(frames))
                exact = write_frames(file, snapped, self.metadata, keyed=self._transparent is not None)
            else:
                (samples,) = frames
                indices = self._palette.store(samples, *self.decoded())
                write_indexed(file, indices, self._palette.colours, self._transparent, outline.durations[0])
            file.write(blocks.TRAILER)
        return Written() if exact else Written(True, (_INEXACT,))


def write(content: Content, frames: Iterator[Array], path: Path) -> Written:
    first, metadata = next(frames), content.metadata
    repeats = min(max(metadata.plays - 1, 0), 65535).to_bytes(2, "little")
    payloads = {
        blocks.LOOP: b"\1" + repeats if content.is_clip and metadata.plays != 1 else b"",
        blocks.ICC: metadata.icc,
        blocks.XMP: metadata.xmp.replace(b"\0", b""),
        blocks.COMMENT: metadata.comment(),
    }
    with path.open("wb") as file:
        file.write(_SIGNATURE + struct.pack("<HH3B", first.shape[1], first.shape[0], 0x70, 0, 0))
        file.writelines(blocks.extension(prefix, payload) for prefix, payload in payloads.items() if payload)
        exact = write_frames(file, chain([first], frames), metadata)
        file.write(blocks.TRAILER)
    notes = [] if exact else [_INEXACT]
    if any(round(duration, 3) % 10 for duration in metadata.durations):
        notes.append("GIF rounds frame times to 10 ms.")
    return Written(not exact, tuple(notes))
