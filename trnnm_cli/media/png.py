"""Reads and writes PNG and APNG of every depth and colour type."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.media import png_chunks as chunks
from trnnm_cli.media.metadata import EXIF_PREFIX, Metadata, orientation_in, to_stored
from trnnm_cli.media.palettes import Coding, ColourKey, Palette
from trnnm_cli.media.png_chunks import Chunk, Control, Header, from_chunks, to_chunks
from trnnm_cli.media.source import Content, ImageFile, Unsupported, Written, picture_format

_DEFLATE_RATIO = 1032
# Apple's iDOT is an index into the old compressed stream.
_WRITTEN_ANEW = {b"IHDR", b"IDAT", b"fcTL", b"fdAT", b"iDOT", b"IEND"}
# A chunk whose name ends in a capital may be copied past new pixels only by a program that knows it.
_UNDERSTOOD = b"PLTE tRNS cHRM gAMA iCCP sBIT sRGB cICP mDCV cLLI bKGD hIST sPLT tIME acTL pCAL sCAL sTER"
_DISPOSE_TO_CLEAR, _DISPOSE_TO_PREVIOUS = 1, 2


@dataclass
class _Picture:
    control: Control | None
    parts: list[Chunk]


class Canvas:
    """Composes APNG frames as a viewer does, on stored values. `clear` is a transparent pixel."""

    def __init__(self, height: int, width: int, clear: Array, coding: Coding | None, *, alpha: bool) -> None:
        self._clear, self._coding, self._alpha = clear, coding, alpha
        self._pixels = np.tile(clear, (height, width, 1))
        self._blank = True

    def draw(self, values: Array, control: Control) -> Array:
        """Returns the picture that a frame shows, and prepares the canvas for the next frame."""
        shown = self._shown(values, control)
        if control.dispose != _DISPOSE_TO_PREVIOUS:
            box = control.box
            self._pixels[box] = self._clear if control.dispose == _DISPOSE_TO_CLEAR else shown[box]
        self._blank = False
        return shown

    def amend(self, values: Array, control: Control, wanted: Array) -> tuple[Array, Control]:
        """Changes a stored frame as little as possible so that it shows `wanted`, then draws it."""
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


class Png(ImageFile):
    format = "png"

    def read_header(self) -> None:
        with self.path.open("rb") as file:
            walk = chunks.walk(file)
            self._header = header = _checked_header(next(walk), file)
            channels = chunks.CHANNELS[header.colour_type]
            self.limits.check(self.name, header.height, header.width, channels)
            every = list(walk)
            self._end = every[-1]
            self._kept = [chunk for chunk in every if chunk.kind not in _WRITTEN_ANEW]
            if unknown := [
                chunk.kind for chunk in self._kept if chunk.kind[:1].isupper() and chunk.kind != b"PLTE"
            ]:
                raise Unsupported(f"a PNG with the unknown critical chunk {unknown[0].decode()}")
            vital = (b"PLTE", b"tRNS", b"acTL", b"eXIf")
            bodies = {chunk.kind: chunk.body(file) for chunk in self._kept if chunk.kind in vital}
            declared, self._plays = struct.unpack(">II", bodies.get(b"acTL", bytes(8)))
            self._pictures = _pictures(every, file, header, declared)
        size = header.height * header.width * channels * header.depth // 8
        stored = sum(part.length for part in self._pictures[0].parts)
        self.limits.check_expansion(self.name, size, stored, _DEFLATE_RATIO)
        self.orientation = orientation_in(bodies.get(b"eXIf", b"").removeprefix(EXIF_PREFIX))
        channels, peak = self._choose_coding(bodies.get(b"PLTE", b""), bodies.get(b"tRNS", b""))
        shape, dtype = (header.height, header.width, channels), "u2" if header.depth == 16 else "u1"
        self._declare(shape, dtype, picture_format(channels, peak), len(self._pictures))

    def _choose_coding(self, palette: bytes, transparency: bytes) -> tuple[int, int]:
        """Sets `coding`, and returns the number of channels and the greatest sample value."""
        header = self._header
        channels, peak = chunks.CHANNELS[header.colour_type], (1 << header.depth) - 1
        self._clear: Array = np.zeros(channels, np.uint8)
        self._blended_palette: Palette | None = None
        if header.colour_type == chunks.INDEXED:
            colours = np.frombuffer(palette, np.uint8).reshape(-1, 3)[: peak + 1]
            alpha = np.frombuffer(transparency.ljust(256, b"\xff"), np.uint8)[: len(colours)]
            entries = Palette(np.column_stack([colours, alpha]) if transparency else colours)
            blends = any(picture.control and picture.control.blend for picture in self._pictures[1:])
            if blends and (alpha % 255).any():
                # Blending makes colours that the palette lacks.
                self._blended_palette, self._clear = entries, np.zeros(4, np.uint8)
            else:
                self.coding, self._clear = entries, np.array([alpha.argmin()], np.uint8)
            return entries.colours.shape[1], 255
        if header.colour_type in (chunks.GREY, chunks.RGB) and len(transparency) == 2 * channels:
            self._clear = np.frombuffer(transparency, ">u2") & peak
            self.coding = ColourKey(self._clear, peak)
            return channels + 1, peak
        return channels, peak

    def read_metadata(self) -> Metadata:
        with self.path.open("rb") as file:
            metadata = from_chunks((chunk.kind, chunk.body(file)) for chunk in self._kept)
        durations = tuple(
            1000 * control.delay_numerator / (control.delay_denominator or 100) if control else 0.0
            for control in (picture.control for picture in self._pictures)
        )
        return replace(metadata, durations=durations if self.is_clip else (), plays=self._plays)

    def decode(self) -> Iterator[Array]:
        canvas = self._canvas()
        with self.path.open("rb") as file:
            for picture in self._pictures:
                values = self._values(picture, file)
                yield canvas.draw(values, picture.control) if canvas and picture.control else values

    def _canvas(self) -> Canvas | None:
        if not self.is_clip:
            return None
        header, clear = self._header, self._clear.astype(self.dtype)
        return Canvas(header.height, header.width, clear, self.coding, alpha=self.sample_format.alpha)

    def _values(self, picture: _Picture, file: IO[bytes]) -> Array:
        header = self._header
        if picture.control:
            header = header._replace(width=picture.control.width, height=picture.control.height)
        parts = (part.body(file)[4 if part.kind == b"fdAT" else 0 :] for part in picture.parts)
        values = chunks.decode(header, parts)
        return self._blended_palette.expand(values) if self._blended_palette else values

    def _amended(self, frames: Iterator[Array], file: IO[bytes]) -> Iterator[tuple[Array, Control | None]]:
        """Yields the values and control of each frame, keeping the old placement and disposal."""
        wanted = (to_stored(frame, self.orientation) for frame in frames)
        if coding := self.coding:
            wanted = (coding.store(new, old) for new, old in zip(wanted, self.decoded(), strict=True))
        canvas = self._canvas()
        for values, picture in zip(wanted, self._pictures, strict=True):
            if canvas and picture.control:
                yield canvas.amend(self._values(picture, file), picture.control, values)
            else:
                yield values, picture.control

    def _renewed(self, chunk: Chunk, file: IO[bytes]) -> bytes:
        """Returns the chunk's bytes, rewritten only if a thumbnail in it was redrawn or removed."""
        if (old := from_chunks([(chunk.kind, chunk.body(file))])).has_thumbnails:
            names = [name for name in ("exif", "xmp", "photoshop") if getattr(old, name)]
            fields: dict[str, Any] = {name: getattr(self.metadata, name) for name in names}
            if Metadata(**fields) != old:
                return b"".join(to_chunks(Metadata(**fields)))
        return chunk.raw(file)

    def rewrite(self, frames: Iterator[Array], path: Path) -> Written:
        header, kept, notes = self._header._replace(interlace=0), self._kept, []
        if self._blended_palette:
            header = header._replace(depth=8, colour_type=chunks.RGBA)
            kept = [
                chunk for chunk in kept if chunk.kind not in (b"PLTE", b"tRNS", b"hIST", b"bKGD", b"sBIT")
            ]
            notes.append("The palette became RGBA, because the animation blends its colours.")
        if unsafe := [chunk for chunk in kept if chunk.kind[3:].isupper() and chunk.kind not in _UNDERSTOOD]:
            kept = [chunk for chunk in kept if chunk not in unsafe]
            names = ", ".join(dict.fromkeys(chunk.kind.decode() for chunk in unsafe))
            notes.append(f"Not kept, because they hold only for the old pixels: the chunks {names}.")
        pixels_start = self._pictures[0].parts[0].start
        with self.path.open("rb") as old, path.open("wb") as file:
            file.write(chunks.SIGNATURE + header.chunk())
            file.writelines(self._renewed(chunk, old) for chunk in kept if chunk.start < pixels_start)
            chunks.write_frames(file, header, self._amended(frames, old))
            file.writelines(self._renewed(chunk, old) for chunk in kept if chunk.start > pixels_start)
            old.seek(self._end.start)
            file.write(old.read())
        return Written(notes=tuple(notes))


