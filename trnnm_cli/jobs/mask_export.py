"""Writes the mask that a run would use, and the input with that damage done."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from trnnm_cli.core.frames import Frame, Gaps, Mask, SampleFormat
from trnnm_cli.core.morphology import any_channel, subsampled
from trnnm_cli.core.options import Progress
from trnnm_cli.jobs.atomic import publish
from trnnm_cli.jobs.destinations import Destination, Guard
from trnnm_cli.jobs.job import Options
from trnnm_cli.jobs.media_io import Output, as_mask_files, open_masks, open_source
from trnnm_cli.jobs.scoring import Coverage, whole_frame_mask
from trnnm_cli.masks.finder import GapFinder
from trnnm_cli.masks.mask_file import MaskFile
from trnnm_cli.masks.samples import no_data
from trnnm_cli.masks.simulate import damaged
from trnnm_cli.media.files import default_extension
from trnnm_cli.media.formats import ARRAY_FORMATS, VIDEO_FORMATS, Encoding, usual_extension
from trnnm_cli.media.source import ArraySource, Source, Written

if TYPE_CHECKING:
    from trnnm_cli.jobs.page.recorder import Recorder

KEEP_CHANNELS = (*ARRAY_FORMATS, "tiff")
KEEP_EVERY_FRAME = (*VIDEO_FORMATS, "sequence")


@dataclass(frozen=True)
class MaskResult:
    mask: Path
    damaged: Path | None
    found: str | None
    coverage: Coverage
    warnings: list[str]
    preview: Path | None


def write_mask(
    input: Path,
    destination: Destination,
    damaged_destination: Destination | None,
    options: Options,
    progress: Progress,
    preview_destination: Destination | None = None,
) -> MaskResult:
    """Goes through the input twice: what the masks have in common decides how they are stored."""
    with ExitStack() as stack:
        source = open_source(input, options.limits, stack, options.selection)
        guard, preview = Guard([input, *options.side_inputs]), None
        if preview_destination:
            from trnnm_cli.jobs.page.mask_preview import MaskPreview

            guard.claim(preview_destination.path, "the preview")
            preview = MaskPreview(preview_destination, source, options, stack)
        mask_files = as_mask_files(open_masks(options, source, stack), source)
        survey = _Survey(source, options, mask_files, preview.recorder if preview else None)
        if destination.format:
            guard.claim(destination.path, "the mask")
        outputs, notes = [], []
        if damaged_destination:
            guard.claim(damaged_destination.settled(default_extension(source))[0], "the damaged file")
            outputs.append(Output(damaged_destination, source, options.encoding, stack))
            frames = survey.damaged_frames(outputs[0].format, progress)
            notes += _notes(outputs[0].write(source, frames), "damaged file")
        else:
            for _ in survey.marked(progress):
                pass
        if not destination.format:
            path, format = destination.settled(usual_extension(survey.best_format()))
            destination = replace(destination, path=path, format=format)
            guard.claim(destination.path, "the mask")
        assert destination.format
        masks = survey.masks(destination.format)
        output = Output(destination, masks, Encoding(), stack)
        notes += _notes(output.write(masks, masks.frames()), "mask")
        warnings = [*source.warnings, *survey.finder.warnings, *survey.losses(destination.format), *notes]
        drafts = [draft for each in (*outputs, output) for draft in each.drafts]
        if preview:
            preview.write(input, survey.finder, survey.coverage, warnings)
            drafts.insert(0, preview.draft)
        publish(*drafts)
    return MaskResult(
        destination.path,
        outputs[0].draft.destination if outputs else None,
        survey.finder.found,
        survey.coverage,
        warnings,
        preview.draft.destination if preview else None,
    )


class _Survey:
    """Learns, in one pass, whether the masks differ between channels and between frames."""

    def __init__(
        self, source: Source, options: Options, mask_files: dict[str, MaskFile], recorder: "Recorder | None"
    ) -> None:
        self._source, self._recorder = source, recorder
        self.finder = GapFinder(options.mask, source.sample_format, mask_files)
        self.coverage = Coverage(source.sample_format)
        self._frames = 0
        self._per_channel = self._per_frame = self._per_plane = self._plain_void = False

    def marked(self, progress: Progress) -> Iterator[tuple[Frame, Gaps]]:
        first = None
        for frame, gaps, mask in self._stream(self._recorder):
            first = mask if first is None else first
            self._per_frame |= not np.array_equal(mask, first)
            self._per_channel |= mask.shape[2] > 1
            if len(frame) > 1:
                shared = subsampled(
                    mask, frame[0].shape, frame[1].shape, self._source.sample_format.chroma_grid
                )
                self._per_plane |= not np.all(gaps.missing[1] == shared)
            declared = no_data(frame[0], self._source.sample_format)
            self._plain_void |= bool(
                np.any(gaps.excluded[0] if declared is None else gaps.excluded[0] & ~declared)
            )
            self.coverage.add(frame, gaps)
            self._frames += 1
            total = self._source.frame_count
            progress(self._frames / total / 2 if total else 0.0)
            yield frame, gaps

    def damaged_frames(self, format: str, progress: Progress) -> Iterator[Frame]:
        for index, (frame, gaps) in enumerate(self.marked(progress)):
            yield self._source.quantise(damaged(frame, gaps, self._source.sample_format), index, format)

    def best_format(self) -> str:
        if self._per_channel or (self._per_frame and self._source.format in ARRAY_FORMATS):
            return "npy"
        if self._per_frame:
            return "mkv" if self._source.format in VIDEO_FORMATS else "tiff"
        return "png"

    def masks(self, format: str) -> Source:
        """White or true where samples are missing. A mask that all frames share is stored once."""
        per_channel = self._per_channel and format in KEEP_CHANNELS
        count = self._frames if self._per_frame or format in KEEP_EVERY_FRAME else 1

        def frames() -> Iterator[Frame]:
            for _, (frame, _, mask) in zip(range(count), self._stream(), strict=False):
                mask = np.broadcast_to(mask, frame[0].shape) if per_channel else any_channel(mask)
                yield (mask if format == "npy" else mask * np.uint8(255),)

        sample_format = SampleFormat("bands" if per_channel else "grey", value_range=(0, 255))
        height, width = self._source.height, self._source.width
        return ArraySource(
            frames,
            sample_format,
            height=height,
            width=width,
            frame_count=count,
            is_clip=count > 1,
            name="the mask",
        )

    def losses(self, format: str) -> Iterator[str]:
        """The ways in which the stored mask says less than was found."""
        if self._per_plane:
            yield "luma and chroma have different gaps; the mask marks every pixel with a gap in either"
        elif self._per_channel and format not in KEEP_CHANNELS:
            yield f"the channels have different gaps, which a {format} mask merges; write .npy to keep them"
        if self._plain_void:
            yield "a mask cannot mark what is left alone; given as --mask, it makes those samples known"

    def _stream(self, recorder: "Recorder | None" = None) -> Iterator[tuple[Frame, Gaps, Mask]]:
        # Transparent gaps come out of the finder opaque; in a mask, their alpha is missing instead.
        originals = self._source.frames() if self._source.sample_format.alpha else None
        marked = recorder.unrestored(self.finder) if recorder else self.finder.mark(self._source.frames())
        for frame, gaps in marked:
            mask = whole_frame_mask(frame, gaps, self._source.sample_format)
            if originals:
                mask = np.broadcast_to(mask, frame[0].shape).copy()
                mask[..., -1] |= next(originals)[0][..., -1] < frame[0][..., -1]
            yield frame, gaps, mask[..., :1] if np.all(mask == mask[..., :1]) else mask


def _notes(written: Written, what: str) -> list[str]:
    lossy = [f"the {what} is lossy, which smears its gaps; .png and .mkv are exact"] * written.lossy
    return [*lossy, *written.notes]
