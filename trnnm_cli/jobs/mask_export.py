"""Writes the mask that a run would use, and the input with that damage done."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from trnnm_cli.core.frames import Frame, SampleFormat
from trnnm_cli.core.morphology import any_channel
from trnnm_cli.core.options import Progress
from trnnm_cli.jobs.atomic import publish
from trnnm_cli.jobs.destinations import Destination, Guard
from trnnm_cli.jobs.file_run import FileRun
from trnnm_cli.jobs.job import Options
from trnnm_cli.jobs.media_io import Output, open_source
from trnnm_cli.jobs.page.mask_preview import MaskPreview
from trnnm_cli.masks.simulate import damaged
from trnnm_cli.media.files import default_extension
from trnnm_cli.media.formats import ARRAY_FORMATS, VIDEO_FORMATS, Encoding, usual_extension
from trnnm_cli.media.source import ArraySource, Source, Written
from trnnm_cli.pipeline.chunks import Chunk
from trnnm_cli.pipeline.sinks import Coverage, MaskTraits, exported_mask, feeding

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
    """Writes the mask in a second pass, since what the frames' masks share decides how they are stored."""
    with ExitStack() as stack:
        source = open_source(input, options.limits, stack, options.selection)
        guard, outputs, notes = Guard([input, *options.side_inputs]), [], []
        if preview_destination:
            guard.claim(preview_destination.path, "the preview")
        if destination.format:
            guard.claim(destination.path, "the mask")
        if damaged_destination:
            guard.claim(damaged_destination.settled(default_extension(source))[0], "the damaged file")
            outputs.append(Output(damaged_destination, source, options.encoding, stack))
        unfilled = replace(options, method=replace(options.method, classes=False))  # It saves their survey.
        run = FileRun(source, unfilled, progress, stack, *outputs)
        preview = MaskPreview(preview_destination, run, options, stack) if preview_destination else None
        coverage, traits = Coverage(source.sample_format), MaskTraits(source.sample_format)
        total = (source.frame_count or 0) * max(len(run.blocks), 1)
        sinks = coverage, traits, preview.recorder if preview else None
        for done, _ in enumerate(feeding(run.pipeline.masked(), *sinks), 1):
            progress(done / total / 2 if total else 0.0)

        def damaged_samples(chunk: Chunk) -> Frame:
            frame = damaged(chunk.frame, chunk.gaps, source.sample_format)
            return source.quantise(frame, chunk.index, outputs[0].format)

        if not destination.format:
            path, format = destination.settled(usual_extension(_best_format(source, traits)))
            destination = replace(destination, path=path, format=format)
            guard.claim(destination.path, "the mask")
        assert destination.format
        masks = _masks(run, traits, destination.format)
        output = Output(destination, masks, Encoding(), stack)
        notes += _notes(output.write(masks, masks.frames()), "mask")
        if outputs:
            notes += _notes(run.write(run.pipeline.masked(), damaged_samples), "damaged file")
        warnings = [*run.warnings, *_losses(traits, destination.format), *notes]
        drafts = [draft for each in (*outputs, output) for draft in each.drafts]
        if preview:
            preview.write(input, run.pipeline.log, coverage, warnings)
            drafts.insert(0, preview.draft)
        publish(*drafts)
    return MaskResult(
        destination.path,
        outputs[0].draft.destination if outputs else None,
        run.pipeline.log.found,
        coverage,
        warnings,
        preview.draft.destination if preview else None,
    )


def _best_format(source: Source, traits: MaskTraits) -> str:
    if traits.differs_by_channel or (traits.differs_by_frame and source.format in ARRAY_FORMATS):
        return "npy"
    if traits.differs_by_frame:
        return "mkv" if source.format in VIDEO_FORMATS else "tiff"
    return "png"


def _masks(run: FileRun, traits: MaskTraits, format: str) -> Source:
    """Returns the masks, white or true where samples are missing. One that all frames share comes once."""
    source, per_channel = run.source, traits.differs_by_channel and format in KEEP_CHANNELS
    count = run.pipeline.log.frames if traits.differs_by_frame or format in KEEP_EVERY_FRAME else 1

    def mask_of(chunk: Chunk) -> Frame:
        mask = exported_mask(chunk, source.sample_format)
        mask = np.broadcast_to(mask, chunk.frame[0].shape) if per_channel else any_channel(mask)
        return (mask if format == "npy" else mask * np.uint8(255),)

    def frames() -> Iterator[Frame]:
        return islice(run.frames(run.pipeline.masked(), mask_of), count)

    sample_format = SampleFormat("bands" if per_channel else "grey", value_range=(0, 255))
    return ArraySource(frames, sample_format, source.height, source.width, count, count > 1, name="the mask")


def _losses(traits: MaskTraits, format: str) -> Iterator[str]:
    """Yields the ways in which the stored mask says less than was found."""
    if traits.differs_by_plane:
        yield "luma and chroma have different gaps; the mask marks every pixel with a gap in either"
    elif traits.differs_by_channel and format not in KEEP_CHANNELS:
        yield f"the channels have different gaps, which a {format} mask merges; write .npy to keep them"
    if traits.excludes_data:
        yield "the mask does not record what is left alone, so a run with it will use those samples"


def _notes(written: Written, what: str) -> list[str]:
    lossy = [f"the {what} is lossy, which smears its gaps; .png and .mkv are exact"] * written.lossy
    return [*lossy, *written.notes]
