"""Reads and writes GIF.

Pillow decodes and compresses the pixels. The container is handled here, because Pillow drops most
extensions, merges equal frames, and takes a file cut between frames for a shorter one.
"""

import io
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from PIL import GifImagePlugin, Image
from PIL.GifImagePlugin import GifImageFile

from trnnm_cli.core.frames import Array, Frame
from trnnm_cli.media.colour import image_of, samples_of
from trnnm_cli.media.metadata import Metadata, comment_text
from trnnm_cli.media.palettes import Palette, colour_keys, key_colours
from trnnm_cli.media.source import Content, ImageFile, Written, picture_format, read_exactly

COMMENT = b"!\xfe"
LOOP = b"!\xff\x0bNETSCAPE2.0"
XMP = b"!\xff\x0bXMP DataXMP"
ICC = b"!\xff\x0bICCRGBG1012"
TRAILER = b";"

_CONTROL = b"!\xf9"
_XMP_TAIL_BYTES = 258
_KEEP, _CLEAR, _RESTORE = 1, 2, 3
_SIGNATURE = b"GIF89a"
_LZW_RATIO = 2731
_CROWDED_PALETTE = 192
_INEXACT = "GIF holds 256 colours a frame and no partial transparency, so colours changed; .png keeps them."


class _Part(NamedTuple):
    """Locates one stored frame, which may cover only part of the picture."""

    box: tuple[slice, slice]
    start: int
    """The file offset of the width and height in the frame's descriptor."""
    end: int
    disposal: int
    transparent: int | None


@dataclass
class Layout:
    """Holds everything in a GIF file but its pixels."""

    height: int
    width: int
    screen: bytes
    """The screen descriptor and the global palette."""
    extensions: list[bytes] = field(default_factory=list)
    """The raw extension blocks, except the graphic control extensions of frames."""
    durations: list[float] = field(default_factory=list)
    parts: list[_Part] = field(default_factory=list)

    def payloads(self, prefix: bytes) -> list[bytes]:
        found = [extension[len(prefix) :] for extension in self.extensions if extension.startswith(prefix)]
        # XMP is not split into sub-blocks. It has a tail that leads readers of sub-blocks to its end.
        return [blocks[:-_XMP_TAIL_BYTES] if prefix == XMP else _join(blocks) for blocks in found]


def read_layout(file: IO[bytes]) -> Layout:
    screen = read_exactly(file, 13)[6:]
    width, height, flags = struct.unpack_from("<HHB", screen)
    layout = Layout(height, width, screen + _read_palette(file, flags))
    control = bytes(7)
    while (introducer := read_exactly(file, 1)) != TRAILER:
        if introducer == b"!":
            extension = introducer + read_exactly(file, 1) + _read_blocks(file)
            if extension.startswith(_CONTROL):
                control = extension.ljust(7, b"\0")
            else:
                layout.extensions.append(extension)
        elif introducer == b",":
            start = file.tell() + 4
            left, top, width, height, flags = struct.unpack("<4HB", read_exactly(file, 9))
            layout.height = max(layout.height, top + height)
            layout.width = max(layout.width, left + width)
            _read_palette(file, flags)
            read_exactly(file, 1)
            _read_blocks(file)
            layout.durations.append(10.0 * int.from_bytes(control[4:6], "little"))
            box = np.s_[top : top + height, left : left + width]
            transparent = control[6] if control[3] & 1 else None
            layout.parts.append(_Part(box, start, file.tell(), control[3] >> 2 & 7, transparent))
            control = bytes(7)
    return layout


def _pack_extension(prefix: bytes, payload: bytes) -> bytes:
    if prefix == XMP:
        return prefix + payload + b"\1" + bytes(range(255, -1, -1)) + b"\0"
    blocks = (payload[start : start + 255] for start in range(0, len(payload), 255))
    return prefix + b"".join(bytes([len(block)]) + block for block in blocks) + b"\0"


def _read_palette(file: IO[bytes], flags: int) -> bytes:
    return read_exactly(file, 6 << (flags & 7)) if flags & 128 else b""


def _read_blocks(file: IO[bytes]) -> bytes:
    """Reads sub-blocks with their length bytes, up to and including the empty one."""
    blocks = bytearray()
    while (length := read_exactly(file, 1)) != b"\0":
        blocks += length + read_exactly(file, length[0])
    return bytes(blocks + length)


