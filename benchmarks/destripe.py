"""The speed of `--destripe`: against 30 steps of pyvsnr on the CPU, and against the picture's size.

    python benchmarks/destripe.py

Needs pyvsnr. Both tools are timed by the CPU time that they use.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from common import load, psnr, verdict
from scipy import ndimage

from trnnm_cli import destripe
from trnnm_cli.core.frames import Array

PHOTO = Path(__file__).resolve().parent.parent / "sample_data" / "astronaut.png"


def striped(kind: str, side: int) -> tuple[Array, Array]:
    """A square picture with uneven columns, and the same without."""
    random = np.random.default_rng(0)
    truth = np.pad(load(PHOTO).mean(axis=2), (0, side), mode="symmetric")[:side, :side] * 0.8 + 25
    if kind == "offsets":
        picture = truth + random.normal(0, 6, side)
    else:
        field = ndimage.gaussian_filter(random.normal(size=truth.shape), (40, 0.7))
        picture = truth * (1 + 0.06 * field / field.std())
    return picture.round().clip(0, 255).astype(np.uint8), truth


def ours(picture: Array) -> Array:
    return np.asarray(destripe(picture, np.zeros(picture.shape, bool), threads=1).data)


def vsnr(picture: Array) -> Array:
    from pyvsnr import vsnr2d

    filters = [{"name": "Gabor", "noise_level": 10, "sigma": (1, 100), "theta": 0}]
    return np.asarray(vsnr2d(picture.astype(np.float32), filters, maxit=30, algo="numpy"))


def cpu_seconds(work: Callable[[], Array]) -> tuple[Array, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def main() -> int:
    _, peer = cpu_seconds(partial(vsnr, striped("offsets", 2048)[0]))  # its work is the same on any picture
    print(f"pyvsnr, 4 megapixels: {peer:.1f} s")
    met = []
    for kind in ("offsets", "streaks"):
        seconds = {}
        for side in (1024, 2048, 4096):
            picture, truth = striped(kind, side)
            result, seconds[side] = cpu_seconds(partial(ours, picture))
            gain = psnr(result, truth) - psnr(picture, truth)
            print(f"{kind}, {side}×{side}: {seconds[side]:.1f} s, {gain:+.1f} dB", flush=True)
        met.append(verdict(f"{kind}: times as fast as pyvsnr", peer / seconds[2048], least=1))
        met.append(verdict(f"{kind}: time for four times the size", seconds[4096] / seconds[2048], most=4.6))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