def write(content: Content, frames: Iterator[Array], path: Path) -> Written:
    first = next(frames)
    height, width, channels = first.shape
    assert content.sample_format.value_range is not None
    depth = int(content.sample_format.value_range[1]).bit_length()
    header = Header(
        width, height, depth, (chunks.GREY, chunks.GREY_ALPHA, chunks.RGB, chunks.RGBA)[channels - 1]
    )

    def control(index: int) -> Control | None:
        seconds = min(Fraction(content.metadata.duration(index)) / 1000, Fraction(65535))
        delay = seconds.limit_denominator(65535 // (int(seconds) + 1) or 1)
        return Control(width, height, 0, 0, delay.numerator, delay.denominator) if content.is_clip else None

    with path.open("wb") as file:
        file.writelines([chunks.SIGNATURE, header.chunk(), *to_chunks(content.metadata)])
        count_place = file.tell()
        if content.is_clip:
            file.write(chunks.pack(b"acTL", bytes(8)))
        timed = ((frame, control(index)) for index, frame in enumerate(chain([first], frames)))
        count = chunks.write_frames(file, header, timed)
        file.write(chunks.pack(b"IEND", b""))
        if content.is_clip:
            file.seek(count_place)
            file.write(chunks.pack(b"acTL", struct.pack(">II", count, content.metadata.plays)))
    return Written()


def _checked_header(first: Chunk, file: IO[bytes]) -> Header:
    if first.kind == b"CgBI":
        raise Unsupported("Apple's own variant of PNG")
    if (first.kind, first.length) != (b"IHDR", 13):
        raise ValueError("no header")
    header = Header(*struct.unpack(">IIBBBBB", first.body(file)))
    if header.depth not in chunks.DEPTHS.get(header.colour_type, ()):
        raise ValueError(f"no PNG has colour type {header.colour_type} and depth {header.depth}")
    return header


def _pictures(every: list[Chunk], file: IO[bytes], header: Header, declared: int) -> list[_Picture]:
    """Groups the chunks of pixels by frame. An animation's first picture may be only a cover."""
    pictures = [_Picture(None, [])]
    for chunk in every:
        if chunk.kind == b"fcTL" and declared:
            control = Control(*struct.unpack(">4x4I2H2B", chunk.body(file)))
            if control.left + control.width > header.width or control.top + control.height > header.height:
                raise ValueError("a frame lies outside the picture")
            pictures.append(_Picture(control, []))
        elif chunk.kind == b"IDAT" or (chunk.kind == b"fdAT" and declared):
            pictures[-1].parts.append(chunk)
    if len(pictures) - 1 != declared:
        raise ValueError(f"{len(pictures) - 1} frames of {declared}")
    if declared and not pictures[0].parts:
        del pictures[0]
    if not all(picture.parts for picture in pictures):
        raise ValueError("a picture has no pixels")
    if pictures[0].control and pictures[0].control[:2] != header[:2]:
        raise ValueError("the first frame does not fill the picture")
    return pictures