def _join(blocks: bytes) -> bytes:
    payload, start = bytearray(), 0
    while length := blocks[start]:
        payload += blocks[start + 1 : start + 1 + length]
        start += 1 + length
    return bytes(payload)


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
    """Returns a palette of at most `capacity` colours, and each packed colour's index into it."""
    colours, indices = np.unique(keys, return_inverse=True)
    if len(colours) > capacity:
        reduced = image_of(key_colours(keys, 3)[None], "RGB").quantize(capacity, dither=Image.Dither.NONE)
        colours, indices = np.unique(colour_keys(np.asarray(reduced.convert("RGB"))[0]), return_inverse=True)
    # The brightest comes first, as Pillow misreads an animation if a palette is the rising grey ramp.
    return key_colours(colours[::-1], 3), len(colours) - 1 - indices


@dataclass(frozen=True)
class _FrameColours:
    own: Array
    """The colours that the frame shows, packed by `colour_keys`."""
    allowed: Array
    """The colours that restored pixels may take, packed likewise."""


class Gif(ImageFile):
    """Reads a still through its palette, and an animation as the composed pictures that a viewer shows."""

    format = "gif"

    def read_header(self) -> None:
        with self.path.open("rb") as file:
            self._layout = layout = read_layout(file)
            count = len(layout.durations)
            self.limits.check(self.name, layout.height, layout.width, 4, count)
            self.limits.check_expansion(
                self.name, layout.height * layout.width * 4, file.tell(), _LZW_RATIO * 4
            )
            _, colours = self._stored(file, layout.parts[0])
        keys = [part.transparent for part in layout.parts if part.transparent is not None]
        self._transparent = keys[0] if keys else None
        if self._transparent is not None:
            colours = np.pad(colours, ((0, max(0, self._transparent + 1 - len(colours))), (0, 0)))
            alpha = np.uint8(255) * (np.arange(len(colours)) != self._transparent)
            colours = np.column_stack([colours, alpha])
        self._palette = Palette(colours)
        channels = colours.shape[1]
        if count == 1:
            self.coding = self._palette
        elif channels == 4 and all(picture[..., 3].all() for picture in self._composed()):
            channels = 3  # Transparency only marks what stays from the frame before.
        self._declare((layout.height, layout.width, channels), "u1", picture_format(channels, 255), count)

    def read_metadata(self) -> Metadata:
        layout, known = self._layout, (COMMENT, LOOP, XMP, ICC)
        has_private = not all(extension.startswith(known) for extension in layout.extensions)
        repeats = [int.from_bytes(loop[1:3], "little") for loop in layout.payloads(LOOP)]
        return Metadata(
            icc=b"".join(layout.payloads(ICC)[:1]),
            xmp=b"".join(layout.payloads(XMP)[:1]),
            text=comment_text(b"\n".join(layout.payloads(COMMENT))),
            durations=tuple(layout.durations) if self.is_clip else (),
            plays=(repeats[0] and repeats[0] + 1) if repeats else 1,
            others=("private extensions",) if has_private else (),
        )

    def _stored(self, file: IO[bytes], part: _Part) -> tuple[Array, Array]:
        """Decodes a frame's indices and palette, by giving it to Pillow as a GIF of its own."""
        file.seek(part.start)
        body = file.read(part.end - part.start)
        image = GifImageFile(
            io.BytesIO(_SIGNATURE + body[:4] + self._layout.screen[4:] + b",\0\0\0\0" + body + TRAILER)
        )
        colours = np.array(image.getpalette() or np.repeat(np.arange(256), 3), np.uint8).reshape(-1, 3)
        return samples_of(image), colours

    def _composed(self) -> Iterator[Array]:
        """Composes RGBA frames as FFmpeg does. Pillow would lose transparency that the first one lacks."""
        layout = self._layout
        background = layout.screen[7:][3 * layout.screen[5] :][:3].ljust(3, b"\0") + b"\xff"

        def blank(part: _Part) -> Array:
            if part.transparent is None or self._transparent is None:
                return np.frombuffer(background, np.uint8)
            return np.asarray(self._palette.colours[self._transparent])

        canvas = np.full((layout.height, layout.width, 4), blank(layout.parts[0]))
        with self.path.open("rb") as file:
            for part in layout.parts:
                indices, colours = self._stored(file, part)
                shown, painted = canvas.copy(), indices != part.transparent
                opaque = Palette(np.pad(colours, ((0, 0), (0, 1)), constant_values=255))
                np.copyto(shown[part.box], opaque.expand(indices), where=painted)
                if part.disposal != _RESTORE:
                    canvas[part.box] = blank(part) if part.disposal == _CLEAR else shown[part.box]
                yield shown

    def decode(self) -> Iterator[Array]:
        if self.is_clip:
            yield from (picture[..., : self.channels] for picture in self._composed())
            return
        codes = np.full((self.height, self.width, 1), self._transparent or 0, np.uint8)
        with self.path.open("rb") as file:
            codes[self._layout.parts[0].box] = self._stored(file, self._layout.parts[0])[0]
        yield codes

    @cached_property
    def _colours(self) -> list[_FrameColours]:
        every, before = [], None
        spare = colour_keys(self._palette.colours[:, : self.channels])
        hidden = spare[[self._transparent or 0]] if self.sample_format.alpha else spare[:0]
        for (picture,) in self.frames():
            keys = colour_keys(picture)
            own, counts = np.unique(keys, return_counts=True)
            needed, room = np.union1d(own, hidden), 256
            if len(needed) > room and before is not None:
                # Only changed pixels are stored. Entries stay free for pixels restored in the frame before.
                needed, room = np.union1d(keys[keys != before], hidden), _CROWDED_PALETTE
            wanted = dict.fromkeys(chain(needed.tolist(), own[np.argsort(-counts)].tolist(), spare.tolist()))
            allowed = np.array(list(wanted)[: max(room, len(needed))])
            every.append(_FrameColours(np.union1d(own, hidden), allowed))
            before = keys
        return every

    def lossless_extension(self) -> str:
        """Chooses PNG if a composed frame has over 256 colours, since its repair may not fit a GIF."""
        return ".png" if self.is_clip and any(len(colours.own) > 256 for colours in self._colours) else ".gif"

    def quantise(self, frame: Frame, index: int, format: str) -> Frame:
        if not self.is_clip or format != self.format:
            return super().quantise(frame, index, format)
        colours, quantised = self._colours[index], frame[0].copy()
        new = ~np.isin(colour_keys(quantised), colours.own)
        if new.any():
            palette = Palette(key_colours(colours.allowed, self.channels))
            quantised[new] = palette.quantise(quantised[new][:, None])[:, 0]
        return (quantised,)

    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        exact, layout = True, self._layout
        size = struct.pack("<HH", layout.width, layout.height)
        with path.open("wb") as file:
            file.writelines([_SIGNATURE, size, layout.screen[4:], *layout.extensions])
            if self.is_clip:
                quantised = (
                    self.quantise((frame,), index, self.format)[0] for index, frame in enumerate(frames)
                )
                exact = write_frames(file, quantised, self.metadata, keyed=self._transparent is not None)
            else:
                (samples,) = frames
                indices = self._palette.store(samples, *self.decoded())
                write_indexed(file, indices, self._palette.colours, self._transparent, layout.durations[0])
            file.write(TRAILER)
        return Written() if exact else Written(True, (_INEXACT,))


def write(content: Content, frames: Iterator[Array], path: Path) -> Written:
    first, metadata = next(frames), content.metadata
    repeats = min(max(metadata.plays - 1, 0), 65535).to_bytes(2, "little")
    payloads = {
        LOOP: b"\1" + repeats if content.is_clip and metadata.plays != 1 else b"",
        ICC: metadata.icc,
        XMP: metadata.xmp.replace(b"\0", b""),
        COMMENT: metadata.comment(),
    }
    with path.open("wb") as file:
        file.write(_SIGNATURE + struct.pack("<HH3B", first.shape[1], first.shape[0], 0x70, 0, 0))
        file.writelines(_pack_extension(prefix, payload) for prefix, payload in payloads.items() if payload)
        exact = write_frames(file, chain([first], frames), metadata)
        file.write(TRAILER)
    notes = [] if exact else [_INEXACT]
    if any(round(duration, 3) % 10 for duration in metadata.durations):
        notes.append("GIF rounds frame times to 10 ms.")
    return Written(not exact, tuple(notes))
