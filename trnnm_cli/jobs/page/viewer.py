"""Writes the HTML page for one input, with its frames, masks, notes and the commands that repeat the run."""

import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from trnnm_cli.core.frames import Array, SampleFormat
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.atomic import Draft
from trnnm_cli.jobs.job import Options
from trnnm_cli.jobs.page.command import SEARCHES, command_words, download_stem, earlier_erasure, with_search
from trnnm_cli.jobs.page.document import as_text, write_page
from trnnm_cli.jobs.page.recorder import EXCLUDED, MISSING, TEXTURED, PreviewFrame, Recorder
from trnnm_cli.media.colour import natural_range

MASK_BYTES = 8 << 20
"""The limit on all masks together, compressed. Only noisy masks of tens of megapixels come near it."""
CHANNEL_NAMES = {"grey": ["grey"], "rgb": "RGB", "yuv": "YUV", "cmyk": "CMYK", "lab": "Lab", "bands": ""}


def write_look(
    draft: Draft,
    recorder: Recorder,
    input: Path,
    options: Options,
    places: Mapping[str, Any],
    report: Mapping[str, Any],
) -> None:
    """Writes the page. `report` holds those keys of a JSON report that apply to this run."""
    frames, sample_format = recorder.frames, recorder.source.sample_format
    masks = [zlib.compress(one.masks.data) for one in frames]
    has_masks = sum(map(len, masks)) <= MASK_BYTES
    options, erased = earlier_erasure(options)
    searches = {kind: with_search(options, kind, has_gaps=bool(report["missing_rate"])) for kind in SEARCHES}
    data = {
        "name": streams.described(input),
        "report": report,
        "naturalRange": natural_range(sample_format),
        "nodata": str(sample_format.nodata),  # As text, since JSON has no NaN.
        "frames": [
            _frame(one, sample_format) | {"masks": as_text(mask if has_masks else _coarse_masks(one))}
            for one, mask in zip(frames, masks, strict=True)
        ],
        "firstShown": recorder.most_damaged.index,
        "leftOut": list(_left_out(recorder, has_masks)),
        "cautions": list(_cautions(recorder, input, options, places)),
        "commands": {
            use: command_words(input, one, places)
            for use, one in ({"fill": options} | searches).items()
            if one
        },
        "isConfined": bool(options.mask.within),
        "erased": erased and as_text(erased),
        "stem": download_stem(input),
    }
    write_page(draft, "look", data)


def _frame(frame: PreviewFrame, sample_format: SampleFormat) -> dict[str, Any]:
    height, width, count = frame.shape
    names = [*CHANNEL_NAMES[sample_format.colour]]
    if len(names) != count - sample_format.alpha:
        names = [f"band {index}" for index in range(count - sample_format.alpha)] if count > 1 else ["value"]
    names += ["alpha"] * sample_format.alpha
    return {
        "index": frame.index,
        "isDamaged": bool(frame.share),
        "height": height,
        "width": width,
        "step": frame.step,
        "rows": frame.rows.tolist(),
        "columns": frame.columns.tolist(),
        "channels": [names[channel] for channel in frame.channels],
        "samples": _encoded(frame.samples),
        "colours": _encoded(frame.colours) if frame.colours else None,
        "errors": None if frame.error is None else _encoded([frame.error]),
        "state": as_text(zlib.compress(frame.state.tobytes())),
    }


def _coarse_masks(frame: PreviewFrame) -> bytes:
    """Compresses masks in which each kept pixel's state stands for those around it."""
    rows, columns = (np.arange(length) // frame.step for length in frame.shape[:2])
    masks = np.stack([np.isin(frame.state, (MISSING, TEXTURED)), frame.state == EXCLUDED])
    return zlib.compress(np.packbits(masks[..., columns], axis=2)[:, rows].tobytes())


def _encoded(states: list[Array]) -> dict[str, Any]:
    """Compresses the samples before and after the repair, without loss.

    Bytes are grouped by significance. "Before" is delta-coded, and "after" is stored as its XOR with it.
    """
    dtype = states[0].dtype
    kind = "u" if dtype.kind == "b" else dtype.kind
    dtype = np.dtype(f"<{kind}{np.clip(dtype.itemsize, 4, 8) if kind == 'f' else dtype.itemsize}")
    planar = (np.ascontiguousarray(np.moveaxis(state, 2, 0), dtype) for state in states)
    before, *after = (one.view(np.uint8).reshape(-1, dtype.itemsize).T.ravel() for one in planar)
    parts = [np.diff(before, prepend=np.uint8(0)), *(one ^ before for one in after)]
    return {"type": dtype.name, "parts": [as_text(zlib.compress(part.tobytes(), 4)) for part in parts]}


def _left_out(recorder: Recorder, has_masks: bool) -> Iterator[str]:
    shown = recorder.most_damaged
    if (count := len(recorder.frames)) < recorder.frame_count:
        yield f"It holds {count} of the {recorder.frame_count:,} frames, damaged ones first."
    if shown.step > 1:
        yield (
            f"Of every {shown.step} rows, and of every {shown.step} columns, it holds the one that "
            "stands out most. Thin lines show, but specks may not. The tools mark all the pixels that one "
            "stands for, and typed numbers mark exactly those named."
        )
    if len(shown.channels) < shown.shape[2]:
        yield f"It holds {len(shown.channels)} of the {shown.shape[2]:,} bands, evenly spaced."
    if not has_masks:
        yield "The run's mask is too intricate to hold at full size, so it is shown as the picture is."


def _cautions(recorder: Recorder, input: Path, options: Options, places: Mapping[str, Any]) -> Iterator[str]:
    """Yields cautions about the commands that the page offers."""
    if any(map(streams.is_piped_input, [input, *options.side_inputs])) or places.get("output") == "-":
        yield "The run used a pipe; connect it again, or put a file's name in its place."
    if len({one.shape[:2] for one in recorder.frames}) > 1:
        yield "The frames differ in size, so no one PNG fits them all; name the gaps with rows: or box:."
    if options.mask.protect:
        yield "What your --protect names stays as it is, and cannot be marked."
    if options.mask.dilate:
        yield f"--dilate {options.mask.dilate} also grows what you mark."
    if options.mask.max_gap:
        yield f"--max-gap {options.mask.max_gap} also leaves wider marks of yours alone."
    if recorder.frame_count > 1:
        frames = f"frames {options.mask.frames}, by --frames" if options.mask.frames else "every frame"
        yield f"Your drawing applies to {frames}."
