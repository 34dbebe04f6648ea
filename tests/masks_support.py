"""What the mask tests share: running the finder on arrays, and compressing them."""

import io
from functools import partial
from types import SimpleNamespace

import numpy as np
from PIL import Image

from trnnm_cli.core.frames import SampleFormat
from trnnm_cli.masks.damage_log import DamageLog
from trnnm_cli.masks.finder import GapFinder
from trnnm_cli.masks.mask_file import read_masks
from trnnm_cli.masks.options import MaskOptions
from trnnm_cli.masks.samples import made_opaque


def traits_of(samples, **changes):
    channels = np.atleast_3d(samples).shape[2]
    limits = np.iinfo(samples.dtype) if samples.dtype.kind in "iu" else None
    usual = {
        "colour": {1: "grey", 3: "rgb", 4: "rgb"}.get(channels, "bands"),
        "alpha": channels == 4,
        "value_range": limits and (limits.min, limits.max),
    }
    return SampleFormat(**usual | changes)


def marked_clip(frames, /, spec="auto", *, sample_format=None, drawing=None, **options):
    """Runs the finder. Frames are arrays or tuples of planes; the masks come back at full shape."""
    frames = [frame if isinstance(frame, tuple) else (np.atleast_3d(frame),) for frame in frames]
    sample_format, options = sample_format or traits_of(frames[0][0]), MaskOptions(spec, **options).resolved()
    log, warnings, results = DamageLog(options, sample_format), [], []
    given = {text: partial(read_masks, file, warnings) for text, file in (drawing or {}).items()}
    for frame, gaps, _, damage in GapFinder(options, sample_format, given).mark(iter(frames)):
        log.add(damage)
        results.append((made_opaque(frame, gaps, sample_format), gaps))
    log.check_frames()
    assert len(results) == len(frames)
    for frame, gaps in results:
        for plane, missing, excluded in zip(frame, gaps.missing, gaps.excluded, strict=True):
            assert {missing.shape, excluded.shape} <= {plane.shape, (*plane.shape[:2], 1)}
            assert not (missing & excluded).any()
    return [
        SimpleNamespace(
            frame=frame,
            missing=np.broadcast_to(gaps.missing[0], frame[0].shape),
            pixels=gaps.missing[0].any(axis=2),
            excluded=gaps.excluded[0].any(axis=2),
            chroma=gaps.missing[-1],
            found=log.found,
            damage=log.entries(),
            warnings=[*warnings, *log.warnings()],
        )
        for frame, gaps in results
    ]


def marked(frame, spec="auto", **options):
    return marked_clip([frame], spec, **options)[0]


def painted(picture, mask, value):
    damaged = picture.copy()
    damaged[mask] = value
    return damaged


def region(shape, *parts):
    """An (H, W) mask that is set in each of the `np.s_` parts."""
    mask = np.zeros(shape[:2], bool)
    for part in parts:
        mask[part] = True
    return mask


def through_jpeg(picture, quality=90):
    file = io.BytesIO()
    Image.fromarray(picture).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file))


def precision_and_recall(found, truth):
    hits = np.count_nonzero(found & truth)
    return hits / max(np.count_nonzero(found), 1), hits / np.count_nonzero(truth)
