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
from trnnm_cli.jobs.page.command import command_words, file_name, without_marking
from trnnm_cli.jobs.page.document import as_text, write_page
from trnnm_cli.jobs.page.recorder import PreviewFrame, Recorder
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
    masks = [zlib.compress(one.mask.tobytes()) for one in frames]
    has_masks = sum(map(len, masks)) <= MASK_BYTES
    losses = list(_losses(recorder, options))
    data = {
        "name": streams.described(input),
        "report": report,
        "naturalRange": natural_range(sample_format),
        "frames": [
            _frame(one, sample_format) | {"mask": as_text(mask) if has_masks else None}
            for one, mask in zip(frames, masks, strict=True)
        ],
        "firstShown": recorder.most_damaged.index,
        "leftOut": list(_left_out(recorder, has_masks)),
        "losses": losses,
        "cautions": list(_cautions(recorder, input, options, places)),
        "commands": {
            "replace": command_words(input, without_marking(options), places),
            "amend": command_words(input, options, places),
        },
        "files": {key: file_name(input, options, key, ".mask.png") for key in ("drawn", "added", "erased")},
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
        "height": height,
        "width": width,
        "step": frame.step,
        "rows": frame.rows.tolist(),
        "columns": frame.columns.tolist(),
        "channels": [names[channel] for channel in frame.channels],
        "samples": _encoded(frame.samples),
        "colours": _encoded(frame.colours) if frame.colours else None,
        "state": as_text(zlib.compress(frame.state.tobytes())),
    }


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
        yield f"It holds {count} of the {recorder.frame_count:,} frames: evenly spaced, and the most damaged."
    if shown.step > 1:
        yield (
            f"Of every {shown.step} rows, and of every {shown.step} columns, it holds the one that "
            "stands out most. Thin lines show, but specks may not. The pointer snaps to these pixels; mark "
            "others by their numbers. A mask is saved at full size."
        )
    if len(shown.channels) < shown.shape[2]:
        yield f"It holds {len(shown.channels)} of the {shown.shape[2]:,} bands, evenly spaced."
    if not has_masks:
        yield "The run's mask is too intricate to hold at full size, so only your changes can be saved."


def _losses(recorder: Recorder, options: Options) -> Iterator[str]:
    """Yields a warning for each thing that is lost when the run's mask is saved as one PNG."""
    if recorder.traits.differs_by_frame:
        yield "The gaps differ between frames. One PNG gives every frame those of the frame on screen."
    if recorder.traits.differs_by_colour or recorder.traits.differs_by_plane:
        yield "The gaps differ between channels. One PNG marks all channels wherever any has a gap."
    if recorder.traits.excludes_data:
        yield "One PNG cannot mark what was left alone, so the fill would lean on those samples."
    if options.mask.fringes:
        yield "One PNG does not mend the colour beside the gaps, as auto:fringes does."


def _cautions(recorder: Recorder, input: Path, options: Options, places: Mapping[str, Any]) -> Iterator[str]:
    """Yields cautions about the commands that the page offers."""
    if any(map(streams.is_piped_input, [input, *options.side_inputs])) or places.get("output") == "-":
        yield "The run used a pipe; connect it again, or put a file's name in its place."
    if len({one.shape[:2] for one in recorder.frames}) > 1:
        yield "The frames differ in size, so no one PNG fits them all; name the gaps with rows: or box:."
    if options.mask.protect:
        yield "What --protect names stays as it is, even where you mark it."
    if options.mask.dilate or options.mask.max_gap:
        yield "If you save only your changes, --dilate and --max-gap apply to what you marked too."
    if options.mask.frames:
        yield f"Masks apply only to frames {options.mask.frames}, by --frames."
