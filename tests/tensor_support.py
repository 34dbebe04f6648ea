"""Tensors of known low rank, and short ways to solve them."""

import numpy as np
from support import photo

from trnnm_cli import complete
from trnnm_cli.restore import methods, tensors
from trnnm_cli.restore.methods import MethodOptions

METHODS = [name for name, row in methods.METHODS.items() if row.completes_tensors]


def planted_ring(shape, ranks, seed=0):
    """Core k is ranks[k − 1] × shape[k] × ranks[k]. A last rank of 1 makes it a tensor train."""
    random = np.random.default_rng(seed)
    chain = np.eye(ranks[-1])
    for k, size in enumerate(shape):
        chain = np.tensordot(chain, random.normal(size=(ranks[k - 1], size, ranks[k])), axes=1)
    return np.trace(chain, axis1=0, axis2=-1)


def scattered(shape, rate, seed=1):
    return np.random.default_rng(seed).random(shape) < rate


def rse(restored, truth):
    return np.linalg.norm(restored.astype(float) - truth) / np.linalg.norm(truth)


def completed(tensor, missing, method="trnnm", **options):
    """The solver is given NaN in place of the missing entries."""
    return complete(np.where(missing, np.nan, tensor), missing, method=method, **options)


def crop(height=16, width=16):
    return photo("astronaut", (height, width))[None].astype(np.float64)


def restored(samples, missing, method="trnnm", progress=lambda share: None, **options):
    """The solver starts from each channel's known mean in place of the missing samples."""
    means = np.ma.array(samples, mask=np.broadcast_to(missing, samples.shape)).mean(axis=(0, 1, 2))
    start = np.where(missing, means.filled(0), samples).astype(samples.dtype)
    return tensors.fill(start, missing, MethodOptions(method, **options).resolved(), progress, start="given")


def rows(height, lost):
    return np.isin(np.arange(height), lost).reshape(1, height, 1, 1)
