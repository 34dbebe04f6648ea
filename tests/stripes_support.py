"""Pictures with uneven lines, and the stage that evens them out."""

import numpy as np
from scipy import ndimage
from support import photo

from trnnm_cli.core.frames import Gaps, SampleFormat
from trnnm_cli.restore.destriper import Destriper


def scene(height=160, width=192):
    return photo("chelsea")[60 : 60 + height, 120 : 120 + width].mean(axis=2)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def streaks(*shape):
    field = ndimage.gaussian_filter(noise(*shape), (25, 0.6))
    return field / field.std()


def gain_in_db(result, striped, truth):
    """The level of the whole picture cannot be known, so it does not count."""
    return 10 * np.log10(np.nanvar(striped - truth) / max(np.nanvar(result - truth), 1e-30))


def marked(plane, missing=None, **more):
    plane = np.atleast_3d(plane)
    nowhere = np.zeros((*plane.shape[:2], 1), bool)
    return (plane,), Gaps((nowhere if missing is None else np.atleast_3d(missing),), (nowhere,), **more), None


def destriper(lines="auto", sensitivity=None, threads=1, **sample_format):
    return Destriper(lines, SampleFormat(**sample_format), sensitivity, threads=threads)


def evened(frames, missing=None, **options):
    """The frames, and what the report would say."""
    stage = destriper(**options)
    results = [frame[0] for frame in stage.even_out(marked(frame, missing) for frame in frames)]
    return np.reshape(results, np.shape(frames)), stage.details | {"warnings": stage.warnings}
