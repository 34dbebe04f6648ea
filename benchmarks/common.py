"""What the benchmarks share: patterns of damage, other tools, and how a target is reported."""

import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
from PIL import Image
from scipy import ndimage

from trnnm_cli import Result
from trnnm_cli.core.frames import Array, Mask

Value = TypeVar("Value")


def load(path: Path) -> Array:
    """A picture as (H, W, 3), or a .npy clip as (T, H, W, 3)."""
    return np.load(path) if path.suffix == ".npy" else np.asarray(Image.open(path).convert("RGB"))


def damage(name: str, pattern: str, shape: tuple[int, ...]) -> Mask:
    """The pixels that `pattern` removes, seeded by both names. A number in it is the percentage."""
    random = np.random.default_rng(zlib.crc32(f"{name}/{pattern}".encode()))
    height, width = shape[-3:-1]
    kind = pattern.rstrip("0123456789")
    rate = int(pattern.removeprefix(kind) or 0) / 100

    def lines(count: int, share: float, thickness: int = 1) -> Mask:
        places = count // thickness
        return np.isin(np.arange(count) // thickness, random.permutation(places)[: round(places * share)])

    rows, columns = np.ogrid[:height, :width]
    either = 1 - np.sqrt(1 - rate)
    draw = {
        "rows": lambda: lines(height, rate)[rows],
        "static": lambda: lines(height, rate)[rows],
        "cols": lambda: lines(width, rate)[columns],
        "bands": lambda: lines(height, rate, 4)[rows],
        "grid": lambda: lines(height, either)[rows] | lines(width, either)[columns],
        "pixels": lambda: random.random((height, width)) < rate,
        "fields": lambda: rows % 2 == 1,
        "wedges": lambda: (rows - 0.14 * columns + random.integers(32)) % 32 < 2 + 8 * columns / width,
    }[kind]
    drawn = draw() if len(shape) == 3 or kind == "static" else np.stack([draw() for _ in range(shape[0])])
    return np.broadcast_to(drawn, shape[:-1]).copy()


def filmed(photo: Array, shape: tuple[int, int, int], speed: float) -> Array:
    """A noisy 8-bit clip from a camera that pans by `speed` pixels a frame, and drifts, zooms and turns."""
    scene = np.pad(photo.astype(float), ((0, 0), (0, photo.shape[1]), (0, 0)), "symmetric")
    splines = [ndimage.spline_filter(channel, mode="mirror") for channel in np.moveaxis(scene, -1, 0)]
    random, clip = np.random.default_rng(0), np.empty((*shape, 3), np.uint8)
    for index, frame in enumerate(clip):
        matrix = np.eye(2) + index * np.array([[0.003, 0.002], [-0.002, 0.003]])
        corner = (30 + 0.6 * index, 10 + speed * index)
        moved = [
            ndimage.affine_transform(spline, matrix, corner, shape[1:], mode="mirror", prefilter=False)
            for spline in splines
        ]
        frame[:] = np.rint(np.dstack(moved) + random.normal(0, 1.5, frame.shape)).clip(0, 255)
    return clip


def estimate_ratio(result: Result, truth: Array) -> float:
    """The estimated RSE over the true one. NaN in the truth is left out."""
    errors, values = np.nan_to_num(result.data.astype(float) - truth), np.nan_to_num(truth.astype(float))
    return float((result.estimated_rse or np.inf) * np.linalg.norm(values) / np.linalg.norm(errors))


def estimates_hold(ratios: list[float]) -> bool:
    close = np.abs(np.log(ratios)) <= np.log(1.5)
    return verdict("share of estimates within a factor of 1.5", close.mean(), least=0.85)


def psnr(restored: Array, truth: Array) -> float:
    return float(10 * np.log10(255**2 / np.mean(np.square(restored.astype(float) - truth))))


def biharmonic(damaged: Array, missing: Mask) -> Array:
    """scikit-image's, frame by frame on a clip."""
    from skimage.restoration import inpaint_biharmonic

    if damaged.ndim == 4:
        return np.stack([biharmonic(*frame) for frame in zip(damaged, missing, strict=True)])
    return np.rint(255 * inpaint_biharmonic(damaged, missing, channel_axis=-1)).clip(0, 255).astype(np.uint8)


def fsr_fast(damaged: Array, missing: Mask) -> Array:
    """OpenCV's frequency-selective reconstruction."""
    import cv2

    restored = np.zeros_like(damaged)
    known = (~missing).astype(np.uint8) * 255
    cv2.xphoto.inpaint(damaged[..., ::-1].copy(), known, restored, cv2.xphoto.INPAINT_FSR_FAST)
    return np.where(missing[..., None], restored[..., ::-1], damaged)


def timed(work: Callable[[], Value], repeats: int = 1) -> tuple[Value, float]:
    """The result, and the least wall time in seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return result, min(seconds)


def verdict(what: str, value: float, *, least: float = -np.inf, most: float = np.inf) -> bool:
    """Prints a figure beside its target, and tells whether that is met."""
    met = least <= value <= most
    target = f"at least {least:g}" if least > -np.inf else f"at most {most:g}"
    print(f"{what}: {value:.3g} ({target}: {'met' if met else 'MISSED'})", flush=True)
    return met
