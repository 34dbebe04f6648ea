"""Opens an input with its mask and reference, and checks that they fit together."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from trnnm_cli.errors import InputError
from trnnm_cli.frames import Frame
from trnnm_cli.jobs.files import streams
from trnnm_cli.jobs.files.scratch import temporary_folder, writing
from trnnm_cli.jobs.files.target import identity, is_folder, stem_of
from trnnm_cli.jobs.recipe import Recipe
from trnnm_cli.masks.finder import Drawing
from trnnm_cli.media.files import open_media
from trnnm_cli.media.options import VIDEO_FORMATS, Limits
from trnnm_cli.media.source import Source


def open_source(path: Path, limits: Limits, stack: ExitStack) -> Source:
    """Opens a file, a folder or a pipe. What a pipe held stays on disk until `stack` closes."""
    name = streams.described(path)
    if streams.is_piped_input(path):
        spool = stack.enter_context(temporary_folder()) / "piped"
        with writing(spool), streams.open_to_read(path) as pipe, spool.open("wb") as file:
            shutil.copyfileobj(pipe, file)
        path = spool
    return open_media(path, limits, name=name)


def open_drawing(recipe: Recipe, source: Source, stack: ExitStack) -> Drawing | None:
    if recipe.mask_file is None:
        return None
    mask = _open_companion(recipe.mask_file, "mask", recipe, source, stack)
    if mask.format == "npy" and not mask.is_clip and _is_stack_of_masks(mask, source):
        _check_count(mask.name, mask.height, source)

        def frames() -> Iterator[Frame]:
            return ((plane[..., None],) for plane in next(mask.frames())[0])

        return Drawing(mask.name, frames, replace(mask.traits, colour="grey", alpha=False))
    if (count := _exact_count(mask)) not in (None, 1):
        _check_count(mask.name, count, source)
    return Drawing(mask.name, mask.frames, mask.traits)


def open_reference(recipe: Recipe, source: Source, stack: ExitStack) -> Source | None:
    if recipe.reference is None:
        return None
    reference = _open_companion(recipe.reference, "reference", recipe, source, stack)
    check_size(
        reference.name, (reference.height, reference.width), source.name, (source.height, source.width)
    )
    _check_count(reference.name, _exact_count(reference), source)
    return reference


class Reference:
    """Hands out a reference's frames in step with the input's, and checks that both end together."""

    def __init__(self, reference: Source, source: Source) -> None:
        self._reference, self._source = reference, source
        self._frames: Iterator[Frame] = reference.frames()
        self._taken = 0

    def take(self) -> Frame:
        frame = next(self._frames, None)
        if frame is None:
            count = sum(1 for _ in self._source.frames())
            raise _count_error(self._reference.name, self._taken, self._source.name, count)
        self._taken += 1
        return frame

    def finish(self) -> None:
        if rest := sum(1 for _ in self._frames):
            raise _count_error(self._reference.name, self._taken + rest, self._source.name, self._taken)


def _exact_count(source: Source) -> int | None:
    """The number of frames, where a header settles it."""
    return None if source.format in VIDEO_FORMATS else source.frame_count


def check_size(name: str, size: tuple[int, ...], input_name: str, input_size: tuple[int, ...]) -> None:
    if size != input_size:
        raise InputError(
            f"the reference {name} is {size[1]}×{size[0]} but {input_name} is "
            f"{input_size[1]}×{input_size[0]}; give one of the same size"
        )


def _count_error(name: str, count: int, input_name: str, input_count: int) -> InputError:
    frames = "1 frame" if count == 1 else f"{count} frames"
    return InputError(f"{name} has {frames} but {input_name} has {input_count}; give one for each frame")


def _open_companion(path: Path, role: str, recipe: Recipe, source: Source, stack: ExitStack) -> Source:
    unpaired = is_folder(path) and not source.is_clip and source.format != "sequence"
    if unpaired or identity(path) is None:
        raise InputError(
            f"{path if unpaired else path.parent} has no {role} for {source.name}; "
            f"add one named {stem_of(Path(source.name))}.png, or with another extension"
        )
    return open_source(path, recipe.limits, stack)


def _is_stack_of_masks(mask: Source, source: Source) -> bool:
    """Whether an array that was read as (H, W, C) is meant as (T, H, W)."""
    shape = np.shape(next(mask.frames())[0])
    size = (source.height, source.width)
    return shape[1:] == size and (shape[:2] != size or (source.is_clip and shape[0] == source.frame_count))


def _check_count(name: str, count: int | None, source: Source) -> None:
    input_count = _exact_count(source)
    if count is not None and input_count is not None and count != input_count:
        raise _count_error(name, count, source.name, input_count)
